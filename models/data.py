"""A problem's numbers as arrays, and its objective as a list of utility terms, for the models and the solvers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..scenarios import Lattice, Tree
from .dynamics import Dynamics, lengths_with_horizon
from .fields import by_asset, by_decision, by_period
from .horizon import with_sure_period
from .household import DEFERRED
from .measures import PlainObjective
from .objective import NOTHING, SPENDING, WEALTH, Growth, Objective, Spending, TailMean, UtilityTerm
from .problem import Problem, has_household, lengths_of, money_by_account, price_of_each, times_of
from .risk import risk_of
from .series import Summary, summaries
from .utility import LinearUtility, MeanCVaR, in_multiples_of


@dataclass(frozen=True, eq=False)
class ProblemData:
    """A problem's tables as arrays, in money, and its objective as an object."""

    problem: Problem
    held: np.ndarray  # (assets,) in all accounts together
    cash: float  # likewise
    buy_cost: np.ndarray  # (assets,)
    sell_cost: np.ndarray  # (assets,)
    prices: np.ndarray  # (assets,) NaN where there is none
    flows: np.ndarray  # (periods,) each period's cash flow for one unit of time; zeros if the flows are a series
    money: Dynamics  # the law of motion of the holdings and cash alone
    objective: Objective

    @classmethod
    def of(cls, problem: Problem) -> ProblemData:
        assets = problem.assets
        flows = np.full(problem.periods, 0 if isinstance(problem.cash_flows, str) else problem.cash_flows, float)
        money, totals = Dynamics(problem), money_by_account(problem).sum(axis=0)
        return cls(
            problem,
            totals[:-1],
            float(totals[-1]),
            by_asset("buy_cost", problem.buy_cost, assets),
            by_asset("sell_cost", problem.sell_cost, assets),
            price_of_each(problem.prices, assets),
            flows,
            money,
            dataclasses.replace(_objective(problem, money), risk=risk_of(problem.risk, problem.periods)),
        )

    def __deepcopy__(self, memo: dict) -> ProblemData:
        """Return the data itself. Stages refer to the data, and cloning a Pyomo model must not copy the scenarios."""
        return self

    @cached_property
    def scenarios(self) -> Tree | Lattice:
        """The scenarios that the solver sees, in which a block at the horizon has a period of its own."""
        return with_sure_period(self.problem.scenarios) if self.problem.horizon_edits else self.problem.scenarios

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each period of those scenarios."""
        return lengths_with_horizon(self.problem)

    @cached_property
    def times(self) -> tuple[float, ...]:
        """The time from today to each date, up to the horizon, in units of the problem's `period`."""
        return tuple(times_of(self.problem).tolist())

    @property
    def unit(self) -> float:
        """The money that an amount of 1 stands for in the model, which is initial wealth."""
        return self.problem.wealth

    @property
    def has_edits(self) -> bool:
        """Whether the stages have anything beside the paper's equations: edits, or accounts, incomes or tax."""
        return bool(self.problem.edits or self.problem.horizon_edits) or has_household(self.problem)

    @cached_property
    def columns(self) -> dict[str, Summary]:
        """The range of each asset's returns and of each series' values over all periods, by name."""
        return summaries(self.problem.scenarios)

    def mean_of(self, value: float | str, period: int) -> float:
        """Return a number itself, or the mean of a series in one period."""
        if not isinstance(value, str):
            return value
        probability, returns = self.problem.scenarios.outcomes(period)
        return float(probability @ returns[:, list(self.columns).index(value)])

    @cached_property
    def may_end_with_a_withdrawal(self) -> bool:
        flows = self.problem.cash_flows
        return bool((self.columns[flows].lowest if isinstance(flows, str) else self.flows[-1]) < 0)

    def with_objective(self, **changes: Any) -> ProblemData:
        """Return the same data with some fields of the objective changed."""
        return self.with_other_objective(dataclasses.replace(self.objective, **changes))

    def with_other_objective(self, objective: Objective) -> ProblemData:
        other = dataclasses.replace(self, objective=objective)
        vars(other)["scenarios"] = self.scenarios  # they would otherwise be built again
        return other

    def outlay(self, trades: np.ndarray) -> float:
        """Return the cash that some purchases (+) and sales (−) take, with their costs."""
        return float(trades @ np.where(trades > 0, 1 + self.buy_cost, 1 - self.sell_cost))


