"""SDDP's backward pass: adding cuts to a lattice's value functions at trial points, from the last date to the first."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models.tolerances import ROUGH_TOLERANCE
from ..convergence.run import Run
from ..runtime.records import groups_of, join, take
from ..stage_problems.boundary import Points
from ..stage_problems.stage_solver import StageSolver, StageSolvers
from ..stage_problems.warm_starts import Decided
from ..values.cut_table import Cuts, height, shared_table

_REMEMBERED_POINTS = 4000  # for each date and Markov state; a cut that is lowest at none of them is dropped


class Trials(NamedTuple):
    """Trial points of one date, each with the tolerance to which its stage problem is to be solved."""

    markov: np.ndarray
    states: np.ndarray
    tolerance: np.ndarray

    @classmethod
    def of(cls, points: Points, tolerance: float) -> Trials:
        return cls(*points, np.full(len(points.markov), tolerance))


class StageSolutions(NamedTuple):
    """Some solved stage problems of one date, with their cuts. Each array has a row a problem."""

    markov: np.ndarray
    trial_point: np.ndarray
    before: np.ndarray  # the trial point, or else the nearest feasible state
    after: np.ndarray
    cut: np.ndarray
    point: np.ndarray
    feasibility_cut: np.ndarray

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.cut, self.point)


class BackwardPass:
    """Adds cuts on all ranks alike. The ranks split each date's trial points, and exchange the cuts that they find."""

    def __init__(self, run: Run, solvers: StageSolvers) -> None:
        self.run, self.function, self.solvers = run, solvers.function, solvers
        self.dates = range(run.model.periods - 1, 0, -1)
        # By date and Markov state: how many of the first cuts are never dropped, and the trial points so far.
        self._tried: dict[tuple[int, int], tuple[int, np.ndarray]] = {}

    def add_cuts(self, trials_at: Callable[[int], Trials], gather: Callable) -> None:
        """Add a cut at each trial point that `trials_at` gives for each date. `gather` collects the ranks' work."""
        for date in self.dates:
            if not len((trials := trials_at(date)).markov):
                continue
            solved = self._learn_together(date, trials, gather)
            halfway = self.function.halfway_states(date, solved.markov, solved.before, solved.cuts)
            if halfway is not None and (has_moved := (halfway != solved.before).any(axis=1)).any():
                trials = Trials.of(Points(solved.markov[has_moved], halfway[has_moved]), trials.tolerance.min())
                solved = join([solved, self._learn_together(date, trials, self.run.ranks.gather)])
            self._remember(date, solved)

    def add_feasibility_cuts(self, probes_at: Callable[[int], Points], slack: float = 0.0) -> bool:
        """Test the states that `probes_at` gives for each date, and add a feasibility cut wherever one is infeasible.

        Return whether any cut moved the boundary by more than a share `slack` of its probe's money. Smaller moves are
        ignored. A date's probes may depend on the cuts that later dates have just gained.
        """
        has_moved = False
        for date in self.dates:
            if not len((probes := probes_at(date)).markov):
                continue
            by_rank = self.run.ranks.gather(partial(self._test_local_probes, date, probes))
            markov, states, cuts = map(np.concatenate, zip(*by_rank, strict=True))
            known = np.minimum(height(self.function.feasibility[date].lowest(markov, states).coefficients, states), 0)
            is_new = height(cuts, states) < known - slack * self.run.model.dynamics.total_money(np.abs(states))
            self.function.learn_feasibility(date, markov[is_new], states[is_new], cuts[is_new])
            has_moved |= bool(is_new.any())
        return has_moved

    def learn_roughly(self, date: int, markov: np.ndarray, state: np.ndarray) -> StageSolutions:
        """Add a rough cut at one state, in each of some Markov states."""
        points = Points(markov, np.tile(state, (len(markov), 1)))
        return self._learn_together(date, Trials.of(points, ROUGH_TOLERANCE), self.run.ranks.gather)

    def _test_local_probes(self, date: int, probes: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this rank's share of some probes, with the feasibility cut that each breaks, or zeros."""
        probes = take(probes, self._local_rows(date, probes.markov))
        cuts = np.zeros((len(probes.states), probes.states.shape[1] + 1))
        for solver, members in self.solvers.by_solver(date, probes.markov):
            cuts[members] = solver.feasibility_cuts(take(probes, members))
        return *probes, cuts

    def _local_rows(self, date: int, markov: np.ndarray) -> np.ndarray:
        """Choose this rank's share of some points: those of few solvers, and a fair mix from each solver."""
        ranks, by_solver = self.run.ranks, [members for _, members in self.solvers.by_solver(date, markov)]
        in_turn = [members[rank :: ranks.size] for members in by_solver for rank in range(ranks.size)]
        return np.array_split(np.concatenate(in_turn), ranks.size)[ranks.rank]

    def _learn_together(self, date: int, trials: Trials, gather: Callable) -> StageSolutions:
        local = take(trials, self._local_rows(date, trials.markov))
        solved = join([part for of_rank in gather(partial(self._solve, date, local)) for part in of_rank])
        self.function.learn_feasibility(date, solved.markov, solved.trial_point, solved.feasibility_cut)
        self.function.learn(date, solved.markov, solved.before, solved.cuts)
        return solved

    def _solve(self, date: int, trials: Trials) -> list[StageSolutions]:
        groups = self.solvers.by_solver(date, trials.markov)
        return [_solve(solver, take(trials, members)) for solver, members in groups]

    def _remember(self, date: int, solved: StageSolutions) -> None:
        """Keep the solutions as warm starts, and drop the cuts that are lowest at no trial point so far.

        Later cuts rest on better cuts of the next date, so most older cuts are soon lowest nowhere.
        """
        for solver, members in self.solvers.by_solver(date, solved.markov):
            new = take(solved, members)
            solver.warm_starts = solver.warm_starts.updated(new.markov, Decided(new.before, new.after, *new.cuts))
        for markov, members in groups_of(solved.markov):
            table = shared_table(self.function.tables[date], markov)
            spared, tried = self._tried.get((date, markov), (table.size, solved.before[:0]))
            tried = np.vstack([tried, solved.before[members]])[-_REMEMBERED_POINTS:]
            self._tried[date, markov] = spared, tried
            table.drop_idle(tried, spared)


def _solve(solver: StageSolver, trials: Trials) -> StageSolutions:
    found = solver.decide(*trials)
    return StageSolutions(trials.markov, trials.states, *solver.decided(found), found.feasibility_cut)
