"""The paper's value functions, which are sums of a concave piecewise-linear function of each state.

Slopes are smoothed from duals and projected back to concave (Powell, Ruszczyński and Topaloglu, 2004).
They may lie below the true value, so they prove nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...models.curves import Pieces
from ...scenarios import InputError
from ..convergence.checkpoint import Saved
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..lp.segments import Segments, selection
from ..runtime.storage import Arrays
from .cut_table import Cuts
from .value_function import FeasibilityTerm, ValueFunction

_EDGES = np.r_[-np.inf, np.linspace(0.15, 3, 20), 4, 6, 10, np.inf]  # of the pieces, in multiples of initial wealth
_PIECES = len(_EDGES) - 1


def restore_concavity(slopes: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """Project each row of `slopes`, (functions, pieces), onto the falling sequences.

    Each row was falling until its slope number `changed` was updated. That slope is pooled with the neighbours that it
    overtook, and the whole pool takes its mean.
    """
    piece, changed = np.arange(slopes.shape[1]), changed[:, None]
    first, last = np.minimum(piece, changed), np.maximum(piece, changed)  # the pool that reaches each piece
    sums = np.column_stack([np.zeros(len(slopes)), slopes.cumsum(axis=1)])
    pool_sums = np.take_along_axis(sums, last + 1, axis=1) - np.take_along_axis(sums, first, axis=1)
    pool_means = pool_sums / (last - first + 1)
    leftward = np.where(piece <= changed, pool_means, np.inf).min(axis=1, keepdims=True)
    rightward = np.where(piece >= changed, pool_means, -np.inf).max(axis=1, keepdims=True)
    level = leftward + rightward - np.take_along_axis(slopes, changed, axis=1)  # at most one of the two has moved
    pooled = np.where(piece < changed, np.maximum(slopes, level), np.minimum(slopes, level))
    return np.where(piece == changed, level, pooled)


class _SlopeTable:
    """The functions of one date. Slopes are in multiples of the marginal utility at each row's point."""

    def __init__(self, rows: int, states: int) -> None:
        self.slopes = np.zeros((rows, states, _PIECES))
        self.points = np.ones(rows)
        self.updates = np.zeros(rows, int)

    def state(self) -> Arrays:
        return {"slopes": self.slopes, "points": self.points, "updates": self.updates}

    def restore(self, arrays: Arrays) -> None:
        self.slopes, self.points, self.updates = (arrays[name].copy() for name in ("slopes", "points", "updates"))


class Slopes(ValueFunction):
    """Separable value functions. `stepsize(n)` is the weight of the new duals in a function's n-th update."""

    stored_name = "separable"

    def __init__(self, model: Compiled, rows: Sequence[int], stepsize: Callable[[int], float]) -> None:
        super().__init__(model, rows)
        self._stepsize = stepsize
        self.tables = [_SlopeTable(count, len(model.dynamics.initial)) for count in rows]

    @property
    def description(self) -> str:
        return "separable"

    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> None:
        table = self.tables[period]
        updates = int(table.updates[rows[0]])
        table.updates[rows] += 1
        if not updates:  # the first duals are all that is known, at any amount
            table.slopes[rows], table.points[rows] = cuts.coefficients[:, :-1, None], cuts.points
            return
        if not 0 < (step := self._stepsize(updates)) <= 1:
            raise InputError(f"the stepsize of update {updates} is {step}; it must be above 0 and at most 1")
        # Smooth at the poorer of the two points, where neither can overflow.
        curve, points = self.model.curve, np.minimum(table.points[rows], cuts.points)
        seen = cuts.coefficients[:, :-1] * curve.marginal(cuts.points, points)[:, None]  # (rows, states)
        slopes = table.slopes[rows] * curve.marginal(table.points[rows], points)[:, None, None]
        slopes = slopes.reshape(-1, _PIECES)  # a row for each function of one state
        visited = np.searchsorted(_EDGES, states.ravel(), side="right") - 1  # the piece that each state lies in
        entries = np.arange(len(slopes)), visited
        slopes[entries] += step * (seen.ravel() - slopes[entries])
        table.slopes[rows], table.points[rows] = restore_concavity(slopes, visited).reshape(*seen.shape, -1), points

    def attach(self, batch: Batch, rows: np.ndarray) -> _SlopeTerm:
        return _SlopeTerm(self, batch, rows)

    def outline(self, period: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.tables[period].points[rows], self.tables[period].slopes[rows, self.model.hints.numeraire, 0]

    def _learned(self) -> dict[str, Sequence[Saved]]:
        return {"slopes": self.tables}

    def _from_format_1(self, table: Arrays, weight: float) -> Arrays:
        return table | {"slopes": table["slopes"] / weight, "points": np.ones(len(table["updates"]))}


class _SlopeTerm(FeasibilityTerm):
    """The functions of a batch's frontier in its LP, with a column for each piece of each state's function."""

    def __init__(self, function: Slopes, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        self._table = function.tables[self.date]
        columns, growth, flow = self.arrival
        amounts = selection(columns.reshape(-1, 1), batch.program.width, growth.reshape(-1, 1))
        self._segments = Segments(batch.program, amounts, flow.ravel(), _PIECES)

    def typical_amounts(self) -> np.ndarray:
        return self._table.points[self.rows]

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        batch = self.batch
        marginal = batch.model.curve.marginal(self.typical_amounts(), reference[batch.frontier_subproblem])
        weight = batch.frontier_weight * marginal
        slopes = (weight[:, None, None] * self._table.slopes[self.rows]).reshape(-1, _PIECES)
        self._segments.shape(np.zeros(len(slopes)), Pieces(_EDGES[None], slopes))
