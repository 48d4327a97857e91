"""One date's decisions for an investor who never trades, read off the compiled stage so that edits' payments count."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..lp.compiled import Compiled
from ..lp.stage import Stage


class StandingStill(NamedTuple):
    """Cash pays what is due. Where it cannot, all assets are sold in proportion; and what they cannot pay is a debt.

    Methods take states, (nodes, states).
    """

    stage: Stage
    constant: np.ndarray  # (states,) after a decision to do nothing, from nothing
    of_sales: np.ndarray  # (assets, states) what selling a unit of each adds to that
    of_spending: np.ndarray  # (states,) likewise; zeros without spending
    spending_range: np.ndarray  # (2,) the least and the most

    @classmethod
    def at(cls, model: Compiled, stage: Stage) -> StandingStill:
        of_spending, allowed = np.zeros(len(stage.after)), (0.0, 0.0)
        if model.dynamics.spending is not None:
            column = stage.after[model.dynamics.spending]
            of_spending, allowed = stage.effects(np.array([column]))[0], stage.range_of(column)
        return cls(stage, stage.after_nothing, stage.effects(stage.sell), of_spending, np.array(allowed))

    def untraded(self, before: np.ndarray) -> np.ndarray:
        """After the payments that edits make, and before any spending or sale."""
        return self.stage.respond(before) + self.constant

    def spendable(self, states: np.ndarray) -> np.ndarray:
        """(nodes,) what could be spent if everything were sold."""
        cash = len(self.of_sales)
        return (states[:, cash] + states[:, :cash] @ self.of_sales[:, cash]) / -self.of_spending[cash]

    def covered(self, states: np.ndarray) -> np.ndarray:
        """With enough sold that cash is not below 0."""
        cash = len(self.of_sales)
        if (states[:, cash] >= 0).all():
            return states
        if_all_sold = np.maximum(states[:, :cash], 0) @ self.of_sales
        share = np.clip(-states[:, cash] / np.maximum(if_all_sold[:, cash], 1e-300), 0, 1)
        return states + share[:, None] * if_all_sold


def standing_still(model: Compiled) -> list[StandingStill] | None:
    """By period. None if edits leave it open: if they add to the objective, or pay by a choice or by the node."""
    states_pay = _pays_by_carried_states(model)
    if states_pay and model.objective.spends:
        return None  # wealth alone does not say what the plan would spend
    by_period = []
    for variants in model.variants:
        for stage in variants.distinct:
            if _has_terms_of_edits(model, stage) or _pays_by_a_choice(model, stage, states_pay):
                return None
        first, *others = (StandingStill.at(model, stage) for stage in variants.distinct)
        if not all(_pay_alike(first, other) for other in others):
            return None
        by_period.append(first)
    return by_period


def _pays_by_carried_states(model: Compiled) -> bool:
    dynamics = model.dynamics
    return any(stage.response[dynamics.first_carried :, dynamics.cash].any() for stage in model.all_stages())


def _has_terms_of_edits(model: Compiled, stage: Stage) -> bool:
    """Mean-CVaR's threshold is no edit, though it has a reward."""
    return bool(np.delete(stage.reward, stage.after[model.dynamics.worth < 0]).any())


def _pays_by_a_choice(model: Compiled, stage: Stage, states_pay: bool) -> bool:
    """Whether a variable of an edit's own, such as a loan, moves cash: at once, or through a carried state."""
    dynamics = model.dynamics
    ours = np.r_[: len(stage.after), stage.buy, stage.sell, stage.after[: dynamics.first_carried]]
    is_moved = np.asarray(stage.effects(np.setdiff1d(np.arange(len(stage.lower)), ours)).any(axis=0))  # (states,)
    return bool(is_moved[dynamics.cash] or (is_moved.any() and states_pay))


def _pay_alike(one: StandingStill, other: StandingStill) -> bool:
    pairs = zip((one.stage.response, *one[1:]), (other.stage.response, *other[1:]), strict=True)
    return all(np.array_equal(own, others) for own, others in pairs)
