"""Attitudes to risk: exact utilities, and the tangents that stand for them in an LP.

Solvers never see raw utility, which overflows or vanishes at high risk aversion. They see the gain
(U(w) − U(ref)) / U'(ref) over a nearby reference wealth, which is in units of money.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..scenarios import InputError

Numbers = Any  # a float or an array of them


class Pieces(NamedTuple):
    """Concave piecewise-linear functions, one a row."""

    edges: np.ndarray  # (functions, pieces + 1) rising; the outer two may be infinite
    slopes: np.ndarray  # (functions, pieces) falling


class Utility(ABC):
    """A concave rising function of wealth as a multiple of initial wealth."""

    floor = -math.inf  # wealth below this has no utility
    _arguments: tuple = ()  # what it was made from

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments))})"

    @abstractmethod
    def __call__(self, wealth: Numbers) -> Numbers: ...

    @abstractmethod
    def slope(self, wealth: Numbers) -> Numbers: ...

    def _gain(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return (self(wealth) - self(ref)) / self.slope(ref)

    def _marginal(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return self.slope(wealth) / self.slope(ref)

    def _sure(self, gain: Numbers, ref: Numbers) -> Numbers:
        """The wealth that has this gain, by bisection."""
        low, high = np.full(np.shape(gain), max(self.floor, -1e9)), np.full(np.shape(gain), 1e9)
        for _ in range(90):
            middle = (low + high) / 2
            above = self._gain(middle, ref) > gain
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low

    def _mean_gain(self, wealth: np.ndarray, probability: np.ndarray, ref: float) -> float:
        return float(probability @ self._gain(wealth, ref))

    def _aversion(self) -> float:
        """−U''/U' at initial wealth."""
        return max(float(np.log(self._marginal(0.99, 1.01))) / 0.02, 1e-3)

    def _in_multiples_of(self, initial_wealth: float) -> Utility:
        return self

    def _span(self, tolerance: float) -> tuple[float, float]:
        """The offsets from a centre of the nearest tangents, which err by `tolerance`, and of the farthest."""
        aversion = self._aversion()
        reach = min(0.4, 1.5 / aversion)
        return min(math.sqrt(8 * tolerance / aversion), reach / 8), reach

    def _offset(self, centre: np.ndarray, steps: Numbers) -> np.ndarray:
        if math.isinf(self.floor):
            return centre + steps
        return self.floor + (centre - self.floor) * np.exp(steps)

    def _lines(self, centre: float, steps: np.ndarray) -> np.ndarray:
        """(slope, intercept) of tangents to the utility itself, for models that other solvers read."""
        points = self._offset(np.array([centre]), steps)
        points = points[np.abs(np.log10(self._marginal(points, centre))) < 4]
        return np.column_stack([self.slope(points), self(points) - self.slope(points) * points])

    def _pieces(self, centre: np.ndarray, ref: np.ndarray, steps: np.ndarray) -> Pieces:
        """Tangents around each centre. They lie above the utility and touch it at the centre."""
        at = centre[:, None]
        points = self._offset(at, steps)
        gain, slope, width = self._gain(points, at), self._marginal(points, at), np.diff(points)
        bend = np.maximum(-np.diff(slope), 1e-300)
        crossing = points[:, :-1] + np.clip((np.diff(gain) - slope[:, 1:] * width) / bend, 0, width)
        edges = np.hstack([np.full_like(at, self.floor), crossing, np.full_like(at, np.inf)])
        return Pieces(edges, slope * self._marginal(at, ref[:, None]))


class Hyperbolic(Utility):
    """Risk tolerance is linear in wealth, so the certainty equivalent is concave and can take cuts."""

    @abstractmethod
    def _wealth_at(self, marginal: Numbers, ref: Numbers) -> Numbers:
        """The inverse of `_marginal`."""


def _exp(exponent: Numbers) -> Numbers:
    return np.exp(np.minimum(exponent, 600))


def _positive(name: str, value: float) -> float:
    if not 0 < value <= 200:
        raise InputError(f"{name} is {value}; give a number above 0 and at most 200")
    return float(value)


