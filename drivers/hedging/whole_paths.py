"""Scenario models that reach the horizon and need no extension, so that any of mpi-sppy's spokes can hold them."""

import numpy as np
import pyomo.environ as pyo
from mpi4py import MPI

from ..lp.compiled import Compiled
from ..lp.ranges import ranges_after
from ..ph.bundles import hub_node_names
from ..ph.sppy import place_in_tree
from ..pyomo_solvers.fixed_tangents import FixedTangents
from ..solving.job import states_at_the_optimum

_OUTWARD = np.cumsum(0.005 * 1.08 ** np.arange(36))  # dense, since these tangents cannot follow the solution


class WholePaths:
    """A scenario for each path of a tree, named scen0, scen1, ..."""

    def __init__(self, model: Compiled) -> None:
        self._model, tree = model, model.tree
        self.node_names, self._paths = hub_node_names(tree, model.problem.periods), tree.paths(tree.periods)
        optimum = states_at_the_optimum(model, MPI.COMM_SELF)  # by each rank alone, as the ranks will part ways
        self.tangents = FixedTangents(model, optimum, _OUTWARD, clearance=0.1)
        returns = [tree.outcomes(period).returns for period in range(tree.periods)]
        self._ranges = ranges_after(model.variants, model.dynamics, returns)

    def create(self, name: str) -> pyo.ConcreteModel:
        """Return the model of the scenario with this name. This is mpi-sppy's `scenario_creator`."""
        tree, path = self._model.tree, self._paths[int(name.removeprefix("scen"))].tolist()
        scenario = self.tangents.model(dict.fromkeys(path, 1.0))
        nodes = [
            (self.node_names[node], float(tree.probability[node]), self._hedged(scenario.stage[tree.names[node]]))
            for node in path[: self._model.problem.periods]  # a block at the horizon belongs to one scenario alone
        ]
        place_in_tree(scenario, float(tree.reach[path[-1]]), nodes)
        return scenario

    def _hedged(self, stage: pyo.Block) -> list[pyo.Var]:
        """Return the bounded states after a decision, and give them the bounds that mpi-sppy's penalty needs."""
        reach, bounded = self._ranges[stage.period], self._model.stages[stage.period].bounded
        for state, lower, upper in zip(stage.states, reach.lower, reach.upper, strict=True):
            if np.isfinite(upper - lower):
                state.after.setlb(state.after.lb if state.after.has_lb() else lower)
                state.after.setub(state.after.ub if state.after.has_ub() else upper)
        return [state.after for state, is_bounded in zip(stage.states, bounded, strict=True) if is_bounded]
