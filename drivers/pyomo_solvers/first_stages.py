"""The first stages in one Pyomo model: for `ef` the extensive form, and for `adp` today's problem."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ...models.tolerances import LOOSE_LP_TOLERANCE
from ..adp.relaxations import Relaxation, tree_tolerance
from ..convergence.bounds import Proof
from ..convergence.run import Run
from ..lp.batch import Branches
from ..lp.compiler import by_name
from ..simulation.plan import Plan
from ..values.cuts import CutFunction
from .solver import solve_model, start_cold
from .subproblem import PyomoSubproblem


class PyomoFirstStages(Relaxation):
    """The first periods in one Pyomo model, on rank 0. Its bound holds up to the tolerances of the solver."""

    def __init__(self, run: Run, function: CutFunction, periods: int, solver: str) -> None:
        branches = Branches.down_to(run.model.tree, periods)
        self._run, self._model, self._is_whole = run, run.model, periods == run.model.periods
        self._solver, self._scale = pyo.SolverFactory(solver), branches.cost_scale
        self._results: Any = None  # of the latest solve
        if run.ranks.rank == 0:
            self._subproblem = PyomoSubproblem(function, branches, scale=self._scale)
            for name in () if run.model.integer else ("dual", "rc"):
                self._subproblem.model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))

    def prove(self) -> Plan:
        plan, proof = self._run.ranks.on_first(self._solve)
        self._run.rule.record(proof)
        return plan

    def _solve(self) -> tuple[Plan, Proof]:
        run, model, subproblem = self._run, self._model, self._subproblem
        tolerance = tree_tolerance(run, 2 if self._is_whole else model.periods)
        if not self._optimise(min(tolerance, run.bounds.first_stage_tolerance)):
            raise subproblem.failure(self._results.solver.termination_condition)
        decisions, periods = subproblem.decisions(), model.tree.depth[subproblem.nodes]
        by_period = [np.array([decisions[k] for k in np.flatnonzero(periods == t)]) for t in np.unique(periods)]
        proof = Proof.from_scaled(model, self._bound(), subproblem.scaled_at, *self._todays_duals())
        return Plan.of(model, by_period), proof

    def _optimise(self, tolerance: float) -> bool:
        return self._solve_once() and self._subproblem.refine(self._solve_once, tolerance)

    def _solve_once(self) -> bool:
        """Solve the model as it stands, from a cold start if a warm one fails, and say whether there is a solution."""
        model = self._subproblem.model
        self._results = solve_model(self._solver, model)
        if not pyo.check_optimal_termination(self._results) and start_cold(self._solver, model):
            self._results = solve_model(self._solver, model)
        return pyo.check_optimal_termination(self._results)

    def _bound(self) -> float:
        """Return the bound in the objective's measure.

        With integers, it is infinite unless the solver reports its gap.
        """
        subproblem = self._subproblem
        value = subproblem.value() + LOOSE_LP_TOLERANCE * subproblem.stake()
        if self._model.integer:
            ends = [self._results.problem.lower_bound, self._results.problem.upper_bound]
            value += math.inf if None in ends else abs(ends[1] - ends[0]) / self._scale
        return self._model.value(value, subproblem.scaled_at) if value < math.inf else math.inf

    def _todays_duals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sizes of the duals of today's state, and of the rows of today's stage. Solvers differ on signs."""
        model, stage = self._subproblem.model, self._model.stages[0]
        root = self._model.tree.names[0]
        duals, reduced_costs = (getattr(model, suffix, ComponentMap()) for suffix in ("dual", "rc"))
        prices = {name: duals.get(row) for name, row in by_name(model.stage[root], pyo.Constraint).items()}
        prices |= {f"{name} bounds": reduced_costs.get(v) for name, v in by_name(model.stage[root], pyo.Var).items()}
        of_states = [duals.get(model.transition[root, state]) or 0.0 for state in model.states]
        of_rows = [prices.get(name) or 0.0 for name in stage.row_names]
        return np.abs(of_states) / self._scale, np.abs(of_rows) / self._scale

    def regret(self, plan: Plan) -> float:
        if self._is_whole:  # with no value function to judge by, only the gap can show that today's decision is right
            return math.inf
        return self._run.ranks.on_first(lambda: self._run.bounds.latest - self._bound_after(plan.after[0]))

    def _bound_after(self, today: np.ndarray) -> float:
        """Return the bound when the state after today's decision is fixed at `today`."""
        model, room = self._subproblem.model, LOOSE_LP_TOLERANCE * np.maximum(np.abs(today), 1)
        model.today = pyo.ConstraintList()
        for variable, low, high in zip(self._subproblem.after[0], today - room, today + room, strict=True):
            model.today.add((float(low), variable, float(high)))
        try:
            return self._bound() if self._optimise(self._run.bounds.first_stage_tolerance) else -math.inf
        finally:
            model.del_component("today")
