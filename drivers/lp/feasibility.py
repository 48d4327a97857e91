"""Benders' feasibility cuts: what a stage does when it is infeasible from the state that it was handed."""

import numpy as np

from ...models.tolerances import STATE_TOLERANCE
from ..runtime.errors import Infeasible, SolverError
from .program import Program, Solution
from .segments import absolute_cost, distance_terms

_ROOM = (1e-10, 1e-8, 1e-6, 1e-4)  # ever wider boxes around the nearest feasible state, as shares of its size


def cut_through(states: np.ndarray, heights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the coefficients, (cuts, states + 1), of the cuts that have these heights and slopes at these states."""
    return np.column_stack([slopes, heights - (slopes * states).sum(axis=1)])


def solve_or_move(program: Program, columns: np.ndarray, states: np.ndarray, cuts: np.ndarray) -> Solution:
    """Solve with `columns`, (subproblems, states), fixed at `states`, or else at the nearest feasible states.

    Each subproblem that had to move gets a feasibility cut, which is written into its row of `cuts`. The cut is the
    tangent of minus the distance to the feasible states, so it is below 0 at the given state and at no feasible one.
    """
    if (solution := _solution_if_sure(program)) is not None:
        return solution
    elastic = program.without_objective()
    elastic.set_bounds(columns, -np.inf, np.inf)
    moves = distance_terms(elastic, columns)
    moves.shape(states.ravel(), absolute_cost(states.ravel()))
    if (moved := elastic.solve()) is None:
        raise Infeasible
    nearest, slopes = moved.x[columns], -moves.prices(moved).reshape(states.shape)
    has_moved = np.abs(nearest - states).sum(axis=1) > STATE_TOLERANCE
    cuts[has_moved] = cut_through(nearest, np.zeros(len(states)), slopes)[has_moved]

    # The nearest state is on the boundary of the feasible states, where rounding decides. So it gets some room.
    size = np.maximum(np.abs(nearest).sum(axis=1, keepdims=True), 1)
    for room in _ROOM:
        program.set_bounds(columns, nearest - room * size, nearest + room * size)
        if (solution := _solution_if_sure(program)) is not None:
            return solution
    anywhere = program.without_objective()
    anywhere.set_bounds(columns, -np.inf, np.inf)
    if anywhere.is_strictly_infeasible():  # the rules hold nowhere, but by so little that a retry let them pass
        raise Infeasible
    raise SolverError("HiGHS found a stage both feasible and not; scale the edits' constraints near 1")


def _solution_if_sure(program: Program) -> Solution | None:
    """Return the solution if HiGHS is sure of one. At a barely feasible state, HiGHS may reach no verdict."""
    try:
        return program.solve()
    except SolverError:
        return None
