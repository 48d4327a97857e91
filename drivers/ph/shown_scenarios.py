"""Compiled scenarios for a hub that runs users' extensions, which expect whole Pyomo models to read and to fix."""

import numpy as np
import pyomo.environ as pyo

from ...scenarios import InputError
from ..adp.passes import Passes
from ..runtime.errors import Infeasible, SolverError
from .bundles import Bundles
from .compiled_scenarios import CompiledScenarios
from .penalty import PHTerms
from .pyomo_scenarios import PyomoScenarios
from .sppy import HubState


class ShownScenarios(CompiledScenarios):
    """The LPs take the bounds of the models' states after trading, and the models take the LPs' solutions."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        self._models = PyomoScenarios(passes, bundles)
        # Of the states after trading: (own decisions, states, lower and upper).
        self._bounds_as_made = self._bounds_in_lps = np.zeros((0, len(passes.run.model.dynamics.initial), 2))

    def create(self, scenario: int) -> tuple[pyo.ConcreteModel, list[list[pyo.Var]]]:
        model, after = self._models.create(scenario)
        model.rules_as_made = self._count_rules(model)
        self._bounds_as_made = self._bounds_in_lps = np.concatenate([self._bounds_as_made, _bounds(after)])
        return model, after

    def start(self, hub: HubState, terms: PHTerms) -> None:
        if not hub.models:
            super().start(hub, terms)
            return
        self._refuse_other_changes(hub)
        bounds = np.concatenate([_bounds(self._models.subproblem(model).after) for model in hub.models])
        if not np.array_equal(bounds, self._bounds_in_lps):
            self._limit_states(bounds[..., 0], bounds[..., 1])
            self._bounds_in_lps = bounds
        try:
            super().start(hub, terms)
        except Infeasible:
            if not np.array_equal(bounds, self._bounds_as_made):
                raise SolverError("a scenario has no solution with what an extension has fixed or bounded") from None
            raise
        solutions = [decisions for by_period in self._columns for decisions in zip(*by_period, strict=True)]
        for model, decisions in zip(hub.models, solutions, strict=True):
            self._models.impose(model, terms)
            self._models.subproblem(model).show(decisions)

    def _count_rules(self, model: pyo.ConcreteModel) -> tuple[int, int]:
        """Its constraints other than tangents and cuts, and its fixed variables other than states after trading."""
        learned = (model.tangent, model.future_tangent, model.cut, model.feasibility_cut)
        constraints = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True))
        states = {id(variable) for after in self._models.subproblem(model).after for variable in after}
        fixed = sum(v.fixed and id(v) not in states for v in model.component_data_objects(pyo.Var))
        return constraints - sum(map(len, learned)), fixed

    def _refuse_other_changes(self, hub: HubState) -> None:
        if any(self._count_rules(model) != model.rules_as_made for model in hub.models):
            raise InputError(
                "an extension changed a scenario's constraints, or fixed a variable that is not hedged, which the "
                'compiled scenarios cannot see; write the change as an edit, or use solver = "pyomo:appsi_highs"'
            )


def _bounds(after: list[list[pyo.Var]]) -> np.ndarray:
    """(decisions, states, lower and upper)."""
    given = np.array([[(v.value, v.value) if v.fixed else v.bounds for v in states] for states in after], float)
    return np.where(np.isnan(given), [-np.inf, np.inf], given)
