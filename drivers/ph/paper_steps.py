"""The paper's algorithm on the hub."""

import math

import numpy as np

from ..convergence.run import Stop
from ..simulation.plan import hold, linearisation_point, wealth_by_node
from .consensus import Consensus
from .extension import AdpExtension
from .paper import Stagewise

_N_MAX = 200  # unless max_iterations is given


class PaperExtension(AdpExtension):
    """Steps 1 to 4 of the paper: stagewise scenarios, no bound, and the ε rule or N_max to stop."""

    _scenarios: Stagewise

    def _begin(self) -> None:
        """Step 1."""
        model, incumbent = self._run.model, self._run.bounds.incumbent
        self._consensus = Consensus(self._run, self._bundles.periods, self._passes.function)
        self._scenarios.linearise(linearisation_point(model, incumbent and incumbent.plan))
        if not self._tuner.has_consensus:
            self._scenarios.learn_first_slopes(hold(model), self._tuner.terms.unpenalised())

    def _review(self) -> None:
        """Step 4."""
        run, tuner, options = self._run, self._tuner, self._hedging.options
        self._scenarios.learn()
        nearest = self._nearest_plan()
        plan = run.bounds.offer(nearest) or nearest
        self._hedging.watch(wealth_by_node(run.model, plan.after))
        self._scenarios.linearise(linearisation_point(run.model, plan))
        by_node = self._bundles.average((tuner.strayed**2 + tuner.moved**2).sum(axis=2, keepdims=True))
        if np.sqrt(by_node.max()) < options.epsilon and tuner.count > 1:
            raise Stop("converged")
        if tuner.count >= (math.inf if options.max_iterations else _N_MAX):
            raise Stop("limit")
        run.end_round(patience=None)
        tuner.rescale()
