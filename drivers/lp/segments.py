"""Concave piecewise-linear terms in an LP's objective, written with a bounded column for each linear segment."""

import numpy as np
import scipy.sparse as sparse

from ...models.curves import Pieces
from .program import Program, Solution


def selection(columns: np.ndarray, width: int, coefficients: np.ndarray | float = 1.0) -> sparse.csr_array:
    """Return a sparse matrix whose row k has `coefficients[k]` in the `columns[k]`.

    Both arguments are (rows, entries).
    """
    count, each = columns.shape
    data = np.full(columns.shape, coefficients, float).ravel()
    return sparse.csr_array((data, columns.ravel(), np.arange(count + 1) * each), shape=(count, width))


class Segments:
    """Concave functions of the arguments matrix @ x + constant. Each argument is written as a centre + Σ segments.

    Giving the functions a new shape changes only costs and bounds, so the LP's basis stays valid.
    """

    def __init__(self, program: Program, matrix: sparse.csr_array, constant: np.ndarray | float, pieces: int):
        self._program, self._matrix, self._constant = program, matrix, constant
        self._columns = program.add_columns(matrix.shape[0] * pieces, 0, 0).reshape(-1, pieces)
        widened = matrix.copy()
        widened.resize(matrix.shape[0], program.width)
        self.rows = program.add_rows(widened - selection(self._columns, program.width), 0, 0)
        self.slopes = np.zeros(self._columns.shape)
        program.likely_basic.append(self._columns[:, pieces // 2])

    def shape(self, centre: np.ndarray, pieces: Pieces) -> None:
        """Give each function its pieces, measured from its centre."""
        self.slopes = pieces.slopes
        self._program.set_bounds(self._columns, *pieces.steps_from(centre))
        self._program.set_costs(self._columns, pieces.slopes)
        self._program.set_row_bounds(self.rows, centre - self._constant, centre - self._constant)

    def arguments(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x[: self._matrix.shape[1]] + self._constant

    def rise(self, x: np.ndarray) -> np.ndarray:
        """Return how far each function's value at x lies above its value at the centre."""
        return (self.slopes * x[self._columns]).sum(axis=1)

    def prices(self, solution: Solution) -> np.ndarray:
        """Return each function's slope at the solution, which is the dual price of its row."""
        return -solution.duals[self.rows]


def distance_terms(program: Program, columns: np.ndarray) -> Segments:
    """Add a term for each column, which `absolute_cost` can shape into the cost of the distance from a centre."""
    return Segments(program, selection(columns.reshape(-1, 1), program.width), 0.0, 2)


def absolute_cost(centre: np.ndarray, rate: np.ndarray | float = 1.0) -> Pieces:
    """Return the functions −rate × |argument − centre|."""
    edges = centre[:, None] + np.array([-np.inf, 0, np.inf])
    return Pieces(edges, np.outer(np.broadcast_to(rate, centre.shape), [1.0, -1.0]))
