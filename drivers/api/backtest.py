"""The public function `backtest`, which tests hedgetree's policy on history."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ...models import Problem
from ...scenarios import Lattice, Tree
from ..output.backtest_report import Backtest
from ..runtime.options import Options
from ..solving.job import check_arguments
from ..studies.scoring import score
from ..studies.walk_forward import History, check_no_household, check_objective, walk_forward

_MAX_PATHS = 32  # few simulated paths will do, since a backtest uses only the first decision of each solve


def backtest(
    problem: Problem,
    returns: pd.DataFrame,
    start: str | pd.Timestamp,
    fit: Callable[[pd.DataFrame], Tree | Lattice],
    options: Options | None = None,
    *,
    window: int | None = None,
    benchmark: pd.Series | None = None,
    progress: Callable[[int, int, pd.Series], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    prices: pd.DataFrame | None = None,
) -> Backtest:
    """Follow hedgetree and four simpler policies through history, deciding at each date on what was known then.

    After Ctrl-C, the result covers the dates that have been done.

    Args:
        problem: The portfolio at the start, the costs and the objective.
        returns: Net returns, with a row for each period and a column for each asset. The test runs to their last date.
        start: The date of the first trades, such as "2012-12-31".
        fit: A function that turns the returns known at a date into that date's scenarios, of any horizon.
        options: The options of each solve.
        window: The number of most recent periods that `fit` is given. By default, it is given the whole past.
        benchmark: A market's net return in each period, for beta and the measures that rest on beta.
        progress: A function that rank 0 calls after each date. It gets the number of dates done, the number of dates
            in all, and each policy's wealth.
        checkpoint: A file to save the test to after each date.
        resume: Whether to continue from the checkpoint.
        prices: The prices that `returns` came from. They are needed if a period after the start has no returns, so
            that the gains and losses of that period are counted.

    Returns:
        A result with `status`; `wealth` and `weights` by date; `measures` by policy; `differences` from each other
        policy, with 95% intervals; `warnings`, `problem` and `options`. It has `write` and `plots`, as `Result` does.

    Example:
        test = backtest(problem, returns, "2012-12-31", lambda past: ReturnModel(past).lattice(periods=12))
        print(test.measures)
    """
    options = options or Options()
    check_arguments(problem, options)
    check_objective(problem.of)
    check_no_household(problem)
    options = dataclasses.replace(options, paths=min(options.paths, _MAX_PATHS))
    history = History(problem, returns, start, window, benchmark, prices)
    path = Path(checkpoint) if checkpoint else None
    ledger, warnings = walk_forward(problem, options, history, fit, progress, path, resume)
    status = "converged" if len(ledger.before) == len(history.dates) else "interrupted"
    tables = score(problem, history, ledger, options.seed)
    return Backtest(status=status, warnings=tuple(warnings), problem=problem, options=options, **tables)
