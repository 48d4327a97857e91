"""How to solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from ...scenarios import InputError
from ...scenarios.errors import nearest

METHODS = ("ef", "ph", "ph-adp", "adp")
VALUE_FUNCTIONS = ("cuts", "plain-cuts", "separable")
STEPSIZES: dict[str, Callable[[int], float]] = {
    "harmonic": lambda n: 8 / (n + 20),
    "polynomial": lambda n: n ** (-2 / 3),
}
MAX_PATHS = 1_000_000
_COUNTS = {"max_iterations": 1, "hedged_periods": 1, "hub_scenarios": 1, "paths": 30, "seed": 0}  # each with its least
_LEAST = _COUNTS | {"gap_bp": 0.001, "time_limit": 0, "epsilon": 0, "yearly_gap_bp": 0}


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve: the keys of a problem file's [solve] table.

    Args:
        method: "ph-adp", progressive hedging of the first decisions with learned value functions for the rest; "adp",
            the same value functions with today's decision solved directly; "ph", progressive hedging of all decisions;
            or "ef", the extensive form.
        gap_bp: Stop when the policy's value and the bound are this many basis points apart; at least 0.001.
        time_limit: Stop early after so many seconds. A run always goes on until it has a policy.
        max_iterations: Stop early after so many iterations.
        hedged_periods: The number of decisions, from today on, that "ph-adp" hedges. Above 1 it needs a tree.
        hub_scenarios: Paths are bundled into about this many scenarios for the hub, or one a rank if that is more.
        value_function: "cuts", on the certainty equivalent where that is concave; "plain-cuts", always on expected
            utility; or "separable", the paper's slopes, which prove no bound.
        stepsize: For separable slopes: "harmonic", 8/(n+20); "polynomial", 1/n^(2/3); or a function of the update's
            number n, from 1.
        epsilon: The ε of the paper's stopping rule, for separable slopes with all periods hedged.
        paths: The number that are simulated for the reported value of a large lattice's policy; from 30 to a million.
        seed: Of those paths, and of the ones that the policy learns from.
        solver: "highs" compiles the scenario models and solves them warm, which is by far the fastest. "pyomo:NAME"
            solves the Pyomo models themselves, by the solver that Pyomo knows as NAME, such as "pyomo:cbc".
        yearly_gap_bp: Stop at this gap for each year of the horizon, if that is wider than `gap_bp`.

    Example:
        Options(method="adp", gap_bp=0.1, time_limit=60)
    """

    method: str = "ph-adp"
    gap_bp: float = 1.0
    time_limit: float | None = None
    max_iterations: int | None = None
    hedged_periods: int = 1
    hub_scenarios: int = 4
    value_function: str = "cuts"
    stepsize: str | Callable[[int], float] = "harmonic"
    epsilon: float = 1e-3
    paths: int = 128
    seed: int = 0
    solver: str = "highs"
    yearly_gap_bp: float | None = None

    def __post_init__(self) -> None:
        for name, known in (("method", METHODS), ("value_function", VALUE_FUNCTIONS), ("stepsize", STEPSIZES)):
            given = getattr(self, name)
            if not ((isinstance(given, str) and given in known) or (name == "stepsize" and callable(given))):
                raise InputError(f"{name} '{given}' is unknown; {nearest(str(given), known)}")
        for name, least in _LEAST.items():
            if (given := getattr(self, name)) is None and getattr(Options, name) is None:
                continue
            is_number = isinstance(given, Real)
            if not (is_number and least <= given < math.inf):
                raise InputError(f"{name} is {given!s:.40}; give a number from {least} up")
            if name in _COUNTS:
                if given != int(given):
                    raise InputError(f"{name} is {given}; give a whole number")
                object.__setattr__(self, name, int(given))
        if self.paths > MAX_PATHS:
            raise InputError(f"{self.paths:,} paths exceed the limit of {MAX_PATHS:,}; a few hundred usually do")
        if self.solver != "highs" and not pyomo_solver(self):
            name = str(self.solver).rpartition(":")[2].strip() or "cbc"
            raise InputError(f"solver '{self.solver}' is unknown; use highs, or one of Pyomo's as in pyomo:{name}")


def target_bp(options: Options, years: float) -> float:
    """The gap at which a run over so long a horizon may stop."""
    return max(options.gap_bp, (options.yearly_gap_bp or 0) * years)


def pyomo_solver(options: Options) -> str | None:
    """Pyomo's name for the solver, unless the models are to be compiled."""
    family, _, name = str(options.solver).partition(":")
    return name.strip() or None if family == "pyomo" else None
