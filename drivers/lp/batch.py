"""The constraints of many independent subproblems, side by side in one LP. Each subproblem is a piece of the tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...models.objective import Objective, TermsOnTree
from ...scenarios import Tree
from .compiled import Compiled
from .program import Program
from .segments import selection
from .stage import Stage

_LEAST_PROBABILITY = 1e-6


class Branches(NamedTuple):
    """Some branches of a tree, shared out among subproblems. The branches of one subproblem are connected."""

    subproblem: np.ndarray  # (branches,)
    node: np.ndarray  # (branches,) the node that each branch leads to
    probability: np.ndarray  # (branches,) the probability of reaching that node, within the subproblem

    @classmethod
    def down_to(cls, tree: Tree, date: int) -> Branches:
        """Make one subproblem, of the whole tree as far as a date."""
        nodes = np.arange(1, tree.level(date)[-1] + 1)
        return cls(np.zeros_like(nodes), nodes, tree.reach[nodes])

    @classmethod
    def below(cls, tree: Tree, nodes: np.ndarray) -> Branches:
        """Make a subproblem for each of some nodes in rising order, of the branches that leave the node."""
        eldest, end = np.searchsorted(tree.parent, [nodes, nodes + 1])
        subproblem = np.repeat(np.arange(len(nodes)), end - eldest)
        children = eldest[subproblem] + np.arange(len(subproblem)) - np.searchsorted(subproblem, subproblem)
        return cls(subproblem, children, tree.probability[children])

    @classmethod
    def along(cls, tree: Tree, paths: np.ndarray, subproblem: np.ndarray) -> Branches:
        """Make subproblems of paths from the root, (paths, dates).

        Paths of one `subproblem` share their common branches.
        """
        reach = tree.reach[paths[:, -1]]
        path_probability = reach / np.bincount(subproblem, reach)[subproblem]
        keys = subproblem[:, None] * len(tree.parent) + paths[:, 1:]  # (paths, periods), one number for the pair
        distinct, branch = np.unique(keys, return_inverse=True)
        probability = np.bincount(branch.ravel(), np.repeat(path_probability, keys.shape[1]))
        return cls(*np.divmod(distinct, len(tree.parent)), probability)

    @property
    def cost_scale(self) -> float:
        """The factor that lifts costs, which hold these probabilities, well above a solver's tolerance."""
        return 1 / max(float(np.median(self.probability)), _LEAST_PROBABILITY)

    def by_node(self) -> dict[int, float]:
        """Return the probability of each node, for branches that make up one subproblem from the root."""
        return {0: 1.0} | dict(zip(self.node.tolist(), self.probability.tolist(), strict=True))


class Arrival(NamedTuple):
    """Some states in terms of the LP's columns, as growth × x[columns] + flow. Each array is (arrivals, states)."""

    columns: np.ndarray
    growth: np.ndarray
    flow: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.growth * x[self.columns] + self.flow


