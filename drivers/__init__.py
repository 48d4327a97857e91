"""Solving, judging and reporting."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .adp.policy import Policy
    from .errors import Infeasible, SolverError
    from .evaluation.comparison import compare
    from .evaluation.information import information_values
    from .evaluation.measures import performance
    from .evaluation.walk_forward import backtest
    from .files.problem_file import read_problem
    from .result import Result
    from .running.options import Options
    from .solving import solve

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
    "Infeasible": ".errors",
    "Options": ".running.options",
    "Policy": ".adp.policy",
    "Result": ".result",
    "SolverError": ".errors",
    "backtest": ".evaluation.walk_forward",
    "compare": ".evaluation.comparison",
    "information_values": ".evaluation.information",
    "performance": ".evaluation.measures",
    "read_problem": ".files.problem_file",
    "solve": ".solving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
