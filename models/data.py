"""What is derived from a problem, for the models and the solvers."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..scenarios.periods import periods_a_year
from .objective import Growth, Objective, TailMean
from .problem import Problem, by_asset, price_of_each
from .utility import MeanCVaR, in_multiples_of


@dataclass(frozen=True, eq=False)
class ProblemData:
    """A problem's tables as arrays, in money, and its objective as an object."""

    problem: Problem
    held: np.ndarray  # (assets,)
    buy_cost: np.ndarray  # (assets,)
    sell_cost: np.ndarray  # (assets,)
    prices: np.ndarray  # (assets,) NaN where there is none
    flows: np.ndarray  # (periods,) at each period's end
    cash_growth: float  # 1 + a period's interest
    objective: Objective

    @classmethod
    def of(cls, problem: Problem) -> ProblemData:
        assets = problem.assets
        flows = np.full(problem.periods, problem.cash_flows, float)
        cash_growth = (1 + problem.risk_free) ** (1 / periods_a_year(problem.period))
        return cls(
            problem,
            by_asset("holdings", problem.holdings, assets),
            by_asset("buy_cost", problem.buy_cost, assets),
            by_asset("sell_cost", problem.sell_cost, assets),
            price_of_each(problem.prices, assets),
            flows,
            cash_growth,
            _objective(problem, flows / problem.wealth, cash_growth),
        )

    def with_objective(self, objective: Objective) -> ProblemData:
        return dataclasses.replace(self, objective=objective)

    def outlay(self, trades: np.ndarray) -> float:
        """The cash that purchases (+) and sales (−) take, costs included."""
        return float(trades @ np.where(trades > 0, 1 + self.buy_cost, 1 - self.sell_cost))


def _objective(problem: Problem, flows: np.ndarray, cash_growth: float) -> Objective:
    """The one place where the kind of objective is chosen."""
    utility, dates = in_multiples_of(problem.utility, problem.wealth), np.arange(problem.periods + 1)
    weights = (dates == problem.periods if problem.of == "final_wealth" else dates > 0).astype(float)
    if problem.of == "growth":
        return Growth(utility, weights)
    if isinstance(utility, MeanCVaR):
        return TailMean(utility, weights, (float(min(flows[-1], 0)), _richest(problem, flows, cash_growth)))
    return Objective(utility, weights)


def _richest(problem: Problem, flows: np.ndarray, cash_growth: float) -> float:
    """No policy ends with more, unless edits bring income or leverage. The compiler allows for those."""
    most = 1.0
    for period, flow in enumerate(flows):
        best_return = problem.scenarios.outcomes(period).returns.max()
        most = most * max(1 + best_return, cash_growth) + max(flow, 0)
    return float(most)
