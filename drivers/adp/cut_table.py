"""Concave functions as the lowest of many planes. A plane is its slopes, then its intercept."""

import numpy as np

from ..runtime.storage import Arrays

ANY_ROW = np.zeros(1, int)  # for shared planes, which are the same in every row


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
        return {"count": self._count, "planes": self._planes[np.arange(self._planes.shape[1]) < self._count[:, None]]}

    def restore(self, arrays: Arrays) -> None:
        self._count = arrays["count"].copy()
        self._reserve(self._count.max(initial=0))
        self._planes[np.arange(self._planes.shape[1]) < self._count[:, None]] = arrays["planes"]


class SharedPlanes(Planes):
    """One function, whatever the row: all nodes of a lattice's date have the same future."""

    def __init__(self, states: int) -> None:
        super().__init__(1, states)
        self._differences: np.ndarray | None = None

    def lowest(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self._planes[0, self.place_of_lowest(states)]

    def place_of_lowest(self, states: np.ndarray) -> np.ndarray:
        """Most of a lattice's time goes here. Planes differ little, so single precision tells them apart."""
        planes = self._planes[0, : self.size]
        if len(planes) < 2:
            return np.zeros(len(states), int)
        if len(states) == 1:
            return (planes[:, :-1] @ states[0] + planes[:, -1]).argmin(keepdims=True)
        if self._differences is None:
            self._differences = np.ascontiguousarray((planes - planes[-1]).T, np.float32)
        extended = np.ones((len(states), planes.shape[1]), np.float32)
        extended[:, :-1] = states
        return (extended @ self._differences).argmin(axis=1)

    def add(self, rows: np.ndarray, planes: np.ndarray, states: np.ndarray, margin: float = 0.0) -> None:
        self.extend(planes[self._lower(rows, planes, states, margin)])

    def extend(self, planes: np.ndarray) -> None:
        self._reserve(self.size + len(planes))
        self._planes[0, self.size : self.size + len(planes)] = planes
        self._count, self._differences = self._count + len(planes), None

    def take_back(self, size: int) -> np.ndarray:
        """Remove and return the planes that were added since there were so many."""
        added = self._planes[0, size : self.size].copy()
        self._planes[0, size:, -1], self._count[0], self._differences = np.inf, size, None
        return added
