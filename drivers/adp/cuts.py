"""Value functions by cuts, which lie above the true ones and so prove bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..lp.batch import Stack
from ..lp.compiled import Compiled
from .cut_table import height
from .value_function import FencedTerm, ValueFunction


class Cuts(ValueFunction):
    """Planes above the certainty equivalent of the future or, in a plain model, above its gain in utility."""

    def __init__(self, model: Compiled, rows: Sequence[int | None]) -> None:
        super().__init__(model, rows)
        self.planes = self._no_planes()

    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: np.ndarray) -> None:
        self.planes[period].add(rows, cuts, states, margin=1e-8)

    def attach(self, stack: Stack, rows: np.ndarray) -> _CutTerm:
        return _CutTerm(self, stack, rows)

    def _tables(self) -> dict[str, Sequence]:
        return {"cuts": self.planes, "fences": self.fences}


class _CutTerm(FencedTerm):
    """A column for each link of the frontier. A cut enters the LP only once the solution rises above it."""

    def __init__(self, function: Cuts, stack: Stack, rows: np.ndarray) -> None:
        super().__init__(function, stack, rows)
        self._planes, self._plain = function.planes[self.period], stack.model.plain
        self._columns = stack.program.add_columns(len(rows))
        stack.program.likely_basic.append(self._columns)
        self._weight = stack.links.weight[stack.frontier]
        self._active = np.zeros((len(rows), stack.growth.shape[1] + 1))  # each link's latest cut in the LP
        self.forget()
        if self._plain:
            stack.program.set_costs(self._columns, self._weight)
        else:
            self.certain = self._columns

    def forget(self) -> None:
        self._active[:, -1] = np.inf

    def _lowest(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states = self.stack.states(x, self.stack.frontier)
        planes = self._planes.lowest(self.rows, states)
        return states, planes, height(planes, states)

    def refresh(self, x: np.ndarray, solved: bool, tolerance: float) -> np.ndarray:
        states, planes, values = self._lowest(x)
        in_lp = x[self._columns] if solved else height(self._active, states)
        above = in_lp > values + 1e-3 * tolerance
        columns, growth, flow = self.stack.arrival(self.stack.frontier[above])
        self.stack.program.add_cuts(
            np.column_stack([columns, self._columns[above]]),
            np.column_stack([planes[above, :-1] * growth, np.full(len(columns), -1)]),
            -height(planes[above], flow),
        )
        self._active = planes
        return values

    def review(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | float, np.ndarray | float]:
        values = self._lowest(x)[2]
        if not self._plain:
            return values, 0.0, 0.0
        block = self.stack.links.block[self.stack.frontier]
        in_lp, true = (self.stack.by_block(block, self._weight * v) for v in (x[self._columns], values))
        return values, in_lp, in_lp - true
