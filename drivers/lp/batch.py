"""The constraints of many independent subproblems, side by side in one LP. Each is a piece of the scenario tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...scenarios import Tree
from .compiled import Compiled
from .program import Program
from .segments import selection


class Branches(NamedTuple):
    """Branches of a tree, shared out among subproblems. Those of one subproblem are connected."""

    subproblem: np.ndarray  # (branches,)
    node: np.ndarray  # (branches,) that each leads to
    probability: np.ndarray  # (branches,) within its subproblem

    @classmethod
    def down_to(cls, tree: Tree, date: int) -> Branches:
        """One subproblem: the tree as far as a date."""
        nodes = np.arange(1, tree.level(date)[-1] + 1)
        return cls(np.zeros_like(nodes), nodes, tree.reach[nodes])

    @classmethod
    def below(cls, tree: Tree, nodes: np.ndarray) -> Branches:
        """A subproblem for each of a run of nodes: its own branches."""
        children = np.arange(*np.searchsorted(tree.parent, [nodes[0], nodes[-1] + 1]))
        return cls(tree.parent[children] - nodes[0], children, tree.probability[children])

    @classmethod
    def along(cls, tree: Tree, paths: np.ndarray, subproblem: np.ndarray) -> Branches:
        """Paths from the root, (paths, dates), each given to a subproblem. Paths of one subproblem share branches."""
        reach = tree.reach[paths[:, -1]]
        path_probability = reach / np.bincount(subproblem, reach)[subproblem]
        keys = subproblem[:, None] * len(tree.parent) + paths[:, 1:]  # (paths, periods), one number for the pair
        distinct, branch = np.unique(keys, return_inverse=True)
        probability = np.bincount(branch.ravel(), np.repeat(path_probability, keys.shape[1]))
        return cls(*np.divmod(distinct, len(tree.parent)), probability)

    def by_node(self) -> dict[int, float]:
        """For one subproblem that starts at the root: the probability of each of its nodes."""
        return {0: 1.0} | dict(zip(self.node.tolist(), self.probability.tolist(), strict=True))


class Arrival(NamedTuple):
    """States in terms of the LP's columns: growth × x[columns] + flow. Each array is (how many, states)."""

    columns: np.ndarray
    growth: np.ndarray
    flow: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.growth * x[self.columns] + self.flow


