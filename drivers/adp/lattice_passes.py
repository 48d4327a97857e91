"""Forward and backward passes on a lattice, which has a value function for each date and Markov state."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...models.measures import NoCertaintyEquivalent
from ..convergence.bounds import Incumbent
from ..convergence.run import Run
from ..lp.stage import FEASIBLE
from ..portfolio.policy import POLICY_TOLERANCE, KnownDecisions, Policy
from ..runtime.ranks import Communicator
from ..runtime.records import join
from ..runtime.signals import Abandoned
from ..simulation.paths import simulate
from ..simulation.plan import Plan, mend
from ..simulation.valuation import exact_value, mean_and_upper_limit
from ..stage_problems.stage_solver import ROUGH_TOLERANCE, StageSolvers
from ..values.cuts import CutFunction
from .distributions import Distributions, of_visits
from .experience import Experience
from .forward_pass import ForwardPass, Visits, as_chances
from .lattice_first_stage import LatticeFirstStage
from .learning import Learning
from .passes import Passes, Relaxation, at_once
from .worst_paths import may_get_stuck, worst_paths

_PATHS_A_PASS = 16  # at least
_PATHS_AT_ONCE = 64  # a rank, between looks at the clock; so many value a policy that is stopped early
_PATHS_IN_HASTE = 32  # for the outlook of a run that was stopped early
# The shares of a date's part of the gap that its stage problems may waste.
_WHILE_LEARNING, _IN_A_CUT, _WHEN_CONFIRMING = 0.15, 0.1, 0.07
_FOR_THE_MARGIN = 0.15  # the share of the gap that the policy's margin may cost
_LEAST_MARGIN, _MOST_MARGIN = 2e-6, 3e-4  # as shares of wealth
_PROBING_ROUNDS, _MOST_SEARCHES = 6, 4  # in a search for the worst paths; and searches that may hold a run up
_NOT_SHOWN = (
    "it is not shown that the policy can keep every rule on every path of the lattice, since {}; "
    "Policy.trades may raise Infeasible after a run of bad outcomes"
)
_LUCKY_ROUNDS = 4  # early estimates of the value may be far too high for so long
_TINY = 40  # with at most so many decision nodes a date, on average, cuts are learned at every node
_SMALL = 3000  # with at most so many in all, the policy is valued exactly


class LatticePasses(Passes):
    """The policy's value is what the value functions promise for today's decision, less the expected sum of Bellman
    residuals along a path.

    A residual is the amount by which the cuts overrate a decision. Each is at least 0, and falls toward 0 as cuts are
    learned. So a few dozen paths estimate that sum better than millions would estimate the utility itself.
    """

    function: CutFunction

    def __init__(self, run: Run, function: CutFunction, paths: int, seed: int, experience: Experience) -> None:
        """`paths` confirm the policy's value."""
        super().__init__(run, function)
        lattice = run.model.lattice
        self._model, self._final_paths, self._seed = run.model, paths, seed
        self._chain, self._solvers = run.model.chain, StageSolvers(function)
        self._today = self._solvers[0, self._chain.today]
        self._first_stage = LatticeFirstStage(run, function, self._today)
        self._learning = Learning(run, function, self._solvers, experience)
        self._paths = math.ceil(_PATHS_A_PASS / run.ranks.size) * run.ranks.size
        later_decisions = sum(lattice.widths[1:-1])
        self.exact = lattice.periods <= 2 or later_decisions <= _SMALL  # the first period's nodes are always visited
        self._tiny = self.exact and later_decisions <= _TINY * (lattice.periods - 1)
        self._draws = 0
        self._learned_at: Plan | None = None  # today's decision, if the last step was a backward pass from it
        self._visits: list[Visits] = []  # by date from today, behind the incumbent's value
        self._margin = 0.0  # the share of wealth that the policy keeps inside the feasibility cuts
        self._rounds_beyond_utility = 0  # in a row, with an estimate above the utility of any wealth
        self._searches = 0  # for the worst paths, that have found fault with the feasibility cuts

    def start(self) -> None:
        self._learning.start(_IN_A_CUT * self.run.rule.target / self._model.periods)

    def first_stages(self) -> Relaxation:
        return self._first_stage

    def improve(self, first: Plan) -> None:
        if (mended := mend(self._model, first)) is None:
            return
        self._margin = self._affordable_margin()
        mended = self._with_margin(mended)
        forward, today, promise = self._from_today(mended, self._tolerance(_WHILE_LEARNING))
        if self._tiny:
            visits = self._visit_all(forward, today, self._model.periods, self.run.gather)
            self._set_exact_incumbent(mended, visits)
        else:
            visits = self._sample(forward, today, self._paths, with_worst=True)
            self._set_estimated_incumbent(mended, promise, visits, first_period=None)
        if not self.exact and (incumbent := self.run.bounds.incumbent):  # its policy changes with the cuts
            self.run.bounds.incumbent = incumbent._replace(confirmed=False)
        if self._tiny:
            self._learning.learn_at(visits, self._tolerance(_IN_A_CUT))
            return
        self._learning.note(visits)
        if self._cuts_will_do():
            self._learned_at = None
        else:
            self._learning.learn(self._tolerance(_IN_A_CUT), self._random())
            self._learned_at = mended

    def _affordable_margin(self) -> float:
        """A margin is money that cannot be used, so it costs about what that much of today's wealth is worth."""
        if self.exact:  # the policy is followed through every node
            return 0.0
        bounds, gap = self.run.bounds, 2 * self.run.rule.tolerance(1, of_the_gap=0)
        elasticity = max(bounds.money_value / max(bounds.estimate, 1e-9), 1)
        return float(np.clip(_FOR_THE_MARGIN * gap / elasticity, _LEAST_MARGIN, _MOST_MARGIN))

    def _with_margin(self, first: Plan) -> Plan:
        """Give today's decision as much of the margin as it can have for half of what today's trades may lose."""
        safe = Plan.of(self._model, [self._today.with_margin(first.decisions[0], self._margin)])
        if np.array_equal(safe.after, first.after) or math.isinf(regret := self._first_stage.regret(first)):
            return safe
        loss, allowed = self._first_stage.regret(safe) - regret, self.run.bounds.todays_tolerance / 2
        if not loss > allowed:
            return safe
        return Plan.of(self._model, [self._today.with_margin(first.decisions[0], self._margin * allowed / loss)])

    def _cuts_will_do(self) -> bool:
        """If the gap is within reach, and the last backward pass left today's decision about as good as it was."""
        if self._learned_at is None or not self.run.rule.is_within_reach():
            return False
        return self._first_stage.regret(self._learned_at) <= self.run.bounds.todays_tolerance

    def confirm(self, is_last: bool = False) -> None:
        """Value the policy on fresh paths after every outcome of the first period, or on all paths if they are few."""
        bounds, incumbent = self.run.bounds, self.run.bounds.incumbent
        if incumbent is None or incumbent.confirmed:
            return
        tolerance = self._tolerance(_WHEN_CONFIRMING)  # while the gap is known
        if not self.exact and self._is_interrupted():
            tolerance = max(tolerance, ROUGH_TOLERANCE)
        bounds.incumbent = self._learned_at = None
        try:
            if self.exact or self._passes_the_worst_paths(incumbent.plan, is_last):
                self._value(incumbent.plan, tolerance)
        except Abandoned:
            bounds.incumbent = incumbent
            raise

    def _value(self, plan: Plan, tolerance: float) -> None:
        forward, today, promise = self._from_today(plan, tolerance)
        everywhere = self._visit_all(forward, today, self._model.periods if self.exact else 2, self.run.ranks.gather)
        self._learning.note(everywhere)
        if self.exact:
            self._set_exact_incumbent(plan, everywhere)
            return
        visits = self._sample(forward, today, _PATHS_IN_HASTE if self._is_interrupted() else self._final_paths)
        self._set_estimated_incumbent(plan, promise, visits, first_period=everywhere[1])
        self._learning.note(visits)

    def _passes_the_worst_paths(self, plan: Plan, is_last: bool) -> bool:
        """Follow the policy along the worst paths, and probe the feasibility cuts near those until they stop moving.

        Returns whether the policy may be valued. If it may, though the search has left a doubt, `caveats` says so.
        """
        self.caveats = []
        if not may_get_stuck(self.function):
            return True
        if self._is_interrupted():
            self.caveats = [_NOT_SHOWN.format("the run was interrupted before the worst paths were searched")]
            return True
        forward, today, _ = self._from_today(plan, ROUGH_TOLERANCE)
        slack, random = self._margin / self._model.periods, self._random()  # each date may use up its part
        for rounds in range(_PROBING_ROUNDS):
            visits = worst_paths(self.function, forward, today, self.run.ranks, random)
            is_stuck = any(own.broken.any() for own in visits)
            if not is_stuck and rounds == _PROBING_ROUNDS - 1 and (is_last or self._searches >= _MOST_SEARCHES):
                self.caveats = [_NOT_SHOWN.format("probes still found faults in the feasibility cuts")]
                return True
            has_moved = self._learning.probe_near(visits, slack, random)
            if is_stuck:
                self._learning.note(visits)  # the next backward pass learns at the states that broke a rule
            if not has_moved or self._today.future.at(plan.after).shortfall[0] > 0:
                break
        else:
            has_moved = True
        self._searches += has_moved
        return not (is_stuck or has_moved)

    def _is_interrupted(self) -> bool:
        return "interrupted" in self.run.ranks.gather(self.run.clock.reason_to_halt)

    def distributions(self, plan: Plan) -> Callable[[Communicator], Distributions]:
        if self.exact:
            return partial(at_once, of_visits(self._model, self._visits))
        clock, is_cut_short = self.run.clock, any(self.run.ranks.gather(self.run.clock.reason_to_halt))
        forward, today, _ = self._from_today(plan, ROUGH_TOLERANCE if self._is_interrupted() else POLICY_TOLERANCE)

        def paths() -> int:
            return _PATHS_IN_HASTE if is_cut_short or clock.reason_to_halt() == "interrupted" else self._final_paths

        return partial(simulate, forward, today, paths, self._seed)

    def policy(self) -> Policy:
        visited = zip(self._visits if self.exact else self._visits[:1], self._model.stages, strict=False)
        known = [
            KnownDecisions(visits.before, visits.decisions[:, stage.after], visits.markov) for visits, stage in visited
        ]
        return Policy(self.function, known, self._margin)

    def _from_today(self, first: Plan, tolerance: float) -> tuple[ForwardPass, Visits, tuple[float, float]]:
        """Also returns what the value functions promise for today's decision, as an amount and its point."""
        solver, decision = self._today, first.decisions[0]
        future = solver.future.at(first.after)
        today = Visits(
            parent=np.zeros(1, int),
            weight=np.ones(1),
            markov=np.array([self._chain.today]),
            before=self._model.dynamics.initial[None],
            decisions=decision,
            residual=np.zeros(1),
            broken=future.shortfall > FEASIBLE,
            importance=as_chances(future.importance, self._chain.chances[0][self._chain.today]),
        )
        forward = ForwardPass(self.function, self._solvers, future.point[0], tolerance, self._margin)
        return forward, today, (solver.amount_of(decision, future)[0], future.point[0])

    def _visit_all(self, forward: ForwardPass, today: Visits, dates: int, gather: Callable) -> list[Visits]:
        visits = [today]
        for date in range(1, dates):
            visits.append(forward.visit_together(date, forward.branch_out(visits[-1], date), self.run.ranks, gather))
        return visits

    def _sample(self, forward: ForwardPass, today: Visits, paths: int, with_worst: bool = False) -> list[Visits]:
        """Rules are most often broken on the worst path, which sampling may never draw. It gets no weight."""
        ranks, parts = self.run.ranks, []
        worst, random = with_worst and ranks.rank == ranks.size - 1, self._random().spawn(ranks.size)[ranks.rank]
        batch = paths if with_worst else _PATHS_AT_ONCE * ranks.size
        for drawn in range(0, paths, batch):
            own = math.ceil(min(batch, paths - drawn) / ranks.size) + worst
            parts += ranks.gather(partial(forward.sample, today, own, random, worst))
            if any(ranks.gather(self.run.clock.reason_to_halt)):
                break
        visits = [join(of_date) for of_date in zip(*parts, strict=True)]
        for date, own in enumerate(visits, 1):
            own.parent[:] = np.arange(len(own.parent)) * (date > 1)
        return [today, *visits]

    def _set_exact_incumbent(self, first: Plan, visits: list[Visits]) -> None:
        if not any(own.broken.any() for own in visits) and np.isfinite(value := exact_value(self._model, visits)):
            self.run.bounds.incumbent, self._visits = Incumbent(first, value, value), visits

    def _set_estimated_incumbent(
        self, first: Plan, promise: tuple[float, float], visits: list[Visits], first_period: Visits | None
    ) -> None:
        """Make this the run's policy, unless it broke a rule. With all of the first period, the estimate is final."""
        final = first_period is not None
        if any(own.broken.any() for own in (*visits, first_period or visits[0])):
            return
        known = first_period.weight @ first_period.residual if first_period else 0.0
        by_path = np.sum([own.weight * own.residual for own in visits[1 + final :]], axis=0)
        mean, error, upper = mean_and_upper_limit(by_path[visits[1].weight > 0])
        amount, point = promise
        scaled = self._model.objective.total * (amount - point) - known
        value, lowest, one_down = (self._model.value(scaled - loss, point) for loss in (mean, upper, mean + error))
        self._rounds_beyond_utility = (self._rounds_beyond_utility + 1) * (lowest == math.inf)
        if self._rounds_beyond_utility > _LUCKY_ROUNDS and self._model.has_rewards:
            raise NoCertaintyEquivalent
        if np.isfinite(lowest):
            self.run.bounds.incumbent, self._visits = Incumbent(first, value, lowest, value - one_down, final), visits

    def _tolerance(self, share: float) -> float:
        """Each date may have its part of the gap. Stage problems may waste a share of that."""
        return 2 * share * self.run.rule.tolerance(self._model.periods, of_the_gap=0.4)

    def _random(self) -> np.random.Generator:
        """The same on every rank, and never the same twice."""
        self._draws += 1
        return np.random.default_rng([self._seed, self.run.clock.iteration, self._draws])
