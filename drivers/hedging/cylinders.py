"""The module that lets mpi-sppy's own driver, generic_cylinders, solve a problem file.

The driver finds the public functions here by their names. docs/guides/mpi-sppy.md has the commands.

By default each scenario is a whole path, and spokes give the bounds. With --adp, the hub runs `AdpExtension` alone.
"""

import contextlib
import os
import re
import sys
from typing import Any

import pyomo.environ as pyo
from mpi4py import MPI

from ...scenarios import InputError
from ..api.hub_scenarios import HubScenarios
from ..cli.terminal import ProgressLog, show
from ..inputs.problem_file import read_problem
from ..output import solve_wording
from ..output.export import how_to_recover
from ..ph.extension import AdpExtension
from ..ph.sppy import add_extension, fixer_list
from ..runtime.errors import Infeasible, SolverError, describe
from ..runtime.ranks import launched_ranks
from ..solving.methods import linear_model
from .whole_paths import WholePaths

# --fixer fixes a variable once its standard deviation over the scenarios has stayed this small for so many iterations.
_FIXER_DEVIATION, _FIXER_ITERATIONS = 1e-5, 10  # the deviation is in multiples of initial wealth


def inparser_adder(cfg: Any) -> None:
    """Add our flags to the driver's command line, and make errors print as one line."""
    cfg.add_to_config("problem", "a hedgetree problem file", str, None)
    cfg.add_to_config("adp", "learn the later periods with hedgetree's AdpExtension, in place of spokes", bool, False)
    cfg.add_to_config("out", "with --adp, a folder for the files of hedgetree solve", str, None)
    cfg.add_branching_factors()
    if not os.environ.get("HEDGETREE_TRACEBACK"):
        launched_ranks()  # this is a collective call, so it cannot wait until one rank has an error
        sys.excepthook = _show_error


def _show_error(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
    """Print one line in place of Python's traceback, whether hedgetree or mpi-sppy raised the error."""
    ranks = launched_ranks()
    with contextlib.suppress(BaseException), ranks.together(_describe):
        raise error  # `together` aborts all ranks, unless each of them has an error too
    if ranks.rank == 0:
        print(f"error: {_describe(error)[0]}", file=sys.stderr)
    if ranks.size > 1:
        MPI.Finalize()  # or mpi4py would abort, with a message of its own


def _describe(error: BaseException) -> tuple[str, int]:
    """Return the message and the exit status for an error, which may be one of mpi-sppy's."""
    message, status = describe(error)
    if isinstance(error, InputError | Infeasible | SolverError | KeyboardInterrupt):
        return message, status
    if re.search("quadratic|degree", str(error), re.I):
        return "these options of mpi-sppy need a solver of quadratic programs, which this solver is not", status
    one_line = " ".join(message.split())
    return f"mpi-sppy stopped with {one_line}; docs/guides/mpi-sppy.md lists the options that work", status


def kw_creator(cfg: Any) -> dict[str, Any]:
    """Read the problem, tell mpi-sppy the number of scenarios, and return the keywords for `scenario_creator`."""
    if cfg.problem is None:
        raise InputError("name a problem file with --problem")
    problem, options = read_problem(cfg.problem)
    if cfg.adp:
        if cfg.EF:
            raise InputError("--adp is for a hub; leave it out to solve the extensive form")
        scenarios = HubScenarios(problem, options, progress=ProgressLog())
        cfg.quick_assign("num_scens", int, len(scenarios.names))
        cfg.quick_assign("tunes_rho", bool, cfg.default_rho is None)
        cfg.default_rho = cfg.default_rho or 1.0  # the driver insists on one
        return {"scenarios": scenarios}
    model = linear_model(problem)
    branchings = [list(model.tree.branchings(period)) for period in range(problem.periods)]
    if any(len(groups) > 1 for groups in branchings):
        raise InputError(f"{cfg.problem}: mpi-sppy needs a balanced tree here; add --adp, or use hedgetree solve")
    cfg.branching_factors = [groups[0].probability.shape[1] for groups in branchings]
    paths = WholePaths(model)
    if paths.tangents.factor != 1 and MPI.COMM_WORLD.rank == 0:
        print(how_to_recover(paths.tangents.offset, paths.tangents.factor))
    return {"scenarios": paths}


def id_fix_list_fct(scenario: pyo.ConcreteModel) -> tuple[None, list[tuple]]:
    """Tell --fixer to fix each of today's variables once the scenarios agree on it. Later variables cannot be fixed."""
    return None, fixer_list(scenario, _FIXER_DEVIATION, _FIXER_ITERATIONS)


def scenario_names_creator(num_scens: int, start: int | None = None) -> list[str]:
    return [f"scen{(start or 0) + number}" for number in range(num_scens)]


def scenario_creator(name: str, scenarios: WholePaths | HubScenarios) -> pyo.ConcreteModel:
    return scenarios.create(name)


def hub_and_spoke_dict_callback(hub_dict: dict[str, Any], spokes: list, cfg: Any) -> None:
    """Give mpi-sppy's hub hedgetree's bundled scenarios and `AdpExtension`, if the command has --adp."""
    if not cfg.adp:
        return
    if spokes:
        raise InputError("a spoke would treat the learned value functions as exact; leave the spokes out, or --adp")
    hub = hub_dict["opt_kwargs"]
    scenarios = hub["scenario_creator_kwargs"]["scenarios"]
    hub["all_scenario_names"], hub["all_nodenames"] = scenarios.names, scenarios.node_names
    if cfg.tunes_rho:
        hub["options"]["defaultPHrho"] = AdpExtension.TUNED_RHO
    add_extension(hub_dict, AdpExtension)


def scenario_denouement(rank: int, name: str, scenario: pyo.ConcreteModel) -> None:
    """Do nothing. mpi-sppy requires this hook, but its own output is enough."""


def custom_writer(wheel: Any, cfg: Any) -> None:
    """Print the result and write its files, if the command has --adp. mpi-sppy calls this hook on every rank."""
    if not cfg.adp:
        return
    result = wheel.hub_dict["opt_kwargs"]["scenario_creator_kwargs"]["scenarios"].result()
    if wheel.global_rank == 0:
        if cfg.out is not None:
            result.write(cfg.out)
        show(solve_wording.orders_table(result), facts=solve_wording.summary_facts(result))
