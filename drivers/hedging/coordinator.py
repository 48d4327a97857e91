"""What all ranks do together in an iteration of progressive hedging."""

import numpy as np

from ..adp.lattice_passes import LatticePasses
from ..adp.tree_passes import TreePasses
from ..adp.value_function import ValueFunction
from ..convergence.run import Run
from ..lp.plan import Plan, hold
from ..runtime.storage import Arrays
from .compiled_scenarios import Subproblems
from .consensus import Projection, without_dust
from .layout import Layout
from .penalty import Terms
from .restarts import Spiral
from .rho import natural_rho, rebalanced
from .stagewise import Stagewise


class Coordinator:
    """Holds the terms and decisions of all scenarios, the same on every rank."""

    def __init__(self, run: Run, layout: Layout, function: ValueFunction, passes: TreePasses | LatticePasses):
        self.run, self.layout, self._passes = run, layout, passes
        model, periods = run.model, layout.nodes.shape[1]
        self.own = np.flatnonzero(layout.rank == run.world.rank)
        # A price on an unbounded state could make a scenario unbounded. Leaving it out keeps the bound valid.
        self.states = np.flatnonzero(np.all([stage.bounded for stage in model.stages[:periods]], axis=0))
        self._projection = Projection(model, periods, function)
        self._spiral = Spiral()
        self._interval = 8 if len(model.tree.parent) > 5000 else 4  # iterations from one review to the next
        self._factor, self._count = 1.0, 0
        self._average = np.zeros((layout.nodes.max() + 1, len(model.dynamics.initial)))
        self._decisions = self._average[layout.nodes]
        zeros = self._decisions[..., self.states]
        self.terms = Terms(zeros, zeros, zeros[..., 0], 0.1, 1.0)
        self._rescale()
        self._resumed = run.checkpoint.keep(f"hub of {layout.count} by {periods}", self)
        self._scenarios = self._subproblems(function)

    def _subproblems(self, function: ValueFunction) -> Subproblems | Stagewise:
        return Subproblems(self.run, self.layout, self.own, self.states, function)

    def solve(self) -> np.ndarray:
        """Step 2. The very first solve has no consensus to be drawn to."""
        self.run.next_iteration()
        terms = self.terms if self._count or self._resumed else self.terms.unpenalised()
        self._decisions = np.concatenate(self.run.gather(lambda: self._scenarios.solve(terms)))
        return self._decisions

    def review(self, price: np.ndarray, consensus: np.ndarray) -> None:
        """Take this rank's multipliers and averages from the hub, and decide how to go on."""
        parts = self.run.world.gather(lambda: (price, consensus))
        price, consensus = np.zeros((2, *self.terms.price.shape))
        price[:, : self.layout.depth], consensus[:, : self.layout.depth] = map(np.concatenate, zip(*parts, strict=True))
        price *= self.layout.shared[..., None]
        previous, self._average = self._average, self.layout.average(self._decisions)
        strayed = self._decisions - self._average[self.layout.nodes]
        moved = (self._average - previous)[self.layout.nodes]
        weight = self.layout.probability[:, None] * self.layout.shared / self.layout.depth
        disagreement, movement = (
            np.sqrt(np.vdot(weight, (d[..., self.states] ** 2).sum(axis=2))) for d in (strayed, moved)
        )
        finest = float(np.clip(0.1 * np.hypot(disagreement, movement), 1e-8, 0.01))
        self.terms = self.terms._replace(price=price, consensus=consensus, finest=finest)
        self._count += 1
        if self._count > 1:
            self.terms = self._spiral.shortcut(self.terms, weight)
        self._judge(strayed, moved)
        if self._count > 1:
            self._factor = rebalanced(self._factor, disagreement, movement, self._count)
        self.terms = self.terms._replace(rho=self._factor * self._natural[self.layout.nodes])

    def _judge(self, strayed: np.ndarray, moved: np.ndarray) -> None:
        run = self.run
        if (self._count - 1) % self._interval:
            return
        self._prove()
        run.stop_if_converged()
        self._passes.improve(self._project())
        run.step(patience=30)
        self._rescale()

    def _project(self) -> Plan:
        target = self._average.copy()
        target[0] = without_dust(self.run.model, target[0], self._decisions[:, 0])
        return self.run.world.on_first(lambda: self._projection.nearest(target))

    def _prove(self) -> None:
        """Multipliers sum to zero at each node, so the scenarios' priced optima bound the true one."""
        run, scenarios = self.run, self._scenarios
        assert isinstance(scenarios, Subproblems)
        value = self.terms.ref if run.best is None else run.best.value
        gains, prices = zip(*run.gather(lambda: scenarios.bound(self.terms, value)), strict=True)
        gain, run.shadow_prices = sum(gains), np.asarray(sum(prices))
        run.prove(run.model.sure(gain, self.terms.ref))

    def _rescale(self) -> None:
        """Keep the reference wealth near the policy's value, and ρ in step with the policy."""
        model, best, terms = self.run.model, self.run.best, self.terms
        if best is not None and not model.plain and not 0.3 < model.utility._marginal(best.value, terms.ref) < 3:
            ref = max(best.value, model.utility.floor + 1e-3)
            terms = terms._replace(price=terms.price * min(model.utility._marginal(terms.ref, ref), 10), ref=ref)
        self._natural = natural_rho(model, hold(model) if best is None else best.plan, terms.ref)
        self.terms = terms._replace(rho=self._factor * self._natural[self.layout.nodes])

    def state(self) -> Arrays:
        terms = {name: np.asarray(value) for name, value in self.terms._asdict().items()}
        return terms | {"factor": np.array(self._factor), "average": self._average}

    def restore(self, arrays: Arrays) -> None:
        self.terms = Terms(
            arrays["price"], arrays["consensus"], arrays["rho"], float(arrays["finest"]), float(arrays["ref"])
        )
        self._factor, self._average = float(arrays["factor"]), arrays["average"]
