"""Records, which are named tuples of arrays that all have a row for each of the same things."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple)


def take(record: Record, rows: np.ndarray | slice) -> Record:
    """Return some rows of every array of a record."""
    return type(record)(*(array[rows] for array in record))


def put(record: Record, rows: np.ndarray, values: Record) -> None:
    """Overwrite some rows of every array of a record."""
    for array, new in zip(record, values, strict=True):
        array[rows] = new


def join(records: Sequence[Record]) -> Record:
    """Return one record with the rows of all these records."""
    columns: Any = zip(*records, strict=True)
    return type(records[0])(*map(np.concatenate, columns))


def groups_of(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each distinct label, such as a Markov state, with the rows that have that label."""
    order = np.argsort(labels, kind="stable")
    rising = labels[order]
    starts = [0, *(np.flatnonzero(rising[1:] != rising[:-1]) + 1).tolist(), len(labels)]
    return [(rising[start].item(), order[start:end]) for start, end in pairwise(starts) if start < end]
