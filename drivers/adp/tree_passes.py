"""Forward and backward passes over a tree, a date at a time, with its nodes split between ranks."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..convergence.bounds import Proof
from ..convergence.run import Run, Stop
from ..lp.batch import Branches
from ..lp.program import Halted
from ..lp.subproblems import Solved, Subproblems
from ..runtime.ranks import Communicator
from ..runtime.records import join
from ..simulation.plan import Plan, arrivals, hold
from ..values.cut_table import Cuts
from ..values.value_function import ValueFunction
from .distributions import Distributions, of_plan
from .passes import Passes, Relaxation, at_once

_BRANCHES_A_BATCH = 160  # fewer waste time in Python; more make each pivot slower
_FAR_RICHER = 5  # times a state's size, in further cash
_RESIDENT_BRANCHES = 3000  # a rank with more parks each LP between solves


class _Stages(NamedTuple):
    """The solved stage problems of some nodes of one date. Each array has a row a node."""

    decisions: np.ndarray
    coefficients: np.ndarray
    points: np.ndarray
    feasibility_cuts: np.ndarray

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.coefficients, self.points)


class TreePasses(Passes):
    """Each node from date `first_periods` on has its own value function."""

    def __init__(self, run: Run, function: ValueFunction, first_periods: int) -> None:
        super().__init__(run, function)
        tree, ranks = run.model.tree, run.ranks.size
        self._first_periods, self._periods = first_periods, range(first_periods, tree.periods)
        self._parks = len(tree.parent) > _RESIDENT_BRANCHES * ranks
        self._batches: dict[int, list[np.ndarray]] = {}  # by period, runs of nodes
        for period in self._periods:
            nodes = tree.level(period)
            each = math.ceil(len(tree.level(period + 1)) / (_BRANCHES_A_BATCH * ranks))
            self._batches[period] = np.array_split(nodes, min(each * ranks, len(nodes)))
        self._subproblems: dict[int, Subproblems] = {}  # this rank's, by first node

    def start(self) -> None:
        """Learn at the states that doing nothing leads to, and at far richer ones if edits put a price on anything.

        Money may be worth more than its price at the first states. Their cuts alone would then buy money without limit.
        """
        model = self.run.model
        starts = [hold(model)]
        if model.has_rewards and model.problem.edits:
            starts.append(starts[0].copy())
            starts[1][:, model.dynamics.cash] += _FAR_RICHER * np.abs(starts[0]).sum(axis=1)
        for period, after in itertools.product(reversed(self._periods), starts):
            self._solve_date(period, after, learn=True)

    def first_stages(self) -> Relaxation:
        return TreeFirstStages(self.run, self.function, self._first_periods)

    def improve(self, first: Plan) -> None:
        model = self.run.model
        decisions, after = list(first.decisions), np.empty((model.tree.decisions, first.after.shape[1]))
        after[: len(first.after)] = first.after
        for period in self._periods:
            decisions.append(self._solve_date(period, after, learn=period == self._periods[-1]))
            after[model.tree.level(period)] = decisions[-1][:, model.stages[period].after]
        self.run.bounds.offer(Plan(tuple(decisions), after))
        if self.run.rule.is_met(regret=lambda plan: math.inf, confirm=self.confirm):  # by the gap alone
            raise Stop("converged")
        for period in reversed(self._periods[:-1]):
            self._solve_date(period, after, learn=True)

    def confirm(self, is_last: bool = False) -> None:
        """A plan for a whole tree has its exact value already."""

    def distributions(self, plan: Plan) -> Callable[[Communicator], Distributions]:
        return partial(at_once, of_plan(self.run.model, plan))

    def policy(self) -> None:
        return None

    def _solve_date(self, period: int, after: np.ndarray, learn: bool) -> np.ndarray:
        """Returns the decisions, (nodes, columns)."""
        function, states = self.function, arrivals(self.run.model, after, period)
        rows, stages = np.arange(len(states)), self._solve_from(period, states)
        function.learn_feasibility(period, rows, states, stages.feasibility_cuts)
        if learn:
            states = stages.decisions[:, : states.shape[1]]  # where one was infeasible, the nearest that is not
            function.learn(period, rows, states, stages.cuts)
            if (halfway := function.halfway_states(period, rows, states, stages.cuts)) is not None:
                function.learn(period, rows, halfway, self._solve_from(period, halfway).cuts)
        return stages.decisions

    def _solve_from(self, period: int, states: np.ndarray) -> _Stages:
        ranks, batches, first = self.run.ranks, self._batches[period], self.run.model.tree.level(period)[0]
        own = batches[ranks.rank :: ranks.size]
        by_rank = self.run.gather(lambda: [self._solve_batch(nodes, states[nodes - first]) for nodes in own])
        in_order = [by_rank[number % ranks.size][number // ranks.size] for number in range(len(batches))]
        return join(in_order)

    def _solve_batch(self, nodes: np.ndarray, states: np.ndarray) -> _Stages:
        model = self.run.model
        if nodes[0] not in self._subproblems:
            self._subproblems[nodes[0]] = Subproblems(model, Branches.below(model.tree, nodes), self.function)
        subproblems = self._subproblems[nodes[0]]
        solved = subproblems.solve(states, tree_tolerance(self.run, model.periods))
        cuts = self.function.cuts_from(subproblems, solved)
        if self._parks:
            subproblems.program.park()
        return _Stages(solved.decisions[0], *cuts, solved.feasibility_cuts)


def tree_tolerance(run: Run, stages: int) -> float:
    """These LPs measure errors against all wealth to come, of which today's may be a small part."""
    return run.rule.tolerance(stages) * run.bounds.todays_share


