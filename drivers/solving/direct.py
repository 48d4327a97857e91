"""Methods that solve the first dates in one LP: `ef` all of them, and `adp` today's alone."""

from ..adp.lattice_passes import LatticePasses
from ..adp.tree_passes import TreePasses
from ..adp.value_function import ValueFunction
from ..convergence.run import Run
from ..lp.batch import Links
from ..lp.plan import Plan
from ..lp.program import Halted
from ..lp.subproblems import Forest


def solve_directly(run: Run, periods: int, function: ValueFunction, passes: TreePasses | LatticePasses) -> None:
    """Ends by raising Stop. Rank 0 holds the LP."""
    model, whole = run.model, periods == run.model.periods
    forest = Forest(model, Links.down_to(model.tree, periods), function) if run.world.rank == 0 else None
    if forest is not None and (whole or model.integer):  # one solve may be long
        forest.program.halt = lambda: run.reason_to_halt() is not None

    def solve_head() -> tuple | None:
        if forest is None:
            return None
        try:
            solved = forest.solve(model.dynamics.initial, run.tolerance(2 if whole else model.periods))
        except Halted:
            return None  # the gathering that follows stops the run
        bound = model.sure(solved.gain[0], forest.tangents.ref[0])
        return Plan(solved.after, solved.reward), bound, forest.shadow_prices(bound)[0]

    while True:
        run.next_iteration()
        head, bound, run.shadow_prices = run.gather(solve_head)[0]  # type: ignore[misc]
        run.prove(bound)
        run.stop_if_converged()
        passes.improve(head)
        run.step(patience=2 if whole else 30 if run.options._separable else 8)
