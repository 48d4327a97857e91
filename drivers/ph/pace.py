"""When the hub's progress is worth a pass, and when it is stuck."""

import math

from ..convergence.run import Run

_LONGEST_WAIT = 8  # reviews


class Pace:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._interval = 8 if len(run.model.tree.parent) > 5000 else 4  # iterations from one review to the next
        self._waited = 0  # reviews in a row
        self._stuck, self._patience = 0.0, 10.0  # reviews since the gap fell, where one that waits counts as half
        self._gap_to_beat = math.inf
        self.is_slow = False  # whether the hub has ever been waited for at length, or was stuck

    def is_review(self, updates: int) -> bool:
        return (updates - 1) % self._interval == 0

    @property
    def may_wait(self) -> bool:
        return self._waited < _LONGEST_WAIT and math.isfinite(self._run.bounds.bound)

    def waits(self, regret: float) -> bool:
        """Passes cost far more than the hub's iterations. They wait while its consensus is far from its own optimum."""
        bounds = self._run.bounds
        beyond_target = min(bounds.gap - self._run.rule.target, 0.1) * abs(bounds.bound)
        waiting = self.may_wait and regret > max(beyond_target, bounds.todays_tolerance) / 4
        self.is_slow |= self._waited >= _LONGEST_WAIT // 4
        self._waited = self._waited + 1 if waiting else 0
        self._stuck += 0.5 * waiting
        return waiting

    def is_stuck(self) -> bool:
        """Asked after each pass. Each time it has more patience, so that a hub that is only slow still gets there."""
        if (gap := self._run.bounds.gap) < 0.9 * self._gap_to_beat:
            self._gap_to_beat, self._stuck = gap, 0
        self._stuck += 1
        if self._stuck <= self._patience:
            return False
        self._stuck, self._patience, self.is_slow = 0, 1.5 * self._patience, True
        return True
