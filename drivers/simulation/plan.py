"""Plans, which are policies that list a decision for each node of a tree: repairing, checking and valuing them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models.tolerances import LITTLE_MONEY, RULE_TOLERANCE
from ..lp.compiled import Compiled
from .paths import all_outcomes
from .simulator import Nodes, Visits, money_on_arrival, simulate
from .valuation import exact_value

_LEAST_PASSIVE_MONEY = 0.1  # a passive investor may be ruined, which is no place to linearise at


class Plan(NamedTuple):
    """The decisions at the nodes of a tree's first periods, or of all its periods."""

    decisions: tuple[np.ndarray, ...]  # for each period, (nodes, columns of its stage)
    after: np.ndarray  # (nodes of those periods, states) the states after the decisions

    @classmethod
    def of(cls, model: Compiled, decisions: Sequence[np.ndarray]) -> Plan:
        after = [columns[:, stage.after] for columns, stage in zip(decisions, model.stages, strict=False)]
        return cls(tuple(decisions), np.vstack(after))

    @classmethod
    def of_visits(cls, visits: Sequence[Visits]) -> Plan:
        return cls(tuple(visited.decisions for visited in visits), np.vstack([visited.after for visited in visits]))


def follow(model: Compiled, plan: Plan) -> list[Visits]:
    """Simulate a plan. The visits have the plan's decisions, and the states that those decisions really lead to."""

    def decide(date: int, nodes: Nodes) -> Visits:
        return Visits.at(nodes, plan.after[model.tree.level(date)], plan.decisions[date])

    return simulate(model, decide, all_outcomes, len(plan.decisions))


def passive_plan(model: Compiled) -> Plan:
    """Return the plan that does as little as possible. It may break rules, and only its states are filled in."""

    def decide(date: int, nodes: Nodes) -> Visits:
        stage, after = model.stages[date], model.hints.passive_guess(nodes.before, date)
        decisions = np.zeros((len(after), len(stage.lower)))
        decisions[:, stage.after] = after
        return Visits.at(nodes, after, decisions)

    return Plan.of_visits(simulate(model, decide, all_outcomes, model.tree.periods))


def repair(model: Compiled, plan: Plan) -> Plan | None:
    """Return the plan as it can be carried out, without the solver's rounding; or None if the plan breaks a rule.

    Actions that cancel each other are removed too, unless the money that this saves would break a later rule.
    """

    def decide(removes_waste: bool, date: int, nodes: Nodes) -> Visits:
        stages = model.variants[date].take(nodes.row)
        decisions = stages.repaired(plan.decisions[date], nodes.before)
        if removes_waste:
            decisions = stages.each(model.hints.without_waste, decisions)
        return Visits.at(nodes, decisions[:, model.stages[date].after], decisions)

    for removes_waste in (True, False):
        visits = simulate(model, partial(decide, removes_waste), all_outcomes, len(plan.decisions))
        if broken_rule(model, visits) is None:
            return Plan.of_visits(visits)
    return None


def broken_rule(model: Compiled, visits: Sequence[Visits]) -> str | None:
    """Name the first row or bound that some visits' decisions miss, when each starts from the state that arrived."""
    for period, (stage, visited) in enumerate(zip(model.stages, visits, strict=False)):
        decisions = np.hstack([visited.before, visited.decisions[:, len(stage.after) :]])
        worst = model.variants[period].take(visited.row).violations(decisions).max(axis=0)
        if not worst.max() <= RULE_TOLERANCE:
            return f"{np.r_[stage.row_labels, stage.column_names][worst.argmax()]} in period {period}"
    return None


def value_of_plan(model: Compiled, plan: Plan) -> float:
    """Return the value of a plan for the whole tree, under the exact utility."""
    return exact_value(model, follow(model, plan))


def money_by_node(model: Compiled, plan: Plan) -> np.ndarray:
    """Return the total money that arrives at each node of the tree under a plan, with the leaves included."""
    by_date = [model.dynamics.total_money(model.dynamics.initial[None])]
    for date, earlier in enumerate(follow(model, plan), 1):
        by_date.append(money_on_arrival(model, date, earlier, all_outcomes(model, date, earlier)))
    return np.concatenate(by_date)


def linearisation_point(model: Compiled, plan: Plan | None) -> np.ndarray:
    """Return the money by node at which to linearise an objective: that of a plan, or else of the passive plan."""
    if plan is None:
        return np.maximum(money_by_node(model, passive_plan(model)), _LEAST_PASSIVE_MONEY)
    return np.maximum(money_by_node(model, plan), LITTLE_MONEY)
