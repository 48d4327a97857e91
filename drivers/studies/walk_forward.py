"""A walk-forward test: at each date, refit on the past alone, trade, and let holdings drift."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.data import ProblemData
from ...scenarios import InputError, InputWarning, Lattice, Tree
from ...scenarios.history import MIN_RETURNS, first_missing, returns_as_held
from ..convergence.checkpoint import Checkpoint, identify, sketch
from ..convergence.run import Stop
from ..runtime.errors import Infeasible, describe
from ..runtime.options import Options
from ..runtime.ranks import launched_ranks
from ..runtime.signals import catching_signals
from ..runtime.storage import Arrays
from ..solving.methods import Method
from .rivals import POLICIES, hold
from .scoring import Backtest, score


class _Ledger:
    """Money before and after trading, (dates, policies, assets + 1), as far as the test has come."""

    def __init__(self, opening: np.ndarray) -> None:
        self.before = np.tile(opening, (1, len(POLICIES), 1))
        self.after, self.stuck = self.before[:0], np.zeros(len(POLICIES), int)

    def state(self) -> Arrays:
        return {"before": self.before, "after": self.after, "stuck": self.stuck}

    def restore(self, arrays: Arrays) -> None:
        self.before, self.after, self.stuck = arrays["before"], arrays["after"], arrays["stuck"]


def first_date(returns: pd.DataFrame, start: str | pd.Timestamp) -> pd.Timestamp:
    """The first end of a period on or after `start`, which must leave enough history on each side."""
    try:
        first = int(returns.index.searchsorted(pd.to_datetime(start, format="ISO8601")))
    except (ValueError, TypeError):
        raise InputError(f"the start '{start}' is not a date; write it as 2013-01-31") from None
    if not MIN_RETURNS - 1 <= first < len(returns) - 3:
        earliest, latest = (returns.index[place].date() for place in (MIN_RETURNS - 1, -4))
        cure = f"start from {earliest} to {latest}" if earliest <= latest else "give a longer history"
        raise InputError(f"the start {start} leaves too little history before or after it; {cure}")
    return returns.index[first]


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
    """Run hedgetree and four simpler policies from `start` to the last date of `returns`, one row a period.

    `problem` gives the portfolio at the start, the costs and the objective. `fit` turns the returns known at a
    date, or the last `window` of them, into that date's scenarios. `progress` gets dates done, dates in all, and
    wealth by policy. After Ctrl-C the dates done so far are scored. If `returns` lack a period after the start, give
    the `prices` that they came from, so that its gains and losses are counted.
    """
    options, ranks = options or Options(), launched_ranks()
    options = dataclasses.replace(options, paths=min(options.paths, 32))  # no outlook is drawn from them
    returns = returns[list(problem.assets)]
    earned, cautions = _earned(returns, prices, problem.period, first_date(returns, start))
    dates = earned.index
    flows = np.zeros(len(dates) + problem.periods)  # flows[k] comes at the end of the period after date k
    flows[: problem.periods if np.ndim(problem.cash_flows) else None] = problem.cash_flows
    market = None if benchmark is None else _aligned(benchmark, dates[1:], problem.period)

    data = ProblemData.of(problem)
    ledger, status = _Ledger(np.append(data.held, problem.cash)), "converged"
    with ranks.together(describe), catching_signals(), warnings.catch_warnings(action="ignore", category=InputWarning):
        model = Method(problem, options).model
        identity = identify(model, model.problem.scenarios) | {
            "history, the start or the window": sketch(returns.to_numpy(), np.array([len(dates), window or 0])),
            "options": sketch(np.frombuffer(f"{options.method} {options.gap_bp} {options.seed}".encode(), np.uint8)),
        }
        saved = Checkpoint(Path(checkpoint), [identity], resume) if checkpoint else Checkpoint()
        saved.keep("ledger", ledger)
        try:
            for step in range(len(ledger.after), len(dates) - 1):
                past = returns.loc[: dates[step]].dropna().iloc[-(window or len(returns)) :]
                known = dataclasses.replace(
                    problem, scenarios=fit(past), cash_flows=flows[step : step + problem.periods].tolist()
                )
                after, stuck = zip(
                    *(
                        _trade(policy, known, money, options)
                        for policy, money in zip(POLICIES.values(), ledger.before[-1], strict=True)
                    ),
                    strict=True,
                )
                drifted = np.array(after) * np.append(1 + earned.iloc[step + 1], data.cash_growth)
                drifted[:, -1] += flows[step]
                ledger.before, ledger.after = (
                    np.vstack([ledger.before, [drifted]]),
                    np.vstack([ledger.after, [after]]),
                )
                ledger.stuck = ledger.stuck + stuck
                saved.save_if_due(ranks, force=True)
                if progress and ranks.rank == 0:
                    progress(
                        step + 1, len(dates) - 1, pd.Series(drifted.sum(axis=1), list(POLICIES), name=dates[step + 1])
                    )
        except Stop as stop:
            status = stop.status
            if len(ledger.after) < 3:
                raise KeyboardInterrupt from None
    test = score(problem, options, dates, ledger.before, ledger.after, flows, ledger.stuck, market, status)
    return dataclasses.replace(test, warnings=(*cautions, *test.warnings))


def _earned(
    returns: pd.DataFrame, prices: pd.DataFrame | None, period: str, first: pd.Timestamp
) -> tuple[pd.DataFrame, list[str]]:
    """The returns of every period from the first date on, and any warning about them."""
    missing = first_missing(returns, period, first)
    if missing is None:
        return returns.loc[first:], []
    if prices is None:
        raise InputError(
            f"the {period} to {missing.date()} has no return for some asset, and a backtest cannot skip its gains and "
            "losses; fill the gap, leave that asset out, start later, or give prices in place of returns"
        )
    caution = (
        f"some prices are missing, first in the {period} to {missing.date()}; through a gap, the backtest values and "
        "trades an asset at its last price"
    )
    return returns_as_held(prices[list(returns.columns)], period).loc[first : returns.index[-1]], [caution]


def _aligned(benchmark: pd.Series, dates: pd.DatetimeIndex, period: str) -> pd.Series:
    """By period, since the benchmark's last trading day may be another."""
    own, wanted = (index.to_period(period[0].upper()) for index in (benchmark.index, dates))
    aligned = benchmark.set_axis(own).reindex(wanted).set_axis(dates)
    if aligned.isna().any():
        raise InputError(f"the benchmark has no return for {aligned.isna().idxmax().date()}; extend it, or remove it")
    return aligned


def _trade(
    policy: Callable[[Problem, Options], np.ndarray], known: Problem, money: np.ndarray, options: Options
) -> tuple[np.ndarray, bool]:
    """Money after trading; and whether the policy had no feasible plan, and held instead."""
    if money[-1] - ProblemData.of(known).outlay(-money[:-1]) <= 0:
        return 0 * money, False  # ruined
    today = dataclasses.replace(
        known, holdings=dict(zip(known.assets, money, strict=False)), cash=float(money[-1]), lots=None
    )
    try:
        return policy(today, options), False
    except Infeasible:
        return hold(today, options), True
