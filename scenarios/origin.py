"""A record of how scenarios were drawn, so that a checkpoint can be resumed after a release changes the sampling.

The record also leads to the process that they were drawn from, and can draw them again with another seed. It tells a
change in the user's request from a change in the sampling, and can draw the scenarios again as
releases 1 and 2 did, by the functions at the end of this file. Their arithmetic must not change.
"""

from __future__ import annotations

import inspect
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .draws import LossLimits
from .estimates import matrix_power
from .process import Process

T = TypeVar("T")
Draw = TypeVar("Draw", bound=Callable[..., Any])


class Origin(NamedTuple):
    """The record of where scenarios came from. A problem that was read from a file carries such a record too."""

    recipe: np.ndarray  # numbers that change when the user's request changes, but not when the sampling does
    earlier: Callable[[], Iterable[Any]]  # returns what each earlier release made of the same request
    checksum: float  # of the scenarios when they were made, to detect a later change in place
    process: Process | None  # the distribution that the scenarios stand for
    reseeded: Callable[[int], Any] | None  # draws them again with a seed that is so much higher


def with_origin(
    holder: T,
    recipe: Sequence[Any],
    earlier: Callable[[], Iterable[T]] = tuple,
    process: Process | None = None,
    reseeded: Callable[[int], T] | None = None,
) -> T:
    """Attach an origin to scenarios or to a problem. `recipe` lists arrays, and anything that JSON can hold.

    The origin is not a dataclass field, so that a variant made with `dataclasses.replace` does not inherit it.
    """
    numbers = np.concatenate([part.ravel() if isinstance(part, np.ndarray) else _as_numbers(part) for part in recipe])
    vars(holder)["_origin"] = Origin(numbers, earlier, _checksum(holder), process, reseeded)
    return holder


def origin_of(holder: object) -> Origin | None:
    """Return the origin of scenarios or of a problem, unless there is none or the returns were changed in place."""
    origin = vars(holder).get("_origin")
    return origin if origin is not None and origin.checksum == _checksum(holder) else None


def _checksum(holder: Any) -> float:
    """Return the sum of squares of all the numbers in some scenarios, or in a problem's scenarios."""
    return sum(float(np.square(array).sum()) for array in getattr(holder, "scenarios", holder).arrays())


def _as_numbers(description: object) -> np.ndarray:
    """Return the bytes of a value's JSON text, as an array."""
    text = json.dumps(description, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    return np.frombuffer(text.encode(), np.uint8)


class Source(ABC):
    """A base class for whatever scenarios are made from: a model of returns, or other scenarios."""

    @abstractmethod
    def _recipe(self) -> list[Any] | None:
        """List what the user has said about this source, or return None if that is not known."""

    @abstractmethod
    def _earlier_versions(self) -> Iterable[Self]:
        """Yield a copy of this source for each earlier release that may have sampled differently."""

    @abstractmethod
    def _process_of(self, scenarios: Any, call: Mapping[str, Any]) -> Process | None:
        """Return the distribution that the scenarios from a call stand for, or None if it is not known."""

    def _redrawn(self, method: str, arguments: dict[str, Any]) -> Iterator[Any]:
        """Yield the scenarios that each earlier version of this source makes from the same call."""
        return (getattr(version, method)(**arguments) for version in self._earlier_versions())

    def _reseeding(self, method: str, arguments: dict[str, Any]) -> Callable[[int], Any] | None:
        """Return the `reseeded` of the scenarios from a call, or None if no seed has gone into them."""
        return partial(self._reseeded, method, arguments) if "seed" in arguments else None

    def _reseeded(self, method: str, arguments: dict[str, Any], offset: int) -> Any:
        return getattr(self, method)(**arguments | {"seed": arguments["seed"] + offset})


def recorded(method: Draw) -> Draw:
    """Make a method of a `Source` record the origin of the scenarios that the method returns."""

    @wraps(method)
    def draw(source: Source, *arguments: Any, **keywords: Any) -> Any:
        scenarios = method(source, *arguments, **keywords)
        if (recipe := source._recipe()) is None:  # noqa: SLF001
            return scenarios
        call = inspect.signature(method).bind(source, *arguments, **keywords)
        call.apply_defaults()
        # Earlier checkpoints recorded the call without the arguments that have been added since.
        _, *named = call.arguments.items()
        stated = {name: value for name, value in named if value is not None or name not in ("lengths", "coverage")}
        name, earlier = method.__name__, partial(source._redrawn, method.__name__, stated)  # noqa: SLF001
        process, reseeded = source._process_of(scenarios, stated), source._reseeding(name, stated)  # noqa: SLF001
        return with_origin(scenarios, [*recipe, name, list(stated.values())], earlier, process, reseeded)

    return draw  # type: ignore[return-value]


def release_1_shrinkage(history: np.ndarray) -> float:
    """Return release 1's automatic shrinkage of means, which was too small by a factor of (assets − 1) / assets."""
    periods, assets = history.shape
    distance = history - history.mean(axis=1, keepdims=True)
    noise = distance.var(axis=0, ddof=1).mean() / periods
    return float(min(max(assets - 3, 0) * noise / max((distance.mean(axis=0) ** 2).sum(), 1e-300), 1))


def release_1_outcomes(
    surprises: np.ndarray, mean: np.ndarray, covariance: np.ndarray, limits: LossLimits, names: Sequence[str]
) -> np.ndarray:
    """Match moments as release 1 did, in place of `draws.with_moments`.

    Release 1 narrowed all of an asset's outcomes around their mean until none was below −100%.
    """
    _, branches, assets = surprises.shape
    if branches == 1:
        return np.maximum(mean + surprises, -1)
    deviations, spread = surprises - surprises.mean(axis=1, keepdims=True), np.sqrt(np.diag(covariance))
    scores = deviations / np.maximum(deviations.std(axis=1, keepdims=True), 1e-12)
    if branches > assets:
        correlation = covariance / np.maximum(np.outer(spread, spread), 1e-24)
        scores = scores @ matrix_power(scores.swapaxes(1, 2) @ scores / branches, -0.5) @ matrix_power(correlation, 0.5)
    matched = scores * spread
    too_wide = np.maximum(-matched.min(axis=1, keepdims=True) / np.maximum(1 + mean, 1e-12), 1)
    return np.maximum(mean + matched / too_wide, -1)


def release_2_spread(mean: np.ndarray, volatility: np.ndarray, periods_a_year: int) -> np.ndarray:
    """Return release 2's `assumptions.relative_spread`, which gave each period an equal share of a year's variance."""
    return volatility / np.sqrt(periods_a_year) / (1 + mean) ** (1 / periods_a_year)
