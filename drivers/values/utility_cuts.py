"""Plain cuts, on expected utility. Each has a point of its own, so that it is precise at any wealth."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...models.curves import CLEARANCE
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..lp.subproblems import NONE
from ..runtime.records import take
from ..runtime.storage import Arrays
from .cut_table import Cuts, height
from .cuts import RESCALE, CutFunction, CutTerm, Mean

_STUCK = 15  # rounds of one solve
_WIDE_GAP = 20.0  # between the marginal utilities of neighbouring cuts
_STEPS_DOWN = np.r_[0, np.geomspace(0.02, 30, 100)]


class UtilityCuts(CutFunction):
    """Cuts above the expected utility of the future, which is concave for any utility."""

    stored_name, is_smooth = "plain cuts", False

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        super().__init__(model, rows)
        self.tables = self._empty_tables(model.curve)

    @property
    def description(self) -> str:
        return "plain cuts"

    def attach(self, batch: Batch, rows: np.ndarray) -> _UtilityTerm:
        return _UtilityTerm(self, batch, rows)

    def points(self, cuts: Cuts, amounts: np.ndarray) -> np.ndarray:
        return cuts.points

    def slope_ratio(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.model.curve.marginal(points, others)

    def conversion(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, at_point = self.model.curve.tangent_line(points, others)
        return slope, others + at_point - slope * points

    def tangent_points(self, points: np.ndarray, anchor: float) -> np.ndarray:
        return np.array([anchor])

    @property
    def least_amount(self) -> float:
        return -np.inf

    def anchors_for(self, cuts: Cuts) -> np.ndarray:
        """A cut that is very steep at its own point is gentle at a poorer one."""
        curve, anchors = self.model.curve, super().anchors_for(cuts)
        slopes = np.abs(cuts.coefficients[:, : self.model.dynamics.first_carried]).max(axis=1)
        if (steep := slopes > RESCALE**2).any():
            ladder = np.maximum(curve.shift(anchors[steep, None], -_STEPS_DOWN), curve.floor + CLEARANCE)
            within = curve.marginal(ladder, anchors[steep, None]) <= slopes[steep, None]  # (cuts, steps)
            anchors[steep] = ladder[np.arange(len(ladder)), within.sum(axis=1) - 1]
        return anchors

    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """The point has about the mean marginal utility, by interpolation between the two points around that."""
        curve, order, each = self.model.curve, np.argsort(points, axis=1), np.arange(len(points))
        rising = np.minimum(points[each[:, None], order], self.model.richest_reference)
        marginal = np.maximum(curve.marginal(rising, rising[:, :1]), 1e-300)
        mean = (marginal * weights[order]).sum(axis=1)
        richer = np.minimum((marginal > mean[:, None]).sum(axis=1), len(weights) - 1)
        poorer = np.maximum(richer - 1, 0)
        fall = np.maximum(np.log(marginal[each, poorer] / marginal[each, richer]), 1e-12)
        share = np.clip(np.log(marginal[each, poorer] / mean) / fall, 0, 1)
        point = (1 - share) * rising[each, poorer] + share * rising[each, richer]
        slopes, heights = curve.tangent_line(points, point[:, None])
        return Mean(point + (heights + slopes * (amounts - points)) @ weights, point, weights * slopes)

    def value(self, amount: float, point: float) -> float:
        return self.model.objective.measure.of_scaled(amount - point, point)

    def homogeneous_from(self, period: int) -> bool:
        return False

    def halfway_states(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> np.ndarray | None:
        """A steep cut is a wall, and the next decision stops just short of it. Cuts at such decisions alone would move
        the wall by about the risk tolerance at each pass. One halfway to the next richer cut halves the distance."""
        curve, dynamics = self.model.curve, self.model.dynamics
        richer = self.tables[period].next_richer_point(rows, cuts.points, _WIDE_GAP**0.2)
        wide = curve.marginal(cuts.points, richer) > _WIDE_GAP
        if not (wide := wide & (cuts.coefficients[:, dynamics.cash] > 1e-3)).any():
            return None
        halfway = states.copy()
        halfway[wide, dynamics.cash] += (richer - cuts.points)[wide] / 2 / cuts.coefficients[wide, dynamics.cash]
        return halfway

    def _from_format_1(self, table: Arrays, weight: float) -> Arrays:
        coefficients = table["planes"] / weight
        coefficients[:, -1] += 1 + 1e-7  # those cuts were no more exact than this, at any wealth
        return table | {"planes": coefficients}


class _UtilityTerm(CutTerm):
    """The columns hold amounts at each subproblem's *anchor*, a point that follows its reference wealth in steps."""

    def __init__(self, function: UtilityCuts, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        batch.program.mark_as_values(self._columns, is_free=True)
        self._anchor = self._reference = np.ones(len(rows))  # by branch
        self._added: list[tuple[np.ndarray, Cuts]] = []  # in this solve, with their branches

    def look_up(self, x: np.ndarray, solved: bool) -> np.ndarray:
        self._find(x, solved)
        if solved:
            self._chosen = self._without_plunges()
        else:
            self._chosen, self._added = self._lowest, []
        return NONE

    def _without_plunges(self) -> Cuts:
        """Flat cuts overrate a fall, so a solution may plunge. A cut from part of the way down is enough to stop it."""
        points = self._chosen.points
        poorest = self._curve.shift(points, -2 * self._curve.step_range(points, 1.0)[1])
        if (self._lowest.points >= poorest).all():
            return self._lowest
        gentle = self._table.lowest(self.rows, self._states, poorest)
        enough = height(self._at_anchor(gentle), self._states) < self._in_lp - 1e-3 * self._curve.money_scale(points)
        return Cuts(
            np.where(enough[:, None], gentle.coefficients, self._lowest.coefficients),
            np.where(enough, gentle.points, self._lowest.points),
        )

    def _at_anchor(self, cuts: Cuts, branches: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._function.converted(cuts, self._anchor[branches])

    def typical_wealth(self) -> np.ndarray:
        """Return the chosen cuts' points. A solve that is stuck atop a steep cut gets the far greater wealth there."""
        points = self._chosen.points
        if len(self._added) < _STUCK:
            return points
        worth = self._curve.certainty_equivalent(height(self._chosen.coefficients, self._states) - points, points)
        worth = np.clip(worth, points, points + 1e6)  # it is infinite past the utility's upper limit
        if not (is_on_top := self._curve.marginal(worth, points) < _WIDE_GAP**-2).any():
            return points
        richer = self._table.next_richer_point(self.rows, points, _WIDE_GAP**2)
        return np.where(is_on_top, np.minimum(worth, richer), points)

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        self._reference = reference[self.subproblem]
        drift = self._curve.marginal(self._anchor, self._reference)
        if ((drift > RESCALE) | (drift < 1 / RESCALE)).any():
            self._move_anchors()
        margin = 1e-3 * tolerance * self._curve.money_scale(self._anchor)
        branches = self._add_where_lower(self._at_anchor(self._chosen), margin)
        self._added.append((branches, take(self._chosen, branches)))
        self.batch.program.set_costs(self._columns, self.weight * self._curve.marginal(self._anchor, self._reference))

    def _move_anchors(self) -> None:
        self.batch.program.drop_idle_cuts(solves=0, at_least=1)
        self._anchor, self._in_lp = self._reference, np.full(len(self._anchor), np.inf)
        for branches, cuts in self._added:  # or the solution would go back to where they stopped it
            self._add(branches, self._at_anchor(cuts, branches))

    def direct_value(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_lp = self._curve.tangent(x[self._columns], self._anchor, self._reference)
        true = self._curve.tangent(
            height(self._lowest.coefficients, self._states), self._lowest.points, self._reference
        )
        value = self.batch.total(self.subproblem, self.weight * in_lp)
        return value, self.batch.total(self.subproblem, self.weight * (in_lp - true))
