"""What a policy leads to: wealth and allocation over time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...scenarios import Lattice
from ..lp.compiled import Compiled
from ..lp.plan import Plan, wealth_by_node

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_DRAWN_PATHS = 20_000


class Outlook(NamedTuple):
    wealth: pd.DataFrame  # money before trading, by date: mean, then 5%, 25%, 50%, 75% and 95% quantiles
    weights: pd.DataFrame  # mean weights after trading, by date
    final_wealth: pd.Series  # probabilities, indexed by money


def tree_outlook(model: Compiled, plan: Plan) -> Outlook:
    tree, wealth = model.tree, wealth_by_node(model, plan)
    levels = [tree.level(date) for date in range(tree.periods + 1)]
    return _summarise(
        model,
        [(wealth[nodes], tree.reach[nodes]) for nodes in levels],
        [(plan.after[nodes], tree.reach[nodes]) for nodes in levels[:-1]],
    )


def lattice_outlook(model: Compiled, before: np.ndarray, after: np.ndarray) -> Outlook:
    """From the states of simulated paths, (paths, periods, states).

    Those are too few for quantiles. So many more paths are drawn, and at each date each of them takes the
    decision of the simulated path that is nearest in wealth, scaled to its own.
    """
    lattice, dynamics, random = model.problem.scenarios, model.dynamics, np.random.default_rng(0)
    assert isinstance(lattice, Lattice)
    money, each = slice(dynamics.cash + 1), np.full(_DRAWN_PATHS, 1 / _DRAWN_PATHS)
    wealth = [np.ones(_DRAWN_PATHS)]
    for date, outcomes in enumerate(lattice._draw(random, _DRAWN_PATHS).T):
        simulated = np.maximum(dynamics.wealth(before[:, date]), 1e-12)
        order = np.argsort(simulated)
        nearest = order[np.searchsorted((simulated[order][1:] + simulated[order][:-1]) / 2, wealth[-1])]
        grown = after[:, date, money] @ dynamics.growth(lattice.returns[date])[:, money].T
        wealth.append(grown[nearest, outcomes] * wealth[-1] / simulated[nearest] + dynamics.flows[date + 1].sum())
    decisions = [(after[:, date], np.full(len(after), 1 / len(after))) for date in range(model.periods)]
    return _summarise(model, [(amounts, each) for amounts in wealth], decisions)


def _summarise(
    model: Compiled, wealth: list[tuple[np.ndarray, np.ndarray]], after: list[tuple[np.ndarray, np.ndarray]]
) -> Outlook:
    """Both lists have amounts and their probabilities, by date."""
    unit, names = model.problem.wealth, [*model.problem.assets, "cash"]
    rows = [[p @ w, *np.quantile(w, QUANTILES, weights=p, method="inverted_cdf")] for w, p in wealth]
    weights = [p @ (x[:, : len(names)] / np.maximum(model.dynamics.wealth(x), 1e-300)[:, None]) for x, p in after]
    return Outlook(
        unit * pd.DataFrame(rows, columns=["mean", *(f"{q:.0%}" for q in QUANTILES)]).rename_axis("period"),
        pd.DataFrame(weights, columns=names).rename_axis("period"),
        pd.Series(wealth[-1][1], unit * wealth[-1][0]),
    )
