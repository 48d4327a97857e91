"""Concave functions as the lowest of many planes. A plane is its slopes, then its intercept."""

import numpy as np

from ..running.storage import Arrays


def height(planes: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", planes[..., :-1], states) + planes[..., -1]


class Planes:
    """A function for each row. Where it has no plane yet, it is infinite."""

    def __init__(self, rows: int, states: int) -> None:
        self._planes = np.zeros((rows, 0, states + 1))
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

    def lowest(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Each row's lowest plane at its state."""
        planes = self._planes[rows, : max(self._count[rows].max(initial=0), 1)]
        return planes[np.arange(len(rows)), height(planes, states[:, None]).argmin(axis=1)]

    def _lower(self, rows: np.ndarray, planes: np.ndarray, states: np.ndarray, margin: float) -> np.ndarray:
        new = height(planes, states)
        return new < height(self.lowest(rows, states), states) - margin * np.abs(new) - 1e-12

    def add(self, rows: np.ndarray, planes: np.ndarray, states: np.ndarray, margin: float = 0.0) -> None:
        """Keep the planes that lower their function, at their state, by more than a relative margin."""
        useful = self._lower(rows, planes, states, margin)
        rows = rows[useful]
        self._reserve(self._count[rows].max(initial=0) + 1)
        self._planes[rows, self._count[rows]] = planes[useful]
        self._count[rows] += 1

    def state(self) -> Arrays:
        return {
            "count": self._count,
            "planes": self._planes[np.arange(self._planes.shape[1]) < self._count[:, None]],
        }

    def restore(self, arrays: Arrays) -> None:
        self._count = arrays["count"].copy()
        self._reserve(self._count.max(initial=0))
        self._planes[np.arange(self._planes.shape[1]) < self._count[:, None]] = arrays["planes"]


class SharedPlanes(Planes):
    """One function, whatever the row: all nodes of a lattice's date have the same future."""

    def __init__(self, states: int) -> None:
        super().__init__(1, states)

    def lowest(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        planes = self._planes[0, : max(self.size, 1)]
        return planes[(np.column_stack([states, np.ones(len(states))]) @ planes.T).argmin(axis=1)]

    def add(self, rows: np.ndarray, planes: np.ndarray, states: np.ndarray, margin: float = 0.0) -> None:
        self.extend(planes[self._lower(rows, planes, states, margin)])

    def extend(self, planes: np.ndarray) -> None:
        self._reserve(self.size + len(planes))
        self._planes[0, self.size : self.size + len(planes)] = planes
        self._count += len(planes)

    def take_back(self, size: int) -> np.ndarray:
        """Remove and return the planes that were added since there were so many."""
        added = self._planes[0, size : self.size].copy()
        self._planes[0, size:, -1], self._count[0] = np.inf, size
        return added
