"""The paper's Step 2: each scenario solved one stage at a time, against its own separable slopes."""

from functools import partial

import numpy as np

from ..adp.passes import Passes
from ..lp.batch import Branches
from ..lp.subproblems import Subproblems
from .bundles import Bundles
from .compiled_scenarios import SolvedElsewhere
from .penalty import Penalty, PHTerms


class Stagewise(SolvedElsewhere):
    """A rank's scenarios, side by side in one LP a date."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        self._model, self._own = passes.run.model, bundles.of_rank(passes.run.ranks.rank)
        self._stages: dict[int, tuple[Subproblems, Penalty]] = {}
        self._lessons: list[tuple] = []

    def linearise(self, around: np.ndarray) -> None:
        """Slopes are smoothed, not proved, so growth can be linearised anew at every iteration."""
        if (model := self._model.linearised(around)) is not self._model:
            self._model, self._stages = model, {}

    def learn_first_slopes(self, before: np.ndarray, terms: PHTerms) -> None:
        """Give every function its first slopes, going backward from these states by node."""
        for period in range(self._model.periods - 1, 0, -1):
            states = before[self._bundles.nodes[self._own, period]]
            self._run.ranks.gather(partial(self._solve_stage, period, states, terms))
            self.learn()

    def solve(self, terms: PHTerms) -> np.ndarray:
        model = self._model
        after = np.empty((len(self._own), model.periods, len(model.dynamics.initial)))
        before = np.tile(model.dynamics.initial, (len(self._own), 1))
        for period in range(model.periods):
            after[:, period] = self._solve_stage(period, before, terms)
            returns = model.tree.returns[self._bundles.paths[self._own, period + 1]]
            before = model.dynamics.arrive(after[:, period], returns, period + 1)
        return after

    def _solve_stage(self, period: int, before: np.ndarray, terms: PHTerms) -> np.ndarray:
        own = self._own
        if not len(own):
            return before
        if period not in self._stages:
            branches = Branches(np.arange(len(own)), self._bundles.paths[own, period + 1], np.ones(len(own)))
            lp = Subproblems(self._model, branches, self._function, rows=own)
            self._stages[period] = lp, Penalty(lp.batch, own, self._bundles.shared)
        lp, penalty = self._stages[period]
        penalty.impose(terms)
        lp.reference = terms.shared_reference
        solved = lp.solve(before, self._run.rule.tolerance(2))
        if period:
            self._lessons.append((period, own, before, self._function.cuts_from(lp, solved), solved.feasibility_cuts))
        return solved.after

    def learn(self) -> None:
        """Update every rank's slopes from the duals of all, so that any rank could take over any scenario."""
        for lessons in self._run.ranks.gather(lambda: self._lessons):
            for period, rows, states, cuts, feasibility_cuts in lessons:
                self._function.learn(period, rows, states, cuts)
                self._function.learn_feasibility(period, rows, states, feasibility_cuts)
        self._lessons = []
