"""The hub's scenarios as warm LPs, compiled from the Pyomo model. This is the default, and many times faster."""

import contextlib

import numpy as np

from ..adp.passes import Passes
from ..convergence.run import Run
from ..lp.program import Unbounded
from ..lp.subproblems import BatchProblems
from ..runtime.errors import Infeasible
from ..simulation.plan import Plan
from ..values.nested_lp import subproblems_of
from ..values.value_function import ValueFunction
from .bundles import Bundles
from .penalty import Penalty, PHTerms
from .scenario_solver import SolvedElsewhere, scenario_tolerance
from .sppy import HubState

_BRANCHES_A_BATCH = 100  # fewer waste time in Python, and more make each pivot slower


def scenario_batches(run: Run, bundles: Bundles, function: ValueFunction) -> list[tuple[np.ndarray, BatchProblems]]:
    """Return this rank's scenarios in batches, each with its LP. With integers, each scenario is a batch by itself."""
    batches = bundles.batches(run.ranks.rank, 0 if run.model.integer else _BRANCHES_A_BATCH)
    return [(scenarios, subproblems_of(function, bundles.branches(scenarios))) for scenarios in batches]


class CompiledScenarios(SolvedElsewhere):
    """Solves the local scenarios as a few LPs, each of which starts from its last basis."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        self._columns: list[list[np.ndarray]] = []  # of the latest solve: by batch and period, (scenarios, columns)
        self._build()

    def _build(self) -> None:
        self._batches = [
            (lp, Penalty(lp.batch, scenarios, self._bundles.shared))
            for scenarios, lp in scenario_batches(self._run, self._bundles, self._function)
        ]

    def solve(self, terms: PHTerms) -> np.ndarray:
        with contextlib.suppress(Infeasible, Unbounded):
            return self._solve(terms)
        # Steep old cuts or a steep penalty can make HiGHS call a scenario infeasible or unbounded, so start afresh.
        self._build()
        after = self._solve(terms._replace(price=0 * terms.price).unpenalised())  # it raises if the problem is at fault
        with contextlib.suppress(Infeasible, Unbounded):
            after = self._solve(terms)
        return after

    def _solve(self, terms: PHTerms) -> np.ndarray:
        initial, tolerance = self._run.model.dynamics.initial, scenario_tolerance(self._run, self._bundles)
        after, columns = [np.zeros((0, len(initial)))], []
        for lp, penalty in self._batches:
            penalty.impose(terms)
            lp.reference = terms.shared_reference
            solved = lp.solve(initial, tolerance)
            after.append(solved.after[by_scenario(lp)])
            columns.append(solved.decisions)
        self._columns = columns
        return np.concatenate(after).reshape(-1, self._bundles.periods, len(initial))

    def fix_integers(self, hub: HubState, plan: Plan) -> None:
        stage, states = self._run.model.stages[0], len(self._run.model.dynamics.initial)
        values = plan.decisions[0][0, stage.integer].round()
        for lp, _ in self._batches:
            lp.program.set_bounds(lp.batch.columns[0][:, stage.integer[states:]], values, values)


def by_scenario(lp: BatchProblems) -> np.ndarray:
    """Return the numbers of a batch's decisions in order of scenario, and then of period."""
    return np.lexsort((lp.batch.period, lp.batch.subproblem))
