"""Guessing a lattice's decisions from those that were made at similar states. Nothing is proved by a guess."""

import numpy as np

from ..lp.stage import Stage
from ..values.cut_table import Cuts, height
from ..values.cuts import CutFunction

_MOVED = 1e-9  # a smaller trade, as a share of all money, is none


class Precedents:
    """The latest decisions of one date and Markov state. A state's precedent is the one whose cut is lowest there."""

    def __init__(self, function: CutFunction, stage: Stage, before: np.ndarray, after: np.ndarray, cuts: Cuts) -> None:
        """`before` and `after` are (decisions, states), and each decision has its cut."""
        self.before, self.after, self.cuts = before, after, cuts
        self._table = function.table_of(cuts)
        data, dynamics = function.model.data, function.model.dynamics
        self._stage, self._assets, self._money = stage, dynamics.cash, dynamics.first_carried
        self._in_money = stage.response[:, : self._money].sum(axis=1)  # (states,) what a unit of each leaves
        self._spending, self._has_costs = dynamics.spending, data.buy_cost + data.sell_cost > 0
        self._funds = self._funds_of(before)

    def _funds_of(self, before: np.ndarray) -> np.ndarray:
        """(decisions,) the money that there is to hold or spend."""
        return before @ self._in_money

    def guess(self, before: np.ndarray) -> np.ndarray:
        """(decisions, states) after trading. What the precedent traded goes to its level there, in proportion."""
        like, assets = self._table.slot_of_lowest(before), slice(self._assets)
        funds, its_funds = self._funds_of(before), self._funds[like]
        comparable = (funds > 1e-9) & (its_funds > 1e-9)
        scale = np.where(comparable, funds / np.where(comparable, its_funds, 1), 1)[:, None]
        its_before, its_after = scale * self.before[like], scale * self.after[like]
        after = its_after + self._stage.respond(before - its_before)  # with the same trades
        total = after[:, : self._money].sum(axis=1)

        # With costs, an asset is traded only as far as the edge of the region in which it is left alone.
        target, trade = its_after[:, : self._money], (its_after - its_before)[:, assets]
        is_traded = (trade * (target[:, assets] - before[:, assets]) > 0) & (np.abs(trade) > _MOVED * total[:, None])
        is_free = np.ones(target.shape, bool)
        is_free[:, assets] = is_traded | ~self._has_costs
        money = np.where(is_free, target, before[:, : self._money])

        if self._spending is not None:  # it goes with the value of all that is to come, and not with today's money
            value, its_value = (height(self.cuts.coefficients[like], own) for own in (before, self.before[like]))
            ratio = np.where(its_value > 1e-9, value / np.maximum(its_value, 1e-9), 1)
            money[:, self._spending] = np.clip(ratio, 0.1, 10) * self.after[like, self._spending]
            is_free[:, self._spending] = False

        # Those that are free take up what is over or short, each by its size.
        share, surplus = np.abs(money) * is_free, total - money.sum(axis=1)
        share += (share.sum(axis=1) <= np.maximum(-surplus, 0))[:, None] * np.abs(money)  # or else all do
        whole = np.maximum(share.sum(axis=1), 1e-300)
        after[:, : self._money] = money + share * np.maximum(surplus / whole, -1)[:, None]
        return after
