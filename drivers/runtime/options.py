"""How to solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...scenarios import InputError
from ...scenarios.errors import nearest

METHODS = ("ef", "ph", "ph-adp", "adp")
VALUE_FUNCTIONS = ("cuts", "plain-cuts", "separable")
STEPSIZES: dict[str, Callable[[int], float]] = {
    "harmonic": lambda n: 8 / (n + 20),
    "polynomial": lambda n: n ** (-2 / 3),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keys of a problem file's [solve] table; docs/problem-file.md describes each."""

    method: str = "ph-adp"
    gap_bp: float = 1.0
    time_limit: float | None = None  # seconds
    max_iterations: int | None = None
    hedged_periods: int = 1
    hub_scenarios: int = 4
    value_function: str = "cuts"
    stepsize: str | Callable[[int], float] = "harmonic"  # for separable slopes, by update from 1
    epsilon: float = 1e-3  # the paper's stopping rule, for separable slopes with all periods hedged
    paths: int = 128  # simulated for the reported value of a lattice's policy
    seed: int = 0  # of those paths, and of the ones that it learns from

    def __post_init__(self) -> None:
        for name, known in (("method", METHODS), ("value_function", VALUE_FUNCTIONS), ("stepsize", STEPSIZES)):
            given = getattr(self, name)
            if given not in known and not (name == "stepsize" and callable(given)):
                raise InputError(f"{name} '{given}' is unknown; {nearest(str(given), known)}")
        lowest = {"gap_bp": 0.001, "time_limit": 0, "max_iterations": 1, "hedged_periods": 1, "hub_scenarios": 1}
        for name, least in (lowest | {"epsilon": 0, "paths": 30, "seed": 0}).items():
            if (given := getattr(self, name)) is not None and not least <= given < math.inf:
                raise InputError(f"{name} is {given}; give a number from {least} up")
