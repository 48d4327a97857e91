"""What a policy leads to: wealth and allocation over time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..scenarios import Lattice
from .lp.compiled import Compiled
from .lp.plan import Plan, wealth_by_node

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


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
    """From states (paths, periods, states). Each decision is followed into every outcome, not just the sampled one."""
    lattice, dynamics = model.problem.scenarios, model.dynamics
    assert isinstance(lattice, Lattice)
    each, money = np.full(len(after), 1 / len(after)), slice(dynamics.cash + 1)
    wealth = [(np.ones(1), np.ones(1))]
    for date, (probability, returns) in enumerate(zip(lattice.probabilities, lattice.returns, strict=True)):
        reached = after[:, date, money] @ dynamics.growth(returns)[:, money].T + dynamics.flows[date + 1].sum()
        wealth.append((reached.ravel(), np.outer(each, probability).ravel()))
    outlook = _summarise(model, wealth, [(after[:, date], each) for date in range(model.periods)])
    # Summing expected gains leaves the luck of the sampled paths out of the mean.
    gains = [p @ w - dynamics.wealth(before[:, date]).mean() for date, (w, p) in enumerate(wealth[1:])]
    outlook.wealth["mean"] = model.problem.wealth * np.cumsum([1, *gains])
    return outlook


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
