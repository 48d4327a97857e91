"""What a policy leads to: the distributions of wealth and of holdings at each date."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..lp.compiled import Compiled
from ..lp.plan import Plan, wealth_by_node
from .estimate import next_wealth
from .forward_pass import Visits

_DRAWN_PATHS = 20_000
Distribution = tuple[np.ndarray, np.ndarray]  # values, with a row each, and their probabilities


class Distributions(NamedTuple):
    wealth: list[Distribution]  # before trading, by date from today to the horizon
    after: list[Distribution]  # the states after trading, by date of decision


def of_plan(model: Compiled, plan: Plan) -> Distributions:
    """From the decisions at every node of a tree."""
    tree, wealth = model.tree, wealth_by_node(model, plan.after)
    levels = [tree.level(date) for date in range(tree.periods + 1)]
    return Distributions(
        [(wealth[nodes], tree.reach[nodes]) for nodes in levels],
        [(plan.after[nodes], tree.reach[nodes]) for nodes in levels[:-1]],
    )


def of_every_visit(model: Compiled, visits: Sequence[Visits]) -> Distributions:
    """From a visit to every node of a lattice."""
    wealth = [(np.ones(1), np.ones(1)), *(next_wealth(model, period, own) for period, own in enumerate(visits))]
    after = [(own.decisions[:, stage.after], own.weight) for own, stage in zip(visits, model.stages, strict=True)]
    return Distributions(wealth, after)


def of_sampled_visits(model: Compiled, visits: Sequence[Visits]) -> Distributions:
    """From sampled paths of a lattice.

    Those are too few for quantiles, and lean toward bad outcomes. So many more are drawn, and at each date each of them
    takes the decision of the sampled path that is nearest in wealth, scaled to its own.
    """
    dynamics, random = model.dynamics, np.random.default_rng(0)
    money, equally = slice(dynamics.cash + 1), np.full(_DRAWN_PATHS, 1 / _DRAWN_PATHS)
    wealth, after = [np.ones(_DRAWN_PATHS)], []
    for period, own in enumerate(visits):
        probability, returns = model.lattice.outcomes(period)
        outcome = random.choice(len(probability), _DRAWN_PATHS, p=probability)
        sampled = np.maximum(dynamics.wealth(own.before), 1e-12)
        order = np.argsort(sampled)
        sampled, decided = sampled[order], own.decisions[order][:, model.stages[period].after[money]]
        midpoints = (sampled[1:] + sampled[:-1]) / 2
        nearest = np.searchsorted(midpoints, wealth[-1])  # (drawn paths,)
        grown = decided @ dynamics.growth(returns)[:, money].T  # (sampled paths, outcomes)
        flow = dynamics.wealth(dynamics.flows[period + 1])
        wealth.append(grown[nearest, outcome] * wealth[-1] / sampled[nearest] + flow)
        after.append((decided, np.bincount(nearest, equally, len(sampled))))
    return Distributions([(amounts, equally) for amounts in wealth], after)
