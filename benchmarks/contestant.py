"""One timed run in a process of its own. The clock covers building and solving, not imports or making scenarios."""

import json
import resource
import signal
import sys
import time
import warnings

import instances
import peers
from hedgetree.drivers import Options, solve
from hedgetree.drivers.runtime.ranks import launched_ranks


def main(solver: str, instance: str, gap_bp: float, cap: float, optimum: float, weekly_returns: str | None) -> None:
    warnings.simplefilter("ignore")
    problem, ranks, excused = instances.make(instance, weekly_returns), launched_ranks(), 0.0
    for module in {"clarabel": ["cvxpy"], "highs": ["cvxpy"]}.get(solver, ["hedgetree.drivers.ph.hub"]):
        __import__(module)
    ranks.gather(lambda: None)
    signal.alarm(round(cap))  # which ends the process, even inside a solver
    began = time.perf_counter()
    if solver.startswith("stock"):
        targets, excused = peers.stock_ph(problem, float(solver.split()[1]), optimum * (1 - gap_bp / 1e4))
    elif solver in ("clarabel", "highs"):
        targets = getattr(peers, solver)(problem)
    else:
        result, targets = solve(problem, Options(method=solver, gap_bp=gap_bp)), None
        assert result.status == "converged", result
    seconds = time.perf_counter() - began - excused
    value = result.certainty_equivalent if targets is None else peers.value_of(problem, targets)
    megabytes = sum(ranks.gather(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024))
    if ranks.rank == 0:
        print("\n" + json.dumps({"seconds": seconds, "megabytes": megabytes, "value": value}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
