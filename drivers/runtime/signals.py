"""Turning Ctrl-C, SIGTERM and SIGUSR2 into a request to stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Open MPI kills its ranks a second after the first two, but only passes the third on. Windows lacks it.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)]
_ECHO = 2.0  # seconds within which a second signal is the first one again, passed on by a launcher


class Interruption:
    def __init__(self) -> None:
        self.since: float | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.since is None:
            self.since = time.monotonic()
        elif time.monotonic() - self.since > _ECHO:
            raise KeyboardInterrupt


@contextmanager
def catching_signals() -> Iterator[Interruption]:
    """Note the first signal and carry on; a later one raises KeyboardInterrupt. Nested uses share the note."""
    current = signal.getsignal(signal.SIGINT)
    if isinstance(current, Interruption):
        yield current
        return
    interruption = Interruption()
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []
    previous = {number: signal.signal(number, interruption) for number in numbers}
    try:
        yield interruption
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
