"""Thousands of states that a lattice's policy is likely to reach. Decisions on the way are guessed, and not solved."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...scenarios.chain import evenly_drawn
from ..runtime.records import groups_of, take
from ..simulation.simulator import Visits
from ..stage_problems.boundary import Points
from ..stage_problems.stage_solver import StageSolver, StageSolvers
from ..stage_problems.warm_starts import WarmStarts
from ..values.cut_table import height

_SHARES = np.array([0.3, 0.55, 0.15])  # of the paths that draw outcomes by probability × stress to the power 0, 1 and 2
_SURPRISES = 0.5  # a path has so many periods, on average, in which all outcomes are equally likely
_RESTARTS = 2.0  # where there is a boundary, a path goes on from a real decision so many times on average
_WEIGHTS = np.array([1, 0.75, 0.55])  # of the guesses by the last three passes, newest first
_TODAYS_MEMORY = 0.5  # the weight of all earlier decisions for today


class Cloud(NamedTuple):
    """Many paths at one date."""

    markov: np.ndarray  # (paths,)
    before: np.ndarray  # (paths, states)
    after: np.ndarray  # (paths, states) as guessed


class LikelyStates:
    """Makes clouds of states by following the mean of the last few policies.

    Cuts overrate the states where no cut was made, so each policy swerves toward those states, and the next policy away
    again. The optimal policy lies between them.
    """

    def __init__(self, solvers: StageSolvers) -> None:
        self._function, self._model, self._solvers = solvers.function, solvers.function.model, solvers
        self._today = np.zeros(0)  # a moving mean of the states after today's decision
        self._recent: dict[StageSolver, deque[WarmStarts]] = defaultdict(partial(deque, maxlen=len(_WEIGHTS)))
        self._importance = [chances.copy() for chances in self._model.chain.chances]  # (Markov states, outcomes)

    def remember(self, visits: Sequence[Visits]) -> None:
        """Note today's decision in a forward pass, and how much each outcome mattered in that pass."""
        today = visits[0].after[0]
        self._today = today + _TODAYS_MEMORY * (self._today - today) if len(self._today) else today
        for period, visited in enumerate(visits):
            for markov, members in groups_of(visited.row):
                self._importance[period][markov] = visited.importance[members].mean(axis=0)

    def clouds(self, paths: int, real: Sequence[Points], random: np.random.Generator) -> Iterator[Cloud]:
        """Yield a cloud for each date from 1 on, one at a time, since all of them together could fill the memory.

        `real` has, by period, the states after some real decisions. Near the boundary, guesses alone stray too far.
        """
        model = self._model
        power = np.searchsorted(_SHARES.cumsum()[:-1], np.arange(paths) / paths)
        markov, after = np.full(paths, model.chain.today), np.tile(self._today, (paths, 1))
        for date in range(1, model.periods):
            if date > 1 and self._function.feasibility[date].size and (count := len(real[date - 1].markov)):
                restarted = np.flatnonzero(random.random(paths) < _RESTARTS / model.periods)
                markov, after = markov.copy(), after.copy()
                markov[restarted], after[restarted] = take(real[date - 1], random.integers(count, size=len(restarted)))
            outcome = self._draw_outcomes(date - 1, markov, power, random)
            arriving = model.dynamics.arrive(after, model.lattice.returns[date - 1][outcome], date)
            destination = model.chain.destination[date - 1][outcome]
            markov, before = self._kept_feasible(date, Points(destination, arriving), random)
            after = np.empty(before.shape)
            for solver, members in self._solvers.by_solver(date, markov):
                after[members] = self._mean_guess(solver, Points(markov[members], before[members]))
            yield Cloud(markov, before, after)

    def _mean_guess(self, solver: StageSolver, points: Points) -> np.ndarray:
        """Return the weighted mean of the last few policies' guesses at the states after a decision."""
        recent = self._recent[solver]
        if not solver.warm_starts.by_state:  # as in a resumed run
            return solver.warm_starts.guess(*points)
        if solver.warm_starts not in recent:
            recent.appendleft(solver.warm_starts)
        return np.average([known.guess(*points) for known in recent], axis=0, weights=_WEIGHTS[: len(recent)])

    def _draw_outcomes(
        self, period: int, markov: np.ndarray, power: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Draw an outcome for each path, by probability × stress to the path's `power`, as in `ImportanceSample`."""
        probability, outcome = self._model.chain.chances[period], np.empty(len(markov), int)
        stress = self._importance[period] / np.where(probability > 0, probability, 1)
        for kind, paths in groups_of(markov * len(_SHARES) + power):
            state, exponent = divmod(kind, len(_SHARES))
            chances, is_possible = probability[state] * stress[state] ** exponent, probability[state] > 0
            surprise = _SURPRISES / self._model.periods * is_possible / is_possible.sum()
            outcome[paths] = evenly_drawn(chances / chances.sum() + surprise, len(paths), random)
        return outcome

    def _kept_feasible(self, date: int, points: Points, random: np.random.Generator) -> Points:
        """Replace each point that a guess has led past the boundary, where the policy never goes, by another point."""
        table = self._function.feasibility[date]
        if table.size:
            is_past = height(table.lowest(*points).coefficients, points.states) < 0
            if is_past.any() and not is_past.all():
                paths = np.arange(len(is_past))
                paths[is_past] = random.choice(np.flatnonzero(~is_past), is_past.sum())
                return take(points, paths)
        return points
