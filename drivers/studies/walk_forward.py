"""The walk-forward test behind `backtest`. At each date, it refits on the past alone, trades, and lets holdings drift.

A test of n periods has n + 1 dates. Period k runs from date k to date k + 1, and nobody trades at the last date.
"""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.data import ProblemData
from ...models.dynamics import Role
from ...models.problem import has_household, lengths_of
from ...scenarios import InputError, InputWarning, Lattice, Tree
from ...scenarios.errors import MAX_PERIODS, located, some_of
from ...scenarios.frames import numeric_table
from ...scenarios.history import MIN_RETURNS, first_missing, returns_as_held
from ...scenarios.reading.dates import stated_date
from ...scenarios.tree import columns_of
from ..adp.trial_points import StoredTrialPoints
from ..portfolio.compiling import compile_problem
from ..runtime.errors import describe
from ..runtime.options import Options
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, catching_signals
from ..runtime.storage import Arrays
from ..solving.identity import identify_model, require_same_on_all_ranks, sketch, text_sketch
from ..solving.methods import Method
from ..solving.resuming import load_checkpoint, start_of
from .rivals import POLICY_NAMES, RIVALS, Rule, optimise, trade

_LEAST_PAYMENT = 1e-4  # of initial wealth; smaller payments of edits get no warning
_MIN_PERIODS = 3  # the regression on a benchmark needs this many returns
_DRAWN_OTHERWISE = "the checkpoint's dates were decided on scenarios that an earlier release drew in another way"


def first_date(returns: pd.DataFrame, start: str | pd.Timestamp) -> pd.Timestamp:
    """Return the first end of a period on or after `start`. It must leave enough history to fit on and to test on."""
    with located("the start"):
        first = int(returns.index.searchsorted(pd.Timestamp(stated_date(start, first_day=True))))
    if not MIN_RETURNS - 1 <= first < len(returns) - _MIN_PERIODS:
        earliest, latest = (returns.index[row].date() for row in (MIN_RETURNS - 1, -_MIN_PERIODS - 1))
        cure = f"start from {earliest} to {latest}" if earliest <= latest else "give a longer history"
        raise InputError(f"the start {start} leaves too little history before or after it; {cure}")
    return returns.index[first]


def check_objective(of: str | None) -> None:
    """Refuse a problem whose utility is of spending."""
    if of == "spending":
        raise InputError(
            'a backtest compares returns, and its simpler policies have no rule for spending; use of = "wealth" with '
            "cash_flows, or follow the policy through history with hedgetree evaluate --history"
        )


def check_no_household(problem: Problem) -> None:
    """Refuse a problem with accounts, incomes or tax."""
    if has_household(problem):
        raise InputError(
            "a backtest compares the returns of one untaxed portfolio; to follow a plan with accounts, incomes or tax "
            "through history, use hedgetree evaluate --history"
        )


