"""The schedule of a lattice's backward passes: how many trial points each gets, and where those points come from."""

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ..convergence.run import Run
from ..runtime.records import join, take
from ..simulation.simulator import Visits
from ..stage_problems.boundary import Points, probes
from ..stage_problems.stage_solver import StageSolvers
from .backward_pass import BackwardPass, Trials
from .first_cuts import add_first_cuts
from .forward_pass import tolerances
from .likely_states import Cloud, LikelyStates
from .trial_points import StoredTrialPoints, cluster_centres

# All these counts are for each date.
_FIRST_POINTS, _MOST_POINTS = 16, 512  # trial points in a pass
_QUICK_PASS = 64  # a limit or a signal waits for the end of a pass with up to so many points
_PATHS_A_POINT, _FEWEST_PATHS, _MOST_NUMBERS = 12, 400, 400_000  # in a cloud of likely states
_PROBES, _MANY_PROBES = 48, 192  # past the boundary: before a pass, and in a search for the worst paths
_RECENT = 64  # decisions whose outcomes are probed
_MOST_BROKEN = 16  # states that broke a rule and become trial points
_VISITS_A_WORST, _MOST_WORST = 32, 64  # one visit in so many becomes a trial point for its residual, up to so many

_SETTLING_PASSES = 2  # for so long the policy moves away from its trial points, so more of those would be wasted
_ALL_BUT_MET = 1.1  # a gap within this multiple of the target needs no more points
_SLOW_GROWTH = 1.4  # of a pass that is no longer quick. Its cuts add to the last pass's, so doubling would overshoot


