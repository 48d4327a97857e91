"""The paper's algorithm on the hub."""

import numpy as np

from ..adp.value_function import ValueFunction
from ..convergence.run import Stop
from ..lp.plan import hold, wealth_by_node
from ..solving.growth import linearisation_point
from .coordinator import Coordinator
from .stagewise import Stagewise


class PaperCoordinator(Coordinator):
    """Steps 1 to 4 of the paper: stagewise scenarios, no bound, and the ε rule or N_max to stop."""

    _scenarios: Stagewise
    N_MAX = 200

    def _subproblems(self, function: ValueFunction) -> Stagewise:
        run = self.run
        scenarios = Stagewise(run, self.layout, self.own, self.states, function)
        if run.model.problem.of == "growth":
            scenarios.linearise(linearisation_point(run, run.best and run.best.plan))
        if not self._resumed:
            scenarios.start(hold(run.model).after, self.terms.unpenalised())
        return scenarios

    def _judge(self, strayed: np.ndarray, moved: np.ndarray) -> None:
        run = self.run
        self._scenarios.learn()
        plan = run.offer(self._project())
        run.iterates.append(wealth_by_node(run.model, plan))
        if run.model.problem.of == "growth":
            self._scenarios.linearise(linearisation_point(run, plan))
        by_node = self.layout.average((strayed**2 + moved**2).sum(axis=2, keepdims=True))
        if np.sqrt(by_node.max()) < run.options.epsilon:
            raise Stop("converged")
        if run.options.max_iterations is None and self._count >= self.N_MAX:
            raise Stop("limit")
        run.step(patience=None)
        self._rescale()
