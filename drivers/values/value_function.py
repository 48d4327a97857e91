"""The interface of a value function, which is the value of all that follows a date, given the state that arrives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ...models.curves import Curve
from ..convergence.checkpoint import Saved
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..lp.feasibility import cut_through
from ..lp.program import Solution
from ..lp.subproblems import EMPTY, BatchProblems, FutureTerm, Solved
from ..runtime.storage import Arrays, part, under
from .cut_table import Cuts, CutTable, DateTable, MarkovCutTables, height

_STORED_FEASIBILITY = "fences"  # the name of the feasibility cuts in stored files


class ValueFunction(ABC):
    """A function for each date and row. A row is a tree's node or scenario, or a lattice's Markov state.

    Values are for one unit of the weight of the utility terms that remain, so that all dates have the same scale.

    Attributes:
        feasibility: By date, Benders' feasibility cuts. Each is at least 0 wherever the rules can still be met.
    """

    stored_name: ClassVar[str]  # in checkpoints and policy files

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        """`rows` has the number of functions of each date."""
        self.model, self._rows = model, rows
        self.feasibility = self._empty_tables()

    @property
    @abstractmethod
    def description(self) -> str:
        """The name of this kind of value function in a result."""

    @abstractmethod
    def attach(self, batch: Batch, rows: np.ndarray) -> FutureTerm:
        """Put the functions of these rows into a batch's LP. There is a row for each branch of the frontier."""

    @abstractmethod
    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> None:
        """Update the functions of some rows, each from the cut that its stage problem gave at one of the states."""

    @abstractmethod
    def outline(self, period: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return about the future's certainty equivalent at each state, and its slope in the numeraire."""

    @abstractmethod
    def _learned(self) -> dict[str, Sequence[Saved]]:
        """Return the tables of each date, under the name that stored files give those tables."""

    def cuts_from(self, subproblems: BatchProblems, solved: Solved) -> Cuts:
        """Return a cut on expected utility from each of the stage problems that were just solved."""
        weight = self.model.objective.remaining[subproblems.batch.period[0]]
        coefficients = cut_through(solved.incoming, solved.reference + solved.value / weight, solved.slopes / weight)
        return Cuts(coefficients, solved.reference)

    def halfway_states(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> np.ndarray | None:
        """Return richer states to learn at too, if the cuts that were just made at `states` leave a wide gap above."""
        return None

    def learn_feasibility(self, period: int, rows: np.ndarray, states: np.ndarray, coefficients: np.ndarray) -> None:
        """Add the feasibility cuts that some states have broken. A row of zeros stands for a feasible state."""
        if (is_cut := coefficients.any(axis=1)).any():
            self.feasibility[period].add(rows[is_cut], Cuts.without_points(coefficients[is_cut]), states[is_cut])

    def keep_feasible(self, batch: Batch) -> FeasibilityTerm:
        """Put the feasibility cuts alone into the LP of a batch whose frontier is all the nodes of a date."""
        return FeasibilityTerm(self, batch, self.model.row[batch.branches.node[batch.frontier]])

    def _empty_tables(self, curve: Curve | None = None) -> list[DateTable]:
        states = len(self.model.dynamics.initial)
        kind = CutTable if self.model.lists_every_node else MarkovCutTables
        return [kind(rows, states, curve) for rows in self._rows]

    def _stored_tables(self) -> list[tuple[str, int, Saved]]:
        """List every table with its stored name and its date."""
        by_name = self._learned() | {_STORED_FEASIBILITY: self.feasibility}
        return [(name, date, table) for name, tables in by_name.items() for date, table in enumerate(tables)]

    def state(self) -> Arrays:
        arrays: Arrays = {}
        for name, date, table in self._stored_tables():
            arrays |= under(f"{name}/{date}", table.state())
        return arrays

    def restore(self, arrays: Arrays) -> None:
        for name, date, table in self._stored_tables():
            stored = part(f"{name}/{date}", arrays)
            if "points" not in stored and name != _STORED_FEASIBILITY:
                stored = self._from_format_1(stored, self.model.objective.remaining[date])
            table.restore(stored)

    def _from_format_1(self, table: Arrays, weight: float) -> Arrays:
        """Migrate a table of format 1, whose utility is scaled at initial wealth and has the total weight `weight`."""
        return table


class FeasibilityTerm(FutureTerm):
    """The part of an LP that keeps a batch's frontier feasible. A feasibility cut enters only once it is broken."""

    def __init__(self, function: ValueFunction, batch: Batch, rows: np.ndarray) -> None:
        self.batch, self.rows, self.arrival = batch, rows, batch.arrival(batch.frontier)
        self.date = int(batch.date[batch.frontier[0]])
        self._feasibility = function.feasibility[self.date]
        self._last_cut_off = EMPTY  # the frontier's states in the last solution that broke a cut

    def enforce(self, solution: Solution) -> bool:
        if not self._feasibility.size:
            return False
        states = self.arrival.at(solution.x)
        coefficients = self._feasibility.lowest(self.rows, states).coefficients
        is_broken = height(coefficients, states) < -2 * solution.tolerance
        # If the same states come back, the LP has these cuts already, and can meet them no better.
        if not is_broken.any() or np.array_equal(states, self._last_cut_off):
            self._last_cut_off = EMPTY
            return False
        self._last_cut_off, broken = states, coefficients[is_broken]
        columns, growth, flow = (array[is_broken] for array in self.arrival)
        self.batch.program.add_cuts(columns, broken[:, :-1] * growth, -height(broken, flow))
        return True
