"""Stages chained along a tree, with many independent pieces of it side by side in one LP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...scenarios import Tree
from .compiled import Compiled
from .program import Program
from .segments import selection


class Links(NamedTuple):
    """Branches of a tree, each named by the node that it leads to. Those of one block are connected."""

    block: np.ndarray
    node: np.ndarray
    weight: np.ndarray  # the probability of the branch within its block

    @classmethod
    def down_to(cls, tree: Tree, period: int) -> Links:
        """One block: the tree as far as a date."""
        nodes = np.arange(1, tree.level(period)[-1] + 1)
        return cls(np.zeros_like(nodes), nodes, tree.reach[nodes])

    @classmethod
    def below(cls, tree: Tree, nodes: np.ndarray) -> Links:
        """A block for each of a run of nodes: its own branches."""
        children = np.arange(*np.searchsorted(tree.parent, [nodes[0], nodes[-1] + 1]))
        return cls(tree.parent[children] - nodes[0], children, tree.probability[children])

    @classmethod
    def along(cls, tree: Tree, paths: np.ndarray, block: np.ndarray) -> Links:
        """Paths from the root, as `Tree.paths` gives them, gathered into blocks."""
        reach = tree.reach[paths[:, -1]]
        keys, link = np.unique(block[:, None] * len(tree.parent) + paths[:, 1:], return_inverse=True)
        weight = np.bincount(link.ravel(), np.repeat(reach / np.bincount(block, reach)[block], paths.shape[1] - 1))
        return cls(*np.divmod(keys, len(tree.parent)), weight)


class Stack:
    """The constraints of a decision, a member, at each node that a link leaves.

    A block's first member starts from columns that are fixed at its incoming state, so that their reduced
    costs are the block's slopes. Later members start from their parent's columns.
    """

    def __init__(self, model: Compiled, links: Links) -> None:
        self.model, self.links = model, links
        tree, states = model.tree, len(model.dynamics.initial)
        self.blocks = int(links.block.max()) + 1
        keys, self.source = np.unique(tree.parent[links.node] * self.blocks + links.block, return_inverse=True)
        self.node, self.block = np.divmod(keys, self.blocks)  # of each member; periods are in order
        self.period, self.weight = tree.depth[self.node], np.bincount(self.source, links.weight)
        self.date = tree.depth[links.node]
        self.growth = model.dynamics.growth(tree.returns[links.node])
        ends = links.node * self.blocks + links.block
        inner = np.isin(ends, keys)
        self.frontier = np.flatnonzero(~inner & (self.date < model.periods))  # a value function takes over
        self._entry = np.full(len(keys), -1)  # the link into each member
        self._entry[np.searchsorted(keys, ends[inner])] = np.flatnonzero(inner)

        self.program = Program(cost_scale=1 / np.median(links.weight))
        self.incoming = self.program.add_columns(self.blocks * states, 0, 0).reshape(-1, states)
        self.after = np.empty((len(keys), states), int)
        own = [self._add_columns(period) for period in np.unique(self.period)]
        self.width = self.program.width
        self.program.likely_basic.append(self.after.ravel())
        self.rows: list[np.ndarray] = []  # for each period, (members, rows of the stage)
        rewards = [self._add_rows(members, columns) for members, columns, _ in own]
        self._reward = sparse.vstack([matrix for matrix, _ in rewards], format="csr")
        self._fixed_reward = np.concatenate([constant for _, constant in rewards])
        self.program.make_integer(np.concatenate([integer.ravel() for _, _, integer in own]))

    def _add_columns(self, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        stage, members, states = (self.model.stages[period], np.flatnonzero(self.period == period), self.after.shape[1])
        lower, upper = (np.tile(bound[states:], len(members)) for bound in (stage.lower, stage.upper))
        columns = self.program.add_columns(len(lower), lower, upper).reshape(len(members), -1)
        self.after[members] = columns[:, stage.after - states]
        return members, columns, columns[:, stage.integer[states:]]

    def _add_rows(self, members: np.ndarray, columns: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Copies of the stage, with the state before each put in terms of earlier columns."""
        stage, count = self.model.stages[self.period[members[0]]], len(members)
        before, growth, flow = self.before(members)
        place = np.hstack([before, columns]).reshape(-1, 1)
        substitute = selection(place, self.width, np.hstack([growth, np.ones(columns.shape)]).reshape(-1, 1))
        shift = np.hstack([flow, np.zeros(columns.shape)])
        moved = (stage.matrix @ shift.T).T
        matrix = sparse.kron(sparse.eye_array(count), stage.matrix, format="csr") @ substitute
        rows = self.program.add_rows(matrix, (stage.row_lower - moved).ravel(), (stage.row_upper - moved).ravel())
        self.rows.append(rows.reshape(count, -1))
        reward = selection(np.arange(len(place)).reshape(count, -1), len(place), stage.reward[:-1]) @ substitute
        return reward, shift @ stage.reward[:-1] + stage.reward[-1]

    def before(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state before each member's decision, as growth × columns + flow."""
        entry = self._entry[members]
        first = entry[:, None] < 0
        columns, growth, flow = self.arrival(entry)
        return (np.where(first, self.incoming[self.block[members]], columns), np.where(first, 1, growth), flow * ~first)

    def arrival(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state at the end of each link, as growth × columns + flow."""
        return self.after[self.source[links]], self.growth[links], self.model.dynamics.flows[self.date[links]]

    def states(self, x: np.ndarray, links: np.ndarray) -> np.ndarray:
        columns, growth, flow = self.arrival(links)
        return growth * x[columns] + flow

    def holding_still(self, incoming: np.ndarray) -> np.ndarray:
        """Values for the state columns if nothing is traded."""
        x = np.zeros(self.width)
        x[self.incoming] = incoming
        for period in np.unique(self.period):
            members = np.flatnonzero(self.period == period)
            columns, growth, flow = self.before(members)
            x[self.after[members]] = growth * x[columns] + flow
        return x

    def rewards(self, x: np.ndarray) -> np.ndarray:
        """Each member's objective terms from edits, in utility."""
        return self._reward @ x[: self.width] + self._fixed_reward

    def reward_costs(self) -> np.ndarray:
        """The expected rewards as costs of the columns, in gain over initial wealth."""
        return self.weight @ self._reward / self.model.utility.slope(1.0)

    def by_block(self, block: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(block, values, self.blocks).astype(float)  # it is int when empty
