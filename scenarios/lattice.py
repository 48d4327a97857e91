"""Scenarios whose periods are independent."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .errors import InputError, check_asset_names, counted
from .tree import Outcomes, Scenarios, Tree, check_outcomes, columns_of, level_widths


@dataclass(frozen=True, eq=False)
class Lattice(Scenarios):
    """Scenarios in which every node of a date has the same outcomes: returns do not depend on the past.

    Its paths are never listed, so it may have any number of them. Most lattices come from `ReturnModel.lattice` or
    `read_scenarios`.

    Args:
        assets: Their names.
        probabilities: For each period, (outcomes,), summing to 1.
        returns: For each period, (outcomes, assets), net: 0.05 for +5%.

    Example:
        Ten periods, in each of which a stock gains 20% or loses 10%:

            Lattice(("stock",), (np.array([0.5, 0.5]),) * 10, (np.array([[0.2], [-0.1]]),) * 10)
    """

    assets: tuple[str, ...]
    probabilities: tuple[np.ndarray, ...]
    returns: tuple[np.ndarray, ...]

    def __post_init__(self) -> None:
        check_asset_names(self.assets)
        if not self.returns or len(self.returns) != len(self.probabilities):
            raise InputError("a lattice needs probabilities and returns for each of at least one period")
        for probability, returns in zip(self.probabilities, self.returns, strict=True):
            check_outcomes(probability, returns, probability.sum(), len(self.assets))

    def __str__(self) -> str:
        return f"a lattice with {counted(len(self.probabilities[0]), 'outcome')} in its first period"

    @property
    def widths(self) -> list[int]:
        return list(accumulate(map(len, self.probabilities), operator.mul, initial=1))

    @property
    def periods(self) -> int:
        return len(self.returns)

    def outcomes(self, period: int) -> Outcomes:
        return Outcomes(self.probabilities[period], self.returns[period])

    def branchings(self, period: int) -> Iterator[Outcomes]:
        yield Outcomes(self.probabilities[period][None], self.returns[period][None])

    def expand(self, periods: int | None = None) -> Tree:
        parents = level_widths([len(p) for p in self.probabilities[:periods]], len(self.assets))[:-1]
        return Tree.from_branching(
            self.assets,
            [np.tile(p, (count, 1)) for count, p in zip(parents, self.probabilities, strict=False)],
            [np.tile(r, (count, 1, 1)) for count, r in zip(parents, self.returns, strict=False)],
        )

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        random, periods = np.random.default_rng(seed), zip(self.probabilities, self.returns, strict=True)
        return np.stack([returns[random.choice(len(p), count, p=p)] for p, returns in periods], axis=1)

    def worst_path(self) -> np.ndarray:
        return np.array([returns[returns.mean(axis=1).argmin()] for returns in self.returns])

    def arrays(self) -> list[np.ndarray]:
        return [*self.probabilities, *self.returns]

    def select(self, assets: Sequence[str]) -> Lattice:
        columns = columns_of(assets, self.assets)
        return Lattice(tuple(assets), self.probabilities, tuple(returns[:, columns] for returns in self.returns))
