"""The hub's scenarios as Pyomo models, which it solves itself with the solver that it was given."""

from functools import partial

import numpy as np
import pyomo.environ as pyo

from ..adp.passes import Passes
from ..pyomo_solvers.subproblem import PyomoSubproblem
from ..simulation.plan import Plan
from ..values.cuts import CutFunction
from .bundles import Bundles
from .penalty import PHTerms
from .scenario_solver import ScenarioSolver, scenario_tolerance
from .sppy import HubState


class PyomoScenarios(ScenarioSolver):
    """Gives the hub whole scenario models, and refines each model's tangents and cuts after the hub has solved it."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        self._made: dict[int, tuple[int, PyomoSubproblem]] = {}  # by the identity of a model, with its number

    def create(self, scenario: int) -> tuple[pyo.ConcreteModel, list[list[pyo.Var]]]:
        bundles = self._bundles
        assert isinstance(self._function, CutFunction)
        hedged = bundles.nodes[scenario, bundles.hedged(scenario)]
        subproblem = PyomoSubproblem(self._function, bundles.branches(np.array([scenario])), hedged.tolist())
        self._made[id(subproblem.model)] = scenario, subproblem
        return subproblem.model, subproblem.after

    def subproblem(self, model: pyo.ConcreteModel) -> PyomoSubproblem:
        return self._made[id(model)][1]

    def local_scenarios(self, hub: HubState) -> np.ndarray:
        """A stock hub has its own way to share scenarios among ranks, so its models are asked for their numbers."""
        return np.array([self._made[id(model)][0] for model in hub.models], int)

    def impose(self, model: pyo.ConcreteModel, terms: PHTerms) -> None:
        """Put a scenario's own price and penalty terms into its model."""
        scenario, subproblem = self._made[id(model)]
        hedged = terms.of((scenario, self._bundles.hedged(scenario)))
        subproblem.reference = terms.shared_reference
        subproblem.set_weights()
        model.set_hedging_terms(hedged.price.ravel(), hedged.consensus.ravel(), hedged.penalty())

    def start(self, hub: HubState, terms: PHTerms) -> None:
        for model in hub.models:
            self.impose(model, terms)
            hub.refresh(model)

    def finish(self, hub: HubState, model: pyo.ConcreteModel) -> None:
        scenario, subproblem = self._made[id(model)]
        solve, tolerance = partial(hub.solve_again, model), scenario_tolerance(self._run, self._bundles)
        if not ((hub.is_solved(model) or solve()) and subproblem.refine(solve, tolerance)):
            raise subproblem.failure(f"it found no solution of {self._bundles.names[scenario]}, which has one")

    def decisions(self, hub: HubState) -> np.ndarray:
        after = np.array([self.subproblem(model).states_after() for model in hub.models])
        return after.reshape(len(hub.models), self._bundles.periods, len(self._run.model.dynamics.initial))

    def fix_integers(self, hub: HubState, plan: Plan) -> None:
        for model in hub.models:
            for column in np.flatnonzero(self._run.model.stages[0].integer):
                self.subproblem(model).columns[0][column].fix(round(plan.decisions[0][0, column]))
