"""A utility in the form that solvers need: precise at any wealth, and with tangents for an LP.

Raw utility overflows or vanishes at high risk aversion. So solvers see *scaled utility* over a nearby reference wealth,

    (U(w) − U(reference)) / U'(reference),

which is in units of money and has slope 1 there. All wealth is in multiples of initial wealth.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .tolerances import HUGE, LITTLE_MONEY, LOOSE_LP_TOLERANCE, TINY

Numbers = Any  # a float or an array of them
_LARGEST_EXPONENT = 600  # e^600 leaves room to add and multiply below the largest float
_FLAT_SLOPE = 1e-6  # relative to the slope at a reference; where utility is flatter, its inverse loses digits


class Pieces(NamedTuple):
    """Concave piecewise-linear functions, with a row for each function."""

    edges: np.ndarray  # (functions, pieces + 1) rising; the outer two may be infinite
    slopes: np.ndarray  # (functions, pieces) falling

    def steps_from(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return lower and upper bounds, (functions, pieces), on steps that sum to the distance from `centre`.

        An LP takes the steps with the best slopes first, so Σ slope × step is the function's rise from the centre.
        """
        left, right = self.edges[:, :-1], self.edges[:, 1:]
        nearest = np.clip(centre[:, None], left, right)
        return left - nearest, right - nearest

    def intercepts(self, centre: np.ndarray) -> np.ndarray:
        """Return the height at 0 of each piece's line, (functions, pieces), for functions that are 0 at `centre`."""
        left, right = self.edges[:, None, :-1], self.edges[:, None, 1:]
        nearest = np.clip(centre[:, None, None], left, right)  # (functions, 1, pieces) a point on each piece
        steps = np.clip(nearest.swapaxes(1, 2), left, right) - nearest  # to each of those points, along each piece
        return np.vecdot(steps, self.slopes[:, None]) - self.slopes * nearest[:, 0]


def squared(centre: np.ndarray, offsets: np.ndarray) -> Pieces:
    """Return −½(x − centre)² by its tangents at `offsets`, (functions, tangents), from `centre`, (functions, 1)."""
    crossings = (offsets[:, 1:] + offsets[:, :-1]) / 2  # a parabola's tangents meet halfway
    outer = np.full((len(offsets), 1), np.inf)
    return Pieces(centre + np.hstack([-outer, crossings, outer]), -offsets)


