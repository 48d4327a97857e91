"""Plain cuts on expected utility, as in textbook SDDP. Each has its own point, so that it is precise at any wealth."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...models.tolerances import LITTLE_MONEY, LOOSE_LP_TOLERANCE, REFERENCE_CLEARANCE, RESCALE, TINY, ZERO
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..lp.subproblems import EMPTY
from ..runtime.records import take
from ..runtime.storage import Arrays
from .cut_table import Cuts, height
from .cuts import CutFunction, CutTerm, Mean

_STUCK_ROUNDS = 15  # a solve that has taken so many rounds is stuck
_WIDE_GAP = 20.0  # neighbouring cuts are far apart if their marginal utilities differ by this factor
_STEPS_DOWN = np.r_[0, np.geomspace(0.02, 30, 100)]  # candidates for a poorer reference, as steps of `Curve.shift`
_LEAST_SLOPE = 1e-3  # in the numeraire; a flatter cut gives no sensible distance to the next cut
_LONGEST_CLIMB = 1e6  # from a cut's point to the certainty equivalent of the cut's value


class UtilityCuts(CutFunction):
    """Cuts above the expected utility of the future, which is concave for any utility and any rewards."""

    stored_name, is_smooth, least_amount = "plain cuts", False, -np.inf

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

    def tangent_points(self, points: np.ndarray, reference: float) -> np.ndarray:
        return np.array([reference])

    def references_for(self, cuts: Cuts) -> np.ndarray:
        """A cut that is very steep at its own point gets a poorer reference, at which its slopes are near 1."""
        curve, references = self.model.curve, super().references_for(cuts)
        slopes = np.abs(cuts.coefficients[:, self.model.dynamics.funds]).max(axis=1)
        if (is_steep := slopes > RESCALE**2).any():
            start = references[is_steep, None]
            ladder = np.maximum(curve.shift(start, -_STEPS_DOWN), curve.floor + REFERENCE_CLEARANCE)  # (cuts, steps)
            steps = (curve.marginal(ladder, start) <= slopes[is_steep, None]).sum(axis=1)
            references[is_steep] = ladder[np.arange(len(ladder)), steps - 1]
        return references

    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """The mean's point has about the mean marginal utility. It is interpolated between two of the terms' points."""
        curve, order, rows = self.model.curve, np.argsort(points, axis=1), np.arange(len(points))
        rising = np.minimum(points[rows[:, None], order], self.model.richest_reference)
        marginal = np.maximum(curve.marginal(rising, rising[:, :1]), TINY)
        mean_marginal = (marginal * weights[rows[:, None], order]).sum(axis=1)

        richer = np.minimum((marginal > mean_marginal[:, None]).sum(axis=1), weights.shape[1] - 1)
        poorer = np.maximum(richer - 1, 0)
        log_fall = np.maximum(np.log(marginal[rows, poorer] / marginal[rows, richer]), ZERO)
        share = np.clip(np.log(marginal[rows, poorer] / mean_marginal) / log_fall, 0, 1)
        point = (1 - share) * rising[rows, poorer] + share * rising[rows, richer]

        slopes, heights = curve.tangent_line(points, point[:, None])
        return Mean(point + np.vecdot(heights + slopes * (amounts - points), weights), point, weights * slopes)

    def value(self, amount: float, point: float) -> float:
        return self.model.objective.measure.of_scaled(amount - point, point)

    def homogeneous_from(self, period: int) -> bool:
        return False

    def halfway_states(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> np.ndarray | None:
        """Return states halfway from each steep new cut to the next richer cut, where the two are far apart.

        A steep cut acts as a wall, and the next decision stops just short of that wall. Cuts at such decisions alone
        would move the wall by about the risk tolerance in each pass, whereas a cut halfway halves the distance.
        """
        numeraire = self.model.hints.numeraire
        slopes = cuts.coefficients[:, numeraire]
        richer = self.tables[period].next_richer_point(rows, cuts.points, _WIDE_GAP**0.2)
        is_wide = (self.model.curve.marginal(cuts.points, richer) > _WIDE_GAP) & (slopes > _LEAST_SLOPE)
        if not is_wide.any():
            return None
        halfway = states.copy()
        halfway[is_wide, numeraire] += (richer - cuts.points)[is_wide] / 2 / slopes[is_wide]
        return halfway

    def _from_format_1(self, table: Arrays, weight: float) -> Arrays:
        coefficients = table["planes"] / weight
        coefficients[:, -1] += 1 + LOOSE_LP_TOLERANCE  # their point is 1, and they were no more exact than this
        return table | {"planes": coefficients}


class _UtilityTerm(CutTerm):
    """The value columns hold amounts at fixed points, and their costs turn those amounts into scaled utility.

    Restating the columns at new points means writing all cuts anew. So the points follow the subproblems' references
    only once marginal utility has drifted by the factor `RESCALE`.
    """

    def __init__(self, function: UtilityCuts, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        batch.program.mark_as_values(self._columns, is_free=True)
        self._column_points = self._reference = np.ones(len(rows))  # by branch
        self._added: list[tuple[np.ndarray, Cuts]] = []  # by round of this solve, the new cuts with their branches

    def look_up(self, x: np.ndarray, solved: bool) -> np.ndarray:
        self._find_lowest_cuts(x, solved)
        if solved:
            self._chosen = self._gentlest_useful_cuts()
        else:
            self._chosen, self._added = self._lowest, []
        return EMPTY

    def _gentlest_useful_cuts(self) -> Cuts:
        """Choose the next cut for each branch: the lowest cut, unless the solution has plunged far below the last cut.

        Flat cuts overrate a fall, so a solution may plunge. A cut from part of the way down is enough to stop that.
        """
        curve, points = self._curve, self._chosen.points
        poorest = curve.shift(points, -2 * curve.step_range(points, 1.0)[1])
        if (self._lowest.points >= poorest).all():
            return self._lowest
        gentle = self._table.lowest(self.rows, self._states, poorest)
        gentle_height = height(self._function.converted(gentle, self._column_points), self._states)
        is_enough = gentle_height < self._in_lp - LITTLE_MONEY * curve.money_scale(points)
        return Cuts(
            np.where(is_enough[:, None], gentle.coefficients, self._lowest.coefficients),
            np.where(is_enough, gentle.points, self._lowest.points),
        )

    def typical_amounts(self) -> np.ndarray:
        """Return the chosen cuts' points.

        A solve that is stuck high up on a steep cut gets the far greater amount there.
        """
        points = self._chosen.points
        if len(self._added) < _STUCK_ROUNDS:
            return points
        worth = self._curve.certainty_equivalent(height(self._chosen.coefficients, self._states) - points, points)
        worth = np.clip(worth, points, points + _LONGEST_CLIMB)  # it is infinite past the utility's upper limit
        if not (is_high_up := self._curve.marginal(worth, points) < _WIDE_GAP**-2).any():
            return points
        richer = self._table.next_richer_point(self.rows, points, _WIDE_GAP**2)
        return np.where(is_high_up, np.minimum(worth, richer), points)

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        self._reference = reference[self.batch.frontier_subproblem]
        drift = self._curve.marginal(self._column_points, self._reference)
        if ((drift > RESCALE) | (drift < 1 / RESCALE)).any():
            self._restate_columns()
        coefficients = self._function.converted(self._chosen, self._column_points)
        branches = self._add_where_lower(coefficients, tolerance, self._column_points)
        self._added.append((branches, take(self._chosen, branches)))
        marginal = self._curve.marginal(self._column_points, self._reference)
        self.batch.program.set_costs(self._columns, self.batch.frontier_weight * marginal)

    def _restate_columns(self) -> None:
        """Move the columns' points to the references, and replace the LP's cuts with those of the present solve."""
        self.batch.program.drop_idle_cuts(solves=0, at_least=1)
        self._column_points, self._in_lp = self._reference, np.full(len(self._reference), np.inf)
        for branches, cuts in self._added:  # or the solution would go back to where these cuts stopped it
            self._add(branches, self._function.converted(cuts, self._column_points[branches]))

    def direct_value(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch, lowest = self.batch, self._lowest
        in_lp = self._curve.tangent(x[self._columns], self._column_points, self._reference)
        by_cuts = self._curve.tangent(height(lowest.coefficients, self._states), lowest.points, self._reference)
        value = batch.total(batch.frontier_subproblem, batch.frontier_weight * in_lp)
        return value, batch.total(batch.frontier_subproblem, batch.frontier_weight * (in_lp - by_cuts))
