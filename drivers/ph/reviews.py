"""When the hub's progress is worth a pass, and when it is stuck.

Every few iterations there is a *review*. It makes a forward and a backward pass, unless it *waits* for the hub.
"""

import math

from ...models.curves import CLEARANCE
from ..convergence.run import Run

_LONGEST_WAIT = 8  # reviews
_FIRST_GAP = 4  # in targets, until a pass has measured it: one from a poor decision would mislead the next ones
_FAR_OFF = 0.1  # a gap, as a share of the policy's value above the utility's floor


class Pace:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._interval = 8 if len(run.model.tree.parent) > 5000 else 4  # iterations from one review to the next
        self._waited = 0  # reviews in a row
        self._stuck, self._patience = 0.0, 10.0  # reviews since the gap fell, and how many are too many
        self._gap_to_beat, self._restarts = math.inf, 0  # the latter since the gap fell
        self._has_made_a_pass = False
        self.is_slow = False  # whether the hub has ever been waited for at length, or was stuck

    def is_review(self, updates: int) -> bool:
        return (updates - 1) % self._interval == 0

    @property
    def may_wait(self) -> bool:
        return self._waited < _LONGEST_WAIT and math.isfinite(self._run.bounds.bound)

    def waits(self, regret: float) -> bool:
        """Passes cost far more than the hub's iterations. Skip them while the consensus's `regret`, what it loses
        against the best decision for the present cuts, is over a quarter of the gap that is still to be closed."""
        bounds = self._run.bounds
        target = self._run.rule.target
        gap = bounds.gap if bounds.incumbent or self._has_made_a_pass else _FIRST_GAP * target
        beyond_target = min(gap - target, 0.1) * bounds.estimate
        waiting = self.may_wait and regret > max(beyond_target, bounds.todays_tolerance) / 4
        self.is_slow |= self._waited >= _LONGEST_WAIT // 4
        self._waited = self._waited + 1 if waiting else 0
        if waiting:  # far off, one whole wait without progress is already too long
            self._stuck += 1.5 if self._is_far_off else 0.5
        return waiting

    def is_absurd(self, regret: float) -> bool:
        """Say whether a consensus that has been waited for still loses a large part of all that the plan is worth."""
        bounds = self._run.bounds
        return _FAR_OFF * max(bounds.estimate, bounds.money_value) < regret < math.inf

    def is_stuck(self) -> bool:
        """Asked after each pass. Each time it has more patience, so that a hub that is only slow still gets there."""
        bounds = self._run.bounds
        if bounds.gap < 0.9 * self._gap_to_beat:
            self._gap_to_beat, self._stuck, self._restarts = bounds.gap, 0, 0
        self._stuck, self._has_made_a_pass = self._stuck + 1, True
        if self._stuck <= (1 if self._is_ruined else self._patience):
            return False
        self._stuck, self._restarts, self.is_slow = 0, self._restarts + 1, True
        self._patience *= 1 if self._is_ruined else 1.5
        return True

    @property
    def is_lost(self) -> bool:
        """Whether a hub that is stuck cannot free itself: it is far off, or a restart has not helped."""
        return self._is_far_off or self._restarts > 1

    @property
    def _is_far_off(self) -> bool:
        bounds, floor = self._run.bounds, max(self._run.bounds.measure.floor, 0)
        if bounds.incumbent is None:
            return True
        return bounds.bound - bounds.incumbent.lowest > _FAR_OFF * bounds.measure.size(bounds.incumbent.lowest - floor)

    @property
    def _is_ruined(self) -> bool:
        """Whether the best policy ends on the utility's floor, where passes teach next to nothing."""
        incumbent = self._run.bounds.incumbent
        return incumbent is not None and incumbent.value < self._run.bounds.measure.floor + CLEARANCE
