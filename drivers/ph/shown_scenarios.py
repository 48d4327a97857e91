"""Compiled scenarios for a hub that runs users' extensions, which expect whole Pyomo models to read and to fix."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ...scenarios import InputError
from ..adp.passes import Passes
from ..runtime.errors import Infeasible, SolverError
from .bundles import Bundles
from .compiled_scenarios import CompiledScenarios, by_scenario
from .penalty import PHTerms
from .pyomo_scenarios import PyomoScenarios
from .sppy import HubState

_CURE = 'which the compiled scenarios cannot see; write the change as an edit, or use solver = "pyomo:appsi_highs"'


class _Statement(NamedTuple):
    """The parts of a model that its LP cannot follow.

    Expressions are compared by identity, as a change replaces them.
    """

    expressions: list[Any]  # of its objectives and constraints, except tangents and cuts
    bounds: list[tuple]  # of its variables, except the states after the decisions and the penalty's steps

    def is_same(self, other: "_Statement") -> bool:
        return list(map(id, self.expressions)) == list(map(id, other.expressions)) and self.bounds == other.bounds


class ShownScenarios(CompiledScenarios):
    """Keeps a Pyomo model beside each LP. The LP takes the bounds on the model's states, and gives it the solution."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        self._models = PyomoScenarios(passes, bundles)
        self._as_made: dict[int, _Statement] = {}  # by the id of a model
        self._as_solved: dict[int, np.ndarray] = {}  # likewise, its `_state_bounds` when its LP was last solved
        # These are on the states after the decisions: (local decisions, states, lower and upper).
        self._bounds_as_made = self._bounds_in_lps = np.zeros((0, len(passes.run.model.dynamics.initial), 2))

    def create(self, scenario: int) -> tuple[pyo.ConcreteModel, list[list[pyo.Var]]]:
        model, after = self._models.create(scenario)
        self._as_made[id(model)] = self._statement(model)
        self._bounds_as_made = self._bounds_in_lps = np.concatenate([self._bounds_as_made, self._state_bounds(model)])
        return model, after

    def start(self, hub: HubState, terms: PHTerms) -> None:
        if not hub.models:
            super().start(hub, terms)
            return
        self._as_solved = {id(model): self._state_bounds(model) for model in hub.models}
        bounds = np.concatenate(list(self._as_solved.values()))
        if not np.array_equal(bounds, self._bounds_in_lps):
            ends = np.cumsum([len(lp.batch.after) for lp, _ in self._batches])
            for (lp, _), of_batch in zip(self._batches, np.split(bounds, ends[:-1]), strict=True):
                lp.program.set_bounds(lp.batch.after[by_scenario(lp)], of_batch[..., 0], of_batch[..., 1])
            self._bounds_in_lps = bounds
        super().start(hub, terms)
        solutions = [decisions for by_period in self._columns for decisions in zip(*by_period, strict=True)]
        for model, decisions in zip(hub.models, solutions, strict=True):
            self._models.impose(model, terms)
            self._models.subproblem(model).show(decisions)

    def check(self, model: pyo.ConcreteModel) -> None:
        if not self._statement(model).is_same(self._as_made[id(model)]):
            raise InputError(
                f"an extension changed an objective, a constraint or a variable that is not hedged, {_CURE}"
            )
        if not np.array_equal(self._state_bounds(model), self._as_solved[id(model)]):
            raise InputError(f"an extension fixed or bounded a variable after pre_solve_loop, {_CURE}")

    def solve(self, terms: PHTerms) -> np.ndarray:
        if np.array_equal(self._bounds_in_lps, self._bounds_as_made):
            return super().solve(terms)
        try:
            return self._solve(terms)  # a fresh start would lose the extension's bounds
        except Infeasible:
            raise SolverError("a scenario has no solution with what an extension has fixed or bounded") from None

    def _statement(self, model: pyo.ConcreteModel) -> _Statement:
        learned = set(map(id, model.learned_constraints()))
        stated = model.component_data_objects((pyo.Objective, pyo.Constraint, pyo.Expression), active=True)
        states = {id(variable) for after in self._models.subproblem(model).after for variable in after}
        variables = [v for v in model.component_data_objects(pyo.Var) if v.parent_component() is not model.step]
        return _Statement(
            [item.expr for item in stated if id(item.parent_component()) not in learned],
            [(v.is_continuous(), _range(v)) for v in variables if id(v) not in states],
        )

    def _state_bounds(self, model: pyo.ConcreteModel) -> np.ndarray:
        """Return a model's bounds on its states after the decisions, (decisions, states, lower and upper)."""
        bounds = np.array([list(map(_range, states)) for states in self._models.subproblem(model).after], float)
        return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)


def _range(variable: pyo.Var) -> tuple:
    return (variable.value, variable.value) if variable.fixed else variable.bounds
