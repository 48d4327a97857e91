"""Saving what a run has learned, and taking it up again."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from ..runtime.ranks import Communicator
from ..runtime.storage import Arrays, archive_writer, part, refusing_damage, under, write_together

_INTERVAL = 2.0  # the fewest seconds between saves
_WORK_TO_SAVING = 30  # a run works at least so many times as long as it takes to save


class Saved(Protocol):
    """A part of a run that can be written as named arrays, and set again from those arrays."""

    def state(self) -> Arrays: ...

    def restore(self, arrays: Arrays) -> None: ...


class Checkpoint:
    """Named parts of a run, which are the same on every rank. With no path, nothing is saved."""

    def __init__(self, path: Path | None = None, problem: Arrays | None = None, loaded: Arrays | None = None) -> None:
        """`problem` describes what is being solved, and is saved too. `loaded` is an earlier run of that problem."""
        self._path, self._problem, self._loaded = path, problem or {}, loaded or {}
        self._parts: dict[str, Saved] = {}
        self._due = time.monotonic()

    def has(self, name: str) -> bool:
        """Say whether the loaded run has a part of this name."""
        return bool(part(name, self._loaded))

    def keep(self, name: str, saved: Saved, start: Callable[[], None] = lambda: None) -> None:
        """Restore a part from the loaded run, or else call `start`. From now on, every save includes that part."""
        if arrays := part(name, self._loaded):
            with refusing_damage(self._path, "checkpoint"):
                saved.restore(arrays)
        else:
            start()
        self._parts[name] = saved

    def save_if_due(self, ranks: Communicator, force: bool = False) -> None:
        if self._path is not None:
            ranks.on_first(lambda: self._save() if force or time.monotonic() >= self._due else None)

    def _save(self) -> None:
        """Write all parts. Loaded parts that this run does not use, such as those of another method, are kept."""
        assert self._path is not None
        began, renewed = time.monotonic(), tuple(f"{name}/" for name in ("problem", *self._parts))
        arrays = {name: array for name, array in self._loaded.items() if not name.startswith(renewed)}
        arrays |= under("problem", self._problem)
        for name, saved in self._parts.items():
            arrays |= under(name, saved.state())
        write_together({self._path: archive_writer("checkpoint", arrays)})
        self._due = time.monotonic() + max(_INTERVAL, _WORK_TO_SAVING * (time.monotonic() - began))
