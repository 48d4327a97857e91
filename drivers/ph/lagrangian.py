"""The Lagrangian bound.

Multipliers sum to zero at each node, so the scenarios' priced optima bound the true optimum.
"""

import math
from collections.abc import Callable

import numpy as np

from ..adp.passes import Relaxation
from ..convergence.bounds import Proof
from ..convergence.run import Run
from ..lp.program import Unbounded
from ..lp.subproblems import Subproblems
from ..simulation.plan import Plan
from ..values.value_function import ValueFunction
from .bundles import Bundles
from .compiled_scenarios import scenario_batches
from .penalty import PHTerms
from .scenario_solver import scenario_tolerance


class Lagrangian(Relaxation):
    """The scenarios with prices and no penalty. They have LPs of their own, so that the hub's bases stay warm too."""

    def __init__(self, run: Run, bundles: Bundles, function: ValueFunction, terms: Callable[[], PHTerms]) -> None:
        self._run, self._bundles, self._terms = run, bundles, terms
        self._batches = scenario_batches(run, bundles, function)
        # A price on an unbounded state could make a scenario unbounded. Leaving it out keeps the bound valid.
        self._priced = np.all([stage.bounded for stage in run.model.stages[: bundles.periods]], axis=0)
        self._latest = math.inf

    def prove(self) -> None:
        run, reference = self._run, self._terms().reference
        value, slopes, duals = self._solve(None)
        self._latest = run.model.value(value, reference)
        if math.isfinite(self._latest):
            run.rule.record(Proof.from_scaled(run.model, self._latest, reference, slopes, duals))

    def regret(self, plan: Plan) -> float:
        with_this_plan = self._run.model.value(self._solve(plan.after[0])[0], self._terms().reference)
        return self._latest - with_this_plan if math.isfinite(self._latest) else math.inf

    def _solve(self, today: np.ndarray | None) -> list:
        """Return the expected scaled utility, its slopes in today's state, and the duals of today's rows.

        If `today` is given, every scenario's state after today's decision is fixed there.
        """
        by_rank = self._run.gather(lambda: self._solve_local(today))
        return [sum(parts) for parts in zip(*by_rank, strict=True)]

    def _solve_local(self, today: np.ndarray | None) -> tuple:
        """Return this rank's part of each of the sums that `_solve` returns."""
        run, bundles, terms = self._run, self._bundles, self._terms()
        # The bound needs prices that sum to zero, whatever restarts and rescaling have done to them.
        prices = bundles.centred(terms.price) * self._priced
        value, slopes, duals, tolerance = 0.0, 0.0, 0.0, scenario_tolerance(run, bundles)
        for scenarios, lp in self._batches:
            assert isinstance(lp, Subproblems)
            lp.reference, probability = terms.reference, bundles.probability[scenarios]
            lp.charge(prices[scenarios[lp.batch.subproblem], lp.batch.period])
            try:
                initial = run.model.dynamics.initial
                solved = lp.solve(initial, tolerance) if today is None else lp.value_after(today, tolerance)
            except Unbounded:
                return math.inf, 0.0, 0.0
            if solved is None:
                return -math.inf, 0.0, 0.0
            value += probability @ solved.value
            slopes += probability @ solved.slopes
            duals += probability @ lp.first_duals(solved)
        return value, slopes, duals