class Batch:
    """An LP with a copy of the compiled stage, a *decision*, for each node that a subproblem's branches leave.

    A subproblem's first decision starts from columns that are fixed at its incoming state, so that the reduced costs of
    those columns are the slopes of the subproblem's value. Later decisions start from their parent's columns. The
    *frontier* is the branches at which a subproblem ends before the horizon, where a value function takes over.
    """

    def __init__(self, model: Compiled, branches: Branches) -> None:
        self.model, self.branches = model, branches
        self.count = int(branches.subproblem.max()) + 1
        tree, states = model.tree, len(model.dynamics.initial)

        # (decisions,) in order of node, and so of period. A key is one number for a node and its subproblem.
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

        self.entry = np.full(len(keys), -1)  # the branch into each decision
        self.entry[np.searchsorted(keys, ends[continued])] = np.flatnonzero(continued)

        # (branches of the frontier,)
        self.frontier = np.flatnonzero(~continued & (self.date < model.periods))
        self.frontier_subproblem = branches.subproblem[self.frontier]
        self.frontier_weight = (branches.probability * model.objective.remaining[self.date])[self.frontier]

        self.program = Program(branches.cost_scale)
        self.incoming = self.program.add_columns(self.count * states, 0, 0).reshape(-1, states)
        self.after = np.empty((len(keys), states), int)
        # The lists below have an entry for each period.
        self._decisions = [np.flatnonzero(self.period == period) for period in np.unique(self.period)]
        self.stages = [model.stages[self.period[decisions[0]]] for decisions in self._decisions]
        nodes = [self.node[decisions] for decisions in self._decisions]
        self._variants = [model.variants[tree.depth[of_date[0]]].take(model.row[of_date]) for of_date in nodes]
        self.columns = [self._add_columns(place) for place in range(len(self.stages))]  # (decisions, own columns)
        self.width = self.program.width
        self.program.likely_basic.append(self.after.ravel())
        self.rows: list[np.ndarray] = []  # (decisions, rows of the stage)
        self.row_limits: list[np.ndarray] = []  # (lower and upper, decisions, rows of the stage)
        rewards = [self._add_rows(place) for place in range(len(self.stages))]
        self.reward = sparse.vstack([matrix for matrix, _ in rewards], format="csr")
        self.fixed_reward = np.concatenate([constant for _, constant in rewards])
        by_period = zip(self.columns, self._variants, strict=True)
        integer = [columns[stages.by_node("integer", len(columns))[:, states:]] for columns, stages in by_period]
        self.program.make_integer(np.concatenate(integer))

    def _add_columns(self, place: int) -> np.ndarray:
        """Add and return the columns of the batch's `place`-th period. The state before a decision needs no columns."""
        stage, decisions, states = self.stages[place], self._decisions[place], self.after.shape[1]
        stages = self._variants[place]
        lower, upper = (stages.by_node(bound, len(decisions))[:, states:].ravel() for bound in ("lower", "upper"))
        columns = self.program.add_columns(len(lower), lower, upper).reshape(len(decisions), -1)
        self.after[decisions] = columns[:, stage.after - states]
        return columns

    def _add_rows(self, place: int) -> tuple[sparse.csr_array, np.ndarray]:
        """Add the rows of the batch's `place`-th period, and return each decision's reward as matrix @ x + constant."""
        stages, columns = self._variants[place], self.columns[place]
        count, before = len(columns), self.before(self._decisions[place])
        # The stage's columns at each decision, (decisions, columns), are factor × x[source] + offset.
        source = np.hstack([before.columns, columns])
        factor = np.hstack([before.growth, np.ones(columns.shape)])
        offset = np.hstack([before.flow, np.zeros(columns.shape)])
        substitution = selection(source.reshape(-1, 1), self.width, factor.reshape(-1, 1))

        matrix = stages.side_by_side(count)
        fixed_part = (matrix @ offset.ravel()).reshape(count, -1)
        limits = np.array([stages.by_node(limit, count) - fixed_part for limit in ("row_lower", "row_upper")])
        self.row_limits.append(limits)
        self.rows.append(self.program.add_rows(matrix @ substitution, *limits.reshape(2, -1)).reshape(count, -1))

        places = np.arange(source.size).reshape(source.shape)
        rewards = selection(places, source.size, stages.by_node("reward", count)[:, :-1])
        return rewards @ substitution, stages.each(Stage.rewards, offset)

    def terms(self, part: Objective) -> TermsOnTree:
        """Return the utility terms that a part of the objective has on these branches."""
        model, branches = self.model, self.branches
        return part.on_tree(model.dynamics, model.tree, branches.node, branches.probability, self.source)

    def term_amounts(self, terms: TermsOnTree) -> tuple[sparse.csr_array, np.ndarray]:
        """Return what the utility terms are taken of, as a matrix and a constant: amounts = matrix @ x + constant."""
        before, width = self.before(terms.decision), self.program.width
        matrix = selection(self.after[terms.decision], width, terms.on_after)
        matrix += selection(before.columns, width, terms.on_before * before.growth)
        return matrix, terms.constant + (terms.on_before * before.flow).sum(axis=1)

    def arrival(self, branches: np.ndarray) -> Arrival:
        """Return the state at the end of each of these branches."""
        return Arrival(self.after[self.source[branches]], self._growth[branches], self._flow[branches])

    def before(self, decisions: np.ndarray) -> Arrival:
        """Return the state before each of these decisions."""
        first = self.entry[decisions, None] < 0
        columns, growth, flow = self.arrival(self.entry[decisions])
        incoming = self.incoming[self.subproblem[decisions]]
        return Arrival(np.where(first, incoming, columns), np.where(first, 1, growth), np.where(first, 0, flow))

    def decisions(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the solution x as an array (decisions, columns of the stage) for each period."""
        pairs = zip(self._decisions, self.columns, strict=True)
        return [np.hstack([self.before(decisions).at(x), x[columns]]) for decisions, columns in pairs]

    def passive_guess(self, incoming: np.ndarray) -> np.ndarray:
        """Return a vector x whose state columns hold what doing as little as possible leads to."""
        x = np.zeros(self.width)
        x[self.incoming] = incoming
        for decisions in self._decisions:
            before = self.before(decisions).at(x)
            x[self.after[decisions]] = self.model.hints.passive_guess(before, self.period[decisions])
        return x

    def expected_rewards(self, x: np.ndarray) -> np.ndarray:
        """Return each subproblem's expected linear objective terms at x, in units of utility."""
        rewards = self.reward @ x[: self.width] + self.fixed_reward
        return self.total(self.subproblem, self.probability * rewards)

    def reward_costs(self, scale: np.ndarray) -> np.ndarray:
        """Return the linear objective terms as costs of the columns, with each subproblem's times its `scale`."""
        return (self.probability * scale[self.subproblem]) @ self.reward

    def total(self, subproblem: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum some values by the subproblem that each belongs to."""
        return np.bincount(subproblem, values, self.count).astype(float)  # it is int when empty
