"""Concave functions as the lowest of many cuts. A cut's plane is its slopes, then its intercept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import Curve
from ..runtime.storage import Arrays

ANY_ROW = np.zeros(1, int)  # for a shared table, which is the same in every row
_OVERFLOW = 1e200  # of marginal utility


def height(planes: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(...) of planes (..., states + 1) at states (..., states)."""
    return np.einsum("...i,...i->...", planes[..., :-1], states) + planes[..., -1]


class Cuts(NamedTuple):
    """Planes in units of wealth. A cut on utility stands for U(point) + U'(point) · (plane − point).

    With a point of its own, each cut keeps its precision at any wealth. Other cuts ignore their points.
    """

    planes: np.ndarray  # (cuts, states + 1)
    points: np.ndarray  # (cuts,)

    @classmethod
    def without_points(cls, planes: np.ndarray) -> Cuts:
        return cls(planes, np.ones(len(planes)))

    def pick(self, which: np.ndarray) -> Cuts:
        return Cuts(self.planes[which], self.points[which])


class CutTable:
    """A function for each row. Where it has no cut yet, it is infinite."""

    def __init__(self, rows: int, states: int, curve: Curve | None = None) -> None:
        """With a curve, the cuts are on its utility."""
        self._curve = curve
        self._planes = np.zeros((rows, 0, states + 1))  # (rows, slots, states + 1)
        self._points = np.zeros((rows, 0))
        self._count = np.zeros(rows, int)
        self._reserve(1)

    @property
    def size(self) -> int:
        return int(self._count.sum())

    def _reserve(self, slots: int) -> None:
        rows, present, width = self._planes.shape
        if slots > present:
            empty = np.zeros((rows, max(slots - present, present // 2), width))
            empty[..., -1] = np.inf
            self._planes = np.hstack([self._planes, empty])
            self._points = np.hstack([self._points, np.ones(empty.shape[:2])])

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        """Each row's lowest cut at its state. Cuts on utility with a point below `poorest` are passed over."""
        slots = max(self._count[rows].max(initial=0), 1)
        planes, points, each = self._planes[rows, :slots], self._points[rows, :slots], np.arange(len(rows))
        heights = height(planes, states[:, None])  # (rows, slots)
        slot = heights.argmin(axis=1) if self._curve is None else self._lowest_in_utility(heights, points, poorest)
        return Cuts(planes[each, slot], points[each, slot])

    def _lowest_in_utility(self, heights: np.ndarray, points: np.ndarray, poorest: np.ndarray | None) -> np.ndarray:
        """(states,) slots, from (states, slots) arrays.

        Utility is compared at the richest point, below which no digit is lost; and again lower down if it overflows.
        """
        assert self._curve is not None
        present, each = np.isfinite(heights), np.arange(len(heights))
        reference = np.where(present, points, points[:, :1]).max(axis=1)
        while True:
            utility = self._curve.tangent(np.where(present, heights, points), points, reference[:, None])
            if poorest is not None:
                utility = np.where(points < poorest[:, None], 1e300, utility)
            slot = np.where(present, utility, np.inf).argmin(axis=1)
            overflows = self._curve.marginal(points[each, slot], reference) > _OVERFLOW
            if not overflows.any():
                return slot
            reference = np.where(overflows, points[each, slot], reference)

    def next_richer_point(self, rows: np.ndarray, points: np.ndarray, factor: float) -> np.ndarray:
        """Each row's poorest point whose marginal utility is lower than at the given one by a factor; or else that."""
        assert self._curve is not None
        own = self._points[rows]  # (rows, slots)
        richer = self._filled()[rows] & (self._curve.marginal(points[:, None], own) > factor)
        return np.where(richer.any(axis=1), np.where(richer, own, np.inf).min(axis=1), points)

    def _lowers(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float) -> np.ndarray:
        """(cuts,) of bool: whether each lowers its function, at its state, by more than a relative margin."""
        present = self.lowest(rows, states)
        new, old = height(cuts.planes, states), height(present.planes, states)
        if self._curve is not None:
            known = np.isfinite(old)
            old = np.where(known, cuts.points + self._curve.tangent(np.where(known, old, 0), present.points, cuts.points), old)
        return new < old - margin * np.abs(new) - 1e-12

    def add(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float = 0.0) -> None:
        """Keep those of the cuts, one for each of some distinct rows, that lower their function at their state."""
        useful = self._lowers(rows, cuts, states, margin)
        rows = rows[useful]
        self._reserve(self._count[rows].max(initial=0) + 1)
        self._planes[rows, self._count[rows]], self._points[rows, self._count[rows]] = cuts.pick(useful)
        self._count[rows] += 1

    def _filled(self) -> np.ndarray:
        return np.arange(self._planes.shape[1]) < self._count[:, None]

    def state(self) -> Arrays:
        return {"count": self._count, "planes": self._planes[self._filled()], "points": self._points[self._filled()]}

    def restore(self, arrays: Arrays) -> None:
        self._count = arrays["count"].copy()
        self._reserve(self._count.max(initial=0))
        self._planes[self._filled()], self._points[self._filled()] = arrays["planes"], arrays.get("points", 1.0)


class SharedCutTable(CutTable):
    """One function, whatever the row: all nodes of a lattice's date have the same future."""

    def __init__(self, states: int, curve: Curve | None = None) -> None:
        super().__init__(1, states, curve)
        self._prepared: np.ndarray | None = None  # (states + 1, cuts): the planes in the form that compares fastest

    @property
    def size(self) -> int:
        return int(self._count[0])

    def lowest(self, rows: np.ndarray, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        slot = self.slot_of_lowest(states, poorest)
        return Cuts(self._planes[0, slot], self._points[0, slot])

    def slot_of_lowest(self, states: np.ndarray, poorest: np.ndarray | None = None) -> np.ndarray:
        """(states,). Most of a lattice's time goes here."""
        planes, points = self._planes[0, : self.size], self._points[0, : self.size]
        if len(planes) < 2:
            return np.zeros(len(states), int)
        if self._curve is None:
            if len(states) * len(planes) > 10_000:
                return self._slot_in_single_precision(planes, states)
        elif poorest is None and (utility := self._in_utility(planes, points)).size:
            return (states @ utility[:-1] + utility[-1]).argmin(axis=1)
        heights = states @ planes[:, :-1].T + planes[:, -1]  # (states, cuts)
        if self._curve is None:
            return heights.argmin(axis=1)
        return self._lowest_in_utility(heights, np.broadcast_to(points, heights.shape), poorest)

    def _in_utility(self, planes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The planes as utility scaled at the richest point; or an empty array, if that overflows."""
        assert self._curve is not None
        if self._prepared is None:
            slopes, at_points = self._curve.tangent_line(points, points.max())
            self._prepared = np.zeros(0)
            if slopes.max() < _OVERFLOW:
                self._prepared = planes.T * slopes
                self._prepared[-1] += at_points - slopes * points
        return self._prepared

    def _slot_in_single_precision(self, planes: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Twice as fast. Only differences between cuts, over differences between states, are rounded."""
        if self._prepared is None:
            self._prepared = np.ascontiguousarray((planes - planes[-1]).T, np.float32)
        at_first = planes[:, :-1] @ states[0] + planes[:, -1]
        self._prepared[-1] = at_first - at_first.min()
        offsets = np.ones((len(states), planes.shape[1]), np.float32)
        offsets[:, :-1] = states - states[0]
        return (offsets @ self._prepared).argmin(axis=1)

    def add(self, rows: np.ndarray, cuts: Cuts, states: np.ndarray, margin: float = 0.0) -> None:
        self.extend(cuts.pick(self._lowers(rows, cuts, states, margin)))

    def extend(self, cuts: Cuts) -> None:
        slots = slice(self.size, self.size + len(cuts.points))
        self._reserve(slots.stop)
        self._planes[0, slots], self._points[0, slots] = cuts
        self._count, self._prepared = np.array([slots.stop]), None

    def take_back(self, size: int) -> Cuts:
        """Remove and return the cuts that were added since there were so many."""
        added = Cuts(self._planes[0, size : self.size].copy(), self._points[0, size : self.size].copy())
        self._planes[0, size:, -1], self._count[0], self._prepared = np.inf, size, None
        return added
