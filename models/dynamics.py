"""The states that one decision hands to the next, and how a period changes them: the paper's equations (2) and (3)."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from .problem import Problem, lengths_of, money_by_account


class Role(Enum):
    """What a state stands for. A stage lists its states in this order."""

    MONEY = auto()  # a holding or cash
    CONSUMED = auto()  # money that the decision spends; it is a state so that it has utility and is hedged
    PART = auto()  # the part of a holding or of cash that is in one account; it is counted in that money already
    THRESHOLD = auto()  # the value at risk of mean-CVaR, which belongs to the objective and not to the investor
    CARRIED = auto()  # whatever an edit carries, in the edit's own units
    ARGUMENT = auto()  # the amount that an edit's utility term is taken of; it does not reach the next decision


class State(NamedTuple):
    """An amount that one decision hands to the next. There, `before` = (1 + growth) × this `after` + flow."""

    name: str
    before: Any  # the Pyomo variable for the amount before the decision
    after: Any  # the Pyomo variable for the amount after the decision
    initial: float
    role: Role
    growth: float | str = 0.0  # a number, or the name of a column of the scenarios
    flow: float | str = 0.0  # a number, or the name of a column that is in money
    nominal: bool | None = None  # whether inflation erodes the state; None if the edit has not said

    def without_variables(self) -> State:
        return self._replace(before=None, after=None)


class _NumberOrColumn:
    """A table by date and state, in which each entry is a fixed number or the name of a column of the scenarios."""

    def __init__(self, by_period: Sequence[Sequence[float | str]], columns: Sequence[str], units: Any = 1.0) -> None:
        """The values of a named column are divided by `units`, which is one number or has one for each period."""
        rows = [[0.0] * len(by_period[0]), *by_period]  # nothing happens on the way to date 0
        self.fixed = np.array([[0 if isinstance(cell, str) else cell for cell in row] for row in rows], float)
        self.column = np.array([[columns.index(cell) if isinstance(cell, str) else -1 for cell in row] for row in rows])
        self.is_random = bool((self.column >= 0).any())
        self._units = np.append(1, np.broadcast_to(units, len(by_period)))[:, None]

    def at(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """Return the entries in the outcomes `returns`, as an array that broadcasts to (..., states)."""
        if not self.is_random:
            return self.fixed[date]
        column = np.broadcast_to(self.column[date], (*returns.shape[:-1], self.column.shape[1]))
        return self.fixed[date] + np.where(column >= 0, np.take_along_axis(returns, column, -1) / self._units[date], 0)


class Dynamics:
    """The law of motion: the next decision starts from growth × state + flow, in today's money.

    Methods take `returns`, (..., assets + series), with the date that those returns lead to. The date is one number, or
    an array that broadcasts to (...).

    Attributes:
        names, roles, initial: For each state, its name, its role and its value today.
        money, consumed: The slices of a state vector that have those roles.
        funds: The slice of both together, which is all the money that a decision holds or spends.
        parts: The slice of the states that are parts of the money. An account has a part of each holding and of cash.
        money_and_parts: The index of both. To make a state richer in proportion, multiply these entries.
        interest: For each period, the interest on cash, or the name of its series.
        carried: The slice of the states that are handed on but are no money.
        arguments: The slice of the last states, which are the arguments of the edits' utility terms.
        cash: The place of cash, which is the last state that is money. The holdings come before cash.
    """

    def __init__(self, problem: Problem, added: Sequence[Sequence[State]] = ((),)) -> None:
        """`added` has the states after cash, as each period declares them. Its last entry stands for later periods."""
        lengths = lengths_with_horizon(problem).tolist()
        periods = len(lengths)
        added = [*added, *[added[-1]] * periods][:periods]
        self.added = [[state.without_variables() for state in states] for states in added]
        self.cash = cash = len(problem.assets)
        self.names = [*problem.assets, "cash", *(state.name for state in added[0])]
        self.roles = [Role.MONEY] * (cash + 1) + [state.role for state in added[0]]
        self.money = slice(0, cash + 1)
        self.consumed = slice(cash + 1, cash + 1 + self.roles.count(Role.CONSUMED))
        self.funds = slice(0, self.consumed.stop)
        self.arguments = slice(len(self.names) - self.roles.count(Role.ARGUMENT), len(self.names))
        self.parts = slice(self.consumed.stop, self.consumed.stop + self.roles.count(Role.PART))
        self.money_and_parts: Any = np.r_[self.money, self.parts] if Role.PART in self.roles else self.money
        self.carried = slice(self.parts.stop, self.arguments.start)
        money = money_by_account(problem).sum(axis=0) / problem.wealth
        self.initial = np.append(money, [state.initial for state in added[0]])

        # Holdings grow by their returns. These tables are for cash and the states after cash.
        columns = [*problem.assets, *problem.scenarios.series]
        interest, inflation = (_by_period(rate, problem, lengths) for rate in (problem.risk_free, problem.inflation))
        self.interest = interest
        rates = [[rate, *(state.growth for state in states)] for rate, states in zip(interest, added, strict=True)]
        deposits = _deposits(problem, lengths)
        flows = [[paid, *(state.flow for state in states)] for paid, states in zip(deposits, added, strict=True)]
        self._rates = _NumberOrColumn(rates, columns)
        # A series of money is for one unit of time, like any cash flow.
        self._flows = _NumberOrColumn(flows, columns, [problem.wealth / (length or 1) for length in lengths])
        self._inflation = _NumberOrColumn([[rate] for rate in inflation], columns) if inflation[0] else None

        # Both arrays are (dates, states).
        self._nominal = np.ones((periods + 1, len(self.names)), bool)
        self._nominal[1:, cash + 1 :] = [[bool(state.nominal) for state in states] for states in added]
        self._fixed_flows = np.hstack([np.zeros((periods + 1, cash)), self._flows.fixed])

    def growth(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """Return the factor by which each state grows, (..., states)."""
        growth = np.ones((*returns.shape[:-1], len(self.names)))
        growth[..., : self.cash] += returns[..., : self.cash]
        growth[..., self.cash :] += self._rates.at(returns, date)
        if self._inflation is not None:
            growth /= np.where(self._nominal[date], self.price_rise(returns, date), 1)
        return growth

    def price_rise(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """Return 1 + inflation, as an array that broadcasts to (..., 1)."""
        return np.ones(1) if self._inflation is None else 1 + self._inflation.at(returns, date)

    def flow(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """Return what is paid into each state, as an array that broadcasts to (..., states)."""
        if not self._flows.is_random:
            return self._fixed_flows[date]
        flow = np.zeros((*returns.shape[:-1], len(self.names)))
        flow[..., self.cash :] = self._flows.at(returns, date)
        return flow

    def arrive(self, after: np.ndarray, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """Return the states before the decision at a date, (..., states), from those after the previous decision."""
        return self.growth(returns, date) * after + self.flow(returns, date)

    def total_money(self, states: np.ndarray) -> np.ndarray:
        """Return the sum of the holdings and cash, (...), in some states, (..., states)."""
        return states[..., self.money].sum(axis=-1)

    def total_consumed(self, after: np.ndarray) -> np.ndarray:
        """Return what a decision spends, (...), from the states after that decision, (..., states)."""
        return after[..., self.consumed].sum(axis=-1)

    def by_account(self, states: np.ndarray) -> np.ndarray:
        """Return the money, (..., accounts, assets + 1), in some states. The taxable account is the first."""
        parts = states[..., self.parts].reshape(*states.shape[:-1], -1, self.money.stop)
        return np.concatenate([states[..., None, self.money] - parts.sum(axis=-2, keepdims=True), parts], axis=-2)

    def set_accounts(self, states: np.ndarray, money: np.ndarray) -> None:
        """Write some money into some states, in place. This is the inverse of `by_account`."""
        states[..., self.money] = money.sum(axis=-2)
        states[..., self.parts] = money[..., 1:, :].reshape(*states.shape[:-1], -1)

    def has_flows_after(self, date: int) -> bool:
        return bool(self._fixed_flows[date + 1 :].any() or (self._flows.column[date + 1 :] >= 0).any())

    def arrays(self) -> list[np.ndarray]:
        """Return numbers that change whenever these dynamics change, so that a checkpoint can be matched to them."""
        columns = [self._rates.column, self._flows.column, *([self._inflation.column] if self._inflation else [])]
        width = max(self.cash, *(int(table.max()) + 1 for table in columns))
        numbers = [self._fixed_flows, self.growth(np.zeros(width), 1)]
        # Checkpoints of format 2 have no more than that, so the rest is listed only where it says something.
        if any((table >= 0).any() for table in columns) or self._rates.fixed[:, 1:].any() or self._inflation:
            numbers += [*columns, self._rates.fixed, self._nominal]
        return numbers


def lengths_with_horizon(problem: Problem) -> np.ndarray:
    """Return the length of each period that the solver sees. A block at the horizon adds a period of length 0."""
    return np.append(lengths_of(problem), [0.0] * bool(problem.horizon_edits))


def _by_period(rate: float | str, problem: Problem, lengths: list[float]) -> list[float | str]:
    """Compound a yearly rate over each period. A series is for the whole period already."""
    if isinstance(rate, str):
        return [rate] * len(lengths)
    return [(1 + rate) ** (length / problem.periods_a_year) - 1 for length in lengths]


def _deposits(problem: Problem, lengths: list[float]) -> list[float | str]:
    """Return what is paid into cash at each period's end. A withdrawal is below 0."""
    if isinstance(problem.cash_flows, str):
        return [problem.cash_flows if length else 0.0 for length in lengths]
    return (np.resize(np.asarray(problem.cash_flows, float), len(lengths)) * lengths / problem.wealth).tolist()
