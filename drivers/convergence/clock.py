"""A run's time and iterations: its limits, and its log."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..runtime.options import Options
from ..runtime.signals import Interruption
from ..runtime.storage import Arrays
from .bounds import Bounds


class _Line(NamedTuple):
    iteration: int
    seconds: float
    value: float
    bound: float
    gap_bp: float


class Progress(_Line):
    """One line of a solve's log. Value and bound are certainty equivalents; NaN stands for none.

    The test of today's trades is made once the gap is within reach. Its figures, in basis points of today's wealth, are
    attributes but no part of the tuple, since programs may unpack that.
    """

    todays_loss_bp = math.nan  # the most that today's trades may lose
    todays_limit_bp = math.nan  # the most that convergence allows

    def with_test(self, loss_bp: float, limit_bp: float) -> Self:
        self.todays_loss_bp, self.todays_limit_bp = loss_bp, limit_bp
        return self


class Clock:
    """Counts a run's seconds and iterations against its limits, and hands each line of the log to `report`."""

    def __init__(self, options: Options, interruption: Interruption, report: Callable[[Progress], None]) -> None:
        self.iteration = 0
        self.history: list[Progress] = []
        self._interruption, self._report, self._started = interruption, report, time.monotonic()
        self._time_limit = math.inf if options.time_limit is None else options.time_limit
        self._last_iteration = options.max_iterations or math.inf

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def out_of_iterations(self) -> bool:
        return self.iteration >= self._last_iteration

    @property
    def out_of_time(self) -> bool:
        return self.seconds >= self._time_limit

    def reason_to_halt(self) -> str | None:
        """Return the status to end with if this rank has been signalled or is out of time, and otherwise None."""
        if self._interruption.since is not None:
            return "interrupted"
        return "limit" if self.out_of_time else None

    def log(self, bounds: Bounds) -> None:
        """Add the present iteration to the log, in place of any earlier line for the same iteration."""
        value = math.nan if bounds.incumbent is None else bounds.incumbent.value
        figures = (x if math.isfinite(x) else math.nan for x in (value, bounds.bound, 1e4 * bounds.gap))
        if self.history and self.history[-1].iteration == self.iteration:
            self.history.pop()
        self.history.append(Progress(self.iteration, self.seconds, *figures).with_test(*bounds.todays_test))
        self._report(self.history[-1])

    def state(self) -> Arrays:
        tests = [(line.todays_loss_bp, line.todays_limit_bp) for line in self.history]
        return {"history": np.array(self.history).reshape(-1, len(Progress._fields)), "tests": np.array(tests)}

    def restore(self, arrays: Arrays) -> None:
        self.history = [Progress(int(row[0]), *row[1:]) for row in arrays["history"].tolist()]
        for line, test in zip(self.history, arrays.get("tests", ()), strict=False):  # format 4 added them
            line.with_test(*test)
        self.iteration = self.history[-1].iteration if self.history else 0
        self._last_iteration += self.iteration
