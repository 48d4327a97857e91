"""The state of a solve, the same on every rank: its best policy, its bound, and when to stop."""

from __future__ import annotations

import copy
import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..lp.compiled import Compiled
from ..lp.plan import Plan, certainty_equivalent, settle
from ..runtime.options import Options
from ..runtime.ranks import World
from ..runtime.signals import Interruption
from ..runtime.storage import Arrays
from .checkpoint import Checkpoint

T = TypeVar("T")
_FINEST = 1 / 64  # tolerances are tightened this far before a stalled run gives up


class Stop(Exception):
    """Ends a method on all ranks at once."""

    def __init__(self, status: str) -> None:
        self.status = status


class Progress(NamedTuple):
    """One line of a solve's log. Value and bound are certainty equivalents; NaN stands for none."""

    iteration: int
    seconds: float
    value: float
    bound: float
    gap_bp: float


class Best(NamedTuple):
    plan: Plan
    value: float  # a certainty equivalent
    lowest: float  # its 95% lower limit, where it is an estimate
    error: float = 0.0  # its standard error
    final: bool = True  # False for an estimate from the paths that were learned from


class Run:
    def __init__(
        self,
        model: Compiled,
        options: Options,
        world: World,
        interruption: Interruption,
        checkpoint: Checkpoint,
        report: Callable[[Progress], None],
        started: float,
    ) -> None:
        self.model, self.options, self.world, self.checkpoint = model, options, world, checkpoint
        self.interruption, self.report, self.started = interruption, report, started
        self.best: Best | None = None
        self.bound = math.inf
        self.shadow_prices = np.zeros(0)
        self.history: list[Progress] = []
        self.iteration = 0
        self.closing: Callable[[], None] = lambda: None  # what a method must still do when it is stopped early
        self.iterates: list[np.ndarray] = []  # wealth by node, at each iteration of the paper's algorithm
        self._fineness = 1.0
        self._mark, self._steps_since_mark = math.inf, 0
        self._limit = options.max_iterations or math.inf

    @property
    def gap(self) -> float:
        """As a share of the policy's certainty equivalent."""
        if self.best is None:
            return math.inf
        return max(self.bound - self.best.lowest, 0) / max(abs(self.best.lowest), 1e-12)

    @property
    def target(self) -> float:
        return self.options.gap_bp / 1e4

    def tolerance(self, stages: int) -> float:
        """The error that each of so many stages may have: a part of the target, or of a gap still far from it."""
        wide = 0 if self.options._separable else min(self.gap, 0.01) / 10
        return max(self.target, wide) * self._fineness / (2 * stages)

    def offer(self, plan: Plan) -> Plan:
        """Keep a plan for the whole tree if it is the best so far. Returns it as it can be carried out."""
        plan = settle(self.model, plan)
        value = certainty_equivalent(self.model, plan)
        if value > (-math.inf if self.best is None else self.best.value):
            self.best = Best(plan, value, value)
        return plan

    def prove(self, bound: float) -> None:
        if not self.options._separable:  # slopes may lie below the true value
            self.bound = min(self.bound, bound)

    def reason_to_halt(self) -> str | None:
        """This rank's own view. A run goes on until it has a policy to write."""
        if self.best is None:
            return None
        if self.interruption.since is not None:
            return "interrupted"
        limit = self.options.time_limit
        return "limit" if limit is not None and time.monotonic() - self.started >= limit else None

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result of `work`; or Stop, if any rank is out of time or was signalled."""
        outcomes = self.world.gather(lambda: (work(), self.reason_to_halt()))
        if reason := next((reason for _, reason in outcomes if reason), None):
            raise Stop(reason)
        return [result for result, _ in outcomes]

    def stop_if_converged(self) -> None:
        if self.best is not None and self.best.final and self.gap <= self.target:
            raise Stop("converged")

    def log(self) -> None:
        value = math.nan if self.best is None else self.best.value
        bound, gap = (x if math.isfinite(x) else math.nan for x in (max(self.bound, value), 1e4 * self.gap))
        if self.history and self.history[-1].iteration == self.iteration:
            self.history.pop()
        self.history.append(Progress(self.iteration, time.monotonic() - self.started, value, bound, gap))
        self.report(self.history[-1])

    def next_iteration(self) -> None:
        if self.iteration >= self._limit:
            raise Stop("limit")
        self.iteration += 1

    def step(self, patience: int | None) -> None:
        """Close a round of work: log it, save it, and stop if done or stuck for `patience` rounds."""
        self.stop_if_converged()
        self.log()
        self.checkpoint.save_if_due(self.world)
        if patience is not None and self._stalled(patience):
            if self.options._separable and self.best is not None:
                raise Stop("converged")  # with no bound, that is all that converging can mean
            if self._fineness <= _FINEST:
                raise Stop("limit")
            self._fineness /= 4

    def _stalled(self, patience: int) -> bool:
        if self.options._separable and self.best is not None:
            measure, mark = -self.best.value, -self.best.value - self.target * abs(self.best.value)
        else:
            measure, mark = self.gap, 0.97 * self.gap
        self._steps_since_mark += 1
        if measure < self._mark:
            self._mark, self._steps_since_mark = mark, 0
        stalled = self._steps_since_mark >= patience
        self._steps_since_mark *= not stalled
        return stalled

    def linearised(self, around: np.ndarray) -> Run:
        """A run, on this one's clock and log, for growth as it is linearised at these wealths."""
        inner = copy.copy(self)
        inner.model = dataclasses.replace(self.model, around=around)
        inner.options = dataclasses.replace(self.options, gap_bp=max(self.options.gap_bp / 2, 0.001))
        inner.best, inner.history, inner.checkpoint = None, [], Checkpoint()

        def relay(progress: Progress) -> None:
            self.iteration = progress.iteration
            self.log()

        inner.report = relay
        if self.best is not None:
            inner.offer(self.best.plan)
        return inner

    def state(self) -> Arrays:
        arrays = {"bound": np.array(self.bound), "history": np.array(self.history).reshape(-1, len(Progress._fields))}
        if self.best is not None:
            arrays |= self.best.plan._asdict() | {"value": np.array(self.best[1:4])}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        self.prove(float(arrays["bound"]))
        self.history = [Progress(int(row[0]), *row[1:]) for row in arrays["history"].tolist()]
        self.iteration = self.history[-1].iteration if self.history else 0
        self._limit += self.iteration
        if "value" in arrays:
            value, lowest, error = arrays["value"].tolist()
            exact = self.model.tree.periods == self.model.periods
            self.best = Best(Plan(arrays["after"], arrays["reward"]), value, lowest, error, exact)
