"""Our scenario models, for an mpi-sppy hub that a user runs."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from ...models import Problem
from ..convergence.clock import Progress
from ..ph.pyomo_scenarios import PyomoScenarios
from ..runtime.errors import SolverError
from ..runtime.options import Options
from ..runtime.ranks import Communicator, launched_ranks
from ..runtime.signals import Interruption
from ..solving.job import Job, check_arguments
from ..solving.methods import Controls, check_for_a_stock_hub
from .solve import Result


class HubScenarios:
    """A problem's scenario subproblems as Pyomo models, to read or to give to a hub of your own with `AdpExtension`.

    Making this object learns the first cuts, so under mpiexec every rank must make it. It serves one run of one hub.

    Args:
        problem: The problem to optimize. Utility of growth is refused, since it takes a series of runs.
        options: The options, whose method must be "ph-adp" with cuts, or "ph". The hub's own options name its solver.
        progress: A function that is called on rank 0 with each line of the log, as in `solve`.
        comm: The mpi4py communicator that the hub will have; by default, all ranks that were launched.

    Example:
        HubScenarios(problem).create("scenario0").pprint()
    """

    def __init__(
        self,
        problem: Problem,
        options: Options | None = None,
        *,
        progress: Callable[[Progress], None] | None = None,
        comm: Any = None,
    ) -> None:
        options = options or Options()
        check_arguments(problem, options)
        check_for_a_stock_hub(problem, options)
        ranks = launched_ranks() if comm is None else Communicator(comm)
        self._job = job = Job(problem, options, ranks, Interruption(), Controls(progress))
        with job.explaining():
            job.method.start(job.run)
        self._hedging = job.method.hedging(PyomoScenarios, job.explaining)

    @property
    def names(self) -> list[str]:
        """The hub's `all_scenario_names`: scenario0, scenario1, ... Each is a bundle of paths."""
        return list(self._hedging.bundles.names)

    @property
    def node_names(self) -> list[str] | None:
        """The hub's `all_nodenames`; None if only today's decision is hedged."""
        return self._hedging.bundles.hub_tree()

    def create(self, name: str) -> pyo.ConcreteModel:
        """Return one scenario's Pyomo model. Give this method to the hub as its `scenario_creator`.

        Args:
            name: One of `names`.
        """
        return self._hedging.create(name)

    def result(self) -> Result:
        """Return the best policy, once the hub has ended.

        Its status is "limit" if the hub ended before the gap was met.

        Under mpiexec every rank calls this.
        """
        with self._job.explaining():
            if not self._job.confirm():
                raise SolverError("the hub ended before it had a policy that meets every rule; give it more iterations")
        return Result(**vars(self._job.answer(self._hedging.status or "limit")))
