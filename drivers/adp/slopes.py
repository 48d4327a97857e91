"""The paper's value functions: a concave piecewise-linear function of each asset and of cash.

Slopes are smoothed from duals and projected back to concave (Powell, Ruszczyński and Topaloglu, 2004).
They may lie below the true value, so they prove nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...models.utility import Pieces
from ...scenarios import InputError
from ..lp.batch import Stack
from ..lp.compiled import Compiled
from ..lp.segments import Segments, selection
from ..runtime.storage import Arrays
from .value_function import FencedTerm, ValueFunction

_EDGES = np.r_[-np.inf, np.linspace(0.15, 3, 20), 4, 6, 10, np.inf]  # in multiples of initial wealth


def restore_concavity(slopes: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """The nearest falling sequences to (functions, pieces) that fell until one slope of each was changed.

    The changed slope is pooled with the neighbours that it overtook, and all take their mean.
    """
    places = np.arange(slopes.shape[1])
    offset, at = places - changed[:, None], changed[:, None]
    sums = np.column_stack([np.zeros(len(slopes)), slopes.cumsum(axis=1)])
    ends = np.take_along_axis(sums, np.maximum(places, at) + 1, axis=1)
    means = (ends - np.take_along_axis(sums, np.minimum(places, at), axis=1)) / (np.abs(offset) + 1)
    leftward = np.where(offset <= 0, means, np.inf).min(axis=1, keepdims=True)
    rightward = np.where(offset >= 0, means, -np.inf).max(axis=1, keepdims=True)
    level = leftward + rightward - np.take_along_axis(slopes, at, axis=1)  # at most one of them differs
    return np.where(offset < 0, np.maximum(slopes, level), np.where(offset > 0, np.minimum(slopes, level), level))


class _Table:
    def __init__(self, rows: int, states: int) -> None:
        self.slopes = np.zeros((rows, states, len(_EDGES) - 1))
        self.updates = np.zeros(rows, int)

    def state(self) -> Arrays:
        return {"slopes": self.slopes, "updates": self.updates}

    def restore(self, arrays: Arrays) -> None:
        self.slopes, self.updates = arrays["slopes"].copy(), arrays["updates"].copy()


class Slopes(ValueFunction):
    def __init__(self, model: Compiled, rows: Sequence[int], stepsize: Callable[[int], float]) -> None:
        super().__init__(model, rows)
        self._stepsize = stepsize
        self.tables = [_Table(count, len(model.dynamics.initial)) for count in rows]

    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: np.ndarray) -> None:
        table, seen = self.tables[period], cuts[:, :-1]
        updates = int(table.updates[rows[0]])
        table.updates[rows] += 1
        if not updates:  # the first duals are all that is known, at any amount
            table.slopes[rows] = seen[..., None]
            return
        if not 0 < (step := self._stepsize(updates)) <= 1:
            raise InputError(f"the stepsize of update {updates} is {step}; it must be above 0 and at most 1")
        slopes = table.slopes[rows].reshape(-1, len(_EDGES) - 1)
        visited = np.searchsorted(_EDGES, states.ravel(), side="right") - 1
        here = np.arange(len(slopes)), visited
        slopes[here] += step * (seen.ravel() - slopes[here])
        table.slopes[rows] = restore_concavity(slopes, visited).reshape(*seen.shape, -1)

    def attach(self, stack: Stack, rows: np.ndarray) -> _SlopeTerm:
        return _SlopeTerm(self, stack, rows)

    def _tables(self) -> dict[str, Sequence]:
        return {"slopes": self.tables, "fences": self.fences}


class _SlopeTerm(FencedTerm):
    def __init__(self, function: Slopes, stack: Stack, rows: np.ndarray) -> None:
        super().__init__(function, stack, rows)
        self._table = function.tables[self.period]
        columns, growth, flow = stack.arrival(stack.frontier)
        amounts = selection(columns.reshape(-1, 1), stack.program.width, growth.reshape(-1, 1))
        self._segments = Segments(stack.program, amounts, flow.ravel(), len(_EDGES) - 1)

    def refresh(self, x: np.ndarray, solved: bool, tolerance: float) -> np.ndarray:
        if not solved:
            weight = self.stack.links.weight[self.stack.frontier, None, None]
            slopes = (weight * self._table.slopes[self.rows]).reshape(-1, len(_EDGES) - 1)
            self._segments.shape(np.zeros(len(slopes)), Pieces(_EDGES, slopes))
        return np.zeros(0)
