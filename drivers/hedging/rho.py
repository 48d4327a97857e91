"""The penalty's weight ρ, so that nobody has to tune it."""

import numpy as np

from ..lp.compiled import Compiled
from ..lp.plan import Plan, utility_arguments, wealth_by_node


def natural_rho(model: Compiled, plan: Plan, ref: float) -> np.ndarray:
    """By decision node: what is at stake there × the spread of returns ÷ wealth².

    Scenarios disagree about holdings by the order of wealth, and reconciling them takes prices of the order
    of marginal utility × spread. ρ turns the one into the other; the constant was measured.
    """
    tree, wealth = model.tree, wealth_by_node(model, plan)
    arguments = np.maximum(utility_arguments(model, wealth), 0.05)
    terms = model.counted[tree.depth] + (tree.depth == tree.periods) * model.terms[tree.periods]
    own = terms * np.clip(model.utility._marginal(arguments, ref), 1e-3, 1e3) * arguments
    stake = np.zeros(len(wealth))
    for period in range(tree.periods, 0, -1):
        nodes = tree.level(period)
        np.add.at(stake, tree.parent[nodes], tree.probability[nodes] * (own + stake)[nodes])
    spread = max(float(np.sqrt(tree.reach[1:] @ (tree.returns[1:] ** 2).mean(axis=1) / tree.periods)), 1e-3)
    return (2.5 * spread * stake / np.maximum(wealth, 0.05) ** 2)[: tree.decisions]


def rebalanced(factor: float, disagreement: float, movement: float, iteration: int) -> float:
    """Raise ρ while scenarios disagree far more than their consensus moves, and lower it in the opposite case.

    The steps die away, because a ρ that keeps changing can drive the iterates round in a cycle.
    """
    step = 1.2 ** ((1 + iteration / 40) ** -2)
    if disagreement > 4 * movement:
        return factor * step
    return factor / step if movement > 2 * disagreement else factor
