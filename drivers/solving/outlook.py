"""What a policy leads to: wealth and allocation over time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...scenarios import Lattice
from ..adp.estimate import next_wealth
from ..adp.forward_pass import Visits
from ..lp.compiled import Compiled
from ..lp.plan import Plan, wealth_by_node

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_DRAWN_PATHS = 20_000
Distribution = tuple[np.ndarray, np.ndarray]  # values, with a row each, and their probabilities


class Outlook(NamedTuple):
    wealth: pd.DataFrame  # money before trading, by date: mean, then 5%, 25%, 50%, 75% and 95% quantiles
    weights: pd.DataFrame  # mean weights after trading, by date
    final_wealth: pd.Series  # probabilities, indexed by money


def tree_outlook(model: Compiled, plan: Plan) -> Outlook:
    tree, wealth = model.tree, wealth_by_node(model, plan.after)
    levels = [tree.level(date) for date in range(tree.periods + 1)]
    return _summarise(
        model,
        [(wealth[nodes], tree.reach[nodes]) for nodes in levels],
        [(plan.after[nodes], tree.reach[nodes]) for nodes in levels[:-1]],
    )


def exact_outlook(model: Compiled, visits: Sequence[Visits]) -> Outlook:
    """From a visit to every node of a lattice."""
    wealth = [(np.ones(1), np.ones(1)), *(next_wealth(model, period, own) for period, own in enumerate(visits))]
    after = [(own.decisions[:, stage.after], own.weight) for own, stage in zip(visits, model.stages, strict=True)]
    return _summarise(model, wealth, after)


def sampled_outlook(model: Compiled, visits: Sequence[Visits]) -> Outlook:
    """From sampled paths of a lattice.

    Those are too few for quantiles, and lean toward bad outcomes. So many more are drawn, and at each date each of them
    takes the decision of the sampled path that is nearest in wealth, scaled to its own.
    """
    lattice, dynamics, random = model.problem.scenarios, model.dynamics, np.random.default_rng(0)
    assert isinstance(lattice, Lattice)
    money, each = slice(dynamics.cash + 1), np.full(_DRAWN_PATHS, 1 / _DRAWN_PATHS)
    wealth, after = [np.ones(_DRAWN_PATHS)], []
    for period, (own, outcomes) in enumerate(zip(visits, lattice._draw(random, _DRAWN_PATHS).T, strict=True)):
        sampled = np.maximum(dynamics.wealth(own.before), 1e-12)
        order = np.argsort(sampled)
        sampled, decided = sampled[order], own.decisions[order][:, model.stages[period].after[money]]
        nearest = np.searchsorted((sampled[1:] + sampled[:-1]) / 2, wealth[-1])
        grown = decided @ dynamics.growth(lattice.returns[period])[:, money].T  # (sampled paths, outcomes)
        flow = dynamics.wealth(dynamics.flows[period + 1])
        wealth.append(grown[nearest, outcomes] * wealth[-1] / sampled[nearest] + flow)
        after.append((decided, np.bincount(nearest, each, len(sampled))))
    return _summarise(model, [(amounts, each) for amounts in wealth], after)


def _summarise(model: Compiled, wealth: list[Distribution], after: list[Distribution]) -> Outlook:
    """Both lists are by date: of wealth before trading, and of states after it."""
    unit, names = model.problem.wealth, [*model.problem.assets, "cash"]
    rows = [[p @ w, *np.quantile(w, QUANTILES, weights=p, method="inverted_cdf")] for w, p in wealth]
    weights = []
    for states, probability in after:
        total = model.dynamics.wealth(states)
        solvent = total > 1e-12
        shares = states[solvent, : len(names)] / total[solvent, None]
        weights.append(probability[solvent] @ shares / max(probability[solvent].sum(), 1e-300))
    return Outlook(
        unit * pd.DataFrame(rows, columns=["mean", *(f"{q:.0%}" for q in QUANTILES)]).rename_axis("period"),
        pd.DataFrame(weights, columns=names).rename_axis("period"),
        pd.Series(wealth[-1][1], unit * wealth[-1][0]),
    )
