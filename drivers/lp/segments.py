"""Concave piecewise-linear terms of an objective, by bounded segments."""

import numpy as np
import scipy.sparse as sparse

from ...models.curves import Pieces
from .program import Program, Solution


def selection(columns: np.ndarray, width: int, coefficients: np.ndarray | float = 1.0) -> sparse.csr_array:
    """A matrix with a row for each row of `columns`, and these coefficients in them."""
    count, each = columns.shape
    data = np.full(columns.shape, coefficients, float).ravel()
    return sparse.csr_array((data, columns.ravel(), np.arange(count + 1) * each), shape=(count, width))


class Segments:
    """Functions of the arguments matrix @ x + constant, each written as centre + Σ segments.

    Reshaping them changes only costs and bounds, so the basis stays warm.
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
        self.slopes = pieces.slopes
        self._program.set_bounds(self._columns, *pieces.steps_from(centre))
        self._program.set_costs(self._columns, pieces.slopes)
        self._program.set_row_bounds(self.rows, centre - self._constant, centre - self._constant)

    def arguments(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x[: self._matrix.shape[1]] + self._constant

    def rise(self, x: np.ndarray) -> np.ndarray:
        """Each function's value above that at its centre."""
        return (self.slopes * x[self._columns]).sum(axis=1)

    def prices(self, solution: Solution) -> np.ndarray:
        """Each function's slope at the solution."""
        return -solution.duals[self.rows]


def distance(program: Program, columns: np.ndarray) -> Segments:
    """A term for each column; `shape` it with `charge` to make it cost its distance from a centre."""
    return Segments(program, selection(columns.reshape(-1, 1), program.width), 0.0, 2)


def charge(centre: np.ndarray, rate: np.ndarray | float = 1.0) -> Pieces:
    edges = centre[:, None] + np.array([-np.inf, 0, np.inf])
    return Pieces(edges, np.outer(np.broadcast_to(rate, centre.shape), [1.0, -1.0]))
