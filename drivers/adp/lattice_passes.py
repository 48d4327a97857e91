"""SDDP on a lattice, which has one value function for each date and Markov state.

The policy's value is what the cuts promise for today's decision, less the expected sum of Bellman residuals along a
path. A residual is the amount by which a date's cuts overrate the decision there. Each residual is at least 0, and
falls toward 0 as cuts are added. So a few dozen paths estimate that sum better than millions would estimate utility
itself.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...models.measures import NoCertaintyEquivalent
from ...models.tolerances import LP_TOLERANCE, POLICY_TOLERANCE, ROUGH_TOLERANCE
from ..convergence.bounds import Incumbent
from ..convergence.run import Run
from ..runtime.ranks import Communicator
from ..runtime.records import join
from ..runtime.signals import Abandoned
from ..simulation.paths import StratifiedPaths, distinct_states
from ..simulation.plan import Plan, repair
from ..simulation.simulator import Visits, simulate
from ..simulation.valuation import exact_value, mean_and_upper_limit
from ..stage_problems.boundary import with_margin
from ..stage_problems.stage_solver import StageSolvers
from ..values.cuts import CutFunction
from .forward_pass import ForwardPass
from .learning import Learning, states_before
from .passes import LearnedPolicy, Passes, Simulation, already_simulated
from .relaxations import LatticeFirstStage, Relaxation
from .stressed_paths import ImportanceSample, WorstPaths
from .trial_points import StoredTrialPoints

_TINY = 40  # with at most so many decision nodes a date, on average, cuts are made at every node
_SMALL = 3000  # with at most so many in all, the policy is valued exactly
PATHS_A_PASS = 16
_PATHS_AT_ONCE = 64  # for each rank, between looks at the clock
_PATHS_IN_HASTE = 32  # for a run that was stopped early
_LUCKY_ROUNDS = 4  # early estimates of the value may be far too high for so many rounds

# Each date has an equal part of the gap, and its stage problems may waste these shares of that part.
WHILE_LEARNING, IN_A_CUT, _WHEN_CONFIRMING = 0.15, 0.04, 0.07
_OF_THE_OPEN_GAP = 0.4  # while the gap is far from its target, this share of the gap is parted among the dates instead
_FOR_THE_MARGIN = 0.15  # the share of the gap that the policy's margin may cost
_LEAST_MARGIN, _MOST_MARGIN = 2e-6, 3e-4  # as shares of a state's money

_PROBING_ROUNDS = 6  # in one search for the worst paths
_MOST_SEARCHES = 4  # so many searches may hold a run up; after those, a doubt becomes a warning
_NOT_SHOWN = (
    "it is not shown that the policy can keep every rule on every path of the lattice, since {}; "
    "Policy.trades may raise Infeasible after a run of bad outcomes"
)


class LatticePasses(Passes):
    """Forward passes that value a lattice's policy, and the choice of when to make a backward pass."""

    function: CutFunction

    def __init__(self, run: Run, function: CutFunction, paths: int, seed: int, stored: StoredTrialPoints) -> None:
        """So many `paths` confirm the policy's value."""
        super().__init__(run, function)
        self._model, self._final_paths, self._seed, self._solvers = run.model, paths, seed, StageSolvers(function)
        self._today = self._solvers[0, run.model.chain.today]
        self._first_stage, self._learning = LatticeFirstStage(run, self._today), Learning(run, self._solvers, stored)
        periods, later_decisions = run.model.periods, sum(run.model.lattice.widths[1:-1])
        self.exact = periods <= 2 or later_decisions <= _SMALL  # the first period's nodes are always visited
        self._is_tiny = self.exact and later_decisions <= _TINY * (periods - 1)
        self._learned_from: Plan | None = None  # today's decision, if the last step was a backward pass from it
        self._visits: list[Visits] = []  # those that the incumbent's value was computed from
        self._margin = 0.0  # the share of its money that the policy keeps inside the feasibility cuts
        self._draws = 0  # how many random generators have been made
        self._rounds_beyond_utility = 0  # how many estimates in a row were above the utility of any amount
        self._failed_searches = 0  # how many searches for the worst paths have found fault with the feasibility cuts

    def start(self) -> None:
        self._learning.start(IN_A_CUT * self.run.rule.target / self._model.periods)

    def first_stages(self) -> Relaxation:
        return self._first_stage

    def improve(self, first: Plan) -> None:
        if (today := self._carried_out(first)) is None:
            return
        forward = self._forward(today, self._tolerance(WHILE_LEARNING))
        if self._is_tiny:
            visits = simulate(self._model, forward.shared_among(self.run.ranks, self.run.gather), distinct_states)
            self._set_exact_incumbent(today, visits)
            self._learning.learn_at(states_before(visits), self._tolerance(IN_A_CUT))
            return

        visits = self._sample(forward, PATHS_A_PASS, with_worst=True)
        self._set_estimated_incumbent(today, forward, visits, first_period=None)
        if not self.exact and (incumbent := self.run.bounds.incumbent):  # its policy changes with the cuts
            self.run.bounds.incumbent = incumbent._replace(confirmed=False)
        self._learning.note(visits)
        if self._cuts_will_do():
            self._learned_from = None
        else:
            self._learning.learn(self._tolerance(IN_A_CUT), self._random())
            self._learned_from = today

    def _carried_out(self, first: Plan) -> Plan | None:
        """Return today's decision as the policy makes it, with its margin; or None if that decision breaks a rule."""
        if (today := repair(self._model, first)) is None:
            return None
        self._margin = self._affordable_margin()
        return self._with_margin(Plan.of(self._model, [self._today.plainer(self._model.row[:1], today.decisions[0])]))

    def _affordable_margin(self) -> float:
        """Return a margin that costs its share of the gap. A margin costs about as much as losing that much money."""
        if self.exact:  # the policy is followed through every node, so it needs no margin
            return 0.0
        bounds, gap = self.run.bounds, 2 * self.run.rule.tolerance(1, of_the_gap=0)
        elasticity = max(bounds.money_value / max(bounds.estimate, LP_TOLERANCE), 1)
        return float(np.clip(_FOR_THE_MARGIN * gap / elasticity, _LEAST_MARGIN, _MOST_MARGIN))

    def _with_margin(self, today: Plan) -> Plan:
        """Give today's decision as much of the margin as it can have for half of what that decision may lose."""

        def moved_inside(margin: float) -> Plan:
            decision = with_margin(self._today.future, self._model.row[:1], today.decisions[0], margin)
            return Plan.of(self._model, [decision])

        safe = moved_inside(self._margin)
        if np.array_equal(safe.after, today.after) or math.isinf(regret := self._first_stage.regret(today)):
            return safe
        loss, allowed = self._first_stage.regret(safe) - regret, self.run.bounds.todays_tolerance / 2
        return moved_inside(self._margin * allowed / loss) if loss > allowed else safe

    def _cuts_will_do(self) -> bool:
        """Say whether the gap is within reach, and the last backward pass cost today's decision under a basis point.

        Where today's decision is nearly flat, every pass moves its optimum a little. So a finer test would never pass.
        """
        if self._learned_from is None or not self.run.rule.is_within_reach():
            return False
        return self._first_stage.regret(self._learned_from) <= self.run.bounds.todays_basis_point

    def confirm(self, is_last: bool = False) -> None:
        bounds, incumbent = self.run.bounds, self.run.bounds.incumbent
        if incumbent is None or incumbent.confirmed:
            return
        tolerance = self._tolerance(_WHEN_CONFIRMING)  # this depends on the gap, so it comes before the incumbent goes
        if not self.exact and self._is_interrupted():
            tolerance = max(tolerance, ROUGH_TOLERANCE)
        bounds.incumbent = self._learned_from = None
        try:
            if self.exact or self._survives_the_worst_paths(incumbent.plan, is_last):
                self._value_finally(incumbent.plan, tolerance)
        except Abandoned:
            bounds.incumbent = incumbent
            raise

    def _value_finally(self, today: Plan, tolerance: float) -> None:
        """Value the policy at every node if there are few. Otherwise use every node of date 1, and fresh paths."""
        forward, periods = self._forward(today, tolerance), self._model.periods if self.exact else 2
        everywhere = simulate(self._model, forward.shared_among(self.run.ranks), distinct_states, periods)
        self._learning.note(everywhere)
        if self.exact:
            self._set_exact_incumbent(today, everywhere)
            return
        visits = self._sample(forward, _PATHS_IN_HASTE if self._is_interrupted() else self._final_paths)
        self._set_estimated_incumbent(today, forward, visits, first_period=everywhere[1])
        self._learning.note(visits)

    def _survives_the_worst_paths(self, today: Plan, is_last: bool) -> bool:
        """Follow the policy along the worst paths, and probe the boundary near those paths until it stops moving.

        Return whether the policy may be valued. If it may, though the search has left a doubt, `caveats` says so.
        """
        self.caveats = []
        if not (self._model.data.has_edits or any(table.size for table in self.function.feasibility)):
            return True  # with no rule and no boundary, every state is feasible
        if self._is_interrupted():
            self.caveats = [_NOT_SHOWN.format("the run was interrupted before the worst paths were searched")]
            return True
        policy = self._forward(today, ROUGH_TOLERANCE).shared_among(self.run.ranks)
        slack, random = self._margin / self._model.periods, self._random()  # each date may use its part of the margin
        must_decide = is_last or self._failed_searches >= _MOST_SEARCHES
        for rounds_left in reversed(range(_PROBING_ROUNDS)):
            visits = simulate(self._model, policy, WorstPaths(self.function, random))
            is_stuck = any(visited.broken.any() for visited in visits)
            if must_decide and not (is_stuck or rounds_left):
                self.caveats = [_NOT_SHOWN.format("probes still found faults in the feasibility cuts")]
                return True
            has_moved = self._learning.probe_near(visits, slack, random)
            if is_stuck:
                self._learning.note(visits)  # the next backward pass learns at the states that broke a rule
            if not has_moved or self._today.future.at(self._model.row[:1], today.after).shortfall[0] > 0:
                break
        self._failed_searches += has_moved
        return not (is_stuck or has_moved)

    def _is_interrupted(self) -> bool:
        return "interrupted" in self.run.ranks.gather(self.run.clock.reason_to_halt)

    def simulation(self, plan: Plan) -> Simulation:
        if self.exact:
            return partial(already_simulated, self._visits)
        clock, is_cut_short = self.run.clock, any(self.run.ranks.gather(self.run.clock.reason_to_halt))
        forward = self._kept_policy(plan, ROUGH_TOLERANCE if self._is_interrupted() else POLICY_TOLERANCE)

        def count() -> int:
            return _PATHS_IN_HASTE if is_cut_short or clock.reason_to_halt() == "interrupted" else self._final_paths

        def follow_the_policy(ranks: Communicator) -> list[Visits]:
            paths = StratifiedPaths(lambda: min(ranks.gather(count)), np.random.default_rng([self._seed, 1]))
            return simulate(self._model, forward.shared_among(ranks), paths)

        return follow_the_policy

    def policy(self) -> LearnedPolicy:
        return LearnedPolicy(self.function, self._visits if self.exact else self._visits[:1], self._margin)

    def _forward(self, today: Plan, tolerance: float) -> ForwardPass:
        return ForwardPass(self._solvers, today, tolerance, self._margin)

    def _kept_policy(self, today: Plan, tolerance: float) -> ForwardPass:
        """Return the policy that is handed over, which here is the one that the cuts define."""
        return self._forward(today, tolerance)

    def _sample(self, forward: ForwardPass, count: int, with_worst: bool = False) -> list[Visits]:
        """Follow the policy along so many sampled paths, or fewer if the run must halt. Each rank draws its own paths.

        Rules are most often broken on the worst path, which sampling may never draw. `with_worst` adds that path.
        """
        model, ranks, samples = self._model, self.run.ranks, []
        has_worst, random = with_worst and ranks.rank == ranks.size - 1, self._random().spawn(ranks.size)[ranks.rank]
        at_once = _PATHS_AT_ONCE * ranks.size
        for drawn in range(0, count, at_once):
            local_count = math.ceil(min(at_once, count - drawn) / ranks.size) + has_worst
            paths = ImportanceSample(model.periods, local_count, random, has_worst)
            samples += ranks.gather(partial(simulate, model, forward.decide, paths))
            if any(ranks.gather(self.run.clock.reason_to_halt)):
                break
        today, *later = zip(*samples, strict=True)
        visits = [today[0], *map(join, later)]
        for visited in visits[2:]:  # each path has the same row at every date
            visited.parent[:] = np.arange(len(visited.parent))
        return visits

    def _set_exact_incumbent(self, today: Plan, visits: list[Visits]) -> None:
        """Make a policy the run's incumbent, unless it broke a rule. `visits` are to every node."""
        if any(visited.broken.any() for visited in visits):
            return
        if np.isfinite(value := exact_value(self._model, visits)):
            self.run.bounds.incumbent, self._visits = Incumbent(today, value, value), visits

    def _set_estimated_incumbent(
        self, today: Plan, forward: ForwardPass, visits: list[Visits], first_period: Visits | None
    ) -> None:
        """Make a policy the run's incumbent, unless it broke a rule. `visits` are along sampled paths.

        If the visits to every node of the `first_period` are given, their residuals count exactly, and the estimate is
        final.
        """
        is_final = first_period is not None
        if any(visited.broken.any() for visited in (*visits, first_period or visits[0])):
            return
        known_residual = first_period.weight @ first_period.residual if first_period else 0.0
        by_path = np.sum([visited.weight * visited.residual for visited in visits[1 + is_final :]], axis=0)
        mean, error, upper = mean_and_upper_limit(by_path[visits[1].weight > 0])
        scaled = self._model.objective.total * (forward.amount - forward.point) - known_residual
        losses = mean, upper, mean + error
        value, lowest, one_down = (self._model.value(scaled - loss, forward.point) for loss in losses)

        self._rounds_beyond_utility = self._rounds_beyond_utility + 1 if lowest == math.inf else 0
        if self._rounds_beyond_utility > _LUCKY_ROUNDS and self._model.has_rewards:
            raise NoCertaintyEquivalent
        if np.isfinite(lowest):
            self.run.bounds.incumbent = Incumbent(today, value, lowest, value - one_down, confirmed=is_final)
            self._visits = visits

    def _tolerance(self, share: float) -> float:
        """Return the tolerance of stage problems that may waste this `share` of their date's part of the gap."""
        return 2 * share * self.run.rule.tolerance(self._model.periods, of_the_gap=_OF_THE_OPEN_GAP)

    def _random(self) -> np.random.Generator:
        """Return a random generator that is the same on every rank, and never the same twice."""
        self._draws += 1
        return np.random.default_rng([self._seed, self.run.clock.iteration, self._draws])
