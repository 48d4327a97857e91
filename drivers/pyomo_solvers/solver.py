"""Finding a solver by Pyomo's name for it, and calling it."""

import signal
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ...scenarios import InputError
from ..lp.program import release_threads
from ..runtime.errors import SolverError
from ..runtime.signals import abandon_if_signalled

_INTERRUPTED = (pyo.TerminationCondition.userInterrupt, pyo.TerminationCondition.resourceInterrupt)
_LINEAR_SOLVERS = ("appsi_highs", "cbc", "glpk", "scip_direct", "gurobi_direct", "cplex_direct", "xpress_direct")


def _is_installed(name: str) -> bool:
    with LoggingIntercept(module="pyomo"):  # it logs a traceback for a name that it does not know
        return bool(pyo.SolverFactory(name).available(exception_flag=False))


def check_installed(name: str) -> None:
    if not _is_installed(name):
        installed = ", ".join(f"pyomo:{other}" for other in _LINEAR_SOLVERS if _is_installed(other))
        raise InputError(
            f"solver 'pyomo:{name}': Pyomo finds no solver '{name}'; install it and put it on the PATH, "
            f"or use one that is here: highs, {installed}"
        )


def refresh(solver: Any, model: pyo.ConcreteModel) -> None:
    """Let a solver see the changes to a model. Pyomo's older persistent solvers see none by themselves."""
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)


def start_cold(solver: Any, model: pyo.ConcreteModel) -> bool:
    """Make a solver forget its basis, from which it may have failed, and say whether the solver had a basis."""
    if keeps_basis := hasattr(solver, "set_instance"):
        solver.set_instance(model)
    return keeps_basis


def solve_model(solver: Any, model: pyo.ConcreteModel) -> Any:
    """Solve a model and return Pyomo's results. An optimal solution is loaded into the model."""
    refresh(solver, model)
    try:
        with LoggingIntercept(module="pyomo.opt"):  # it logs the whole output of a solver that a signal has ended
            results = solver.solve(model, load_solutions=False)
    except NotImplementedError as error:
        if not (suffixes := list(model.component_objects(pyo.Suffix, descend_into=False))):
            raise failure(error) from error
        model.del_component(suffixes[-1])  # some solvers give no reduced costs, or no duals at all
        return solve_model(solver, model)
    except Exception as error:
        raise failure(error) from error
    finally:
        release_threads()
    pass_on_interrupt(results)
    if pyo.check_optimal_termination(results):
        model.solutions.load_from(results)
    return results


def pass_on_interrupt(results: Any) -> None:
    """Raise Ctrl-C again if a solver has caught that signal and only reported it, as SCIP does."""
    if results is not None and results.solver.termination_condition in _INTERRUPTED:
        signal.raise_signal(signal.SIGINT)
        abandon_if_signalled()


def failure(cause: object) -> SolverError:
    """Return the error for a solver's failure; or raise `Abandoned`, if a signal is the likely cause."""
    abandon_if_signalled()
    return SolverError(f'the Pyomo solver failed ({str(cause).strip()}); try another, or solver = "highs"')
