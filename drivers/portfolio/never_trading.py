"""The value of today's holdings if they are never traded, which is the yardstick for a plan's gain.

The investor who never trades pays what is due from cash. Where cash falls short, all assets are sold in proportion.
Payments are read off the compiled stages, so that those of edits count too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.dynamics import Role
from ...models.tolerances import LP_TOLERANCE, TINY
from ..lp.compiled import Compiled
from ..lp.stage import Stage
from ..runtime.records import groups_of
from ..simulation.paths import GivenPaths, all_outcomes
from ..simulation.simulator import Nodes, Visits, simulate
from ..simulation.valuation import exact_value, payoffs
from .columns import Trades

_BATCHES = 10  # of paths; the spread of their values gives the standard error
_NUMBERS, _FEWEST_PATHS, MOST_PATHS, PATHS_IN_HASTE = 1_000_000, 500, 10_000, 100  # in a batch
_MOST_LISTED = 1_000_000  # a lattice with up to so many nodes × assets is valued exactly


class Estimate(NamedTuple):
    certainty_equivalent: float
    standard_error: float


class _Ruin(Exception):
    """Selling everything does not pay what is due."""


class _Payments(NamedTuple):
    """How a stage turns the state before a decision into the state after it, for an investor who buys nothing."""

    response: np.ndarray  # (states, states) as in `Stage`
    constant: np.ndarray  # (states,) what the stage's fixed amounts add
    of_sales: np.ndarray  # (assets, states) what selling a unit of each asset adds
    of_spending: np.ndarray  # (states,) what spending a unit adds; zeros if the problem has no spending
    spending_range: tuple[float, float]

    @classmethod
    def of(cls, model: Compiled, stage: Stage) -> _Payments:
        constant = stage.balanced(np.zeros((1, len(stage.lower))))[0, stage.after]
        spending = stage.after[model.dynamics.consumed]  # one column, or none
        allowed = stage.range_of(spending[0]) if len(spending) else (0.0, 0.0)
        of_sales = stage.effects(Trades.of(stage).sell)
        return cls(stage.response, constant, of_sales, stage.effects(spending).sum(axis=0), allowed)

    def is_same(self, other: _Payments) -> bool:
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in self._fields)

    def spendable(self, states: np.ndarray) -> np.ndarray:
        """Return what could be spent from each of some states if all assets were sold."""
        cash = len(self.of_sales)
        return (states[:, cash] + states[:, :cash] @ self.of_sales[:, cash]) / -self.of_spending[cash]

    def covered(self, states: np.ndarray) -> np.ndarray:
        """Return the states after selling enough of all assets, in proportion, that cash is not below 0."""
        cash = len(self.of_sales)
        if (states[:, cash] >= 0).all():
            return states
        if_all_sold = np.maximum(states[:, :cash], 0) @ self.of_sales
        share = np.clip(-states[:, cash] / np.maximum(if_all_sold[:, cash], TINY), 0, 1)
        return states + share[:, None] * if_all_sold


class _Investor:
    """The policy that never trades, and spends the share of its funds that the plan spends when it has as much."""

    def __init__(self, model: Compiled, payments: list[_Payments], plan: list[Visits]) -> None:
        self._model, self._payments, self._plan = model, payments, plan

    def decide(self, date: int, nodes: Nodes) -> Visits:
        if date == len(self._payments):  # nothing happens at the horizon
            return Visits.at(nodes, nodes.before)
        payments = self._payments[date]
        states = self._model.stages[date].respond(nodes.before) + payments.constant
        if payments.of_spending.any():
            funds = np.maximum(payments.spendable(states), 0)
            wanted = np.clip(self._share_spent(date, nodes.row, funds) * funds, *payments.spending_range)
            states += np.minimum(wanted, funds)[:, None] * payments.of_spending
        states = payments.covered(states)
        if states[:, self._model.dynamics.cash].min() < -LP_TOLERANCE:
            raise _Ruin
        return Visits.at(nodes, states)

    def _share_spent(self, date: int, rows: np.ndarray, funds: np.ndarray) -> np.ndarray:
        """Return the plan's share at the same nodes of a tree. On a lattice, interpolate within each Markov state."""
        plan = self._plan[date]
        spent = self._model.dynamics.total_consumed(plan.after)
        plans_funds = spent + self._payments[date].spendable(plan.after)
        plans_shares = np.minimum(spent / np.maximum(plans_funds, TINY), 1)
        if self._model.lists_every_node:
            return plans_shares[rows]
        shares, order = np.empty(len(funds)), np.argsort(plans_funds)
        for markov, members in groups_of(rows):
            alike = order[plan.row[order] == markov]
            known = alike if len(alike) else order  # the plan's simulation may have missed a rare state
            shares[members] = np.interp(funds[members], plans_funds[known], plans_shares[known])
        return shares


