"""Nested Benders decomposition: forward and backward passes over a tree, with each date's nodes split among ranks."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..convergence.run import Run, Stop
from ..lp.batch import Branches
from ..lp.subproblems import BatchProblems
from ..runtime.records import join
from ..simulation.paths import all_outcomes
from ..simulation.plan import Plan, follow, passive_plan
from ..simulation.simulator import Nodes, Visits, simulate
from ..values.cut_table import Cuts
from ..values.nested_lp import subproblems_of
from ..values.value_function import ValueFunction
from .passes import Passes, Simulation, already_simulated
from .relaxations import Relaxation, TreeFirstStages, tree_tolerance

_BRANCHES_A_BATCH = 160  # fewer waste time in Python, and more make each pivot slower
_FAR_RICHER = 5  # a far richer state has so many times its own size in further money
_SHUFFLES = 4  # backward passes that learn at other nodes' states
_RESIDENT_BRANCHES = 3000  # a rank with more branches parks each LP between solves, to save memory


class _StageSolutions(NamedTuple):
    """The solved stage problems of some nodes of one date. Each array has a row a node."""

    decisions: np.ndarray
    coefficients: np.ndarray
    points: np.ndarray
    feasibility_cuts: np.ndarray

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.coefficients, self.points)


class TreePasses(Passes):
    """Passes in which each node from the date `first_periods` on has a value function of its own."""

    def __init__(self, run: Run, function: ValueFunction, first_periods: int) -> None:
        super().__init__(run, function)
        tree, ranks = run.model.tree, run.ranks.size
        self._first_periods, self._periods = first_periods, range(first_periods, tree.periods)
        self._parks = len(tree.parent) > _RESIDENT_BRANCHES * ranks
        self._batches: dict[int, list[np.ndarray]] = {}  # by period, the runs of nodes that share an LP
        for period in self._periods:
            nodes = tree.level(period)
            batches_a_rank = math.ceil(len(tree.level(period + 1)) / (_BRANCHES_A_BATCH * ranks))
            self._batches[period] = np.array_split(nodes, min(batches_a_rank * ranks, len(nodes)))
        self._subproblems: dict[int, BatchProblems] = {}  # this rank's LPs, by their first node

    def start(self) -> None:
        """Learn at the states that the passive plan leads to, and at far richer ones if edits put a price on anything.

        Money may be worth more than its price at the first states. Their cuts alone would then buy money without limit.
        """
        model = self.run.model
        plans = [passive := passive_plan(model)]
        if model.has_rewards and model.data.has_edits:
            richer = passive.after.copy()
            richer[:, model.hints.numeraire] += _FAR_RICHER * np.abs(passive.after).sum(axis=1)
            plans.append(passive._replace(after=richer))
        for period, visits in itertools.product(reversed(self._periods), [follow(model, plan) for plan in plans]):
            self._solve_date(period, visits[period].before, learn=True)

    def first_stages(self) -> Relaxation:
        return TreeFirstStages(self.run, self.function, self._first_periods)

    def improve(self, first: Plan) -> None:
        model = self.run.model

        def decide(date: int, nodes: Nodes) -> Visits:
            if date < self._first_periods:
                decisions = first.decisions[date]
            else:  # the last date's solutions serve the backward pass too
                decisions = self._solve_date(date, nodes.before, learn=date == model.periods - 1)
            return Visits.at(nodes, decisions[:, model.stages[date].after], decisions)

        visits = simulate(model, decide, all_outcomes)
        self.run.bounds.offer(Plan.of_visits(visits))
        if self.run.rule.is_met(regret=lambda plan: math.inf, confirm=self.confirm):  # by the gap alone
            raise Stop("converged")
        for period in reversed(self._periods[:-1]):
            self._solve_date(period, visits[period].before, learn=True)

    def learn_around(self, plan: Plan) -> None:
        """Add cuts at each node for the states that a plan has at other nodes, where paths off the tree may arrive."""
        visits, random = follow(self.run.model, plan), np.random.default_rng(0)
        for _, period in itertools.product(range(_SHUFFLES), reversed(self._periods)):
            self._solve_date(period, random.permutation(visits[period].before), learn=True)

    def simulation(self, plan: Plan) -> Simulation:
        return partial(already_simulated, follow(self.run.model, plan))

    def _solve_date(self, period: int, states: np.ndarray, learn: bool) -> np.ndarray:
        """Return the best decision at each node of a date, from its state. With `learn`, add the decisions' cuts."""
        function, rows, solved = self.function, np.arange(len(states)), self._solve_on_all_ranks(period, states)
        function.learn_feasibility(period, rows, states, solved.feasibility_cuts)
        if learn:
            states = solved.decisions[:, : states.shape[1]]  # an infeasible state has moved to the nearest feasible one
            function.learn(period, rows, states, solved.cuts)
            if (halfway := function.halfway_states(period, rows, states, solved.cuts)) is not None:
                function.learn(period, rows, halfway, self._solve_on_all_ranks(period, halfway).cuts)
        return solved.decisions

    def _solve_on_all_ranks(self, period: int, states: np.ndarray) -> _StageSolutions:
        """Deal a date's batches out to the ranks in turn, and return the solutions of all its nodes in order."""
        ranks, batches, first = self.run.ranks, self._batches[period], self.run.model.tree.level(period)[0]
        local = batches[ranks.rank :: ranks.size]
        by_rank = self.run.gather(lambda: [self._solve_batch(nodes, states[nodes - first]) for nodes in local])
        return join([by_rank[number % ranks.size][number // ranks.size] for number in range(len(batches))])

    def _solve_batch(self, nodes: np.ndarray, states: np.ndarray) -> _StageSolutions:
        model = self.run.model
        if nodes[0] not in self._subproblems:
            self._subproblems[nodes[0]] = subproblems_of(self.function, Branches.below(model.tree, nodes))
        subproblems = self._subproblems[nodes[0]]
        solved = subproblems.solve(states, tree_tolerance(self.run, model.periods))
        cuts = self.function.cuts_from(subproblems, solved)
        if self._parks:
            subproblems.program.park()
        return _StageSolutions(solved.decisions[0], *cuts, solved.feasibility_cuts)
