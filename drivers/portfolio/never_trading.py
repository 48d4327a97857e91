"""What today's holdings are worth if they are never traded: the yardstick for a plan's gain."""

from typing import NamedTuple

import numpy as np

from ...models.data import ProblemData
from ...scenarios import Tree
from ...scenarios.chain import evenly_drawn
from ..adp.distributions import Distributions
from ..lp.compiled import Compiled, listed_nodes
from ..simulation.plan import value_of_amounts
from .standing_still import StandingStill, standing_still

_BATCHES = 10  # of paths, whose spread gives the standard error
_NUMBERS, _FEWEST_PATHS, MOST_PATHS, PATHS_IN_HASTE = 1_000_000, 500, 10_000, 100  # in a batch
_ROUNDING = 1e-9  # of today's wealth; a smaller debt is none
_MOST_LISTED = 1_000_000  # nodes × assets of a lattice that is valued exactly


class Estimate(NamedTuple):
    certainty_equivalent: float
    standard_error: float


class _Ruin(Exception):
    """Selling everything does not pay what is due."""


class _Investor:
    """Never trades, and spends the share of what they have that the plan spends when it has as much."""

    def __init__(self, model: Compiled, by_period: list[StandingStill], plan: Distributions) -> None:
        self._model, self._by_period, self._plan = model, by_period, plan

    def decide(self, period: int, rows: np.ndarray, before: np.ndarray) -> np.ndarray:
        """(nodes, states) after the decision. `rows` are as `Compiled` has them."""
        rule = self._by_period[period]
        states = rule.untraded(before)
        if self._model.objective.spends:
            funds = np.maximum(rule.spendable(states), 0)
            wanted = np.clip(self._share(period, rows, funds) * funds, *rule.spending_range)
            states += np.minimum(wanted, funds)[:, None] * rule.of_spending
        states = rule.covered(states)
        if states[:, self._model.dynamics.cash].min() < -_ROUNDING:
            raise _Ruin
        return states

    def _share(self, period: int, rows: np.ndarray, funds: np.ndarray) -> np.ndarray:
        """On a tree, the plan's at the same node. On a lattice, by interpolation within the same Markov state."""
        after = self._plan.after[period][0]
        spent = self._model.dynamics.spent(after)
        plans_funds = spent + self._by_period[period].spendable(after)
        plans_shares = np.minimum(spent / np.maximum(plans_funds, 1e-300), 1)
        if self._model.lists_every_node:
            return plans_shares[rows]
        shares, order = np.empty(len(funds)), np.argsort(plans_funds)
        for state in np.unique(rows):
            alike = order[self._plan.markov[period][order] == state]
            known = alike if len(alike) else order  # the plan's simulation may have missed a rare state
            shares[rows == state] = np.interp(funds[rows == state], plans_funds[known], plans_shares[known])
        return shares


def never_trading(model: Compiled, plan: Distributions, most_paths: int = MOST_PATHS) -> Estimate | None:
    """Under the exact utility, whatever the limits on holdings. None where edits leave open what it would be."""
    by_period = standing_still(model)
    if by_period is None:
        return None
    try:
        return _estimate(model, _Investor(model, by_period, plan), most_paths)
    except _Ruin:
        return Estimate(-np.inf, 0.0)  # even if the utility has a value for a debt


def _estimate(model: Compiled, investor: _Investor, most_paths: int) -> Estimate:
    scenarios = model.problem.scenarios
    if model.lists_every_node or sum(scenarios.widths) * len(scenarios.assets) <= _MOST_LISTED:
        return Estimate(_on_a_tree(model, investor, *listed_nodes(scenarios, model.periods)), 0.0)
    paths = min(max(_NUMBERS // (model.periods * len(scenarios.assets)), _FEWEST_PATHS), most_paths)
    random = np.random.default_rng(0)
    batches = [_on_paths(model, investor, paths, random) for _ in range(_BATCHES)]
    values = [_value_of_paths(model, amounts) for amounts in batches]
    error = np.std(values, ddof=1) / np.sqrt(_BATCHES) if np.isfinite(values).all() else 0.0
    return Estimate(_value_of_paths(model, np.hstack(batches)), float(error))


def _on_a_tree(model: Compiled, investor: _Investor, tree: Tree, row: np.ndarray) -> float:
    dynamics, before = model.dynamics, model.dynamics.initial[None]
    wealth, spent = np.ones(len(tree.parent)), np.zeros(len(tree.parent))  # at each node, and just before it
    for period in range(tree.periods):
        parents, nodes = tree.level(period), tree.level(period + 1)
        after = investor.decide(period, row[parents], before)[tree.parent[nodes] - parents[0]]
        before = dynamics.arrive(after, tree.returns[nodes], period + 1)
        wealth[nodes], spent[nodes] = dynamics.wealth(before), dynamics.spent(after)
    return value_of_amounts(ProblemData.of(model.problem).objective, tree, wealth, spent, 0.0)  # not linearised


def _on_paths(model: Compiled, investor: _Investor, paths: int, random: np.random.Generator) -> np.ndarray:
    """(terms, paths) each amount that has utility. In each period, every outcome has its share of the paths."""
    dynamics, chain, wealth, spent = model.dynamics, model.chain, [], []
    before, markov = np.tile(dynamics.initial, (paths, 1)), np.full(paths, chain.today)
    for period, returns in enumerate(model.lattice.returns):
        outcome = np.empty(paths, int)
        for state in np.unique(markov):
            outcome[markov == state] = evenly_drawn(chain.chances[period][state], (markov == state).sum(), random)
        after = investor.decide(period, markov, before)
        before, markov = dynamics.arrive(after, returns[outcome], period + 1), chain.destination[period][outcome]
        wealth.append(dynamics.wealth(before))
        spent.append(dynamics.spent(after).copy())
    return np.array([*wealth, *spent])[_weights_of_terms(model) > 0]


def _weights_of_terms(model: Compiled) -> np.ndarray:
    """Of wealth at each date from 1, and then of spending at each decision."""
    return np.append(model.objective.weights[1:], model.objective.spending_weights)


def _value_of_paths(model: Compiled, amounts: np.ndarray) -> float:
    weights, paths = _weights_of_terms(model), amounts.shape[1]
    return model.objective.value(amounts.ravel(), np.repeat(weights[weights > 0] / paths, paths), 0.0)
