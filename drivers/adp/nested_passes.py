"""SDDP on a lattice under nested risk. No sample estimates a nested value, so the policy's value is always proved.

On a small lattice the policy is followed through every node. On a large one, an inner approximation proves a value
from below while the cuts fall from above, and both are refined wherever they differ most.
"""

from __future__ import annotations

import numpy as np

from ...models.measures import NoCertaintyEquivalent
from ..convergence.bounds import Incumbent
from ..convergence.run import Run, Stop
from ..runtime.errors import SolverError
from ..runtime.records import join, take
from ..simulation.paths import all_outcomes
from ..simulation.plan import Plan
from ..simulation.simulator import Nodes, Visits, simulate
from ..stage_problems.boundary import Points
from ..stage_problems.inner_lp import proved_decisions
from ..values.cuts import CutFunction
from .forward_pass import ForwardPass
from .inner_approximation import InnerApproximation
from .lattice_passes import IN_A_CUT, PATHS_A_PASS, WHILE_LEARNING, LatticePasses
from .learning import states_before
from .trial_points import StoredTrialPoints

_FIRST_POINTS, _GROWTH = 4.0, 1.5  # trial points for each date in the first pass, and their growth from pass to pass
_NO_HULL = (
    "no value could be proved for the policy, since the rules keep too many states from trading into any hull; use "
    "fewer periods or outcomes, or a tree (scenarios.branching), where nested risk is valued exactly"
)


class NestedPasses(LatticePasses):
    """Passes that prove the policy's nested value."""

    def __init__(self, run: Run, function: CutFunction, paths: int, seed: int, stored: StoredTrialPoints) -> None:
        super().__init__(run, function, paths, seed, stored)
        self._inner, self._points_a_date = InnerApproximation(run, self._solvers), _FIRST_POINTS

    def improve(self, first: Plan) -> None:
        if (today := self._carried_out(first)) is None:
            return
        bounds, tolerance = self.run.bounds, self._tolerance(IN_A_CUT)
        if self.exact:
            self._learning.learn_at(states_before(self._value_exactly(today)), tolerance)
        elif bounds.incumbent is None or not bounds.incumbent.confirmed or self._inner.failed:
            self._learning.note(self._sample(self._forward(today, tolerance), PATHS_A_PASS, with_worst=True))
            self._learning.learn_at({date: join(parts) for date, parts in self._inner.failed.items()}, tolerance)
            self._learning.learn(tolerance, self._random())
            self._refine(today, tolerance)
        elif bounds.gap <= self.run.rule.target:  # only today's decision has yet to pass its test
            self._prove(today, {})
            if bounds.gap > self.run.rule.target:
                self._refine(today, tolerance)
        else:
            self._refine(today, tolerance)

    def _value_exactly(self, today: Plan) -> list[Visits]:
        forward = self._forward(today, self._tolerance(WHILE_LEARNING))
        visits = simulate(self._model, forward.shared_among(self.run.ranks, self.run.gather), all_outcomes)
        self._set_exact_incumbent(today, visits)
        return visits

    def _refine(self, today: Plan, tolerance: float) -> None:
        """Add a cut and a corner at each of some states where the two sides differ, and prove the policy's value."""
        if (room := self._inner.room) <= 0:
            if self.run.bounds.incumbent is None:
                raise SolverError(_NO_HULL)
            raise Stop("limit")
        count = min(round(self._points_a_date * self._model.periods), room)
        trials = self._inner.trial_points(count, self._random())
        self._points_a_date *= _GROWTH if trials else 1
        self._learning.learn_at(trials, tolerance)
        self._prove(today, trials)

    def _prove(self, today: Plan, trials: dict[int, Points]) -> None:
        """Make a policy the run's incumbent, if the hulls prove a value for it."""
        forward = self._forward(today, self._tolerance(WHILE_LEARNING))
        (visited,) = simulate(self._model, forward.decide, all_outcomes, periods=1)
        amount, point = self._inner.prove(visited, forward.shared_among(self.run.ranks), trials)
        reward = self._today.stage.rewards(today.decisions[0]) * self._model.reward_scale(0, np.array([point]))
        value = self.function.value(amount + reward[0], point) if np.isfinite(amount) else -np.inf
        if value == np.inf:
            raise NoCertaintyEquivalent
        if np.isfinite(value):
            self.run.bounds.incumbent, self._visits = Incumbent(today, value, value), [visited]

    def confirm(self, is_last: bool = False) -> None:
        """Value a policy that was taken from a checkpoint. Every other value is final already."""
        if (incumbent := self.run.bounds.incumbent) is not None and not incumbent.confirmed:
            self.run.bounds.incumbent = None
            if self.exact:
                self._value_exactly(incumbent.plan)
            else:
                self._prove(incumbent.plan, {})

    def _kept_policy(self, today: Plan, tolerance: float) -> ForwardPass:
        return _ByTheHulls(self._solvers, today, tolerance, self._margin)


class _ByTheHulls(ForwardPass):
    """The policy whose value the hulls prove. The cuts decide only where rounding has put a hull out of reach."""

    def decide(self, date: int, nodes: Nodes) -> Visits:
        if date == 0:
            return super().decide(date, nodes)
        columns, is_reached = proved_decisions(self._function, date, nodes.row, nodes.before)
        if not is_reached.all():
            columns[~is_reached] = super().decide(date, take(nodes, ~is_reached)).decisions
        return Visits.at(nodes, columns[:, self._model.stages[date].after], columns)
