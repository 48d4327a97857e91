"""Stage blocks joined in Pyomo, for other solvers: the extensive form, and a model of one scenario."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from ..scenarios import Tree
from .data import ProblemData
from .dynamics import Dynamics
from .stage import build_stage


def build_tree_model(
    data: ProblemData, tree: Tree, nodes: Sequence[int], weights: np.ndarray, wealth: np.ndarray, steps: np.ndarray
) -> pyo.ConcreteModel:
    """The decisions and outcomes at these nodes, root first. The objective is expected utility.

    Utility is the lowest of tangents at `steps` from `wealth`, a guess for each node.
    """
    utility, curve, counted = data.objective.utility, data.objective.curve, data.objective.weights
    model = pyo.ConcreteModel("hedgetree")
    decisions = [node for node in nodes if node < tree.decisions]
    model.stage = pyo.Block([tree.names[node] for node in decisions])
    stages = {node: model.stage[tree.names[node]] for node in decisions}
    for node, stage in stages.items():
        build_stage(stage, data, int(tree.depth[node]), stages.get(tree.parent[node]))
    dynamics = Dynamics(data, stages[0].states)

    model.transition, model.tangent = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    rated = [tree.names[node] for node in nodes if counted[tree.depth[node]]]
    model.utility, model.wealth = pyo.Var(rated), pyo.Var(rated, bounds=(utility.floor, None))
    model.valuation = pyo.Constraint(rated)
    objective = []
    for node, weight, centre in zip(nodes, weights.tolist(), wealth, strict=True):
        name, date = tree.names[node], tree.depth[node]
        arriving = dynamics.initial.tolist()
        if node:
            after = np.array([state.after for state in stages[tree.parent[node]].states], object)
            arriving = list(dynamics.arrive(after, tree.returns[node], date))
        if node in stages:
            for state, amount in zip(stages[node].states, arriving, strict=True):
                model.transition[name, state.name] = state.before == amount
            for term in list(stages[node].component_data_objects(pyo.Objective, active=True)):
                objective.append(weight * (term.expr if term.sense == pyo.maximize else -term.expr))
                term.deactivate()
        if counted[date]:
            worth = sum(w * amount for w, amount in zip(dynamics.worth.tolist(), arriving, strict=True) if w)
            model.valuation[name] = model.wealth[name] == worth
            lines = curve.lines(centre, centre, steps) * utility.slope(centre) + [0, utility(centre)]
            for number, (slope, intercept) in enumerate(lines.tolist()):
                model.tangent[name, number] = model.utility[name] <= intercept + slope * model.wealth[name]
            objective.append(weight * model.utility[name])
    model.expected_utility = pyo.Objective(expr=pyo.quicksum(objective), sense=pyo.maximize)
    return model


def hub_node_names(tree: Tree, period: int) -> list[str]:
    """The nodes as far as a date, as mpi-sppy names them: ROOT, ROOT_0, ROOT_0_1, ..."""
    parents = tree.parent[: tree.level(period)[-1] + 1]
    names, eldest = ["ROOT"], np.searchsorted(parents, parents)
    for node in range(1, len(parents)):
        names.append(f"{names[parents[node]]}_{node - eldest[node]}")
    return names
