"""Turning Ctrl-C, SIGTERM and SIGUSR2 into a request to stop, which is answered within a few seconds.

A run checks for the request between its steps. If a step is still going on after a short grace period, a *reminder*
signal raises `Abandoned` inside the step. That is safe only when two conditions hold: the run is `searching` for a
better policy, rather than finishing the one that it has, and the rank is working `alone`, outside any MPI call.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from types import FrameType

# Open MPI kills its ranks a second after SIGINT or SIGTERM, but only passes SIGUSR2 on. Windows has no SIGUSR2.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)]
_ECHO_SECONDS = 2.0  # a second signal within this time is taken for the first one, passed on by a launcher
_GRACE_SECONDS = 1.5  # a step has this long to end by itself
_RETRY_SECONDS = 0.5  # after that, the attempt to end it is repeated at this interval


class Abandoned(KeyboardInterrupt):
    """Some work was dropped, because it did not end soon enough after a signal."""


class _Phase(threading.local):
    """What a thread is doing. Signal handlers run in the main thread, and so see that thread's phase."""

    is_searching = False  # whether the run is looking for a better policy
    is_alone = False  # whether the current work involves no other rank
    interruption: "Interruption | None" = None  # the handler that is installed


_PHASE = _Phase()


@dataclass
class Interruption:
    """The signal handler, which records the request to stop.

    Attributes:
        announce: A function that is called when the first signal arrives.
        since: The time of the first signal, by `time.monotonic`, or None if there has been no signal.
        is_overdue: Whether the grace period has passed.
    """

    announce: Callable[[], None] = lambda: None
    since: float | None = None
    is_overdue: bool = False
    _reminder: threading.Timer | None = None
    _is_reminding: bool = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self._is_reminding:
            self._is_reminding, self.is_overdue = False, True
            if _PHASE.is_searching:  # foreign code may swallow the exception, so ask again until the search has ended
                self._remind_in(_RETRY_SECONDS)
            _abandon_if_due()
        elif self.since is None:
            self.since = time.monotonic()
            self._remind_in(_GRACE_SECONDS)
            self.announce()
        elif time.monotonic() - self.since > _ECHO_SECONDS:
            raise KeyboardInterrupt

    def _remind_in(self, seconds: float) -> None:
        self._reminder = threading.Timer(seconds, self._remind)
        self._reminder.start()

    def _remind(self) -> None:
        """Send the main thread a signal. Nothing else wakes that thread while it waits for a solver's process."""
        self._is_reminding = True
        if hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)

    def close(self) -> None:
        """Cancel the reminders. One that is just firing may start another, so this loops until none is left."""
        while self._reminder is not None:
            reminder, self._reminder = self._reminder, None
            reminder.cancel()
            reminder.join()


@contextmanager
def catching_signals(announce: Callable[[], None] = lambda: None) -> Iterator[Interruption]:
    """Inside the block, record the first signal and carry on. A later signal raises KeyboardInterrupt.

    Nested blocks share one `Interruption`. Python lets only the main thread catch signals.
    """
    if _PHASE.interruption is not None:
        yield _PHASE.interruption
        return
    interruption = _PHASE.interruption = Interruption(announce)
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []
    previous = {number: signal.signal(number, interruption) for number in numbers}
    try:
        yield interruption
    finally:
        _PHASE.interruption = None
        interruption.close()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def searching() -> AbstractContextManager[None]:
    """Mark the part of a run in which work that is done `alone` may be abandoned."""
    return _phase(True, False)


def alone(is_alone: bool = True) -> AbstractContextManager[None]:
    """Mark work that involves no other rank. Whoever enters this must pass `Abandoned` on to the other ranks."""
    return _phase(_PHASE.is_searching, is_alone)


@contextmanager
def _phase(is_searching: bool, is_alone: bool) -> Iterator[None]:
    """Set the thread's phase for a block. Overdue work is abandoned on entry and on exit, if the phase allows."""
    before = _PHASE.is_searching, _PHASE.is_alone
    try:
        _PHASE.is_searching, _PHASE.is_alone = is_searching, is_alone
        _abandon_if_due()
        yield
    finally:
        _PHASE.is_searching, _PHASE.is_alone = before
    _abandon_if_due()


@contextmanager
def polling() -> Iterator[Callable[[], bool]]:
    """Protect foreign code that no exception may pass through, and yield a function that tells it when to return."""
    interruption, may_abandon = _PHASE.interruption, _PHASE.is_searching and _PHASE.is_alone
    with alone(False):
        yield lambda: may_abandon and interruption is not None and interruption.is_overdue


def abandon_if_signalled() -> None:
    """Raise `Abandoned` if a signal has come. Call this when a solver fails, since Ctrl-C kills its process too."""
    if (interruption := _PHASE.interruption) is not None and interruption.since is not None:
        interruption.is_overdue = True
        raise Abandoned


def _abandon_if_due() -> None:
    if _PHASE.is_searching and _PHASE.is_alone and _PHASE.interruption is not None and _PHASE.interruption.is_overdue:
        raise Abandoned
