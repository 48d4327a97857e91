"""The interface that trees and lattices share, and the scenario tree, to which any scenarios can be expanded."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .errors import InputError, check_asset_names, check_size, counted, nearest
from .lengths import checked_lengths
from .origin import Source, origin_of, recorded
from .periods import periods_a_year
from .process import Process


class Outcomes(NamedTuple):
    """The possible returns of one period, with their probabilities."""

    probability: np.ndarray  # (..., outcomes)
    returns: np.ndarray  # (..., outcomes, assets + series) net returns, then the values of the series


class Scenarios(Source):
    """The base class of `Tree` and `Lattice`. Period t runs from date t to date t + 1, and today is date 0.

    *Series* are drawn together with the assets, but are not traded. In every array of returns, the columns of the
    series follow those of the assets.
    """

    assets: tuple[str, ...]
    series: tuple[str, ...]
    history: pd.DataFrame | None
    period: str | None
    days_a_year: int | None
    lengths: tuple[float, ...] | None

    def _recipe(self) -> list[Any] | None:
        return None if (origin := origin_of(self)) is None else [origin.recipe]

    def _earlier_versions(self) -> Iterable[Self]:
        return () if (origin := origin_of(self)) is None else origin.earlier()

    def _process_of(self, scenarios: Any, call: Mapping[str, Any]) -> Process | None:
        return None if (origin := origin_of(self)) is None else origin.process

    def _reseeding(self, method: str, arguments: dict[str, Any]) -> Callable[[int], Any] | None:
        origin = origin_of(self)
        return partial(self._reseeded, method, arguments) if origin and origin.reseeded else None

    def _reseeded(self, method: str, arguments: dict[str, Any], offset: int) -> Any:
        origin = origin_of(self)
        assert origin and origin.reseeded
        return getattr(origin.reseeded(offset), method)(**arguments)

    @property
    @abstractmethod
    def widths(self) -> list[int]:
        """The number of nodes at each date, from today to the horizon."""

    @property
    @abstractmethod
    def periods(self) -> int:
        """The number of periods until the horizon."""

    @property
    def count(self) -> int:
        """The number of scenarios, which are the paths from today to the horizon."""
        return self.widths[-1]

    @abstractmethod
    def outcomes(self, period: int) -> Outcomes:
        """Return all the outcomes of a period, with their probabilities as seen from today.

        Args:
            period: The number of the period. Period 0 starts today.

        Returns:
            A pair of `probability`, (outcomes,), which sums to 1, and net `returns`, (outcomes, assets + series).
        """

    @abstractmethod
    def branchings(self, period: int) -> Iterator[Outcomes]:
        """Yield the outcomes of a period as seen from each distinct node at the start of that period.

        Args:
            period: The number of the period. Period 0 starts today.

        Returns:
            One pair for each group of nodes with the same number of branches: `probability`, (nodes, branches), and
            net `returns`, (nodes, branches, assets + series).
        """

    @abstractmethod
    def expand(self, periods: int | None = None) -> Tree:
        """Return the same scenarios as a tree, with every node listed.

        Args:
            periods: The number of periods to keep, counted from today. By default all are kept.
        """

    @abstractmethod
    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Draw paths by their probabilities, and return their net returns, (count, periods, assets + series).

        Args:
            count: The number of paths.
            seed: The seed of the random number generator.
        """

    @abstractmethod
    def worst_path(self) -> np.ndarray:
        """Return the net returns, (periods, assets + series), of the path on which equal weights grow least."""

    @abstractmethod
    def arrays(self) -> list[np.ndarray]:
        """Return the arrays that define these scenarios, for comparing them with other scenarios."""

    @abstractmethod
    def select(self, assets: Sequence[str]) -> Self:
        """Return the same scenarios for a subset of the assets. All the series are kept.

        Args:
            assets: The names of the assets to keep, in the order wanted.
        """


def columns_of(wanted: Sequence[str], names: Sequence[str], kind: str = "asset") -> list[int]:
    """Return the index in `names` of each wanted name. `kind` says what the names are, for the error message."""
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(f"unknown {kind} '{unknown[0]}'; {nearest(str(unknown[0]), names)}")
    return [names.index(name) for name in wanted]


def selected_columns(scenarios: Scenarios, assets: Sequence[str]) -> list[int]:
    """Return the indices of the columns of the given assets, followed by those of all the series."""
    first = len(scenarios.assets)
    return [*columns_of(assets, scenarios.assets), *range(first, first + len(scenarios.series))]


def check_names(scenarios: Scenarios) -> None:
    """Refuse scenarios with an unusable name for an asset, a series or the period."""
    check_asset_names(scenarios.assets)
    check_asset_names([*scenarios.assets, *scenarios.series])
    if scenarios.period is not None:
        periods_a_year(scenarios.period)


