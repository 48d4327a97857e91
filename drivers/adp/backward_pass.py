"""Learning a lattice's cuts at trial points, from the last date to the first."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..convergence.run import Run
from ..runtime.errors import Infeasible
from .cut_table import Cuts, shared_table
from .cuts import CutFunction
from .edge import Points
from .kelley import Decisions
from .records import take
from .stage_solver import StageSolvers

FIRST_TOLERANCE = 2e-4  # of the cuts that are learned before today's decision is known


class BackwardPass:
    def __init__(self, run: Run, function: CutFunction, solvers: StageSolvers) -> None:
        self.run, self.function, self._solvers = run, function, solvers
        self._model, self._lattice, self._chain = run.model, run.model.lattice, run.model.chain

    def start(self, count: int) -> None:
        """Learn the edge of what can be afforded first, then the states that doing nothing leads to on average.

        Unless cuts hold at every level of wealth, also learn poorer and richer copies of those states.
        """
        dynamics, steps = self._model.dynamics, np.zeros(self.run.ranks.size)
        if not self.function.homogeneous_from(1):
            steps = np.linspace(-2.5, 2.5, count)
        if not self.function.homogeneous_from(1) or dynamics.names[dynamics.first_carried :]:  # such as a liability
            for date, markov in self._backward_in_time():
                self._learn_edge(date, markov)  # on every rank alike
        money = np.arange(len(dynamics.initial)) <= dynamics.cash
        mean, variance, points = dynamics.initial, 0.0, {}
        for date in range(1, self._model.periods):
            probability, returns = self._lattice.outcomes(date - 1)
            mean = dynamics.arrive(self._model.at_rest(mean, date - 1), probability @ returns, date)
            variance += (probability @ (returns - probability @ returns) ** 2)[: dynamics.cash].max()
            states = mean * np.exp(np.outer(steps * min(math.sqrt(variance), 1), money))
            in_each = self._chain.states(date)
            points[date] = Points(np.repeat(in_each, len(states)), np.tile(states, (len(in_each), 1)))
        self.learn(points.__getitem__, FIRST_TOLERANCE)

    def _backward_in_time(self) -> list[tuple[int, int]]:
        """The date and Markov state of each value function."""
        return [(date, state) for date in range(self._model.periods - 1, 0, -1) for state in self._chain.states(date)]

    def _learn_edge(self, date: int, markov: int) -> None:
        """The edge of what can be afforded, and cuts ever further inside it, which show how the value rises."""
        dynamics, decision = self._model.dynamics, self._learn_at_no_money(date, markov)
        if decision.feasibility_cut.any():
            edge = decision.columns[0, : len(dynamics.initial)]
            inward = np.maximum(decision.feasibility_cut[0, :-1], 0) * (np.arange(len(edge)) <= dynamics.cash)
            surplus = np.geomspace(1e-4, max(float(dynamics.wealth(edge)), 1e-3), 16) / max(inward.sum(), 1e-9)
            self._learn_at(date, markov, edge + surplus[:, None] * inward, FIRST_TOLERANCE)

    def _learn_at_no_money(self, date: int, markov: int) -> Decisions:
        """If that is infeasible, the feasibility cut is the edge. Otherwise the edge may lie in debt, so look there."""
        dynamics, earlier = self._model.dynamics, self._model.stages[date - 1]
        money = np.arange(len(dynamics.initial)) <= dynamics.cash
        state = np.where(money, 1e-4 / money.sum(), dynamics.initial)
        decision = self._learn_at(date, markov, state[None], FIRST_TOLERANCE)
        loan = earlier.lower[earlier.after[dynamics.cash]]
        least_flow = dynamics.wealth(dynamics.flow(self._lattice.returns[date - 1], date)).min()
        debt = min(least_flow, 0) + (min(loan, 0) if np.isfinite(loan) else 0)
        if decision.feasibility_cut.any() or not debt:
            return decision
        state[dynamics.cash] += debt
        return self._learn_at(date, markov, state[None], FIRST_TOLERANCE)

    def check_edge(self) -> None:
        """Raises Infeasible if today's holdings lie beyond the edge. It is quick, and may miss other trouble."""
        for date, markov in self._backward_in_time():
            self._learn_at_no_money(date, markov)
        if self._solvers[0, self._chain.today].decide(self._model.dynamics.initial[None], 0.01).feasibility_cut.any():
            raise Infeasible

    def learn(self, points_at: Callable[[int], Points], tolerance: float) -> None:
        """Each rank goes backward through its share of the points; then all exchange the cuts that they found."""
        ranks, by_date = self.run.ranks, self.function.tables + self.function.feasibility
        tables = [shared_table(own, state) for own in by_date for state in range(self._chain.count)]

        def own_share() -> list[Cuts]:
            sizes = [table.size for table in tables]
            for date in range(self._model.periods - 1, 0, -1):
                markov, states = take(points_at(date), slice(ranks.rank, None, ranks.size))
                for state in np.unique(markov).tolist():
                    self._learn_at_and_above(date, state, states[markov == state], tolerance)
            return [table.take_back(size) for table, size in zip(tables, sizes, strict=True)]

        for found in ranks.gather(own_share):
            for table, cuts in zip(tables, found, strict=True):
                table.extend(cuts)

    def _learn_at_and_above(self, date: int, markov: int, states: np.ndarray, tolerance: float) -> None:
        decisions = self._learn_at(date, markov, states, tolerance)
        states = decisions.columns[:, : states.shape[1]]
        halfway = self.function.halfway_states(date, np.full(len(states), markov), states, decisions.cuts)
        if halfway is not None and (moved := (halfway != states).any(axis=1)).any():
            self._learn_at(date, markov, halfway[moved], tolerance)

    def _learn_at(self, date: int, markov: int, states: np.ndarray, tolerance: float) -> Decisions:
        decisions, rows = self._solvers[date, markov].decide(states, tolerance), np.full(len(states), markov)
        self.function.learn_feasibility(date, rows, states, decisions.feasibility_cut)
        self.function.learn(date, rows, decisions.columns[:, : states.shape[1]], decisions.cuts)
        return decisions
