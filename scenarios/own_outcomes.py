"""The process of scenarios that were drawn from no known distribution, so that their own outcomes are all there is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .lattice import Lattice, chain_of
from .origin import origin_of
from .process import MarketPaths, Process
from .tree import Tree


@dataclass(frozen=True, eq=False)
class OwnOutcomes(Process):
    """Paths that are drawn from a tree or a lattice itself."""

    scenarios: Tree | Lattice
    find_states: Callable[[pd.DataFrame], np.ndarray] | None = None  # serves as `states_in`
    evenly: bool = (
        False  # whether each of a lattice's outcomes gets about its share of the paths, which are then dependent
    )
    description = "the scenarios' own outcomes"
    caveat = (
        "the problem states no distribution beyond its scenarios, so the paths are made of outcomes that the policy "
        "has seen, which flatters the policy; give new paths in a file"
    )

    def draw(self, count: int, periods: int, random: np.random.Generator) -> MarketPaths:
        scenarios, columns = self.scenarios, (*self.scenarios.assets, *self.scenarios.series)
        if isinstance(scenarios, Tree):
            return MarketPaths(columns, scenarios.sample(count, int(random.integers(2**32)))[:, :periods])
        chain = chain_of(scenarios)
        by_period = list(enumerate((chain.draw_evenly if self.evenly else chain.draw)(count, random).T[:periods]))
        returns = np.stack([scenarios.returns[period][drawn] for period, drawn in by_period], axis=1)
        later = [chain.destination[period][drawn] for period, drawn in by_period]
        return MarketPaths(columns, returns, states=np.column_stack([np.full(count, chain.today), *later]))

    def states_in(self, history: pd.DataFrame) -> np.ndarray | None:
        return self.find_states(history) if self.find_states else None


def process_of(scenarios: Tree | Lattice) -> Process:
    """Return the distribution that some scenarios were drawn from, or else that of their own outcomes."""
    origin = origin_of(scenarios)
    return origin.process if origin and origin.process else OwnOutcomes(scenarios)
