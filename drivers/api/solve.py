"""`solve`, and its result."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...models import Problem
from ..convergence.clock import Progress
from ..output.results import solve_summary, write_result
from ..runtime.options import Options
from ..solving.answer import Answer
from ..solving.job import find_answer
from ..solving.methods import Controls

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Answer):
    """A result holds what `solve` found. In a notebook, it shows as a summary with today's orders.

    Attributes:
        status: "converged"; "limit", if it stopped short of the gap; or "interrupted".
        method: The name of the method that ran.
        iterations: The number of the hub's iterations; or of passes, where there is no hub.
        seconds: The time that the solve took.
        ranks: The number of processes that worked on the solve.
        objective: The policy's expected utility. It is −inf if a run was cut short at a policy that may leave nothing.
        standard_error: The objective's standard error. It is None on a tree, and 0 where no path was sampled for it.
        certainty_equivalent: The sure multiple of today's wealth that is worth as much as the policy; for utility of
            growth, the sure growth a period; and for spending, the sure multiple to spend in each period. None if
            objective terms from edits take the objective above the utility of any wealth.
        bound: No policy has a higher objective. None where no bound is proved.
        gap_bp: The basis points from the policy's certainty equivalent up to the bound's; None without a bound.
            Without a certainty equivalent, the gap is 10,000 × (bound − objective).
        exact: Whether the policy was valued on every scenario. If not, `gap_bp` is a 95% upper limit. Under nested
            risk the gap is proved all the same, and `objective` is a value that the policy is proved to reach.
        value_function: The kind of value function that was learned, or None.
        warnings: Reasons to doubt the advice, as sentences. A run that has not converged says why here.
        spending: Today's spending, in money; None unless utility is of spending.
        markov_state: The name of today's Markov state; None without Markov states.
        first_stage: Money in each asset, and in cash, after today's trades and spending, in all accounts together.
        accounts: That money with a row for each account, the taxable one first; None without accounts.
        orders: Today's trades: any `account`, `asset`, `side`, `amount` and `cost` in money, and `shares` where prices
            are known.
        outputs: Today's value of each output, by name: those that edits report, and those of accounts and tax.
        history: The log, by iteration: `seconds`, `value`, `bound` and `gap_bp`; and `todays_loss_bp` and
            `todays_limit_bp`, wherever today's trades were tested.
        plan: Money after trading, any spending and any outputs, at every node of a tree; or of a lattice that was
            expanded to one, as it is by "ef" and "ph", or with one period. Otherwise None.
        policy: The `Policy` for later periods, where there is no `plan`; otherwise None.
        problem: The problem as it was solved.
        options: The options that it was solved with.
    """

    def __repr__(self) -> str:
        gap = "no bound" if self.gap_bp is None else f"gap {self.gap_bp:.2f} bp"
        worth = self.certainty_equivalent
        value = f"objective {self.objective:.6g}" if worth is None else f"certainty equivalent {worth:.6f}"
        return f"<Result of {self.method}: {self.status}, {value}, {gap}>"

    def _repr_html_(self) -> str:
        return solve_summary(self)

    def write(self, folder: str | os.PathLike[str], report: bool = True) -> None:
        """Write the files of `hedgetree solve`: all of them, or on failure none. Under mpiexec, call it on one rank.

        Args:
            folder: The folder for the files, which is made if it does not exist.
            report: Whether to draw report.html too, which takes a second.
        """
        write_result(self, Path(folder), report)

    def plots(self) -> dict[str, "Figure"]:
        """Return the report's Matplotlib figures: "weights", "wealth", "allocation", "final wealth" and "convergence".

        Where they apply, there are also "spending", "output NAME" for each output that edits report, "state NAME"
        for each state that edits carry, "predictor NAME" for each predictor, and "balances", "withdrawals" and
        "income by bracket", which stand for the outputs that they show.
        """
        from ..output.solve_plots import solve_plots

        return solve_plots(self)


def solve(
    problem: Problem,
    options: Options | None = None,
    *,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    extensions: Sequence[type] = (),
) -> Result:
    """Find today's trades, a policy for later, and a bound on how much better any policy could be.

    Under mpiexec every rank calls this, and every rank gets the result. Ctrl-C returns the best policy so far.

    Args:
        problem: The problem to optimize.
        options: The method and its settings. The default is "ph-adp", to a gap of 1 basis point.
        progress: A function that is called on rank 0 with each line of the log, which is a named tuple of `iteration`,
            `seconds`, `value`, `bound` and `gap_bp`.
        checkpoint: A file to save the run to, every few seconds.
        resume: Whether to go on from that file.
        comm: The mpi4py communicator whose ranks solve together; by default, all that were launched.
        extensions: Subclasses of mpi-sppy's `Extension`, to run on the hub beside ours.

    Raises:
        InputError: The method cannot take this problem. The message says which can.
        Infeasible: No policy meets every rule.
        SolverError: The solver failed, or its answer did not pass the final check.

    Example:
        result = solve(problem, Options(gap_bp=0.5), progress=print)
        print(result.orders)
    """
    answer = find_answer(problem, options or Options(), Controls(progress, checkpoint, resume, extensions), comm)
    return Result(**vars(answer))
