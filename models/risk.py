"""Nested risk measures, which take the place of the expectation over each period's outcomes in Bellman's equation.

Every measure here is an optimized certainty equivalent (Ben-Tal and Teboulle). With Z for the value of all that follows
a decision, outcome by outcome,

    ρ(Z) = the maximum over a *threshold* η of   η + E φ(Z − η).

The *gain* φ is concave and never falls, with φ(0) = 0 and φ(d) ≤ d. At the best threshold, the *adjusted probabilities*
q = p × φ'(Z − η) sum to 1, and are the slopes of ρ in Z. So a solver needs nothing of a measure but φ and its slope.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .curves import ExponentialCurve, safe_exp
from .fields import FieldError, by_decision
from .tolerances import TINY

_BISECTIONS = 52  # each gains a binary digit of the threshold
_SAMPLES = np.r_[-np.geomspace(10, 1e-4, 21), 0, np.geomspace(1e-4, 10, 21)]  # where a gain is checked
_ROUNDING = 1e-9  # relative to the numbers that are compared
_CAPPED_SLOPE = 1e100  # a steeper gain may have been capped against overflow
_LEAST_TAIL = 1e-4  # an LP holds 1 / tail as a coefficient


class RiskMeasure(ABC):
    """The base of nested risk measures. To add your own, state its gain φ and the slope of φ.

    The measure of some outcomes' values Z is the maximum over a threshold η of η + E φ(Z − η). The gain must be concave
    and never fall, with φ(0) = 0 and φ(d) ≤ d. Values are in the objective's own units. An expectation has φ(d) = d.

    Example:
        A measure that counts a shortfall below the threshold twice, and an excess by half:

            class Cautious(RiskMeasure):
                def gain(self, excess, period):
                    return excess * self.slope(excess, period)

                def slope(self, excess, period):
                    return np.where(excess < 0, 2.0, 0.5)
    """

    @abstractmethod
    def gain(self, excess: np.ndarray, period: int) -> np.ndarray:
        """Return φ of each entry of an array.

        Args:
            excess: The amounts by which some outcomes' values exceed the threshold.
            period: The period of the outcomes, which is 0 for the coming one.
        """

    @abstractmethod
    def slope(self, excess: np.ndarray, period: int) -> np.ndarray:
        """Return the slope of φ at each entry of an array. At a kink, the slope on either side will do.

        Args:
            excess: The amounts by which some outcomes' values exceed the threshold.
            period: The period of the outcomes, which is 0 for the coming one.
        """


def _in_period(value: float | Sequence[float], period: int) -> float:
    return float(np.asarray(value)[period] if np.ndim(value) else np.asarray(value))


@dataclass(frozen=True)
class NestedCVaR(RiskMeasure):
    """Each period's outcomes count by (1 − weight) × their mean + weight × the mean of their worst `tail`.

    Args:
        weight: From 0, which is the plain expectation, to 1. One number, or a list by period.
        tail: The share of the outcomes that count as the worst: 0.05 for 5%. One number, or a list by period.

    Example:
        import dataclasses

        dataclasses.replace(problem, risk=NestedCVaR(weight=0.5, tail=0.05))
    """

    weight: float | Sequence[float]
    tail: float | Sequence[float]

    def gain(self, excess: np.ndarray, period: int) -> np.ndarray:
        return excess * self.slope(excess, period)

    def slope(self, excess: np.ndarray, period: int) -> np.ndarray:
        weight = _in_period(self.weight, period)
        return 1 - weight + weight / _in_period(self.tail, period) * (excess < 0)


@dataclass(frozen=True)
class NestedEntropic(RiskMeasure):
    """Each period's outcomes, with the values Z, count by −log E exp(−aversion × Z) / aversion.

    Args:
        aversion: From 0, which is the plain expectation, upward. One number, or a list by period. Values are in the
            objective's own units, which with linear utility are multiples of initial wealth.

    Example:
        import dataclasses

        dataclasses.replace(problem, utility=LinearUtility(), of="final_wealth", risk=NestedEntropic(aversion=3))
    """

    aversion: float | Sequence[float]

    def gain(self, excess: np.ndarray, period: int) -> np.ndarray:
        aversion = _in_period(self.aversion, period)
        return ExponentialCurve(aversion).scaled(excess, 0.0) if aversion else excess

    def slope(self, excess: np.ndarray, period: int) -> np.ndarray:
        return safe_exp(-_in_period(self.aversion, period) * excess)


RISKS_BY_NAME: dict[str, Any] = {"cvar": NestedCVaR, "entropic": NestedEntropic}  # as stored files name them


class Adjusted(NamedTuple):
    """A risk measure of the outcomes at some nodes."""

    value: np.ndarray  # (nodes,)
    probability: np.ndarray  # (nodes, outcomes) the adjusted probabilities


class Risk:
    """A problem's risk measure in the form that solvers need, which is for values that are scaled by a `unit`.

    A scaled value z stands for unit × z + a constant in the objective's own units. The constant changes nothing.

    Attributes:
        samples: (periods, samples) the gain at some fixed points, by which two measures can be told apart.
        is_coherent: Whether twice the values have twice the measure. The gain is then two straight lines, and the unit
            changes nothing either.
    """

    def __init__(self, measure: RiskMeasure, periods: int) -> None:
        self.measure, self._last_period = measure, periods - 1  # a block at the horizon has one outcome, and no risk
        self.samples = np.array([measure.gain(_SAMPLES, period) for period in range(periods)], float)
        doubled = np.array([measure.gain(2 * _SAMPLES, period) for period in range(periods)], float)
        self.is_coherent = np.allclose(doubled, 2 * self.samples, _ROUNDING, 0)

    def gain(self, excess: np.ndarray, period: int, unit: Any) -> np.ndarray:
        return self.measure.gain(unit * excess, min(period, self._last_period)) / unit

    def slope(self, excess: np.ndarray, period: int, unit: Any) -> np.ndarray:
        return self.measure.slope(unit * excess, min(period, self._last_period))

    def adjust(self, values: np.ndarray, probability: np.ndarray, period: int, unit: Any) -> Adjusted:
        """Return the measure of each row of `values`, (nodes, outcomes). The other arrays broadcast to that shape."""
        if self.is_coherent:
            adjusted = self._by_sorting(values, probability, period)
            return Adjusted(np.vecdot(adjusted, values), adjusted)
        low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
        for _ in range(_BISECTIONS):  # the adjusted probabilities rise with the threshold
            middle = (low + high) / 2
            is_too_high = np.vecdot(probability, self.slope(values - middle, period, unit))[:, None] > 1
            low, high = np.where(is_too_high, low, middle), np.where(is_too_high, middle, high)
        value = low[:, 0] + np.vecdot(probability, self.gain(values - low, period, unit))
        # The probabilities jump where the gain has a kink. A mean of those on both sides sums to 1.
        ends = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
        least, most = (probability * self.slope(values - end, period, unit) for end in ends)
        share = (1 - least.sum(axis=1)) / np.maximum((most - least).sum(axis=1), TINY)
        return Adjusted(value, least + np.clip(share, 0, 1)[:, None] * (most - least))

    def _by_sorting(self, values: np.ndarray, probability: np.ndarray, period: int) -> np.ndarray:
        """Give every outcome its least adjusted probability, and hand out the rest from the worst outcome up."""
        most, least = self.slope(np.array([-1.0, 1.0]), period, 1.0)
        rows, order = np.arange(len(values))[:, None], values.argsort(axis=1)
        room = (most - least) * np.broadcast_to(probability, values.shape)[rows, order]
        extra = np.empty(values.shape)
        extra[rows, order] = np.clip(1 - least - (room.cumsum(axis=1) - room), 0, room)
        return least * probability + extra


def risk_of(measure: RiskMeasure | None, periods: int) -> Risk | None:
    """Return a measure in the form that solvers need, or None if the measure is the plain expectation."""
    risk = None if measure is None else Risk(measure, periods)
    return None if risk is None or np.allclose(risk.samples, _SAMPLES, _ROUNDING / 1e3, 0) else risk


def check_risk(measure: object, periods: int) -> None:
    """Refuse a risk measure whose numbers are out of range, or whose gain would make a bound false."""
    if not isinstance(measure, RiskMeasure):
        raise FieldError("risk", "give a risk measure, such as NestedCVaR(weight=0.5, tail=0.05)")
    ranges = {"weight": (0, 1), "tail": (_LEAST_TAIL, 1), "aversion": (0, 1e6)}
    for name, value in vars(measure).items() if type(measure) in RISKS_BY_NAME.values() else ():
        (low, high), numbers = ranges[name], by_decision(f"risk.{name}", value, periods)
        if not ((numbers >= low) & (numbers <= high)).all():
            hint = "; write 0.05 for 5%" if high == 1 else ""
            raise FieldError(f"risk.{name}", f"give numbers from {low:g} to {high:,.0f}{hint}")
    for period in range(periods):
        if fault := _fault_of_gain(measure, period):
            raise FieldError("risk", f"in period {period}, {fault}")


def _fault_of_gain(measure: RiskMeasure, period: int) -> str | None:
    gain, slope = (np.asarray(method(_SAMPLES, period), float) for method in (measure.gain, measure.slope))
    if not (gain.shape == slope.shape == _SAMPLES.shape and np.isfinite([gain, slope]).all()):
        return "gain and slope must each return a finite number for every entry of an array; use NumPy's functions"
    rounding = _ROUNDING * (np.abs(gain) + np.abs(_SAMPLES))
    if gain[_SAMPLES == 0].any() or (gain > _SAMPLES + rounding).any():
        return "the gain must be 0 at 0, and never above the excess itself; shift or scale the gain"
    # Each tangent must lie above the gain at both neighbouring samples.
    rise, step, rounding = np.diff(gain), np.diff(_SAMPLES), rounding[1:] + rounding[:-1]
    is_concave = (slope[1:] * step <= rise + rounding) & (rise <= slope[:-1] * step + rounding)
    if (slope < 0).any() or not (is_concave | (slope[:-1] > _CAPPED_SLOPE)).all():
        return "the gain must be concave and never fall, and slope must be its derivative; correct one of the two"
    return None