def check_outcomes(scenarios: Scenarios, probability: np.ndarray, returns: np.ndarray, totals: np.ndarray) -> None:
    """Refuse impossible returns or probabilities. `totals` are the sums of the probabilities below each node."""
    assets = len(scenarios.assets)
    if returns.shape != (len(probability), assets + len(scenarios.series)):
        raise InputError("returns need a row for each probability, and a column for each asset and then each series")
    if not (np.isfinite(returns).all() and (returns[:, :assets] >= -1).all()):
        raise InputError("returns must be finite and at least -1; give net returns, 0.05 for +5%")
    if not ((probability > 0).all() and np.allclose(totals, 1, rtol=0, atol=1e-9)):
        raise InputError("the probabilities of each node's outcomes must be positive and sum to 1")


@dataclass(frozen=True, eq=False)
class Tree(Scenarios):
    """A scenario tree. Each node has its own outcomes, so returns may depend on the whole path so far.

    Node 0 is the root, which is today. Nodes are listed date by date, with siblings next to each other. Most trees come
    from `ReturnModel.tree`, `reduce_paths` or `read_scenarios`.

    Args:
        assets: The names of the assets.
        parent: The index of each node's parent, (nodes,), in ascending order. The root's entry is −1.
        probability: The probability of each node given its parent, (nodes,). The root's entry is 1.
        returns: The net returns over the period that ends at each node, (nodes, assets + series), with 0.05 for +5%.
            The root's row is 0.
        labels: A name for each node. By default the names are root, n1, n2, ...
        series: The names of data that is not traded, such as inflation or pay. Each has a further column in `returns`.
        history: The past returns to which the tree was fitted, if any. The report compares them with the tree's.
        period: The time between decisions, if the returns were made for one: "day", "week", "month", "quarter" or
            "year". A `Problem` that states no period takes this one.
        days_a_year: The number of days in a year, if the period is a day and that number is not 252.
        lengths: The length of each period, in such periods, if the returns were made for periods of different lengths.
            A `Problem` that states no lengths takes these.

    Example:
        One period, in which a stock gains 20% or loses 10%:

            Tree(("stock",), np.array([-1, 0, 0]), np.array([1, 0.5, 0.5]), np.array([[0], [0.2], [-0.1]]))
    """

    assets: tuple[str, ...]
    parent: np.ndarray
    probability: np.ndarray
    returns: np.ndarray
    labels: tuple[str, ...] | None = None
    series: tuple[str, ...] = ()
    history: pd.DataFrame | None = field(default=None, repr=False)
    period: str | None = None
    days_a_year: int | None = None
    lengths: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_names(self)
        parent = self.parent
        ordered = len(parent) > 1 and parent[0] == -1 and parent[1] == 0 and (np.diff(parent) >= 0).all()
        if not (ordered and (parent < np.arange(len(parent))).all()):
            raise InputError("a tree lists its root first, with parent -1, then nodes in order of parent")
        totals = np.bincount(parent[1:], self.probability[1:])
        if len(totals) != self.decisions or not totals.all():
            raise InputError("all leaves of a tree must be at the same depth")
        check_outcomes(self, self.probability, self.returns, totals)
        object.__setattr__(self, "lengths", checked_lengths(self.lengths, self.periods))

    def __str__(self) -> str:
        return f"a tree of {counted(self.count, 'scenario')}"

    @classmethod
    def from_branching(
        cls,
        assets: Sequence[str],
        probabilities: Sequence[np.ndarray],
        returns: Sequence[np.ndarray],
        series: Sequence[str] = (),
    ) -> Tree:
        """Build a balanced tree, in which all nodes of a date have the same number of branches.

        Args:
            assets: The names of the assets.
            probabilities: For each period, the probabilities of the branches, (nodes at its start, branches).
            returns: For each period, the net returns, (nodes at its start, branches, assets + series).
            series: The names of data that is not traded, such as inflation or pay.
        """
        branches = np.concatenate([np.full(len(p), p.shape[1]) for p in probabilities])  # (decision nodes,)
        columns = len(assets) + len(series)
        return cls(
            tuple(assets),
            np.append(-1, np.repeat(np.arange(len(branches)), branches)),
            np.concatenate([[1.0], *(p.ravel() for p in probabilities)]),
            np.vstack([np.zeros(columns), *(r.reshape(-1, columns) for r in returns)]),
            series=tuple(series),
        )

    @cached_property
    def _starts(self) -> list[int]:
        """The index of the first node of each date, followed by the total number of nodes."""
        starts = [0, 1]
        while starts[-1] < len(self.parent):
            starts.append(int(np.searchsorted(self.parent, starts[-1])))
        return starts

    @property
    def widths(self) -> list[int]:
        return np.diff(self._starts).tolist()

    @property
    def periods(self) -> int:
        return len(self._starts) - 2

    @property
    def decisions(self) -> int:
        """The number of decision nodes, which are all nodes but the leaves. They come first in the list of nodes."""
        return self._starts[-2]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each node: its label, or else root, n1, n2, ..."""
        return self.labels or ("root", *(f"n{node}" for node in range(1, len(self.parent))))

    @cached_property
    def depth(self) -> np.ndarray:
        """The date of each node, (nodes,)."""
        return np.repeat(np.arange(self.periods + 1), self.widths)

    @cached_property
    def reach(self) -> np.ndarray:
        """The unconditional probability of reaching each node, (nodes,)."""
        reach = self.probability.copy()
        for period in range(2, self.periods + 1):
            reach[self.level(period)] *= reach[self.parent[self.level(period)]]
        return reach

    def level(self, period: int) -> np.ndarray:
        """Return the indices of the nodes at a date.

        Args:
            period: The date, from 0 to the horizon.
        """
        return np.arange(self._starts[period], self._starts[period + 1])

    def paths(self, period: int) -> np.ndarray:
        """Return the nodes on the path from the root to each node of a date, as (nodes at that date, period + 1).

        Args:
            period: The date, from 0 to the horizon.
        """
        steps = [self.level(period)]
        for _ in range(period):
            steps.append(self.parent[steps[-1]])
        return np.column_stack(steps[::-1])

    def outcomes(self, period: int) -> Outcomes:
        nodes = self.level(period + 1)
        return Outcomes(self.reach[nodes], self.returns[nodes])

    def branchings(self, period: int) -> Iterator[Outcomes]:
        children = self.level(period + 1)
        siblings = np.bincount(self.parent[children])[self.parent[children]]
        for branches in np.unique(siblings):
            group = children[siblings == branches].reshape(-1, branches)
            yield Outcomes(self.probability[group], self.returns[group])

    def expand(self, periods: int | None = None) -> Tree:
        if periods is None or periods >= self.periods:
            return self
        kept = slice(self._starts[periods + 1])
        nodes = self.parent[kept], self.probability[kept], self.returns[kept], self.labels and self.labels[kept]
        calendar = self.period, self.days_a_year, self.lengths and self.lengths[:periods]
        return Tree(self.assets, *nodes, self.series, self.history, *calendar)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        paths = self.paths(self.periods)[:, 1:]
        drawn = np.random.default_rng(seed).choice(len(paths), count, p=self.reach[paths[:, -1]])
        return self.returns[paths[drawn]]

    def worst_path(self) -> np.ndarray:
        paths = self.paths(self.periods)[:, 1:]
        growth = 1 + self.returns[:, : len(self.assets)].mean(axis=1)
        return self.returns[paths[growth[paths].prod(axis=1).argmin()]]

    def arrays(self) -> list[np.ndarray]:
        return [self.parent, self.probability, self.returns]

    @recorded
    def select(self, assets: Sequence[str]) -> Tree:
        return replace(self, assets=tuple(assets), returns=self.returns[:, selected_columns(self, assets)])


def outcomes_below(tree: Tree, node: int) -> Outcomes:
    """Return the outcomes of a node's children, with their probabilities given that node."""
    children = slice(*np.searchsorted(tree.parent, [node, node + 1]))
    return Outcomes(tree.probability[children], tree.returns[children])


def fan(like: Scenarios, paths: np.ndarray, probability: np.ndarray) -> Tree:
    """Return a tree that branches only at the root, into one chain of nodes for each path.

    `paths` holds net returns, (paths, periods, assets + series). The columns' names and the periods' lengths are
    taken from `like`.
    """
    later = [np.ones((len(paths), 1))] * (paths.shape[1] - 1)
    tree = Tree.from_branching(like.assets, [probability[None], *later], list(paths.swapaxes(0, 1)), like.series)
    return replace(tree, lengths=like.lengths)


def level_shapes(branching: Sequence[int], columns: int) -> list[tuple[int, int]]:
    """Check a balanced tree's branching, and return (nodes at its start, branches) for each period."""
    if not branching or min(branching) < 1:
        raise InputError("branching must list at least one period, each with 1 or more branches")
    return list(zip(level_widths(branching, columns), branching, strict=False))


def level_widths(branching: Sequence[int], assets: int) -> list[int]:
    """Return the number of nodes at each date of a balanced tree. Refuse a tree that exceeds the limits on size."""
    check_size(0, len(branching), assets)
    widths = [math.prod(branching[:period]) for period in range(len(branching) + 1)]
    check_size(sum(widths), len(branching), assets)
    return widths
