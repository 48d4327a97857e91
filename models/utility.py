"""Attitudes to risk, as users state them."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from ..scenarios import InputError
from .curves import Curve, ExponentialCurve, LinearCurve, Numbers, PiecewiseCurve, PowerCurve, TailCurve, safe_exp
from .general_curve import GeneralCurve
from .tolerances import TINY


class Utility(ABC):
    """A concave rising function of wealth, which is a multiple of initial wealth.

    A new utility needs `__call__` and `slope`, and `floor` if it is not defined for all wealth. Solvers then treat it
    as a `GeneralCurve`, unless `curve_of` below gives it a better one. CONTRIBUTING.md works through an example.
    """

    floor = -math.inf

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, arguments_of(self)))})"

    @abstractmethod
    def __call__(self, wealth: Numbers) -> Numbers:
        """Return U(wealth), for a number or an array."""

    @abstractmethod
    def slope(self, wealth: Numbers) -> Numbers:
        """Marginal utility, U'(wealth). Calling the utility itself gives U(wealth).

        Args:
            wealth: A number or an array, in multiples of initial wealth; for `PiecewiseUtility`, in money.
        """


def arguments_of(utility: Utility) -> list:
    """Return the numbers that a utility was made from."""
    fields: tuple = dataclasses.fields(utility) if dataclasses.is_dataclass(utility) else ()
    return [getattr(utility, field.name) for field in fields if field.init]


def check_shape(utility: Utility) -> None:
    """Refuse a utility that is not concave and rising, or whose `slope` is wrong. Its tangents would prove no bound."""
    floor, steps = utility.floor, np.linspace(-2, 2, 201)
    if not floor < 1:
        raise InputError(f"floor is {floor}; give a number below 1, or initial wealth has no utility")
    wealth = 1 + steps if math.isinf(floor) else floor + (1 - floor) * np.exp(steps)
    slope, chord = utility.slope(wealth), np.diff(utility(wealth)) / np.diff(wealth)
    slack = 1e-7 * np.abs(chord) + 1e-12
    at_left, at_right = slope[:-1], slope[1:]  # a concave function's chord has a slope between those at its ends
    sound = (at_right > 0) & (at_right <= chord + slack) & (chord <= at_left + slack)
    if not sound.all():
        raise InputError(
            f"near wealth {wealth[sound.argmin()]:.3g} the utility is not concave and rising, "
            "or the function for its slope is not its derivative; correct the two functions"
        )


def _checked_aversion(value: float) -> float:
    if not 0 < value <= 200:
        raise InputError(f"risk_aversion is {value}; give a number above 0 and at most 200")
    return float(value)


@dataclass(repr=False, eq=False)
class PowerUtility(Utility):
    """Constant relative risk aversion: U(w) = (w^(1−γ) − 1) / (1−γ), and ln w at γ = 1.

    Args:
        risk_aversion: γ, above 0 and at most 200. Most investors lie between 2 and 10.
    """

    risk_aversion: float
    floor = 0.0

    def __post_init__(self) -> None:
        self.risk_aversion = _checked_aversion(self.risk_aversion)

    def __call__(self, wealth: Numbers) -> Numbers:
        return PowerCurve(self.risk_aversion, self.floor).scaled(wealth, 1 + self.floor)

    def slope(self, wealth: Numbers) -> Numbers:
        return PowerCurve(self.risk_aversion, self.floor).marginal(wealth, 1 + self.floor)


@dataclass(repr=False, eq=False)
class LogUtility(PowerUtility):
    """U(w) = ln(w + shift), which maximises the rate of growth when the shift is 0.

    Args:
        shift: A multiple of initial wealth, above −1. A negative one is wealth that must never be lost.
    """

    risk_aversion: float = dataclasses.field(default=1.0, init=False)
    shift: float = 0.0

    def __post_init__(self) -> None:
        if not -1 < self.shift < math.inf:
            raise InputError(f"shift is {self.shift}; give a number above -1, or initial wealth has no utility")
        self.shift, self.floor = float(self.shift), 0.0 - self.shift


@dataclass(repr=False, eq=False)
class NegativePower(PowerUtility):
    """U(w) = −scale · w^(−power), as Fulga (2009) writes it."""

    risk_aversion: float = dataclasses.field(init=False)
    scale: float
    power: float

    def __post_init__(self) -> None:
        self.risk_aversion = _checked_aversion(self.power + 1)

    def __call__(self, wealth: Numbers) -> Numbers:
        return -self.scale * safe_exp(-self.power * np.log(np.maximum(wealth, TINY)))

    def slope(self, wealth: Numbers) -> Numbers:
        return self.scale * self.power * super().slope(wealth)


@dataclass(repr=False, eq=False)
class ExponentialUtility(Utility):
    """Constant absolute risk aversion: U(w) = −exp(−a·w).

    Args:
        risk_aversion: a, for each multiple of initial wealth; above 0 and at most 200.
    """

    risk_aversion: float

    def __post_init__(self) -> None:
        self.risk_aversion = _checked_aversion(self.risk_aversion)

    def __call__(self, wealth: Numbers) -> Numbers:
        return -safe_exp(-self.risk_aversion * wealth)

    def slope(self, wealth: Numbers) -> Numbers:
        return -self.risk_aversion * self(wealth)


@dataclass(repr=False, eq=False)
class PiecewiseUtility(Utility):
    """Straight lines through points, continued at both ends. Unlike the other utilities, it is of money.

    Args:
        points: At least two [money, utility] pairs in order of money, rising and concave.

    Example:
        A goal of 80,000, where a shortfall hurts four times as much as a surplus pleases:

            PiecewiseUtility([[0, -320_000], [80_000, 0], [160_000, 80_000]])
    """

    points: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        points = self.points
        if len(points) < 2 or any(len(point) != 2 for point in points) or not np.isfinite(points).all():
            raise InputError("points must be at least two [money, utility] pairs of finite numbers")
        self.points = np.array(points, float).tolist()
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

    def __call__(self, wealth: Numbers) -> Numbers:
        segment = np.searchsorted(self._money[1:-1], wealth)
        return self._utility[segment] + self._slopes[segment] * (wealth - self._money[segment])

    def slope(self, wealth: Numbers) -> Numbers:
        return self._slopes[np.searchsorted(self._money[1:-1], wealth)]


@dataclass(repr=False, eq=False)
class LinearUtility(Utility):
    """U(w) = w, for an investor who is neutral to risk, or whose attitude to risk is stated by edits."""

    def __call__(self, wealth: Numbers) -> Numbers:
        return wealth

    def slope(self, wealth: Numbers) -> Numbers:
        return np.ones(np.shape(wealth))


class CustomUtility(Utility):
    """Your own concave rising function of wealth, which is a multiple of initial wealth.

    Args:
        function: U. It takes and returns NumPy arrays.
        derivative: U', likewise.
        floor: The wealth at and below which they are undefined; below 1.

    Example:
        Half of today's wealth must never be lost:

            CustomUtility(lambda w: np.log(w - 0.5), lambda w: 1 / (w - 0.5), floor=0.5)
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        derivative: Callable[[np.ndarray], np.ndarray],
        floor: float = 0.0,
    ) -> None:
        self._function, self._derivative, self.floor = function, derivative, floor
        check_shape(self)

    def __call__(self, wealth: Numbers) -> Numbers:
        return self._function(np.maximum(wealth, self.floor + 1e-15))

    def slope(self, wealth: Numbers) -> Numbers:
        return self._derivative(np.maximum(wealth, self.floor + 1e-15)) + np.zeros(np.shape(wealth))


