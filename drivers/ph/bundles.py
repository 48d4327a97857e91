"""Which paths make up each of the hub's scenarios, and which rank solves it."""

import math

import numpy as np

from ...scenarios import Tree
from ..lp.batch import Branches


def hub_node_names(tree: Tree, date: int) -> list[str]:
    """Name the nodes as far as a date in mpi-sppy's way: ROOT, ROOT_0, ROOT_0_1, ..."""
    parents = tree.parent[: tree.level(date)[-1] + 1]
    names, eldest = ["ROOT"], np.searchsorted(parents, parents)
    for node in range(1, len(parents)):
        names.append(f"{names[parents[node]]}_{node - eldest[node]}")
    return names


def assign_bundles(parent: np.ndarray, wanted: int) -> np.ndarray:
    """Return each path's bundle, given the node of its last decision. Each node's paths are dealt out in turn."""
    _, eldest, family, siblings = np.unique(parent, return_index=True, return_inverse=True, return_counts=True)
    bundles = np.minimum(siblings, math.ceil(wanted / len(siblings)))  # (families,)
    first_bundle = bundles.cumsum() - bundles
    birth_order = np.arange(len(parent)) - eldest[family]
    return first_bundle[family] + birth_order % bundles[family]


class Bundles:
    """The hub's scenarios, each of which is a bundle of paths that differ only in their last branch.

    A bundle is solved exactly inside, so there is less to agree on. Scenarios are in depth-first order, which gives
    each rank a run of scenarios, and each node a run of ranks.
    """

    def __init__(self, tree: Tree, periods: int, wanted: int, ranks: int) -> None:
        """Bundle the paths as far as the date `periods` into about `wanted` scenarios, if the tree allows that."""
        self.tree, self.periods, self.paths = tree, periods, tree.paths(periods)  # (paths, periods + 1)
        self.scenario = assign_bundles(self.paths[:, -2], wanted)  # (paths,)
        self.probability = np.bincount(self.scenario, tree.reach[self.paths[:, -1]])  # (scenarios,)
        self.count = len(self.probability)
        self.names = [f"scenario{number}" for number in range(self.count)]
        self.nodes = np.empty((self.count, periods), int)  # the nodes at which each scenario decides
        self.nodes[self.scenario] = self.paths[:, :-1]
        self.shared = np.bincount(self.nodes.ravel())[self.nodes] > 1  # whether others decide at those nodes too
        self.depth = max(int(self.shared.any(axis=0).sum()), 1)  # the number of dates at which any node is shared
        self.rank = np.arange(self.count) * min(ranks, self.count) // self.count  # (scenarios,)

    def hub_tree(self) -> list[str] | None:
        """Return mpi-sppy's `all_nodenames`: the shared nodes, and a leaf for each scenario. Two stages need none."""
        if self.depth == 1:
            return None
        names = hub_node_names(self.tree, self.depth - 1)
        last, scenarios = np.unique(self.nodes[:, self.depth - 1], return_counts=True)
        families = zip(last, scenarios, strict=True)
        return names + [f"{names[node]}_{leaf}" for node, count in families for leaf in range(count)]

    def hedged(self, scenario: int) -> np.ndarray:
        """Return the periods in which a scenario shares its decision with others."""
        return np.flatnonzero(self.shared[scenario])

    def of_rank(self, rank: int) -> np.ndarray:
        return np.flatnonzero(self.rank == rank)

    def branches(self, scenarios: np.ndarray) -> Branches:
        """Make a subproblem for each of some consecutive scenarios."""
        paths = (self.scenario >= scenarios[0]) & (self.scenario <= scenarios[-1])
        return Branches.along(self.tree, self.paths[paths], self.scenario[paths] - scenarios[0])

    def batches(self, rank: int, branches_each: int) -> list[np.ndarray]:
        """Split a rank's scenarios into runs that have about so many branches each."""
        scenarios, branches_a_scenario = self.of_rank(rank), len(self.paths) / self.count + self.periods
        size = max(int(branches_each / branches_a_scenario), 1)
        return [scenarios[start : start + size] for start in range(0, len(scenarios), size)]

    def average(self, values: np.ndarray) -> np.ndarray:
        """Return the mean at each node, (nodes, states), of some values by scenario, (scenarios, periods, states)."""
        total = np.zeros((self.nodes.max() + 1, values.shape[2]))
        np.add.at(total, self.nodes, self.probability[:, None, None] * values)
        return total / self.tree.reach[: len(total), None]

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Return some values by scenario, (scenarios, periods, states), less their mean at each node."""
        return values - self.average(values)[self.nodes]
