"""The bound on a lattice: today's best decision by the value functions."""

from __future__ import annotations

import math

from ..convergence.bounds import Proof
from ..convergence.run import Run
from ..lp.stage import FEASIBLE
from ..runtime.errors import Infeasible
from ..simulation.plan import Plan
from ..stage_problems.precedents import Precedents
from ..stage_problems.stage_solver import StageSolver
from ..values.cut_table import height
from ..values.cuts import CutFunction
from .passes import Relaxation


class LatticeFirstStage(Relaxation):
    """Today's stage problem, on rank 0."""

    def __init__(self, run: Run, function: CutFunction, solver: StageSolver) -> None:
        self._run, self._model, self._function, self._solver = run, run.model, function, solver

    def prove(self) -> Plan:
        run, model, initial = self._run, self._model, self._model.dynamics.initial
        tolerance = min(run.rule.tolerance(model.periods) / 2, 1e-6)
        decision = run.ranks.on_first(lambda: self._solver.decide(initial[None], tolerance))
        if decision.feasibility_cut.any():
            raise Infeasible
        stage = self._solver.future.stage  # all ranks wait for this solve, so the next starts where this one ended
        after = decision.columns[:, stage.after]
        self._solver.precedents = Precedents(self._function, stage, initial[None], after, decision.cuts)
        cut, point, total = decision.cut[0], decision.point[0], model.objective.total
        bound = self._function.value(float(height(cut, initial)), point)
        run.rule.record(Proof.from_scaled(model, bound, point, total * cut, total * decision.duals[0]))
        return Plan.of(model, [decision.columns])

    def regret(self, plan: Plan) -> float:
        future = self._solver.future.at(plan.after)
        if future.shortfall[0] > FEASIBLE:
            return math.inf
        amount = self._solver.amount_of(plan.decisions[0], future)[0]
        return self._run.bounds.latest - self._function.value(amount, future.point[0])
