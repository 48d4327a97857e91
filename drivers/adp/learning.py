"""What each of a lattice's backward passes is asked to learn."""

import math
from collections import ChainMap
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..convergence.run import Run
from ..runtime.records import join, take
from ..stage_problems.boundary import Points, past_the_edge
from ..stage_problems.stage_solver import StageSolvers
from ..values.cuts import CutFunction
from .backward_pass import BackwardPass, Trials
from .cloud import Cloud, Clouds
from .experience import Experience
from .first_cuts import learn_first_cuts
from .forward_pass import Visits, tolerances
from .trial_points import TrialPoints

_FIRST_POINTS, _MOST_POINTS = 16, 512  # trial points a date, in a pass
_QUICK_PASS = 64  # trial points; a limit or a signal waits for the end of such a pass
_PATHS_A_POINT, _FEWEST_PATHS, _MOST_NUMBERS = 12, 400, 400_000  # in a cloud
_PROBES, _MANY_PROBES = 48, 192  # points a date just past the edge, to find the sides of it that are not known yet
_RECENT = 64  # decisions a date whose outcomes are probed
_MOST_BROKEN = 16  # states a date


class Learning:
    """Few passes, each with more trial points than the last.

    A cut is only as good as those of the next date were when it was made. So most of what earlier passes found is soon
    outdone, and they serve to show where the policy goes.
    """

    def __init__(self, run: Run, function: CutFunction, solvers: StageSolvers, experience: Experience) -> None:
        self._run, self._function, self._model, self._experience = run, function, run.model, experience
        self._backward, self._clouds = BackwardPass(run, function, solvers), Clouds(function, solvers)
        self._trial_points, self._passes, self._count = TrialPoints(function, solvers), 0, _FIRST_POINTS
        self._unlearned: list[list[Visits]] = []  # forward passes that no backward pass has drawn on yet
        nothing = Points(np.zeros(0, int), np.zeros((0, len(run.model.dynamics.initial))))
        self._recent = [nothing] * run.model.periods  # states after trading

    def start(self, tolerance: float) -> None:
        learn_first_cuts(self._backward, self._experience, tolerance)

    def note(self, visits: list[Visits]) -> None:
        """A forward pass, by date from today. It need not reach the horizon."""
        self._unlearned.append(visits)
        self._clouds.remember(visits)
        for period, after in enumerate(map(Visits.after, visits, self._model.stages)):
            spread_out = take(after, slice(None, None, max(len(after.markov) // _RECENT, 1)))
            earlier = [self._recent[period]] if period else []  # today's decision replaces the last
            self._recent[period] = take(join([*earlier, spread_out]), slice(-_RECENT, None))

    def learn_at(self, visits: list[Visits], tolerance: float) -> None:
        """At every one of these nodes."""
        self._backward.learn(lambda date: Trials.of(_points_of(visits[date]), tolerance), self._run.ranks.gather)

    def learn(self, tolerance: float, random: np.random.Generator) -> None:
        """At the centres of likely states. Those may miss a kink or a broken rule, so also where passes went worst."""
        run, count, (for_probes, for_clouds) = self._run, self._next_count(), random.spawn(2)
        self._probe(self._recent, _PROBES, for_probes)
        centres = self._centres(count, tolerance, for_clouds)
        for date, trials in centres.items():
            self._experience.keep(date, Points(trials.markov, trials.states))
        chosen, self._unlearned = [centres, *(_worst_states(visits, tolerance) for visits in self._unlearned)], []
        gather = run.gather if count > _QUICK_PASS else run.ranks.gather
        self._backward.learn(lambda date: join([trials[date] for trials in chosen if date in trials]), gather)

    def probe_near(self, visits: list[Visits], slack: float, random: np.random.Generator) -> bool:
        """Probe the edge where these decisions lead nearest to it, and say whether it moved by more than `slack`."""
        return self._probe(list(map(Visits.after, visits, self._model.stages)), _MANY_PROBES, random, slack)

    def _probe(self, after: Sequence[Points], count: int, random: np.random.Generator, slack: float = 0.0) -> bool:
        def points_at(date: int) -> Points:
            return past_the_edge(self._function, date, after[date - 1], count, random)

        return self._backward.trace_edge(points_at, slack)

    def _next_count(self) -> int:
        """Twice as many, once the policy has stopped moving away from them, and unless the gap is all but met."""
        gap, self._passes = abs(self._run.bounds.gap), self._passes + 1
        if self._passes > 2 and 1.1 * self._run.rule.target < gap < math.inf:
            self._count = min(2 * self._count, _MOST_POINTS)
        return max(self._count, self._run.ranks.size)

    def _centres(self, count: int, tolerance: float, random: np.random.Generator) -> dict[int, Trials]:
        """By date. Each rank follows a share of the cloud's paths, and finds the centres for a share of the dates."""
        ranks, periods = self._run.ranks, self._model.periods
        centres: dict[int, Trials] = {}
        by_date, by_rank = random.spawn(periods), random.spawn(ranks.size)
        most = _MOST_NUMBERS // len(self._model.dynamics.initial)
        paths = max(min(_PATHS_A_POINT * count, most), _FEWEST_PATHS, 2 * count)
        own_paths = self._clouds.by_date(math.ceil(paths / ranks.size), self._recent, by_rank[ranks.rank])

        def of_date(date: int, parts: list[Cloud | None]) -> dict[int, Trials]:
            if date >= periods:
                return {}
            cloud = join([part for part in parts if part is not None])
            return {date: Trials.of(self._trial_points.at(date, cloud, count, by_date[date]), tolerance)}

        for first in range(1, periods, ranks.size):  # a date for each rank, since all at once could fill the memory
            parts = ranks.deal(lambda: [next(own_paths, None) for _ in range(ranks.size)])
            centres.update(ChainMap(*ranks.gather(partial(of_date, first + ranks.rank, parts))))
        return centres


def _points_of(visits: Visits) -> Points:
    return Points(visits.markov, visits.before)


def _worst_states(visits: list[Visits], tolerance: float) -> dict[int, Trials]:
    """By date: the states with the largest weighted residuals, those that broke a rule, and all that led to one."""
    states, doomed = {}, np.zeros(0, int)
    for date in range(len(visits) - 1, 0, -1):
        own = visits[date]
        doomed = np.union1d(doomed, np.flatnonzero(own.broken)[:_MOST_BROKEN])[: 2 * _MOST_BROKEN]
        count = min(2 + len(own.weight) // 32, 64)
        largest = np.argsort(own.weight * own.residual)[-count:]
        worst_path = np.flatnonzero(own.weight == 0)
        trials = Trials(*_points_of(own), tolerances(own.weight, tolerance))
        states[date] = take(trials, np.unique(np.r_[doomed, largest, worst_path]))
        doomed = np.unique(own.parent[doomed])
    return states
