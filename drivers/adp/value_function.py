"""What cuts and separable slopes have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..lp.batch import Stack
from ..lp.compiled import Compiled
from ..lp.feasibility import BREACH
from ..lp.subproblems import Future, FutureTerm
from ..runtime.storage import Arrays, part, under
from .cut_table import Planes, SharedPlanes, height


class ValueFunction(Future):
    """For each date, the value of what follows it, as a function of the state before trading.

    A date has a function for each of its `rows`: nodes, or scenarios. With None, it has one for all.
    Fences are feasibility cuts: planes that are 0 or more wherever the rules can still be met.
    """

    def __init__(self, model: Compiled, rows: Sequence[int | None]) -> None:
        self.model, self._rows = model, rows
        self.fences = self._no_planes()

    def _no_planes(self) -> list[Planes]:
        states = len(self.model.dynamics.initial)
        return [SharedPlanes(states) if count is None else Planes(count, states) for count in self._rows]

    @abstractmethod
    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: np.ndarray) -> None:
        """Take in the planes that touch the stage problems of these rows at these states."""

    def fence(self, period: int, rows: np.ndarray, states: np.ndarray, fences: np.ndarray) -> None:
        """Take in fences; a row of zeros is none."""
        if (blocked := fences.any(axis=1)).any():
            self.fences[period].add(rows[blocked], fences[blocked], states[blocked])

    @abstractmethod
    def _tables(self) -> dict[str, Sequence]: ...

    def state(self) -> Arrays:
        tables = {f"{name}/{t}": table for name, by_date in self._tables().items() for t, table in enumerate(by_date)}
        return {key: array for name, table in tables.items() for key, array in under(name, table.state()).items()}

    def restore(self, arrays: Arrays) -> None:
        for name, by_date in self._tables().items():
            for period, table in enumerate(by_date):
                table.restore(part(f"{name}/{period}", arrays))


class FencedTerm(FutureTerm):
    """Keeps a stack's frontier inside its fences. A fence enters the LP only once it is broken."""

    def __init__(self, function: ValueFunction, stack: Stack, rows: np.ndarray) -> None:
        self.stack, self.rows = stack, rows
        self.period = int(stack.date[stack.frontier[0]])
        self._fences = function.fences[self.period]

    def _broken(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states = self.stack.states(x, self.stack.frontier)
        planes = self._fences.lowest(self.rows, states)
        broken = height(planes, states) < -BREACH
        return self.stack.frontier[broken], planes[broken]

    def enforce(self, x: np.ndarray) -> bool:
        """Add the fences that x breaks. Returns whether there were any."""
        if not self._fences.size:
            return False
        links, planes = self._broken(x)
        columns, growth, flow = self.stack.arrival(links)
        self.stack.program.add_cuts(columns, planes[:, :-1] * growth, -height(planes, flow))
        return bool(len(links))
