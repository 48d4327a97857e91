"""Value functions made of Benders cuts, as in SDDP. Cuts lie above the true value, and so prove bounds.

`CertaintyCuts` are on the certainty equivalent. `UtilityCuts` and `BlendedCuts` are on expected utility. All state a
value as two sums of money, an *amount* a and a linearisation *point* p. The pair stands for the utility

    U(p) + U'(p) · (a − p),

which keeps its precision at any wealth and any risk aversion. A cut is linear in a. A cut on utility has one fixed p,
whereas for a cut on the certainty equivalent, p is always a itself.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ...models.tolerances import LP_TOLERANCE, REFERENCE_CLEARANCE
from ..convergence.checkpoint import Saved
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..runtime.storage import Arrays, part, under
from .cut_table import Cuts, DateTable, SharedCutTable, height
from .hulls import Hull
from .value_function import FeasibilityTerm, ValueFunction

_RICHEST_OUTLINE = 1e6  # stands for the infinite value of a function that has no cut yet
_LEAST_USEFUL_FALL = 1e-3  # a cut enters an LP only if it lowers a value by this share of the LP's tolerance


class Mean(NamedTuple):
    """The expected value of some terms, for each of some decisions."""

    amount: np.ndarray  # (decisions,)
    point: np.ndarray  # (decisions,)
    prices: np.ndarray  # (decisions, terms) the slopes of that amount in the terms' amounts


class CutFunction(ValueFunction):
    """What all kinds of cuts share. The abstract methods are the arithmetic of amounts and points."""

    tables: list[DateTable]  # by date
    hulls: list[Hull]  # by date; they are empty, except on a large lattice under nested risk
    is_smooth: ClassVar[bool]  # whether the expected value has the utility's curvature, which Newton's method needs
    least_amount: float  # the smallest amount at which utility is still defined

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        super().__init__(model, rows)
        self.hulls = [Hull.empty(len(model.dynamics.initial))] * model.periods

    def state(self) -> Arrays:
        arrays = super().state()
        for date, hull in enumerate(self.hulls):
            arrays |= under(f"hull/{date}", hull._asdict()) if len(hull.markov) else {}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        self.hulls = [hull._replace(**part(f"hull/{date}", arrays)) for date, hull in enumerate(self.hulls)]

    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> None:
        self.tables[period].add(rows, cuts, states, margin=LP_TOLERANCE)

    def table_of(self, cuts: Cuts) -> SharedCutTable:
        """Return a function of this kind that has just these cuts."""
        table = SharedCutTable(cuts.coefficients.shape[1] - 1, self.tables[-1].curve)
        table.extend(cuts)
        return table

    def outline(self, period: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cuts = self.tables[period].lowest(rows, states)
        amounts = np.minimum(height(cuts.coefficients, states), _RICHEST_OUTLINE)
        return self.points(cuts, amounts), cuts.coefficients[:, self.model.hints.numeraire]

    def _learned(self) -> dict[str, Sequence[Saved]]:
        return {"cuts": self.tables}

    def references_for(self, cuts: Cuts) -> np.ndarray:
        """Return, for each cut, an amount at which to scale utility so that an LP can hold the cut."""
        return np.maximum(cuts.points, self.model.curve.floor + REFERENCE_CLEARANCE)

    def place_new_cuts(
        self, usual: np.ndarray, marginal: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the points at which to state the cuts of some stage problems, and how far to raise those cuts.

        Most kinds can take the `usual` points. `marginal` is the mean marginal utility of the tangents that each cut
        rests on, over that at its `reference`.
        """
        return usual, 0.0

    def converted(self, cuts: Cuts, points: np.ndarray) -> np.ndarray:
        """Return the coefficients of the same cuts, restated as amounts at other points."""
        factor, offset = self.conversion(cuts.points, points)
        coefficients = cuts.coefficients * factor[:, None]
        coefficients[:, -1] += offset
        return coefficients

    @abstractmethod
    def points(self, cuts: Cuts, amounts: np.ndarray) -> np.ndarray:
        """Return the point at which utility is linearised, for each cut where the cut has the given amount."""

    @abstractmethod
    def conversion(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (factor, offset): an amount a at `points` is worth as much as factor × a + offset at `others`."""

    @abstractmethod
    def slope_ratio(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the factor of `conversion` alone."""

    @abstractmethod
    def tangent_points(self, points: np.ndarray, reference: float) -> np.ndarray:
        """Return where utility needs tangents, for amounts near `points` from cuts converted to a reference."""

    @abstractmethod
    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """Return the expected value of each row of some values, (decisions, terms). Each row of `weights` sums to 1."""

    @abstractmethod
    def value(self, amount: float, point: float) -> float:
        """Return today's amount and point as a value in the objective's measure."""

    @abstractmethod
    def homogeneous_from(self, period: int) -> bool:
        """Say whether cuts pass through the origin from this date on, so that each cut holds at every scale."""


class CutTerm(FeasibilityTerm):
    """A value column for each branch of the frontier. A cut enters the LP only once a solution rises above that cut."""

    def __init__(self, function: CutFunction, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        self._function, self._table, self._curve = function, function.tables[self.date], batch.model.curve
        self._columns = batch.program.add_columns(len(rows))
        batch.program.likely_basic.append(self._columns)
        self._latest = np.zeros((len(rows), self.arrival.growth.shape[1] + 1))  # each branch's last cut in the LP
        self.forget()

    def forget(self) -> None:
        self._latest[:, -1] = np.inf

    def _find_lowest_cuts(self, x: np.ndarray, solved: bool) -> None:
        """Note each branch's state at x, the lowest cut there, and the value that the LP allows there."""
        self._states = self.arrival.at(x)
        self._lowest = self._table.lowest(self.rows, self._states)
        self._in_lp = x[self._columns] if solved else height(self._latest, self._states)

    def _add_where_lower(self, coefficients: np.ndarray, tolerance: float, amounts: np.ndarray) -> np.ndarray:
        """Add each branch's cut where the LP's value lies above that cut, and return those branches.

        Differences that are tiny beside a share `tolerance` of the `amounts` are ignored.
        """
        margin = _LEAST_USEFUL_FALL * tolerance * self._curve.money_scale(amounts)
        above = np.flatnonzero(self._in_lp > height(coefficients, self._states) + margin)
        self._add(above, coefficients[above])
        return above

    def _add(self, branches: np.ndarray, coefficients: np.ndarray) -> None:
        """Add the row value ≤ cut for each of some branches, with the cut in the previous decision's columns."""
        columns, growth, flow = (array[branches] for array in self.arrival)
        self.batch.program.add_cuts(
            np.column_stack([columns, self._columns[branches]]),
            np.column_stack([coefficients[:, :-1] * growth, np.full(len(branches), -1)]),
            -height(coefficients, flow),
        )
        self._latest[branches] = coefficients
