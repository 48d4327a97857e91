"""Decisions at every node of a tree, and what they are worth under the exact utility."""

from typing import NamedTuple

import numpy as np

from ...scenarios import InputError
from .compiled import Compiled


class Plan(NamedTuple):
    after: np.ndarray  # (decisions, states) after trading
    reward: np.ndarray  # (decisions,) objective terms from edits


def arrivals(model: Compiled, after: np.ndarray, period: int) -> np.ndarray:
    """The state before trading at each node of a date."""
    if period == 0:
        return model.dynamics.initial[None]
    nodes = model.tree.level(period)
    return model.dynamics.arrive(after[model.tree.parent[nodes]], model.tree.returns[nodes], period)


def hold(model: Compiled) -> Plan:
    """Never trade. This may break a rule, or overdraw cash."""
    after = np.empty((model.tree.decisions, len(model.dynamics.initial)))
    for period in range(model.tree.periods):
        after[model.tree.level(period)] = arrivals(model, after, period)
    return Plan(after, np.zeros(len(after)))


def settle(model: Compiled, plan: Plan) -> Plan:
    """Remove the solver's rounding, so that nothing is negative and cash balances exactly."""
    problem, cash = model.problem, model.dynamics.cash
    after = plan.after.copy()
    for period in range(model.tree.periods):
        nodes, before = model.tree.level(period), arrivals(model, after, period)
        trades = np.where(after[nodes, :cash] < 1e-13, 0, after[nodes, :cash]) - before[:, :cash]
        trades[np.abs(trades) < 1e-13] = 0
        bought, sold = np.maximum(trades, 0), np.maximum(-trades, 0)
        outlay, funds = bought @ (1 + problem._buy), before[:, cash] + sold @ (1 - problem._sell)
        left = funds - outlay
        if problem.edits:  # an edit may have changed the cash balance itself, as a fee does
            left = np.where(np.abs(left - after[nodes, cash]) > 1e-6, after[nodes, cash], left)
        bought *= np.clip(1 + np.minimum(left, 0) / np.maximum(outlay, 1e-300), 0, 1)[:, None]
        after[nodes, :cash] = np.maximum(before[:, :cash] + bought - sold, 0)
        after[nodes, cash] = np.where(left < 1e-13, 0, left)
    return Plan(after, plan.reward)


def wealth_by_node(model: Compiled, plan: Plan) -> np.ndarray:
    """Before trading, leaves included."""
    dates = range(model.tree.periods + 1)
    return np.concatenate([model.dynamics.wealth(arrivals(model, plan.after, date)) for date in dates])


def utility_arguments(model: Compiled, wealth: np.ndarray) -> np.ndarray:
    """What utility is taken of at each node: wealth, growth, or growth as it is linearised."""
    if model.problem.of != "growth":
        return wealth
    nodes = np.arange(1, len(wealth))
    earlier = wealth[model.tree.parent[nodes]]
    if model.around is None:
        return np.r_[1, wealth[nodes] / np.maximum(earlier, 1e-300)]
    ratio, scale = model.growth_step(nodes)
    return np.r_[1, ratio + (wealth[nodes] - ratio * earlier) * scale]


def certainty_equivalent(model: Compiled, plan: Plan) -> float:
    reward = model.tree.reach[: model.tree.decisions] @ earned(model, plan, np.arange(len(plan.reward)))
    return sure_value(model, wealth_by_node(model, plan), reward)


def earned(model: Compiled, plan: Plan, nodes: np.ndarray) -> np.ndarray:
    """Rewards without that of mean-CVaR's threshold, the one added state with a worth. The exact measure has none."""
    added = slice(model.dynamics.cash + 1, None)
    return plan.reward + (nodes == 0) * (plan.after[:, added] @ model.dynamics.worth[added])


def sure_value(model: Compiled, wealth: np.ndarray, reward: float) -> float:
    """The certainty equivalent of wealth by node and an expected reward; −inf if wealth falls where utility ends."""
    utility, counted = model.utility, model.counted[model.tree.depth] > 0
    arguments = utility_arguments(model, wealth)[counted]
    if arguments.min() < utility.floor - 1e-9:
        return -np.inf
    probability, ref = model.tree.reach[counted] / model.terms[0], 1.0
    for _ in range(1 if model.plain else 2):  # the first estimate is the reference for an accurate second
        gain = model.terms[0] * utility._mean_gain(arguments, probability, ref) + reward / utility.slope(1.0)
        value = model.sure(gain, ref)
        ref = max(value if np.isfinite(value) else arguments.min(), utility.floor + 1e-9)
    if value == np.inf:
        raise InputError("the edits' objective terms exceed the utility of any wealth; make them smaller")
    return value
