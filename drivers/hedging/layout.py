"""Which paths make up each of the hub's scenarios, and which rank solves it."""

import numpy as np

from ...scenarios import Tree
from ..lp.batch import Links


class Layout:
    """Paths as far as date `periods`. Those that differ only in their last branch may share a scenario.

    Such bundles are solved exactly inside, so there is less to agree on. Scenarios are in depth-first
    order, which gives each rank a run of them and each node a run of ranks.
    """

    def __init__(self, tree: Tree, periods: int, scenarios: int | None, ranks: int) -> None:
        """`scenarios` is how many are wanted, if the tree allows so few; None is one a path."""
        self.tree, self.paths = tree, tree.paths(periods)
        _, first, family, sizes = np.unique(self.paths[:, -2], True, True, True)
        bundles = sizes if scenarios is None else np.minimum(sizes, -(-max(scenarios, ranks) // len(sizes)))
        self._scenario = (bundles.cumsum() - bundles)[family] + (np.arange(len(family)) - first[family]) % bundles[
            family
        ]
        self.probability = np.bincount(self._scenario, tree.reach[self.paths[:, -1]])
        self.count = len(self.probability)
        self.nodes = np.empty((self.count, periods), int)  # where each scenario decides
        self.nodes[self._scenario] = self.paths[:, :-1]
        self.shared = np.bincount(self.nodes.ravel())[self.nodes] > 1
        self.depth = max(int(self.shared.any(axis=0).sum()), 1)  # dates at which any node is shared
        self.ranks = min(ranks, self.count)
        self.rank = np.arange(self.count) * self.ranks // self.count

    def links(self, scenarios: np.ndarray) -> Links:
        """A block for each of a run of scenarios."""
        own = (self._scenario >= scenarios[0]) & (self._scenario <= scenarios[-1])
        return Links.along(self.tree, self.paths[own], self._scenario[own] - scenarios[0])

    def average(self, decisions: np.ndarray) -> np.ndarray:
        """(nodes, states) from (scenarios, periods, states)."""
        total = np.zeros((self.nodes.max() + 1, decisions.shape[2]))
        np.add.at(total, self.nodes, self.probability[:, None, None] * decisions)
        return total / self.tree.reach[: len(total), None]
