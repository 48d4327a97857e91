"""The interface of whatever solves the hub's scenario subproblems."""

from abc import ABC, abstractmethod

import numpy as np
import pyomo.environ as pyo

from ..adp.passes import Passes
from ..adp.relaxations import tree_tolerance
from ..convergence.run import Run
from ..convergence.stopping import WIDE_GAP
from ..simulation.plan import Plan
from .bundles import Bundles
from .penalty import PHTerms
from .sppy import HubState

_GAP_TO_TOLERANCE = 40  # while the gap is wide, a scenario may err by the gap over this


class ScenarioSolver(ABC):
    """Solves this rank's scenarios, which are called *local*.

    In each iteration, `start` is called first. Then come `check`, the hub's own solve and `finish` for each local
    model. Last comes `decisions`.
    """

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        self._run, self._function, self._bundles = passes.run, passes.function, bundles

    @abstractmethod
    def create(self, scenario: int) -> tuple[pyo.ConcreteModel, list[list[pyo.Var]]]:
        """Return a scenario's model for the hub to hold, and its variables for the states after each decision."""

    def local_scenarios(self, hub: HubState) -> np.ndarray:
        """Return the numbers of this rank's scenarios."""
        return self._bundles.of_rank(self._run.ranks.rank)

    @abstractmethod
    def start(self, hub: HubState, terms: PHTerms) -> None:
        """Put the price and penalty terms into the scenarios. A solver that stands in for the hub's also solves now."""

    def check(self, model: pyo.ConcreteModel) -> None:  # noqa: B027
        """Refuse any change to a model that would have no effect. The hub is about to solve that model."""

    def finish(self, hub: HubState, model: pyo.ConcreteModel) -> None:  # noqa: B027
        """Complete the solution of a model that the hub has solved once."""

    @abstractmethod
    def decisions(self, hub: HubState) -> np.ndarray:
        """Return the states after the decisions, (local scenarios, periods, states)."""

    def fix_integers(self, hub: HubState, plan: Plan) -> None:  # noqa: B027
        """Fix today's integer variables at their values in a plan. A solver that takes no integers does nothing."""


class SolvedElsewhere(ScenarioSolver):
    """A solver that stands in for the hub's own.

    The hub only averages, so its models have just the hedged variables.
    """

    def create(self, scenario: int) -> tuple[pyo.ConcreteModel, list[list[pyo.Var]]]:
        dates, states = range(self._bundles.depth), range(len(self._run.model.dynamics.initial))
        model = pyo.ConcreteModel()
        model.after = pyo.Var(dates, states, initialize=0.0)
        model.objective = pyo.Objective(expr=0, sense=pyo.maximize)
        return model, [[model.after[date, state] for state in states] for date in dates]

    def start(self, hub: HubState, terms: PHTerms) -> None:
        self._after = self.solve(terms)
        hub.set_decisions(self._after)

    def decisions(self, hub: HubState) -> np.ndarray:
        return self._after

    @abstractmethod
    def solve(self, terms: PHTerms) -> np.ndarray:
        """Solve the local scenarios under these terms, and return their `decisions`."""


def scenario_tolerance(run: Run, bundles: Bundles) -> float:
    """Return the error that a scenario's value may have, as a share of its money."""
    stages = 2 if bundles.periods == run.model.periods else run.model.periods
    while_far = min(run.bounds.gap, WIDE_GAP) / _GAP_TO_TOLERANCE
    return min(tree_tolerance(run, stages), max(run.bounds.first_stage_tolerance, while_far))
