"""The process that scenarios stand for, from which fresh paths are drawn to judge a policy out of sample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd


class MarketPaths(NamedTuple):
    """Equally likely paths of the market. They need not be among the paths of any tree or lattice."""

    columns: tuple[str, ...]  # the names of the assets and the series
    returns: np.ndarray  # (paths, periods, columns) net returns, and the values of the series
    predictors: np.ndarray | None = None  # (paths, periods + 1, predictors) at each date; NaN stands for today's value
    states: np.ndarray | None = None  # (paths, periods + 1) the Markov state at each date, as its number

    def of(self, paths: np.ndarray | slice) -> MarketPaths:
        """Return some of the paths."""
        return MarketPaths._make([self.columns, *(None if array is None else array[paths] for array in self[1:])])

    def with_columns(self, names: Sequence[str]) -> MarketPaths:
        """Return the same paths with just these assets and series, in this order."""
        return self._replace(columns=tuple(names), returns=self.returns[..., list(map(self.columns.index, names))])


class Process(ABC):
    """A distribution of the market's paths.

    Attributes:
        description: What the paths are drawn from, as the end of a sentence.
        caveat: Why the paths are not wholly new to a policy that was solved on the scenarios, or None if they are.
        amounts: The names of the series that are averaged over several periods. All other columns compound.
        logarithmic: The names of the predictors whose value is ln(1 + the column of the same name).
    """

    description: str
    caveat: str | None = None
    amounts: tuple[str, ...] = ()
    logarithmic: tuple[str, ...] = ()

    @abstractmethod
    def draw(self, count: int, periods: int, random: np.random.Generator) -> MarketPaths:
        """Draw independent paths from today, over the first so many periods."""

    def states_in(self, history: pd.DataFrame) -> np.ndarray | None:
        """Return the Markov state at the end of each past period, with −1 where it is unknown; or None if all are."""
        return None

    def estimates(self) -> pd.DataFrame:
        """Return the fitted coefficients with their standard errors. The table is empty if the process has none."""
        return pd.DataFrame()


@dataclass(frozen=True, eq=False)
class IndependentPeriods(Process):
    """A process in which each period is independent of the periods before."""

    columns: tuple[str, ...]
    draw_period: Callable[[int, int, np.random.Generator], np.ndarray]  # of a period and a count: (count, columns)
    amounts: tuple[str, ...] = field()
    description: str
    caveat: str | None = None

    def draw(self, count: int, periods: int, random: np.random.Generator) -> MarketPaths:
        return MarketPaths(self.columns, np.stack([self.draw_period(t, count, random) for t in range(periods)], axis=1))


@dataclass(frozen=True, eq=False)
class SimulatedPaths(Process):
    """The user's simulated paths, from which scenarios were built. No path is drawn twice, so there may be fewer."""

    paths: MarketPaths
    description = "the simulated paths that the scenarios were built from"
    caveat = "the scenarios were built from these same paths, which flatters the policy; give new paths in a file"

    def draw(self, count: int, periods: int, random: np.random.Generator) -> MarketPaths:
        drawn = self.paths.of(random.permutation(len(self.paths.returns))[:count])
        predictors = None if drawn.predictors is None else drawn.predictors[:, : periods + 1]
        return drawn._replace(returns=drawn.returns[:, :periods], predictors=predictors)
