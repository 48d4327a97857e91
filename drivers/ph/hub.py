"""mpi-sppy's progressive hedging hub, running on our compiled scenarios. Nothing else imports mpi-sppy.

The hub keeps the loop, the averages x̄ over its node communicators, and the multiplier update. Its scenario
models hold just the hedged variables; solving is handed to the warm LPs.
"""

from __future__ import annotations

import contextlib
import io
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from ...scenarios import InputError
from ..runtime.ranks import INSTALL_MPI

try:
    with contextlib.redirect_stdout(io.StringIO()):  # it prints when imported
        import mpisppy
        from mpisppy import MPI
        from mpisppy.extensions.extension import Extension
        from mpisppy.opt.ph import PH
        from mpisppy.scenario_tree import ScenarioNode
except RuntimeError as error:
    raise InputError(f"mpi4py is installed but finds no MPI library; uninstall it, or {INSTALL_MPI}") from error

from ...models.extensive import hub_node_names

if TYPE_CHECKING:
    from .coordinator import Coordinator

_OPTIONS = {
    "solver_name": "highs",
    "PHIterLimit": sys.maxsize,
    "defaultPHrho": 1.0,
    "convthresh": 0,  # its own test ignores the dual residual; we stop on the gap
    "verbose": False,
    "display_progress": False,
    "toc": False,
    "turn_off_names_check": True,
}


class AdpExtension(Extension):
    """Between the multiplier update and the next solves: price the consensus, prove a bound, learn."""

    def miditer(self) -> None:
        self.opt.coordinator.review(self.opt.read("W"), self.opt.read("xbars"))


class Hub(PH):
    def __init__(self, coordinator: Coordinator, comm: Any) -> None:
        self.coordinator, self._bundles = coordinator, coordinator.bundles
        self._node_names = hub_node_names(self._bundles.tree, self._bundles.depth)
        self._entries: dict[str, list[Any]] = {}
        names = [f"scenario{number}" for number in range(self._bundles.count)]
        nodes = self._node_names if self._bundles.depth > 1 else None
        super().__init__(
            dict(_OPTIONS), names, self._slim_model, all_nodenames=nodes, mpicomm=comm, extensions=AdpExtension
        )

    def _slim_model(self, name: str) -> pyo.ConcreteModel:
        bundles, number = self._bundles, int(name.removeprefix("scenario"))
        model = pyo.ConcreteModel(name)
        model.after = pyo.Var(range(bundles.depth), range(self.coordinator.tuner.decisions.shape[2]), initialize=0.0)
        model.utility = pyo.Objective(expr=0, sense=pyo.maximize)
        model._mpisppy_probability = float(bundles.probability[number])
        model._mpisppy_node_list = [
            ScenarioNode(
                self._node_names[node],
                float(bundles.tree.probability[node]),
                date + 1,
                0,
                [model.after[date, state] for state in range(self.coordinator.tuner.decisions.shape[2])],
                model,
            )
            for date, node in enumerate(bundles.nodes[number, : bundles.depth])
        ]
        return model

    def _calculate_scenario_ranks(self) -> None:
        """The stock split can lose a scenario to rounding, and takes quadratic time."""
        self.local_scenario_names = [self.all_scenario_names[number] for number in self.coordinator.own]

    def _create_communicators(self) -> None:
        """Nodes on the same ranks share a communicator. One a node would soon exhaust MPICH's 2,046."""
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

    def _create_solvers(self, *_: Any, **__: Any) -> None:
        for scenario in self.local_scenarios.values():
            scenario._solver_plugin = None  # the coordinator has the solvers

    def attach_PH_to_objective(self, *_: Any, **__: Any) -> None:
        self._prox_approx = True  # the penalty is in the LPs; this also keeps their errors from being reworded

    def convergence_diff(self) -> None:
        return None

    def solve_loop(self, *_: Any, **__: Any) -> None:
        decisions = self.coordinator.solve()
        own, terms = self.coordinator.own, self.coordinator.tuner.terms
        self._write("after", decisions[own])
        self._write("W", terms.price[own])  # changed only by a rescaling or a checkpoint
        self._write("rho", terms.rho[own])
        for scenario in self.local_scenarios.values():
            data = scenario._mpisppy_data
            data.solution_available, data.outer_bound, data.inner_bound = True, np.inf, -np.inf

    def _of(self, name: str) -> list[Any]:
        """The Pyomo entries of a variable or parameter, by scenario, date and state."""
        if name not in self._entries:
            self._entries[name] = [
                variable if name == "after" else getattr(scenario._mpisppy_model, name)[key]
                for scenario in self.local_scenarios.values()
                for key, variable in scenario._mpisppy_data.nonant_indices.items()
            ]
        return self._entries[name]

    def read(self, name: str) -> np.ndarray:
        values = np.array([entry._value for entry in self._of(name)], float)
        return values.reshape(len(self.local_scenarios), self._bundles.depth, -1)

    def _write(self, name: str, values: np.ndarray) -> None:
        for entry, value in zip(self._of(name), values[:, : self._bundles.depth].ravel().tolist(), strict=True):
            entry._value = value


def hedge(coordinator: Coordinator) -> None:
    """Ends by raising Stop. Ranks beyond the number of scenarios stay out of the hub, but help with ADP."""
    mpisppy.tt_timer.ostream = None
    ranks, in_hub = coordinator.run.ranks, bool(len(coordinator.own))
    comm = getattr(MPI, "COMM_SELF", MPI.COMM_WORLD)  # without mpi4py, its stand-in has only the latter
    with contextlib.ExitStack() as cleanup:
        if ranks.size > 1:
            comm = ranks.comm.Split(int(in_hub), ranks.rank)
            cleanup.callback(comm.Free)
        if in_hub:
            hub = Hub(coordinator, comm)
            cleanup.callback(hub.free)
            hub.ph_main(finalize=False)
        nothing = np.zeros((0, coordinator.bundles.depth, coordinator.tuner.decisions.shape[2]))
        while True:
            coordinator.solve()
            coordinator.review(nothing, nothing)
