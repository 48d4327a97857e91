"""Passes along sampled paths of a lattice, and the estimate of the policy's value that they give."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...scenarios import Lattice
from ..convergence.run import Best, Run
from ..lp.plan import Plan, settle
from .cut_table import ANY_ROW, SharedPlanes, height
from .cuts import Cuts
from .stage_solver import StageSolver
from .trial_points import trial_points

_BATCH = 16  # paths a pass, at least
_CLOSING_PATHS = 32  # for the value of a policy that is stopped early
_RECENT_WALKS, _CLOUD = 64, 3000  # decisions and states that trial points are chosen from


class Walk(NamedTuple):
    """The policy along one path."""

    before: np.ndarray  # (periods, states)
    after: np.ndarray
    residual: float  # how far the value functions overrate it on this path, in gain; NaN if it broke a rule


class LatticePasses:
    """The policy's value is its outlook today less its expected sum of Bellman residuals.

    No residual is negative and all shrink as cuts are learned, so a few dozen paths estimate that sum
    better than millions would estimate the utility itself.
    """

    def __init__(self, run: Run, function: Cuts) -> None:
        assert isinstance(run.model.problem.scenarios, Lattice)
        self._run, self.function, self._model, self._lattice = (run, function, run.model, run.model.problem.scenarios)
        self._solvers = [StageSolver(function, period) for period in range(run.model.periods)]
        self._batch = -(-_BATCH // run.world.size) * run.world.size
        self._constrained = bool(run.model.problem.edits) or run.model.dynamics.flows.min() < 0
        self._wealth_matters = 1.0 if run.model.plain else 0.0 if run.model.scales else 0.1
        self._draws = 0
        self._recent: list[np.ndarray] = []  # the decisions of the latest walks
        self.walks: list[Walk] = []  # of the latest estimate
        run.closing = self._close

    def start(self) -> None:
        """Give every function its first plane, from the states that doing nothing leads to on average."""
        states = [self._model.dynamics.initial]
        for date, (p, returns) in enumerate(zip(self._lattice.probabilities, self._lattice.returns, strict=True), 1):
            states.append(self._model.dynamics.arrive(states[-1], p @ returns, date))
        self._learn(lambda date: np.tile(states[date], (self._run.world.size, 1)))

    def improve(self, head: Plan) -> None:
        """Follow today's decision along fresh paths, estimate its value, and learn near them."""
        run, head = self._run, settle(self._model, head)
        walks = self._walks(head, self._batch)
        if self._constrained:  # rules are most often broken on the worst path, which sampling may never draw
            walks += run.gather(lambda: self._walk(head, None, 1.0))[:1]
        if self._adopt(head, walks, self._batch, final=False) and self._worth_confirming():
            more = self._walks(head, run.options.paths)
            self._adopt(head, more, len(more), final=True)
            run.stop_if_converged()
            walks += more
        self._recent = (self._recent + [walk.after for walk in walks])[-_RECENT_WALKS:]
        # Centres may miss a kink or a broken rule, so the walks that went worst are learned from directly.
        worst = [walk for walk in walks if np.isnan(walk.residual)] or sorted(walks, key=lambda w: w.residual)[-2:]
        own = list(enumerate(self._random().spawn(self._model.periods)))[1 + run.world.rank :: run.world.size]
        points = ChainMap(*run.world.gather(lambda: {date: self._trial_points(date, random) for date, random in own}))
        self._learn(lambda date: np.vstack([points[date], *(walk.before[date] for walk in worst)]))

    def _trial_points(self, date: int, random: np.random.Generator) -> np.ndarray:
        """From the states that recent decisions could have led to, under any outcome."""
        after = np.array([after[date - 1] for after in self._recent])
        outcomes = random.choice(len(p := self._lattice.probabilities[date - 1]), _CLOUD, p=p)
        cloud = self._model.dynamics.arrive(
            after[np.arange(_CLOUD) % len(after)], self._lattice.returns[date - 1][outcomes], date
        )
        # Few at first, while today's decision is still moving away from them.
        planes = self.function.planes[date]
        assert isinstance(planes, SharedPlanes)
        count = min(1 + planes.size // 50, 4) * self._batch
        return trial_points(planes, cloud, count, self._wealth_matters, random)

    def _random(self) -> np.random.Generator:
        """The same on every rank, and never the same twice."""
        self._draws += 1
        return np.random.default_rng([self._run.options.seed, self._run.iteration, self._draws])

    def _worth_confirming(self) -> bool:
        """Only when success is likely: trying until luck strikes would spoil the confidence level."""
        run = self._run
        assert run.best is not None
        likely = run.best.value - (run.best.value - run.best.lowest) / 2
        return run.bound - likely <= 0.9 * run.target * abs(likely)

    def _close(self) -> None:
        """The cuts have changed since the last estimate, so the policy that is handed over needs its own."""
        assert self._run.best is not None
        head = self._run.best.plan
        walks = self._walks(head, _CLOSING_PATHS, stoppable=False)
        if not self._adopt(head, walks, len(walks), final=True):
            self._run.best = None

    def _walks(self, head: Plan, count: int, stoppable: bool = True) -> list[Walk]:
        run, paths = self._run, self._lattice._draw(self._random(), count)
        ref, walks = self._today(head)[1], []
        for start in range(0, count, 8 * self._batch):  # in parts, so that a signal is soon heard
            own = paths[start : start + 8 * self._batch][run.world.rank :: run.world.size]
            gather = run.gather if stoppable else run.world.gather
            found = gather(partial(self._walk_each, head, own, ref))
            walks += [walk for by_rank in found for walk in by_rank]
        return walks

    def _walk_each(self, head: Plan, paths: np.ndarray, ref: float) -> list[Walk]:
        return [self._walk(head, path, ref) for path in paths]

    def _today(self, head: Plan) -> tuple[float, float]:
        """The outlook of today's decision as a gain, and the wealth that it is a gain over."""
        model = self._model
        plane, broken = self._solvers[0].outlook(head.after[0])
        value = float(height(plane, head.after[0]))
        gain, ref = (value + head.reward[0] / model.utility.slope(1.0), 1.0) if model.plain else (0.0, value)
        return gain if broken is None else np.nan, ref

    def _walk(self, head: Plan, outcomes: np.ndarray | None, ref: float) -> Walk:
        """With no outcomes given, each period takes the one that leaves the least wealth."""
        model, tolerance = self._model, self._tolerance()
        before, after, residual = [model.dynamics.initial], [head.after[0]], 0.0
        for date in range(1, model.periods):
            returns = self._lattice.returns[date - 1]
            outcome = (returns @ after[-1][: model.dynamics.cash]).argmin() if outcomes is None else outcomes[date - 1]
            before.append(model.dynamics.arrive(after[-1], returns[outcome], date))
            decision = self._solvers[date].decide(before[-1], tolerance)
            after.append(decision.after)
            promised = height(self.function.planes[date].lowest(ANY_ROW, before[-1][None]), before[-1])[0]
            if decision.fence.any():
                residual = np.nan
            elif model.plain:
                residual += promised - decision.value
            else:
                residual += model.terms[date] * (
                    model.utility._gain(promised, ref) - model.utility._gain(decision.value, ref)
                )
        return Walk(np.array(before), np.array(after), residual)

    def _tolerance(self) -> float:
        return self._run.tolerance(self._model.periods) / 2

    def _adopt(self, head: Plan, walks: list[Walk], sampled: int, final: bool) -> bool:
        """Make this the run's policy, unless it broke a rule. The first walks were sampled."""
        gain, ref = self._today(head)
        if np.isnan([gain, *(walk.residual for walk in walks)]).any():
            return False
        mean, error, upper = _mean_and_upper_limit(np.array([walk.residual for walk in walks[:sampled]]))
        value, lowest, one_down = (self._model.sure(gain - loss, ref) for loss in (mean, upper, mean + error))
        self._run.best, self.walks = Best(head, value, lowest, value - one_down, final), walks[:sampled]
        return True

    def _learn(self, states_at: Callable[[int], np.ndarray]) -> None:
        """Each rank goes backward through its share of the states; then all exchange the planes that they found."""
        world, function, tolerance = self._run.world, self.function, self._tolerance()
        tables = [table for table in function.planes + function.fences if isinstance(table, SharedPlanes)]

        def backward() -> list[np.ndarray]:
            sizes = [table.size for table in tables]
            for date in range(self._model.periods - 1, 0, -1):
                for state in states_at(date)[world.rank :: world.size]:
                    decision = self._solvers[date].decide(state, tolerance)
                    function.fence(date, ANY_ROW, state[None], decision.fence[None])
                    function.learn(date, ANY_ROW, state[None], decision.cut[None])
            return [table.take_back(size) for table, size in zip(tables, sizes, strict=True)]

        for found in world.gather(backward):
            for table, planes in zip(tables, found, strict=True):
                table.extend(planes)


def _mean_and_upper_limit(sample: np.ndarray) -> tuple[float, float, float]:
    """Mean, standard error, and 95% upper limit. Residuals are skewed, so Student's t takes Johnson's correction."""
    count, mean, spread = len(sample), sample.mean(), sample.std(ddof=1)
    skew = max(((sample - mean) ** 3).mean() / max(spread**3, 1e-300), 0)
    quantile, error = stdtrit(count - 1, 0.95), spread / np.sqrt(count)
    return mean, error, mean + error * (quantile + skew * (2 * quantile**2 + 1) / (6 * np.sqrt(count)))
