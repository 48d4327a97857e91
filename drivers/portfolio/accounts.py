"""The solver's hints for a household with several accounts: guesses at each account's money, and tidier decisions.

An LP is often indifferent among ways of moving money between accounts, and may choose one that no adviser would. A
*move* is a direction, (columns,), along which a decision changes from such a way to a plainer one.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np

from ...models.dynamics import Dynamics
from ...models.household import EXEMPT
from ...models.problem import Problem
from ...models.tolerances import LP_TOLERANCE, TINY, ZERO
from ..lp.stage import Stage
from .columns import Trades, account_columns

_FITTING_ROUNDS = 4
_ANY_POSITION = 1e-4  # in a guess, this share of an account may go into an asset that the known decision did not hold


class AccountHints:
    """What `PortfolioHints` needs to know of accounts. Arrays have a row for each decision."""

    def __init__(self, problem: Problem, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._exempt = [number for number, rules in enumerate(problem.accounts.values()) if rules.kind == EXEMPT]
        self._round_trips, self._sheltering = cache(self._find_round_trips), cache(self._find_sheltering)

    def split(self, after: np.ndarray, before: np.ndarray, known_before: np.ndarray, known_after: np.ndarray) -> None:
        """Fill in the parts of the states `after`, in place, by analogy with known decisions of the same size.

        Each account gains or loses what it did in the known decision, and holds about the same mix. Iterative
        proportional fitting then makes the accounts add up to the totals.
        """
        now, start, end = (np.maximum(self._dynamics.by_account(x), 0) for x in (before, known_before, known_after))
        totals = np.maximum(after[:, None, self._dynamics.money], 0)
        values = np.maximum((now + end - start).sum(axis=2, keepdims=True), 0)
        values *= totals.sum(axis=2, keepdims=True) / (values.sum(axis=1, keepdims=True) + TINY)
        money = np.where(np.abs(end - start) <= LP_TOLERANCE, now, end) + _ANY_POSITION * values * totals
        for _ in range(_FITTING_ROUNDS):
            money *= values / (money.sum(axis=2, keepdims=True) + ZERO)
            money *= totals / (money.sum(axis=1, keepdims=True) + ZERO)
        after[:, self._dynamics.parts] = money[:, 1:].reshape(len(after), -1)

    def without_round_trips(self, stage: Stage, decisions: np.ndarray) -> np.ndarray:
        """Undo each pair of trades or transfers that cancel each other, as far as the rules allow."""
        return _moved(stage, decisions, self._round_trips(stage))

    def sheltered(self, stage: Stage, decisions: np.ndarray) -> np.ndarray:
        """Keep in an exempt account whatever the decisions withdraw only to hold it in the taxable account."""
        return self.without_round_trips(stage, _moved(stage, decisions, self._sheltering(stage)))

    def _find_round_trips(self, stage: Stage) -> np.ndarray:
        totals, accounts = Trades.of(stage), account_columns(stage)
        pairs = [[buy, sell] for buy, sell in zip(totals.buy, totals.sell, strict=True)]  # in the taxable account
        pairs += [[*pairs[i], accounts.buy[k, i], accounts.sell[k, i]] for k, i in np.ndindex(accounts.buy.shape)]
        pairs += [[column, accounts.withdrawal[k]] for k, column in accounts.contribution.items()]
        return _moves(stage, [*(dict.fromkeys(columns, -1.0) for columns in pairs), *self._unconverting(stage, 1)])

    def _unconverting(self, stage: Stage, sign: float) -> list[dict[int, float]]:
        """List the moves that withdraw at once what is converted and withdrawn again; or with −1, their opposites."""
        accounts = account_columns(stage)
        return [
            {conversion: -sign, accounts.withdrawal[self._exempt[0]]: -sign, accounts.withdrawal[source]: sign}
            for source, conversion in accounts.conversion.items()
        ]

    def _find_sheltering(self, stage: Stage) -> np.ndarray:
        accounts, outlay, changes = account_columns(stage), Trades.of(stage).outlay, self._unconverting(stage, -1)
        for k in self._exempt if accounts.withdrawal else ():
            # The exempt account keeps the cash, or makes the taxable account's purchase.
            purchases = ({buy: 1 / price} for buy, price in zip(accounts.buy[k], outlay, strict=True))
            changes += [{accounts.withdrawal[k]: -1.0} | purchase for purchase in ({}, *purchases)]
        return _moves(stage, changes)


def _moves(stage: Stage, changes: list[dict[int, float]]) -> np.ndarray:
    """Turn changes of some choices into moves, (moves, columns). Leave out any move that loses a reward."""
    moves = np.zeros((len(changes), len(stage.lower)))
    for move, change in zip(moves, changes, strict=True):
        move[list(change)] = list(change.values())
    moves = stage.with_consequences(moves)
    return moves[moves @ stage.reward[:-1] >= -ZERO]


def _moved(stage: Stage, decisions: np.ndarray, moves: Iterable[np.ndarray]) -> np.ndarray:
    """Take each of some moves in turn, as far as the stage allows."""
    decisions = decisions.copy()
    for move in moves:
        if (decisions[:, (move < -ZERO) & (stage.lower == 0)].min(axis=1) > LP_TOLERANCE).any():
            decisions += stage.longest_steps(decisions, move)[:, None] * move
    return stage.tidied(decisions)
