"""One date's stage problem from many states, side by side in one LP."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...models.curves import squared
from ..lp.feasibility import solve_or_move
from ..lp.program import ROUNDING, Program
from ..lp.segments import Segments, selection
from ..lp.stage import Stage


class Optima(NamedTuple):
    """A row for each state."""

    columns: np.ndarray  # of the stage
    promised: np.ndarray  # the future's column
    unproved: np.ndarray  # by how much the true optimum may be higher
    slopes: np.ndarray  # (problems, states) of the optimum
    duals: np.ndarray  # (problems, rows of the stage)
    feasibility_cut: np.ndarray  # zeros, unless the state was infeasible and the nearest feasible one was used


class StageLP:
    """Each *problem* has the stage's columns, and one more for the expected value of the future."""

    def __init__(self, stage: Stage, states: np.ndarray, reward_scale: np.ndarray) -> None:
        """`reward_scale`, (problems,), turns the edits' objective terms into the units of the future's column."""
        count, width = len(states), len(stage.lower) + 1
        self._program = program = Program()
        self._states, self._feasibility_cuts = states, np.zeros((count, states.shape[1] + 1))
        lower, upper = np.tile(np.append(stage.lower, -np.inf), count), np.tile(np.append(stage.upper, np.inf), count)
        self._columns = program.add_columns(count * width, lower, upper).reshape(count, width)
        self._incoming = self._columns[:, : states.shape[1]]
        self._in_cuts = self._columns[:, np.append(stage.after, -1)]
        program.set_bounds(self._incoming, states, states)
        program.mark_as_values(self._columns[:, -1], is_free=True)
        program.set_costs(self._columns, np.column_stack([np.outer(reward_scale, stage.reward[:-1]), np.ones(count)]))
        program.make_integer(self._columns[:, :-1][:, stage.integer])
        free = np.isinf(lower[:width]) & (np.arange(width) >= states.shape[1])
        program.likely_basic += [self._in_cuts.ravel(), self._columns[:, free].ravel()]
        limits = np.tile(stage.row_lower, count), np.tile(stage.row_upper, count)
        self._rows = program.add_rows(_side_by_side(stage.matrix, count, width), *limits).reshape(count, -1)
        self.tolerance = 0.0  # by which the latest solution may miss a row

    def add(self, problems: np.ndarray, coefficients: np.ndarray, on_future: np.ndarray) -> None:
        """Cuts in the state after trading: the future's column ≤ cut; or else 0 ≤ cut."""
        entries = np.column_stack([coefficients[:, :-1], -1.0 * on_future])
        self._program.add_cuts(self._in_cuts[problems], entries, -coefficients[:, -1])

    def solve(self, problems: np.ndarray) -> Optima:
        """Solves all, and returns these."""
        solution = solve_or_move(self._program, self._incoming, self._states, self._feasibility_cuts)
        self.tolerance, x = solution.tolerance, solution.x[self._columns[problems]]
        size = np.abs(solution.x[self._in_cuts[problems, :-1]]).sum(axis=1)
        return Optima(
            columns=x[:, :-1],
            promised=x[:, -1],
            unproved=solution.unproved + (solution.slack_price + ROUNDING) * size,
            slopes=solution.reduced_costs[self._incoming[problems]],
            duals=solution.duals[self._rows[problems]],
            feasibility_cut=self._feasibility_cuts[problems],
        )

    def solve_quadratic(
        self, centre: np.ndarray, gradient: np.ndarray, root: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Maximise gradient·d − ½‖root @ d‖² in place of the future, with d the step from `centre` after trading.

        Each square is the highest of its tangents at `offsets`, (problems, tangents). Returns the stage's columns,
        and each square's slope there, (problems, states).
        """
        program, after, (count, states) = self._program, self._in_cuts[:, :-1], centre.shape
        program.set_costs(after, gradient)
        program.set_bounds(self._in_cuts[:, -1], 0, 0)
        matrix = selection(np.repeat(after, states, axis=0), program.width, root.reshape(-1, states))
        squares = Segments(program, matrix, -(root @ centre[..., None]).ravel(), offsets.shape[1])
        squares.shape(np.zeros(count * states), squared(np.zeros((1, 1)), np.repeat(offsets, states, axis=0)))
        solution = solve_or_move(program, self._incoming, self._states, self._feasibility_cuts)
        return solution.x[self._columns[:, :-1]], -squares.prices(solution).reshape(count, states)


def _side_by_side(matrix: sparse.csr_array, count: int, width: int) -> sparse.csr_array:
    """Copies on the diagonal, each `width` columns wide. SciPy's own way takes longer than solving does."""
    copies = np.arange(count)[:, None]
    starts = np.append((matrix.indptr[:-1] + matrix.nnz * copies).ravel(), matrix.nnz * count)
    entries = np.tile(matrix.data, count), (matrix.indices + width * copies).ravel(), starts
    return sparse.csr_array(entries, shape=(count * matrix.shape[0], count * width))
