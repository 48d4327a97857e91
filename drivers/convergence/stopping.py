"""When a run has converged or stalled, and how precisely its LPs must be solved meanwhile."""

import itertools
import math
import statistics
from abc import ABC, abstractmethod
from collections.abc import Callable

from ..simulation.plan import Plan
from .bounds import Bounds, Incumbent, Proof

WIDE_GAP = 0.01  # a wider gap loosens no tolerance any further
_TIGHTENING, _FINEST = 4, 1 / 64  # a stalled run divides its tolerances by the first, and gives up at the second
_COARSEST = 1e-4  # for a stage near the end of a run; coarser cuts have slopes too rough to choose today's decision by
_PROGRESS = 0.03  # a round makes progress if it closes this share of the distance to convergence
_PROGRESS_IN_VALUE = 0.01  # or, while there is no bound, if it raises the value by this share
_NARROWING = 4  # confirming uses so many more paths that its confidence interval is about so many times narrower
_WITHIN_REACH = 0.95  # confirming is tried once the likely gap is within this share of the target
_PLATEAU_ROUNDS = 30  # smoothed slopes move slowly, so their value must stand still for at least so many rounds


class StoppingRule(ABC):
    """Decides when a run ends. `target` is the wanted gap, as a share of the policy's value."""

    needs_a_bound = True

    def __init__(self, bounds: Bounds, gap_bp: float) -> None:
        self.bounds, self.target = bounds, gap_bp / 1e4
        self._mark, self._rounds_since_mark = math.inf, 0  # the distance to convergence that counts as progress

    @abstractmethod
    def record(self, proof: Proof) -> None:
        """Take in the optimum of the first stages, with the value functions standing for the rest."""

    @abstractmethod
    def tolerance(self, stages: int, of_the_gap: float = 0.1) -> float:
        """Return the error, as a share of the money at stake, that each of so many stages may have.

        Together they may err by half of the target, or by half of a share `of_the_gap` while that is more.
        """

    def is_within_reach(self) -> bool:
        """Say whether the run is likely to converge if its policy's value is confirmed."""
        return False

    @abstractmethod
    def is_met(self, regret: Callable[[Plan], float], confirm: Callable[[], None]) -> bool:
        """Say whether the run has converged.

        `regret` gives what a plan's decision for today loses by the value functions. `confirm` makes an estimated value
        final. Both are costly, and are called only when the answer depends on them.
        """

    def unmet(self, regret: Callable[[Plan], float]) -> list[str]:
        """Describe, each in a clause, the conditions of convergence that the final policy does not meet."""
        return ["the value of its policy had not yet settled"]

    @abstractmethod
    def end_round(self, patience: int) -> str | None:
        """Count a round, and return the status to end with if `patience` rounds have brought no progress."""

    def _stalled(self, distance: float, progress: float, patience: int) -> bool:
        """Count a round, and say whether `distance` has failed to fall by `progress` in `patience` rounds."""
        self._rounds_since_mark += 1
        if distance < self._mark:
            self._mark, self._rounds_since_mark = distance - progress, 0
        if self._rounds_since_mark < patience:
            return False
        self._rounds_since_mark = 0
        return True


