"""The first stages in one Pyomo model: for `ef` the extensive form, and for `adp` today's problem."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ..adp.passes import Relaxation
from ..adp.tree_passes import tree_tolerance
from ..convergence.bounds import Proof
from ..convergence.run import Run
from ..lp.batch import Branches
from ..lp.compiler import by_name
from ..lp.subproblems import Subproblems
from ..simulation.plan import Plan
from ..values.cuts import CutFunction
from .solver import failure, solve_model, start_cold
from .subproblem import ROUNDING, PyomoSubproblem


class PyomoFirstStages(Relaxation):
    """On rank 0. Its bound holds up to the tolerances of the solver."""

    def __init__(self, run: Run, function: CutFunction, periods: int, solver: str) -> None:
        self._run, self._model, self._function = run, run.model, function
        self._branches, self._whole = Branches.down_to(run.model.tree, periods), periods == run.model.periods
        self._scale = 1 / max(float(np.median(self._branches.probability)), 1e-6)  # lifts costs above tolerances
        self._solver = pyo.SolverFactory(solver)
        self._results: Any = None  # of its latest solve
        if run.ranks.rank == 0:
            self._subproblem = PyomoSubproblem(function, self._branches, scale=self._scale)
            for name in () if run.model.integer else ("dual", "rc"):
                self._subproblem.model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))

    def prove(self) -> Plan:
        plan, proof = self._run.ranks.on_first(self._solve)
        self._run.rule.record(proof)
        return plan

    def _solve(self) -> tuple[Plan, Proof]:
        run, model, subproblem = self._run, self._model, self._subproblem
        tolerance = min(tree_tolerance(run, 2 if self._whole else model.periods), run.bounds.first_stage_tolerance)
        if not self._optimise(tolerance):
            # If the problem is at fault and not the solver, this raises the error that says so.
            Subproblems(model, self._branches, self._function).solve(model.dynamics.initial, 0.01)
            raise failure(self._results.solver.termination_condition)
        decisions, periods = subproblem.decisions(), model.tree.depth[subproblem.nodes]
        by_period = [np.array([decisions[k] for k in np.flatnonzero(periods == t)]) for t in np.unique(periods)]
        proof = Proof.from_scaled(model, self._bound(), subproblem.scaled_at, *self._todays_duals())
        return Plan.of(model, by_period), proof

    def _optimise(self, tolerance: float) -> bool:
        return self._solve_once() and self._subproblem.refine(self._solve_once, tolerance)

    def _solve_once(self) -> bool:
        model = self._subproblem.model
        self._results = solve_model(self._solver, model)
        if not pyo.check_optimal_termination(self._results) and start_cold(self._solver, model):
            self._results = solve_model(self._solver, model)
        return pyo.check_optimal_termination(self._results)

    def _bound(self) -> float:
        """As a certainty equivalent. With integers it rests on the solver's own bound, if it reports one."""
        subproblem = self._subproblem
        value = subproblem.value() + ROUNDING * subproblem.stake()
        if self._model.integer:
            ends = [self._results.problem.lower_bound, self._results.problem.upper_bound]
            value += math.inf if None in ends else abs(ends[1] - ends[0]) / self._scale
        return self._model.value(value, subproblem.scaled_at) if value < math.inf else math.inf

    def _todays_duals(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the incoming state, and of each row of today's stage. Solvers differ on signs, so these are sizes."""
        model, stage = self._subproblem.model, self._model.stages[0]
        root = self._model.tree.names[0]
        duals, reduced_costs = (getattr(model, suffix, ComponentMap()) for suffix in ("dual", "rc"))
        prices = {name: duals.get(row) for name, row in by_name(model.stage[root], pyo.Constraint).items()}
        prices |= {f"{name} bounds": reduced_costs.get(v) for name, v in by_name(model.stage[root], pyo.Var).items()}
        of_states = [duals.get(model.transition[root, state]) or 0.0 for state in model.states]
        of_rows = [prices.get(name) or 0.0 for name in stage.row_names]
        return np.abs(of_states) / self._scale, np.abs(of_rows) / self._scale

    def regret(self, plan: Plan) -> float:
        if self._whole:  # with no value function to judge by, only the gap can show that today's trades are right
            return math.inf
        return self._run.ranks.on_first(lambda: self._run.bounds.latest - self._bound_after(plan.after[0]))

    def _bound_after(self, today: np.ndarray) -> float:
        """With the state after today's trades given."""
        model, room = self._subproblem.model, ROUNDING * np.maximum(np.abs(today), 1)
        model.today = pyo.ConstraintList()
        for variable, low, high in zip(self._subproblem.after[0], today - room, today + room, strict=True):
            model.today.add((float(low), variable, float(high)))
        try:
            return self._bound() if self._optimise(self._run.bounds.first_stage_tolerance) else -math.inf
        finally:
            model.del_component("today")