class Batch:
    """A copy of the compiled stage, a *decision*, for each node that a subproblem's branches leave.

    A subproblem's first decision starts from columns that are fixed at its incoming state, so that their reduced
    costs are the slopes of its value. Later decisions start from their parent's columns.
    """

    def __init__(self, model: Compiled, branches: Branches) -> None:
        self.model, self.branches = model, branches
        self.count = int(branches.subproblem.max()) + 1
        tree, states = model.tree, len(model.dynamics.initial)

        # (decisions,) in order of node, and so of period.
        starts = tree.parent[branches.node] * self.count + branches.subproblem
        keys, self.source = np.unique(starts, return_inverse=True)  # `source` is the decision that each branch leaves
        self.node, self.subproblem = np.divmod(keys, self.count)
        self.period = tree.depth[self.node]
        self.probability = np.bincount(self.source, branches.probability)

        # (branches,)
        self.date = tree.depth[branches.node]
        self._growth = model.dynamics.growth(tree.returns[branches.node], self.date)
        self._flow = model.dynamics.flow(tree.returns[branches.node], self.date)
        ends = branches.node * self.count + branches.subproblem
        continued = np.isin(ends, keys)
        self.frontier = np.flatnonzero(~continued & (self.date < model.periods))  # where a value function takes over
        self._entry = np.full(len(keys), -1)  # the branch into each decision
        self._entry[np.searchsorted(keys, ends[continued])] = np.flatnonzero(continued)

        self.program = Program(cost_scale=1 / max(np.median(branches.probability), 1e-6))
        self.incoming = self.program.add_columns(self.count * states, 0, 0).reshape(-1, states)
        self.after = np.empty((len(keys), states), int)
        # The lists below have an entry for each period.
        self._decisions = [np.flatnonzero(self.period == period) for period in np.unique(self.period)]
        self.stages = [model.stages[self.period[decisions[0]]] for decisions in self._decisions]
        self._variants = [model.stages_at(self.node[decisions]) for decisions in self._decisions]
        self.columns = [self._add_columns(place) for place in range(len(self.stages))]  # (decisions, own columns)
        self.width = self.program.width
        self.program.likely_basic.append(self.after.ravel())
        self.rows: list[np.ndarray] = []  # (decisions, rows of the stage)
        self.row_limits: list[np.ndarray] = []  # (lower and upper, decisions, rows of the stage)
        rewards = [self._add_rows(place) for place in range(len(self.stages))]
        self._reward = sparse.vstack([matrix for matrix, _ in rewards], format="csr")
        self._fixed_reward = np.concatenate([constant for _, constant in rewards])
        by_period = zip(self.columns, self._variants, strict=True)
        integer = [own[stages.by_node("integer", len(own))[:, states:]] for own, stages in by_period]
        self.program.make_integer(np.concatenate(integer))

    def _add_columns(self, place: int) -> np.ndarray:
        """All but the state before the decision, which is put in terms of earlier columns."""
        stage, decisions, states = self.stages[place], self._decisions[place], self.after.shape[1]
        lower, upper = (
            self._variants[place].by_node(bound, len(decisions))[:, states:].ravel() for bound in ("lower", "upper")
        )
        columns = self.program.add_columns(len(lower), lower, upper).reshape(len(decisions), -1)
        self.after[decisions] = columns[:, stage.after - states]
        return columns

    def _add_rows(self, place: int) -> tuple[sparse.csr_array, np.ndarray]:
        """Returns each decision's reward as matrix @ x + constant."""
        stages, own, before = self._variants[place], self.columns[place], self.before(self._decisions[place])
        # The stage's columns at each decision, (decisions, columns), are factor × x[source] + offset.
        source = np.hstack([before.columns, own])
        factor = np.hstack([before.growth, np.ones(own.shape)])
        offset = np.hstack([before.flow, np.zeros(own.shape)])
        substitution = selection(source.reshape(-1, 1), self.width, factor.reshape(-1, 1))

        matrix = stages.side_by_side(len(own))
        moved = (matrix @ offset.ravel()).reshape(len(own), -1)
        self.row_limits.append(
            np.array([stages.by_node(limit, len(own)) - moved for limit in ("row_lower", "row_upper")])
        )
        rows = self.program.add_rows(matrix @ substitution, *self.row_limits[-1].reshape(2, -1))
        self.rows.append(rows.reshape(len(own), -1))
        rewards = selection(
            np.arange(source.size).reshape(source.shape), source.size, stages.by_node("reward", len(own))[:, :-1]
        )
        return rewards @ substitution, stages.rewards(offset)

    def arrival(self, branches: np.ndarray) -> Arrival:
        """The state at the end of each of these branches."""
        return Arrival(self.after[self.source[branches]], self._growth[branches], self._flow[branches])

    def before(self, decisions: np.ndarray) -> Arrival:
        """The state before each of these decisions."""
        first = self._entry[decisions, None] < 0
        columns, growth, flow = self.arrival(self._entry[decisions])
        incoming = self.incoming[self.subproblem[decisions]]
        return Arrival(np.where(first, incoming, columns), np.where(first, 1, growth), np.where(first, 0, flow))

    def decisions(self, x: np.ndarray) -> list[np.ndarray]:
        """For each period, (decisions, columns of its stage)."""
        pairs = zip(self._decisions, self.columns, strict=True)
        return [np.hstack([self.before(decisions).at(x), x[own]]) for decisions, own in pairs]

    def holding_still(self, incoming: np.ndarray) -> np.ndarray:
        """(width,) values for the state columns if nothing is traded."""
        x = np.zeros(self.width)
        x[self.incoming] = incoming
        for decisions in self._decisions:
            x[self.after[decisions]] = self.model.at_rest(self.before(decisions).at(x), self.period[decisions])
        return x

    def expected_rewards(self, x: np.ndarray) -> np.ndarray:
        """(subproblems,) the objective terms from edits, in utility."""
        rewards = self._reward @ x[: self.width] + self._fixed_reward
        return self.total(self.subproblem, self.probability * rewards)

    def reward_costs(self, scale: np.ndarray) -> np.ndarray:
        """(width,) those terms as costs of the columns, each subproblem's times its `scale`."""
        return (self.probability * scale[self.subproblem]) @ self._reward

    def total(self, subproblem: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(subproblems,) the sum of the values that belong to each."""
        return np.bincount(subproblem, values, self.count).astype(float)  # it is int when empty
