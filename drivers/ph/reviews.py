"""When the hub's progress is worth a forward and a backward pass, and when the hub is stuck.

Every few iterations there is a *review*. Passes cost far more than the hub's iterations, so a review makes them only if
the consensus is about as good as the present cuts allow. Otherwise the review *waits* for the hub.
"""

import math

from ..convergence.run import Run
from ..lp.compiled import Compiled

_INTERVAL = 4  # iterations between reviews
_LARGE_TREE = 5000  # nodes; with more, passes are so costly that the interval is doubled
_WIDE_LATTICE = 2000  # today's outcomes × states; with more, iterations are so costly that the interval is halved
_LONGEST_WAIT, _SLOW_WAIT = 8, 2  # reviews in a row; after the second number, the hub counts as slow
_FIRST_GAP = 4  # times the target, until a pass has measured the gap; a pass from a poor decision would mislead
_REGRET_OF_THE_GAP = 0.25  # a review waits while the consensus loses more than this share of the gap that is still open
_FAR_OFF = 0.1  # a policy or a consensus is far off if it loses this share of the value
_PROGRESS = 0.9  # a pass makes progress if it shrinks the gap to this share
_PATIENCE, _MORE_PATIENCE = 10.0, 1.5  # the passes without progress of a stuck hub, and their growth each time
# A wait counts as a part of a pass without progress. When far off, one longest wait is then already too long.
_WAIT_WHEN_NEAR, _WAIT_WHEN_FAR_OFF = 0.5, 1.5


def _interval_of(model: Compiled) -> int:
    """Return the number of the hub's iterations between two reviews."""
    nodes = len(model.tree.parent)  # a lattice lists only today's node and its outcomes
    if nodes > _LARGE_TREE:
        return 2 * _INTERVAL
    is_wide = not model.lists_every_node and nodes * len(model.dynamics.initial) > _WIDE_LATTICE
    return _INTERVAL // 2 if is_wide else _INTERVAL


class Reviews:
    """The schedule of reviews.

    Attributes:
        is_slow: Whether the hub has ever been waited for at length, or has been stuck.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._bounds = run, run.bounds
        self._interval = _interval_of(run.model)
        self._waits = 0  # in a row
        self._gap_to_beat, self._patience = math.inf, _PATIENCE
        self._idle_passes, self._times_stuck = 0.0, 0  # since the last progress
        self._has_made_a_pass = self.is_slow = False

    def is_due(self, iterations: int) -> bool:
        return (iterations - 1) % self._interval == 0

    def waits(self, regret: float) -> bool:
        """Count a review, and say whether it waits. `regret` is what the consensus loses by the present cuts."""
        bounds, target = self._bounds, self._run.rule.target
        gap = bounds.gap if bounds.incumbent or self._has_made_a_pass else _FIRST_GAP * target
        still_open = max(min(gap - target, _FAR_OFF) * bounds.estimate, bounds.todays_tolerance)
        may_wait = self._waits < _LONGEST_WAIT and math.isfinite(bounds.bound)
        is_waiting = may_wait and regret > _REGRET_OF_THE_GAP * still_open
        self.is_slow |= self._waits >= _SLOW_WAIT
        self._waits = self._waits + 1 if is_waiting else 0
        if is_waiting:
            self._idle_passes += _WAIT_WHEN_FAR_OFF if self._is_far_off else _WAIT_WHEN_NEAR
        return is_waiting

    def is_absurd(self, regret: float) -> bool:
        """Say whether a consensus that has been waited for still loses a large part of all that the plan is worth."""
        return _FAR_OFF * max(self._bounds.estimate, self._bounds.money_value) < regret < math.inf

    @property
    def is_stuck_without_a_bound(self) -> bool:
        """Whether passes from the consensus have long failed to give the cuts that a finite bound needs."""
        return self._times_stuck > 0 and self._run.rule.needs_a_bound and math.isinf(self._bounds.bound)

    def is_lost(self) -> bool:
        """Count a pass, and say whether the hub needs a restart, because it is stuck far off or is stuck again.

        Patience grows each time, so that a hub that is only slow still gets there.
        """
        if self._bounds.gap < _PROGRESS * self._gap_to_beat:
            self._gap_to_beat, self._idle_passes, self._times_stuck = self._bounds.gap, 0, 0
        self._idle_passes, self._has_made_a_pass = self._idle_passes + 1, True
        if self._idle_passes <= self._patience:
            return False
        self._idle_passes, self._times_stuck, self.is_slow = 0, self._times_stuck + 1, True
        self._patience *= _MORE_PATIENCE
        return self._is_far_off or self._times_stuck > 1

    @property
    def _is_far_off(self) -> bool:
        """Whether the gap is a large share of the policy's value above the utility's floor."""
        bounds, floor = self._bounds, max(self._bounds.measure.floor, 0)
        if bounds.incumbent is None:
            return True
        return bounds.bound - bounds.incumbent.lowest > _FAR_OFF * bounds.measure.size(bounds.incumbent.lowest - floor)
