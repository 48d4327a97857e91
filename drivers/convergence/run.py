"""One solve in progress, on all its ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..lp.compiled import Compiled
from ..runtime.ranks import Communicator
from ..runtime.storage import Arrays
from .bounds import Bounds
from .checkpoint import Checkpoint
from .clock import Clock
from .stopping import StoppingRule

T = TypeVar("T")


class Stop(Exception):
    """This exception ends a method on all ranks at once, with the status of the result."""

    def __init__(self, status: str) -> None:
        self.status = status


@dataclass(frozen=True)
class Run:
    """What all steps of a solve share. Ranks keep in step through these methods, which may raise `Stop` on all ranks.

    A limit stops no run before it has a policy to write. A signal does, once its short grace is over.
    """

    model: Compiled
    ranks: Communicator
    clock: Clock
    rule: StoppingRule
    checkpoint: Checkpoint
    shown: Bounds  # those that the log shows: the rule's own, unless this run solves one step of a larger problem

    @property
    def bounds(self) -> Bounds:
        return self.rule.bounds

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Return every rank's result of `work`; or raise `Stop`, if any rank is out of time or was signalled."""
        outcomes = self.ranks.gather(lambda: (work(), self.clock.reason_to_halt()))
        reason = next((reason for _, reason in outcomes if reason), None)
        if reason and self.bounds.incumbent is not None:
            raise Stop(reason)
        return [result for result, _ in outcomes]

    def is_past_its_limits(self) -> bool:
        """Say, alike on all ranks, whether the run will stop as soon as it has a policy."""
        return self.clock.out_of_iterations or any(self.ranks.gather(self.clock.reason_to_halt))

    def next_iteration(self) -> None:
        if self.clock.out_of_iterations and self.bounds.incumbent is not None:
            raise Stop("limit")
        self.clock.iteration += 1

    def end_round(self, patience: int | None) -> None:
        """Log a round of work, save it, and stop if `patience` rounds in a row have brought nothing."""
        self.clock.log(self.shown)
        self.checkpoint.save_if_due(self.ranks)
        if patience is not None and (status := self.rule.end_round(patience)):
            raise Stop(status)

    def state(self) -> Arrays:
        return self.bounds.state() | self.clock.state()

    def restore(self, arrays: Arrays) -> None:
        self.bounds.restore(arrays)
        self.clock.restore(arrays)
