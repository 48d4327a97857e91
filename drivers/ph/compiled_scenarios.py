"""A rank's scenario subproblems as warm LPs."""

import numpy as np

from ..adp.tree_passes import tree_tolerance
from ..adp.value_function import ValueFunction
from ..convergence.run import Run
from ..lp.plan import Plan
from ..lp.subproblems import Subproblems
from .bundles import Bundles
from .penalty import Penalty, PHTerms

_BRANCHES_A_BATCH = 100


def scenario_batches(run: Run, bundles: Bundles, function: ValueFunction) -> list[tuple[np.ndarray, Subproblems]]:
    """This rank's scenarios, many to an LP; or one to an integer program."""
    batches = bundles.batches(run.ranks.rank, 0 if run.model.integer else _BRANCHES_A_BATCH)
    return [(scenarios, Subproblems(run.model, bundles.branches(scenarios), function)) for scenarios in batches]


def scenario_tolerance(run: Run, bundles: Bundles) -> float:
    stages = 2 if bundles.periods == run.model.periods else run.model.periods
    return min(tree_tolerance(run, stages), max(run.bounds.first_stage_tolerance, min(run.bounds.gap, 0.01) / 40))


class CompiledScenarios:
    def __init__(self, run: Run, bundles: Bundles, function: ValueFunction) -> None:
        self._run, self._bundles = run, bundles
        self._batches = [
            (lp, Penalty(lp.batch, scenarios, bundles.shared))
            for scenarios, lp in scenario_batches(run, bundles, function)
        ]

    def solve(self, terms: PHTerms) -> np.ndarray:
        """(own scenarios, periods, states) after trading."""
        initial, tolerance = self._run.model.dynamics.initial, scenario_tolerance(self._run, self._bundles)
        after = [np.zeros((0, len(initial)))]
        for lp, penalty in self._batches:
            penalty.impose(terms)
            lp.reference = terms.reference if terms.rho.any() else None
            by_scenario = np.lexsort((lp.batch.period, lp.batch.subproblem))
            after.append(lp.solve(initial, tolerance).after[by_scenario])
        return np.concatenate(after).reshape(-1, self._bundles.periods, len(initial))

    def fix_integers(self, plan: Plan) -> None:
        """Today's, at their values in a plan."""
        stage, states = self._run.model.stages[0], len(self._run.model.dynamics.initial)
        values = plan.decisions[0][0, stage.integer].round()
        for lp, _ in self._batches:
            lp.program.set_bounds(lp.batch.columns[0][:, stage.integer[states:]], values, values)