class PowerUtility(Hyperbolic):
    """U(w) = (w^(1−γ) − 1) / (1−γ), and ln w at γ = 1."""

    floor = 0.0

    def __init__(self, risk_aversion: float) -> None:
        self.risk_aversion = _positive("risk_aversion", risk_aversion)
        self._arguments = (self.risk_aversion,)

    def __call__(self, wealth: Numbers) -> Numbers:
        return self._curve(self._log_ratio(wealth, 1 + self.floor))

    def slope(self, wealth: Numbers) -> Numbers:
        return self._marginal(wealth, 1 + self.floor)

    def _log_ratio(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return np.log(np.maximum(wealth - self.floor, 1e-300) / (ref - self.floor))

    def _curve(self, log_wealth: Numbers) -> Numbers:
        power = 1 - self.risk_aversion
        return np.expm1(np.minimum(power * log_wealth, 600)) / power if power else log_wealth

    def _gain(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return (ref - self.floor) * self._curve(self._log_ratio(wealth, ref))

    def _marginal(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return _exp(-self.risk_aversion * self._log_ratio(wealth, ref))

    def _sure(self, gain: Numbers, ref: Numbers) -> Numbers:
        power, relative = 1 - self.risk_aversion, gain / (ref - self.floor)
        with np.errstate(divide="ignore"):
            log_ratio = np.log1p(np.maximum(power * relative, -1)) / power if power else relative
        return self.floor + (ref - self.floor) * np.exp(log_ratio)

    def _wealth_at(self, marginal: Numbers, ref: Numbers) -> Numbers:
        return self.floor + (ref - self.floor) * _exp(-np.log(marginal) / self.risk_aversion)


class LogUtility(PowerUtility):
    """U(w) = ln(w + shift)."""

    def __init__(self, shift: float = 0.0) -> None:
        if not -1 < shift < math.inf:
            raise InputError(f"shift is {shift}; give a number above -1, or initial wealth has no utility")
        super().__init__(1)
        self.floor, self._arguments = 0.0 - shift, (float(shift),)


class ExponentialUtility(Hyperbolic):
    """U(w) = −exp(−a·w)."""

    def __init__(self, risk_aversion: float) -> None:
        self.risk_aversion = _positive("risk_aversion", risk_aversion)
        self._arguments = (self.risk_aversion,)

    def __call__(self, wealth: Numbers) -> Numbers:
        return -_exp(-self.risk_aversion * wealth)

    def slope(self, wealth: Numbers) -> Numbers:
        return -self.risk_aversion * self(wealth)

    def _gain(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return -np.expm1(np.minimum(self.risk_aversion * (ref - wealth), 600)) / self.risk_aversion

    def _marginal(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return _exp(self.risk_aversion * (ref - wealth))

    def _sure(self, gain: Numbers, ref: Numbers) -> Numbers:
        with np.errstate(divide="ignore"):
            return ref - np.log1p(np.maximum(-self.risk_aversion * gain, -1)) / self.risk_aversion

    def _wealth_at(self, marginal: Numbers, ref: Numbers) -> Numbers:
        return ref - np.log(marginal) / self.risk_aversion


class PiecewiseUtility(Utility):
    """Straight lines through [money, utility] points, continued at both ends."""

    def __init__(self, points: Sequence[Sequence[float]]) -> None:
        if len(points) < 2 or any(len(point) != 2 for point in points) or not np.isfinite(points).all():
            raise InputError("points must be at least two [money, utility] pairs of finite numbers")
        self._arguments = (np.array(points, float).tolist(),)
        self._money, self._utility = np.array(points, float).T
        rising = (np.diff(self._money) > 0) & (np.diff(self._utility) > 0)
        if not rising.all():
            raise InputError(
                f"points: {list(points[rising.argmin() + 1])} does not rise from the point before it; "
                "list points in order of money, each with more utility"
            )
        self._slopes = np.diff(self._utility) / np.diff(self._money)
        steeper = np.diff(self._slopes) > 1e-12 * self._slopes[1:]
        if steeper.any():
            raise InputError(
                f"points: the utility is not concave at {list(points[steeper.argmax() + 1])}; "
                "make each segment no steeper than the one before it"
            )

    def _segment(self, wealth: Numbers) -> Numbers:
        return np.searchsorted(self._money[1:-1], wealth)

    def __call__(self, wealth: Numbers) -> Numbers:
        segment = self._segment(wealth)
        return self._utility[segment] + self._slopes[segment] * (wealth - self._money[segment])

    def slope(self, wealth: Numbers) -> Numbers:
        return self._slopes[self._segment(wealth)]

    def _in_multiples_of(self, initial_wealth: float) -> Utility:
        return PiecewiseUtility(np.column_stack([self._money / initial_wealth, self._utility]).tolist())

    def _lines(self, centre: float, steps: np.ndarray) -> np.ndarray:
        return np.column_stack([self._slopes, self._utility[1:] - self._slopes * self._money[1:]])

    def _pieces(self, centre: np.ndarray, ref: np.ndarray, steps: np.ndarray) -> Pieces:
        edges = np.r_[-np.inf, self._money[1:-1], np.inf]
        return Pieces(np.tile(edges, (len(centre), 1)), self._slopes / self.slope(ref)[:, None])


class CustomUtility(Utility):
    """Your own concave rising function of wealth (a multiple of initial wealth), with its derivative.

    Both take and return NumPy arrays. `floor` is the wealth at and below which they are undefined.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        derivative: Callable[[np.ndarray], np.ndarray],
        floor: float = 0.0,
    ) -> None:
        self._function, self._derivative, self.floor = function, derivative, floor
        if not floor < 1:
            raise InputError(f"floor is {floor}; give a number below 1, or initial wealth has no utility")
        wealth = self._offset(np.ones(1), np.linspace(-2, 2, 201))
        slope, chord = self.slope(wealth), np.diff(self(wealth)) / np.diff(wealth)
        slack = 1e-7 * np.abs(chord) + 1e-12
        sound = (slope[1:] > 0) & (slope[1:] <= chord + slack) & (chord <= slope[:-1] + slack)
        if not sound.all():
            raise InputError(
                f"near wealth {wealth[sound.argmin()]:.3g} the utility is not concave and rising, "
                "or `derivative` is not its derivative; correct the two functions"
            )

    def __call__(self, wealth: Numbers) -> Numbers:
        return self._function(np.maximum(wealth, self.floor + 1e-15))

    def slope(self, wealth: Numbers) -> Numbers:
        return self._derivative(np.maximum(wealth, self.floor + 1e-15)) + np.zeros(np.shape(wealth))


class MeanCVaR(Utility):
    """(1 − weight) × mean final wealth + weight × its mean over the worst `tail` of outcomes.

    This is the maximum over a threshold η of η + E φ(W − η), with φ(d) = (1 − weight)·d +
    weight·min(d, 0) / tail (Rockafellar and Uryasev). The stage model carries η; this class is φ.
    """

    def __init__(self, weight: float = 0.5, tail: float = 0.05) -> None:
        if not (0 <= weight <= 1 and 0 < tail <= 1):
            raise InputError("mean-CVaR needs a weight from 0 to 1, and a tail above 0 and at most 1")
        self.weight, self.tail = self._arguments = weight, tail

    def __call__(self, wealth: Numbers) -> Numbers:
        return wealth  # a sure amount is its own mean and CVaR

    def slope(self, wealth: Numbers) -> Numbers:
        return np.ones(np.shape(wealth))

    def _gain(self, wealth: Numbers, ref: Numbers) -> Numbers:
        return (1 - self.weight) * wealth + self.weight * np.minimum(wealth, 0) / self.tail - ref

    def _sure(self, gain: Numbers, ref: Numbers) -> Numbers:
        return gain + ref

    def _mean_gain(self, wealth: np.ndarray, probability: np.ndarray, ref: float) -> float:
        order = np.argsort(wealth)
        in_tail = np.diff(np.minimum(np.r_[0, probability[order].cumsum()], self.tail)) / self.tail
        return float((1 - self.weight) * probability @ wealth + self.weight * in_tail @ wealth[order] - ref)

    def _lines(self, centre: float, steps: np.ndarray) -> np.ndarray:
        return np.array([[1 - self.weight + self.weight / self.tail, 0], [1 - self.weight, 0]])

    def _pieces(self, centre: np.ndarray, ref: np.ndarray, steps: np.ndarray) -> Pieces:
        slopes = self._lines(0, steps)[:, 0]
        return Pieces(np.tile([-np.inf, 0, np.inf], (len(centre), 1)), np.tile(slopes, (len(centre), 1)))


class NegativePower(PowerUtility):
    """U(w) = −scale · w^(−power), as Fulga (2009) writes it."""

    def __init__(self, scale: float, power: float) -> None:
        super().__init__(power + 1)
        self._scale, self._power = self._arguments = scale, power

    def __call__(self, wealth: Numbers) -> Numbers:
        return -self._scale * _exp(-self._power * self._log_ratio(wealth, 1))

    def slope(self, wealth: Numbers) -> Numbers:
        return self._scale * self._power * super().slope(wealth)


U1 = LogUtility(shift=0.01)
U2 = NegativePower(scale=0.1, power=4)
U3 = NegativePower(scale=100, power=3)
