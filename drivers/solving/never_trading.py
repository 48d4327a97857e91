"""What today's holdings are worth if they are never traded: the yardstick for a plan's gain."""

from typing import NamedTuple

import numpy as np

from ...models.data import ProblemData
from ...scenarios import Tree
from ...scenarios.chain import evenly_drawn
from ..lp.compiled import Compiled

_BATCHES = 10  # of paths, whose spread gives the standard error
_NUMBERS, _FEWEST_PATHS, _MOST_PATHS = 1_000_000, 500, 10_000  # in a batch
_MOST_LISTED = 1_000_000  # nodes × assets of a lattice that is valued exactly


class Estimate(NamedTuple):
    certainty_equivalent: float
    standard_error: float


def never_trading(model: Compiled) -> Estimate | None:
    """Under the exact utility, whatever the limits. A withdrawal that cash cannot pay sells all assets in proportion.

    None where that says too little: with spending to be chosen, or with edits that add to the objective or to cash.
    """
    if model.objective.spends or _has_edits_that_pay(model):
        return None
    scenarios = model.problem.scenarios
    if isinstance(scenarios, Tree) or sum(scenarios.widths) * len(scenarios.assets) <= _MOST_LISTED:
        return Estimate(_on_a_tree(model, scenarios.expand()), 0.0)
    random, paths = np.random.default_rng(0), _NUMBERS // (model.periods * len(scenarios.assets))
    batches = [_on_paths(model, min(max(paths, _FEWEST_PATHS), _MOST_PATHS), random) for _ in range(_BATCHES)]
    values = [_value_of_paths(model, wealth) for wealth in batches]
    error = np.std(values, ddof=1) / np.sqrt(_BATCHES) if np.isfinite(values).all() else 0.0
    return Estimate(_value_of_paths(model, np.hstack(batches)), float(error))


def _has_edits_that_pay(model: Compiled) -> bool:
    """Mean-CVaR's threshold is no edit, though it has a reward."""
    of_threshold = model.dynamics.worth < 0
    for stage in model.all_stages():
        balance = np.flatnonzero(stage.row_names == "cash_balance")
        has_other_costs = stage.matrix[balance].nnz > 2 * model.dynamics.cash + 2 or stage.row_lower[balance].any()
        if has_other_costs or np.delete(stage.reward, stage.after[of_threshold]).any():
            return True
    return False


def _paying_withdrawals(model: Compiled, money: np.ndarray) -> np.ndarray:
    """(nodes, assets + 1). What cannot be paid stays as a debt."""
    if (money[:, -1] >= 0).all():
        return money
    proceeds = np.maximum(money[:, :-1], 0) @ (1 - model.data.sell_cost)
    sold = np.clip(-money[:, -1] / np.maximum(proceeds, 1e-300), 0, 1)
    left = money[:, :-1] - sold[:, None] * np.maximum(money[:, :-1], 0)
    return np.column_stack([left, money[:, -1] + sold * proceeds])


def _on_a_tree(model: Compiled, tree: Tree) -> float:
    dynamics, objective = model.data.money, ProblemData.of(model.problem).objective  # not linearised
    money, wealth, first = dynamics.initial[None], [np.ones(1)], 0
    for date in range(1, tree.periods + 1):
        nodes, after = tree.level(date), _paying_withdrawals(model, money)
        money, first = dynamics.arrive(after[tree.parent[nodes] - first], tree.returns[nodes], date), nodes[0]
        wealth.append(dynamics.wealth(money))
    amounts, weights = objective.arguments(tree, np.concatenate(wealth)), tree.reach * objective.weights[tree.depth]
    return objective.certainty_equivalent(amounts[weights > 0], weights[weights > 0], 0.0)


def _on_paths(model: Compiled, paths: int, random: np.random.Generator) -> np.ndarray:
    """(dates from 1, paths) wealth. In each period, every outcome has its share of the paths."""
    dynamics, chain, wealth = model.data.money, model.chain, []
    money, markov = np.tile(dynamics.initial, (paths, 1)), np.full(paths, chain.today)
    for period, returns in enumerate(model.lattice.returns):
        outcome = np.empty(paths, int)
        for state in np.unique(markov):
            outcome[markov == state] = evenly_drawn(chain.chances[period][state], (markov == state).sum(), random)
        money = dynamics.arrive(_paying_withdrawals(model, money), returns[outcome], period + 1)
        markov = chain.destination[period][outcome]
        wealth.append(dynamics.wealth(money))
    return np.array(wealth)


def _value_of_paths(model: Compiled, wealth: np.ndarray) -> float:
    weights = np.broadcast_to(model.objective.weights[1:, None] / wealth.shape[1], wealth.shape)
    return model.objective.certainty_equivalent(wealth[weights > 0], weights[weights > 0], 0.0)