class TreeFirstStages(Relaxation):
    """One LP, on rank 0. If it reaches the horizon, it is the extensive form."""

    def __init__(self, run: Run, function: ValueFunction, periods: int) -> None:
        self._run, self._model, self._whole = run, run.model, periods == run.model.periods
        if run.ranks.rank == 0:
            self._lp = Subproblems(run.model, Branches.down_to(run.model.tree, periods), function)
            if self._whole or run.model.integer:  # one solve may be long
                self._lp.program.halt = self._must_halt

    def _must_halt(self, has_solution: bool) -> bool:
        has_policy = self._run.bounds.incumbent is not None or has_solution
        return has_policy and self._run.clock.reason_to_halt() is not None

    def prove(self) -> Plan | None:
        run = self._run
        tolerance = tree_tolerance(run, 2 if self._whole else self._model.periods)
        if not self._whole:
            tolerance = min(tolerance, run.bounds.first_stage_tolerance)
        elif math.isfinite(run.bounds.bound):  # its first solve only finds where the tangents belong
            tolerance = min(tolerance, 2 * run.bounds.first_stage_tolerance)
        found = run.ranks.on_first(lambda: self._solve(tolerance))
        if found is None:
            return None
        plan, proof = found
        run.rule.record(proof)
        return plan

    def _solve(self, tolerance: float) -> tuple[Plan, Proof] | None:
        model = self._model
        try:
            solved = self._lp.solve(model.dynamics.initial, tolerance)
        except Halted:
            return None
        bound = self._value(solved)
        proof = Proof.from_scaled(model, bound, solved.reference[0], solved.slopes[0], self._lp.first_duals(solved)[0])
        return Plan.of(model, solved.decisions), proof

    def _value(self, solved: Solved) -> float:
        return self._model.value(solved.value[0], solved.reference[0])

    def regret(self, plan: Plan) -> float:
        if self._whole:  # with no value function to judge by, only the gap can show that today's trades are right
            return math.inf

        def loss() -> float:
            try:
                given = self._lp.value_after(plan.after[0], self._run.bounds.first_stage_tolerance)
            except Halted:
                return math.inf
            return math.inf if given is None else self._run.bounds.latest - self._value(given)

        return self._run.ranks.on_first(loss)
