"""What solves the hub's scenario subproblems: the interface."""

from abc import ABC, abstractmethod

import numpy as np
import pyomo.environ as pyo

from ..adp.passes import Passes
from ..adp.tree_passes import tree_tolerance
from ..convergence.run import Run
from ..simulation.plan import Plan
from .bundles import Bundles
from .penalty import PHTerms
from .sppy import HubState


class ScenarioSolver(ABC):
    """An iteration has `start`; `check`, the hub's solve and `finish` for each own model; then `decisions`."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        self._run, self._function, self._bundles = passes.run, passes.function, bundles

    @abstractmethod
    def create(self, scenario: int) -> tuple[pyo.ConcreteModel, list[list[pyo.Var]]]:
        """A model for the hub to hold, and its states after trading by date."""

    def own(self, hub: HubState) -> np.ndarray:
        """The numbers of this rank's scenarios."""
        return self._bundles.of_rank(self._run.ranks.rank)

    @abstractmethod
    def start(self, hub: HubState, terms: PHTerms) -> None:
        """Put the price and penalty terms in. A solver that stands in for the hub's own also solves now."""

    def check(self, model: pyo.ConcreteModel) -> None:  # noqa: B027
        """The hub is about to solve this model. Refuse any change to it that would have no effect."""

    def finish(self, hub: HubState, model: pyo.ConcreteModel) -> None:  # noqa: B027
        """The hub has solved this model once."""

    @abstractmethod
    def decisions(self, hub: HubState) -> np.ndarray:
        """(own scenarios, periods, states) after trading."""

    def fix_integers(self, hub: HubState, plan: Plan) -> None:  # noqa: B027
        """Today's, at their values in a plan. A solver that takes no integers has nothing to do."""


def scenario_tolerance(run: Run, bundles: Bundles) -> float:
    """The error that a scenario's value may have, as a share of wealth."""
    stages = 2 if bundles.periods == run.model.periods else run.model.periods
    return min(tree_tolerance(run, stages), max(run.bounds.first_stage_tolerance, min(run.bounds.gap, 0.01) / 40))
