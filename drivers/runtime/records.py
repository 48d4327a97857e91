"""Named tuples of arrays that all have a row for each of the same things."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple)


def take(record: Record, rows: np.ndarray | slice) -> Record:
    return type(record)(*(array[rows] for array in record))


def put(record: Record, rows: np.ndarray, values: Record) -> None:
    for array, new in zip(record, values, strict=True):
        array[rows] = new


def join(records: Sequence[Record]) -> Record:
    columns: Any = zip(*records, strict=True)
    return type(records[0])(*map(np.concatenate, columns))
