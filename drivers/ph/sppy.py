"""The adapter to mpi-sppy. No other file imports it, or touches its private members."""

from __future__ import annotations

import contextlib
import io
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverResults, TerminationCondition

from ...scenarios import InputError
from ..pyomo_solvers.solver import failure, refresh, start_cold
from ..runtime.ranks import INSTALL_MPI
from ..runtime.signals import Abandoned, alone
from .bundles import Bundles, hub_node_names

try:
    with contextlib.redirect_stdout(io.StringIO()):  # it prints when imported
        import mpisppy
        from mpisppy import MPI
        from mpisppy.extensions.extension import Extension, MultiExtension
        from mpisppy.extensions.fixer import Fixer_tuple
        from mpisppy.opt.ph import PH
        from mpisppy.scenario_tree import ScenarioNode
except RuntimeError as error:
    raise InputError(f"mpi4py is installed but finds no MPI library; uninstall it, or {INSTALL_MPI}") from error

__all__ = ["Extension"]
ALONE = getattr(MPI, "COMM_SELF", MPI.COMM_WORLD)  # mpi-sppy's stand-in for mpi4py has only the second
NO_ONES_RHO = float("1")  # a ρ that nobody has set, which is told from a user's 1.0 by being this very object


def place_in_tree(model: pyo.ConcreteModel, probability: float, nodes: Sequence[tuple[str, float, list]]) -> None:
    """Tell mpi-sppy a scenario's nodes from the root on, each as (name, conditional probability, hedged variables)."""
    model._mpisppy_probability, model._mpisppy_node_list, parent = probability, [], None
    for stage, (name, chance, variables) in enumerate(nodes, 1):
        model._mpisppy_node_list.append(ScenarioNode(name, chance, stage, 0, variables, model, parent_name=parent))
        parent = name


def fixer_list(scenario: Any, spread: float, iterations: int) -> list[tuple]:
    """Return the entries that make mpi-sppy's Fixer fix each of today's variables that keeps within a spread."""
    todays = scenario._mpisppy_node_list[0].nonant_vardata_list
    return [Fixer_tuple(variable, th=spread, nb=iterations) for variable in todays]


def add_extension(hub_dict: dict[str, Any], extension: type) -> None:
    """Add an extension to the hub that mpi-sppy's generic_cylinders has described."""
    from mpisppy.utils.cfg_vanilla import extension_adder  # importing it makes log files

    extension_adder(hub_dict, extension)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence mpi-sppy's timed messages for a while."""
    stream, mpisppy.tt_timer.ostream = mpisppy.tt_timer.ostream, None
    try:
        yield
    finally:
        mpisppy.tt_timer.ostream = stream


class HubState:
    """This rank's part of any PH hub. Arrays are (local scenarios, shared dates, states)."""

    def __init__(self, opt: Any, shape: tuple[int, int]) -> None:
        """`shape` is that of one scenario's hedged variables."""
        self._opt, self._shape = opt, (len(opt.local_scenarios), *shape)
        self.models: list[Any] = list(opt.local_scenarios.values())
        self._names = {id(model): name for name, model in opt.local_scenarios.items()}
        self._entries: dict[str, list[Any]] = {}
        self._our_rho: list[float] = [NO_ONES_RHO] * int(np.prod(self._shape))  # the objects that we last wrote

    @cached_property
    def variables(self) -> list[Any]:
        """The hedged variables of all local scenarios, in flat order."""
        return [variable for model in self.models for variable in model._mpisppy_data.nonant_indices.values()]

    def _parameters(self, name: str) -> list[Any]:
        if name not in self._entries:
            self._entries[name] = [
                getattr(model._mpisppy_model, name)[key]
                for model in self.models
                for key in model._mpisppy_data.nonant_indices
            ]
        return self._entries[name]

    def _read(self, name: str) -> np.ndarray:
        return np.array([entry._value for entry in self._parameters(name)], float).reshape(self._shape)

    def _flat(self, values: np.ndarray) -> list[float]:
        """Return the values of the shared dates in flat order, from an array that may have later dates too."""
        return values[:, : self._shape[1]].ravel().tolist()

    def leave_terms_to_the_models(self) -> None:
        """Stop the hub from adding price and penalty terms, since our models have their own."""
        opt = self._opt
        if self.models and not opt._deferred_ph_attach:
            raise InputError("AdpExtension needs the hub's own terms left off; run it with ph_main()")
        opt._deferred_ph_attach = False  # or it adds its terms to each objective after iteration 0
        opt._prox_approx = True  # or it takes the objective for a quadratic one
        opt.prox_approx_tol = np.inf  # and that linearisation has nothing to refine
        for model in self.models:
            model._mpisppy_data.xsqvar_prox_approx = {}

    def prices(self) -> np.ndarray:
        """Return the multipliers, W."""
        return self._read("W")

    def consensus(self) -> np.ndarray:
        """Return the averages, x̄."""
        return self._read("xbars")

    def users_rho(self) -> np.ndarray:
        """Return ρ where anyone but us has set it, and NaN elsewhere."""
        pairs = zip(self._parameters("rho"), self._our_rho, strict=True)
        return np.array([np.nan if e._value is ours else e._value for e, ours in pairs], float).reshape(self._shape)

    def set_prices(self, prices: np.ndarray) -> None:
        for entry, value in zip(self._parameters("W"), self._flat(prices), strict=True):
            entry._value = value

    def offer_rho(self, rho: np.ndarray) -> None:
        """Set ρ wherever no user has set it."""
        for place, (entry, value) in enumerate(zip(self._parameters("rho"), self._flat(rho), strict=True)):
            if entry._value is self._our_rho[place]:
                entry._value = self._our_rho[place] = value

    def set_decisions(self, after: np.ndarray) -> None:
        for variable, value in zip(self.variables, self._flat(after), strict=True):
            variable._value = value

    def refresh(self, model: pyo.ConcreteModel) -> None:
        """Let a model's solver see what has changed in the model."""
        refresh(model._solver_plugin, model)

    def is_solved(self, model: pyo.ConcreteModel) -> bool:
        return model._mpisppy_data.solution_available

    def solve_again(self, model: pyo.ConcreteModel) -> bool:
        """Solve a model as the hub does, but unseen by extensions, and say whether there is a solution."""
        opt = self._opt
        extensions, opt.extensions = opt.extensions, None
        try:
            self.refresh(model)
            opt.solve_one(None, self._names[id(model)], model)
            if not self.is_solved(model) and start_cold(model._solver_plugin, model):
                opt.solve_one(None, self._names[id(model)], model)
        finally:
            opt.extensions = extensions
        return self.is_solved(model)

    def stop(self) -> None:
        """End the hub's loop. This must be called in `miditer`."""
        self._opt.conv = -np.inf


