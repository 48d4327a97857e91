"""Near a vertex of an LP, progressive hedging circles its solution and closes in very slowly."""

import numpy as np

from .penalty import PHTerms

_SHORTEST = 8  # iterations


class Restarts:
    """Notices when the iterates come back toward where they were, and restarts from their mean."""

    def __init__(self) -> None:
        self._count = 0

    def reset(self) -> None:
        self._count = 0

    def shortcut(self, terms: PHTerms, weight: np.ndarray) -> PHTerms:
        """`weight`, (scenarios, periods, 1), is each decision's."""
        point = np.stack([terms.consensus, terms.price])
        scale = np.stack([weight * terms.rho, weight / terms.rho])  # the norm in which the iterates contract

        def distance(other: np.ndarray) -> float:
            return float(np.sqrt(np.vdot(scale, (point - other) ** 2)))

        if not self._count:
            self._first, self._last, self._sum, self._travelled = point, point, 0 * point, 0.0
        self._count, self._sum = self._count + 1, self._sum + point
        step, self._last = distance(self._last), point
        self._travelled += step
        if self._count >= _SHORTEST and distance(self._first) < 0.4 * self._travelled:
            consensus, price = self._sum / self._count
            self._count = 0
            return terms._replace(consensus=consensus, price=price)
        if self._count >= _SHORTEST and self._travelled > 2 * self._count * step:
            self._count = 0  # steps are shrinking by themselves, so watch afresh
        return terms
