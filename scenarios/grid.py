"""A grid over some predictors, whose points are the Markov states of a lattice."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .chain import MarkovStates
from .errors import InputError, counted

MAX_STATES = 250
_MAX_ENTRIES = 60_000_000  # periods × states × all outcomes of a period, which the solver holds as one table
_DEFAULT_POINTS = {1: 15, 2: 7, 3: 5}  # for each predictor, by the number of predictors
_FEWEST_POINTS = 3  # fewer cannot match both a mean and a variance


def points_for_each(states: int | None, predictors: int, periods: int, outcomes: int) -> int:
    """Return the number of grid points for each predictor, and refuse a lattice that would be too large."""
    points = _DEFAULT_POINTS.get(predictors, _FEWEST_POINTS) if states is None else states
    if predictors and not (isinstance(points, int | np.integer) and points >= _FEWEST_POINTS):
        raise InputError(f"states: it is {points}; give a whole number of grid points from {_FEWEST_POINTS} up")
    most = min(MAX_STATES, math.isqrt(_MAX_ENTRIES // (periods * outcomes)))
    if (count := int(points) ** predictors) > most:
        fewer = int(most ** (1 / predictors) + 1e-9)
        cure = f"set states to at most {fewer}, or use" if fewer >= _FEWEST_POINTS else "use"
        raise InputError(
            f"states: {counted(predictors, 'predictor')} with {points:,} points each make {count:,} Markov states, and "
            f"the limit for {counted(periods, 'period')} of {outcomes:,} outcomes is {most}; {cure} fewer predictors"
        )
    return points


class Blend(NamedTuple):
    """For each of some values of the predictors, the nearby Markov states and their shares. Arrays are (values, k)."""

    states: np.ndarray
    shares: np.ndarray  # each row sums to 1

    @classmethod
    def of_states(cls, states: np.ndarray) -> Blend:
        return cls(states[:, None], np.ones((len(states), 1)))

    @property
    def nearest(self) -> np.ndarray:
        """The state with the largest share, (values,)."""
        return self.states[np.arange(len(self.states)), self.shares.argmax(axis=1)]


class Grid:
    """Some points in the space of the predictors.

    Attributes:
        points: (states, predictors) each Markov state's values.
        axes: For each predictor, its distinct values in rising order.
        spacing: (predictors,) the mean distance between those values, or 1 where there is a single value.
    """

    def __init__(self, names: Sequence[str], points: np.ndarray) -> None:
        self.names, self.points = tuple(names), points
        self.axes = [np.unique(values) for values in points.T]
        self.spacing = np.array([np.diff(axis).mean() if len(axis) > 1 else 1.0 for axis in self.axes])

    @classmethod
    def product(cls, names: Sequence[str], axes: Sequence[np.ndarray]) -> Grid:
        """Make the grid that has every combination of some values of each predictor."""
        return cls(names, np.array(list(itertools.product(*axes))))

    @classmethod
    def of(cls, markov: MarkovStates | None) -> Grid | None:
        """Return the grid of some Markov states, or None if they have no predictors."""
        if markov is None or not markov.predictors:
            return None
        return cls(list(markov.predictors), np.column_stack(list(markov.predictors.values())))

    def markov_states(self, transitions: Sequence[np.ndarray], today: int) -> MarkovStates:
        """Return the points as Markov states. Each is named by its values, with enough digits to tell it apart."""
        digits = next(
            n for n in range(3, 18) if all(len({f"{x:.{n}g}" for x in axis}) == len(axis) for axis in self.axes)
        )
        rounded = np.where(np.abs(self.points) < 1e-9 * self.spacing, 0, self.points)
        names = tuple(
            ", ".join(f"{n} {x:.{digits}g}" for n, x in zip(self.names, point, strict=True)) for point in rounded
        )
        predictors = dict(zip(self.names, map(tuple, self.points.T.tolist()), strict=True))
        return MarkovStates(names, tuple(transitions), names[today], predictors)

    def nearest(self, values: np.ndarray, among: Sequence[int] | None = None) -> np.ndarray:
        """Return the nearest state to each of some values, (values, predictors), among all states or some of them."""
        states = np.arange(len(self.points)) if among is None else np.array(among)
        scaled = (self.points[states] - self.points[0]) / self.spacing
        return states[
            ((scaled**2).sum(axis=1) - 2 * ((values - self.points[0]) / self.spacing) @ scaled.T).argmin(axis=1)
        ]

    def warning_about(self, values: np.ndarray, allowed: float = 0.0) -> str | None:
        """Return a warning if over a share `allowed` of a predictor's values lie a step or more beyond the grid."""
        for name, axis, step, column in zip(self.names, self.axes, self.spacing, values.T, strict=True):
            if (share := np.mean((column < axis[0] - step) | (column > axis[-1] + step))) > allowed:
                when = "" if share == 1 else f" at {share:.1%} of the decisions"
                return (
                    f"'{name}' lies outside the grid from {axis[0]:.4g} to {axis[-1]:.4g}{when}, and counts as on its "
                    "edge; check its units, or solve again with more states or from its present value"
                )
        return None

    def blend(self, values: np.ndarray, among: Sequence[int]) -> Blend:
        """Write each of some values as a mean of the corners of the simplex that it lies in (Freudenthal's).

        A value beyond the grid counts as on its edge. If a corner is not `among` the states of the period, the nearest
        state takes all.
        """
        count, shape = len(values), [len(axis) for axis in self.axes]

        def places(values: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [np.interp(x, axis, range(len(axis))) for x, axis in zip(values.T, self.axes, strict=True)]
            )

        at_corner = dict(zip(map(tuple, places(self.points[among]).round().astype(int).tolist()), among, strict=True))
        place = places(values).round(9)
        corner = np.floor(place).astype(int)
        # From the cell's lowest corner, step along the axes in falling order of the value's distance along each.
        order = np.argsort(corner - place, axis=1)
        falling = np.take_along_axis(place - corner, order, axis=1)
        shares = -np.diff(np.column_stack([np.ones(count), falling, np.zeros(count)]))
        steps = np.eye(len(shape), dtype=int)[order].cumsum(axis=1)
        corners = np.minimum(np.hstack([corner[:, None], corner[:, None] + steps]), np.array(shape) - 1)
        states = np.array([at_corner.get(key, -1) for key in map(tuple, corners.reshape(-1, len(shape)).tolist())])
        states = states.reshape(shares.shape)
        if (is_lost := ((states < 0) & (shares > 0)).any(axis=1)).any():
            states[is_lost, 0], shares[is_lost] = self.nearest(values[is_lost], among), np.eye(shares.shape[1])[0]
        return Blend(states, shares)
