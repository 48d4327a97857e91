"""Forward and backward passes over a tree, a date at a time, with its nodes split between ranks."""

import numpy as np

from ..convergence.run import Run
from ..lp.batch import Links
from ..lp.plan import Plan, arrivals, hold
from ..lp.subproblems import Forest, Solved
from .value_function import ValueFunction

_LINKS_A_CHUNK = 160  # fewer waste time in Python; more make each pivot slower
_RESIDENT_LINKS = 3000  # a rank with more parks each LP between solves


class TreePasses:
    """Learns the value functions of all decisions from date `first` on."""

    def __init__(self, run: Run, function: ValueFunction, first: int) -> None:
        self._run, self._function, self._model = run, function, run.model
        tree, world = run.model.tree, run.world
        self._periods = range(first, tree.periods)
        self._parks = len(tree.parent) > _RESIDENT_LINKS * world.size
        self._chunks: dict[int, list[np.ndarray]] = {}
        for period in self._periods:
            nodes = tree.level(period)
            each = -(-len(tree.level(period + 1)) // (_LINKS_A_CHUNK * world.size))
            self._chunks[period] = np.array_split(nodes, min(each * world.size, len(nodes)))
        self._forests: dict[int, Forest] = {}  # this rank's, by first node

    def start(self) -> None:
        """Give every function its first plane, from the states that doing nothing leads to."""
        after = hold(self._model).after
        for period in reversed(self._periods):
            self._solve_date(period, after, learn=True)

    def improve(self, head: Plan) -> None:
        """Complete a plan for the earlier dates, offer it, and learn along it."""
        tree, feasible = self._model.tree, True
        after, reward = np.empty((tree.decisions, head.after.shape[1])), np.empty(tree.decisions)
        after[: len(head.after)], reward[: len(head.after)] = head
        for period in self._periods:
            solved = self._solve_date(period, after, learn=period == self._periods[-1])
            after[tree.level(period)], reward[tree.level(period)] = solved.after, solved.reward
            feasible &= not solved.fence.any()
        if feasible:
            self._run.offer(Plan(after, reward))
            self._run.stop_if_converged()
        for period in reversed(self._periods[:-1]):
            self._solve_date(period, after, learn=True)

    def _solve_date(self, period: int, after: np.ndarray, learn: bool) -> Solved:
        world, chunks = self._run.world, self._chunks[period]
        states = arrivals(self._model, after, period)
        own = chunks[world.rank :: world.size]
        by_rank = self._run.gather(lambda: [self._solve_chunk(c, states[c - chunks[0][0]]) for c in own])
        in_order = (by_rank[k % world.size][k // world.size] for k in range(len(chunks)))
        solved = Solved(*map(np.concatenate, zip(*in_order, strict=True)))
        rows = np.arange(len(states))
        self._function.fence(period, rows, states, solved.fence)
        if learn:
            self._function.learn(period, rows, states, solved.cut)
        return solved

    def _solve_chunk(self, nodes: np.ndarray, states: np.ndarray) -> Solved:
        if nodes[0] not in self._forests:
            self._forests[nodes[0]] = Forest(self._model, Links.below(self._model.tree, nodes), self._function)
        forest = self._forests[nodes[0]]
        solved = forest.solve(states, self._run.tolerance(self._model.periods))
        if self._parks:
            forest.program.park()
        return solved