class History:
    """What happened in the market during a backtest, and before it. The public `backtest` describes the arguments.

    Attributes:
        returns: The returns of the problem's assets and series, including those before the test.
        dates: The dates of the test.
        growth: The factor by which money in each asset and in cash grew, after inflation; (periods, assets + 1).
        flows: The cash flow at the end of each period. It runs on past the test, to cover the last date's horizon.
        benchmark: The benchmark's return in each period, after inflation, or None.
        warnings: Sentences about gaps in the data.
    """

    def __init__(
        self,
        problem: Problem,
        returns: pd.DataFrame,
        start: str | pd.Timestamp,
        window: int | None,
        benchmark: pd.Series | None,
        prices: pd.DataFrame | None,
    ) -> None:
        if (lengths := lengths_of(problem))[0] != 1 or (np.ndim(problem.cash_flows) and np.ptp(lengths)):
            raise InputError(
                f"a backtest decides again after each {problem.period}, so the first period's length must be 1, and "
                "periods of different lengths need one amount of cash_flows for all; change the lengths"
            )
        returns, columns = numeric_table(returns), [*problem.assets, *problem.scenarios.series]
        columns_of(columns, list(returns.columns), "column")  # refuses a missing column
        self.returns, self.window = returns[columns], window
        self.warnings: list[str] = []
        first = first_date(self.returns, start)
        tested = self._returns_from(first, problem.period, None if problem.scenarios.series else prices)
        self.dates, earned = tested.index, tested.iloc[1:]  # the first date's return precedes the test

        self.flows = np.zeros(len(self.dates) + MAX_PERIODS)
        if isinstance(problem.cash_flows, str):
            self.flows[: len(earned)] = earned[problem.cash_flows]
        else:  # a list of flows ends with the problem's horizon, but a single amount comes in every period
            self.flows[: problem.periods if np.ndim(problem.cash_flows) else None] = problem.cash_flows
        money = ProblemData.of(problem).money
        self.growth, self.benchmark = money.growth(earned.to_numpy(), 1), None
        if benchmark is not None:
            price_rise = money.price_rise(earned.to_numpy(), 1)[..., 0]
            self.benchmark = (1 + _aligned(benchmark, earned.index, problem.period)) / price_rise - 1

    def _returns_from(self, first: pd.Timestamp, period: str, prices: pd.DataFrame | None) -> pd.DataFrame:
        """Return the returns from the first date on. If some are missing, they are made from the last known prices."""
        missing = first_missing(self.returns, period, first)
        if missing is None:
            return self.returns.loc[first:]
        if prices is None:
            raise InputError(
                f"the {period} to {missing.date()} has no return for some asset, and a backtest cannot skip its gains "
                "and losses; fill the gap, leave that asset out, start later, or give prices in place of returns, and "
                "no series"
            )
        self.warnings.append(
            f"some prices are missing, first in the {period} to {missing.date()}; through a gap, the backtest values "
            "and trades an asset at its last price"
        )
        as_held = returns_as_held(numeric_table(prices)[list(self.returns.columns)], period)
        return as_held.loc[first : self.returns.index[-1]]

    def known_at(self, date: int) -> pd.DataFrame:
        """Return the returns that a policy may learn from at the date of this number."""
        return self.returns.loc[: self.dates[date]].dropna().tail(self.window or len(self.returns))


def _aligned(benchmark: pd.Series, dates: pd.DatetimeIndex, period: str) -> pd.Series:
    """Return the benchmark's returns at these dates. They are matched by period, since trading days may differ."""
    frequency = period[0].upper()
    aligned = benchmark.to_period(frequency).reindex(dates.to_period(frequency)).set_axis(dates)
    if aligned.isna().any():
        raise InputError(f"the benchmark has no return for {aligned.isna().idxmax().date()}; extend it, or remove it")
    return aligned


class Ledger:
    """The money of each policy, as far as the test has come. A checkpoint saves the three arrays.

    Attributes:
        before: The money before trading, with cash last; (periods done + 1, policies, assets + 1).
        after: The money after trading; (periods done, policies, assets + 1).
        stuck: The number of dates at which each policy had no feasible plan; (policies,).
    """

    def __init__(self, problem: Problem) -> None:
        self.before = np.tile(np.append(ProblemData.of(problem).held, problem.cash), (1, len(POLICY_NAMES), 1))
        self.after, self.stuck = self.before[:0], np.zeros(len(POLICY_NAMES), int)

    def add_period(self, after: np.ndarray, stuck: np.ndarray, growth: np.ndarray, flow: float) -> None:
        """Record the money after a date's trades. Then let that money grow for a period, and add the cash flow."""
        drifted = after * growth
        drifted[:, -1] += flow
        self.before, self.after = np.vstack([self.before, [drifted]]), np.vstack([self.after, [after]])
        self.stuck = self.stuck + stuck

    def state(self) -> Arrays:
        return {"before": self.before, "after": self.after, "stuck": self.stuck}

    def restore(self, arrays: Arrays) -> None:
        self.before, self.after, self.stuck = arrays["before"], arrays["after"], arrays["stuck"]


