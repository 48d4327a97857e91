"""How a run states a policy's value and its bound: as a certainty equivalent, or as the objective itself."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..scenarios import InputError
from .curves import Curve
from .tolerances import NEAR_THE_FLOOR
from .utility import Utility


class NoCertaintyEquivalent(InputError):
    """The edits' objective terms have taken a policy's objective above or below the utility of any wealth."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "with the edits' objective terms, no wealth has a utility equal to the objective, so there is no "
            "certainty equivalent; make those terms smaller, or use solve, which needs none"
        )


class Measure(ABC):
    """A rising function of the objective. Values, bounds and gaps are stated in it."""

    name: ClassVar[str]

    def __init__(self, utility: Utility, curve: Curve, weight: float) -> None:
        """`weight` is the sum of the weights of the objective's utility terms."""
        self._utility, self._curve, self._weight = utility, curve, weight

    @property
    def floor(self) -> float:
        """The least finite value that a policy can have."""
        return -math.inf

    @abstractmethod
    def of_scaled(self, scaled: float, reference: float) -> float:
        """Return the value of an objective whose mean term is `scaled`, in utility scaled at `reference`."""

    @abstractmethod
    def to_scaled(self, value: float, reference: float) -> float:
        """Return the mean scaled utility that has this value. This is the inverse of `of_scaled`."""

    @abstractmethod
    def slope_of_scaled(self, value: float, reference: float, richest: float) -> float:
        """Return the slope of `to_scaled` near a value. Marginal utility is taken at no more wealth than `richest`."""

    @abstractmethod
    def objective(self, value: float) -> tuple[float, float]:
        """Return the objective that has this value, and the objective's slope in the value."""

    @abstractmethod
    def size(self, value: float) -> float:
        """Return the amount by which the distance from this value up to a bound is divided, to give the gap."""

    @abstractmethod
    def certainty_equivalent(self, value: float) -> float | None:
        """Return the certainty equivalent that goes with a value, or None if this measure has none."""


class CertaintyEquivalent(Measure):
    """The sure amount c with weight × U(c) = objective."""

    name = "certainty equivalent"

    @property
    def floor(self) -> float:
        return self._curve.floor

    def of_scaled(self, scaled: float, reference: float) -> float:
        return float(self._curve.certainty_equivalent(np.float64(scaled), reference))

    def to_scaled(self, value: float, reference: float) -> float:
        return float(self._curve.scaled(np.float64(value), reference))

    def slope_of_scaled(self, value: float, reference: float, richest: float) -> float:
        near = np.clip(value, self.floor + NEAR_THE_FLOOR, richest) if math.isfinite(value) else reference
        return max(float(self._curve.marginal(near, reference)), 1e-100)

    def objective(self, value: float) -> tuple[float, float]:
        is_ruin = self._curve.has_ruin and value <= self.floor
        utility = -math.inf if is_ruin else float(self._utility(value))
        return self._weight * utility, self._weight * float(self._utility.slope(value))

    def size(self, value: float) -> float:
        return abs(value)

    def certainty_equivalent(self, value: float) -> float | None:
        return value


class PlainObjective(Measure):
    """The objective itself, read as money in multiples of initial wealth. The gap is then bound − objective."""

    name = "objective"

    def of_scaled(self, scaled: float, reference: float) -> float:
        return self._weight * float(self._utility(reference) + self._utility.slope(reference) * scaled)

    def to_scaled(self, value: float, reference: float) -> float:
        return float((value / self._weight - self._utility(reference)) / self._utility.slope(reference))

    def slope_of_scaled(self, value: float, reference: float, richest: float) -> float:
        return 1 / (self._weight * float(self._utility.slope(reference)))

    def objective(self, value: float) -> tuple[float, float]:
        return value, 1.0

    def size(self, value: float) -> float:
        return 1.0

    def certainty_equivalent(self, value: float) -> float | None:
        return None