def never_trading(model: Compiled, plan: list[Visits], most_paths: int = MOST_PATHS) -> Estimate | None:
    """Value never trading under the exact utility, whatever the limits on holdings.

    `plan` has the optimal policy's visits.

    Return None where edits leave open what never trading would be.
    """
    if (payments := _payments_by_period(model)) is None:
        return None
    try:
        return _estimate(model, _Investor(model, payments, plan), most_paths)
    except _Ruin:
        return Estimate(-np.inf, 0.0)  # even if the utility has a value for a debt


def _estimate(model: Compiled, investor: _Investor, most_paths: int) -> Estimate | None:
    scenarios, value_of = model.data.scenarios, model.objective.value
    if model.lists_every_node or sum(scenarios.widths) * len(scenarios.assets) <= _MOST_LISTED:
        return Estimate(exact_value(model, simulate(model, investor.decide, all_outcomes)), 0.0)
    if model.objective.risk:  # paths cannot estimate a nested value
        return None
    count = min(max(_NUMBERS // (model.periods * len(scenarios.assets)), _FEWEST_PATHS), most_paths)
    random = np.random.default_rng(0)
    samples = (GivenPaths.drawn(model, model.chain.draw_evenly(count, random)) for _ in range(_BATCHES))
    batches = [payoffs(model, simulate(model, investor.decide, paths), paths) for paths in samples]
    values = [value_of(*batch) for batch in batches]
    error = np.std(values, ddof=1) / np.sqrt(_BATCHES) if np.isfinite(values).all() else 0.0
    amounts, weights = np.hstack([batch[:2] for batch in batches])
    return Estimate(value_of(amounts, weights / _BATCHES, 0.0), float(error))


def _payments_by_period(model: Compiled) -> list[_Payments] | None:
    """Return each period's payments; or None if edits add to the objective, or pay by a choice or by the node."""
    dynamics = model.dynamics
    states_pay = any(stage.response[dynamics.carried, dynamics.cash].any() for stage in model.all_stages())
    if states_pay and model.objective.spends:
        return None  # wealth alone does not say what the plan would spend
    is_threshold = np.array([role is Role.THRESHOLD for role in dynamics.roles])  # its reward is no edit's
    has_terms = any(np.delete(stage.reward, stage.after[is_threshold]).any() for stage in model.all_stages())
    if has_terms or Role.ARGUMENT in dynamics.roles or model.problem.utility is None:
        return None
    by_period = []
    for variants in model.variants[: model.problem.periods]:
        if any(_pays_by_a_choice(model, stage, states_pay) for stage in variants.distinct):
            return None
        first, *others = (_Payments.of(model, stage) for stage in variants.distinct)
        if not all(map(first.is_same, others)):
            return None
        by_period.append(first)
    return by_period


def _pays_by_a_choice(model: Compiled, stage: Stage, states_pay: bool) -> bool:
    """Say whether an edit's own variable, such as a loan, moves cash: at once, or through a carried state that pays."""
    built_in = np.r_[: len(stage.after), model.hints.action_columns(stage), stage.after[model.dynamics.funds]]
    is_moved = np.asarray(stage.effects(np.setdiff1d(np.arange(len(stage.lower)), built_in)).any(axis=0))  # (states,)
    return bool(is_moved[model.dynamics.cash] or (is_moved.any() and states_pay))