class GapRule(StoppingRule):
    """A run has converged when its gap is within the target, and today's decision loses under 1 bp of today's money.

    The gap is a share of all wealth to come. Where deposits dwarf today's wealth, any first decision would meet it.
    """

    def __init__(self, bounds: Bounds, gap_bp: float) -> None:
        super().__init__(bounds, gap_bp)
        self._fineness = 1.0  # a factor on all tolerances, which falls whenever the run stalls
        self._value_to_beat = -math.inf
        self._loss_over_allowance = 0.0  # of today's decision, when it was last tested
        self._estimates: list[float] = []  # by round, the lower limit that confirming would likely have given

    def record(self, proof: Proof) -> None:
        self.bounds.prove(proof)

    def tolerance(self, stages: int, of_the_gap: float = 0.1) -> float:
        gap = abs(self.bounds.gap)  # an early estimate may be far too high
        while_far = min(gap, WIDE_GAP) * of_the_gap if gap > self.target else 0.0
        return self._fineness * min(max(self.target, while_far) / (2 * stages), max(_COARSEST, while_far / 2))

    def is_met(self, regret: Callable[[Plan], float], confirm: Callable[[], None]) -> bool:
        bounds, incumbent = self.bounds, self.bounds.incumbent
        bounds.todays_test = math.nan, math.nan
        if incumbent is None or not self.is_within_reach() or not self._todays_decision_passes(incumbent, regret):
            return False
        if not incumbent.confirmed:
            confirm()
            self._estimates += [bounds.incumbent.lowest] * 2 if bounds.incumbent else []  # more paths count twice
        if bounds.incumbent is None or not bounds.incumbent.confirmed:
            return False
        # An estimate well above the bound is one of the lucky ones, so it shows nothing. A resumed run can see that.
        best = bounds.incumbent
        return bounds.gap <= self.target and (bounds.bound >= (best.value + best.lowest) / 2 or not best.error)

    def _todays_decision_passes(self, incumbent: Incumbent, regret: Callable[[Plan], float]) -> bool:
        """Make the test of today's trades, and note its figures for the log."""
        bounds = self.bounds
        # No decision can lose more than the gap of a policy that starts with it.
        loss = bounds.bound - incumbent.lowest if incumbent.confirmed else math.inf
        # The allowance is below 1 bp of today's wealth if the final value is small, or if the hints ask for more
        # precision. Each stall of the run loosens the allowance, up to 1 bp.
        allowed = min(bounds.todays_tolerance / self._fineness, bounds.basis_point_today)
        if loss > allowed:
            loss = min(loss, regret(incumbent.plan))
        self._loss_over_allowance = loss / allowed
        bounds.todays_test = max(loss, 0) / bounds.basis_point_today, allowed / bounds.basis_point_today
        return self._loss_over_allowance <= 1

    def unmet(self, regret: Callable[[Plan], float]) -> list[str]:
        bounds, incumbent = self.bounds, self.bounds.incumbent
        if incumbent is None or math.isinf(bounds.bound):
            return ["no bound was proved, and the value of its policy had not yet settled"]
        clauses = []
        if bounds.gap > self.target:
            clauses.append(f"the gap is {1e4 * bounds.gap:,.2f} bp, against a target of {1e4 * self.target:,.3g} bp")
        if not self._todays_decision_passes(incumbent, regret):
            loss, allowed = bounds.todays_test
            clauses.append(
                f"today's trades may lose up to {loss:,.3f} bp of today's wealth, where the test of today's trades "
                f"allows {allowed:.2g} bp"
            )
        return clauses

    def is_within_reach(self) -> bool:
        """An estimate is confirmed only when success is likely: trying until luck strikes would spoil its limit."""
        incumbent = self.bounds.incumbent
        if incumbent is None:
            return False
        if incumbent.confirmed:
            return self.bounds.gap <= self.target
        if not math.isfinite(incumbent.lowest):
            return False
        likely = _likely_limit(incumbent)
        recent = [*self._estimates[-2:], likely]
        is_close = self.bounds.bound - incumbent.lowest > self.target * self.bounds.measure.size(likely) / 2
        is_rising = all(earlier < later for earlier, later in itertools.pairwise(recent))  # by learning, not by luck
        if is_close and not is_rising:  # one estimate is too noisy to go by
            likely = statistics.median(recent)
        return self.bounds.bound - likely <= _WITHIN_REACH * self.target * self.bounds.measure.size(likely)

    def end_round(self, patience: int) -> str | None:
        if (incumbent := self.bounds.incumbent) is not None:
            self._estimates.append(_likely_limit(incumbent))
            if math.isinf(self.bounds.bound) and incumbent.value > self._value_to_beat:  # progress that no gap shows
                self._value_to_beat = incumbent.value + _PROGRESS_IN_VALUE * abs(incumbent.value)
                self._rounds_since_mark = 0
        distance = max(
            self.bounds.gap / self.target, self._loss_over_allowance if self.bounds.gap <= self.target else 0
        )
        if self._stalled(distance, _PROGRESS * distance, patience):
            if self._fineness <= _FINEST:
                return "limit"
            self._fineness /= _TIGHTENING
        return None


def _likely_limit(incumbent: Incumbent) -> float:
    """Return the 95% lower limit that confirming would likely give, with its many more paths."""
    if incumbent.confirmed:
        return incumbent.lowest
    return incumbent.value - (incumbent.value - incumbent.lowest) / _NARROWING


class PlateauRule(StoppingRule):
    """A run has converged when its value stops rising. This rule serves value functions that prove no bound."""

    needs_a_bound = False

    def record(self, proof: Proof) -> None:
        self.bounds.note_slopes(proof)

    def tolerance(self, stages: int, of_the_gap: float = 0.1) -> float:
        return self.target / (2 * stages)

    def is_met(self, regret: Callable[[Plan], float], confirm: Callable[[], None]) -> bool:
        return False

    def end_round(self, patience: int) -> str | None:
        patience = max(patience, _PLATEAU_ROUNDS)
        if (incumbent := self.bounds.incumbent) is None:
            return "limit" if self._stalled(math.inf, 0, 4 * patience) else None
        progress = self.target * self.bounds.measure.size(incumbent.value)
        return "converged" if self._stalled(-incumbent.value, progress, patience) else None
