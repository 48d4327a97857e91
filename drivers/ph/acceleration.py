"""Two ways to speed progressive hedging up: balancing ρ by the residuals, and averaging the iterates of a cycle."""

import numpy as np

from ...models.tolerances import LP_TOLERANCE
from .penalty import PHTerms

_LEAST_FACTOR, _MOST_FACTOR = 1e-4, 1e4  # on ρ
_FULL_STEP, _SHRINKING = 0.25, 0.85  # of a factor's logarithm; the step shrinks whenever the factor turns back
_TOO_LOW, _TOO_HIGH = 4, 2  # ρ is too low, or too high, if one residual is so many times the other
_SHORTEST_CYCLE = 8  # iterations
_CAME_BACK = 0.4  # iterates have come back if their distance from the start is under this share of the way travelled


class ResidualBalancing:
    """Factors on ρ that keep the primal and dual residuals alike, as is usual in ADMM.

    A factor rises while the scenarios disagree far more than their consensus moves, and falls in the opposite case. A ρ
    that keeps changing can drive the iterates round in a cycle, so a factor's steps shrink whenever it turns back.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.factor, self.ceiling = np.ones(shape), _MOST_FACTOR
        self._step, self._direction = np.full(shape, _FULL_STEP), np.zeros(shape)

    def update(self, disagreement: np.ndarray, movement: np.ndarray) -> None:
        is_too_low = disagreement > _TOO_LOW * movement + LP_TOLERANCE
        is_too_high = movement > _TOO_HIGH * disagreement + LP_TOLERANCE
        direction = is_too_low.astype(float) - is_too_high
        self._step *= np.where(direction * self._direction < 0, _SHRINKING, 1)
        self._direction = np.where(direction != 0, direction, self._direction)
        self.factor = np.clip(self.factor * np.exp(direction * self._step), _LEAST_FACTOR, self.ceiling)

    def restart(self, factor: float) -> None:
        """Set every factor to this one, or to the ceiling, and take full steps again."""
        self.factor[:], self._step[:] = min(factor, self.ceiling), _FULL_STEP


class CycleAveraging:
    """Near a vertex of an LP, the iterates circle the solution and close in very slowly. Their mean is far nearer."""

    def __init__(self) -> None:
        self._count = 0

    def reset(self) -> None:
        """Forget the iterates so far."""
        self._count = 0

    def next_terms(self, terms: PHTerms, weight: np.ndarray) -> PHTerms:
        """Note an iterate. Return the mean of the recent iterates if they have come full circle, or else the iterate.

        `weight`, (scenarios, periods, 1), is the probability of each hedged decision.
        """
        iterate = np.stack([terms.consensus, terms.price])
        scale = np.stack([weight * terms.rho, weight / terms.rho])  # of the norm in which the iterates contract

        def distance_from(other: np.ndarray) -> float:
            return float(np.sqrt(np.vdot(scale, (iterate - other) ** 2)))

        if not self._count:
            self._first, self._last, self._sum, self._travelled = iterate, iterate, 0 * iterate, 0.0
        step = distance_from(self._last)
        self._count, self._last, self._sum = self._count + 1, iterate, self._sum + iterate
        self._travelled += step
        if self._count < _SHORTEST_CYCLE:
            return terms
        if distance_from(self._first) < _CAME_BACK * self._travelled:
            consensus, price = self._sum / self._count
            self.reset()
            return terms._replace(consensus=consensus, price=price)
        if step < self._travelled / self._count / 2:  # steps are shrinking by themselves, so watch afresh
            self.reset()
        return terms
