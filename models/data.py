"""What is derived from a problem, for the models and the solvers."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .dynamics import Dynamics
from .objective import Growth, Objective, Spending, TailMean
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
    flows: np.ndarray  # (periods,) at each period's end; zeros if they are a series
    money: Dynamics  # of the assets and cash alone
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
        """Stages refer to this, and cloning a Pyomo model must not copy all the scenarios."""
        return self

    @cached_property
    def columns(self) -> dict[str, Summary]:
        """Of each asset's returns and each series' values, over all periods."""
        return summaries(self.problem.scenarios)

    @cached_property
    def may_end_with_a_withdrawal(self) -> bool:
        flows = self.problem.cash_flows
        return bool((self.columns[flows].lowest if isinstance(flows, str) else self.flows[-1]) < 0)

    def with_objective(self, objective: Objective) -> ProblemData:
        return dataclasses.replace(self, objective=objective)

    def outlay(self, trades: np.ndarray) -> float:
        """The cash that purchases (+) and sales (−) take, costs included."""
        return float(trades @ np.where(trades > 0, 1 + self.buy_cost, 1 - self.sell_cost))


def _objective(problem: Problem, money: Dynamics) -> Objective:
    """The one place where the kind of objective is chosen."""
    utility, dates = in_multiples_of(problem.utility, problem.wealth), np.arange(problem.periods + 1)
    discounts, is_last = _discounts(problem), dates == problem.periods
    if problem.of == "spending":
        return Spending(utility, problem.bequest * discounts * is_last, discounts[:-1]).with_moderate_weights()
    weights, nothing_spent = discounts * (is_last if problem.of == "final_wealth" else dates > 0), np.zeros(dates[-1])
    if problem.of == "growth":
        return Growth(utility, weights, nothing_spent)
    if isinstance(utility, MeanCVaR):
        return TailMean(utility, weights, nothing_spent, _final_wealth_range(problem, money))
    return Objective(utility, weights, nothing_spent)


def _discounts(problem: Problem) -> np.ndarray:
    """(periods + 1,) d_t, the product of the first t factors."""
    factors = by_period("discount", problem.discount, problem.periods)
    return np.append(1, factors ** (1 if np.ndim(problem.discount) else 1 / problem.periods_a_year)).cumprod()


def _final_wealth_range(problem: Problem, money: Dynamics) -> tuple[float, float]:
    """No policy ends outside it, unless edits bring income or leverage. The compiler allows for those."""
    most = 1.0
    for date in range(1, problem.periods + 1):
        returns = problem.scenarios.outcomes(date - 1).returns
        flows = money.wealth(money.flow(returns, date))
        most = most * money.growth(returns, date).max() + max(flows.max(), 0)
    return float(min(flows.min(), 0)), float(most)
