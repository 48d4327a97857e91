"""The objective: the expectation of a sum of utility terms, plus the linear terms that edits put on the stages.

    maximise   E  Σ over periods t  [ Σ over terms k  weight_k,t · U(coefficients_k · state)  +  reward_t ]

This is the only statement of the objective. Every solver, bound and valuation reads `Objective.terms`, and none of them
knows whether a term is of wealth, of spending, of a bequest or of an edit's own. Terms with other utilities than U are
in the objective's `addends`, and count among the rewards. With a nested `risk`, the value of a decision is its own
terms and reward, plus a risk measure of the terms on arrival and the next decision's value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pyomo.environ as pyo

from ..scenarios import Tree
from .curves import Curve
from .dynamics import Dynamics, Role
from .measures import CertaintyEquivalent, Measure, NoCertaintyEquivalent
from .risk import Adjusted, Risk
from .tolerances import LP_TOLERANCE, ON_THE_FLOOR, RULE_TOLERANCE, TINY
from .utility import Utility, curve_of

WEALTH, SPENDING, NOTHING = "wealth", "spending", "nothing"  # the names of the built-in terms
_UNIT_STEP = 16.0  # the unit of the weights is a power of this, so that dividing by the unit rounds nothing


class UtilityTerm(NamedTuple):
    """The utility of a linear function of the state, with a weight in each period."""

    name: str
    weights: np.ndarray  # (periods,) 0 in a period that lacks the term
    coefficients: np.ndarray  # on the first states; later states have 0
    on_arrival: bool  # True for the state at the period's end, and False for the state just after the decision

    @property
    def is_added(self) -> bool:
        """Whether an edit added the term."""
        return self.name not in (WEALTH, SPENDING, NOTHING)

    def slopes(self, states: int) -> np.ndarray:
        """Return the coefficients on all of so many states."""
        return np.append(self.coefficients, np.zeros(states - len(self.coefficients)))


class TermsOnTree(NamedTuple):
    """The utility terms on some branches of a tree, with a row for each term at each node.

    A row's amount is linear in one decision: on_after · the state after it + on_before · the state before it +
    constant.
    """

    name: np.ndarray  # (rows,) the name of the `UtilityTerm`
    node: np.ndarray  # (rows,) where the utility is taken
    decision: np.ndarray  # (rows,)
    weight: np.ndarray  # (rows,) the term's weight × the node's probability
    on_after: np.ndarray  # (rows, states)
    on_before: np.ndarray  # (rows, states) zeros, except in linearised growth
    constant: np.ndarray  # (rows,)

    def amounts(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return each row's amount from the states before and after each decision, both (decisions, states)."""
        products = self.on_after * after[self.decision] + self.on_before * before[self.decision]
        return products.sum(axis=1) + self.constant


