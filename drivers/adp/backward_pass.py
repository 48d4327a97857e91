"""Learning a lattice's cuts at trial points, from the last date to the first."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..convergence.run import Run
from ..runtime.records import join, take
from ..stage_problems.boundary import Points
from ..stage_problems.precedents import Precedents
from ..stage_problems.stage_solver import ROUGH_TOLERANCE, StageSolvers
from ..values.cut_table import Cuts, height, shared_table
from ..values.cuts import CutFunction

_REMEMBERED = 4000  # trial points a date


class Trials(NamedTuple):
    """Trial points of one date, each with the tolerance to solve it to."""

    markov: np.ndarray
    states: np.ndarray
    tolerance: np.ndarray

    @classmethod
    def of(cls, points: Points, tolerance: float) -> Trials:
        return cls(*points, np.full(len(points.markov), tolerance))


class Lessons(NamedTuple):
    """What stage problems of one date show, with a row for each."""

    markov: np.ndarray
    asked: np.ndarray  # (problems, states)
    before: np.ndarray  # the same, or else the nearest feasible state
    after: np.ndarray
    cut: np.ndarray
    point: np.ndarray
    feasibility_cut: np.ndarray

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.cut, self.point)


class BackwardPass:
    def __init__(self, run: Run, function: CutFunction, solvers: StageSolvers) -> None:
        self.run, self.function, self._solvers = run, function, solvers
        self._model = run.model
        # By date and Markov state: how many of the first cuts are never dropped, and the trial points so far.
        self._tried: dict[tuple[int, int], tuple[int, np.ndarray]] = {}

    def learn(self, trials_at: Callable[[int], Trials], gather: Callable) -> None:
        """The ranks share each date's points, and `gather` its cuts before they go on to the date before."""
        for date in range(self._model.periods - 1, 0, -1):
            trials = trials_at(date)
            lessons = self._learn_together(date, trials, gather)
            halfway = self.function.halfway_states(date, lessons.markov, lessons.before, lessons.cuts)
            if halfway is not None and (moved := (halfway != lessons.before).any(axis=1)).any():
                trials = Trials.of(Points(lessons.markov[moved], halfway[moved]), trials.tolerance.min())
                lessons = join([lessons, self._learn_together(date, trials, self.run.ranks.gather)])
            for state in np.unique(lessons.markov).tolist():
                self._remember(date, state, take(lessons, lessons.markov == state))

    def trace_edge(self, points_at: Callable[[int], Points], slack: float = 0.0) -> bool:
        """Learn only the feasibility cuts that some points break, and say whether there were any new ones.

        A cut is new if it moves the edge by more than a share `slack` of its point's money. The dates go from the last
        to the first, and a date's points may depend on the cuts of later dates.
        """
        has_moved = False
        for date in range(self._model.periods - 1, 0, -1):
            if not len((points := points_at(date)).markov):
                continue
            found = self.run.ranks.gather(partial(self._own_edge, date, points))
            markov, states, cuts = map(np.concatenate, zip(*found, strict=True))
            known = np.minimum(height(self.function.feasibility[date].lowest(markov, states).coefficients, states), 0)
            is_new = height(cuts, states) < known - slack * self._model.dynamics.wealth(np.abs(states))
            self.function.learn_feasibility(date, markov[is_new], states[is_new], cuts[is_new])
            has_moved |= bool(is_new.any())
        return has_moved

    def _own_edge(self, date: int, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        markov, states = take(points, self._own_share(points.markov))
        cuts = np.zeros((len(states), states.shape[1] + 1))
        for state in np.unique(markov).tolist():
            cuts[markov == state] = self._solvers[date, state].feasibility_cuts(states[markov == state])
        return markov, states, cuts

    def _own_share(self, markov: np.ndarray) -> np.ndarray:
        """This rank's rows. It has few Markov states, and a fair mix of each one's points."""
        ranks = self.run.ranks
        return np.array_split(np.lexsort((np.arange(len(markov)) % ranks.size, markov)), ranks.size)[ranks.rank]

    def _learn_together(self, date: int, trials: Trials, gather: Callable) -> Lessons:
        own = take(trials, self._own_share(trials.markov))

        def own_share() -> list[Lessons]:
            by_state = {state: take(own, own.markov == state) for state in np.unique(own.markov).tolist()}
            return [self._solve(date, state, part.states, part.tolerance) for state, part in by_state.items()]

        lessons = join([lessons for of_rank in gather(own_share) for lessons in of_rank])
        self._take_in(date, lessons)
        return lessons

    def learn_alone(self, date: int, markov: int, state: np.ndarray) -> Lessons:
        """At one state, on every rank alike."""
        lessons = self._solve(date, markov, state[None], ROUGH_TOLERANCE)
        self._take_in(date, lessons)
        return lessons

    def _solve(self, date: int, markov: int, states: np.ndarray, tolerance: float | np.ndarray) -> Lessons:
        solver = self._solvers[date, markov]
        found = solver.decide(states, tolerance)
        before, after = found.columns[:, : states.shape[1]], found.columns[:, solver.future.stage.after]
        return Lessons(np.full(len(states), markov), states, before, after, *found.cuts, found.feasibility_cut)

    def _take_in(self, date: int, lessons: Lessons) -> None:
        self.function.learn_feasibility(date, lessons.markov, lessons.asked, lessons.feasibility_cut)
        self.function.learn(date, lessons.markov, lessons.before, lessons.cuts)

    def _remember(self, date: int, markov: int, lessons: Lessons) -> None:
        """Later cuts rest on better ones of the next date, so most older cuts are soon lowest nowhere."""
        solver, table = self._solvers[date, markov], shared_table(self.function.tables[date], markov)
        if solver.precedents is None or 2 * len(lessons.before) >= len(solver.precedents.before):
            stage = solver.future.stage
            solver.precedents = Precedents(self.function, stage, lessons.before, lessons.after, lessons.cuts)
        spared, tried = self._tried.get((date, markov), (table.size, lessons.before[:0]))
        self._tried[date, markov] = spared, (tried := np.vstack([tried, lessons.before])[-_REMEMBERED:])
        table.drop_idle(tried, spared)
