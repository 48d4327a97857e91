"""The algorithm exactly as Fulga (2009) states it, in Steps 1 to 4. It proves no bound.

Each scenario is solved one stage at a time, against separable slopes of its own, which are learned from the duals.
"""

import math
from functools import partial

import numpy as np

from ..adp.passes import Passes
from ..convergence.run import Stop
from ..lp.batch import Branches
from ..lp.subproblems import Subproblems
from ..simulation.plan import linearisation_point, money_by_node, passive_plan
from .bundles import Bundles
from .extension import AdpExtension
from .penalty import Penalty, PHTerms
from .scenario_solver import SolvedElsewhere

_N_MAX = 200  # the paper's limit on iterations, unless max_iterations is given


class StagewiseScenarios(SolvedElsewhere):
    """Step 2, with this rank's scenarios side by side in one LP for each date."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        self._model, self._local = passes.run.model, bundles.of_rank(passes.run.ranks.rank)
        self._stages: dict[int, tuple[Subproblems, Penalty]] = {}
        self._unlearned: list[tuple] = []  # the cuts of the stages that were solved since slopes were last updated

    def linearise(self, around: np.ndarray) -> None:
        """Linearise the objective at some money by node.

        Slopes prove nothing, so that may be done at every iteration.
        """
        if (model := self._model.linearised(around)) is not self._model:
            self._model, self._stages = model, {}

    def learn_first_slopes(self, before: np.ndarray, terms: PHTerms) -> None:
        """Give every function its first slopes, going backward from a state at each node, (nodes, states)."""
        for period in range(self._model.periods - 1, 0, -1):
            states = before[self._bundles.nodes[self._local, period]]
            self._run.ranks.gather(partial(self._solve_stage, period, states, terms))
            self.learn()

    def solve(self, terms: PHTerms) -> np.ndarray:
        model = self._model
        after = np.empty((len(self._local), model.periods, len(model.dynamics.initial)))
        before = np.tile(model.dynamics.initial, (len(self._local), 1))
        for period in range(model.periods):
            after[:, period] = self._solve_stage(period, before, terms)
            returns = model.tree.returns[self._bundles.paths[self._local, period + 1]]
            before = model.dynamics.arrive(after[:, period], returns, period + 1)
        return after

    def _solve_stage(self, period: int, before: np.ndarray, terms: PHTerms) -> np.ndarray:
        """Return the state after each local scenario's decision of one period, and keep that decision's duals."""
        local = self._local
        if not len(local):
            return before
        if period not in self._stages:
            branches = Branches(np.arange(len(local)), self._bundles.paths[local, period + 1], np.ones(len(local)))
            lp = Subproblems(self._model, branches, self._function, rows=local)
            self._stages[period] = lp, Penalty(lp.batch, local, self._bundles.shared)
        lp, penalty = self._stages[period]
        penalty.impose(terms)
        lp.reference = terms.shared_reference
        solved = lp.solve(before, self._run.rule.tolerance(2))
        if period:
            cuts = self._function.cuts_from(lp, solved)
            self._unlearned.append((period, local, before, cuts, solved.feasibility_cuts))
        return solved.after

    def learn(self) -> None:
        """Update every rank's slopes from the duals of all ranks, so that any rank could take over any scenario."""
        for of_rank in self._run.ranks.gather(lambda: self._unlearned):
            for period, rows, states, cuts, feasibility_cuts in of_rank:
                self._function.learn(period, rows, states, cuts)
                self._function.learn_feasibility(period, rows, states, feasibility_cuts)
        self._unlearned = []


class PaperExtension(AdpExtension):
    """Steps 1 and 4. The hub itself takes Step 3, which averages the decisions and updates the multipliers."""

    _scenarios: StagewiseScenarios

    def _begin(self) -> None:
        """Take Step 1, which gives the value functions their first slopes."""
        model, incumbent = self._run.model, self._run.bounds.incumbent
        self._scenarios.linearise(linearisation_point(model, incumbent and incumbent.plan))
        if not self._tuner.has_consensus:
            self._scenarios.learn_first_slopes(passive_plan(model).after, self._tuner.terms.unpenalised())

    def _review(self) -> None:
        """Take Step 4, which updates the slopes, and stops once the residuals are under ε or after N_max iterations."""
        run, tuner, options = self._run, self._tuner, self._hedging.options
        self._scenarios.learn()
        nearest = self._nearest_plan()
        plan = run.bounds.offer(nearest) or nearest
        self._hedging.watch(money_by_node(run.model, plan))
        self._scenarios.linearise(linearisation_point(run.model, plan))
        squares_by_node = self._bundles.average((tuner.strayed**2 + tuner.moved**2).sum(axis=2, keepdims=True))
        if np.sqrt(squares_by_node.max()) < options.epsilon and tuner.count > 1:
            raise Stop("converged")
        if tuner.count >= (math.inf if options.max_iterations else _N_MAX):
            raise Stop("limit")
        run.end_round(patience=None)
        tuner.rescale()