@dataclass(repr=False, eq=False)
class MeanCVaR(Utility):
    """(1 − weight) × mean final wealth + weight × its mean over the worst `tail` of outcomes.

    Args:
        weight: From 0, which ignores risk, to 1, which looks at the tail alone.
        tail: A probability above 0 and at most 1.
    """

    weight: float = 0.5
    tail: float = 0.05

    def __post_init__(self) -> None:
        if not (0 <= self.weight <= 1 and 0 < self.tail <= 1):
            raise InputError("mean-CVaR needs a weight from 0 to 1, and a tail above 0 and at most 1")

    def __call__(self, wealth: Numbers) -> Numbers:
        return wealth  # a sure amount is its own mean and CVaR

    def slope(self, wealth: Numbers) -> Numbers:
        return np.ones(np.shape(wealth))


U1 = LogUtility(shift=0.01)
U2 = NegativePower(scale=0.1, power=4)
U3 = NegativePower(scale=100, power=3)
U1.__doc__ = 'The first utility of Fulga (2009), ln(w + 0.01). The paper takes it of growth: use of="growth".'
U2.__doc__ = 'The second utility of Fulga (2009), −0.1·w⁻⁴. The paper takes it of growth: use of="growth".'
U3.__doc__ = 'The third utility of Fulga (2009), −100·w⁻³. The paper takes it of growth: use of="growth".'

# By their names in problem files and in saved policies. Each is a dataclass, whose fields are its keys there.
BY_NAME: dict[str, type[Utility]] = {
    "power": PowerUtility,
    "log": LogUtility,
    "exponential": ExponentialUtility,
    "piecewise": PiecewiseUtility,
    "cvar": MeanCVaR,
    "linear": LinearUtility,
}


def in_multiples_of(utility: Utility, initial_wealth: float) -> Utility:
    """Return the utility as a function of multiples of initial wealth.

    Only the piecewise utility is stated in money.
    """
    if isinstance(utility, PiecewiseUtility):
        return PiecewiseUtility([[money / initial_wealth, height] for money, height in utility.points])
    return utility


@singledispatch
def curve_of(utility: Utility) -> Curve:
    """Return a utility in the scaled form that solvers use."""
    check_shape(utility)
    return GeneralCurve(utility, utility.slope, utility.floor)


@curve_of.register
def _power_curve(utility: PowerUtility) -> Curve:
    return PowerCurve(utility.risk_aversion, utility.floor)


@curve_of.register
def _exponential_curve(utility: ExponentialUtility) -> Curve:
    return ExponentialCurve(utility.risk_aversion)


@curve_of.register
def _piecewise_curve(utility: PiecewiseUtility) -> Curve:
    money, heights = np.array(utility.points).T
    slopes = np.diff(heights) / np.diff(money)
    intercepts = heights[1:] - slopes * money[1:]
    return PiecewiseCurve(slopes, intercepts, kinks=money[1:-1])


@curve_of.register
def _linear_curve(utility: LinearUtility) -> Curve:
    return LinearCurve()


@curve_of.register
def _tail_curve(utility: MeanCVaR) -> Curve:
    return TailCurve(utility.weight, utility.tail)
