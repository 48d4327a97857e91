"""The stages of one date at many nodes. They differ only where an edit has looked at its node."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .stage import Stage, row_misses, row_scales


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
        if self.are_alike or np.array_equal(nodes, np.arange(len(self.variant))):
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
        return self._block_diagonal

    @cached_property
    def _block_diagonal(self) -> sparse.csr_array:
        matrices = [self.distinct[place].matrix for place in self.variant]
        (rows, columns), count = matrices[0].shape, len(matrices)
        indices = np.concatenate([matrix.indices + node * columns for node, matrix in enumerate(matrices)])
        starts = np.append(0, np.diff([matrix.indptr for matrix in matrices]).cumsum())
        values = np.concatenate([matrix.data for matrix in matrices])
        return sparse.csr_array((values, indices, starts), shape=(count * rows, count * columns))

    def repaired(self, decisions: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return `Stage.repaired` of each node's decision."""
        return self._by_equations.each(Stage.repaired, decisions, before)

    def violations(self, decisions: np.ndarray) -> np.ndarray:
        """Return `Stage.violations` of each node's decision."""
        if self.are_alike:
            return self.distinct[0].violations(decisions)
        activity = (self._block_diagonal @ decisions.ravel()).reshape(len(decisions), -1)
        lower, upper, scale = self._row_limits
        return self._by_equations.each(Stage.violations, decisions, row_misses(activity, lower, upper, scale))

    @cached_property
    def _row_limits(self) -> tuple[np.ndarray, ...]:
        """The lower limit, the upper limit and the scale of each row, each as (nodes, rows)."""
        lower, upper = (self.by_node(limit, len(self.variant)) for limit in ("row_lower", "row_upper"))
        return lower, upper, row_scales(self._block_diagonal).reshape(lower.shape)

    @cached_property
    def _by_equations(self) -> Variants:
        """The same nodes with one stage for all that have the same equations and bounds, as most nodes do."""
        if self.are_alike:
            return self
        firsts: dict[bytes, tuple[int, Stage]] = {}
        places = [firsts.setdefault(_equations_of(stage), (len(firsts), stage))[0] for stage in self.distinct]
        return Variants([stage for _, stage in firsts.values()], np.array(places)[self.variant])

    def with_common_rows(self) -> Stage | None:
        """Return a stage with only the rows that are the same at every node; or None if the columns' bounds differ."""
        first, nodes = self.distinct[0], len(self.variant)
        if any((self.by_node(bound, nodes) != getattr(first, bound)).any() for bound in ("lower", "upper")):
            return None
        changes = self._block_diagonal - sparse.kron(sparse.eye_array(nodes), first.matrix, format="csr")
        lower, upper, _ = self._row_limits
        differs = (changes.count_nonzero(axis=1) > 0).reshape(nodes, -1)
        differs = (differs | (lower != first.row_lower) | (upper != first.row_upper)).any(axis=0)
        lower, upper = np.where(differs, -np.inf, first.row_lower), np.where(differs, np.inf, first.row_upper)
        return dataclasses.replace(first, row_lower=lower, row_upper=upper)

    def each(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """Return function(stage, *arrays) with each node's own stage. The arrays and the result have a row a node."""
        if self.are_alike:
            return function(self.distinct[0], *arrays)
        order = np.argsort(self.variant, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.variant[order])) + 1)
        results = [function(self[nodes[0]], *(array[nodes] for array in arrays)) for nodes in groups]
        return np.concatenate(results)[np.argsort(order)]


def _equations_of(stage: Stage) -> bytes:
    """Return a key that is the same for stages with the same equations, bounds and integer columns."""
    matrix, is_equation = stage.matrix, stage.row_lower == stage.row_upper
    lengths = np.diff(matrix.indptr) * is_equation
    entries = is_equation.repeat(np.diff(matrix.indptr))
    parts = lengths, matrix.indices[entries], matrix.data[entries], stage.row_lower[is_equation]
    return b"".join(part.tobytes() for part in (*parts, stage.lower, stage.upper, stage.integer))


def aligned(stages: Sequence[Stage]) -> list[Stage]:
    """Give some stages the same rows and columns.

    A row that a stage lacks is free, and a missing column is fixed at 0.
    """
    unlike = {(stage.row_names.tobytes(), stage.column_names.tobytes()): stage for stage in stages}.values()
    if len(unlike) == 1:
        return list(stages)
    rows = _numbered([stage.row_names for stage in unlike])
    columns = _numbered([stage.column_names for stage in unlike])
    labels = {name: label for stage in unlike for name, label in zip(stage.row_names, stage.row_labels, strict=True)}
    row_labels = np.array(list(labels.values()))
    return [dataclasses.replace(_padded(stage, rows, columns), row_labels=row_labels) for stage in stages]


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
