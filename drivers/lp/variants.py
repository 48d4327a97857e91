"""A date's stage at each of many nodes. They differ only where an edit has looked at the coming outcomes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .stage import Stage


class Variants:
    """All have the same rows and columns. Methods are those of `Stage`, and take arrays with a row for each node."""

    def __init__(self, distinct: Sequence[Stage], which: np.ndarray) -> None:
        """`which`, (nodes,), is each node's place in `distinct`. If there is but one stage, it stands for any nodes."""
        self.distinct, self.which = tuple(distinct), which

    @classmethod
    def of_one(cls, stage: Stage) -> Variants:
        return cls([stage], np.zeros(0, int))

    @property
    def are_alike(self) -> bool:
        return len(self.distinct) == 1

    def __getitem__(self, node: int) -> Stage:
        return self.distinct[0 if self.are_alike else self.which[node]]

    def take(self, nodes: np.ndarray) -> Variants:
        if self.are_alike:
            return self
        places, which = np.unique(self.which[nodes], return_inverse=True)
        return Variants([self.distinct[place] for place in places], which)

    def by_node(self, field: str, nodes: int) -> np.ndarray:
        """(nodes, ...) one of the stages' arrays."""
        arrays = np.array([getattr(stage, field) for stage in self.distinct])
        return np.broadcast_to(arrays, (nodes, arrays.shape[1])) if self.are_alike else arrays[self.which]

    def side_by_side(self, nodes: int) -> sparse.csr_array:
        """Their matrices on the diagonal."""
        if self.are_alike:
            return sparse.kron(sparse.eye_array(nodes), self.distinct[0].matrix, format="csr")
        return sparse.block_diag([self.distinct[place].matrix for place in self.which], format="csr")

    def rewards(self, decisions: np.ndarray) -> np.ndarray:
        return self._each(Stage.rewards, decisions)

    def violations(self, decisions: np.ndarray) -> np.ndarray:
        return self._each(Stage.violations, decisions)

    def mended(self, decisions: np.ndarray, before: np.ndarray) -> np.ndarray:
        return self._each(Stage.mended, decisions, before)

    def netted(self, decisions: np.ndarray) -> np.ndarray:
        return self._each(Stage.netted, decisions)

    def _each(self, method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        if self.are_alike:
            return method(self.distinct[0], *arrays)
        order = np.argsort(self.which, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.which[order])) + 1)
        results = [method(self.distinct[self.which[own[0]]], *(array[own] for array in arrays)) for own in groups]
        return np.concatenate(results)[np.argsort(order)]


def aligned(stages: Sequence[Stage]) -> list[Stage]:
    """With the same rows and columns. A row that a stage lacks says nothing there, and a column is fixed at 0."""
    rows, columns = (
        {name: place for place, name in enumerate(dict.fromkeys(np.concatenate(names).tolist()))}
        for names in ([stage.row_names for stage in stages], [stage.column_names for stage in stages])
    )
    padded = [_padded(stage, rows, columns) for stage in stages]
    bounded = np.all([stage.bounded for stage in padded], axis=0)
    return [dataclasses.replace(stage, bounded=bounded) for stage in padded]


def _padded(stage: Stage, rows: dict[str, int], columns: dict[str, int]) -> Stage:
    own_rows = np.array([rows[name] for name in stage.row_names.tolist()])
    own_columns = np.array([columns[name] for name in stage.column_names.tolist()])

    def spread(values: np.ndarray, places: np.ndarray, size: int, elsewhere: Any) -> np.ndarray:
        full = np.full(size, elsewhere, values.dtype)
        full[places] = values
        return full

    entries = stage.matrix.tocoo()
    places = own_rows[entries.row].astype(np.int32), own_columns[entries.col].astype(np.int32)
    return dataclasses.replace(
        stage,
        matrix=sparse.csr_array((entries.data, places), shape=(len(rows), len(columns))),
        row_lower=spread(stage.row_lower, own_rows, len(rows), -np.inf),
        row_upper=spread(stage.row_upper, own_rows, len(rows), np.inf),
        lower=spread(stage.lower, own_columns, len(columns), 0),
        upper=spread(stage.upper, own_columns, len(columns), 0),
        integer=spread(stage.integer, own_columns, len(columns), False),
        reward=spread(stage.reward, np.append(own_columns, len(columns)), len(columns) + 1, 0),
        after=own_columns[stage.after],
        row_names=np.array(list(rows)),
        column_names=np.array(list(columns)),
    )
