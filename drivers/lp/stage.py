"""A compiled stage: one decision as matrices. Decisions are checked and mended through these rows, never by hand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from ...models.stage import OWN_CONSTRAINTS

FEASIBLE = 5e-7  # a decision may miss a row by this share of wealth: a few times HiGHS's loosest tolerance
_DUST = 1e-12
_DENSE = 50_000  # entries up to which a dense matrix multiplies faster


@dataclass(frozen=True, eq=False)
class Stage:
    """row_lower ≤ matrix @ x ≤ row_upper. The first columns are the state before the decision.

    Methods take `decisions`, (nodes, columns): a value of x for each of some nodes.
    """

    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray  # (columns,)
    upper: np.ndarray
    integer: np.ndarray  # (columns,) of bool
    reward: np.ndarray  # (columns + 1,) objective terms from edits, in utility; the last is a constant
    after: np.ndarray  # (states,) the columns of the state after the decision
    bounded: np.ndarray  # (states,) of bool: whether the rules keep that column finite
    row_names: np.ndarray
    column_names: np.ndarray

    @cached_property
    def buy(self) -> np.ndarray:
        """(assets,) the columns of purchases."""
        return np.flatnonzero(np.char.startswith(self.column_names, "buy["))

    @cached_property
    def sell(self) -> np.ndarray:
        return np.flatnonzero(np.char.startswith(self.column_names, "sell["))

    @cached_property
    def is_rule(self) -> np.ndarray:
        """(rows,) of bool: whether a user chose the row, as a limit or in an edit."""
        return np.array([name.split("[")[0] not in OWN_CONSTRAINTS for name in self.row_names.tolist()])

    @cached_property
    def homogeneous(self) -> bool:
        """Whether it has no fixed amounts, so that twice the state allows twice any decision."""
        limits = np.r_[self.row_lower, self.row_upper]
        return not (limits[np.isfinite(limits)].any() or self.integer.any() or self.reward.any())

    @cached_property
    def is_likely_basic(self) -> np.ndarray:
        """(columns,) of bool: the states after trading, and free columns such as wealth."""
        columns = np.arange(len(self.lower))
        return np.isin(columns, self.after) | (np.isinf(self.lower) & (columns >= len(self.after)))

    def basic_at_best(self, slopes: np.ndarray) -> np.ndarray:
        """(nodes, columns) of bool: the basis that maximises slopes · the state after trading, if no rule binds.

        Cash goes to its best use, and whatever is worth less than the cash that it brings is sold.
        """
        assets, each = len(self.buy), np.arange(len(slopes))
        proceeds, outlay = self._cash_for_trades
        for_cash = slopes[:, : assets + 1] / np.append(outlay, 1)  # (nodes, uses of cash)
        best = for_cash.argmax(axis=1)
        sold = slopes[:, :assets] < proceeds * for_cash[each, best, None]
        basic = np.tile(self.is_likely_basic, (len(slopes), 1))
        basic[:, self.sell], basic[:, self.after[:assets]], basic[:, self.after[assets]] = sold, ~sold, False
        basic[each, np.append(self.buy, self.after[assets])[best]] = True
        return basic

    @cached_property
    def _cash_for_trades(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (assets,): what selling a unit brings, and what buying one takes."""
        cash = len(self.buy)
        return self.effects(self.sell)[:, cash], np.maximum(-self.effects(self.buy)[:, cash], _DUST)

    def rewards(self, decisions: np.ndarray) -> np.ndarray:
        return decisions @ self.reward[:-1] + self.reward[-1]

    def violations(self, decisions: np.ndarray) -> np.ndarray:
        """(nodes, rows + columns): how far each row, then each column's bounds or wholeness, is missed, by wealth."""
        activity = (self.matrix @ decisions.T).T
        rows = np.maximum(self.row_lower - activity, activity - self.row_upper) / self._row_scale
        columns = np.maximum(self.lower - decisions, decisions - self.upper)
        fractions = np.abs(decisions - np.round(decisions)) * self.integer
        return np.hstack([rows, np.maximum(columns, fractions)]) / self._size(decisions)

    def allows(self, decisions: np.ndarray) -> np.ndarray:
        """(nodes,) of bool."""
        return self.violations(decisions).max(axis=1) <= FEASIBLE

    def mended(self, decisions: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The same trades from exactly this state, without the solver's rounding, and with cash that balances."""
        decisions = np.where(self.integer, np.round(decisions), decisions)
        decisions[:, : len(self.after)] = before
        return self._tidied(self._balanced(self._tidied(decisions)))

    def aiming_at(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Decisions that lead to about these states, with purchases scaled to fit the cash. They may break rules."""
        assets, cash = slice(len(self.buy)), self.after[len(self.buy)]
        selling, trade = np.zeros((len(before), len(self.lower))), after[:, assets] - before[:, assets]
        selling[:, : len(self.after)], selling[:, self.after] = before, after
        selling[:, self.sell] = np.maximum(-trade, 0)
        buying = selling.copy()
        buying[:, self.buy] = np.maximum(trade, 0)
        selling, buying = self._balanced(selling), self._balanced(buying)
        spare, outlay = selling[:, cash] - after[:, len(self.buy)], selling[:, cash] - buying[:, cash]
        share = np.clip(spare / np.maximum(outlay, 1e-300), 0, 2)
        return self._tidied(selling + share[:, None] * (buying - selling))

    def _balanced(self, decisions: np.ndarray) -> np.ndarray:
        """In place: with the columns that equations settle worked out from the others."""
        for constants, matrix, columns in self._definitions:
            decisions[:, columns] += constants - decisions @ matrix
        return decisions

    def range_of(self, column: int) -> tuple[float, float]:
        """By its bounds, and by the rows that have no other column."""
        coefficients = self.matrix[:, [column]].toarray().ravel()
        rows = (coefficients != 0) & (np.diff(self.matrix.indptr) == 1)
        least, most = np.sort([self.row_lower[rows], self.row_upper[rows]] / coefficients[rows], axis=0)
        return least.max(initial=self.lower[column]), most.min(initial=self.upper[column])

    def effects(self, columns: np.ndarray) -> np.ndarray:
        """(columns, states after): what a unit more of each column leaves, if all other choices stay."""
        decisions = np.zeros((len(columns), len(self.lower)))
        decisions[np.arange(len(columns)), columns] = 1
        for _, matrix, settled in self._definitions:
            decisions[:, settled] -= decisions @ matrix
        return decisions[:, self.after]

    @property
    def after_nothing(self) -> np.ndarray:
        """(states,) what the equations' fixed amounts leave, from a state of zeros and with every choice at 0."""
        return self._balanced(np.zeros((1, len(self.lower))))[0, self.after]

    @cached_property
    def response(self) -> np.ndarray:
        """(states before, states after): what a unit more of each state leaves after the same trades."""
        return self.effects(np.arange(len(self.after)))

    def respond(self, change: np.ndarray) -> np.ndarray:
        """(nodes, states): `change` @ `response`."""
        return change @ self._quick_response

    @cached_property
    def _quick_response(self) -> np.ndarray | sparse.csr_array:
        return _quick(self.response)

    def netted(self, decisions: np.ndarray) -> np.ndarray:
        """Without buying and selling the same asset, at each node where the rules allow that."""
        churn = np.minimum(decisions[:, self.buy], decisions[:, self.sell])
        if not churn.any():
            return decisions
        netted = decisions.copy()
        netted[:, self.buy] -= churn
        netted[:, self.sell] -= churn
        netted = self.mended(netted, decisions[:, : len(self.after)])
        no_loss = self.rewards(netted) >= self.rewards(decisions) - _DUST
        return np.where((self.allows(netted) & no_loss)[:, None], netted, decisions)

    def _size(self, decisions: np.ndarray) -> np.ndarray:
        """(nodes, 1) the money at stake, or initial wealth if that is more."""
        return np.maximum(np.abs(decisions[:, : len(self.buy) + 1]).sum(axis=1, keepdims=True), 1)

    def _tidied(self, decisions: np.ndarray) -> np.ndarray:
        largest = np.abs(decisions[:, : len(self.buy) + 1]).max(axis=1, keepdims=True)
        return np.clip(np.where(np.abs(decisions) < _DUST * largest, 0, decisions), self.lower, self.upper)

    @cached_property
    def _row_scale(self) -> np.ndarray:
        return np.maximum(abs(self.matrix).max(axis=1).toarray().ravel(), 1e-300)

    @cached_property
    def _definitions(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Equations that settle one column each, as (constants, matrix, columns), in rounds that build on each other.

        Holdings and cash follow from the trades, and free variables, such as wealth, from those.
        """
        equations = np.flatnonzero(self.row_lower == self.row_upper)
        pattern = self.matrix[equations].toarray() != 0
        money = np.isin(np.arange(len(self.lower)), self.after[: len(self.buy) + 1])
        unknown = (money | (np.isinf(self.lower) & np.isinf(self.upper))) & ~self.integer
        unknown[: len(self.after)] = False
        rounds = []
        while True:
            open_entries = pattern & unknown
            ready = np.flatnonzero(open_entries.sum(axis=1) == 1)
            if len(ready):
                columns, first = np.unique(open_entries[ready].argmax(axis=1), return_index=True)
                rows = equations[ready[first]]
                pivots = self.matrix[rows, columns]
                matrix = _quick(self.matrix[rows].toarray().T / pivots)
                rounds.append((self.row_lower[rows] / pivots, matrix, columns))
                unknown[columns] = False
                continue
            # What else stands beside money in an equation, such as a loan in the cash balance, is a choice.
            choices = open_entries[(open_entries & money).any(axis=1)].any(axis=0) & ~money
            if not choices.any():
                return rounds
            unknown[choices] = False


def _quick(matrix: np.ndarray) -> np.ndarray | sparse.csr_array:
    """In the form that multiplies faster."""
    return sparse.csr_array(matrix) if matrix.size > _DENSE else matrix
