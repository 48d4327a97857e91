"""The options of a solve, with their defaults and their checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from ...scenarios import InputError
from ...scenarios.errors import nearest

METHODS = ("ef", "ph", "ph-adp", "adp")
VALUE_FUNCTIONS = ("cuts", "plain-cuts", "separable")
# These are the stepsize rules of Fulga (2009), as functions of the number of the update.
STEPSIZES: dict[str, Callable[[int], float]] = {
    "harmonic": lambda n: 8 / (n + 20),
    "polynomial": lambda n: n ** (-2 / 3),
}
MAX_PATHS = 1_000_000
# These are the least values of the options that are whole numbers, and then of all the options that are numbers.
_LEAST_COUNTS = {"max_iterations": 1, "hedged_periods": 1, "hub_scenarios": 1, "paths": 30, "seed": 0}
_LEAST = _LEAST_COUNTS | {"gap_bp": 0.001, "time_limit": 0, "epsilon": 0, "yearly_gap_bp": 0}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a solve. They are the keys of a problem file's [solve] table.

    Args:
        method: "ph-adp", progressive hedging of the first decisions with learned value functions for the rest; "adp",
            the same value functions with today's decision solved directly; "ph", progressive hedging of all decisions;
            or "ef", the extensive form.
        gap_bp: Stop when the policy's value and the bound are this many basis points apart; at least 0.001.
        time_limit: Stop early after this many seconds. A run always goes on until it has a policy.
        max_iterations: Stop early after this many iterations.
        hedged_periods: The number of decisions, from today on, that "ph-adp" hedges. More than 1 needs a tree.
        hub_scenarios: The hub bundles paths into about this many scenarios, or into one for each rank if that is more.
        value_function: "cuts", which are Benders cuts on the certainty equivalent where that is concave; "plain-cuts",
            which are always on expected utility; or "separable", the slopes of Fulga (2009), which prove no bound.
        stepsize: The stepsize rule for separable slopes: "harmonic", 8/(n+20); "polynomial", 1/n^(2/3); or a function
            of the update's number n, which starts at 1.
        epsilon: The ε of the paper's stopping rule, for separable slopes with all periods hedged.
        paths: The number of paths that are simulated to value a policy on a large lattice, from 30 to a million.
        seed: The seed for those paths, and for the paths that the policy learns from.
        solver: "highs" compiles the scenario models and uses warm starts, which is by far the fastest. "pyomo:NAME"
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
            value = getattr(self, name)
            if not ((isinstance(value, str) and value in known) or (name == "stepsize" and callable(value))):
                raise InputError(f"{name} '{value}' is unknown; {nearest(str(value), known)}")
        for name, least in _LEAST.items():
            value, default = getattr(self, name), getattr(Options, name)
            if value is None and default is None:
                continue
            is_number = isinstance(value, Real)
            if not (is_number and least <= value < math.inf):
                raise InputError(f"{name} is {value!s:.40}; give a number from {least} up")
            if name in _LEAST_COUNTS:
                if value != int(value):
                    raise InputError(f"{name} is {value}; give a whole number")
                object.__setattr__(self, name, int(value))
        if self.paths > MAX_PATHS:
            raise InputError(f"{self.paths:,} paths exceed the limit of {MAX_PATHS:,}; a few hundred usually do")
        if self.solver != "highs" and not pyomo_solver(self):
            name = str(self.solver).rpartition(":")[2].strip() or "cbc"
            raise InputError(f"solver '{self.solver}' is unknown; use highs, or one of Pyomo's as in pyomo:{name}")


def target_bp(options: Options, years: float) -> float:
    """Return the gap, in basis points, at which a run with a horizon of this many years may stop."""
    return max(options.gap_bp, (options.yearly_gap_bp or 0) * years)


def pyomo_solver(options: Options) -> str | None:
    """Return Pyomo's name for the chosen solver, or None if the models are to be compiled for HiGHS."""
    family, _, name = str(options.solver).partition(":")
    return (name.strip() or None) if family == "pyomo" else None
