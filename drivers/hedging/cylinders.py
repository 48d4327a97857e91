"""Our model for mpi-sppy's own driver, so that its spokes, extensions and rho setters work on it.

mpiexec -n 3 python -m mpi4py -m mpisppy.generic_cylinders \\
    --module-name hedgetree.drivers.hedging.cylinders --problem problem.toml ...
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy.scenario_tree import ScenarioNode

from ...models.extensive import build_tree_model, hub_node_names
from ...scenarios import InputError
from ..inputs.problem_file import read_problem
from ..lp.compiled import Compiled
from ..lp.plan import hold, wealth_by_node
from ..lp.ranges import ranges_after
from ..output.export import linear_model

_OUTWARD = np.cumsum(0.005 * 1.08 ** np.arange(36))  # dense, since these tangents cannot follow the solution


def inparser_adder(cfg: Any) -> None:
    cfg.add_to_config("problem", "a hedgetree problem file", str, None)
    cfg.add_branching_factors()


def kw_creator(cfg: Any) -> dict[str, Any]:
    """Also tells mpi-sppy the shape of the tree."""
    if cfg.problem is None:
        raise InputError("name a problem file with --problem")
    model = linear_model(read_problem(cfg.problem)[0])
    tree = model.tree
    branching = [np.unique(np.bincount(tree.parent[1:])[tree.level(t)]) for t in range(tree.periods)]
    if any(len(counts) > 1 for counts in branching):
        raise InputError(f"{cfg.problem}: generic_cylinders needs a balanced tree; use hedgetree solve for this one")
    cfg.branching_factors = [int(counts[0]) for counts in branching]
    wealth = np.maximum(wealth_by_node(model, hold(model)), model.curve.floor + 0.1)
    return {"model": model, "wealth": wealth, "node_names": hub_node_names(tree, tree.periods - 1)}


def scenario_names_creator(num_scens: int, start: int | None = None) -> list[str]:
    return [f"scen{(start or 0) + number}" for number in range(num_scens)]


def scenario_creator(name: str, model: Compiled, wealth: np.ndarray, node_names: list[str]) -> pyo.ConcreteModel:
    tree = model.tree
    path = tree.paths(tree.periods)[int(name.removeprefix("scen"))].tolist()
    steps = np.r_[-_OUTWARD[::-1], 0, _OUTWARD]
    scenario = build_tree_model(model.data, tree, path, np.ones(len(path)), wealth[path], steps)
    scenario._mpisppy_probability, scenario._mpisppy_node_list = float(tree.reach[path[-1]]), []
    ranges = ranges_after(model.stages, model.dynamics, [tree.returns[tree.level(t + 1)] for t in range(tree.periods)])
    for date, node in enumerate(path[:-1]):
        states = scenario.stage[tree.names[node]].states
        hedged = [state.after for state, bounded in zip(states, model.stages[date].bounded, strict=True) if bounded]
        for state, lower, upper in zip(states, ranges[date].lower, ranges[date].upper, strict=True):
            if np.isfinite(upper - lower):  # mpi-sppy's linearised penalty needs both
                own_lower, own_upper = state.after.bounds
                state.after.bounds = (
                    lower if own_lower is None else own_lower,
                    upper if own_upper is None else own_upper,
                )
        parent = node_names[path[date - 1]] if date else None
        scenario._mpisppy_node_list.append(
            ScenarioNode(
                node_names[node], float(tree.probability[node]), date + 1, 0, hedged, scenario, parent_name=parent
            )
        )
    return scenario


def scenario_denouement(rank: int, name: str, scenario: pyo.ConcreteModel) -> None:
    """mpi-sppy requires this hook; there is nothing to add to its own output."""
