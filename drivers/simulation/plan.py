"""Decisions at the nodes of a tree, and what they are worth under the exact utility."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...models.objective import Objective
from ...scenarios import Tree
from ..lp.compiled import Compiled
from ..lp.stage import FEASIBLE


class Plan(NamedTuple):
    """The decisions of the first periods of a tree, or of all."""

    decisions: tuple[np.ndarray, ...]  # for each period, (nodes, columns of its stage)
    after: np.ndarray  # (nodes of those periods, states) after trading

    @classmethod
    def of(cls, model: Compiled, decisions: Sequence[np.ndarray]) -> Plan:
        after = [own[:, stage.after] for own, stage in zip(decisions, model.stages, strict=False)]
        return cls(tuple(decisions), np.vstack(after))


def arrivals(model: Compiled, after: np.ndarray, date: int) -> np.ndarray:
    """(nodes of the date, states) before trading, from the states after trading at earlier nodes."""
    if date == 0:
        return model.dynamics.initial[None]
    nodes = model.tree.level(date)
    return model.dynamics.arrive(after[model.tree.parent[nodes]], model.tree.returns[nodes], date)


def hold(model: Compiled) -> np.ndarray:
    """(decision nodes, states) after never trading. This may break a rule, or overdraw cash."""
    after = np.empty((model.tree.decisions, len(model.dynamics.initial)))
    for period in range(model.tree.periods):
        after[model.tree.level(period)] = model.at_rest(arrivals(model, after, period), period)
    return after


def no_trades(model: Compiled) -> Plan:
    """The same as a plan, for `mend` to complete."""
    after, decisions = hold(model), []
    for period, stage in enumerate(model.stages[: model.tree.periods]):
        nodes = model.tree.level(period)
        decisions.append(np.zeros((len(nodes), len(stage.lower))))
        decisions[-1][:, stage.after] = after[nodes]
    return Plan(tuple(decisions), after)


def mend(model: Compiled, plan: Plan) -> Plan | None:
    """The plan as it can be carried out, without the solver's rounding. None if it breaks a rule.

    Buying and selling one asset at once is netted out, unless the cash that this saves breaks a later rule.
    """
    for net in (True, False):
        after, decisions = plan.after.copy(), []
        for period, own in enumerate(plan.decisions):
            stages = model.stages_at(nodes := model.tree.level(period))
            own = stages.mended(own, arrivals(model, after, period))
            decisions.append(stages.netted(own) if net else own)
            after[nodes] = decisions[-1][:, model.stages[period].after]
        if broken_rule(model, mended := Plan(tuple(decisions), after)) is None:
            return mended
    return None


def broken_rule(model: Compiled, plan: Plan) -> str | None:
    """The first row or bound of the model that the plan misses, if each decision starts where the last one led."""
    for period, (stage, own) in enumerate(zip(model.stages, plan.decisions, strict=False)):
        own = own.copy()
        own[:, : len(stage.after)] = arrivals(model, plan.after, period)
        worst = model.stages_at(model.tree.level(period)).violations(own).max(axis=0)
        if not worst.max() <= FEASIBLE:
            return f"{np.r_[stage.row_names, stage.column_names][worst.argmax()]} in period {period}"
    return None


def wealth_by_node(model: Compiled, after: np.ndarray) -> np.ndarray:
    """(nodes,) before trading, leaves included."""
    dates = range(model.tree.periods + 1)
    return np.concatenate([model.dynamics.wealth(arrivals(model, after, date)) for date in dates])


def value_of_plan(model: Compiled, plan: Plan) -> float:
    """Of a plan for the whole tree, under the exact utility."""
    tree, reward = model.tree, 0.0
    for period, own in enumerate(plan.decisions):
        reward += tree.reach[nodes := tree.level(period)] @ earned(model, period, model.row[nodes], own)
    spent = model.dynamics.spent(plan.after)[tree.parent]
    return value_of_amounts(model.objective, tree, wealth_by_node(model, plan.after), spent, reward)


def earned(model: Compiled, period: int, rows: np.ndarray, decisions: np.ndarray) -> np.ndarray:
    """(nodes,) rewards, but for that of mean-CVaR's threshold, since the exact measure needs no threshold.

    It is the one added state that has a worth, and today it earns the opposite of that worth.
    """
    stage, added = model.stages[period], slice(model.dynamics.cash + 1, None)
    threshold = decisions[:, stage.after[added]] @ model.dynamics.worth[added]
    return model.variants[period].take(rows).rewards(decisions) + (period == 0) * threshold


def value_of_amounts(objective: Objective, tree: Tree, wealth: np.ndarray, spent: np.ndarray, reward: float) -> float:
    """Return the value of wealth by node, of what was spent just before each node, and of an expected reward."""
    by_date = np.array([objective.weights, np.append(0, objective.spending_weights)])
    amounts, weights = np.array([objective.arguments(tree, wealth), spent]), tree.reach * by_date[:, tree.depth]
    return objective.value(amounts[weights > 0], weights[weights > 0], reward)


def linearisation_point(model: Compiled, plan: Plan | None) -> np.ndarray:
    """(nodes,) the wealth at which to linearise growth: that of a plan, or else of never trading."""
    if plan is None:
        return np.maximum(wealth_by_node(model, hold(model)), 0.1)
    return np.maximum(wealth_by_node(model, plan.after), 1e-3)
