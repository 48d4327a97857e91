"""A problem's numbers as arrays, and its objective as a list of utility terms, for the models and the solvers."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .dynamics import Dynamics
from .objective import SPENDING, WEALTH, Growth, Objective, Spending, TailMean, UtilityTerm
from .problem import Problem, by_asset, by_period, price_of_each
from .series import Summary, summaries
from .utility import MeanCVaR, in_multiples_of


@dataclass(frozen=True, eq=False)
class ProblemData:
    """A problem's tables as arrays, in money, and its objective as an object."""

    problem: Problem
    held: np.ndarray  # (assets,)
    buy_cost: np.ndarray  # (assets,)
    sell_cost: np.ndarray  # (assets,)
    prices: np.ndarray  # (assets,) NaN where there is none
    flows: np.ndarray  # (periods,) the cash flow at each period's end; zeros if the flows are a series
    money: Dynamics  # the law of motion of the holdings and cash alone
    objective: Objective

    @classmethod
    def of(cls, problem: Problem) -> ProblemData:
        assets = problem.assets
        flows = np.full(problem.periods, 0 if isinstance(problem.cash_flows, str) else problem.cash_flows, float)
        money = Dynamics(problem)
        return cls(
            problem,
            by_asset("holdings", problem.holdings, assets),
            by_asset("buy_cost", problem.buy_cost, assets),
            by_asset("sell_cost", problem.sell_cost, assets),
            price_of_each(problem.prices, assets),
            flows,
            money,
            _objective(problem, money),
        )

    def __deepcopy__(self, memo: dict) -> ProblemData:
        """Return the data itself. Stages refer to the data, and cloning a Pyomo model must not copy the scenarios."""
        return self

    @cached_property
    def columns(self) -> dict[str, Summary]:
        """The range of each asset's returns and of each series' values over all periods, by name."""
        return summaries(self.problem.scenarios)

    @cached_property
    def may_end_with_a_withdrawal(self) -> bool:
        flows = self.problem.cash_flows
        return bool((self.columns[flows].lowest if isinstance(flows, str) else self.flows[-1]) < 0)

    def with_objective(self, **changes: Any) -> ProblemData:
        """Return the same data with some fields of the objective changed."""
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, **changes))

    def outlay(self, trades: np.ndarray) -> float:
        """Return the cash that some purchases (+) and sales (−) take, with their costs."""
        return float(trades @ np.where(trades > 0, 1 + self.buy_cost, 1 - self.sell_cost))


def _objective(problem: Problem, money: Dynamics) -> Objective:
    """State the problem's utility terms. This is the one place where the kind of objective is chosen."""
    utility, discounts = in_multiples_of(problem.utility, problem.wealth), _discounts(problem)
    at_the_horizon = np.append(np.zeros(problem.periods - 1), discounts[-1])
    all_money = np.ones(len(money.names))  # the states are the holdings, cash, and then spending or the threshold
    if problem.of == "spending":
        bequest = UtilityTerm(WEALTH, problem.bequest * at_the_horizon, all_money, on_arrival=True)
        spending = UtilityTerm(SPENDING, discounts[:-1], np.append(0 * all_money, 1), on_arrival=False)
        return Spending(utility, (bequest, spending)).with_moderate_weights()
    if isinstance(utility, MeanCVaR):
        above_threshold = UtilityTerm(WEALTH, at_the_horizon, np.append(all_money, -1), on_arrival=True)
        return TailMean(utility, (above_threshold,), threshold_range=_final_wealth_range(problem, money))
    weights = at_the_horizon if problem.of == "final_wealth" else discounts[1:]
    kind = Growth if problem.of == "growth" else Objective
    return kind(utility, (UtilityTerm(WEALTH, weights, all_money, on_arrival=True),))


def _discounts(problem: Problem) -> np.ndarray:
    """Return the discount of each date, (periods + 1,), which is the product of the factors of the earlier periods."""
    factors = by_period("discount", problem.discount, problem.periods)
    if np.ndim(problem.discount) == 0:  # a single factor is for a year
        factors = factors ** (1 / problem.periods_a_year)
    return np.append(1, factors).cumprod()


def _final_wealth_range(problem: Problem, money: Dynamics) -> tuple[float, float]:
    """Return limits that no policy's final wealth lies outside.

    Compiling widens them if edits bring income or loans.
    """
    most = 1.0
    for date in range(1, problem.periods + 1):
        returns = problem.scenarios.outcomes(date - 1).returns
        flows = money.total_money(money.flow(returns, date))
        most = most * money.growth(returns, date).max() + max(flows.max(), 0)
    return float(min(flows.min(), 0)), float(most)
