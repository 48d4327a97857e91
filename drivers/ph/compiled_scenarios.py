"""The hub's scenarios as warm LPs, compiled from the Pyomo model. This is the default, and many times faster."""

from abc import abstractmethod

import numpy as np
import pyomo.environ as pyo

from ..adp.passes import Passes
from ..adp.value_function import ValueFunction
from ..convergence.run import Run
from ..lp.plan import Plan
from ..lp.subproblems import Subproblems
from ..runtime.errors import Infeasible, SolverError
from .bundles import Bundles
from .penalty import Penalty, PHTerms
from .scenario_solver import ScenarioSolver, scenario_tolerance
from .sppy import HubState

_BRANCHES_A_BATCH = 100


def scenario_batches(run: Run, bundles: Bundles, function: ValueFunction) -> list[tuple[np.ndarray, Subproblems]]:
    """This rank's scenarios, many to an LP; or one to an integer program."""
    batches = bundles.batches(run.ranks.rank, 0 if run.model.integer else _BRANCHES_A_BATCH)
    return [(scenarios, Subproblems(run.model, bundles.branches(scenarios), function)) for scenarios in batches]


class SolvedElsewhere(ScenarioSolver):
    """The hub only averages these scenarios, so its models need nothing but the hedged variables."""

    def create(self, scenario: int) -> tuple[pyo.ConcreteModel, list[list[pyo.Var]]]:
        dates, states = range(self._bundles.depth), range(len(self._run.model.dynamics.initial))
        model = pyo.ConcreteModel()
        model.after = pyo.Var(dates, states, initialize=0.0)
        model.objective = pyo.Objective(expr=0, sense=pyo.maximize)
        return model, [[model.after[date, state] for state in states] for date in dates]

    def start(self, hub: HubState, terms: PHTerms) -> None:
        self._after = self.solve(terms)
        hub.set_decisions(self._after)

    def decisions(self, hub: HubState) -> np.ndarray:
        return self._after

    @abstractmethod
    def solve(self, terms: PHTerms) -> np.ndarray:
        """(own scenarios, periods, states) after trading."""


class CompiledScenarios(SolvedElsewhere):
    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        self._batches = [
            (lp, Penalty(lp.batch, scenarios, bundles.shared))
            for scenarios, lp in scenario_batches(passes.run, bundles, passes.function)
        ]
        self._columns: list[list[np.ndarray]] = []  # of the latest solve: by batch and period, (scenarios, columns)

    def solve(self, terms: PHTerms) -> np.ndarray:
        initial, tolerance = self._run.model.dynamics.initial, scenario_tolerance(self._run, self._bundles)
        after, self._columns = [np.zeros((0, len(initial)))], []
        for lp, penalty in self._batches:
            penalty.impose(terms)
            lp.reference = terms.shared_reference
            try:
                solved = lp.solve(initial, tolerance)
            except Infeasible:
                # If the problem is at fault, it is infeasible without the penalty too, and this raises that again.
                Subproblems(self._run.model, lp.batch.branches, self._function).solve(initial, 0.01)
                raise SolverError(self._why_no_solution()) from None
            after.append(solved.after[_by_scenario(lp)])
            self._columns.append(solved.decisions)
        return np.concatenate(after).reshape(-1, self._bundles.periods, len(initial))

    def _why_no_solution(self) -> str:
        return "HiGHS found no solution of a scenario that has one; try the method adp"

    def _limit_states(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Both are (own decisions, states), in order of scenario and then of period."""
        first = 0
        for lp, _ in self._batches:
            own = slice(first, first := first + len(lp.batch.after))
            lp.program.set_bounds(lp.batch.after[_by_scenario(lp)], lower[own], upper[own])

    def fix_integers(self, hub: HubState, plan: Plan) -> None:
        stage, states = self._run.model.stages[0], len(self._run.model.dynamics.initial)
        values = plan.decisions[0][0, stage.integer].round()
        for lp, _ in self._batches:
            lp.program.set_bounds(lp.batch.columns[0][:, stage.integer[states:]], values, values)


def _by_scenario(lp: Subproblems) -> np.ndarray:
    """A batch's decisions in order of scenario, and then of period."""
    return np.lexsort((lp.batch.period, lp.batch.subproblem))
