"""How scenarios were drawn, so that a checkpoint can be resumed after the way of drawing has changed."""

from __future__ import annotations

import inspect
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

T = TypeVar("T")
Draw = TypeVar("Draw", bound=Callable[..., Any])


class Origin(NamedTuple):
    """Scenarios, or a problem that was read from a file, may carry this record of where they came from."""

    recipe: np.ndarray  # numbers that change when the user's request does, but not when the way of drawing does
    earlier: Callable[[], Iterable[Any]]  # makes what earlier releases made of the same request
    checksum: float  # of the scenarios as they were made


def with_origin(holder: T, recipe: Sequence[Any], earlier: Callable[[], Iterable[T]] = tuple) -> T:
    """Attach an origin to scenarios or to a problem. `recipe` lists arrays, and anything that JSON can hold.

    The origin is no field, so that a variant made with `dataclasses.replace` does not inherit the origin.
    """
    numbers = np.concatenate([part.ravel() if isinstance(part, np.ndarray) else _as_numbers(part) for part in recipe])
    vars(holder)["_origin"] = Origin(numbers, earlier, _checksum(holder))
    return holder


def origin_of(holder: object) -> Origin | None:
    """Return the origin of scenarios or of a problem, unless there is none or the returns were changed in place."""
    origin = vars(holder).get("_origin")
    return origin if origin is not None and origin.checksum == _checksum(holder) else None


def _checksum(holder: Any) -> float:
    return sum(float(np.square(array).sum()) for array in getattr(holder, "scenarios", holder).arrays())


def _as_numbers(description: object) -> np.ndarray:
    text = json.dumps(description, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    return np.frombuffer(text.encode(), np.uint8)


class Source(ABC):
    """Something that scenarios are made from: a model of returns, or other scenarios."""

    @abstractmethod
    def _recipe(self) -> list[Any] | None:
        """List what the user has said about this source, or return None if that is not known."""

    @abstractmethod
    def _earlier_versions(self) -> Iterable[Self]:
        """Yield this source as earlier releases would have had it, wherever that may differ."""

    def _record(self, scenarios: T, method: str, arguments: tuple) -> T:
        if (recipe := self._recipe()) is None:
            return scenarios
        return with_origin(scenarios, [*recipe, method, arguments], partial(self._redrawn, method, arguments))

    def _redrawn(self, method: str, arguments: tuple) -> Iterator[Any]:
        return (getattr(version, method)(*arguments) for version in self._earlier_versions())


def recorded(method: Draw) -> Draw:
    """Make a method of a `Source` record the origin of the scenarios that the method returns."""

    @wraps(method)
    def draw(source: Source, *arguments: Any, **keywords: Any) -> Any:
        scenarios = method(source, *arguments, **keywords)
        call = inspect.signature(method).bind(source, *arguments, **keywords)
        call.apply_defaults()
        return source._record(scenarios, method.__name__, call.args[1:])  # noqa: SLF001

    return draw  # type: ignore[return-value]
