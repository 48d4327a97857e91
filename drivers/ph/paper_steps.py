"""The paper's algorithm on the hub."""

import numpy as np

from ..convergence.run import Stop
from ..lp.plan import hold, linearisation_point, wealth_by_node
from .coordinator import Coordinator
from .stagewise import Stagewise


class PaperCoordinator(Coordinator):
    """Steps 1 to 4 of the paper: stagewise scenarios, no bound, and the ε rule or N_max to stop."""

    _scenarios: Stagewise
    epsilon = 1e-3
    n_max: float = 200

    def _subproblems(self) -> Stagewise:
        run = self.run
        self.iterates: list[np.ndarray] = []  # wealth by node, at each iteration
        scenarios = Stagewise(run, self.bundles, self._passes.function)
        if not run.model.objective.concave:
            scenarios.linearise(linearisation_point(run.model, run.bounds.incumbent and run.bounds.incumbent.plan))
        if not self.tuner.has_consensus:
            scenarios.start(hold(run.model), self.tuner.terms.unpenalised())
        return scenarios

    def _judge(self) -> None:
        run, tuner = self.run, self.tuner
        self._scenarios.learn()
        nearest = self._nearest_plan()
        plan = run.bounds.offer(nearest) or nearest
        self.iterates.append(wealth_by_node(run.model, plan.after))
        if not run.model.objective.concave:
            self._scenarios.linearise(linearisation_point(run.model, plan))
        by_node = self.bundles.average((tuner.strayed**2 + tuner.moved**2).sum(axis=2, keepdims=True))
        if np.sqrt(by_node.max()) < self.epsilon and tuner.count > 1:
            raise Stop("converged")
        if tuner.count >= self.n_max:
            raise Stop("limit")
        run.end_round(patience=None)
        tuner.rescale()