def walk_forward(
    problem: Problem,
    options: Options,
    history: History,
    fit: Callable[[pd.DataFrame], Tree | Lattice],
    progress: Callable[[int, int, pd.Series], None] | None,
    checkpoint: Path | None,
    resume: bool,
) -> tuple[Ledger, list[str]]:
    """Follow every policy through the history, and return the ledger and any warnings. A signal ends the ledger early.

    The public `backtest` describes the arguments.
    """
    ranks, periods = launched_ranks(), len(history.growth)
    ledger, trial_points = Ledger(problem), StoredTrialPoints()  # each solve starts from the last one's trial points
    policies: list[Rule] = [partial(optimise, trial_points=trial_points), *RIVALS.values()]
    with ranks.together(describe), catching_signals(), warnings.catch_warnings(action="ignore", category=InputWarning):
        loaded = load_checkpoint(checkpoint, resume and checkpoint is not None, ranks)
        start = ranks.on_each(lambda: start_of(problem, checkpoint, loaded, partial(_identify, options, history)))
        require_same_on_all_ranks(ranks, start.identity)
        start.checkpoint.keep("ledger", ledger)
        start.checkpoint.keep("experience", trial_points)
        try:
            for date in range(len(ledger.after), periods):
                scenarios, flows = fit(history.known_at(date)), problem.cash_flows
                if not isinstance(flows, str):  # fixed flows are foreseen, but those of a series are not
                    flows = history.flows[date : date + scenarios.periods].tolist()
                today = dataclasses.replace(problem, scenarios=scenarios, cash_flows=flows)
                holders = zip(policies, ledger.before[-1], strict=True)
                after, stuck = zip(*(trade(policy, today, money, options) for policy, money in holders), strict=True)
                ledger.add_period(np.array(after), np.array(stuck), history.growth[date], history.flows[date])
                start.checkpoint.save_if_due(ranks, force=True)
                if progress and ranks.rank == 0:
                    wealth = pd.Series(ledger.before[-1].sum(axis=1), POLICY_NAMES, name=history.dates[date + 1])
                    progress(date + 1, periods, wealth)
        except Abandoned:
            if len(ledger.after) < _MIN_PERIODS:
                raise KeyboardInterrupt from None
    remarks = [] if start.problem is problem else [_DRAWN_OTHERWISE]
    for name, count in zip(POLICY_NAMES, ledger.stuck, strict=True):
        if count:
            remarks.append(f"{name} had no feasible plan at {count} dates, and held its assets instead")
    return ledger, history.warnings + remarks + _warnings_about_edits(problem, ledger)


def _warnings_about_edits(problem: Problem, ledger: Ledger) -> list[str]:
    """Warn of what edits do that makes the policies' wealth incomparable."""
    data, remarks = ProblemData.of(problem), list[str]()
    if not problem.edits:
        return remarks
    dynamics = compile_problem(problem).dynamics
    if carried := [name for name, role in zip(dynamics.names, dynamics.roles, strict=True) if role is Role.CARRIED]:
        remarks.append(
            f"the carried states ({some_of(carried)}) start afresh at each date of a backtest, so any debt "
            "that they record is forgotten, and wealth is not net of it"
        )
    changes = (ledger.after - ledger.before[:-1])[:, 0]  # hedgetree's, (dates, assets + 1)
    paid = sum(-change[-1] - data.outlay(change[:-1]) for change in changes)
    if abs(paid) > _LEAST_PAYMENT * problem.wealth:
        remarks.append(
            f"the edits {'paid out' if paid > 0 else 'brought in'} {abs(paid):,.0f} on balance, which counts among "
            "hedgetree's costs; the policies that do not optimise make no such payments, so they are no fair rivals"
        )
    return remarks


def _identify(options: Options, history: History, problem: Problem) -> tuple[None, Arrays]:
    """Return what must be unchanged for a checkpoint to be resumed, in the form that `start_of` asks for."""
    span = np.array([len(history.dates), history.window or 0])
    yearly_gap = f" {options.yearly_gap_bp}" if options.yearly_gap_bp else ""
    return None, identify_model(Method(problem, options).model) | {
        "history, the start or the window": sketch(history.returns.to_numpy(), span),
        "options": text_sketch(f"{options.method} {options.gap_bp} {options.seed}{yearly_gap}"),
    }
