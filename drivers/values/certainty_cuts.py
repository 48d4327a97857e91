"""Cuts on the certainty equivalent, which is nearly linear in the state, and so needs far fewer cuts than utility."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...models.curves import Curve
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..lp.feasibility import cut_through
from ..lp.subproblems import BatchProblems, Solved, Subproblems
from .cut_table import Cuts, height
from .cuts import CutFunction, CutTerm, Mean


def certainty_mean(curve: Curve, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
    """Return the mean whose point is the certainty equivalent of the terms' points. Its amount is the tangent's."""
    point = curve.equivalents(points, weights)
    prices = weights * curve.marginal(points, point[:, None])
    return Mean(point + (prices * (amounts - points)).sum(axis=1), point, prices)


class CertaintyCuts(CutFunction):
    """Cuts above the certainty equivalent of the future, which is concave for HARA utility without rewards."""

    stored_name, is_smooth = "cuts", True

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        super().__init__(model, rows)
        self.tables, self.least_amount = self._empty_tables(), model.curve.floor

    @property
    def description(self) -> str:
        return "homogeneous cuts" if self.homogeneous_from(1) else "certainty-equivalent cuts"

    def attach(self, batch: Batch, rows: np.ndarray) -> _CertaintyTerm:
        return _CertaintyTerm(self, batch, rows)

    def cuts_from(self, subproblems: BatchProblems, solved: Solved) -> Cuts:
        assert isinstance(subproblems, Subproblems)
        bound, factor = subproblems.terms.certainty_bound(solved.solution)
        return Cuts.without_points(cut_through(solved.incoming, bound, solved.slopes * factor[:, None]))

    def points(self, cuts: Cuts, amounts: np.ndarray) -> np.ndarray:
        return amounts

    def slope_ratio(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.ones(len(points))

    def conversion(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(points)), np.zeros(len(points))

    def tangent_points(self, points: np.ndarray, reference: float) -> np.ndarray:
        return points

    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        return certainty_mean(self.model.curve, amounts, points, weights)

    def value(self, amount: float, point: float) -> float:
        return amount

    def homogeneous_from(self, period: int) -> bool:
        return self.model.homogeneous_from(period)


class _CertaintyTerm(CutTerm):
    """The value columns hold certainty equivalents, whose utility the LP takes like that of any other term."""

    def __init__(self, function: CertaintyCuts, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        self.certainty_columns = self._columns
        batch.program.mark_as_values(self._columns, is_free=False)

    def look_up(self, x: np.ndarray, solved: bool) -> np.ndarray:
        self._find_lowest_cuts(x, solved)
        self._amounts = height(self._lowest.coefficients, self._states)
        return self._amounts

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        self._add_where_lower(self._lowest.coefficients, tolerance, self._amounts)
