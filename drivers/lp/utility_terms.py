"""The utility terms of a batch's objective, by tangents that follow the solution."""

import math

import numpy as np
import scipy.sparse as sparse

from ...models.curves import Curve, HyperbolicCurve, Pieces
from .batch import Batch
from .program import Solution
from .segments import Segments, selection

STEEPEST = 1e6  # steeper tangents would swamp an LP, and flatter ones still bound the utility
# Of one tangent's offset to the next. Above 3, a solution can overshoot by more than it was off.
_SPACING = 2.5
_INTEGER_SPACING, _INTEGER_REACH = 1.5, 4.0  # integer solutions jump, so tangents must be close everywhere


def certainty_equivalents(curve: Curve, wealth: np.ndarray, weight: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return (groups,) the certainty equivalent of each group's weighted wealth."""

    def extreme(choose: np.ufunc, start: float) -> np.ndarray:
        choose.at(found := np.full(group.max() + 1, start), group, wealth)
        return found

    def mean_scaled(reference: np.ndarray) -> np.ndarray:
        return np.bincount(group, weight * curve.scaled(wealth, reference[group])) / np.bincount(group, weight)

    return curve.precise_equivalents(mean_scaled, extreme(np.minimum, np.inf), lambda: extreme(np.maximum, -np.inf))


class UtilityTerms:
    """Terms for the wealth at the end of each branch, for each decision's spending, and for certainty equivalents.

    Each term has a *centre*, where its tangents touch the utility and lie closest together.
    """

    def __init__(self, batch: Batch, certainty_columns: np.ndarray) -> None:
        model, branches, objective = batch.model, batch.branches, batch.model.objective
        self._batch, self._curve = batch, model.curve
        counted, ahead = np.flatnonzero(objective.weights[batch.date]), batch.frontier[: len(certainty_columns)]
        spenders = np.flatnonzero(objective.spending_weights[batch.period])  # decisions
        self._money_terms = len(counted) + len(spenders)
        # (terms,)
        self.subproblem = np.r_[branches.subproblem[counted], batch.subproblem[spenders], branches.subproblem[ahead]]
        self.weight = np.r_[
            branches.probability[counted] * objective.weights[batch.date[counted]],
            batch.probability[spenders] * objective.spending_weights[batch.period[spenders]],
            branches.probability[ahead] * objective.remaining[batch.date[ahead]],
        ]
        self.centre = np.full(len(self.weight), objective.typical_amount)
        self.centre[len(counted) : self._money_terms] = objective.typical_spending
        self._reference = np.ones(len(self.weight))

        self._reach = _INTEGER_REACH if model.integer else 1.0
        nearest, farthest = self._curve.step_range(np.ones(1), model.precision / (2 * model.periods), self._reach)
        spacing = _INTEGER_SPACING if model.integer else _SPACING
        self._each_side = 1 + min(round(math.log(farthest[0] / nearest[0], spacing)), 20)
        pieces = self._curve.pieces(np.ones(1), np.ones(1), self._steps(np.ones(1), model.precision)).slopes.shape[1]
        wealth, constant = _utility_argument(batch, counted)
        columns = np.r_[model.dynamics.spent(batch.after[spenders]), certainty_columns]
        matrix = sparse.vstack([wealth, selection(columns[:, None], wealth.shape[1])], format="csr")
        self._segments = Segments(batch.program, matrix, np.r_[constant, np.zeros(len(columns))], pieces)

    def _steps(self, centre: np.ndarray, tolerance: float) -> np.ndarray:
        """(centres, tangents), spaced geometrically on each side."""
        nearest, farthest = (steps[:, None] for steps in self._curve.step_range(centre, tolerance, self._reach))
        outward = nearest * (farthest / nearest) ** np.linspace(0, 1, self._each_side)
        return np.hstack([-outward[:, ::-1], np.zeros_like(nearest), outward])

    def arguments(self, x: np.ndarray, certainty_equivalents: np.ndarray) -> np.ndarray:
        """(terms,) what utility is taken of at x, with the true certainty equivalents in place of the columns' own."""
        return np.concatenate([self._segments.arguments(x)[: self._money_terms], certainty_equivalents])

    def jump_to(self, arguments: np.ndarray, tolerance: float) -> None:
        """Centre the terms on a guess, except those that are close enough, whose basis then stays as it is."""
        curve = self._curve
        near = curve.step_range(self.centre, tolerance)[0] / 2
        off = (arguments < curve.shift(self.centre, -near)) | (arguments > curve.shift(self.centre, near))
        hopeless = arguments < curve.floor + 1e-9  # says nothing of where the solution will be
        self.centre = np.where(off & ~hopeless, arguments, self.centre)

    def follow(self, arguments: np.ndarray, subproblems: np.ndarray, share: float) -> None:
        """Move the centres of some subproblems, given as a mask, a share of the way to a solution's arguments."""
        curve = self._curve
        # Tangents overrate a fall, so a solution may plunge. Following only as far as they reach damps that.
        lowest = np.maximum(curve.shift(self.centre, -curve.step_range(self.centre, 1.0)[1]), curve.floor + 1e-9)
        self.centre = self.centre + share * subproblems[self.subproblem] * (np.maximum(arguments, lowest) - self.centre)

    def shape(self, reference: np.ndarray, tolerance: float) -> None:
        """Put the tangents into the LP, as scaled utility over each subproblem's reference wealth."""
        curve, self._reference = self._curve, reference[self.subproblem]
        while (steep := self.weight * curve.marginal(self.centre, self._reference) > STEEPEST).any() and (
            steep := steep & (self.centre < self._reference - 1e-9)
        ).any():
            self.centre[steep] += (self._reference - self.centre)[steep] / 8
        edges, slopes = curve.pieces(self.centre, self._reference, self._steps(self.centre, tolerance))
        self._segments.shape(self.centre, Pieces(edges, self.weight[:, None] * slopes))

    def exact(self, arguments: np.ndarray) -> np.ndarray:
        """(subproblems,) the scaled utility of these arguments."""
        return self._batch.total(self.subproblem, self.weight * self._curve.scaled(arguments, self._reference))

    def in_lp(self, x: np.ndarray) -> np.ndarray:
        """(subproblems,) the scaled utility of a solution as the tangents have it."""
        return self.exact(self.centre) + self._batch.total(self.subproblem, self._segments.rise(x))

    def stake(self) -> np.ndarray:
        """(subproblems,) the scaled utility that errors are measured against."""
        worth = self._curve.money_scale(self.centre) * self._curve.marginal(self.centre, self._reference)
        return self._batch.total(self.subproblem, self.weight * worth)

    def certainty_bound(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """A bound on each subproblem's certainty equivalent, and the factor from slopes of scaled utility to its own.

        The LP's prices are the gradient of the certainty equivalent M at some point y. M is concave, so
        M ≤ M(y) + ∇M·(arguments − y), and the LP's solution maximises the right side.
        """
        curve, batch, segments = self._curve, self._batch, self._segments
        assert isinstance(curve, HyperbolicCurve)
        prices = np.maximum(segments.prices(solution), np.maximum(segments.slopes[:, -1], 1e-200))
        point = curve.wealth_at(prices / self.weight, self._reference)
        at_point = certainty_equivalents(curve, point, self.weight, self.subproblem)
        marginal = curve.marginal(at_point[self.subproblem], self._reference)
        factor = 1 / batch.total(self.subproblem, self.weight * marginal)
        excess = batch.total(self.subproblem, prices * (segments.arguments(solution.x) - point))
        return at_point + factor * excess, factor


def _utility_argument(batch: Batch, branches: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """What utility is taken of at the end of each branch, as matrix @ x + constant."""
    model, worth = batch.model, batch.model.dynamics.worth
    own, parent, constant = model.objective.linear_argument(model.tree, batch.branches.node[branches])
    end, start = batch.arrival(branches), batch.before(batch.source[branches])
    matrix = selection(end.columns, batch.program.width, own[:, None] * end.growth * worth)
    matrix += selection(start.columns, batch.program.width, parent[:, None] * start.growth * worth)
    return matrix, constant + own * (end.flow @ worth) + parent * (start.flow @ worth)
