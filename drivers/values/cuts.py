"""Value functions by cuts, which lie above the true ones and so prove bounds: what both kinds share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ...models.curves import CLEARANCE
from ..convergence.checkpoint import Saved
from ..lp.batch import Batch
from .cut_table import Cuts, DateTable, SharedCutTable, height
from .value_function import FeasibilityTerm, ValueFunction

RESCALE = 100.0  # cuts on utility are put into an LP anew when marginal utility has changed by this factor


class Mean(NamedTuple):
    amount: np.ndarray  # (rows,)
    point: np.ndarray
    prices: np.ndarray  # (rows, terms) the slopes of the amount in those of the terms


class CutFunction(ValueFunction):
    """Either kind gives the future's value as a pair, in units of wealth: an *amount* a and a *point* p.

    The pair means a utility of U(p) + U'(p) · (a − p). A cut is linear in a, and has one p. For cuts on the certainty
    equivalent, p is always a itself.
    """

    tables: list[DateTable]  # by date
    is_smooth: ClassVar[bool]  # whether its expectation has the utility's bend, which Newton's method needs

    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> None:
        self.tables[period].add(rows, cuts, states, margin=1e-9)

    def table_of(self, cuts: Cuts) -> SharedCutTable:
        """A function that has just these cuts."""
        table = SharedCutTable(cuts.coefficients.shape[1] - 1, self.tables[-1].curve)
        table.extend(cuts)
        return table

    def outline(self, period: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cuts = self.tables[period].lowest(rows, states)
        amounts = np.minimum(height(cuts.coefficients, states), 1e6)
        return self.points(cuts, amounts), cuts.coefficients[:, self.model.dynamics.cash]

    def _learned(self) -> dict[str, Sequence[Saved]]:
        return {"cuts": self.tables}

    @property
    @abstractmethod
    def least_amount(self) -> float:
        """That has any utility."""

    @abstractmethod
    def points(self, cuts: Cuts, amounts: np.ndarray) -> np.ndarray:
        """Of these cuts where they have these heights."""

    @abstractmethod
    def slope_ratio(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The factor of `conversion` alone."""

    @abstractmethod
    def conversion(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factor and offset that turn an amount at one point into the amount, at another, of the same value."""

    @abstractmethod
    def tangent_points(self, points: np.ndarray, anchor: float) -> np.ndarray:
        """Where utility's tangents touch, for amounts near these points from cuts that are `converted` to an anchor."""

    def anchors_for(self, cuts: Cuts) -> np.ndarray:
        """Points at which an LP can hold these cuts."""
        return np.maximum(cuts.points, self.model.curve.floor + CLEARANCE)

    def converted(self, cuts: Cuts, points: np.ndarray) -> np.ndarray:
        """The same cuts as coefficients of amounts at these points."""
        factor, offset = self.conversion(cuts.points, points)
        coefficients = cuts.coefficients * factor[:, None]
        coefficients[:, -1] += offset
        return coefficients

    @abstractmethod
    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """Of each row of some values, (rows, terms), with weights (terms,) that sum to 1."""

    @abstractmethod
    def value(self, amount: float, point: float) -> float:
        """Return what today's value function promises, in the objective's measure."""

    @abstractmethod
    def homogeneous_from(self, period: int) -> bool:
        """Whether cuts pass through the origin from this date on, so that each holds at every level of wealth."""


class CutTerm(FeasibilityTerm):
    """A column for each branch of the frontier. A cut enters the LP only once the solution rises above it."""

    def __init__(self, function: CutFunction, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        self._function, self._table, self._curve = function, function.tables[self.date], batch.model.curve
        self._columns = batch.program.add_columns(len(rows))
        batch.program.likely_basic.append(self._columns)
        self._latest = np.zeros((len(rows), self.arrival.growth.shape[1] + 1))  # each branch's last cut in the LP
        self.forget()

    def forget(self) -> None:
        self._latest[:, -1] = np.inf

    def _find(self, x: np.ndarray, solved: bool) -> None:
        self._states = self.arrival.at(x)
        self._lowest = self._table.lowest(self.rows, self._states)
        self._in_lp = x[self._columns] if solved else height(self._latest, self._states)

    def _add_where_lower(self, coefficients: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Add column ≤ cut for each branch whose column is above its cut. Returns those branches."""
        above = np.flatnonzero(self._in_lp > height(coefficients, self._states) + margin)
        self._add(above, coefficients[above])
        return above

    def _add(self, branches: np.ndarray, coefficients: np.ndarray) -> None:
        columns, growth, flow = (array[branches] for array in self.arrival)
        self.batch.program.add_cuts(
            np.column_stack([columns, self._columns[branches]]),
            np.column_stack([coefficients[:, :-1] * growth, np.full(len(branches), -1)]),
            -height(coefficients, flow),
        )
        self._latest[branches] = coefficients
