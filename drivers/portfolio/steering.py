"""Steering a stage toward a wanted mix of assets, within its rules or else as nearly within them as is possible.

Simple policies, such as a fixed mix, say only what to hold. The rest of a decision comes from a *reference* decision.
The same steering gives the best effort of a policy that cannot keep every rule.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from ...models.tolerances import RULE_TOLERANCE, TINY, ZERO
from ..lp.compiled import Compiled
from ..lp.program import Model, Program
from ..lp.stage import Stage
from ..runtime.errors import SolverError
from ..runtime.records import groups_of
from .columns import Trades, account_columns

LATER_RULES = "later rules"  # stands for the rules that a decision keeps now, but may be unable to keep later
UNPAID = "paying what is owed"  # the name of the rule that breaks when all money is gone
_COLUMNS_AT_ONCE = 6000  # in one LP
_COST_ROUNDS = 4  # each finds which assets are bought and which are sold, and then the money that is left to invest

# What it costs to miss a rule by one unit. A rule with many rows, such as one on every outcome, may still be kept by
# luck, so it gives way first. Equations usually keep the books, so they give way only to ruin.
_OF_MANY_ROWS, _OF_ONE_ROW, _OF_AN_EQUATION, _OF_RUIN = 1.0, 10.0, 300.0, 1e4
# What a unit costs of each other aim. By these figures, no trade is made that loses over a tenth of its amount.
_OFF_A_KEPT_CHOICE, _OF_LOST_MONEY, _OFF_THE_MIX, _OF_A_LOST_REWARD = 100.0, 10.0, 1.0, 0.1
_OFF_AN_ACCOUNT = 0.05  # for holding an asset in another account than the reference does

# A rival may shun some choices of a stage. This gives the cost of a unit of each such column, on the scale above.
Shunned = Callable[[Stage], Mapping[int, float]]


class Steering:
    """The decisions of one stage that come nearest to a mix. Arrays have a row for each decision.

    Attributes:
        kept: The columns of the choices that are taken from the reference, such as spending or a contribution. The
            other choices only cost money or enter the objective, as a fee or a shortfall does, and are made anew.
    """

    def __init__(self, stage: Stage, shunned: Shunned | None = None) -> None:
        self.stage, self._trades, self._cash = stage, Trades.of(stage), stage.money.stop - 1
        self._shunned, self._accounts = shunned(stage) if shunned else {}, account_columns(stage)
        choices = np.setdiff1d(stage.choices, np.concatenate(self._trades[:2]))
        effects = stage.effects(choices)
        on_money, on_others = effects[:, stage.money].sum(axis=1), effects[:, stage.money.stop :].any(axis=1)
        is_kept = on_others | (on_money > 0) | ((on_money != 0) & (stage.reward[choices] != 0))
        is_kept &= ~np.isin(choices, [*self._accounts.buy.flat, *self._accounts.sell.flat, *self._shunned])
        self.kept, self._others = choices[is_kept], choices[~is_kept]

    def toward(self, before: np.ndarray, mix: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the decisions, (decisions, columns), from some states.

        `mix`, (decisions, assets), has the wanted weights after trading, or NaN where nothing is to be traded. A
        decision that cannot pay what is owed starts from as much more cash as it lacks.
        """
        stage, trades = self.stage, self._trades
        columns = np.zeros(reference.shape)
        columns[:, : before.shape[1]], columns[:, self.kept] = before, reference[:, self.kept]
        if len(trades.buy):
            change = self._trades_to(mix, before, stage.balanced(columns)[:, stage.after[stage.money]])
            columns[:, trades.buy], columns[:, trades.sell] = np.maximum(change, 0), np.maximum(-change, 0)
        wanted = stage.balanced(columns)
        columns = stage.tidied(wanted)
        if (is_open := ~stage.allows(columns) | bool(len(self._others))).any():
            wanted[:, self._accounts.money] = reference[:, self._accounts.money]
            distinct, place = np.unique(
                np.hstack([wanted, np.nan_to_num(mix, nan=np.inf)])[is_open], axis=0, return_inverse=True
            )
            at_once = 1 if stage.integer.any() else max(_COLUMNS_AT_ONCE // len(self._elastic.costs), 1)
            parts = np.array_split(distinct, math.ceil(len(distinct) / at_once))
            columns[is_open] = np.vstack(list(map(self._elastic.nearest, parts)))[place.ravel()]
        return columns

    def _trades_to(self, mix: np.ndarray, before: np.ndarray, untraded: np.ndarray) -> np.ndarray:
        """Return the purchases (+) and sales (−) that lead to a mix, from the money that all payments leave."""
        trades, held, cash, weights = self._trades, untraded[:, :-1], untraded[:, -1], np.nan_to_num(mix)
        total = untraded.sum(axis=1)
        for _ in range(_COST_ROUNDS):
            price = np.where(weights * total[:, None] > held, trades.outlay, trades.proceeds)
            total = np.maximum((cash + (price * held).sum(axis=1)) / (1 + ((price - 1) * weights).sum(axis=1)), 0)

        # Whoever does not trade still sells all assets in proportion, to pay what cash and an existing loan cannot.
        loan = np.minimum(before[:, self._cash], 0) * (self.stage.lower[self.stage.after[self._cash]] < 0)
        owned = np.maximum(held, 0)
        share_sold = np.clip((loan - cash) / np.maximum(owned @ trades.proceeds, TINY), 0, 1)
        return np.where(np.isnan(mix), -share_sold[:, None] * owned, weights * total[:, None] - held)

    @cached_property
    def _elastic(self) -> _ElasticStage:
        aims = dict.fromkeys(self.kept.tolist(), _OFF_A_KEPT_CHOICE) | dict(self._shunned)
        return _ElasticStage(self.stage, aims | dict.fromkeys(self._accounts.money.tolist(), _OFF_AN_ACCOUNT))


class _ElasticStage:
    """A stage whose rules may be missed, with distances from wanted holdings and from kept choices.

    After the stage's own columns comes a slack for each rule, which is its worst miss in any of its rows. Then comes a
    pair of columns for each distance, and last the total money after the decision.
    """

    def __init__(self, stage: Stage, aims: Mapping[int, float]) -> None:
        """`aims` has the cost of a unit of distance for some columns beside the holdings."""
        self._stage, self._cash, width = stage, stage.money.stop - 1, len(stage.lower)
        self._aims, is_rule = np.array([*stage.after[: self._cash], *aims]), stage.is_rule
        # A rule's row is listed once for each limit that it has, with the sign by which the slack loosens that limit.
        listed = [
            np.flatnonzero(rows) for rows in (~is_rule, *(is_rule & np.isfinite([stage.row_lower, stage.row_upper])))
        ]
        rows, sign = np.concatenate(listed), np.repeat([0, 1, -1], list(map(len, listed)))
        self._limits = (
            np.where(sign < 0, -np.inf, stage.row_lower[rows]),
            np.where(sign > 0, np.inf, stage.row_upper[rows]),
        )
        names, rule, counts = np.unique(rule_names(stage), return_inverse=True, return_counts=True)
        missing = sparse.csr_array((1.0 * sign, (np.arange(len(rows)), rule[rows])), (len(rows), len(names)))
        aimed, away = sparse.eye_array(width, format="csr")[self._aims], sparse.eye_array(len(self._aims))
        # A holding's row has − its wanted weight × the total, for which `nearest` replaces a NaN.
        weights = sparse.csr_array(np.where(np.arange(len(self._aims)) < self._cash, np.nan, 0)[:, None])
        summing = sparse.csr_array(np.isin(np.arange(width), stage.after[stage.money])[None], dtype=float)
        blocks = [
            [stage.matrix[rows], missing, None, None, None],
            [aimed, None, away, -away, weights],
            [summing, None, None, None, -sparse.eye_array(1)],
        ]
        self._matrix = sparse.block_array(blocks, format="csr")
        self._matrix.eliminate_zeros()
        self._slacks = width + np.arange(len(names))

        of_rule = np.where(counts > 1, _OF_MANY_ROWS, _OF_ONE_ROW)
        of_rule[rule[stage.row_lower == stage.row_upper]] = _OF_AN_EQUATION
        self._of_missing = np.zeros(self._matrix.shape[1])
        self._of_missing[self._slacks], self._of_missing[self._cash] = of_rule, _OF_RUIN

        of_aims = [*[_OFF_THE_MIX] * self._cash, *aims.values()]
        rewards = stage.reward[:-1] * _OF_A_LOST_REWARD / max(np.abs(stage.reward[:-1]).max(), TINY)
        self.costs = np.concatenate([-rewards, np.zeros(len(self._slacks)), of_aims, of_aims, [0]])
        self.costs[stage.after[stage.money]] -= _OF_LOST_MONEY

    def nearest(self, wanted_and_mix: np.ndarray) -> np.ndarray:
        """Return the decisions that miss the rules least, and that otherwise come nearest to the wanted ones.

        Each wanted decision is followed by its mix. Where that is finite, it stands for the wanted holdings, since the
        total is known only once fees and taxes are.
        """
        wanted, mix = np.hsplit(wanted_and_mix, [len(self._stage.lower)])
        stage, matrix, (count, width) = self._stage, self._matrix, wanted.shape
        states, extra, problem = len(stage.after), len(self.costs) - width, np.arange(count)[:, None]
        lower = np.tile(np.pad(stage.lower, (0, extra)), (count, 1))
        upper = np.tile(np.pad(stage.upper, (0, extra), constant_values=np.inf), (count, 1))
        lower[:, :states] = upper[:, :states] = wanted[:, :states]
        upper[:, self._cash], lower[:, -1] = np.inf, -np.inf
        targets = np.pad(wanted[:, self._aims], ((0, 0), (0, 1)))
        targets[:, : self._cash] *= np.isinf(mix)
        least, most = (np.hstack([np.tile(limits, (count, 1)), targets]) for limits in self._limits)
        starts, indices = matrix.indptr[:-1] + matrix.nnz * problem, matrix.indices + len(self.costs) * problem
        costs, values = np.tile(-self._of_missing, count), np.tile(matrix.data, count)
        values[np.isnan(values)] = -np.where(np.isinf(mix), 0, mix).ravel()
        program = Program.of(Model(costs, lower, upper, least, most, starts, indices, values))
        columns = np.arange(lower.size).reshape(lower.shape)
        if stage.integer.any():
            program.make_integer(columns[:, :width][:, stage.integer])

        mildest = self._solved(program)
        missed = np.append(self._slacks, self._cash)
        program.set_bounds(columns[:, missed], lower[:, missed], np.maximum(mildest[:, missed], lower[:, missed]))
        program.set_costs(columns, np.tile(-self.costs, (count, 1)))
        try:
            nearest = self._solved(program)[:, :width]
        except SolverError:  # the first solution lies on the very boundary, where HiGHS may not decide
            nearest = mildest[:, :width]
        return stage.tidied(nearest)

    def _solved(self, program: Program) -> np.ndarray:
        if (solution := program.solve()) is None:
            raise SolverError(
                "HiGHS found no decision even with every rule relaxed; scale the edits' constraints near 1"
            )
        return solution.x.reshape(-1, len(self.costs))


def rule_names(stage: Stage) -> np.ndarray:
    """Return the name of the rule that each row belongs to. Policies before format 4 have rows' numbers in them."""
    return np.array([re.sub(r"\[[\d,]+\]", "", label) for label in stage.row_labels.tolist()])


def missed_at(
    model: Compiled, period: int, rows: np.ndarray, before: np.ndarray, decisions: np.ndarray
) -> dict[str, np.ndarray]:
    """Return by how much each of some decisions misses each rule, for the rules that any of them misses."""
    missed, variants = dict[str, np.ndarray](), model.variants[period]
    for row, members in groups_of(0 * rows if variants.are_alike else rows):
        for name, amounts in _missed(variants[row], before[members], decisions[members]).items():
            missed.setdefault(name, np.zeros(len(rows)))[members] = amounts
    return missed


def _missed(stage: Stage, before: np.ndarray, decisions: np.ndarray) -> dict[str, np.ndarray]:
    size, cash = np.maximum(np.abs(decisions[:, stage.money]).sum(axis=1), 1), stage.money.stop - 1
    shares, unpaid = stage.violations(decisions)[:, : len(stage.row_lower)], decisions[:, cash] - before[:, cash]
    by_row = np.where(shares > RULE_TOLERANCE, shares, 0) * size[:, None] * stage.row_scale  # in the rule's own units
    missed = {UNPAID: unpaid * (unpaid > RULE_TOLERANCE * size)}
    if (is_missed := stage.is_rule & by_row.any(axis=0)).any():
        names = rule_names(stage)
        missed |= {name: by_row[:, names == name].max(axis=1) for name in dict.fromkeys(names[is_missed].tolist())}
    return {name: amounts for name, amounts in missed.items() if amounts.any()}


def mix_of(stage: Stage, decisions: np.ndarray) -> np.ndarray:
    """Return the weights of the assets after some decisions, or NaN where no money is left."""
    money = decisions[:, stage.after[stage.money]]
    total = money.sum(axis=1, keepdims=True)
    return money[:, :-1] / np.where(total > ZERO, total, np.nan)
