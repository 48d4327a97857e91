"""What happens between two decisions: equations (2) and (3)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..scenarios.periods import for_a_period
from .problem import Problem, by_asset


class State(NamedTuple):
    """An amount that one decision hands to the next: there, before = (1 + growth) × this after + flow."""

    name: str
    before: Any  # its Pyomo variables
    after: Any
    initial: float
    worth: float  # its share in the wealth that utility is taken of
    growth: float | str = 0.0  # a number, or the name of a column of the scenarios
    flow: float | str = 0.0  # likewise; a column is in money
    nominal: bool | None = None  # whether inflation erodes it; None where an edit has not said


class _Drawn:
    """A number for each date and state: a fixed one, plus a column of the scenarios where one is named."""

    def __init__(self, given: Sequence[Sequence[float | str]], columns: Sequence[str], unit: float = 1.0) -> None:
        """`given` has a row for each period. A column's values are divided by `unit`."""
        rows = [[0.0] * len(given[0]), *given]  # nothing happens on the way to date 0
        self.fixed = np.array([[0 if isinstance(own, str) else own for own in row] for row in rows], float)
        self.column = np.array([[columns.index(own) if isinstance(own, str) else -1 for own in row] for row in rows])
        self.is_random, self._unit = bool((self.column >= 0).any()), unit

    def at(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """(..., states) in the outcomes `returns`; or an array that broadcasts to that."""
        if not self.is_random:
            return self.fixed[date]
        column = np.broadcast_to(self.column[date], (*returns.shape[:-1], self.column.shape[1]))
        return self.fixed[date] + np.where(column >= 0, np.take_along_axis(returns, column, -1) / self._unit, 0)


class Dynamics:
    """The next decision starts from growth × state + flow, in today's money.

    A state lists assets, cash, spending if there is any, and then those that are carried. Methods take `returns`,
    (..., assets + series), with the date that they lead to: one for all, or an array that broadcasts to (...).
    """

    def __init__(self, problem: Problem, added: Sequence[Sequence[State]] = ((),)) -> None:
        """`added` are the states after cash, as each period declares them. The last stand for any later period."""
        added = [*added, *[added[-1]] * problem.periods][: problem.periods]
        self.added = [[state._replace(before=None, after=None) for state in own] for own in added]
        self.names = [*problem.assets, "cash", *(state.name for state in added[0])]
        self.cash = cash = len(problem.assets)  # its place in a state
        self.spending = cash + 1 if problem.of == "spending" else None
        self.first_carried = cash + 1 + (self.spending is not None)
        money = np.append(by_asset("holdings", problem.holdings, problem.assets), problem.cash) / problem.wealth
        self.initial = np.append(money, [state.initial for state in added[0]])
        self.worth = np.append(np.ones(cash + 1), [state.worth for state in added[0]])

        # These are of the states from cash on.
        columns = [*problem.assets, *problem.scenarios.series]
        interest, inflation = (_for_a_period(rate, problem) for rate in (problem.risk_free, problem.inflation))
        flows = [[paid, *(state.flow for state in own)] for paid, own in zip(_paid_in(problem), added, strict=True)]
        self._rates = _Drawn([[interest, *(state.growth for state in own)] for own in added], columns)
        self._flows = _Drawn(flows, columns, problem.wealth)

        self._inflation = _Drawn([[inflation]] * problem.periods, columns) if inflation else None
        self._nominal = np.ones((problem.periods + 1, len(self.names)), bool)  # by date
        self._nominal[1:, cash + 1 :] = [[bool(state.nominal) for state in own] for own in added]
        self.fixed_flows = np.hstack([np.zeros((problem.periods + 1, cash)), self._flows.fixed])  # (dates, states)

    def growth(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """(..., states) factors."""
        growth = np.ones((*returns.shape[:-1], len(self.names)))
        growth[..., : self.cash] += returns[..., : self.cash]
        growth[..., self.cash :] += self._rates.at(returns, date)
        if self._inflation is not None:
            growth /= np.where(self._nominal[date], self.price_rise(returns, date), 1)
        return growth

    def price_rise(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """1 + inflation, as an array that broadcasts to (..., 1)."""
        return np.ones(1) if self._inflation is None else 1 + self._inflation.at(returns, date)

    def flow(self, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """(..., states); or, if no flow is random, an array that broadcasts to that."""
        if not self._flows.is_random:
            return self.fixed_flows[date]
        flow = np.zeros((*returns.shape[:-1], len(self.names)))
        flow[..., self.cash :] = self._flows.at(returns, date)
        return flow

    def arrive(self, after: np.ndarray, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """(..., states) before the decision at a date, from those after the one before it."""
        return self.growth(returns, date) * after + self.flow(returns, date)

    def wealth(self, states: np.ndarray) -> np.ndarray:
        """(...) the assets and cash in states (..., states)."""
        return states[..., : self.cash + 1].sum(axis=-1)

    def spent(self, after: np.ndarray) -> np.ndarray:
        """(...) the spending in states after a decision, (..., states); zeros if the problem has none."""
        return np.zeros(after.shape[:-1], after.dtype) if self.spending is None else after[..., self.spending]

    def has_flows_after(self, date: int) -> bool:
        return bool(self.fixed_flows[date + 1 :].any() or (self._flows.column[date + 1 :] >= 0).any())

    def arrays(self) -> list[np.ndarray]:
        """Numbers that change when these dynamics do."""
        columns = [self._rates.column, self._flows.column, *([self._inflation.column] if self._inflation else [])]
        width = max(self.cash, *(int(own.max()) + 1 for own in columns))
        numbers = [self.fixed_flows, self.growth(np.zeros(width), 1)]
        # Checkpoints of format 2 have no more than that, so the rest is listed only where it says something.
        if any((own >= 0).any() for own in columns) or self._rates.fixed[:, 1:].any() or self._inflation:
            numbers += [*columns, self._rates.fixed, self._nominal]
        return numbers


def _for_a_period(rate: float | str, problem: Problem) -> float | str:
    """A number is for a year, and a series is for a period already."""
    return rate if isinstance(rate, str) else for_a_period(rate, problem.periods_a_year)


def _paid_in(problem: Problem) -> list[float | str]:
    """What comes to cash at each period's end."""
    if isinstance(problem.cash_flows, str):
        return [problem.cash_flows] * problem.periods
    return (np.full(problem.periods, problem.cash_flows, float) / problem.wealth).tolist()
