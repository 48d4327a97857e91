"""The penalty's weight ρ, so that nobody has to tune it."""

import numpy as np

from ..lp.compiled import Compiled
from ..lp.plan import wealth_by_node


def stakes_on_tree(model: Compiled, after: np.ndarray, reference: float) -> tuple[np.ndarray, np.ndarray]:
    """By decision node, under a plan: its wealth, and the slope of scaled utility in that wealth.

    Deposits to come add to utility, but not to this slope. A saver has far less at stake today than in all.
    """
    tree, objective, curve = model.tree, model.objective, model.curve
    wealth = wealth_by_node(model, after)
    arguments = np.maximum(objective.arguments(tree, wealth), curve.floor + 1e-6)
    marginal = objective.weights[tree.depth] * np.clip(curve.marginal(arguments, reference), 1e-4, 1e4)
    size = np.maximum(np.abs(wealth), 0.01)
    if not objective.concave:
        marginal /= size
    later = np.zeros(len(wealth))
    for date in range(tree.periods, 0, -1):
        nodes = tree.level(date)
        grown = wealth[nodes] - model.dynamics.wealth(model.dynamics.flows[date])
        growth = np.clip(grown / size[tree.parent[nodes]], 0.5, 2)
        np.add.at(later, tree.parent[nodes], tree.probability[nodes] * growth * (marginal + later)[nodes])
    return size[: tree.decisions], later[: tree.decisions]


def spread_of_returns(model: Compiled) -> float:
    tree = model.tree
    return max(float(np.sqrt(tree.reach[1:] @ (tree.returns[1:] ** 2).mean(axis=1) / tree.periods)), 1e-3)


def rebalanced(factor: np.ndarray, disagreement: np.ndarray, movement: np.ndarray, iteration: int) -> np.ndarray:
    """Raise ρ while scenarios disagree far more than their consensus moves, and lower it in the opposite case.

    The steps die away, because a ρ that keeps changing can drive the iterates round in a cycle.
    """
    step = 1.2 ** ((1 + iteration / 40) ** -2)
    return factor * np.where(disagreement > 4 * movement, step, np.where(movement > 2 * disagreement, 1 / step, 1))
