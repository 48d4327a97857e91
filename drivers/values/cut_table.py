"""Concave functions as the lowest of many cuts. A cut's coefficients are its slopes, then its intercept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...models.curves import Curve
from ..runtime.records import put, take
from ..runtime.storage import Arrays

ANY_ROW = np.zeros(1, int)  # for a shared table, which is the same in every row
_OVERFLOW = 1e200  # of marginal utility
_HEIGHTS_AT_ONCE = 150_000  # more would not fit the processor's cache
_WORTH_PREPARING = 60_000  # numbers to work out


def height(coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(...) of cuts with coefficients (..., states + 1) at states (..., states)."""
    return np.einsum("...i,...i->...", coefficients[..., :-1], states) + coefficients[..., -1]


def height_of_each(coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(points, cuts): of every one of some cuts (cuts, states + 1) at every one of some points (points, states)."""
    return states @ coefficients[:, :-1].T + coefficients[:, -1]


class Cuts(NamedTuple):
    """Linear functions of the state, in units of wealth.

    A cut on utility stands for U(point) + U'(point) · (its height − point). With a point of its own, each keeps
    its precision at any wealth. Other cuts ignore their points.
    """

    coefficients: np.ndarray  # (cuts, states + 1)
    points: np.ndarray  # (cuts,)

    @classmethod
    def without_points(cls, coefficients: np.ndarray) -> Cuts:
        return cls(coefficients, np.ones(len(coefficients)))


class Moves:
    """How some outcomes move a state: to growth × state + flow."""

    def __init__(self, growth: np.ndarray, flow: np.ndarray) -> None:
        """`growth` is (outcomes, states); so is `flow`, or else (states,) if none is random."""
        self.growth, self.flow, flows = growth, flow, np.broadcast_to(flow, growth.shape)
        self.mean_growth, self.mean_flow = growth.mean(axis=0), flows.mean(axis=0)
        self.random_flows = np.flatnonzero(np.ptp(flows, axis=0))
        from_the_mean = [(growth - self.mean_growth).T, (flows - self.mean_flow).T[self.random_flows]]
        # (states + random flows + 1, outcomes)
        self.surprises = np.vstack([*from_the_mean, np.ones(len(growth))]).astype(np.float32, order="C")


class CutTable:
    """A function for each row. Where it has no cut yet, it is infinite."""

    def __init__(self, rows: int, states: int, curve: Curve | None = None) -> None:
        """With a curve, the cuts are on its utility."""
        self.curve = curve
        self._coefficients = np.zeros((rows, 0, states + 1))  # (rows, slots, states + 1)
        self._points = np.zeros((rows, 0))
        self._count = np.zeros(rows, int)
        self._reserve(1)

    @property
    def size(self) -> int:
        return int(self._count.sum())

    def _reserve(self, slots: int) -> None:
        rows, present, width = self._coefficients.shape
        if slots > present:
            empty = np.zeros((rows, max(slots - present, present // 2), width))
            empty[..., -1] = np.inf
            self._coefficients = np.hstack([self._coefficients, empty])
            self._points = np.hstack([self._points, np.ones(empty.shape[:2])])

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        """Each row's lowest cut at its state. Cuts on utility with a point below `poorest` are passed over."""
        slots = max(self._count[rows].max(initial=0), 1)
        coefficients, points, each = self._coefficients[rows, :slots], self._points[rows, :slots], np.arange(len(rows))
        heights = height(coefficients, states[:, None])  # (rows, slots)
        slot = heights.argmin(axis=1) if self.curve is None else self._lowest_in_utility(heights, points, poorest)
        return Cuts(coefficients[each, slot], points[each, slot])

    def _lowest_in_utility(self, heights: np.ndarray, points: np.ndarray, poorest: np.ndarray | None) -> np.ndarray:
        """(states,) slots, from (states, slots) arrays.

        Utility is compared at the richest point, below which no digit is lost; and again lower down if it overflows.
        """
        assert self.curve is not None
        present, each = np.isfinite(heights), np.arange(len(heights))
        reference = np.where(present, points, points[:, :1]).max(axis=1)
        while True:
            utility = self.curve.tangent(np.where(present, heights, points), points, reference[:, None])
            if poorest is not None:
                utility = np.where(points < poorest[:, None], 1e300, utility)
            slot = np.where(present, utility, np.inf).argmin(axis=1)
            overflows = self.curve.marginal(points[each, slot], reference) > _OVERFLOW
            if not overflows.any():
                return slot
            reference = np.where(overflows, points[each, slot], reference)

    def next_richer_point(self, rows: np.ndarray, points: np.ndarray, factor: float) -> np.ndarray:
        """Each row's poorest point whose marginal utility is lower than at the given one by a factor; or else that."""
        assert self.curve is not None
        own = self._points[rows]  # (rows, slots)
        richer = self._filled()[rows] & (self.curve.marginal(points[:, None], own) > factor)
        return np.where(richer.any(axis=1), np.where(richer, own, np.inf).min(axis=1), points)

    def _lowers(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float) -> np.ndarray:
        """(cuts,) of bool: whether each lowers its function, at its state, by more than a relative margin."""
        present = self.lowest(rows, states)
        new, old = height(cuts.coefficients, states), height(present.coefficients, states)
        if self.curve is not None:
            known = np.isfinite(old)
            old = np.where(
                known, cuts.points + self.curve.tangent(np.where(known, old, 0), present.points, cuts.points), old
            )
        return new < old - margin * np.abs(new) - 1e-12

    def add(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float = 0.0) -> None:
        """Keep those of the cuts, one for each of some distinct rows, that lower their function at their state."""
        useful = self._lowers(rows, cuts, states, margin)
        rows = rows[useful]
        self._reserve(self._count[rows].max(initial=0) + 1)
        self._coefficients[rows, self._count[rows]], self._points[rows, self._count[rows]] = take(cuts, useful)
        self._count[rows] += 1

    def _filled(self) -> np.ndarray:
        return np.arange(self._coefficients.shape[1]) < self._count[:, None]

    def state(self) -> Arrays:
        return {
            "count": self._count,
            "planes": self._coefficients[self._filled()],
            "points": self._points[self._filled()],
        }

    def restore(self, arrays: Arrays) -> None:
        self._count = arrays["count"].copy()
        self._reserve(self._count.max(initial=0))
        self._coefficients[self._filled()], self._points[self._filled()] = arrays["planes"], arrays.get("points", 1.0)


class SharedCutTable(CutTable):
    """One function, whatever the row: the nodes of a lattice's date and Markov state have the same future."""

    def __init__(self, states: int, curve: Curve | None = None) -> None:
        super().__init__(1, states, curve)
        self._prepared: np.ndarray | None = None  # (states + 1, cuts): the cuts in the form that compares fastest

    @property
    def size(self) -> int:
        return int(self._count[0])

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        if poorest is not None:
            return super().lowest(np.zeros(len(states), int), states, poorest)
        return self.in_slots(self.slot_of_lowest(states))

    def in_slots(self, slots: np.ndarray) -> Cuts:
        return Cuts(self._coefficients[0].take(slots, axis=0), self._points[0].take(slots))

    def slot_of_lowest(self, states: np.ndarray) -> np.ndarray:
        """(states,)"""
        coefficients, points = self._coefficients[0, : self.size], self._points[0, : self.size]
        if len(coefficients) < 2:
            return np.zeros(len(states), int)
        if len(states) > (step := max(_HEIGHTS_AT_ONCE // len(coefficients), 64)):
            parts = np.split(states, range(step, len(states), step))
            return np.concatenate([self.slot_of_lowest(part) for part in parts])
        comparable = coefficients.T if self.curve is None else self._in_utility(coefficients, points)
        if comparable.size:
            return (np.column_stack([states, np.ones(len(states))]) @ comparable).argmin(axis=1)
        heights = height_of_each(coefficients, states)  # (states, cuts)
        return self._lowest_in_utility(heights, np.broadcast_to(points, heights.shape), None)

    def slots_by_outcome(self, after: np.ndarray, moves: Moves) -> np.ndarray:
        """(decisions, outcomes) of the lowest cuts at growth × after + flow. Most of a lattice's time goes here.

        Single precision is twice as fast. It rounds only differences between cuts, over differences between outcomes.
        """
        outcomes = len(moves.growth)
        if self.size < 2:
            return np.zeros((len(after), outcomes), int)
        if self.curve is not None or len(after) * outcomes * (self.size + 3 * after.shape[1]) < _WORTH_PREPARING:
            states = after[:, None] * moves.growth + moves.flow
            return self.slot_of_lowest(states.reshape(-1, after.shape[1])).reshape(states.shape[:2])
        coefficients, is_random = self._coefficients[0, : self.size], moves.random_flows
        if self._prepared is None:
            self._prepared = np.ascontiguousarray((coefficients - np.median(coefficients, axis=0)).T, np.float32)
        at_mean = height_of_each(coefficients, after * moves.mean_growth + moves.mean_flow)  # (decisions, cuts)
        at_mean -= at_mean.min(axis=1, keepdims=True)
        # A height is a sum of surprise × amount × slope: for each state's growth, each random flow, and the mean.
        amounts = np.column_stack([after, np.ones((len(after), len(is_random) + 1))]).astype(np.float32)
        prepared = self._prepared[np.r_[: after.shape[1], is_random, -1]] if len(is_random) else self._prepared
        held = np.flatnonzero(amounts.any(axis=0))  # often few of many assets; the last is for the heights at the mean
        surprises, slopes = moves.surprises[held].T, amounts[:, held, None] * prepared[held]  # (decisions, held, cuts)
        slopes[:, -1] = at_mean
        step = max(_HEIGHTS_AT_ONCE // (outcomes * self.size), 1)
        return np.vstack([(surprises @ slopes[first : first + step]).argmin(2) for first in range(0, len(after), step)])

    def _in_utility(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The cuts as utility scaled at the richest point; or an empty array, if that overflows."""
        assert self.curve is not None
        if self._prepared is None:
            slopes, at_points = self.curve.tangent_line(points, points.max())
            self._prepared = np.zeros(0)
            if slopes.max() < _OVERFLOW:
                self._prepared = coefficients.T * slopes
                self._prepared[-1] += at_points - slopes * points
        return self._prepared

    def add(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float = 0.0) -> None:
        self.extend(take(cuts, self._lowers(rows, cuts, states, margin)))

    def extend(self, cuts: Cuts) -> None:
        slots = slice(self.size, self.size + len(cuts.points))
        self._reserve(slots.stop)
        self._coefficients[0, slots], self._points[0, slots] = cuts
        self._count, self._prepared = np.array([slots.stop]), None

    def drop_idle(self, states: np.ndarray, spared: int) -> None:
        """Remove the cuts that are not the lowest at any of these states, except for so many of the first."""
        kept = np.arange(self.size) < spared
        kept[self.slot_of_lowest(states)] = True
        cuts = self.in_slots(np.flatnonzero(kept))
        self._coefficients[0, :, -1], self._count = np.inf, np.zeros(1, int)
        self.extend(cuts)


class MarkovCutTables:
    """A lattice's functions of one date. It is used like a `CutTable`, whose rows are Markov states and may repeat."""

    def __init__(self, rows: int, states: int, curve: Curve | None = None) -> None:
        self.curve, self.by_state = curve, [SharedCutTable(states, curve) for _ in range(rows)]

    @property
    def size(self) -> int:
        return sum(table.size for table in self.by_state)

    def _groups(self, rows: np.ndarray) -> Iterator[tuple[SharedCutTable, np.ndarray]]:
        return ((self.by_state[state], rows == state) for state in np.unique(rows))

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        if len(self.by_state) == 1:
            return self.by_state[0].lowest(rows, states, poorest)
        cuts = Cuts.without_points(np.empty((len(rows), states.shape[1] + 1)))
        for table, own in self._groups(rows):
            put(cuts, own, table.lowest(ANY_ROW, states[own], None if poorest is None else poorest[own]))
        return cuts

    def next_richer_point(self, rows: np.ndarray, points: np.ndarray, factor: float) -> np.ndarray:
        richer = points.copy()
        for table, own in self._groups(rows):
            richer[own] = table.next_richer_point(ANY_ROW, points[own], factor)
        return richer

    def add(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float = 0.0) -> None:
        for table, own in self._groups(rows):
            table.add(ANY_ROW, take(cuts, own), states[own], margin)

    def state(self) -> Arrays:
        parts = [table.state() for table in self.by_state]
        return {name: np.concatenate([own[name] for own in parts]) for name in parts[0]}

    def restore(self, arrays: Arrays) -> None:
        ends = arrays["count"].cumsum()
        for table, count, end in zip(self.by_state, arrays["count"], ends, strict=True):
            own = {name: array[end - count : end] for name, array in arrays.items()}
            table.restore(own | {"count": np.array([count])})


DateTable = CutTable | MarkovCutTables


def shared_table(of_date: DateTable, markov: int) -> SharedCutTable:
    """For the code that works on lattices alone."""
    assert isinstance(of_date, MarkovCutTables)
    return of_date.by_state[markov]
