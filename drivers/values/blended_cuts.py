"""Cuts that keep the utility's curvature on a lattice, although edits add other terms to the objective.

Let C be the certainty equivalent of the future's own utility terms, and R the expected sum of all its other terms. The
value is U(C) + R. A cut with the height h(x) and the point p here says that every policy from the state x has

    C + R / U'(p) ≤ h(x).

That implies the plain cut with the same height and point, but says more: any weighted mean of two such cuts is again
such a cut, whose point lies between theirs. These *blends* follow the utility between the points, where plain cuts
would cross far above it. So a few cuts serve all levels of wealth, as cuts on the certainty equivalent do.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.curves import HyperbolicCurve, PowerCurve
from ...models.tolerances import LP_TOLERANCE, REFERENCE_CLEARANCE, TINY, ZERO
from ..lp.compiled import Compiled
from ..runtime.records import put, take
from .certainty_cuts import certainty_mean
from .cut_table import Cuts, MarkovCutTables, SharedCutTable, Transition, height
from .cuts import Mean
from .utility_cuts import UtilityCuts

_ROUNDS = 40  # the search for the lowest blend takes about six, and any blend is valid
_HEIGHTS_AT_ONCE = 150_000  # more would not fit the processor's cache
_WIDEST_RANGE = 1e12  # of the numbers that are compared in single precision
_LEAST_RICHES = 3  # utility must outweigh the other terms up to so many times a typical amount


class _Blends(NamedTuple):
    """A blend of two cuts for each of some states. Each array is (states,)."""

    first: np.ndarray  # the slots of the two cuts
    second: np.ndarray
    first_height: np.ndarray
    second_height: np.ndarray
    share: np.ndarray  # of the second cut
    point: np.ndarray  # this is also the C at which the two cuts allow the most value
    others: np.ndarray  # the R that goes with that C, in utility that is scaled at the table's reference


class _Blender:
    """Finds the lowest blend of some cuts at any state, which is to maximise U(C) + R below all the cuts."""

    def __init__(self, curve: HyperbolicCurve, cuts: Cuts) -> None:
        self._curve, (self._coefficients, self._points) = curve, cuts
        self._reference = float(np.median(cuts.points))
        self._weights = curve.marginal(self._reference, cuts.points)  # each cut's factor on R
        # Single precision is twice as fast. Only the differences between cuts matter, so only those are rounded.
        table = np.column_stack([cuts.coefficients - np.median(cuts.coefficients, axis=0), -self._weights])
        fits = np.abs(table).max() < _WIDEST_RANGE and self._weights.min() > 1 / _WIDEST_RANGE
        self._table = np.ascontiguousarray(table.T, np.float32 if fits else float)

    @np.errstate(over="ignore", invalid="ignore")  # near the utility's floor, R may be out of all range
    def lowest(self, states: np.ndarray) -> _Blends:
        """Search by the dual simplex method: while a blend's own C and R break a cut, that cut enters the blend."""
        first = self._tightest(states, np.zeros(len(states)))
        blends = self._blend(first, first.copy(), *np.tile(height(self._coefficients[first], states), (2, 1)))
        rows, now, points = np.arange(len(states)), blends, self._points
        for _ in range(_ROUNDS):
            entering = self._tightest(states, now.others)
            its_height = height(self._coefficients[entering], states)
            allowed = its_height - self._weights[entering] * now.others  # the most C that the cut allows with this R
            if not len(broken := np.flatnonzero(allowed < now.point - LP_TOLERANCE * np.abs(now.point))):
                break
            rows, states, entering, its_height = (array[broken] for array in (rows, states, entering, its_height))
            now = take(now, broken)
            # The cut that stays is the one that binds, or if both do, the one on the other side of C.
            is_opposite = (points[now.second] > now.point) != (points[entering] > now.point)
            keeps_second = (now.point != points[now.first]) & ((now.point == points[now.second]) | is_opposite)
            kept = np.where(keeps_second, now.second, now.first)
            now = self._blend(entering, kept, its_height, np.where(keeps_second, now.second_height, now.first_height))
            put(blends, rows, now)
        return blends

    def _tightest(self, states: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the slot of the cut that allows the least C at each state, where R has the values `others`."""
        table, step = self._table, max(_HEIGHTS_AT_ONCE // len(self._points), 64)
        places = np.column_stack([states, np.ones(len(states)), others]).astype(table.dtype)
        return np.concatenate([(places[k : k + step] @ table).argmin(axis=1) for k in range(0, len(places), step)])

    def _blend(
        self, first: np.ndarray, second: np.ndarray, first_height: np.ndarray, second_height: np.ndarray
    ) -> _Blends:
        """Return the lowest blend of each pair of cuts. Its C is where the two cuts cross, or else the nearer point."""
        one, other, weight = self._points[first], self._points[second], self._weights[first]
        rise, apart = second_height - first_height, self._weights[second] - weight
        is_apart = np.abs(apart) > ZERO * weight  # of two cuts with the same point, the first stands alone
        apart = np.where(is_apart, apart, np.inf)
        point = np.clip(first_height - weight * rise / apart, np.minimum(one, other), np.maximum(one, other))
        blended = np.maximum(self._curve.marginal(self._reference, point), TINY)
        share = np.clip((blended - weight) / apart, 0, 1)
        others = (first_height + share * rise - point) / blended
        return _Blends(first, second, first_height, second_height, share, point, others)


class BlendedCutTable(SharedCutTable):
    """One function, which is the lowest blend of any two of its cuts."""

    curve: HyperbolicCurve

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        if poorest is not None or self.size < 2:
            return super().lowest(rows, states, poorest)
        blends = self._blender.lowest(states)
        first, second = (self.in_slots(slots).coefficients for slots in blends[:2])
        return Cuts(first + blends.share[:, None] * (second - first), blends.point)

    def by_outcome(self, after: np.ndarray, transition: Transition) -> Cuts:
        arriving = after[:, None] * transition.growth + transition.flow
        coefficients, points = self.lowest(np.zeros(1, int), arriving.reshape(-1, after.shape[1]))
        return Cuts(coefficients.reshape(*arriving.shape[:2], -1), points.reshape(arriving.shape[:2]))

    def extend(self, cuts: Cuts) -> None:
        super().extend(cuts)
        self.__dict__.pop("_blender", None)

    def _slots_in_use(self, states: np.ndarray) -> np.ndarray:
        return np.concatenate(self._blender.lowest(states)[:2])

    @cached_property
    def _blender(self) -> _Blender:
        return _Blender(self.curve, self.in_slots(np.arange(self.size)))


class BlendedCuts(UtilityCuts):
    """Cuts on expected utility that may be blended, as this module describes."""

    stored_name = "blended cuts"

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        super().__init__(model, rows)
        states = len(model.dynamics.initial)
        self.tables = [MarkovCutTables(count, states, model.curve, BlendedCutTable) for count in rows]

    @staticmethod
    def suit(model: Compiled) -> bool:
        """Say whether a problem may have these cuts. Where other terms dwarf utility, its curvature does not matter."""
        is_mostly_utility = model.richest_reference >= _LEAST_RICHES * model.hints.typical_amount()
        is_plain_mean = isinstance(model.curve, PowerCurve) and not model.objective.risk
        return is_plain_mean and is_mostly_utility and not (model.lists_every_node or model.integer)

    @property
    def description(self) -> str:
        return self.stored_name

    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """The tangent to the terms' certainty equivalent is a cut of this kind, with its point at that equivalent."""
        return certainty_mean(self.model.curve, amounts, points, weights)

    def references_for(self, cuts: Cuts) -> np.ndarray:
        return np.minimum(super().references_for(cuts), self.model.richest_reference)

    def place_new_cuts(
        self, usual: np.ndarray, marginal: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """A mean of cuts of this kind is of this kind only at the point that has their mean marginal utility.

        No cut's point may lie next to the utility's floor. A richer point is valid too once the cut is raised, since C
        is never below the floor.
        """
        curve = self.model.curve
        assert isinstance(curve, HyperbolicCurve)
        exact = curve.amount_at(np.maximum(marginal, TINY), reference)
        points = np.maximum(exact, curve.floor + REFERENCE_CLEARANCE)
        return points, curve.floor - points - curve.tangent(curve.floor, exact, points)

    def halfway_states(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> np.ndarray | None:
        return None