class Curve(ABC):
    """A concave rising utility function U, in the scaled form that this module describes."""

    floor = -math.inf  # wealth below this has no utility
    has_ruin = False  # whether the utility of the floor itself is −inf, for which `scaled` gives a finite stand-in

    @abstractmethod
    def scaled(self, wealth: Numbers, reference: Numbers) -> Numbers:
        """Return scaled utility, (U(wealth) − U(reference)) / U'(reference)."""

    @abstractmethod
    def marginal(self, wealth: Numbers, reference: Numbers) -> Numbers:
        """Return the slope of scaled utility, U'(wealth) / U'(reference)."""

    @abstractmethod
    def certainty_equivalent(self, scaled: Numbers, reference: Numbers) -> Numbers:
        """Return the wealth that has this scaled utility, or infinity if no wealth has so much."""

    @abstractmethod
    def risk_tolerance(self, wealth: Numbers) -> Numbers:
        """Return −U'/U'', the change in wealth over which marginal utility changes by a factor of e."""

    def mean_scaled(self, wealth: np.ndarray, probability: np.ndarray, reference: float) -> float:
        """Return the expected scaled utility of one lottery."""
        return float(probability @ self.scaled(wealth, reference))

    def scaled_in_sample(self, wealth: np.ndarray, reference: float) -> np.ndarray:
        """Return a number for each of some equally likely amounts, such that their mean is `mean_scaled`."""
        return self.scaled(wealth, reference)

    def equivalents(self, wealth: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """Return the certainty equivalent of each row of `wealth`, (rows, outcomes), at the given chances."""

        def mean_scaled(reference: np.ndarray) -> np.ndarray:
            return np.vecdot(self.scaled(wealth, reference[:, None]), probability)

        return self._precise_equivalents(mean_scaled, wealth.min(axis=1), lambda: wealth.max(axis=1))

    def equivalents_by_group(self, wealth: np.ndarray, weight: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return the certainty equivalent of each group of weighted amounts. The arguments have an entry an amount."""

        def extreme(choose: np.ufunc, start: float) -> np.ndarray:
            found = np.full(group.max() + 1, start)
            choose.at(found, group, wealth)
            return found

        def mean_scaled(reference: np.ndarray) -> np.ndarray:
            return np.bincount(group, weight * self.scaled(wealth, reference[group])) / np.bincount(group, weight)

        return self._precise_equivalents(mean_scaled, extreme(np.minimum, np.inf), lambda: extreme(np.maximum, -np.inf))

    def _precise_equivalents(
        self, mean_scaled: Callable[[np.ndarray], np.ndarray], poorest: np.ndarray, richest: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Return the certainty equivalents of some lotteries, given their mean utility as scaled at any references.

        Utility is first scaled at each lottery's poorest outcome, so that nothing overflows. If that outcome is very
        unlikely, the other outcomes' utilities round to one number. The first estimate is then used as the reference.
        """
        estimates = self.certainty_equivalent(mean_scaled(poorest), poorest)
        if (self.marginal(estimates, poorest) < _FLAT_SLOPE).any():
            references = np.clip(estimates, poorest, richest())
            return self.certainty_equivalent(mean_scaled(references), references)
        return estimates

    def tangent(self, amount: Numbers, point: Numbers, reference: Numbers) -> Numbers:
        """Return the scaled utility of an amount, by the tangent that touches the utility at `point`."""
        slope, at_point = self.tangent_line(point, reference)
        return at_point + slope * (amount - point)

    def tangent_line(self, point: Numbers, reference: Numbers) -> tuple[Numbers, Numbers]:
        """Return the slope of scaled utility at a point, and its height there.

        Far below the reference the slope is capped. The height is worked out with that slope, so the line stays above
        U.
        """
        slope = self.marginal(point, reference)
        rise = self.scaled(np.maximum(point, reference), np.minimum(point, reference))
        return slope, np.where(point < reference, -slope * rise, rise)

    def money_scale(self, wealth: Numbers) -> Numbers:
        """Return the scale of errors near some wealth, which is that wealth unless utility bends much sooner."""
        size = np.maximum(np.abs(wealth), LITTLE_MONEY)
        return np.maximum(np.minimum(size, 10 * self.risk_tolerance(wealth)), LOOSE_LP_TOLERANCE)

    def shift(self, wealth: Numbers, steps: Numbers) -> Numbers:
        """Return the wealth so many steps away. Above a floor the steps are logarithmic, and never reach the floor."""
        if math.isinf(self.floor):
            return wealth + steps
        return self.floor + (wealth - self.floor) * np.exp(steps)

    def grid(self) -> np.ndarray:
        """Return a fine rising grid of amounts, from next to the floor up to millions of times initial wealth."""
        if math.isfinite(self.floor):
            return self.shift(1.0, np.linspace(-34, 15, 4901))
        return self.shift(1.0, np.sinh(np.linspace(-15, 15, 3001)))

    def richest_reference(self, slope: Callable[[Numbers], Numbers], least_slope: float) -> float:
        """Return about the greatest wealth at which raw marginal utility, `slope`, is at least `least_slope`."""
        if not least_slope:
            return np.inf
        wealth = self.grid()
        steep = np.count_nonzero(slope(wealth) >= least_slope)
        return float(wealth[steep - 1]) if 0 < steep < len(wealth) else np.inf

    def step_range(self, centre: np.ndarray, tolerance: float, reach: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return how many steps of `shift` lie between each central tangent and its nearest and farthest neighbours.

        Two tangents a distance d apart overrate the utility by d² / (8 × risk tolerance). The nearest neighbour makes
        that error a share `tolerance` of wealth. `reach` puts the farthest neighbour so many times as far as usual.
        """
        risk_tolerance = self.risk_tolerance(centre)
        nearest = np.sqrt(8 * tolerance * self.money_scale(centre) * risk_tolerance)
        farthest = 1.5 * reach * risk_tolerance
        if math.isfinite(self.floor):
            above_floor = centre - self.floor
            nearest, farthest = nearest / above_floor, np.minimum(farthest / above_floor, 0.4 * reach**2)
        return np.minimum(nearest, farthest / (8 * reach**2)), farthest

    def pieces(self, centre: np.ndarray, steps: np.ndarray) -> Pieces:
        """Return utility, scaled at each centre, by its tangents at `steps`, (centres, tangents), from that centre."""
        centre = centre[:, None]
        points = self.shift(centre, steps)
        heights, slopes = self.scaled(points, centre), self.marginal(points, centre)
        widths = np.diff(points)
        bends = np.maximum(-np.diff(slopes), TINY)
        next_is_higher_by = np.diff(heights) - slopes[:, 1:] * widths  # the next tangent, at each point
        crossings = points[:, :-1] + np.clip(next_is_higher_by / bends, 0, widths)
        edges = np.hstack([np.full_like(centre, self.floor), crossings, np.full_like(centre, np.inf)])
        return Pieces(edges, slopes)

    def lines(self, centre: float, reference: float, steps: np.ndarray) -> np.ndarray:
        """Return the tangents at `steps` from one centre as (tangents, 2) slopes and intercepts, for Pyomo models."""
        points = self.shift(centre, steps)
        with np.errstate(divide="ignore"):
            points = points[np.abs(np.log10(self.marginal(points, centre))) < 4]
        return np.column_stack([self.marginal(points, reference), self.tangent(0.0, points, reference)])


class HyperbolicCurve(Curve):
    """A utility whose risk tolerance is linear in wealth, which is known as HARA.

    Only for such utilities is the certainty equivalent a concave function, which can be approximated by cuts.
    """

    @abstractmethod
    def amount_at(self, marginal: Numbers, reference: Numbers) -> Numbers:
        """Return the wealth at which U'(wealth) / U'(reference) equals `marginal`."""


def safe_exp(exponent: Numbers) -> Numbers:
    return np.exp(np.minimum(exponent, _LARGEST_EXPONENT))


class PowerCurve(HyperbolicCurve):
    """The utility with U'(w) = (w − floor)^−γ."""

    def __init__(self, risk_aversion: float, floor: float) -> None:
        self._risk_aversion, self._power, self.floor = risk_aversion, 1 - risk_aversion, floor
        self.has_ruin = risk_aversion >= 1

    def _log_ratio(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return np.log(np.maximum(wealth - self.floor, TINY) / (reference - self.floor))

    def scaled(self, wealth: Numbers, reference: Numbers) -> Numbers:
        relative = self._log_ratio(wealth, reference)
        if self._power:
            relative = np.expm1(np.minimum(self._power * relative, _LARGEST_EXPONENT)) / self._power
        return (reference - self.floor) * relative

    def marginal(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return safe_exp(-self._risk_aversion * self._log_ratio(wealth, reference))

    def certainty_equivalent(self, scaled: Numbers, reference: Numbers) -> Numbers:
        log_ratio = scaled / (reference - self.floor)
        with np.errstate(divide="ignore", over="ignore"):
            if self._power:
                log_ratio = np.log1p(np.maximum(self._power * log_ratio, -1)) / self._power
            return self.floor + (reference - self.floor) * np.exp(log_ratio)

    def risk_tolerance(self, wealth: Numbers) -> Numbers:
        return (wealth - self.floor) / self._risk_aversion

    def amount_at(self, marginal: Numbers, reference: Numbers) -> Numbers:
        return self.floor + (reference - self.floor) * safe_exp(-np.log(marginal) / self._risk_aversion)


class ExponentialCurve(HyperbolicCurve):
    """The utility with U'(w) = exp(−a·w)."""

    def __init__(self, risk_aversion: float) -> None:
        self._risk_aversion = risk_aversion

    def scaled(self, wealth: Numbers, reference: Numbers) -> Numbers:
        exponent = np.minimum(self._risk_aversion * (reference - wealth), _LARGEST_EXPONENT)
        return -np.expm1(exponent) / self._risk_aversion

    def marginal(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return safe_exp(self._risk_aversion * (reference - wealth))

    def certainty_equivalent(self, scaled: Numbers, reference: Numbers) -> Numbers:
        with np.errstate(divide="ignore"):
            return reference - np.log1p(np.maximum(-self._risk_aversion * scaled, -1)) / self._risk_aversion

    def risk_tolerance(self, wealth: Numbers) -> Numbers:
        return np.full(np.shape(wealth), 1 / self._risk_aversion)

    def amount_at(self, marginal: Numbers, reference: Numbers) -> Numbers:
        return reference - np.log(marginal) / self._risk_aversion


class PiecewiseCurve(Curve):
    """The lowest of some straight lines, which are listed with the steepest first. An LP holds this utility exactly."""

    def __init__(self, slopes: np.ndarray, intercepts: np.ndarray, kinks: np.ndarray) -> None:
        self._slopes, self._intercepts, self._kinks = slopes, intercepts, kinks

    def _height(self, wealth: Numbers) -> Numbers:
        line = np.searchsorted(self._kinks, wealth)
        return self._intercepts[line] + self._slopes[line] * wealth

    def _slope(self, wealth: Numbers) -> Numbers:
        return self._slopes[np.searchsorted(self._kinks, wealth)]

    def scaled(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return (self._height(wealth) - self._height(reference)) / self._slope(reference)

    def marginal(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return self._slope(wealth) / self._slope(reference)

    def certainty_equivalent(self, scaled: Numbers, reference: Numbers) -> Numbers:
        height = self._height(reference) + scaled * self._slope(reference)
        line = np.searchsorted(self._height(self._kinks), height)
        return (height - self._intercepts[line]) / self._slopes[line]

    def risk_tolerance(self, wealth: Numbers) -> Numbers:
        return np.full(np.shape(wealth), HUGE)  # as good as infinite, and safe in a product

    def pieces(self, centre: np.ndarray, steps: np.ndarray) -> Pieces:
        edges = np.r_[-np.inf, self._kinks, np.inf]
        return Pieces(np.tile(edges, (len(centre), 1)), self._slopes / self._slope(centre)[:, None])

    def lines(self, centre: float, reference: float, steps: np.ndarray) -> np.ndarray:
        return np.column_stack([self._slopes, self._intercepts - self._height(reference)]) / self._slope(reference)


class LinearCurve(PiecewiseCurve):
    """U(w) = w. It also stands in where a problem has no utility, so errors are shares of at least initial wealth."""

    def __init__(self) -> None:
        super().__init__(slopes=np.ones(1), intercepts=np.zeros(1), kinks=np.zeros(0))

    def money_scale(self, wealth: Numbers) -> Numbers:
        return np.maximum(np.abs(wealth), 1.0)


class TailCurve(PiecewiseCurve):
    """Mean-CVaR is the maximum over a threshold η of η + E φ(W − η) (Rockafellar and Uryasev). This is

        φ(d) = (1 − weight)·d + weight·min(d, 0) / tail.

    The stage model carries η. A sure amount is its own mean and CVaR, so the reference is only an offset.
    """

    def __init__(self, weight: float, tail: float) -> None:
        slopes = np.array([1 - weight + weight / tail, 1 - weight])
        super().__init__(slopes, intercepts=np.zeros(2), kinks=np.zeros(1))
        self._weight, self._tail = weight, tail

    def _slope(self, wealth: Numbers) -> Numbers:
        return np.ones(np.shape(wealth))

    def scaled(self, wealth: Numbers, reference: Numbers) -> Numbers:
        return self._height(wealth) - reference

    def certainty_equivalent(self, scaled: Numbers, reference: Numbers) -> Numbers:
        return scaled + reference

    def tangent_line(self, point: Numbers, reference: Numbers) -> tuple[Numbers, Numbers]:
        return self.marginal(point, reference), point - reference

    def mean_scaled(self, wealth: np.ndarray, probability: np.ndarray, reference: float) -> float:
        """Return mean-CVaR by sorting the outcomes, which is exact whatever threshold has been taken off them."""
        order = np.argsort(wealth)
        in_tail = np.diff(np.minimum(np.r_[0, probability[order].cumsum()], self._tail)) / self._tail
        mean, tail_mean = probability @ wealth, in_tail @ wealth[order]
        return float((1 - self._weight) * mean + self._weight * tail_mean - reference)

    def scaled_in_sample(self, wealth: np.ndarray, reference: float) -> np.ndarray:
        threshold = np.quantile(wealth, self._tail, method="inverted_cdf")
        return threshold + self.scaled(wealth - threshold, reference)

    def lines(self, centre: float, reference: float, steps: np.ndarray) -> np.ndarray:
        return np.column_stack([self._slopes, np.full(2, -reference)])
