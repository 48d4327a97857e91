"""A compiled stage, which is one decision as matrices. Decisions are checked and repaired through these rows alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...models.stage import OWN_CONSTRAINTS
from ...models.tolerances import RULE_TOLERANCE, TINY, ZERO

_DENSE_ENTRIES = 50_000  # up to this size, a dense matrix multiplies faster than a sparse one


class _Substitution(NamedTuple):
    """Equations that each give one column from the others: x[columns] += constants − x @ matrix makes them hold."""

    columns: np.ndarray
    constants: np.ndarray
    matrix: np.ndarray | sparse.csr_array


@dataclass(frozen=True, eq=False)
class Stage:
    """The constraints row_lower ≤ matrix @ x ≤ row_upper, and lower ≤ x ≤ upper.

    The first columns of x are the state before the decision. Methods take `decisions`, (nodes, columns), which hold a
    value of x for each of some nodes.
    """

    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray  # (columns,)
    upper: np.ndarray
    integer: np.ndarray  # (columns,) of bool
    reward: np.ndarray  # (columns + 1,) the linear objective terms, in units of utility; the last entry is a constant
    after: np.ndarray  # (states,) the columns of the state after the decision
    bounded: np.ndarray  # (states,) of bool: whether the rules keep that state finite
    row_names: np.ndarray
    column_names: np.ndarray
    money: slice  # the states whose role is money
    row_labels: np.ndarray  # the rows' names for users, which several rows may share
    output_names: np.ndarray  # (outputs,) in alphabetical order
    outputs: np.ndarray  # (outputs, 2, columns + 1) each output is the ratio of two linear functions, like `reward`

    @cached_property
    def is_rule(self) -> np.ndarray:
        """Say for each row of the stage whether a user chose that row, as a limit or in an edit."""
        return np.array([name.split("[")[0] not in OWN_CONSTRAINTS for name in self.row_names.tolist()])

    @cached_property
    def homogeneous(self) -> bool:
        """Whether the stage has no fixed amounts, so that twice the state allows twice any decision."""
        limits = np.r_[self.row_lower, self.row_upper, self.lower, self.upper]
        return not (limits[np.isfinite(limits)].any() or self.integer.any() or self.reward.any())

    @cached_property
    def is_likely_basic(self) -> np.ndarray:
        """Mark the columns that are usually basic: the states after the decision, and the free variables."""
        columns = np.arange(len(self.lower))
        return np.isin(columns, self.after) | (np.isinf(self.lower) & (columns >= len(self.after)))

    def rewards(self, decisions: np.ndarray) -> np.ndarray:
        """Return the value of the linear objective terms for each decision."""
        return decisions @ self.reward[:-1] + self.reward[-1]

    def output_values(self, decisions: np.ndarray) -> np.ndarray:
        """Return each decision's outputs, (nodes, outputs). A ratio is NaN where its divisor is 0."""
        expression, divisor = (decisions @ self.outputs[:, k, :-1].T + self.outputs[:, k, -1] for k in (0, 1))
        return expression / np.where(np.abs(divisor) > ZERO, divisor, np.nan)

    def violations(self, decisions: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Return how far each decision misses each row, and then each column's bounds or integrality.

        The result is (nodes, rows + columns), as a share of the money at the node, or of initial wealth if that is
        more. Nodes whose rows differ from this stage's give their own `row_misses` as `rows`.
        """
        if rows is None:
            rows = row_misses((self.matrix @ decisions.T).T, self.row_lower, self.row_upper, self.row_scale)
        columns = np.maximum(self.lower - decisions, decisions - self.upper)
        fractions = np.abs(decisions - np.round(decisions)) * self.integer
        size = np.maximum(np.abs(decisions[:, self.money]).sum(axis=1, keepdims=True), 1)
        return np.hstack([rows, np.maximum(columns, fractions)]) / size

    def allows(self, decisions: np.ndarray) -> np.ndarray:
        """Say for each decision whether it keeps every rule."""
        return self.violations(decisions).max(axis=1) <= RULE_TOLERANCE

    def repaired(self, decisions: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return the same choices from exactly the states `before`, with no solver's rounding in the equations."""
        decisions = np.where(self.integer, np.round(decisions), decisions)
        decisions[:, : len(self.after)] = before
        return self.tidied(self.balanced(self.tidied(decisions)))

    def tidied(self, decisions: np.ndarray) -> np.ndarray:
        """Return the decisions within their bounds, and with 0 in place of floating-point noise."""
        largest = np.abs(decisions[:, self.money]).max(axis=1, keepdims=True)
        return np.clip(np.where(np.abs(decisions) < ZERO * largest, 0, decisions), self.lower, self.upper)

    def balanced(self, decisions: np.ndarray) -> np.ndarray:
        """Work out, in place, the columns that the stage's equations determine from the other columns."""
        for columns, constants, matrix in self._substitutions:
            decisions[:, columns] += constants - decisions @ matrix
        return decisions

    @cached_property
    def choices(self) -> np.ndarray:
        """The columns that are neither the incoming state, nor determined from other columns by `balanced`."""
        determined = [substitution.columns for substitution in self._substitutions]
        return np.setdiff1d(np.arange(len(self.after), len(self.lower)), np.concatenate([[], *determined]))

    def longest_steps(self, decisions: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return how far each decision can move along a `direction`, (columns,), before it meets a limit."""
        change = np.append(self.matrix @ direction, direction)
        moves = np.abs(change) > ZERO
        limits = np.where(change > 0, np.append(self.row_upper, self.upper), np.append(self.row_lower, self.lower))
        activity = np.hstack([decisions @ self.matrix.T, decisions])
        return np.maximum(((limits - activity)[:, moves] / change[moves]).min(axis=1), 0)

    def range_of(self, column: int) -> tuple[float, float]:
        """Return the least and the most that a column may be, by its bounds and the rows that have no other column."""
        coefficients = self.matrix[:, [column]].toarray().ravel()
        rows = (coefficients != 0) & (np.diff(self.matrix.indptr) == 1)
        least, most = np.sort([self.row_lower[rows], self.row_upper[rows]] / coefficients[rows], axis=0)
        return least.max(initial=self.lower[column]), most.min(initial=self.upper[column])

    def effects(self, columns: np.ndarray) -> np.ndarray:
        """Return (columns, states): how a unit more of each column changes the state after the decision."""
        changes = np.zeros((len(columns), len(self.lower)))
        changes[np.arange(len(columns)), columns] = 1
        return self.with_consequences(changes)[:, self.after]

    def with_consequences(self, changes: np.ndarray) -> np.ndarray:
        """Complete some changes of the choices, in place, with the changes of the columns that those determine."""
        for determined, _, matrix in self._substitutions:
            changes[:, determined] -= changes @ matrix
        return changes

    @cached_property
    def response(self) -> np.ndarray:
        """The matrix (states before, states after) that says what each state leaves if all choices stay the same."""
        return self.effects(np.arange(len(self.after)))

    def respond(self, change: np.ndarray) -> np.ndarray:
        """Return `change` @ `response`, quickly also when there are hundreds of states."""
        return change @ self._quick_response

    @cached_property
    def _quick_response(self) -> np.ndarray | sparse.csr_array:
        return _dense_or_sparse(self.response)

    @cached_property
    def row_scale(self) -> np.ndarray:
        return row_scales(self.matrix)

    @cached_property
    def _substitutions(self) -> list[_Substitution]:
        """The equations in an order in which each has one unknown, as in back substitution.

        The unknowns are the free variables, and the *balances*: the states after the decision that share an equation
        with their own value before, as money does. Every other column is a choice.
        """
        equations = np.flatnonzero(self.row_lower == self.row_upper)
        has_entry = self.matrix[equations].toarray() != 0  # (equations, columns)
        has_balance = (has_entry[:, : len(self.after)] & has_entry[:, self.after]).any(axis=0)
        is_money = np.isin(np.arange(len(self.lower)), self.after[self.money])
        is_balance = np.isin(np.arange(len(self.lower)), self.after[has_balance])
        is_unknown = (is_money | is_balance | (np.isinf(self.lower) & np.isinf(self.upper))) & ~self.integer
        is_unknown[: len(self.after)] = False
        substitutions = []
        while True:
            unknown_entries = has_entry & is_unknown
            ready = np.flatnonzero(unknown_entries.sum(axis=1) == 1)
            if len(ready):
                columns, first = np.unique(unknown_entries[ready].argmax(axis=1), return_index=True)
                rows = equations[ready[first]]
                pivots = self.matrix[rows, columns]
                matrix = _dense_or_sparse(self.matrix[rows].toarray().T / pivots)
                substitutions.append(_Substitution(columns, self.row_lower[rows] / pivots, matrix))
                is_unknown[columns] = False
                continue
            # A free variable that stands beside money in an equation, such as a loan, must be a choice after all.
            has_money = (unknown_entries & is_money).any(axis=1)
            choices = unknown_entries[has_money].any(axis=0) & ~is_money
            if not choices.any():
                return substitutions
            is_unknown[choices] = False


def row_scales(matrix: sparse.csr_array) -> np.ndarray:
    """Return each row's largest coefficient, by which a miss of that row is divided."""
    return np.maximum(abs(matrix).max(axis=1).toarray().ravel(), TINY)


def row_misses(activity: np.ndarray, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return how far the rows' values, (nodes, rows), lie outside their limits. The result is negative inside."""
    return np.maximum(lower - activity, activity - upper) / scale


def _dense_or_sparse(matrix: np.ndarray) -> np.ndarray | sparse.csr_array:
    """Return a matrix in the form that multiplies faster."""
    return sparse.csr_array(matrix) if matrix.size > _DENSE_ENTRIES else matrix
