"""The utility terms of a batch's objective, as piecewise-linear functions whose tangents follow the solution."""

import math

import numpy as np
import scipy.sparse as sparse

from ...models.curves import HyperbolicCurve, Pieces
from ...models.objective import Objective
from ...models.tolerances import NEAR_THE_FLOOR, STEEPEST_COST
from .batch import Batch
from .program import Solution
from .segments import Segments, selection

_SPACING = (
    2.5  # the ratio of one tangent's offset to the next; above 3, a solution can overshoot by more than it was off
)
_INTEGER_SPACING, _INTEGER_REACH = 1.5, 4.0  # integer solutions jump, so their tangents must be close everywhere
_MOST_TANGENTS_A_SIDE = 21
_LEAST_PRICE = 1e-200  # marginal utility is never taken to be less, so that the amount which has it is finite


def gentle_points(
    part: Objective, points: np.ndarray, weights: np.ndarray, reference: np.ndarray | float
) -> np.ndarray:
    """Return the same linearisation points, but richer wherever the weighted tangent would be too steep for an LP.

    A flatter tangent still lies above the utility, so bounds stay valid.
    """
    safe = part.safe_amount(reference)
    while True:
        is_steep = (weights * part.marginal(points, reference) > STEEPEST_COST) & (points < safe - NEAR_THE_FLOOR)
        if not is_steep.any():
            return points
        points = np.where(is_steep, points + (safe - points) / 8, points)


class UtilityTerms:
    """The terms of one utility on a batch's branches, followed by a term for each certainty equivalent of a future.

    Each term has a linearisation *point*. Its tangents touch the utility around that point, and are densest there.

    Attributes:
        subproblem, weight, points: (terms,) the subproblem that each term belongs to, its weight, and its point.
    """

    def __init__(self, batch: Batch, part: Objective, certainty_columns: np.ndarray) -> None:
        """`certainty_columns` has a column for each branch of the frontier, or none if futures enter as utility."""
        model, stated = batch.model, batch.terms(part)
        self._batch, self._part, self._curve, self._stated_count = batch, part, part.curve, len(stated.weight)
        futures = len(certainty_columns)
        self.subproblem = np.r_[batch.subproblem[stated.decision], batch.frontier_subproblem[:futures]]
        self.weight = np.r_[stated.weight, batch.frontier_weight[:futures]]
        self.points = np.full(len(self.weight), model.hints.typical_amount())
        for term in part.terms:
            typical = model.hints.typical_amount(term.name)
            self.points[: self._stated_count][stated.name == term.name] = typical if typical > part.curve.floor else 1
        self._reference = np.ones(len(self.weight))

        # There is room for enough tangents that each period may err by its share of the gap.
        self._reach, spacing = (_INTEGER_REACH, _INTEGER_SPACING) if model.integer else (1.0, _SPACING)
        one = np.ones(1)
        nearest, farthest = self._curve.step_range(one, model.precision / (2 * model.periods), self._reach)
        self._tangents_a_side = min(1 + round(math.log(farthest[0] / nearest[0], spacing)), _MOST_TANGENTS_A_SIDE)
        pieces = self._curve.pieces(one, self._steps(one, model.precision)).slopes.shape[1]

        amounts, constant = batch.term_amounts(stated)
        matrix = sparse.vstack([amounts, selection(certainty_columns[:, None], amounts.shape[1])], format="csr")
        self._segments = Segments(batch.program, matrix, np.r_[constant, np.zeros(futures)], pieces)

    def _steps(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """Return (points, tangents): the steps from each point to its tangents, spaced geometrically on both sides."""
        nearest, farthest = (steps[:, None] for steps in self._curve.step_range(points, tolerance, self._reach))
        outward = nearest * (farthest / nearest) ** np.linspace(0, 1, self._tangents_a_side)
        return np.hstack([-outward[:, ::-1], np.zeros_like(nearest), outward])

    def amounts(self, x: np.ndarray, certainty_equivalents: np.ndarray) -> np.ndarray:
        """Return what utility is taken of at x, (terms,), with the futures' true certainty equivalents."""
        return np.concatenate([self._segments.arguments(x)[: self._stated_count], certainty_equivalents])

    def jump_to(self, amounts: np.ndarray, tolerance: float) -> None:
        """Move the points to a guess at the amounts. A point that is close enough stays, which keeps its basis."""
        curve = self._curve
        near = curve.step_range(self.points, tolerance)[0] / 2
        is_off = (amounts < curve.shift(self.points, -near)) | (amounts > curve.shift(self.points, near))
        is_ruin = amounts < curve.floor + NEAR_THE_FLOOR  # such a guess says nothing of where the solution will be
        self.points = np.where(is_off & ~is_ruin, amounts, self.points)

    def follow(self, amounts: np.ndarray, is_moving: np.ndarray, share: float) -> None:
        """Move the points of the subproblems that are marked `is_moving` a share of the way to a solution's amounts."""
        curve = self._curve
        # Tangents overrate a fall, so a solution may plunge. Following it only as far as the tangents reach damps that.
        farthest = curve.step_range(self.points, 1.0)[1]
        lowest = np.maximum(curve.shift(self.points, -farthest), curve.floor + NEAR_THE_FLOOR)
        self.points = self.points + share * is_moving[self.subproblem] * (np.maximum(amounts, lowest) - self.points)

    def shape(self, reference: np.ndarray, tolerance: float) -> None:
        """Put the tangents into the LP, as utility that is scaled at each subproblem's `reference`."""
        self._reference = reference[self.subproblem]
        self.points = gentle_points(self._part, self.points, self.weight, self._reference)
        edges, slopes = self._curve.pieces(self.points, self._steps(self.points, tolerance))
        slopes = slopes * self._part.marginal(self.points, self._reference)[:, None]
        self._segments.shape(self.points, Pieces(edges, self.weight[:, None] * slopes))

    def exact(self, amounts: np.ndarray) -> np.ndarray:
        """Return each subproblem's exact scaled utility of these amounts."""
        return self._batch.total(self.subproblem, self.weight * self._part.scaled(amounts, self._reference))

    def in_lp(self, x: np.ndarray) -> np.ndarray:
        """Return each subproblem's scaled utility at the solution x, as the tangents have it."""
        return self.exact(self.points) + self._batch.total(self.subproblem, self._segments.rise(x))

    def stake(self) -> np.ndarray:
        """Return the scaled utility of all the money in each subproblem's terms. Errors are shares of that."""
        worth = self._curve.money_scale(self.points) * self._part.marginal(self.points, self._reference)
        return self._batch.total(self.subproblem, self.weight * worth)

    def certainty_bound(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Return a bound on each subproblem's certainty equivalent M, and M's slope in the subproblem's scaled utility.

        The LP's dual prices on the terms are proportional to the gradient of M at some amounts y. M is concave, so
        M ≤ M(y) + ∇M(y) · (amounts − y), and the LP's solution maximises the right side.
        """
        curve, batch, segments = self._curve, self._batch, self._segments
        assert isinstance(curve, HyperbolicCurve)
        # The last segment has no end, so a price is below that segment's slope only through rounding.
        prices = np.maximum(segments.prices(solution), np.maximum(segments.slopes[:, -1], _LEAST_PRICE))
        y = curve.amount_at(prices / self.weight, self._reference)
        at_y = curve.equivalents_by_group(y, self.weight, self.subproblem)
        slope = 1 / batch.total(self.subproblem, self.weight * curve.marginal(at_y[self.subproblem], self._reference))
        rise = batch.total(self.subproblem, prices * (segments.arguments(solution.x) - y))
        return at_y + slope * rise, slope
