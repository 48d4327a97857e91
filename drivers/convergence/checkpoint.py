"""Saving what a run has learned, and taking it up again."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from ...scenarios import InputError
from ...scenarios.errors import warn
from ...scenarios.tree import Scenarios
from ..lp.compiled import Compiled
from ..runtime.ranks import Communicator
from ..runtime.storage import Arrays, archive_writer, part, read_archive, under, write_together

_INTERVAL = 2.0  # seconds between saves, at least


class OtherProblem(InputError):
    """A checkpoint that does not fit the problem."""


class Saved(Protocol):
    def state(self) -> Arrays: ...

    def restore(self, arrays: Arrays) -> None: ...


class Checkpoint:
    """Named parts of a run, which are the same on every rank. With no path, nothing is saved."""

    def __init__(self, path: Path | None = None, identities: Sequence[Arrays] = ({},), resume: bool = False) -> None:
        """The first of `identities` is saved with the run. A checkpoint with any of them is of the same problem."""
        self._path, self._identity = path, identities[0]
        self._parts: dict[str, Saved] = {}
        self._due = time.monotonic()
        self._loaded: Arrays = {}
        if resume and path and path.exists():
            self._loaded = read_archive(path, "checkpoint")
        elif resume:
            warn(f"there is no checkpoint at {path}, so the run starts from the beginning")
        if self._loaded and all(changes := [self._first_change(identity) for identity in identities]):
            raise OtherProblem(f"{path} is of another problem: the {changes[0]} changed; restore it, or do not resume")

    def _first_change(self, identity: Arrays) -> str | None:
        for name, now in identity.items():
            then = self._loaded.get(f"problem/{name}", np.zeros(0))
            if then.shape != now.shape or not np.allclose(then, now, rtol=1e-11, atol=1e-13):
                return name
        return None

    def keep(self, name: str, saved: Saved, start: Callable[[], None] = lambda: None) -> bool:
        """Restore a part, or else `start` it; then save it from now on. Returns whether it was restored."""
        if arrays := part(name, self._loaded):
            saved.restore(arrays)
        else:
            start()
        self._parts[name] = saved
        return bool(arrays)

    def save_if_due(self, ranks: Communicator, force: bool = False) -> None:
        if self._path is not None:
            ranks.on_first(lambda: self._save() if force or time.monotonic() >= self._due else None)

    def _save(self) -> None:
        assert self._path is not None
        began, renewed = time.monotonic(), tuple(f"{name}/" for name in self._parts)
        arrays = {name: array for name, array in self._loaded.items() if not name.startswith(renewed)}
        arrays |= under("problem", self._identity)
        for name, saved in self._parts.items():
            arrays |= under(name, saved.state())
        write_together({self._path: archive_writer("checkpoint", arrays)})
        self._due = time.monotonic() + max(_INTERVAL, 30 * (time.monotonic() - began))


def identify(model: Compiled, scenarios: Scenarios) -> Arrays:
    """Numbers that change when the problem does. Unlike a hash, they forgive another machine's rounding."""
    problem, objective = model.problem, model.objective
    samples = model.curve.scaled(np.linspace(-1, 4, 101), 1.0)
    spending = objective.spending_weights[objective.spending_weights > 0]
    parts = {
        "list of assets": [np.frombuffer("\n".join([*problem.assets, *scenarios.series]).encode(), np.uint8)],
        "scenarios": scenarios.arrays(),
        "portfolio": [model.dynamics.initial, np.log([problem.wealth])],
        "cash flows or the interest": model.dynamics.arrays(),
        "objective": [np.arctan(samples), objective.weights, np.array([not objective.concave]), spending],
        "costs or the rules": [
            np.arctan(array)
            for s in model.all_stages()
            for array in (s.matrix.toarray(), s.row_lower, s.row_upper, s.lower, s.upper, s.integer, s.reward)
        ],
    }
    return {name: sketch(*arrays) for name, arrays in parts.items()}


def sketch(*arrays: np.ndarray) -> np.ndarray:
    values = np.concatenate([array.ravel() for array in arrays])
    places = np.arange(len(values))
    return np.r_[len(values), np.bincount(places % 251, values * (2 + np.sin(places)))]
