"""Thousands of paths that a lattice's policy is likely to take. Their decisions are only guessed."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...scenarios.chain import evenly_drawn
from ..runtime.records import take
from ..stage_problems.boundary import Points
from ..stage_problems.precedents import Precedents
from ..stage_problems.stage_solver import StageSolvers
from ..values.cut_table import height
from ..values.cuts import CutFunction
from .forward_pass import Visits

# Shares of the paths whose outcomes are drawn by probability × importance to the power 0, 1 and 2.
_SHARES = np.array([0.3, 0.55, 0.15])
_SURPRISES = 0.5  # a path, on average: periods in which all outcomes are as likely, so that rare ones are seen
_FROM_REAL = 2.0  # times a path, on average, that it goes on from a real decision, if there is an edge
_WEIGHTS = np.array([1, 0.75, 0.55])  # of the precedents of the last three passes
_TODAYS_MEMORY = 0.5  # the weight of all earlier decisions for today


class Cloud(NamedTuple):
    """The paths at one date."""

    markov: np.ndarray  # (paths,)
    before: np.ndarray  # (paths, states)
    after: np.ndarray


class Clouds:
    """They follow the mean of the last few policies.

    Cuts overrate the states where none was learned, so each policy swerves toward those, and the next one away again.
    The optimal policy lies between them.
    """

    def __init__(self, function: CutFunction, solvers: StageSolvers) -> None:
        self._function, self._model, self._solvers = function, function.model, solvers
        self._today = np.zeros(0)  # a moving mean of the states after today's trades
        self._recent: dict[tuple[int, int], deque[Precedents]] = defaultdict(_no_precedents)
        self._importance = [own.copy() for own in self._model.chain.chances]  # by period, (Markov states, outcomes)

    def remember(self, visits: Sequence[Visits]) -> None:
        """Those of each date from today on."""
        today = visits[0].decisions[0, self._model.stages[0].after]
        self._today = today + _TODAYS_MEMORY * (self._today - today) if len(self._today) else today
        for period, own in enumerate(visits):
            for state in np.unique(own.markov):
                self._importance[period][state] = own.importance[own.markov == state].mean(axis=0)

    def by_date(self, paths: int, made: Sequence[Points], random: np.random.Generator) -> Iterator[Cloud]:
        """From date 1. `made` are states after real decisions, by period: near the edge, guesses are too far off."""
        model = self._model
        power = np.searchsorted(_SHARES.cumsum()[:-1], np.arange(paths) / paths)
        markov, after = np.full(paths, model.chain.today), np.tile(self._today, (paths, 1))
        for date in range(1, model.periods):
            if date > 1 and self._function.feasibility[date].size and len((real := made[date - 1]).markov):
                some = np.flatnonzero(random.random(paths) < _FROM_REAL / model.periods)
                markov, after = markov.copy(), after.copy()
                markov[some], after[some] = take(real, random.integers(len(real.markov), size=len(some)))
            outcome = self._draw(date - 1, markov, power, random)
            arrived = model.dynamics.arrive(after, model.lattice.returns[date - 1][outcome], date)
            markov, before = self._kept_feasible(
                date, Points(model.chain.destination[date - 1][outcome], arrived), random
            )
            after = np.empty(before.shape)
            for state in np.unique(markov).tolist():
                after[markov == state] = self._mean_guess(date, state, before[markov == state])
            yield Cloud(markov, before, after)

    def _mean_guess(self, date: int, markov: int, states: np.ndarray) -> np.ndarray:
        solver, recent = self._solvers[date, markov], self._recent[date, markov]
        if solver.precedents is None:
            return solver.guess(states)
        if solver.precedents not in recent:
            recent.appendleft(solver.precedents)
        return np.average([own.guess(states) for own in recent], axis=0, weights=_WEIGHTS[: len(recent)])

    def _draw(self, period: int, markov: np.ndarray, power: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """(paths,) outcomes."""
        probability, outcome = self._model.chain.chances[period], np.empty(len(markov), int)
        stress = self._importance[period] / np.where(probability > 0, probability, 1)
        kind = markov * len(_SHARES) + power
        for own in np.unique(kind):
            state, paths = own // len(_SHARES), np.flatnonzero(kind == own)
            chances, possible = probability[state] * stress[state] ** (own % len(_SHARES)), probability[state] > 0
            chances = chances / chances.sum() + _SURPRISES / self._model.periods * possible / possible.sum()
            outcome[paths] = evenly_drawn(chances, len(paths), random)
        return outcome

    def _kept_feasible(self, date: int, cloud: Points, random: np.random.Generator) -> Points:
        """Guesses can lead past the edge, where the policy never goes. Such paths go on from another's state."""
        table = self._function.feasibility[date]
        if table.size:
            is_past = height(table.lowest(*cloud).coefficients, cloud.states) < 0
            if is_past.any() and not is_past.all():
                paths = np.arange(len(is_past))
                paths[is_past] = random.choice(np.flatnonzero(~is_past), is_past.sum())
                return take(cloud, paths)
        return cloud


def _no_precedents() -> deque[Precedents]:
    return deque(maxlen=len(_WEIGHTS))
