"""Solving, judging and reporting."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api.backtest import backtest
    from .api.evaluate import evaluate
    from .api.hub_scenarios import HubScenarios
    from .api.solve import Result, solve
    from .inputs.problem_file import read_problem
    from .output.export import export
    from .ph.extension import AdpExtension
    from .portfolio.policy import Policy
    from .runtime.errors import Infeasible, SolverError
    from .runtime.options import Options
    from .studies.information import information_values
    from .studies.measures import performance
    from .studies.sweep import compare, sweep

__all__ = [
    "AdpExtension",
    "HubScenarios",
    "Infeasible",
    "Options",
    "Policy",
    "Result",
    "SolverError",
    "backtest",
    "compare",
    "evaluate",
    "export",
    "information_values",
    "performance",
    "read_problem",
    "solve",
    "sweep",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "AdpExtension": ".ph.extension",
    "HubScenarios": ".api.hub_scenarios",
    "Infeasible": ".runtime.errors",
    "Options": ".runtime.options",
    "Policy": ".portfolio.policy",
    "Result": ".api.solve",
    "SolverError": ".runtime.errors",
    "backtest": ".api.backtest",
    "compare": ".studies.sweep",
    "evaluate": ".api.evaluate",
    "export": ".output.export",
    "information_values": ".studies.information",
    "performance": ".studies.measures",
    "read_problem": ".inputs.problem_file",
    "solve": ".api.solve",
    "sweep": ".studies.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
