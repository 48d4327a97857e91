"""The paper's Step 2: each scenario solved one stage at a time, against its own separable slopes."""

import dataclasses
from functools import partial

import numpy as np

from ..adp.value_function import ValueFunction
from ..convergence.run import Run
from ..lp.batch import Links
from ..lp.compiled import Compiled
from ..lp.subproblems import Forest
from .layout import Layout
from .penalty import Penalty, Terms


class Stagewise:
    """A rank's scenarios, side by side in one LP a date."""

    def __init__(self, run: Run, layout: Layout, own: np.ndarray, states: np.ndarray, function: ValueFunction):
        self._run, self._layout, self._own, self._states, self._function = run, layout, own, states, function
        self._model: Compiled = run.model
        self._stages: dict[int, tuple[Forest, Penalty]] = {}
        self._lessons: list[tuple] = []

    def linearise(self, around: np.ndarray) -> None:
        """Slopes are smoothed, not proved, so growth can be linearised anew at every iteration."""
        self._model, self._stages = dataclasses.replace(self._model, around=around), {}

    def start(self, before: np.ndarray, terms: Terms) -> None:
        """Give every function its first slopes, going backward from these states by node."""
        for period in range(self._model.periods - 1, 0, -1):
            states = before[self._layout.nodes[self._own, period]]
            self._run.world.gather(partial(self._solve_stage, period, states, terms))
            self.learn()

    def solve(self, terms: Terms) -> np.ndarray:
        """(own scenarios, dates, states) after trading."""
        model = self._model
        decisions = np.empty((len(self._own), model.periods, len(model.dynamics.initial)))
        before = np.tile(model.dynamics.initial, (len(self._own), 1))
        for period in range(model.periods):
            decisions[:, period] = self._solve_stage(period, before, terms)
            returns = model.tree.returns[self._layout.paths[self._own, period + 1]]
            before = model.dynamics.arrive(decisions[:, period], returns, period + 1)
        return decisions

    def _solve_stage(self, period: int, before: np.ndarray, terms: Terms) -> np.ndarray:
        own = self._own
        if not len(own):
            return before
        if period not in self._stages:
            links = Links(np.arange(len(own)), self._layout.paths[own, period + 1], np.ones(len(own)))
            forest = Forest(self._model, links, self._function, rows=own)
            self._stages[period] = forest, Penalty(forest.stack, own, self._layout.shared, self._states)
        forest, penalty = self._stages[period]
        penalty.impose(terms)
        solved = forest.solve(before, self._run.tolerance(2))
        if period:
            self._lessons.append((period, own, before, solved.cut, solved.fence))
        return solved.after

    def learn(self) -> None:
        """Update every rank's slopes from the duals of all, so that any rank could take over any scenario."""
        for lessons in self._run.world.gather(lambda: self._lessons):
            for period, rows, states, cuts, fences in lessons:
                self._function.learn(period, rows, states, cuts)
                self._function.fence(period, rows, states, fences)
        self._lessons = []
