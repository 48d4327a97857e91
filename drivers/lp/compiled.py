"""A problem with its stages compiled: what every method works on."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from ...models import Problem
from ...models.curves import Curve, PowerCurve
from ...models.data import ProblemData
from ...models.dynamics import Dynamics
from ...models.objective import Objective, TailMean
from ...models.stage import build_stage
from ...scenarios import InputError, Lattice, Tree
from .compiler import compile_stage
from .program import Unbounded
from .ranges import bounded_states, range_on_arrival, ranges_after
from .stage import Stage


@dataclass(frozen=True, eq=False)
class Compiled:
    data: ProblemData
    stages: tuple[Stage, ...]
    dynamics: Dynamics
    tree: Tree  # the nodes that plans have decisions for: all of a tree, or a lattice's first period
    precision: float  # the gap that is wanted, which sets how many tangents an LP has room for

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
        return len(self.stages)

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
    def integer(self) -> bool:
        return any(stage.integer.any() for stage in self.stages)

    @cached_property
    def has_rewards(self) -> bool:
        return any(stage.reward.any() for stage in self.stages)

    def homogeneous_from(self, period: int) -> bool:
        """Whether, from a date on, twice the state has twice the certainty equivalent."""
        power = isinstance(self.curve, PowerCurve) and self.curve.floor == 0 and self.objective.concave
        flows = self.dynamics.flows[period + 1 :].any()
        return power and not flows and all(stage.homogeneous for stage in self.stages[period:])

    @cached_property
    def richest_reference(self) -> float:
        """Past this wealth, marginal utility is lost beside the edits' objective terms, and cannot set the scale."""
        rewards = max(np.abs(stage.reward[:-1]).max() for stage in self.stages)
        return self.curve.richest_reference(self.objective.utility.slope, 1e-3 * rewards)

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
        data = ProblemData.of(problem)
        return dataclasses.replace(self, data=data, dynamics=self.dynamics.with_flows(data.flows / problem.wealth))

    def certainty_equivalent(self, scaled: float, reference: float) -> float:
        """Of the whole objective, from its scaled utility."""
        return float(self.curve.certainty_equivalent(np.float64(scaled / self.objective.total), reference))

    def why_unbounded(self) -> str:
        for period, stage in enumerate(self.stages):
            if not stage.bounded.all():
                # One unbounded loan or short sale makes all money unbounded, so name what has no limit below.
                causes = ~stage.bounded & np.isinf(stage.lower[stage.after])
                causes[self.dynamics.cash + 1 :] = ~stage.bounded[self.dynamics.cash + 1 :]
                names = ", ".join(stage.column_names[stage.after[causes]][:5]) or "what other_costs brings in"
                return f"the objective is unbounded, as nothing limits {names} in period {period}; give it bounds"
        return "the objective is unbounded; give bounds to the variables that the edits' objective terms reward"


def compile_problem(problem: Problem, precision: float = 1e-4) -> Compiled:
    model = _compile(ProblemData.of(problem), precision)
    if isinstance(objective := model.objective, TailMean) and problem.edits:
        (low, high), (poorest, richest) = objective.threshold_range, _final_wealth_range(model)
        if poorest < low - 1e-9 or richest > high + 1e-9:
            widened = dataclasses.replace(objective, threshold_range=(min(low, poorest), max(high, richest)))
            return _compile(model.data.with_objective(widened), precision)
    return model


def _compile(data: ProblemData, precision: float) -> Compiled:
    problem = data.problem
    distinct = problem.periods if problem.edits else min(problem.periods, 2)  # without edits, only today can differ
    stages, previous = [], None
    for period in range(distinct):
        block = pyo.ConcreteModel()
        build_stage(block, data, period, previous)
        if previous is None:
            dynamics = Dynamics(data, block.states)
        _check_same_states([state.name for state in block.states], dynamics.names, period)
        stage, previous = compile_stage(block), block
        stages.append(dataclasses.replace(stage, bounded=bounded_states(stage)) if problem.edits else stage)
    stages += stages[-1:] * (problem.periods - distinct)
    tree = problem.scenarios.expand(1 if isinstance(problem.scenarios, Lattice) else None)
    return Compiled(data, tuple(stages), dynamics, tree, precision)


def _check_same_states(names: list[str], todays: list[str], period: int) -> None:
    if odd := set(names) ^ set(todays):
        raise InputError(f"state '{min(odd)}' is not in both period 0 and {period}; carry it in every period")
    if names != todays:
        raise InputError(f"period {period} carries its states in another order; keep one order")


def _final_wealth_range(model: Compiled) -> tuple[float, float]:
    returns = [model.problem.scenarios.outcomes(period).returns for period in range(model.periods)]
    after = ranges_after(model.stages, model.dynamics, returns)[-1]
    final = range_on_arrival(after, model.dynamics, returns[-1], model.periods)
    if not np.isfinite(final.wealth):
        raise Unbounded(model.why_unbounded())
    return float(model.dynamics.wealth(final.lower)), final.wealth
