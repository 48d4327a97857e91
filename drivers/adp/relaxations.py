"""Bounds come from the first stages, which are solved with value functions in place of the later stages.

Cuts lie above the true value functions, so that optimum lies above the value of every policy.
"""

import math
from abc import ABC, abstractmethod

from ...models.tolerances import POLICY_TOLERANCE, RULE_TOLERANCE
from ..convergence.bounds import Proof
from ..convergence.run import Run
from ..lp.batch import Branches
from ..lp.program import Halted
from ..lp.subproblems import Solved
from ..runtime.errors import Infeasible
from ..simulation.plan import Plan
from ..stage_problems.stage_solver import StageSolver
from ..values.cut_table import height
from ..values.nested_lp import subproblems_of
from ..values.value_function import ValueFunction


class Relaxation(ABC):
    """A problem whose optimum bounds the true one, because value functions or multipliers stand for a part of it."""

    @abstractmethod
    def prove(self) -> Plan | None:
        """Solve the problem and record its bound. Return its decisions, if they can be carried out."""

    @abstractmethod
    def regret(self, plan: Plan) -> float:
        """Return how far the optimum falls, in the objective's measure, when today's decision must be this plan's."""


def tree_tolerance(run: Run, stages: int) -> float:
    """Return the tolerance for each of so many LPs on a tree, as a share of all the money that is to come."""
    return run.rule.tolerance(stages) * run.bounds.todays_share


class TreeFirstStages(Relaxation):
    """A tree's first periods as one LP, on rank 0. If they reach the horizon, that LP is the extensive form."""

    def __init__(self, run: Run, function: ValueFunction, periods: int) -> None:
        self._run, self._model, self._is_whole = run, run.model, periods == run.model.periods
        if run.ranks.rank == 0:
            self._lp = subproblems_of(function, Branches.down_to(run.model.tree, periods))
            if self._is_whole or run.model.integer:  # one solve may be long
                self._lp.program.halt = self._must_halt

    def _must_halt(self, has_solution: bool) -> bool:
        has_policy = self._run.bounds.incumbent is not None or has_solution
        return has_policy and self._run.clock.reason_to_halt() is not None

    def prove(self) -> Plan | None:
        run = self._run
        tolerance = tree_tolerance(run, 2 if self._is_whole else self._model.periods)
        if not self._is_whole:
            tolerance = min(tolerance, run.bounds.first_stage_tolerance)
        elif math.isfinite(run.bounds.bound):  # the extensive form's first solve only finds where the tangents belong
            tolerance = min(tolerance, 2 * run.bounds.first_stage_tolerance)
        found = run.ranks.on_first(lambda: self._solve(tolerance))
        if found is None:
            return None
        plan, proof = found
        run.rule.record(proof)
        return plan

    def _solve(self, tolerance: float) -> tuple[Plan, Proof] | None:
        model = self._model
        try:
            solved = self._lp.solve(model.dynamics.initial, tolerance)
        except Halted:
            return None
        duals = self._lp.first_duals(solved)[0]
        proof = Proof.from_scaled(model, self._value(solved), solved.reference[0], solved.slopes[0], duals)
        return Plan.of(model, solved.decisions), proof

    def _value(self, solved: Solved) -> float:
        return self._model.value(solved.value[0], solved.reference[0])

    def regret(self, plan: Plan) -> float:
        if self._is_whole:  # with no value function to judge by, only the gap can show that today's decision is right
            return math.inf

        def loss() -> float:
            try:
                solved = self._lp.value_after(plan.after[0], self._run.bounds.first_stage_tolerance)
            except Halted:
                return math.inf
            return math.inf if solved is None else self._run.bounds.latest - self._value(solved)

        return self._run.ranks.on_first(loss)


class LatticeFirstStage(Relaxation):
    """A lattice's stage problem for today, on rank 0."""

    def __init__(self, run: Run, solver: StageSolver) -> None:
        self._run, self._model, self._solver, self._function = run, run.model, solver, solver.future.function
        self._best = math.inf  # the value of the best decision by the present cuts, once that is known

    def prove(self) -> Plan:
        run, model, initial = self._run, self._model, self._model.dynamics.initial
        tolerance = min(run.rule.tolerance(model.periods) / 2, POLICY_TOLERANCE, run.bounds.first_stage_tolerance)
        decision = run.ranks.on_first(lambda: self._solver.decide(model.row[:1], initial[None], tolerance))
        if decision.feasibility_cut.any():
            raise Infeasible
        plan = Plan.of(model, [decision.columns])
        # All ranks wait for this solve, so the next one starts where this one ended.
        self._solver.warm_starts = self._solver.warm_starts.updated(model.row[:1], self._solver.decided(decision))
        cut, point, weight = decision.cut[0], decision.point[0], model.objective.total
        bound = self._function.value(float(height(cut, initial)), point)
        run.rule.record(Proof.from_scaled(model, bound, point, weight * cut, weight * decision.duals[0]))
        self._best = self._function.value(decision.amount[0], point)
        return plan

    def regret(self, plan: Plan) -> float:
        """Regret is measured from the best decision, and not from the bound.

        The bound allows for the LP's rounding. On a long plan, that allowance can exceed all that today may lose.
        """
        future = self._solver.future.at(self._model.row[:1], plan.after)
        if future.shortfall[0] > RULE_TOLERANCE:
            return math.inf
        amount = self._solver.amount_of(plan.decisions[0], future)[0]
        return self._best - self._function.value(amount, future.point[0])
