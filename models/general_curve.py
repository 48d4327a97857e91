"""The curve of a utility that is known only by its function and its derivative."""

import math
from collections.abc import Callable

import numpy as np

from .curves import Curve, Numbers

_LADDER = np.r_[-np.geomspace(30, 0.02, 16), 0, np.geomspace(0.02, 30, 16)]  # steps from a reference
_FLATTEST, _LARGEST = 1e-150, 1e150  # slopes and heights are kept between these, so that their ratios are finite
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)


class GeneralCurve(Curve):
    """A user's utility, with repairs for the two things that can spoil it far from initial wealth.

    Near the floor the function may overflow, so a tangent stands in for it there. At great wealth it may come so near
    to a limit that differences are lost in rounding, as (w^−9 − 1) / −9 does. There it is rebuilt from its derivative.
    """

    def __init__(self, function: Callable[[Numbers], Numbers], derivative: Callable[[Numbers], Numbers], floor: float):
        self._function, self._derivative, self.floor = function, derivative, floor
        grid = self.grid()
        with np.errstate(all="ignore"):
            within_range = (derivative(grid) < _LARGEST) & (function(grid) > -_LARGEST)
            grid = grid[within_range.argmax() :]
            self._poorest, self._steepest = grid[0], float(derivative(grid[:1])[0])
            # The function is blurred where its rounding error is a noticeable part of its rise over one step.
            blurred = 4e-16 * np.abs(function(grid)) > 1e-11 * self._slope(grid) * self._step_size(grid)
            blurred &= self._slope(grid) > _FLATTEST
        # From the first blurred point on: the grid, and at each point the utility less that at the richest.
        self._grid = grid[blurred.argmax() :] if blurred.any() else None
        if self._grid is not None:
            rises = self._integral(self._grid[:-1], self._grid[1:])
            self._heights = -np.append(rises[::-1].cumsum()[::-1], 0)
            self._offset = self._heights[0] - function(self._grid[:1])[0]

    def _height(self, wealth: Numbers) -> Numbers:
        usable = np.maximum(wealth, self._poorest)
        height = self._function(usable) + self._steepest * (wealth - usable)
        if self._grid is None:
            return height
        above = np.minimum(np.searchsorted(self._grid, usable), len(self._grid) - 1)
        rebuilt = self._heights[above] - self._integral(usable, self._grid[above])
        return np.where(usable > self._grid[0], rebuilt, height + self._offset)

    def _slope(self, wealth: Numbers) -> Numbers:
        return np.maximum(self._derivative(np.maximum(wealth, self._poorest)), _FLATTEST)

    def _integral(self, start: Numbers, end: Numbers) -> Numbers:
        """Return the integral of U' over short intervals, by Gauss and Legendre's rule."""
        half = np.asarray(end - start)[..., None] / 2
        points = np.asarray(start)[..., None] + half * (_GAUSS_POINTS + 1)
        return (half * self._slope(points)) @ _GAUSS_WEIGHTS

    def _step_size(self, wealth: Numbers) -> Numbers:
        """Return the money that one step of `shift` comes to at some wealth."""
        return np.ones(np.shape(wealth)) if math.isinf(self.floor) else np.maximum(wealth - self.floor, 1e-15)

    def scaled(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return (self._height(wealth) - self._height(reference)) / self._slope(reference)

    def marginal(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return np.minimum(self._slope(wealth) / self._slope(reference), 1e260)

    def certainty_equivalent(self, scaled: Numbers, reference: Numbers) -> Numbers:
        """Invert utility by Newton's method from the nearest poorer rung of a ladder.

        Concavity prevents overshooting.
        """
        wanted = np.asarray(self._height(reference) + scaled * self._slope(reference))
        reference = np.broadcast_to(reference, wanted.shape)
        ladder = self.shift(reference[..., None], _LADDER if math.isfinite(self.floor) else np.sinh(_LADDER))
        rungs_below = (self._height(ladder) <= wanted[..., None]).sum(axis=-1)
        rung = np.clip(rungs_below - 1, 0, len(_LADDER) - 2)[..., None]
        wealth, ceiling = (np.take_along_axis(ladder, place, -1)[..., 0] for place in (rung, rung + 1))
        for _ in range(200):
            step = np.clip((wanted - self._height(wealth)) / self._slope(wealth), 0, ceiling - wealth)
            wealth = wealth + step
            if (step <= 1e-8 * self._step_size(wealth)).all():
                break
        return np.where(rungs_below == len(_LADDER), np.inf, wealth)

    def richest_reference(self, slope: Callable[[Numbers], Numbers], least_slope: float) -> float:
        """Keep references where the slope does not vanish, since this curve divides raw slopes by each other."""
        return super().richest_reference(self._slope, max(least_slope, 1e-140))

    def risk_tolerance(self, wealth: Numbers) -> Numbers:
        bend = np.log(self.marginal(self.shift(wealth, -0.01), self.shift(wealth, 0.01))) / 0.02
        return self._step_size(wealth) / np.maximum(bend, 1e-3)