class Learning:
    """Makes few backward passes, each with more trial points than the last.

    A cut is only as good as the next date's cuts were when it was made. So most cuts of earlier passes are soon
    outdone, and those passes serve to show where the policy goes.
    """

    def __init__(self, run: Run, solvers: StageSolvers, stored: StoredTrialPoints) -> None:
        self._run, self._model, self._solvers, self._stored = run, run.model, solvers, stored
        self._backward, self._likely = BackwardPass(run, solvers), LikelyStates(solvers)
        self._passes, self._count = 0, _FIRST_POINTS
        self._unused: list[list[Visits]] = []  # forward passes that no backward pass has drawn on yet
        nothing = Points(np.zeros(0, int), np.zeros((0, len(run.model.dynamics.initial))))
        self._recent = [nothing] * run.model.periods  # by period, the states after some recent decisions

    def start(self, tolerance: float) -> None:
        add_first_cuts(self._backward, self._stored, tolerance)

    def note(self, visits: list[Visits]) -> None:
        """Take note of a forward pass, for the next backward pass to draw on. It need not reach the horizon."""
        self._unused.append(visits)
        self._likely.remember(visits)
        for period, after in enumerate(_states_after(visits)):
            spread_out = take(after, slice(None, None, max(len(after.markov) // _RECENT, 1)))
            earlier = [self._recent[period]] if period else []  # today's decision replaces the last one
            self._recent[period] = take(join([*earlier, spread_out]), slice(-_RECENT, None))

    def learn_at(self, points: Mapping[int, Points], tolerance: float) -> None:
        """Make a backward pass with just these trial points, which are by date."""
        nothing = take(self._recent[0], slice(0))
        self._backward.add_cuts(lambda date: Trials.of(points.get(date, nothing), tolerance), self._run.ranks.gather)

    def learn(self, tolerance: float, random: np.random.Generator) -> None:
        """Probe the boundary, and then make a backward pass at the centres of the likely states.

        Those centres may miss a kink or a broken rule, so the pass also goes where the forward passes went worst.
        """
        run, count, (for_probes, for_clouds) = self._run, self._next_count(), random.spawn(2)
        self._probe(self._recent, _PROBES, for_probes)
        centres = self._centres(count, for_clouds)
        for date, points in centres.items():
            self._stored.keep(date, points)
        sources = [{date: Trials.of(points, tolerance) for date, points in centres.items()}]
        sources += [_worst_visits(visits, tolerance) for visits in self._unused]
        self._unused = []
        gather = run.gather if count > _QUICK_PASS else run.ranks.gather
        self._backward.add_cuts(lambda date: join([trials[date] for trials in sources if date in trials]), gather)

    def probe_near(self, visits: list[Visits], slack: float, random: np.random.Generator) -> bool:
        """Probe the boundary where these visits lead nearest to it, and say whether it moved by more than `slack`."""
        return self._probe(_states_after(visits), _MANY_PROBES, random, slack)

    def _probe(self, after: Sequence[Points], count: int, random: np.random.Generator, slack: float = 0.0) -> bool:
        def probes_at(date: int) -> Points:
            return probes(self._solvers.function, date, after[date - 1], count, random)

        return self._backward.add_feasibility_cuts(probes_at, slack)

    def _next_count(self) -> int:
        """Return the number of trial points for the next pass, which grows while the gap is still open."""
        gap, self._passes = abs(self._run.bounds.gap), self._passes + 1
        if self._passes > _SETTLING_PASSES and _ALL_BUT_MET * self._run.rule.target < gap < math.inf:
            growth = 2 if self._count < _QUICK_PASS else _SLOW_GROWTH
            self._count = min(round(growth * self._count), _MOST_POINTS)
        return max(self._count, self._run.ranks.size)

    def _centres(self, count: int, random: np.random.Generator) -> dict[int, Points]:
        """Return about `count` centres of likely states for each date.

        Each rank follows a share of the paths through all dates, and then clusters all the paths of a share of the
        dates.
        """
        ranks, periods = self._run.ranks, self._model.periods
        random_by_date, random_by_rank = random.spawn(periods), random.spawn(ranks.size)
        most_paths = _MOST_NUMBERS // len(self._model.dynamics.initial)
        paths = max(min(_PATHS_A_POINT * count, most_paths), _FEWEST_PATHS, 2 * count)
        local_clouds = self._likely.clouds(math.ceil(paths / ranks.size), self._recent, random_by_rank[ranks.rank])

        def centres_of(date: int, parts: list[Cloud | None]) -> dict[int, Points]:
            if date >= periods:
                return {}
            cloud = join([part for part in parts if part is not None])
            return {date: cluster_centres(self._solvers, date, cloud, count, random_by_date[date])}

        centres: dict[int, Points] = {}
        for first in range(1, periods, ranks.size):  # each round takes one date for each rank
            parts = ranks.deal(lambda: [next(local_clouds, None) for _ in range(ranks.size)])
            centres.update(ChainMap(*ranks.gather(partial(centres_of, first + ranks.rank, parts))))
        return centres


def states_before(visits: list[Visits]) -> dict[int, Points]:
    return {date: Points(visited.row, visited.before) for date, visited in enumerate(visits)}


def _states_after(visits: list[Visits]) -> list[Points]:
    return [Points(visited.row, visited.after) for visited in visits]


def _worst_visits(visits: list[Visits], tolerance: float) -> dict[int, Trials]:
    """Choose trial points, by date, from a forward pass.

    They are the visits with the largest weighted residuals, those on the worst paths, and those that broke a rule or
    led to a visit that did.
    """
    chosen, doomed = {}, np.zeros(0, int)
    for date in range(len(visits) - 1, 0, -1):
        visited = visits[date]
        doomed = np.union1d(doomed, np.flatnonzero(visited.broken)[:_MOST_BROKEN])[: 2 * _MOST_BROKEN]
        count = min(2 + len(visited.weight) // _VISITS_A_WORST, _MOST_WORST)
        largest = np.argsort(visited.weight * visited.residual)[-count:]
        on_worst_paths = np.flatnonzero(visited.weight == 0)
        trials = Trials(visited.row, visited.before, tolerances(visited.weight, tolerance))
        chosen[date] = take(trials, np.unique(np.r_[doomed, largest, on_worst_paths]))
        doomed = np.unique(visited.parent[doomed])
    return chosen
