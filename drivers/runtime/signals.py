"""Turning Ctrl-C, SIGTERM and SIGUSR2 into a request to stop, which is answered within a few seconds.

A run looks for the request between its steps. If a step is still going on after a short grace, the step is abandoned.
That is safe only for work that one rank does by itself, and only while the run is searching for a better policy.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from types import FrameType

# Open MPI kills its ranks a second after the first two, but only passes the third on. Windows lacks it.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)]
_ECHO = 2.0  # seconds within which a second signal is the first one again, passed on by a launcher
_GRACE = 1.5  # seconds that a step has to end by itself
_AGAIN = 0.5  # seconds between later attempts to end it


class Abandoned(KeyboardInterrupt):
    """Some work was dropped because a signal had waited long enough for it."""


class _Phase(threading.local):
    """What the thread is doing. Handlers of signals run in the main thread, and so see that thread's phase."""

    is_searching = False  # for a better policy, and not finishing the one that it has
    is_alone = False  # in work that involves no other rank
    interruption: "Interruption | None" = None


_PHASE = _Phase()


@dataclass
class Interruption:
    """The handler of the signals, which notes the first one."""

    announce: Callable[[], None] = lambda: None
    since: float | None = None
    is_overdue: bool = False
    _reminder: threading.Timer | None = None
    _is_reminding: bool = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self._is_reminding:
            self._is_reminding, self.is_overdue = False, True
            if _PHASE.is_searching:  # foreign code may swallow the exception, so ask again until the search has ended
                self._remind_in(_AGAIN)
            _abandon_if_due()
        elif self.since is None:
            self.since = time.monotonic()
            self._remind_in(_GRACE)
            self.announce()
        elif time.monotonic() - self.since > _ECHO:
            raise KeyboardInterrupt

    def _remind_in(self, seconds: float) -> None:
        self._reminder = threading.Timer(seconds, self._remind)
        self._reminder.start()

    def _remind(self) -> None:
        """Only a real signal wakes a main thread that is waiting for a solver's process."""
        self._is_reminding = True
        if hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)

    def close(self) -> None:
        while self._reminder is not None:
            reminder, self._reminder = self._reminder, None
            reminder.cancel()
            reminder.join()


@contextmanager
def catching_signals(announce: Callable[[], None] = lambda: None) -> Iterator[Interruption]:
    """Note the first signal and carry on; a later one raises KeyboardInterrupt. Nested uses share the note."""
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
    """Wrap foreign code that no exception may pass through. Yields a function that tells that code when to return."""
    interruption, may_abandon = _PHASE.interruption, _PHASE.is_searching and _PHASE.is_alone
    with alone(False):
        yield lambda: may_abandon and interruption is not None and interruption.is_overdue


def abandon_if_signalled() -> None:
    """Call this when a solver has failed. Ctrl-C reaches a solver's own process too, and that is no fault."""
    if (interruption := _PHASE.interruption) is not None and interruption.since is not None:
        interruption.is_overdue = True
        raise Abandoned


def _abandon_if_due() -> None:
    if _PHASE.is_searching and _PHASE.is_alone and _PHASE.interruption is not None and _PHASE.interruption.is_overdue:
        raise Abandoned
