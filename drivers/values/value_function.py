"""The value of what follows each date, as a function of the state before trading: the interface, and feasibility."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ...models.curves import Curve
from ..convergence.checkpoint import Saved
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..lp.program import Solution
from ..lp.subproblems import FutureTerm, Solved, Subproblems
from ..runtime.storage import Arrays, part, under
from .cut_table import Cuts, CutTable, DateTable, MarkovCutTables, height


class ValueFunction(ABC):
    """A date has a function for each of its `rows`: a tree's nodes or scenarios, or a lattice's Markov states.

    Values are for one unit of the weight of the utility terms that remain, so that all dates have the same scale.
    Feasibility cuts are 0 or more wherever the rules can still be met.
    """

    stored_name: ClassVar[str]  # in checkpoints

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        self.model, self._rows = model, rows
        self.feasibility = self._empty_tables()

    @property
    @abstractmethod
    def description(self) -> str:
        """For the result."""

    @abstractmethod
    def attach(self, batch: Batch, rows: np.ndarray) -> FutureTerm:
        """Put the functions of these rows, one for each branch of the frontier, into a batch's LP."""

    @abstractmethod
    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> None:
        """Take in the cuts that touch the stage problems of these rows at these states."""

    @abstractmethod
    def outline(self, period: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For scaling: at each state, about the future's certainty equivalent, and its slope in cash."""

    @abstractmethod
    def _learned(self) -> dict[str, Sequence[Saved]]:
        """What has been learned, by its name in stored files, and by date."""

    def cuts_from(self, subproblems: Subproblems, solved: Solved) -> Cuts:
        """One for each of the stage problems that were just solved. These are cuts on utility."""
        weight = self.model.objective.remaining[subproblems.batch.period[0]]
        coefficients = cut_through(solved.incoming, solved.reference + solved.value / weight, solved.slopes / weight)
        return Cuts(coefficients, solved.reference)

    def halfway_states(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> np.ndarray | None:
        """Richer states to learn at too, if the cuts that were just learned at these leave a wide gap above them."""
        return None

    def learn_feasibility(self, period: int, rows: np.ndarray, states: np.ndarray, coefficients: np.ndarray) -> None:
        """A row of zeros is no cut."""
        if (blocked := coefficients.any(axis=1)).any():
            self.feasibility[period].add(rows[blocked], Cuts.without_points(coefficients[blocked]), states[blocked])

    def keep_feasible(self, batch: Batch) -> FeasibilityTerm:
        """Just the feasibility cuts, for a batch whose frontier is all nodes of a date."""
        return FeasibilityTerm(self, batch, self.model.row[batch.branches.node[batch.frontier]])

    def _empty_tables(self, curve: Curve | None = None) -> list[DateTable]:
        states = len(self.model.dynamics.initial)
        kind = CutTable if self.model.lists_every_node else MarkovCutTables
        return [kind(rows, states, curve) for rows in self._rows]

    def _parts(self) -> dict[str, Saved]:
        learned = self._learned() | {"fences": self.feasibility}
        return {f"{name}/{date}": table for name, tables in learned.items() for date, table in enumerate(tables)}

    def state(self) -> Arrays:
        return {
            key: array for name, table in self._parts().items() for key, array in under(name, table.state()).items()
        }

    def restore(self, arrays: Arrays) -> None:
        for name, table in self._parts().items():
            own = part(name, arrays)
            if "points" not in own and not name.startswith("fences"):
                own = self._from_format_1(own, self.model.objective.remaining[int(name.split("/")[1])])
            table.restore(own)

    def _from_format_1(self, table: Arrays, weight: float) -> Arrays:
        """Format 1 has no points, and its utility is a sum over the remaining terms, scaled at initial wealth."""
        return table


def cut_through(states: np.ndarray, heights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(cuts, states + 1) coefficients, with these slopes, and these heights at these states."""
    return np.column_stack([slopes, heights - (slopes * states).sum(axis=1)])


class FeasibilityTerm(FutureTerm):
    """Keeps a batch's frontier feasible. A feasibility cut enters the LP only once it is broken."""

    def __init__(self, function: ValueFunction, batch: Batch, rows: np.ndarray) -> None:
        self.batch, self.rows, self.arrival = batch, rows, batch.arrival(batch.frontier)
        self.date = int(batch.date[batch.frontier[0]])
        self.subproblem = batch.branches.subproblem[batch.frontier]
        self.weight = batch.branches.probability[batch.frontier] * batch.model.objective.remaining[self.date]
        self._feasibility, self._last_broken = function.feasibility[self.date], np.zeros(0)

    def enforce(self, solution: Solution) -> bool:
        if not self._feasibility.size:
            return False
        states = self.arrival.at(solution.x)
        coefficients = self._feasibility.lowest(self.rows, states).coefficients
        broken = height(coefficients, states) < -2 * solution.tolerance
        repeated = np.array_equal(states, self._last_broken)  # the LP has these cuts, and can meet them no better
        self._last_broken = states if broken.any() and not repeated else np.zeros(0)
        if len(self._last_broken):
            columns, growth, flow = (array[broken] for array in self.arrival)
            self.batch.program.add_cuts(
                columns, coefficients[broken, :-1] * growth, -height(coefficients[broken], flow)
            )
        return bool(len(self._last_broken))