@dataclass(frozen=True, eq=False)
class Objective:
    """A weighted sum of utility terms. The subclasses state the terms, and say where they differ from such a sum."""

    utility: Utility  # of multiples of initial wealth
    terms: tuple[UtilityTerm, ...]
    weight_unit: float = 1.0  # the terms hold the stated weights divided by this, so that none swamps an LP
    measured_by: type[Measure] = CertaintyEquivalent
    addends: tuple[Addend, ...] = ()
    risk: Risk | None = None  # what takes the place of the expectation over each period's outcomes

    spends: ClassVar[bool] = False  # whether each decision chooses an amount to spend
    concave: ClassVar[bool] = True  # in the decisions; otherwise an optimum is only local, and has no bound
    needs_tree: ClassVar[str | None] = None  # for a message: why value functions on a lattice cannot take it
    instead_of_a_tree: ClassVar[str] = ""  # for that message: another cure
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
        """The total weight, (periods + 1,), of the terms that the decisions from each date on can still change."""
        by_period = np.sum([term.weights for term in self.terms], axis=0)
        return np.append(by_period[::-1].cumsum()[::-1], 0)

    @property
    def total(self) -> float:
        """The sum of the weights of all terms in all periods."""
        return float(self.remaining[0])

    @property
    def parts(self) -> tuple[Objective, ...]:
        """The objective and its addends. Each part has one utility, and the terms of that utility."""
        return self, *self.addends

    @property
    def built_in_weight(self) -> float:
        """The sum of the weights of the built-in terms, with each term weighed by the money that it takes."""
        return float(sum(term.weights.sum() for term in self.terms if not term.is_added))

    def with_moderate_weights(self) -> Self:
        """Return the same objective in a unit in which the weights sum to about the `built_in_weight`."""
        excess = self.total / (self.built_in_weight * self.weight_unit)
        unit = _UNIT_STEP ** math.floor(math.log(max(excess, 1), _UNIT_STEP))
        terms = tuple(term._replace(weights=term.weights / unit) for term in self.terms)
        return replace(self, terms=terms, weight_unit=self.weight_unit * unit)

    def scaled(self, amounts: np.ndarray, reference: Any) -> np.ndarray:
        """Return the utility of some amounts, in the whole objective's utility as scaled at a reference."""
        return self.curve.scaled(amounts, reference)

    def marginal(self, amounts: np.ndarray, reference: Any) -> np.ndarray:
        """Return the slope of `scaled`."""
        return self.curve.marginal(amounts, reference)

    def safe_amount(self, reference: Any) -> Any:
        """Return an amount at which the slope of `scaled` is moderate."""
        return reference

    def terms_of(self, period: int) -> list[UtilityTerm]:
        """Return the terms that have any weight in a period, with those at the decision first."""
        return sorted((term for term in self.terms if term.weights[period]), key=lambda term: term.on_arrival)

    def weights_of(self, name: str) -> np.ndarray:
        """Return a term's weights, (periods,), or zeros if the objective lacks that term."""
        return next((term.weights for term in self.terms if term.name == name), 0 * self.terms[0].weights)

    def add_to(self, stage: Any) -> None:
        """Add any variables and constraints that this objective needs to the block of a decision."""

    def on_tree(
        self, dynamics: Dynamics, tree: Tree, ends: np.ndarray, probability: np.ndarray, decision: np.ndarray
    ) -> TermsOnTree:
        """List the terms on some branches of a tree, in the linear form that an LP needs.

        Each array is (branches,): the node that the branch `ends` in, the branch's `probability`, and the caller's
        number for the `decision` that the branch leaves.
        """
        decisions, first_branch = np.unique(decision, return_index=True)
        at_decisions = decisions, tree.parent[ends[first_branch]], np.bincount(decision, probability)[decisions]
        tables = []
        for term in self.terms:
            source, node, chance = (decision, ends, probability) if term.on_arrival else at_decisions
            weight = term.weights[tree.depth[node] - term.on_arrival]
            source, node, weight = (column[weight > 0] for column in (source, node, chance * weight))
            slopes = np.tile(term.slopes(len(dynamics.names)), (len(node), 1))
            linear_form = slopes, 0 * slopes, np.zeros(len(node))
            if term.on_arrival:
                linear_form = self._on_arrival(slopes, dynamics, tree, node)
            tables.append((np.full(len(node), term.name), node, source, weight, *linear_form))
        return TermsOnTree(*map(np.concatenate, zip(*tables, strict=True)))

    def _on_arrival(
        self, slopes: np.ndarray, dynamics: Dynamics, tree: Tree, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `on_after`, `on_before` and `constant` for a term that is taken on arrival at some nodes."""
        period = tree.returns[nodes], tree.depth[nodes]
        return slopes * dynamics.growth(*period), 0 * slopes, (slopes * dynamics.flow(*period)).sum(axis=1)

    def exact_amounts(self, arriving: np.ndarray, earlier: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return what utility is taken of at some nodes, from a term's amounts on `arriving` and a period `earlier`."""
        return arriving

    def linearised(self, tree: Tree, wealth: np.ndarray) -> Objective:
        """Return a concave objective that agrees with this one near some wealth at each node of a tree."""
        return self

    def widened(self, final_wealth_range: Callable[[], tuple[float, float]]) -> Objective:
        """Return an objective that holds over the range of final wealth that edits allow, which is costly to find."""
        return self

    @property
    def is_coherent(self) -> bool:
        """Whether twice the utility in every outcome is worth twice as much, as under a plain expectation."""
        return self.risk is None or self.risk.is_coherent

    def unit_of_risk(self, reference: Any) -> Any:
        """Return the `unit` that `Risk` needs for utility that is scaled at a reference."""
        return 1.0 if self.is_coherent else 1 / self.scaled_reward(1.0, reference)

    def adjust(self, period: int, scaled: np.ndarray, probability: np.ndarray, reference: np.ndarray) -> Adjusted:
        """Return the risk measure of a period's outcomes, (nodes, outcomes), in utility scaled at each `reference`."""
        assert self.risk is not None
        return self.risk.adjust(scaled, probability, period, self.unit_of_risk(reference[:, None]))

    def value(
        self, amounts: np.ndarray, weights: np.ndarray, reward: float, nested: Callable[[float], float] | None = None
    ) -> float:
        """Return Σ weights × U(amounts) + reward in the objective's measure, or −inf if an amount has no utility.

        If `nested` is given, it takes the place of that sum. It returns a value in utility scaled at a reference.
        """
        curve, weights = self.curve, weights / self.total
        if amounts.min() < curve.floor - RULE_TOLERANCE:
            return -np.inf
        if curve.has_ruin and (amounts[weights > 0] <= curve.floor).any():
            return self.measure.floor
        reference = self._reference(amounts, weights)
        scaled = curve.mean_scaled(amounts, weights, reference) + self.scaled_reward(reward, reference) / self.total
        value = self.measure.of_scaled(nested(reference) / self.total if nested else scaled, reference)
        if value == np.inf and reward:
            raise NoCertaintyEquivalent
        return value

    def _reference(self, amounts: np.ndarray, probability: np.ndarray) -> float:
        """Return about the certainty equivalent of some amounts, at which their utility can be scaled precisely."""
        curve, least = self.curve, self.curve.floor + ON_THE_FLOOR
        poorest = max(float(amounts.min()), least)  # nothing overflows when utility is scaled here
        estimate = float(curve.certainty_equivalent(curve.mean_scaled(amounts, probability, poorest), poorest))
        return max(min(estimate, float(amounts.max())), least)

    def scaled_by_path(self, amounts: np.ndarray, weights: np.ndarray, rewards: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the objective of each of some equally likely paths as mean scaled utility, and the reference.

        `amounts` is (terms, paths), with a weight for each term and a reward for each path.
        """
        reference = self._reference(amounts.ravel(), np.repeat(weights, len(rewards)) / self.total / len(rewards))
        scaled = weights @ self.curve.scaled_in_sample(amounts, reference) + self.scaled_reward(rewards, reference)
        return scaled / self.total, reference

    def scaled_reward(self, reward: Any, reference: Any) -> Any:
        """Turn a linear objective term, which is in units of utility, into utility scaled at a reference."""
        with np.errstate(over="ignore"):
            return reward / np.maximum(self.weight_unit * self.utility.slope(reference), TINY)


@dataclass(frozen=True, eq=False)
class Addend(Objective):
    """The terms that edits have added with one other utility V. They are scaled like rewards, by the `main` part."""

    main: Objective = field(kw_only=True)

    def raw(self, amounts: np.ndarray) -> np.ndarray:
        """Return V itself."""
        return self.utility(np.maximum(amounts, self.curve.floor + ON_THE_FLOOR))

    def raw_slope(self, amounts: np.ndarray) -> np.ndarray:
        return self.utility.slope(np.maximum(amounts, self.curve.floor + ON_THE_FLOOR))

    def scaled(self, amounts: np.ndarray, reference: Any) -> np.ndarray:
        return self.main.scaled_reward(self.raw(amounts), reference)

    def marginal(self, amounts: np.ndarray, reference: Any) -> np.ndarray:
        return self.main.scaled_reward(self.raw_slope(amounts), reference)

    def safe_amount(self, reference: Any) -> Any:
        return max(1.0, self.curve.floor + 1)


@dataclass(frozen=True, eq=False)
class Spending(Objective):
    """E [Σ d_t · length_t · U(C_t) + bequest · d_T · U(W_T)], with spending C_t, discounts d_t and final wealth W_T."""

    lengths: np.ndarray = field(kw_only=True)  # by period; spending is paid so many times

    spends = True
    unit = "× initial wealth, each period"

    @property
    def built_in_weight(self) -> float:
        return float(self.remaining_in_money[0])

    @cached_property
    def _deciding(self) -> np.ndarray:
        """Return the period in which each period's spending is decided, (periods,).

        A period decides its own spending, except that a block at the horizon carries the last decision's spending.
        """
        return np.cumsum(self.lengths > 0) - 1

    @cached_property
    def spending_weights(self) -> np.ndarray:
        """The whole weight of each period's spending, (periods,), with any part that the horizon's block has taken."""
        return np.bincount(self._deciding, self.weights_of(SPENDING))[self._deciding]

    @cached_property
    def _last_weight(self) -> float:
        """The weight of the last spending, for one unit of time."""
        return float(self.spending_weights[-1] / self.lengths[self._deciding[-1]])

    @cached_property
    def bequest_in_periods(self) -> float:
        """About how many periods' spending is left as a bequest, and at least 1: bequest^(1/γ) for power utility."""
        ratio = self.weights_of(WEALTH)[-1] / max(self._last_weight, TINY)
        spending = max(self.curve.floor, 0) + 1 / (self.lengths.sum() + 1)
        amounts = self.curve.grid()
        worth_leaving = amounts[ratio * self.curve.marginal(amounts, spending) >= 1]
        return float(np.clip(worth_leaving.max(initial=0) / spending, 1, max(ratio, 1)))

    @cached_property
    def remaining_in_money(self) -> np.ndarray:
        """The weight that remains at each decision, (periods,), with the bequest weighed by the money that it takes."""
        bequest = min(self.weights_of(WEALTH)[-1], self.bequest_in_periods * self._last_weight)
        return self.weights_of(SPENDING)[::-1].cumsum()[::-1][self._deciding] + bequest


@dataclass(frozen=True, eq=False)
class Growth(Objective):
    """E Σ U(W_t / W_t−1), which is not concave in the decisions.

    Solvers see growth linearised around some wealth W̄ at each node, as r + (W_t − r·W_t−1) / W̄_t−1 with
    r = W̄_t / W̄_t−1. Until then, an LP sees W_t itself, which serves to test the rules alone.
    """

    around: tuple[np.ndarray, np.ndarray] | None = None  # W̄_t−1 and r, each (nodes,)

    concave = False
    needs_tree = 'of = "growth", which is linearised node by node'
    unit = "growth a period"
    caveats = ("utility of growth is not concave, so this optimum is local and no bound is proved",)

    def linearised(self, tree: Tree, wealth: np.ndarray) -> Objective:
        return replace(self, around=(wealth[tree.parent], wealth / wealth[tree.parent]))

    def exact_amounts(self, arriving: np.ndarray, earlier: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        if self.around is None:
            return arriving / np.maximum(earlier, TINY)
        base, ratio = (by_node[nodes] for by_node in self.around)
        return ratio + (arriving - ratio * earlier) / base

    def _on_arrival(
        self, slopes: np.ndarray, dynamics: Dynamics, tree: Tree, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        on_after, on_before, constant = super()._on_arrival(slopes, dynamics, tree, nodes)
        if self.around is None:
            return on_after, on_before, constant
        base, ratio = (by_node[nodes] for by_node in self.around)
        return on_after / base[:, None], -slopes * (ratio / base)[:, None], ratio + constant / base


@dataclass(frozen=True, eq=False)
class TailMean(Objective):
    """Mean-CVaR of final wealth in Rockafellar and Uryasev's form, η + E φ(W_T − η). `TailCurve` states φ."""

    threshold_range: tuple[float, float] = (-np.inf, np.inf)  # contains all final wealth, and so the best η

    needs_tree = "mean-CVaR, whose value hangs on paths too rare to sample"
    instead_of_a_tree = ', or a nested CVaR, which a lattice can take: utility = "linear" with objective.risk'

    def widened(self, final_wealth_range: Callable[[], tuple[float, float]]) -> Objective:
        (low, high), (poorest, richest) = self.threshold_range, final_wealth_range()
        if poorest >= low - LP_TOLERANCE and richest <= high + LP_TOLERANCE:
            return self
        return replace(self, threshold_range=(min(low, poorest), max(high, richest)))

    def add_to(self, stage: Any) -> None:
        """Add the threshold η. It is chosen today, earns its own value as a reward, and is carried to the end."""
        threshold = stage.carry("cvar_threshold")
        stage.states[-1] = threshold._replace(role=Role.THRESHOLD)
        if stage.period > 0:
            stage.cvar_carried = pyo.Constraint(expr=threshold.after == threshold.before)
        else:
            threshold.after.bounds = self.threshold_range  # this cuts nothing off, and keeps every LP bounded
            stage.cvar_reward = pyo.Objective(expr=threshold.after, sense=pyo.maximize)
