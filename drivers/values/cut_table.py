"""Tables of cuts. Each holds concave functions as the lowest of many cuts, and finds the lowest cut at any state.

A cut's coefficients are its slopes in the states, followed by its intercept. A cut's place in a table is its *slot*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import Curve
from ...models.tolerances import ZERO
from ..runtime.records import groups_of, put, take
from ..runtime.storage import Arrays

_ANY_ROW = np.zeros(1, int)  # for a shared table, which is the same in every row
_OVERFLOW = 1e200  # a greater ratio of marginal utilities cannot be multiplied safely
_PASSED_OVER = 1e300  # a utility that loses every comparison, except that with an empty slot
_HEIGHTS_AT_ONCE = 150_000  # more would not fit the processor's cache
_WORTH_PREPARING = 60_000  # with fewer numbers to work out, the plain search for the lowest cuts is quicker


def height(coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the value, (...), of each cut, (..., states + 1), at its own state, (..., states)."""
    return np.einsum("...i,...i->...", coefficients[..., :-1], states) + coefficients[..., -1]


def height_of_each(coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the values, (points, cuts), of every cut, (cuts, states + 1), at every point, (points, states)."""
    return states @ coefficients[:, :-1].T + coefficients[:, -1]


class Cuts(NamedTuple):
    """Linear functions of the state, in units of money.

    A cut on utility stands for U(point) + U'(point) · (its height − point). Other cuts ignore their points.
    """

    coefficients: np.ndarray  # (cuts, states + 1)
    points: np.ndarray  # (cuts,)

    @classmethod
    def without_points(cls, coefficients: np.ndarray) -> Cuts:
        return cls(coefficients, np.ones(len(coefficients)))


class Transition:
    """The law of motion in some outcomes, state → growth × state + flow, split into its mean and its surprises.

    Attributes:
        random_flows: The states whose flow differs between the outcomes.
        surprises: (states + random flows + 1, outcomes) each growth and random flow less its mean, and a row of ones.
    """

    def __init__(self, growth: np.ndarray, flow: np.ndarray) -> None:
        """`growth` and `flow` are (outcomes, states)."""
        self.growth, self.flow = growth, flow
        self.mean_growth, self.mean_flow = growth.mean(axis=0), flow.mean(axis=0)
        self.random_flows = np.flatnonzero(np.ptp(flow, axis=0))
        from_the_mean = [(growth - self.mean_growth).T, (flow - self.mean_flow).T[self.random_flows]]
        self.surprises = np.vstack([*from_the_mean, np.ones(len(growth))]).astype(np.float32, order="C")


class CutTable:
    """A function for each row, such as each node of a tree's date. A function that has no cut yet is infinite."""

    def __init__(self, rows: int, states: int, curve: Curve | None = None) -> None:
        """The cuts are on the utility `curve` if one is given, and are otherwise compared by their plain heights."""
        self.curve = curve
        self._coefficients = np.zeros((rows, 0, states + 1))  # (rows, slots, states + 1)
        self._points = np.zeros((rows, 0))
        self._count = np.zeros(rows, int)
        self._reserve(1)

    @property
    def size(self) -> int:
        return int(self._count.sum())

    def _reserve(self, slots: int) -> None:
        """Make room for so many cuts in each row. An empty slot has an infinite intercept."""
        rows, present, width = self._coefficients.shape
        if slots > present:
            empty = np.zeros((rows, max(slots - present, present // 2), width))
            empty[..., -1] = np.inf
            self._coefficients = np.hstack([self._coefficients, empty])
            self._points = np.hstack([self._points, np.ones(empty.shape[:2])])

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        """Return each row's lowest cut at the row's state. Cuts on utility with a point below `poorest` are skipped."""
        slots = max(self._count[rows].max(initial=0), 1)
        coefficients, points, each = self._coefficients[rows, :slots], self._points[rows, :slots], np.arange(len(rows))
        heights = height(coefficients, states[:, None])  # (rows, slots)
        slot = heights.argmin(axis=1) if self.curve is None else self._lowest_in_utility(heights, points, poorest)
        return Cuts(coefficients[each, slot], points[each, slot])

    def _lowest_in_utility(self, heights: np.ndarray, points: np.ndarray, poorest: np.ndarray | None) -> np.ndarray:
        """Return the slot of the lowest cut on utility at each state. `heights` and `points` are (states, slots).

        Utility is first scaled at the richest point, below which no digit is lost. Where the lowest cut's utility
        overflows at that scale, the comparison is repeated at that cut's own point.
        """
        assert self.curve is not None
        present, each = np.isfinite(heights), np.arange(len(heights))
        reference = np.where(present, points, points[:, :1]).max(axis=1)
        while True:
            utility = self.curve.tangent(np.where(present, heights, points), points, reference[:, None])
            if poorest is not None:
                utility = np.where(points < poorest[:, None], _PASSED_OVER, utility)
            slot = np.where(present, utility, np.inf).argmin(axis=1)
            overflows = self.curve.marginal(points[each, slot], reference) > _OVERFLOW
            if not overflows.any():
                return slot
            reference = np.where(overflows, points[each, slot], reference)

    def next_richer_point(self, rows: np.ndarray, points: np.ndarray, factor: float) -> np.ndarray:
        """Return each row's poorest cut point whose marginal utility is `factor` times lower than at the given point.

        A row that has no such cut gets the given point back.
        """
        assert self.curve is not None
        known = self._points[rows]  # (rows, slots)
        is_richer = self._filled()[rows] & (self.curve.marginal(points[:, None], known) > factor)
        return np.where(is_richer.any(axis=1), np.where(is_richer, known, np.inf).min(axis=1), points)

    def _lowers(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float) -> np.ndarray:
        """Say for each cut whether it lowers its row's function, at its state, by more than a share `margin`."""
        present = self.lowest(rows, states)
        new, old = height(cuts.coefficients, states), height(present.coefficients, states)
        if self.curve is not None:  # restate the old values as amounts at the new cuts' points
            has_cut = np.isfinite(old)
            restated = cuts.points + self.curve.tangent(np.where(has_cut, old, 0), present.points, cuts.points)
            old = np.where(has_cut, restated, old)
        return new < old - margin * np.abs(new) - ZERO

    def add(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float = 0.0) -> None:
        """Offer a cut to each of some distinct rows.

        A row keeps its cut only if that lowers the function at its state.
        """
        useful = self._lowers(rows, cuts, states, margin)
        rows = rows[useful]
        self._reserve(self._count[rows].max(initial=0) + 1)
        self._coefficients[rows, self._count[rows]], self._points[rows, self._count[rows]] = take(cuts, useful)
        self._count[rows] += 1

    def _filled(self) -> np.ndarray:
        return np.arange(self._coefficients.shape[1]) < self._count[:, None]

    def state(self) -> Arrays:
        filled = self._filled()
        return {"count": self._count, "planes": self._coefficients[filled], "points": self._points[filled]}

    def restore(self, arrays: Arrays) -> None:
        self._count = arrays["count"].copy()
        self._reserve(self._count.max(initial=0))
        self._coefficients[self._filled()], self._points[self._filled()] = arrays["planes"], arrays.get("points", 1.0)


class SharedCutTable(CutTable):
    """One function for all rows, since on a lattice all nodes of one date and Markov state have the same future."""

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
        """Return the slot of the lowest cut at each of some states."""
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

    def by_outcome(self, after: np.ndarray, transition: Transition) -> Cuts:
        """Return the lowest cuts, (decisions, outcomes, ...), at the states growth × after + flow."""
        return self.in_slots(self.slots_by_outcome(after, transition))

    def slots_by_outcome(self, after: np.ndarray, transition: Transition) -> np.ndarray:
        """Return the slots, (decisions, outcomes), of the lowest cuts at the states growth × after + flow.

        Most of a lattice's time goes here, so the large product is in single precision, which is twice as fast. Each
        height is split into its value in the mean outcome, plus Σ surprise × amount × slope. Only the differences
        between cuts, over the differences between outcomes, are then rounded.
        """
        outcomes, states = transition.growth.shape
        if self.size < 2:
            return np.zeros((len(after), outcomes), int)
        if self.curve is not None or len(after) * outcomes * (self.size + 3 * states) < _WORTH_PREPARING:
            arriving = after[:, None] * transition.growth + transition.flow
            return self.slot_of_lowest(arriving.reshape(-1, states)).reshape(len(after), outcomes)
        coefficients, random_flows = self._coefficients[0, : self.size], transition.random_flows
        if self._prepared is None:
            self._prepared = np.ascontiguousarray((coefficients - np.median(coefficients, axis=0)).T, np.float32)
        at_mean = height_of_each(coefficients, after * transition.mean_growth + transition.mean_flow)
        at_mean -= at_mean.min(axis=1, keepdims=True)  # (decisions, cuts)

        # These two match the rows of the surprises: each state's growth, each random flow, and then the mean.
        amounts = np.column_stack([after, np.ones((len(after), len(random_flows) + 1))]).astype(np.float32)
        slopes = self._prepared[np.r_[:states, random_flows, -1]] if len(random_flows) else self._prepared
        nonzero = np.flatnonzero(amounts.any(axis=0))  # with many states, most are often 0 in every decision
        exposures = amounts[:, nonzero, None] * slopes[nonzero]  # (decisions, nonzero, cuts)
        exposures[:, -1] = at_mean
        surprises, step = transition.surprises[nonzero].T, max(_HEIGHTS_AT_ONCE // (outcomes * self.size), 1)
        return np.vstack([(surprises @ exposures[k : k + step]).argmin(axis=2) for k in range(0, len(after), step)])

    def _in_utility(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the cuts, (states + 1, cuts), as utility scaled at the richest point; or none, if that overflows."""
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
        """Add all these cuts, whether or not they lower the function."""
        slots = slice(self.size, self.size + len(cuts.points))
        self._reserve(slots.stop)
        self._coefficients[0, slots], self._points[0, slots] = cuts
        self._count, self._prepared = np.array([slots.stop]), None

    def drop_idle(self, states: np.ndarray, spared: int) -> None:
        """Remove the cuts that are not the lowest at any of these states, except for so many of the first."""
        kept = np.arange(self.size) < spared
        kept[self._slots_in_use(states)] = True
        cuts = self.in_slots(np.flatnonzero(kept))
        self._coefficients[0, :, -1], self._count = np.inf, np.zeros(1, int)
        self.extend(cuts)

    def _slots_in_use(self, states: np.ndarray) -> np.ndarray:
        return self.slot_of_lowest(states)


class MarkovCutTables:
    """A lattice's functions of one date, with the methods of a `CutTable`. Rows are Markov states, and may repeat."""

    def __init__(
        self, rows: int, states: int, curve: Curve | None = None, kind: type[SharedCutTable] = SharedCutTable
    ) -> None:
        self.curve, self.by_state = curve, [kind(states, curve) for _ in range(rows)]

    @property
    def size(self) -> int:
        return sum(table.size for table in self.by_state)

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        if len(self.by_state) == 1:
            return self.by_state[0].lowest(rows, states, poorest)
        cuts = Cuts.without_points(np.empty((len(rows), states.shape[1] + 1)))
        for markov, members in groups_of(rows):
            least = None if poorest is None else poorest[members]
            put(cuts, members, self.by_state[markov].lowest(_ANY_ROW, states[members], least))
        return cuts

    def next_richer_point(self, rows: np.ndarray, points: np.ndarray, factor: float) -> np.ndarray:
        richer = points.copy()
        for markov, members in groups_of(rows):
            richer[members] = self.by_state[markov].next_richer_point(_ANY_ROW, points[members], factor)
        return richer

    def add(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float = 0.0) -> None:
        for markov, members in groups_of(rows):
            self.by_state[markov].add(_ANY_ROW, take(cuts, members), states[members], margin)

    def state(self) -> Arrays:
        tables = [table.state() for table in self.by_state]
        return {name: np.concatenate([arrays[name] for arrays in tables]) for name in tables[0]}

    def restore(self, arrays: Arrays) -> None:
        ends = arrays["count"].cumsum()
        for table, count, end in zip(self.by_state, arrays["count"], ends, strict=True):
            stored = {name: array[end - count : end] for name, array in arrays.items()}
            table.restore(stored | {"count": np.array([count])})


DateTable = CutTable | MarkovCutTables


def shared_table(of_date: DateTable, markov: int) -> SharedCutTable:
    """Return the function of one Markov state, from a table that must be a lattice's."""
    assert isinstance(of_date, MarkovCutTables)
    return of_date.by_state[markov]