def _objective(problem: Problem, money: Dynamics) -> Objective:
    """State the problem's utility terms. This is the one place where the kind of objective is chosen."""
    lengths, is_alive = lengths_of(problem), _products(_by_period(problem, by_decision, "survival"))
    discounts = _products(_by_period(problem, by_period, "discount"))  # both are (periods + 1,)
    # Final wealth is that at the end of the period of death, or else that at the horizon.
    at_the_end = discounts[1:] * (is_alive[:-1] - np.append(is_alive[1:-1], 0))
    while_alive = discounts * is_alive
    wealth = _coefficients_of_wealth(problem)  # the next state after those is the threshold

    def term(name: str, weights: np.ndarray, coefficients: np.ndarray, on_arrival: bool = True) -> UtilityTerm:
        if problem.horizon_edits:  # the block at the horizon takes over the last period's terms
            weights = np.insert(weights, -1, 0)
        return UtilityTerm(name, weights, coefficients, on_arrival)

    if problem.utility is None:  # the solver scales values by a term's weight, so it gets a term that is always 0
        nothing = term(NOTHING, at_the_end, 0 * wealth, on_arrival=False)
        return Objective(LinearUtility(), (nothing,), measured_by=PlainObjective)
    utility = in_multiples_of(problem.utility, problem.wealth)
    if problem.of == "spending":
        spent = np.append(np.zeros(money.money.stop), 1)
        bequest, weights = term(WEALTH, problem.bequest * at_the_end, wealth), while_alive[:-1] * lengths
        if problem.horizon_edits:
            # The block at the horizon needs some weight, so it takes a part of the last spending's. A decision that saw
            # the whole utility of its spending only through cuts would keep trying to spend nothing.
            taken_over = max(weights[-1] / 2 - bequest.weights[-1], 0)
            weights = np.r_[weights[:-1], weights[-1] - taken_over, taken_over]
        spending = UtilityTerm(SPENDING, weights, spent, on_arrival=False)
        return Spending(utility, (bequest, spending), lengths=lengths_with_horizon(problem)).with_moderate_weights()
    if isinstance(utility, MeanCVaR):
        above_threshold = term(WEALTH, at_the_end, np.append(wealth, -1))
        return TailMean(utility, (above_threshold,), threshold_range=_final_wealth_range(problem, money))
    weights = at_the_end if problem.of == "final_wealth" else while_alive[1:] * lengths
    return (Growth if problem.of == "growth" else Objective)(utility, (term(WEALTH, weights, wealth),))


def _coefficients_of_wealth(problem: Problem) -> np.ndarray:
    """Return the coefficients of wealth on the first states. Deferred money counts net of the heirs' tax.

    The states are the holdings and cash, any spending, and then each account's parts of the holdings and cash.
    """
    positions, rate = len(problem.assets) + 1, problem.tax.heirs_rate if problem.tax else 0.0
    owed = np.repeat([rate * (account.kind == DEFERRED) for account in problem.accounts.values()], positions)
    return np.concatenate([np.ones(positions), np.zeros(int(problem.of == "spending")), -owed])


def _by_period(problem: Problem, read: Callable[[str, Any, int], np.ndarray], name: str) -> np.ndarray:
    """Return a field's factor for each period. A single factor is for a year, and compounds over each length."""
    factors = read(name, getattr(problem, name), problem.periods)
    return factors if np.ndim(getattr(problem, name)) else factors ** (lengths_of(problem) / problem.periods_a_year)


def _products(factors: np.ndarray) -> np.ndarray:
    """Return for each date, (periods + 1,), the product of the factors of the earlier periods."""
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
