"""A problem with its stages compiled. Every method works on this form."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...models import Problem
from ...models.curves import Curve, LinearCurve, PowerCurve
from ...models.data import ProblemData
from ...models.dynamics import Dynamics
from ...models.objective import Objective
from ...models.scenario import ScenarioModel
from ...models.tolerances import BASIS_POINT, REFERENCE_CLEARANCE
from ...scenarios import Lattice, Tree
from ...scenarios.chain import Chain
from ...scenarios.lattice import chain_of
from .hints import Hints
from .stage import Stage
from .variants import Variants

_LOST_BESIDE_REWARDS = 1e-3  # marginal utility that is a smaller share of the largest reward cannot set the scale


@dataclass(frozen=True, eq=False)
class Compiled:
    """The stages, the law of motion and the objective of a problem, with hints for solving it.

    The nodes of a date that have the same future share a *row*, both in value functions and in `variants`. On a
    lattice, a node's row is its Markov state. On a tree, a node's row is its own place among the nodes of its date.
    """

    data: ProblemData
    variants: tuple[Variants, ...]  # for each period, the stage of each row
    dynamics: Dynamics
    hints: Hints
    tree: Tree  # the nodes that a plan has decisions for: all of a tree, or the first period of a lattice
    row: np.ndarray  # (nodes of that tree,)
    precision: float = BASIS_POINT  # the gap that is wanted, which sets how many tangents an LP has room for
    sees_outcomes: bool = False  # whether any stage was built on the coming period's outcomes
    sees_markov_state: bool = False  # whether any stage was built for one Markov state
    outputs: dict[str, bool] = field(default_factory=dict)  # in the edits' order: each name, and whether it is money
    # These two serve to build the Pyomo models again; see `ScenarioModel`.
    short_before: tuple[frozenset[str], ...] = ()
    markov_states: Sequence[str | None] = ()

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """Today's stage, and one stage of each later period. A period's variants share their rows and columns."""
        return (self.variants[0][self.row[0]], *(variants.distinct[0] for variants in self.variants[1:]))

    def all_stages(self, first_period: int = 0) -> list[Stage]:
        """Return every variant of every period from one period on."""
        return [stage for variants in self.variants[first_period:] for stage in variants.distinct]

    def in_pyomo(self, probability: Mapping[int, float], hedged: Sequence[int] = ()) -> ScenarioModel:
        """Build the uncompiled model of some nodes of `tree`, each of which has its probability within that model."""
        return ScenarioModel(self.data, self.tree, self.short_before, self.markov_states, probability, hedged)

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
        """Whether `tree` reaches the horizon, so that a plan for the tree is a whole policy."""
        return self.tree.periods == self.periods

    @property
    def lattice(self) -> Lattice:
        """The scenarios, for the code that works only on lattices."""
        assert isinstance(self.data.scenarios, Lattice)
        return self.data.scenarios

    @property
    def chain(self) -> Chain:
        """The Markov chain of the lattice, which has a single state unless the problem states several."""
        return chain_of(self.lattice)

    def markov_names(self, date: int, rows: np.ndarray) -> list[str | None]:
        """Return the name of the Markov state of each of some rows of a date, or None if there are no states."""
        if isinstance(self.data.scenarios, Tree):
            return [self.markov_states[node] for node in self.tree.level(date)[rows]]
        return [self.chain.names[row] or None for row in rows.tolist()]

    @cached_property
    def integer(self) -> bool:
        return any(stage.integer.any() for stage in self.all_stages())

    @cached_property
    def has_rewards(self) -> bool:
        """Whether the objective has anything beside the terms of its own utility: linear terms, or other utilities."""
        return bool(self.objective.addends) or any(stage.reward.any() for stage in self.all_stages())

    def largest_reward(self, periods: int | None = None) -> float:
        """Return the size of the largest coefficient in the linear objective terms of the first periods, or of all."""
        return max(np.abs(stage.reward[:-1]).max() for each in self.variants[:periods] for stage in each.distinct)

    def homogeneous_from(self, period: int) -> bool:
        """Say whether, from a date on, twice the state has twice the certainty equivalent."""
        is_power = isinstance(self.curve, LinearCurve) or (isinstance(self.curve, PowerCurve) and self.curve.floor == 0)
        has_flows = self.dynamics.has_flows_after(period)
        return (
            is_power
            and self.objective.concave
            and self.objective.is_coherent
            and not (has_flows or self.objective.addends)
            and all(stage.homogeneous for stage in self.all_stages(period))
        )

    @cached_property
    def richest_reference(self) -> float:
        """The greatest amount at which utility may be scaled. Past it, the rewards would dwarf marginal utility."""
        of_addends = [part.total * float(part.raw_slope(part.safe_amount(1.0))) for part in self.objective.addends]
        constants = [abs(stage.reward[-1]) for stage in self.all_stages() if self.objective.risk]  # its LPs hold those
        largest = max([self.largest_reward(), *of_addends, *constants])
        least_slope = _LOST_BESIDE_REWARDS * largest / self.objective.weight_unit
        return self.curve.richest_reference(self.objective.utility.slope, least_slope)

    def references(self, amounts: np.ndarray, weights: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return the amount at which to scale utility for each group of terms: about its certainty equivalent."""
        equivalents = self.curve.equivalents_by_group(np.minimum(amounts, self.richest_reference), weights, group)
        return np.maximum(equivalents, self.curve.floor + REFERENCE_CLEARANCE)

    def reward_scale(self, period: int, points: np.ndarray) -> np.ndarray:
        """Return the factors that turn a period's rewards into the units of cuts that are linearised at `points`."""
        if not self.has_rewards:
            return np.zeros(len(points))
        return self.objective.scaled_reward(1.0, points) / self.objective.remaining[period]

    def linearised(self, around: np.ndarray) -> Compiled:
        """Return the problem with an objective that is concave near some money by node; or itself, if it is concave."""
        objective = self.objective.linearised(self.tree, around)
        if objective is self.objective:
            return self
        return dataclasses.replace(self, data=dataclasses.replace(self.data, objective=objective))

    def value(self, scaled: float, reference: float) -> float:
        """Return the whole objective in its measure, from its utility scaled at a reference."""
        return self.objective.measure.of_scaled(scaled / self.objective.total, reference)


def listed_nodes(scenarios: Tree | Lattice, periods: int) -> tuple[Tree, np.ndarray]:
    """Return the first periods of some scenarios as a tree, and the row of each node of that tree."""
    tree = scenarios.expand(periods)
    if isinstance(scenarios, Lattice):
        return tree, np.concatenate(chain_of(scenarios).states_by_date(tree.periods))
    return tree, np.concatenate([np.arange(width) for width in tree.widths])
