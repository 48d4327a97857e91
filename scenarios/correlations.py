"""Correlations as planners state them, and whether any returns can have them."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError, located, nearest, some_of

_ROUNDING = 1e-9


def correlation_matrices(given: Any, names: Sequence[str]) -> np.ndarray:
    """(1 or periods, names, names), from one statement of them or from a list with one for each period."""
    if not _is_by_period(given):
        return _checked(_matrix(given, names), names)[None]
    matrices = []
    for period, own in enumerate(given, 1):
        with located(f"period {period}"):
            matrices.append(_checked(_matrix(own, names), names))
    return np.array(matrices)


def is_matrix(given: Any) -> bool:
    """Whether they are given by place, and not by name, in any period."""
    first = given[0] if _is_by_period(given) else given
    return _is_list(first)


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray) and len(given) > 0


def _is_by_period(given: Any) -> bool:
    """Any list is, but for a list of rows of numbers."""
    return _is_list(given) and not (_is_list(given[0]) and not _is_list(given[0][0]))


def _matrix(given: Any, names: Sequence[str]) -> np.ndarray:
    count = len(names)
    if isinstance(given, Real):
        return np.where(np.eye(count), 1, float(given))
    if isinstance(given, pd.DataFrame | Mapping):
        return _from_pairs(given.to_dict() if isinstance(given, pd.DataFrame) else given, names)
    with contextlib.suppress(TypeError, ValueError):
        if np.shape(given) == (count, count):
            return np.array(given, float)
    raise InputError(f"a matrix needs {count} rows of {count} numbers, in the order {some_of(names, 8)}")


def _from_pairs(table: Mapping[str, Any], names: Sequence[str]) -> np.ndarray:
    matrix = np.full((len(names), len(names)), np.nan)
    for key, value in _leaves(table):
        if not isinstance(value, Real):
            raise InputError(f"that of {key} is {value!r:.40}; give a number, and by period a list of whole tables")
        matrix[_pair(key, names)] = value
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return np.where(np.isnan(matrix), np.eye(len(names)), matrix)


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """With keys joined by dots, since TOML reads a name such as BRK.B as a table in a table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _pair(key: str, names: Sequence[str]) -> tuple[int, int]:
    splits = [(key[:place].strip(), key[place + 1 :].strip()) for place, mark in enumerate(key) if mark in ".,"]
    for first, second in splits:
        if first in names and second in names:
            return names.index(first), names.index(second)
    if not splits:
        raise InputError(f"'{key}' is not a pair; write stocks.bonds = 0.2")
    unknown = next(name for name in splits[0] if name not in names)
    raise InputError(f"'{unknown}' has no expected return; {nearest(unknown, names)}")


def _checked(matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    faults = {
        "must be from -1 to 1; write 0.2 for 20%": ~(np.abs(matrix) <= 1 + _ROUNDING),
        "must be 1; give correlations, not covariances": np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING),
        "differs from that of the same pair the other way round; make them equal": np.abs(matrix - matrix.T)
        > _ROUNDING,
    }
    for fault, wrong in faults.items():
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(f"that of '{names[row]}' with '{names[column]}' is {matrix[row, column]:g}, and {fault}")
    if not _is_possible(matrix):
        raise InputError(_explain(matrix, names))
    return matrix


def _is_possible(matrix: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] >= -_ROUNDING)


def _explain(matrix: np.ndarray, names: Sequence[str]) -> str:
    """Names a set whose correlations cannot all hold, though those of any smaller part of it can."""
    involvement = np.abs(np.linalg.eigh(matrix)[1][:, 0])  # in the portfolio with the most negative variance
    clash = list(range(len(names)))
    for place in np.argsort(involvement, kind="stable"):
        rest = [other for other in clash if other != place]
        clash = clash if _is_possible(matrix[np.ix_(rest, rest)]) else rest
    message = f"those among {some_of((names[place] for place in clash), 8)} are impossible together"
    if len(clash) > 3:
        return f"{message}, as some mix of them would have a negative variance; move them toward 0"
    first, second, third = clash
    with_second, with_third = matrix[first, second], matrix[first, third]
    centre, room = with_second * with_third, np.sqrt((1 - with_second**2) * (1 - with_third**2))
    return (
        f"{message}. With the other two as they are, that of {names[second]} with {names[third]} must be from "
        f"{np.ceil(100 * (centre - room)) / 100:z.2f} to {np.floor(100 * (centre + room)) / 100:z.2f}, and it is "
        f"{matrix[second, third]:g}; change one of the three"
    )
