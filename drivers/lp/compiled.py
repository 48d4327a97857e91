"""A problem with its stages compiled: what every method works on."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models import Problem
from ...models.curves import Curve, PowerCurve
from ...models.data import ProblemData
from ...models.dynamics import Dynamics
from ...models.measures import Measure
from ...models.objective import Objective
from ...models.scenario import ScenarioModel
from ...scenarios import Lattice, Tree
from ...scenarios.chain import Chain
from .stage import Stage
from .variants import Variants


@dataclass(frozen=True, eq=False)
class Compiled:
    """Nodes of a date that have the same future share a *row*, in value functions and in `variants`.

    On a lattice, a node's row is its Markov state. On a tree, it is the node's own place among those of its date.
    """

    data: ProblemData
    variants: tuple[Variants, ...]  # for each period, its stage by row
    dynamics: Dynamics
    tree: Tree  # the nodes that plans have decisions for: all of a tree, or a lattice's first period
    row: np.ndarray  # (nodes of that tree,)
    precision: float  # the gap that is wanted, which sets how many tangents an LP has room for
    sees_outcomes: bool = False  # whether any stage was built on the coming period's outcomes
    short_before: tuple[frozenset[str], ...] = ()  # by period, the assets that may be short before its decision

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """Today's, and one of each later period: for what a period's variants share, such as their columns."""
        return (self.variants[0][self.row[0]], *(own.distinct[0] for own in self.variants[1:]))

    def stages_at(self, nodes: np.ndarray) -> Variants:
        """These nodes are of one date."""
        return self.variants[self.tree.depth[nodes[0]]].take(self.row[nodes])

    def in_pyomo(self, probability: Mapping[int, float], hedged: Sequence[int] = ()) -> ScenarioModel:
        """Build the uncompiled model of some nodes of `tree`, each of which has its chance within that model."""
        return ScenarioModel(self.data, self.tree, self.short_before, probability, hedged)

    def all_stages(self, first_period: int = 0) -> list[Stage]:
        return [stage for own in self.variants[first_period:] for stage in own.distinct]

    @property
    def problem(self) -> Problem:
        return self.data.problem

    @property
    def objective(self) -> Objective:
        return self.data.objective

    @property
    def curve(self) -> Curve:
        return self.data.objective.curve

    @property
    def periods(self) -> int:
        return len(self.variants)

    @property
    def lists_every_node(self) -> bool:
        """Whether `tree` reaches the horizon, so that a plan for it is a whole policy."""
        return self.tree.periods == self.periods

    @property
    def lattice(self) -> Lattice:
        """For the code that works on lattices alone."""
        assert isinstance(self.problem.scenarios, Lattice)
        return self.problem.scenarios

    @cached_property
    def chain(self) -> Chain:
        """Likewise."""
        return Chain(self.lattice.probabilities, self.lattice.markov)

    @cached_property
    def integer(self) -> bool:
        return any(stage.integer.any() for stage in self.all_stages())

    @cached_property
    def has_rewards(self) -> bool:
        return any(stage.reward.any() for stage in self.all_stages())

    def homogeneous_from(self, period: int) -> bool:
        """Whether, from a date on, twice the state has twice the certainty equivalent."""
        power = isinstance(self.curve, PowerCurve) and self.curve.floor == 0 and self.objective.concave
        flows = self.dynamics.has_flows_after(period)
        return power and not flows and all(stage.homogeneous for stage in self.all_stages(period))

    def at_rest(self, before: np.ndarray, period: int | np.ndarray) -> np.ndarray:
        """(..., states) a first guess at the states after a decision: no trades, but for a plain rule of spending.

        That rule spends this period's share of wealth, by its weight among what remains to be paid for.
        """
        if self.dynamics.spending is None:
            return before
        share = self.objective.spending_shares[period]
        return self.after_spending(before, share * np.maximum(self.dynamics.wealth(before), 1e-3))

    def after_spending(self, before: np.ndarray, spending: np.ndarray) -> np.ndarray:
        """(..., states) if all money shrinks in proportion to pay for `spending`, (...), at no cost."""
        dynamics, after = self.dynamics, before.copy()
        left = np.maximum(1 - spending / np.maximum(dynamics.wealth(before), 1e-12), 0)
        after[..., : dynamics.cash + 1] *= left[..., None]
        after[..., dynamics.spending] = spending
        return after

    @cached_property
    def richest_reference(self) -> float:
        """Past this wealth, marginal utility is lost beside the edits' objective terms, and cannot set the scale."""
        rewards = max(np.abs(stage.reward[:-1]).max() for stage in self.all_stages())
        return self.curve.richest_reference(self.objective.utility.slope, 1e-3 * rewards / self.objective.weight_unit)

    def reward_scale(self, period: int, points: np.ndarray) -> np.ndarray:
        """What turns a date's objective terms from edits into amounts at these points, as value functions have them."""
        if not self.has_rewards:
            return np.zeros(len(points))
        return self.objective.scaled_reward(1.0, points) / self.objective.remaining[period]

    def linearised(self, around: np.ndarray) -> Compiled:
        """With an objective that is concave near this wealth by node; itself, if that is so everywhere."""
        objective = self.objective.linearised(around)
        return (
            self if objective is self.objective else dataclasses.replace(self, data=self.data.with_objective(objective))
        )

    def for_problem(self, problem: Problem) -> Compiled:
        """The same stages under other cash flows or another utility."""
        return dataclasses.replace(self, data=ProblemData.of(problem), dynamics=Dynamics(problem, self.dynamics.added))

    def measured_by(self, measure: type[Measure]) -> Compiled:
        objective = dataclasses.replace(self.objective, measured_by=measure)
        return dataclasses.replace(self, data=self.data.with_objective(objective))

    def value(self, scaled: float, reference: float) -> float:
        """Return the whole objective in its measure, from its utility scaled at a reference wealth."""
        return self.objective.measure.of_scaled(scaled / self.objective.total, reference)

    def why_unbounded(self) -> str:
        for period, stage in enumerate(self.stages):
            if not stage.bounded.all():
                # One unbounded loan or short sale makes all money unbounded, so name what has no limit below.
                causes = ~stage.bounded & np.isinf(stage.lower[stage.after])
                causes[self.dynamics.first_carried :] = ~stage.bounded[self.dynamics.first_carried :]
                names = ", ".join(stage.column_names[stage.after[causes]][:5]) or "what other_costs brings in"
                return f"the objective is unbounded, as nothing limits {names} in period {period}; give it bounds"
        return "the objective is unbounded; give bounds to the variables that the edits' objective terms reward"


def listed_nodes(scenarios: Tree | Lattice, periods: int) -> tuple[Tree, np.ndarray]:
    """The first periods as a tree, and the row of each of its nodes."""
    tree = scenarios.expand(periods)
    if isinstance(scenarios, Lattice):
        return tree, np.concatenate(Chain(scenarios.probabilities, scenarios.markov).states_by_date(tree.periods))
    return tree, np.concatenate([np.arange(width) for width in tree.widths])
