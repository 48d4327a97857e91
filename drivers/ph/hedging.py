"""One run of progressive hedging: what its extension works with, and the models that it gives the hub."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from ...scenarios import InputError
from ..adp.passes import Passes
from ..runtime.options import Options
from .bundles import Bundles, hub_node_names
from .scenario_solver import ScenarioSolver
from .sppy import place_in_tree


@dataclass(eq=False)
class Hedging:
    """The parts of a run. Each scenario model carries them as `model.hedging`, where the extension finds them."""

    passes: Passes
    bundles: Bundles
    solver: ScenarioSolver
    options: Options
    watch: Callable[[np.ndarray], None]  # is given the money by node at each of the paper's iterations
    explaining: Callable[[], AbstractContextManager]  # puts the reason into an error, under a stock hub
    status: str | None = None  # of the result, once the extension has stopped the hub

    @cached_property
    def node_names(self) -> list[str]:
        return hub_node_names(self.bundles.tree, self.bundles.depth - 1)

    def create(self, name: str) -> pyo.ConcreteModel:
        """Return the model of the scenario with this name. This is mpi-sppy's `scenario_creator`."""
        bundles, number = self.bundles, name.removeprefix("scenario")
        if not (number.isdigit() and int(number) < bundles.count):
            raise InputError(f"there is no scenario '{name}'; use scenario0 to {bundles.names[-1]}")
        model, after = self.solver.create(scenario := int(number))
        shared = zip(bundles.nodes[scenario, : bundles.depth], after, strict=False)
        nodes = [(self.node_names[node], float(bundles.tree.probability[node]), states) for node, states in shared]
        place_in_tree(model, float(bundles.probability[scenario]), nodes)
        model.name, model.hedging = name, self
        return model

    def __deepcopy__(self, memo: dict) -> Hedging:
        """Return the same object, since cloning a model must not copy the run."""
        return self
