"""One timed run in a process of its own. The clock covers building and solving, not imports or making scenarios.

It uses public names alone, so that it can time an earlier release too.
"""

import dataclasses
import json
import resource
import signal
import sys
import time
import warnings

import instances
import peers
from hedgetree.drivers import Infeasible, Options, backtest, solve
from hedgetree.models import Problem
from hedgetree.scenarios import ReturnModel, example_prices, period_returns
from mpi4py import MPI

_IMPORTS = {"clarabel": ["cvxpy"], "highs": ["cvxpy"]}
_OURS = ["mpisppy.opt.ph", "scipy.optimize", "scipy.special"]


def ten_year_backtest(problem: Problem, options: Options) -> None:
    returns = period_returns(example_prices()).iloc[:, : len(problem.assets)]
    opening = dataclasses.replace(problem, scenarios=ReturnModel(returns.loc[:"2012"]).lattice(problem.periods))
    backtest(opening, returns, "2012-12-31", lambda past: ReturnModel(past).lattice(problem.periods), options)


def solved_value(problem: Problem, options: Options) -> float | None:
    """Return the certainty equivalent, or the objective of a problem with no utility, or None if it is infeasible."""
    try:
        result = solve(problem, options)
    except Infeasible:
        return None
    assert result.status == "converged", result
    return result.objective if problem.utility is None else result.certainty_equivalent


def main(
    solver: str, instance: str, gap_bp: float, cap: float, seed: int, optimum: float, weekly_returns: str | None
) -> None:
    warnings.simplefilter("ignore")
    problem, ranks, excused = instances.make(instance, weekly_returns, seed), MPI.COMM_WORLD, 0.0
    for module in _IMPORTS.get(solver, _OURS):
        __import__(module)
    ranks.Barrier()
    signal.alarm(round(cap))  # which ends the process, even inside a solver
    began, value, targets = time.perf_counter(), None, None
    if solver.startswith("stock"):
        targets, excused = peers.stock_ph(problem, float(solver.split()[1]), optimum * (1 - gap_bp / 1e4))
    elif solver == "clarabel" and instance.startswith("fund:"):
        value = peers.fund_by_clarabel(problem)
    elif solver in ("clarabel", "highs"):
        targets = getattr(peers, solver)(problem)
    elif solver == "backtest":
        ten_year_backtest(problem, Options(gap_bp=gap_bp, seed=seed))
    else:
        value = solved_value(problem, Options(method=solver, gap_bp=gap_bp, seed=seed))
    seconds = time.perf_counter() - began - excused
    value = value if targets is None else peers.value_of(problem, targets)
    megabytes = ranks.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if ranks.rank == 0:
        size = 1 if problem.utility is None else value  # what a gap is a share of
        print("\n" + json.dumps({"seconds": seconds, "megabytes": megabytes, "value": value, "size": size}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
