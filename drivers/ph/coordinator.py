"""What all ranks do together in an iteration of progressive hedging."""

import numpy as np

from ..adp.passes import Passes, Relaxation
from ..lp.plan import Plan, mend
from .bundles import Bundles
from .compiled_scenarios import CompiledScenarios
from .consensus import Consensus
from .lagrangian import Lagrangian
from .stagewise import Stagewise
from .tuning import Tuner

_LONGEST_WAIT = 8  # reviews


class Coordinator:
    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        self.run, self.bundles, self._passes = passes.run, bundles, passes
        run, function = self.run, passes.function
        self.own = bundles.of_rank(run.ranks.rank)
        self.tuner = Tuner(function, bundles)
        self._consensus = Consensus(run, bundles.periods, function)
        self._interval = 8 if len(run.model.tree.parent) > 5000 else 4  # iterations from one review to the next
        self._waited, self._stuck = 0, 0.0  # reviews; for the second, one that waits counts as half
        self._fixes_integers = False
        self._relaxed: Plan | None = None  # the decisions of the problem that gives the bound
        self._gap_to_beat, self._patience = np.inf, 10.0
        run.checkpoint.keep(f"hub of {bundles.count} by {bundles.periods}", self.tuner)
        self._scenarios = self._subproblems()

    def _subproblems(self) -> CompiledScenarios | Stagewise:
        self._relaxation: Relaxation
        if self.bundles.periods == 1 < self.run.model.periods:
            self._relaxation = self._passes.first_stages()
            self._relaxed = self._relaxation.prove()
        else:
            self._relaxation = Lagrangian(self.run, self.bundles, self._passes.function, lambda: self.tuner.terms)
        return CompiledScenarios(self.run, self.bundles, self._passes.function)

    def solve(self) -> np.ndarray:
        """Step 2. The very first solve has no consensus to be drawn to."""
        self.run.next_iteration()
        terms = self.tuner.terms if self.tuner.has_consensus else self.tuner.terms.unpenalised()
        self._decisions = np.concatenate(self.run.gather(lambda: self._scenarios.solve(terms)))
        if not self.tuner.has_consensus:
            self.tuner.start(self._decisions)
        return self._decisions

    def review(self, price: np.ndarray, consensus: np.ndarray) -> None:
        """Take this rank's multipliers and averages from the hub, and decide how to go on."""
        parts, depth = self.run.ranks.gather(lambda: (price, consensus)), self.bundles.depth
        price, consensus = np.zeros((2, *self._decisions.shape))
        price[:, :depth], consensus[:, :depth] = map(np.concatenate, zip(*parts, strict=True))
        self.tuner.update(self._decisions, price, consensus, self.run.bounds.gap)
        self._judge()

    def _judge(self) -> None:
        if (self.tuner.count - 1) % self._interval:
            return
        run, plan = self.run, self._nearest_plan()
        if self._should_wait(plan):
            return
        self._passes.improve(plan)
        self._relaxed = self._relaxation.prove()
        self._take_integers()
        self._passes.stop_if_converged(self._relaxation)
        run.end_round(patience=12 if run.model.integer else 30)
        self.tuner.rescale()
        self._restart_if_stuck()

    def _take_integers(self) -> None:
        if self._fixes_integers and self._relaxed is not None:
            assert isinstance(self._scenarios, CompiledScenarios)
            self._scenarios.fix_integers(self._relaxed)

    def _restart_if_stuck(self) -> None:
        """Each time with more patience, so that a hub that is only slow still gets there."""
        if (gap := self.run.bounds.gap) < 0.9 * self._gap_to_beat:
            self._gap_to_beat, self._stuck = gap, 0
        self._stuck += 1
        if self._stuck > self._patience:
            self._stuck, self._patience = 0, 1.5 * self._patience
            self.tuner.start_afresh()
            self._fixes_integers = self.run.model.integer

    def _should_wait(self, plan: Plan) -> bool:
        """Passes cost far more than the hub's iterations. They wait while the hub is far from its own optimum."""
        bounds, waiting = self.run.bounds, False
        if not isinstance(self._relaxation, Lagrangian) and self._waited < _LONGEST_WAIT and np.isfinite(bounds.bound):
            beyond_target = (min(bounds.gap - self.run.rule.target, 0.1)) * abs(bounds.bound)
            mended = mend(self.run.model, plan)
            allowed = max(beyond_target / 4, bounds.todays_tolerance / 4)
            waiting = mended is None or self._relaxation.regret(mended) > allowed
        # Scenarios may never agree on whole numbers. They then take those of the problem that gives the bound.
        self._fixes_integers |= self.run.model.integer and self._waited >= _LONGEST_WAIT // 4
        self._waited = (self._waited + 1) * waiting
        if waiting:
            self._take_integers()
            self._stuck += 0.5
            self.tuner.rescale()
        return waiting

    def _nearest_plan(self) -> Plan:
        return self._consensus.nearest(self.tuner.average, self.tuner.decisions[:, 0])
