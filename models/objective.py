"""What is maximised: the expectation of a weighted sum of utility terms, of wealth and of spending."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..scenarios import Tree
from .curves import Curve
from .measures import CertaintyEquivalent, Measure, NoCertaintyEquivalent
from .utility import Utility, curve_of

_ROUNDING = 5e-7  # wealth this far below the utility's floor counts as on it
_UNIT_STEP = 16.0  # a unit of weights is a power of this, so that dividing by it rounds nothing


class LinearArgument(NamedTuple):
    """The argument of utility at some nodes: own × wealth there + parent × wealth at the parent + constant."""

    own: np.ndarray
    parent: np.ndarray
    constant: np.ndarray


@dataclass(frozen=True, eq=False)
class Objective:
    """E Σ weight_t · U(W_t). The other objectives are its subclasses, and say where they differ."""

    utility: Utility  # of multiples of initial wealth
    weights: np.ndarray  # (periods + 1,) of wealth, by date
    spending_weights: np.ndarray  # (periods,) by decision
    # The weights are the stated ones divided by this, so that a huge weight does not swamp an LP.
    weight_unit: float = field(default=1.0, kw_only=True)
    measured_by: type[Measure] = field(default=CertaintyEquivalent, kw_only=True)

    spends: ClassVar[bool] = False
    concave: ClassVar[bool] = True  # in the decisions; otherwise an optimum is local, and has no bound
    needs_tree: ClassVar[str | None] = None  # what it is, and why value functions on a lattice cannot take it
    unit: ClassVar[str] = "× initial wealth"  # of the certainty equivalent
    caveats: ClassVar[tuple[str, ...]] = ()  # warnings for every result

    @cached_property
    def curve(self) -> Curve:
        return curve_of(self.utility)

    @cached_property
    def measure(self) -> Measure:
        return self.measured_by(self.utility, self.curve, self.weight_unit * self.total)

    @cached_property
    def remaining(self) -> np.ndarray:
        """(periods + 1,) the weight of the terms that the decisions from each date on can still change."""
        by_decision = self.weights[1:] + self.spending_weights
        return np.append(by_decision[::-1].cumsum()[::-1], 0)

    @property
    def total(self) -> float:
        return float(self.remaining[0])

    @property
    def yield_of_wealth(self) -> float:
        """For scaling: about the certainty equivalent of a unit of today's wealth, if it earned nothing."""
        return 1.0

    @property
    def todays_precision(self) -> float:
        """The share of a basis point that today's decision should lose at most."""
        return 1.0

    @property
    def typical_amount(self) -> float:
        """Where to put tangents while nothing is known: the same, if that has any utility."""
        return self.yield_of_wealth if self.yield_of_wealth > self.curve.floor else 1.0

    @property
    def typical_spending(self) -> float:
        """Where to put the tangents of spending while nothing is known."""
        return self.typical_amount

    @cached_property
    def remaining_in_money(self) -> np.ndarray:
        """This is `remaining`, (periods,), with each term weighed by the money that goes to that term."""
        return self.remaining[:-1]

    @cached_property
    def spending_shares(self) -> np.ndarray:
        """Each decision spends about this share of its wealth, (periods,)."""
        return self.spending_weights / self.remaining_in_money

    def add_to(self, stage: Any) -> None:
        """Add any variables and constraints that this objective needs to the block of a decision."""

    def arguments(self, tree: Tree, wealth: np.ndarray) -> np.ndarray:
        """(nodes,) what utility is taken of, from wealth by node."""
        return wealth

    def linear_argument(self, tree: Tree, nodes: np.ndarray) -> LinearArgument:
        """The same for an LP."""
        return LinearArgument(np.ones(len(nodes)), np.zeros(len(nodes)), np.zeros(len(nodes)))

    def linearised(self, wealth: np.ndarray) -> Objective:
        """A concave objective that agrees with this one near some wealth by node. A concave one returns itself."""
        return self

    def typical_terms(self, wealth: np.ndarray, growth: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For scaling: about what utility is taken of, and its slope in today's money.

        All arrays are (paths, periods): wealth at a period's end, its growth since today, and wealth at its start.
        """
        return wealth, growth

    def value(self, arguments: np.ndarray, weights: np.ndarray, reward: float) -> float:
        """Return Σ weights × U(arguments) + reward in the objective's measure; −inf if an argument has no utility."""
        curve, poorest = self.curve, float(arguments.min())
        if poorest < curve.floor - _ROUNDING:
            return -np.inf
        weights, reference = weights / self.total, max(poorest, curve.floor + 1e-12)
        estimate = float(curve.certainty_equivalent(curve.mean_scaled(arguments, weights, reference), reference))
        # That estimate of the certainty equivalent is the reference for a precise second.
        reference = max(min(estimate, float(arguments.max())), curve.floor + 1e-12)
        scaled = curve.mean_scaled(arguments, weights, reference)
        value = self.measure.of_scaled(scaled + self.scaled_reward(reward, reference) / self.total, reference)
        if value == np.inf and reward:
            raise NoCertaintyEquivalent
        return value

    def scaled_reward(self, reward: Any, reference: Any) -> Any:
        """An objective term from an edit, which is in units of utility, as scaled utility."""
        with np.errstate(over="ignore"):
            return reward / np.maximum(self.weight_unit * self.utility.slope(reference), 1e-300)


@dataclass(frozen=True, eq=False)
class Spending(Objective):
    """E [Σ d_t · U(C_t) + bequest · d_T · U(W_T)]. The stage has C_t."""

    spends = True
    unit = "× initial wealth, each period"

    def with_moderate_weights(self) -> Spending:
        """Return the same objective with weights that sum to about the number of periods that it pays for."""
        excess = self.total / self.remaining_in_money[0]
        unit = _UNIT_STEP ** math.floor(math.log(max(excess, 1), _UNIT_STEP))
        weights, spending_weights = self.weights / unit, self.spending_weights / unit
        return replace(self, weights=weights, spending_weights=spending_weights, weight_unit=unit)

    @cached_property
    def _bequest_in_periods(self) -> float:
        """About how many periods' spending is left as a bequest, if more than one: bequest^(1/γ) for power utility."""
        ratio = self.weights[-1] / max(self.spending_weights[-1], 1e-300)
        spending = max(self.curve.floor, 0) + 1 / len(self.weights)
        amounts = self.curve.all_wealth()
        worth_leaving = amounts[ratio * self.curve.marginal(amounts, spending) >= 1]
        return float(np.clip(worth_leaving.max(initial=0) / spending, 1, max(ratio, 1)))

    @cached_property
    def remaining_in_money(self) -> np.ndarray:
        bequest = min(self.weights[-1], self._bequest_in_periods * self.spending_weights[-1])
        return self.spending_weights[::-1].cumsum()[::-1] + bequest

    @cached_property
    def _even_spending(self) -> float:
        """What a unit of today's wealth pays for in each period, if it earns nothing."""
        return 1 / (len(self.spending_weights) + bool(self.weights[-1]) * self._bequest_in_periods)

    @cached_property
    def yield_of_wealth(self) -> float:
        if self._bequest_in_periods == 1 or self._even_spending <= self.curve.floor:
            return self._even_spending
        amounts = self._even_spending * np.array([1, self._bequest_in_periods])
        weights = np.array([self.spending_weights.sum(), self.weights[-1]]) / self.total
        return float(self.curve.equivalents(amounts[None], weights)[0])

    @property
    def typical_spending(self) -> float:
        return self._even_spending if self._even_spending > self.curve.floor else self.typical_amount

    @property
    def todays_precision(self) -> float:
        """Today's term is one of many, so its spending could be several percent off and yet lose under 1 bp."""
        return min(2 * float(self.spending_shares[0]), 1.0)


@dataclass(frozen=True, eq=False)
class Growth(Objective):
    """E Σ U(W_t / W_t−1). Solvers see it linearised, as r + (W_t − r·W_t−1) / W̄_t−1 with r = W̄_t / W̄_t−1."""

    around: np.ndarray | None = None  # (nodes,) W̄; with None, growth is exact

    concave = False
    needs_tree = 'of = "growth", which is linearised node by node'
    unit = "growth a period"
    caveats = ("utility of growth is not concave, so this optimum is local and no bound is proved",)

    def linearised(self, wealth: np.ndarray) -> Objective:
        return replace(self, around=wealth)

    def typical_terms(self, wealth: np.ndarray, growth: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(held.shape), growth / held

    def arguments(self, tree: Tree, wealth: np.ndarray) -> np.ndarray:
        own, earlier = wealth[1:], wealth[tree.parent[1:]]
        if self.around is None:
            return np.r_[1, own / np.maximum(earlier, 1e-300)]
        linear = self.linear_argument(tree, np.arange(1, len(wealth)))
        return np.r_[1, linear.own * own + linear.parent * earlier + linear.constant]

    def linear_argument(self, tree: Tree, nodes: np.ndarray) -> LinearArgument:
        assert self.around is not None
        earlier = self.around[tree.parent[nodes]]
        ratio = self.around[nodes] / earlier
        return LinearArgument(1 / earlier, -ratio / earlier, ratio)


@dataclass(frozen=True, eq=False)
class TailMean(Objective):
    """Mean-CVaR of final wealth, as η + E φ(W_T − η). See `TailCurve`."""

    threshold_range: tuple[float, float] = (-np.inf, np.inf)  # holds all final wealth, and so the best η

    needs_tree = "mean-CVaR, whose value hangs on paths too rare to sample"

    def add_to(self, stage: Any) -> None:
        """η is chosen today, earns its own value, and comes off final wealth."""
        threshold = stage.carry("cvar_threshold")
        stage.states[-1] = threshold._replace(worth=-1.0)
        if stage.period > 0:
            stage.cvar_carried = pyo.Constraint(expr=threshold.after == threshold.before)
        else:
            threshold.after.bounds = self.threshold_range  # this cuts nothing off, and keeps every LP bounded
            stage.cvar_reward = pyo.Objective(expr=threshold.after, sense=pyo.maximize)
