"""Scenario trees and lattices as arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .errors import InputError, check_asset_names, check_size


def _check_outcomes(probability: np.ndarray, returns: np.ndarray, totals: np.ndarray, assets: int) -> None:
    if returns.shape != (len(probability), assets):
        raise InputError("returns need a row for each probability and a column for each asset")
    if not (np.isfinite(returns).all() and (returns >= -1).all()):
        raise InputError("returns must be finite and at least -1; give net returns, 0.05 for +5%")
    if not ((probability > 0).all() and np.allclose(totals, 1, rtol=0, atol=1e-9)):
        raise InputError("the probabilities of each node's outcomes must be positive and sum to 1")


@dataclass(frozen=True, eq=False)
class Tree:
    """A scenario tree. Node 0 is the root; nodes go period by period, siblings side by side."""

    assets: tuple[str, ...]
    parent: np.ndarray  # (nodes,) never falling; -1 at the root
    probability: np.ndarray  # (nodes,) given the parent; 1 at the root
    returns: np.ndarray  # (nodes, assets) net, over the period that ends at the node; 0 at the root
    labels: tuple[str, ...] | None = None  # (nodes,) default: root, n1, n2, ...

    def __post_init__(self) -> None:
        check_asset_names(self.assets)
        parent = self.parent
        ordered = len(parent) > 1 and parent[0] == -1 and parent[1] == 0 and (np.diff(parent) >= 0).all()
        if not (ordered and (parent < np.arange(len(parent))).all()):
            raise InputError("a tree lists its root first, with parent -1, then nodes in order of parent")
        totals = np.bincount(parent[1:], self.probability[1:])
        if len(totals) != self.decisions or not totals.all():
            raise InputError("all leaves of a tree must be at the same depth")
        _check_outcomes(self.probability, self.returns, totals, len(self.assets))

    @classmethod
    def from_branching(
        cls, assets: Sequence[str], probabilities: Sequence[np.ndarray], returns: Sequence[np.ndarray]
    ) -> Tree:
        """A balanced tree from each period's arrays: (parents, branches) and (parents, branches, assets)."""
        branches = np.concatenate([np.full(len(p), p.shape[1]) for p in probabilities])
        return cls(
            tuple(assets),
            np.r_[-1, np.repeat(np.arange(len(branches)), branches)],
            np.concatenate([[1.0], *(p.ravel() for p in probabilities)]),
            np.vstack([np.zeros(len(assets)), *(r.reshape(-1, len(assets)) for r in returns)]),
        )

    @classmethod
    def _fan(cls, assets: Sequence[str], paths: np.ndarray, probability: np.ndarray) -> Tree:
        """Paths of returns (paths, periods, assets) that part at the root."""
        later = [np.ones((len(paths), 1))] * (paths.shape[1] - 1)
        return cls.from_branching(assets, [probability[None], *later], list(paths.swapaxes(0, 1)))

    @cached_property
    def _starts(self) -> list[int]:
        starts = [0, 1]
        while starts[-1] < len(self.parent):
            starts.append(int(np.searchsorted(self.parent, starts[-1])))
        return starts

    @property
    def periods(self) -> int:
        return len(self._starts) - 2

    @property
    def decisions(self) -> int:
        """The number of nodes that are not leaves. They come first."""
        return self._starts[-2]

    @property
    def count(self) -> int:
        """The number of scenarios."""
        return len(self.parent) - self.decisions

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.labels or ("root", *(f"n{node}" for node in range(1, len(self.parent))))

    @cached_property
    def depth(self) -> np.ndarray:
        return np.repeat(np.arange(self.periods + 1), np.diff(self._starts))

    @cached_property
    def reach(self) -> np.ndarray:
        """The probability of passing through each node."""
        reach = self.probability.copy()
        for period in range(2, self.periods + 1):
            reach[self.level(period)] *= reach[self.parent[self.level(period)]]
        return reach

    def _of(self, assets: Sequence[str]) -> Tree:
        columns = [self.assets.index(asset) for asset in assets]
        return replace(self, assets=tuple(assets), returns=self.returns[:, columns])

    def level(self, period: int) -> np.ndarray:
        """The nodes at a date."""
        return np.arange(self._starts[period], self._starts[period + 1])

    def paths(self, period: int) -> np.ndarray:
        """(nodes at the date, period + 1): the way from the root to each."""
        steps = [self.level(period)]
        for _ in range(period):
            steps.append(self.parent[steps[-1]])
        return np.column_stack(steps[::-1])


@dataclass(frozen=True, eq=False)
class Lattice:
    """Scenarios in which every node of a period has the same outcomes."""

    assets: tuple[str, ...]
    probabilities: tuple[np.ndarray, ...]  # for each period, (outcomes,)
    returns: tuple[np.ndarray, ...]  # for each period, (outcomes, assets), net

    def __post_init__(self) -> None:
        check_asset_names(self.assets)
        if not self.returns or len(self.returns) != len(self.probabilities):
            raise InputError("a lattice needs probabilities and returns for each of at least one period")
        for probability, returns in zip(self.probabilities, self.returns, strict=True):
            _check_outcomes(probability, returns, probability.sum(), len(self.assets))

    @property
    def periods(self) -> int:
        return len(self.returns)

    @property
    def count(self) -> int:
        """The number of scenarios."""
        return math.prod(len(p) for p in self.probabilities)

    def _draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(count, periods): the outcomes of so many paths."""
        return np.column_stack([random.choice(len(p), count, p=p) for p in self.probabilities])

    def _sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """(count, periods, assets): the returns of so many paths."""
        return np.stack([r[k] for r, k in zip(self.returns, self._draw(random, count).T, strict=True)], axis=1)

    def _of(self, assets: Sequence[str]) -> Lattice:
        columns = [self.assets.index(asset) for asset in assets]
        return Lattice(tuple(assets), self.probabilities, tuple(returns[:, columns] for returns in self.returns))

    def expand(self, periods: int | None = None) -> Tree:
        """The tree of the same scenarios, or of their first periods."""
        widths = level_widths([len(p) for p in self.probabilities[:periods]], len(self.assets))[:-1]
        return Tree.from_branching(
            self.assets,
            [np.tile(p, (width, 1)) for width, p in zip(widths, self.probabilities, strict=False)],
            [np.tile(r, (width, 1, 1)) for width, r in zip(widths, self.returns, strict=False)],
        )


def level_widths(branching: Sequence[int], assets: int) -> list[int]:
    """The number of nodes at each date of a balanced tree, which must be within the limits."""
    check_size(0, len(branching), assets)
    widths = [math.prod(branching[:period]) for period in range(len(branching) + 1)]
    check_size(sum(widths), len(branching), assets)
    return widths
