"""Solving, judging and reporting."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .adp.policy import Policy
    from .inputs.problem_file import read_problem
    from .runtime.errors import Infeasible, SolverError
    from .runtime.options import Options
    from .solving.result import Result
    from .solving.solver import solve
    from .studies.comparison import compare
    from .studies.information import information_values
    from .studies.measures import performance
    from .studies.walk_forward import backtest

__all__ = [
    "Infeasible",
    "Options",
    "Policy",
    "Result",
    "SolverError",
    "backtest",
    "compare",
    "information_values",
    "performance",
    "read_problem",
    "solve",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Infeasible": ".runtime.errors",
    "Options": ".runtime.options",
    "Policy": ".adp.policy",
    "Result": ".solving.result",
    "SolverError": ".runtime.errors",
    "backtest": ".studies.walk_forward",
    "compare": ".studies.comparison",
    "information_values": ".studies.information",
    "performance": ".studies.measures",
    "read_problem": ".inputs.problem_file",
    "solve": ".solving.solver",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
