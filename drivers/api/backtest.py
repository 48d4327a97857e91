"""`backtest`, and its result."""

import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ...models import Problem
from ...scenarios import Lattice, Tree
from ..output.backtest_report import Backtest
from ..runtime.options import Options
from ..solving.job import check_arguments
from ..studies.walk_forward import History, WalkForward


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

    After Ctrl-C, the dates that are done so far are scored.

    Args:
        problem: The portfolio at the start, the costs and the objective.
        returns: Net returns, with a row for each period and a column for each asset. The test runs to their last date.
        start: The date of the first trades, such as "2012-12-31".
        fit: Turns the returns that are known at a date into that date's scenarios, of any horizon.
        options: Of each solve.
        window: Give `fit` only the last so many periods; by default, all.
        benchmark: A market's net returns by period, for beta and the measures that rest on it.
        progress: Called on rank 0 after each date, with the dates done, the dates in all, and money by policy.
        checkpoint: A file to save the test to, after each date.
        resume: Whether to go on from that file.
        prices: Those that `returns` came from. They are needed if a period after the start has no returns, so that its
            gains and losses are counted.

    Returns:
        A result with `status`; `wealth` and `weights` by date; `measures` by policy; `differences` from each other
        policy, with 95% intervals; `warnings`, `problem` and `options`. It has `write` and `plots`, as `Result` does.

    Example:
        test = backtest(problem, returns, "2012-12-31", lambda past: ReturnModel(past).lattice(periods=12))
        print(test.measures)
    """
    check_arguments(problem, options or Options())
    test = WalkForward(problem, options or Options(), History(returns, window, benchmark, prices), start, fit)
    return Backtest(**vars(test.run(progress, Path(checkpoint) if checkpoint else None, resume)))
