"""Saying at the time limit that a run has no policy yet, and must therefore go on."""

from collections.abc import Callable
from threading import Timer
from typing import Self

from ...scenarios.errors import warn

_NO_POLICY_YET = "there was no policy yet at the time limit, and a run goes on until it has one; Ctrl-C gives up"


class Deadline:
    """A timer that looks for a policy at the time limit, whatever step the run is in. It `speaks` on one rank."""

    def __init__(self, time_limit: float | None, speaks: bool) -> None:
        self.has_policy: Callable[[], bool] = lambda: False
        self._timer = Timer(max(time_limit, 1), self._look) if time_limit is not None and speaks else None

    def _look(self) -> None:
        if not self.has_policy():
            warn(_NO_POLICY_YET)

    def __enter__(self) -> Self:
        if self._timer is not None:
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._timer is not None:
            self._timer.cancel()
