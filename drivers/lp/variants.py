"""The stages of one date at many nodes. They differ only where an edit has looked at its node."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .stage import Stage


class Variants:
    """A few distinct stages with the same rows and columns, and the choice among them at each node."""

    def __init__(self, distinct: Sequence[Stage], variant: np.ndarray) -> None:
        """`variant`, (nodes,), is each node's place in `distinct`. A single stage stands for any number of nodes."""
        self.distinct, self.variant = tuple(distinct), variant

    @property
    def are_alike(self) -> bool:
        return len(self.distinct) == 1

    def __getitem__(self, node: int) -> Stage:
        return self.distinct[0 if self.are_alike else self.variant[node]]

    def take(self, nodes: np.ndarray) -> Variants:
        """Return the stages of some of the nodes."""
        if self.are_alike:
            return self
        places, variant = np.unique(self.variant[nodes], return_inverse=True)
        return Variants([self.distinct[place] for place in places], variant)

    def by_node(self, field: str, nodes: int) -> np.ndarray:
        """Return one of the stages' arrays, named by `field`, with a row for each node."""
        arrays = np.array([getattr(stage, field) for stage in self.distinct])
        return np.broadcast_to(arrays, (nodes, arrays.shape[1])) if self.are_alike else arrays[self.variant]

    def side_by_side(self, nodes: int) -> sparse.csr_array:
        """Return the block-diagonal matrix that has each node's stage in turn."""
        if self.are_alike:
            return sparse.kron(sparse.eye_array(nodes), self.distinct[0].matrix, format="csr")
        return sparse.block_diag([self.distinct[place].matrix for place in self.variant], format="csr")

    def each(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """Return function(stage, *arrays) with each node's own stage. The arrays and the result have a row a node."""
        if self.are_alike:
            return function(self.distinct[0], *arrays)
        order = np.argsort(self.variant, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.variant[order])) + 1)
        results = [function(self[nodes[0]], *(array[nodes] for array in arrays)) for nodes in groups]
        return np.concatenate(results)[np.argsort(order)]


def aligned(stages: Sequence[Stage]) -> list[Stage]:
    """Give some stages the same rows and columns.

    A row that a stage lacks is free, and a missing column is fixed at 0.
    """
    rows = _numbered([stage.row_names for stage in stages])
    columns = _numbered([stage.column_names for stage in stages])
    labels = {name: label for stage in stages for name, label in zip(stage.row_names, stage.row_labels, strict=True)}
    padded, row_labels = [_padded(stage, rows, columns) for stage in stages], np.array(list(labels.values()))
    bounded = np.all([stage.bounded for stage in padded], axis=0)
    return [dataclasses.replace(stage, bounded=bounded, row_labels=row_labels) for stage in padded]


def _numbered(names_by_stage: list[np.ndarray]) -> dict[str, int]:
    """Return a place for each name that any of the stages has, in order of first appearance."""
    return {name: place for place, name in enumerate(dict.fromkeys(np.concatenate(names_by_stage).tolist()))}


def _padded(stage: Stage, rows: dict[str, int], columns: dict[str, int]) -> Stage:
    """Return a stage with its rows and columns in the given places, and with harmless ones in the other places."""
    row_places = np.array([rows[name] for name in stage.row_names.tolist()])
    column_places = np.array([columns[name] for name in stage.column_names.tolist()])

    def spread(values: np.ndarray, places: np.ndarray, size: int, elsewhere: Any) -> np.ndarray:
        full = np.full((*values.shape[:-1], size), elsewhere, values.dtype)
        full[..., places] = values
        return full

    entries = stage.matrix.tocoo()
    places = row_places[entries.row].astype(np.int32), column_places[entries.col].astype(np.int32)
    return dataclasses.replace(
        stage,
        matrix=sparse.csr_array((entries.data, places), shape=(len(rows), len(columns))),
        row_lower=spread(stage.row_lower, row_places, len(rows), -np.inf),
        row_upper=spread(stage.row_upper, row_places, len(rows), np.inf),
        lower=spread(stage.lower, column_places, len(columns), 0),
        upper=spread(stage.upper, column_places, len(columns), 0),
        integer=spread(stage.integer, column_places, len(columns), False),
        reward=spread(stage.reward, np.append(column_places, len(columns)), len(columns) + 1, 0),
        outputs=spread(stage.outputs, np.append(column_places, len(columns)), len(columns) + 1, 0),
        after=column_places[stage.after],
        row_names=np.array(list(rows)),
        column_names=np.array(list(columns)),
    )
