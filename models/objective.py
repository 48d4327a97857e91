"""What is maximised: the expectation of a weighted sum of utility terms, of wealth and of spending."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..scenarios import InputError, Tree
from .curves import Curve
from .utility import Utility, curve_of

_ROUNDING = 5e-7  # wealth this far below the utility's floor counts as on it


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

    spends: ClassVar[bool] = False
    concave: ClassVar[bool] = True  # in the decisions; otherwise an optimum is local, and has no bound
    needs_tree: ClassVar[str | None] = None  # what it is, and why value functions on a lattice cannot take it
    unit: ClassVar[str] = "× initial wealth"  # of the certainty equivalent
    caveats: ClassVar[tuple[str, ...]] = ()  # warnings for every result

    @cached_property
    def curve(self) -> Curve:
        return curve_of(self.utility)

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

    def certainty_equivalent(self, arguments: np.ndarray, weights: np.ndarray, reward: float) -> float:
        """The sure c with total × U(c) = Σ weights × U(arguments) + reward; −inf if an argument has no utility."""
        curve, poorest = self.curve, float(arguments.min())
        if poorest < curve.floor - _ROUNDING:
            return -np.inf
        value = poorest
        for _ in range(2):  # the first estimate is the reference for a precise second
            reference = max(value, curve.floor + 1e-12)
            scaled = curve.mean_scaled(arguments, weights / self.total, reference)
            scaled += self.scaled_reward(reward, reference) / self.total
            value = float(curve.certainty_equivalent(scaled, reference))
            if value == np.inf:
                raise InputError("the edits' objective terms exceed the utility of any wealth; make them smaller")
        return value

    def scaled_reward(self, reward: Any, reference: Any) -> Any:
        """An objective term from an edit, which is in units of utility, as scaled utility."""
        with np.errstate(over="ignore"):
            return reward / np.maximum(self.utility.slope(reference), 1e-300)


@dataclass(frozen=True, eq=False)
class Spending(Objective):
    """E [Σ d_t · U(C_t) + bequest · d_T · U(W_T)]. The stage has C_t."""

    spends = True
    unit = "× initial wealth, each period"

    @property
    def yield_of_wealth(self) -> float:
        return 1 / (len(self.spending_weights) + bool(self.weights[-1]))

    @property
    def todays_precision(self) -> float:
        """Today's term is one of many, so its spending could be several percent off and yet lose under 1 bp."""
        return min(2 * float(self.spending_weights[0]) / self.total, 1.0)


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
