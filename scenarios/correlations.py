"""Reading stated correlations, and checking that some distribution of returns can have them."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError, located, nearest, some_of

_ROUNDING = 1e-9


def correlation_matrices(stated: Any, names: Sequence[str], key: str = "expected return") -> np.ndarray:
    """Return checked matrices, (1 or periods, names, names), from any form that `Assumptions` accepts.

    A message says that an unknown name lacks this `key`.
    """
    if not _is_by_period(stated):
        return _checked(_matrix(stated, names, key), names)[None]
    matrices = []
    for period, of_period in enumerate(stated, 1):
        with located(f"period {period}"):
            matrices.append(_checked(_matrix(of_period, names, key), names))
    return np.array(matrices)


def is_matrix(stated: Any) -> bool:
    """Return whether the (first period's) correlations are a matrix, whose meaning depends on the order of assets."""
    return _is_list(stated[0] if _is_by_period(stated) else stated)


def _is_list(stated: Any) -> bool:
    """Return whether a value is a list, a tuple or an array with at least one entry."""
    return isinstance(stated, list | tuple | np.ndarray) and len(stated) > 0


def _is_by_period(stated: Any) -> bool:
    """Return whether there is an entry for each period. That is true of any list but a list of rows of numbers."""
    return _is_list(stated) and not (_is_list(stated[0]) and not _is_list(stated[0][0]))


def _matrix(stated: Any, names: Sequence[str], key: str) -> np.ndarray:
    """Return one period's matrix from a single number, a table by name, or a matrix."""
    count = len(names)
    if isinstance(stated, Real):
        return np.where(np.eye(count), 1, float(stated))
    if isinstance(stated, pd.DataFrame | Mapping):
        return _from_pairs(stated.to_dict() if isinstance(stated, pd.DataFrame) else stated, names, key)
    with contextlib.suppress(TypeError, ValueError):
        if np.shape(stated) == (count, count):
            return np.array(stated, float)
    raise InputError(f"a matrix needs {count} rows of {count} numbers, in the order {some_of(names, 8)}")


def _from_pairs(table: Mapping[str, Any], names: Sequence[str], key: str) -> np.ndarray:
    """Return the matrix for a table by name. A pair may be given in either order, and a missing pair has 0."""
    matrix = np.full((len(names), len(names)), np.nan)
    for row, column, value in pairs_in(table, names, key):
        matrix[row, column] = value
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return np.where(np.isnan(matrix), np.eye(len(names)), matrix)


def pairs_in(table: Mapping[str, Any], names: Sequence[str], key: str) -> Iterator[tuple[int, int, float]]:
    """Yield each entry of a table by pairs of names, with the indices of its two names."""
    for pair, value in _leaves(table):
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{pair} is {value!r:.40}; give a number, or list a whole table for each period")
        yield *_pair(pair, names, key), float(value)


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the entries of nested tables with their keys joined by dots, since TOML splits a name such as BRK.B."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _pair(pair: str, names: Sequence[str], key: str) -> tuple[int, int]:
    """Return the indices of the two names in a pair such as "stocks.bonds". A name may itself contain a dot."""
    splits = [(pair[:place].strip(), pair[place + 1 :].strip()) for place, mark in enumerate(pair) if mark in ".,"]
    for first, second in splits:
        if first in names and second in names:
            return names.index(first), names.index(second)
    if not splits:
        raise InputError(f"'{pair}' is not a pair; write stocks.bonds = 0.2")
    unknown = next(name for name in splits[0] if name not in names)
    raise InputError(f"'{unknown}' has no {key}; {nearest(unknown, names)}")


def _checked(matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return the matrix if it is a valid correlation matrix. Otherwise raise an error that names the entry at fault."""
    for is_wrong, fault in (
        (~(np.abs(matrix) <= 1 + _ROUNDING), "must be from -1 to 1; write 0.2 for 20%"),
        (np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING), "must be 1; give correlations, not covariances"),
        (np.abs(matrix - matrix.T) > _ROUNDING, "differs from the same pair the other way round; make them equal"),
    ):
        if is_wrong.any():
            row, column = np.argwhere(is_wrong)[0]
            pair = f"'{names[row]}' with '{names[column]}'"
            raise InputError(f"the correlation of {pair} is {matrix[row, column]:g}, and {fault}")
    if not _is_possible(matrix):
        raise InputError(_explain(matrix, names))
    return matrix


def _is_possible(matrix: np.ndarray) -> bool:
    """Return whether the matrix is positive semidefinite, as the correlations of any returns are."""
    return bool(np.linalg.eigvalsh(matrix)[0] >= -_ROUNDING)


def _explain(matrix: np.ndarray, names: Sequence[str]) -> str:
    """Return a message that names a minimal set of assets whose correlations cannot all hold.

    Assets are dropped one at a time, the least involved first, as long as the remaining correlations stay impossible.
    """
    involvement = np.abs(np.linalg.eigh(matrix)[1][:, 0])  # in the portfolio with the most negative variance
    conflict = list(range(len(names)))
    for asset in np.argsort(involvement, kind="stable"):
        rest = [other for other in conflict if other != asset]
        conflict = conflict if _is_possible(matrix[np.ix_(rest, rest)]) else rest
    message = f"the correlations among {some_of((names[asset] for asset in conflict), 8)} are impossible together"
    if len(conflict) > 3:
        return f"{message}, as some mix of them would have a negative variance; move them toward 0"
    first, second, third = conflict
    with_second, with_third = matrix[first, second], matrix[first, third]
    # Given two correlations of three assets, the third must lie in an interval.
    middle = with_second * with_third
    half_width = np.sqrt((1 - with_second**2) * (1 - with_third**2))
    lowest, highest = np.ceil(100 * (middle - half_width)) / 100, np.floor(100 * (middle + half_width)) / 100
    return (
        f"{message}. Given the other two, the correlation of {names[second]} with {names[third]} must be from "
        f"{lowest:z.2f} to {highest:z.2f}, and it is {matrix[second, third]:g}; change one of the three"
    )
