"""A walk-forward test: at each date, refit on the past alone, trade, and let holdings drift."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.data import ProblemData
from ...scenarios import InputError, InputWarning, Lattice, Tree
from ...scenarios.errors import MAX_PERIODS, located
from ...scenarios.frames import numeric_table
from ...scenarios.history import MIN_RETURNS, first_missing, returns_as_held
from ...scenarios.reading.dates import stated_date
from ...scenarios.tree import columns_of
from ..adp.trial_points import StoredTrialPoints
from ..convergence.run import Stop
from ..runtime.errors import Infeasible, describe
from ..runtime.options import Options
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, catching_signals
from ..runtime.storage import Arrays
from ..solving.identity import identify_model, require_same_on_all_ranks, sketch, text_sketch
from ..solving.methods import Method
from ..solving.resuming import load_checkpoint, start_of
from .rivals import POLICIES, hold, optimise
from .scoring import Scores, score

_DRAWN_OTHERWISE = "the checkpoint's dates were decided on scenarios that an earlier release drew in another way"


class History(NamedTuple):
    """What a backtest runs on."""

    returns: pd.DataFrame
    window: int | None
    benchmark: pd.Series | None
    prices: pd.DataFrame | None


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
    with located("the start"):
        first = int(returns.index.searchsorted(pd.Timestamp(stated_date(start, first_day=True))))
    if not MIN_RETURNS - 1 <= first < len(returns) - 3:
        earliest, latest = (returns.index[place].date() for place in (MIN_RETURNS - 1, -4))
        cure = f"start from {earliest} to {latest}" if earliest <= latest else "give a longer history"
        raise InputError(f"the start {start} leaves too little history before or after it; {cure}")
    return returns.index[first]


def check_objective(of: str | None) -> None:
    if of == "spending":
        raise InputError(
            'a backtest compares returns, and its simpler policies have no rule for spending; use of = "wealth" with '
            "cash_flows, or solve once and follow the policy through history with Policy.simulate"
        )


class WalkForward:
    """The public `backtest` describes the arguments."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        history: History,
        start: str | pd.Timestamp,
        fit: Callable[[pd.DataFrame], Tree | Lattice],
    ) -> None:
        check_objective(problem.of)
        series, history = list(problem.scenarios.series), history._replace(returns=numeric_table(history.returns))
        columns_of([*problem.assets, *series], list(history.returns.columns), "column")
        self._problem, self._fit, self._data = problem, fit, ProblemData.of(problem)
        self._options = dataclasses.replace(options, paths=min(options.paths, 32))  # no outlook is drawn from them
        self._returns, self._window = history.returns[[*problem.assets, *series]], history.window
        first = first_date(self._returns, start)
        self._earned, self._warnings = _earned(self._returns, None if series else history.prices, problem.period, first)
        self._dates = dates = self._earned.index
        self._flows = np.zeros(len(dates) + MAX_PERIODS)  # flows[k] comes at the end of the period after date k
        if isinstance(problem.cash_flows, str):
            self._flows[: len(dates) - 1] = self._earned[problem.cash_flows].iloc[1:]
        else:
            self._flows[: problem.periods if np.ndim(problem.cash_flows) else None] = problem.cash_flows
        earned = self._earned.to_numpy()[1:]
        self._growth = self._data.money.growth(earned, 1)  # (periods, assets + 1), after inflation
        self._market = None
        if history.benchmark is not None:
            gross = 1 + _aligned(history.benchmark, dates[1:], problem.period)
            self._market = gross / self._data.money.price_rise(earned, 1)[..., 0] - 1
        self._ledger, self._experience = _Ledger(np.append(self._data.held, problem.cash)), StoredTrialPoints()
        self._policies = POLICIES | {"hedgetree": partial(optimise, experience=self._experience)}

    def run(
        self, progress: Callable[[int, int, pd.Series], None] | None, checkpoint: Path | None, resume: bool
    ) -> Scores:
        ranks, ledger, steps, status = launched_ranks(), self._ledger, len(self._dates) - 1, "converged"
        with (
            ranks.together(describe),
            catching_signals(),
            warnings.catch_warnings(action="ignore", category=InputWarning),
        ):
            loaded = load_checkpoint(checkpoint, resume and checkpoint is not None, ranks)
            start = ranks.on_each(lambda: start_of(self._problem, checkpoint, loaded, self._identify))
            require_same_on_all_ranks(ranks, start.identity)
            saved = start.checkpoint
            if start.problem is not self._problem:
                self._warnings.append(_DRAWN_OTHERWISE)
            saved.keep("ledger", ledger)
            saved.keep("experience", self._experience)
            try:
                for step in range(len(ledger.after), steps):
                    self._trade_and_drift(step)
                    saved.save_if_due(ranks, force=True)
                    if progress and ranks.rank == 0:
                        wealth = pd.Series(ledger.before[-1].sum(axis=1), list(POLICIES), name=self._dates[step + 1])
                        progress(step + 1, steps, wealth)
            except (Stop, Abandoned) as stop:
                status = stop.status if isinstance(stop, Stop) else "interrupted"
                if len(ledger.after) < 3:
                    raise KeyboardInterrupt from None
        scores = score(
            self._problem,
            self._options,
            self._dates,
            ledger.before,
            ledger.after,
            self._flows,
            ledger.stuck,
            self._market,
            self._growth[: len(ledger.after), -1].mean() ** self._problem.periods_a_year - 1,
            status,
        )
        return dataclasses.replace(scores, warnings=(*self._warnings, *scores.warnings))

    def _identify(self, problem: Problem) -> tuple[None, Arrays]:
        options, model = self._options, Method(problem, self._options).model
        span = np.array([len(self._dates), self._window or 0])
        yearly = f" {options.yearly_gap_bp}" if options.yearly_gap_bp else ""
        stated = f"{options.method} {options.gap_bp} {options.seed}{yearly}"
        return None, identify_model(model) | {
            "history, the start or the window": sketch(self._returns.to_numpy(), span),
            "options": text_sketch(stated),
        }

    def _trade_and_drift(self, step: int) -> None:
        """Each policy trades on what is known at a date. Then the next period's returns and cash flow arrive."""
        problem, ledger = self._problem, self._ledger
        past = self._returns.loc[: self._dates[step]].dropna().iloc[-(self._window or len(self._returns)) :]
        scenarios = self._fit(past)
        fixed_flows = self._flows[step : step + scenarios.periods].tolist()
        flows = problem.cash_flows if isinstance(problem.cash_flows, str) else fixed_flows  # a series is not foreseen
        known = dataclasses.replace(problem, scenarios=scenarios, cash_flows=flows)
        holders = zip(self._policies.values(), ledger.before[-1], strict=True)
        after, stuck = zip(*(_trade(policy, known, money, self._options) for policy, money in holders), strict=True)
        drifted = np.array(after) * self._growth[step]
        drifted[:, -1] += self._flows[step]
        ledger.before, ledger.after = np.vstack([ledger.before, [drifted]]), np.vstack([ledger.after, [after]])
        ledger.stuck = ledger.stuck + stuck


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
            "losses; fill the gap, leave that asset out, start later, or give prices in place of returns, and no series"
        )
    warning = (
        f"some prices are missing, first in the {period} to {missing.date()}; through a gap, the backtest values and "
        "trades an asset at its last price"
    )
    as_held = returns_as_held(numeric_table(prices)[list(returns.columns)], period)
    return as_held.loc[first : returns.index[-1]], [warning]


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
