"""Going on when a stage is infeasible from the state that it was handed."""

import numpy as np

from ..runtime.errors import Infeasible, SolverError
from .program import Program, Solution
from .segments import charge, distance

BREACH = 2e-7  # a state this far beyond a fence breaks it; less is rounding


def solve_or_move(program: Program, columns: np.ndarray, states: np.ndarray, fence: np.ndarray) -> Solution:
    """Solve with columns (blocks, states) fixed at `states`, or else at the nearest feasible ones.

    A block that had to move gets a plane in `fence` that is below 0 at its state, and at no feasible one.
    """
    if (solution := program.solve()) is not None:
        return solution
    twin = program.without_objective()
    twin.set_bounds(columns, -np.inf, np.inf)
    moves = distance(twin, columns)
    moves.shape(states.ravel(), charge(states.ravel()))
    if (moved := twin.solve()) is None:
        raise Infeasible
    nearest, slopes = moved.x[columns], -moves.prices(moved).reshape(states.shape)
    blocked = np.abs(nearest - states).sum(axis=1) > 1.5 * BREACH
    fence[blocked] = np.column_stack([slopes, -(slopes * nearest).sum(axis=1)])[blocked]
    program.set_bounds(columns, nearest - 1e-10, nearest + 1e-10)
    if (solution := program.solve()) is None:
        raise SolverError("HiGHS found a stage both feasible and not; scale the edits' constraints near 1")
    return solution
