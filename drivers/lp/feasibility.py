"""Going on when a stage is infeasible from the state that it was handed."""

import numpy as np

from ..runtime.errors import Infeasible, SolverError
from .program import Program, Solution
from .segments import charge, distance

NO_MOVE = 2e-8  # a state that is nearer than this to a feasible one counts as feasible


def solve_or_move(program: Program, columns: np.ndarray, states: np.ndarray, cuts: np.ndarray) -> Solution:
    """Solve with `columns` (subproblems, states) fixed at `states`, or else at the nearest feasible states.

    Each subproblem that had to move gets a feasibility cut in its row of `cuts` (subproblems, states + 1):
    slopes and an intercept that are below 0 at its state, and at no feasible one.
    """
    if (solution := _solution_if_sure(program)) is not None:
        return solution
    elastic = program.without_objective()
    elastic.set_bounds(columns, -np.inf, np.inf)
    moves = distance(elastic, columns)
    moves.shape(states.ravel(), charge(states.ravel()))
    if (moved := elastic.solve()) is None:
        raise Infeasible
    nearest, slopes = moved.x[columns], -moves.prices(moved).reshape(states.shape)
    blocked = np.abs(nearest - states).sum(axis=1) > NO_MOVE
    cuts[blocked] = np.column_stack([slopes, -(slopes * nearest).sum(axis=1)])[blocked]
    # The nearest state is on the very edge, where rounding decides; so give it ever more room.
    size = np.maximum(np.abs(nearest).sum(axis=1, keepdims=True), 1)
    for room in (1e-10, 1e-8, 1e-6, 1e-4):
        program.set_bounds(columns, nearest - room * size, nearest + room * size)
        if (solution := _solution_if_sure(program)) is not None:
            return solution
    anywhere = program.without_objective()
    anywhere.set_bounds(columns, -np.inf, np.inf)
    if anywhere.is_strictly_infeasible():  # the rules hold nowhere, but by so little that a retry let them pass
        raise Infeasible
    raise SolverError("HiGHS found a stage both feasible and not; scale the edits' constraints near 1")


def _solution_if_sure(program: Program) -> Solution | None:
    """Return None also if HiGHS reaches no verdict, as happens under steep cuts when a state is barely feasible."""
    try:
        return program.solve()
    except SolverError:
        return None
