"""What a policy leads to: the distributions of wealth and of its decisions at each date."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..lp.compiled import Compiled
from ..simulation.plan import Plan, wealth_by_node
from ..simulation.valuation import next_wealth
from .forward_pass import Visits

Distribution = tuple[np.ndarray, np.ndarray]  # values, with a row each, and their probabilities


class Distributions(NamedTuple):
    wealth: list[Distribution]  # before trading, by date from today to the horizon
    after: list[Distribution]  # the states after trading, by date of decision
    markov: list[np.ndarray]  # the Markov state of each of those; none for a tree
    broken: float = 0.0  # the probability of meeting a state from which no decision keeps the rules


def of_plan(model: Compiled, plan: Plan) -> Distributions:
    """From the decisions at every node of a tree."""
    tree, wealth = model.tree, wealth_by_node(model, plan.after)
    levels = [tree.level(date) for date in range(tree.periods + 1)]
    return Distributions(
        [(wealth[nodes], tree.reach[nodes]) for nodes in levels],
        [(plan.after[nodes], tree.reach[nodes]) for nodes in levels[:-1]],
        markov=[],
    )


def of_visits(model: Compiled, visits: Sequence[Visits]) -> Distributions:
    """From visits to a lattice, whose weights are probabilities."""
    wealth, has_broken = [(np.ones(1), np.ones(1))], np.zeros(1, bool)
    broken = 0.0
    for period, own in enumerate(visits):
        amounts, probability = next_wealth(model, period, own)
        wealth.append((amounts[probability > 0], probability[probability > 0]))
        broken += own.weight @ (own.broken & ~has_broken[own.parent])
        has_broken = own.broken | has_broken[own.parent]
    after = [(own.decisions[:, stage.after], own.weight) for own, stage in zip(visits, model.stages, strict=True)]
    return Distributions(wealth, after, [own.markov for own in visits], float(broken))