class SpareRank:
    """A stand-in for the hub on a rank that has no scenario, but helps with the passes."""

    def __init__(self, hedging: object) -> None:
        self.hedging, self.local_scenarios, self.conv = hedging, dict[str, Any](), 0.0


class _HubOptions(dict):
    """The hub's options, which give a helpful error when an extension needs one that is missing."""

    def __missing__(self, key: str) -> None:
        raise _MissingOption(
            f"an extension needs the hub's option '{key}'; in a subclass of it, set opt.options['{key}'] before "
            "calling super().__init__(opt), or run a hub of your own with HubScenarios"
        )


class _MissingOption(InputError, KeyError):
    """This error is a KeyError too, since mpi-sppy catches that for the options that it can do without."""

    __str__ = InputError.__str__


class Hub(PH):
    """Stock PH, with our split of scenarios among ranks. It stops when an extension says so."""

    def __init__(
        self, bundles: Bundles, create: Callable, solver: str, comm: Any, extensions: Sequence[type[Extension]]
    ) -> None:
        self._bundles, self._node_names = bundles, hub_node_names(bundles.tree, bundles.depth - 1)
        self._is_watched = len(extensions) > 1
        options = {"solver_name": solver, "PHIterLimit": sys.maxsize, "defaultPHrho": NO_ONES_RHO, "convthresh": 0}
        options |= {"verbose": False, "display_progress": False, "toc": False, "turn_off_names_check": True}
        super().__init__(
            _HubOptions(options),
            bundles.names,
            create,
            all_nodenames=bundles.hub_tree(),
            mpicomm=comm,
            extensions=MultiExtension,
            extension_kwargs={"ext_classes": extensions},
        )

    def _calculate_scenario_ranks(self) -> None:
        """Use the bundles' split. The stock split can lose a scenario to rounding, and takes quadratic time."""
        local = self._bundles.of_rank(self.cylinder_rank)
        self.local_scenario_names = [self.all_scenario_names[number] for number in local]

    def _create_communicators(self) -> None:
        """Let nodes on the same ranks share a communicator. One for each node would soon exhaust MPICH's 2,046."""
        bundles = self._bundles
        self._by_ranks = {(0, self.n_proc - 1): self.mpicomm}
        for nodes in bundles.nodes[:, : bundles.depth].T:
            distinct, first, count = np.unique(nodes, return_index=True, return_counts=True)
            for node, low, high in zip(distinct, bundles.rank[first], bundles.rank[first + count - 1], strict=True):
                inside = low <= self.cylinder_rank <= high
                if (low, high) not in self._by_ranks:
                    self._by_ranks[low, high] = self.mpicomm.Split(0 if inside else MPI.UNDEFINED, self.cylinder_rank)
                if inside:
                    self.comms[self._node_names[node]] = self._by_ranks[low, high]

    def free(self) -> None:
        for comm in self._by_ranks.values():
            if comm is not self.mpicomm and comm != MPI.COMM_NULL:
                comm.Free()

    def convergence_diff(self) -> float | None:
        """Work out the stock measure of convergence only if a user's extension may read it. We stop on the gap."""
        return super().convergence_diff() if self._is_watched else None

    def solve_one(self, solver_options: Any, name: str, model: Any, **options: Any) -> float:
        """An abandoned solve is passed over. The ranks learn of it together, when they share their decisions."""
        with contextlib.suppress(Abandoned), alone(), LoggingIntercept(module="pyomo.opt"):
            return self._solve_one(solver_options, name, model, **options)
        model._mpisppy_data.solution_available = False
        return 0.0

    def _solve_one(self, solver_options: Any, name: str, model: Any, **options: Any) -> float:
        try:
            return super().solve_one(solver_options, name, model, **options | {"gripe": False})
        except Exception as error:
            if model._mpisppy_data.__dict__.get("solution_available", True):
                raise  # from an extension's hook
            raise failure(error) from error


class CompiledHub(Hub):
    """A hub whose scenarios are solved as compiled LPs before its loop comes to them. It only calls the hooks."""

    _OPTIMAL = SolverResults()
    _OPTIMAL.solver.termination_condition = TerminationCondition.optimal

    def _create_solvers(self, *_: Any, **__: Any) -> None:
        for model in self.local_scenarios.values():
            model._solver_plugin, data = None, model._mpisppy_data
            data.solution_available, data.outer_bound, data.inner_bound = True, np.inf, -np.inf

    def solve_one(self, solver_options: Any, name: str, model: Any, **options: Any) -> float:
        self.extobject.pre_solve(model)
        self.extobject.post_solve(model, self._OPTIMAL)
        return 0.0
