"""Our extension to mpi-sppy's progressive hedging hub. Read this file as the algorithm.

docs/explanation/progressive-hedging.md describes the same steps in prose.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...scenarios import InputError
from ..adp.relaxations import Relaxation
from ..convergence.run import Stop
from ..lp.projection import Projection
from ..pyomo_solvers.solver import pass_on_interrupt
from ..runtime.errors import describe
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, alone
from ..simulation.plan import Plan, repair
from .hedging import Hedging
from .lagrangian import Lagrangian
from .reviews import Reviews
from .sppy import NO_ONES_RHO, Extension, HubState
from .tuning import Tuner

_PATIENCE, _INTEGER_PATIENCE = 30, 12  # passes without progress, after which the run tightens its tolerances or ends
_MANY_STATES = 25  # with more, the hub takes dozens of costly iterations to find today's optimum from a cold start


class AdpExtension(Extension):
    """The mpi-sppy extension that learns the value of the later periods, proves a bound, and stops the hub at the gap.

    `solve` attaches it by itself. To run it under a hub of your own, give that hub the models of `HubScenarios`. It
    tunes ρ wherever no one else sets it, by `defaultPHrho`, a rho setter or another extension.

    Args:
        opt: The hub, which mpi-sppy passes.

    Attributes:
        TUNED_RHO: A hub insists on a `defaultPHrho`. Give it this one, to leave ρ to the extension.

    Example:
        from mpisppy.opt.ph import PH

        scenarios = HubScenarios(problem)
        settings = {"solver_name": "appsi_highs", "defaultPHrho": AdpExtension.TUNED_RHO, "PHIterLimit": 500}
        settings |= {"convthresh": 0, "verbose": False, "display_progress": False}
        PH(settings, scenarios.names, scenarios.create, extensions=AdpExtension).ph_main()
        print(scenarios.result())
    """

    TUNED_RHO = NO_ONES_RHO

    def __init__(self, opt: Any) -> None:
        super().__init__(opt)
        self._hedging = hedging = _hedging_of(opt)
        self._passes, self._run, self._bundles = hedging.passes, hedging.passes.run, hedging.bundles
        self._hub = HubState(opt, (hedging.bundles.depth, len(self._run.model.dynamics.initial)))
        self._scenarios, self._local = hedging.solver, hedging.solver.local_scenarios(self._hub)
        self._tuner, self._reviews = Tuner(self._passes.function, self._bundles), Reviews(self._run)
        self._projection: Projection | None = None  # on rank 0, once it is needed
        self._failure: BaseException | None = None  # on this rank, kept until all ranks can raise it together
        self._awaits_update = False  # between a solve of the scenarios and the next `miditer`
        self._run.checkpoint.keep(f"hub of {self._bundles.count} by {self._bundles.periods}", self._tuner)

    # The hooks, in the order in which the hub calls them.

    def pre_iter0(self) -> None:
        """Take the price and penalty terms over from the hub, and prove a first bound."""
        _refuse_spokes(self.opt)
        self._hub.leave_terms_to_the_models()
        self._tell_hub()
        self._unless_stopped(self._begin)
        self._run.clock.iteration += 1

    def pre_solve_loop(self) -> None:
        """Put the multipliers, the consensus and ρ into each scenario. The very first solve has none."""
        if self._awaits_update:  # the run would never end
            raise InputError("a subclass of AdpExtension must call super().miditer(), which learns, bounds and stops")
        terms = self._tuner.terms_with(self._local, self._hub.users_rho())
        self._attempt(self._scenarios.start, self._hub, terms if self._tuner.has_consensus else terms.unpenalised())

    def pre_solve(self, subproblem: Any) -> None:
        """Refuse any change that another extension has made to a scenario, if its solver could not see it.

        Args:
            subproblem: The scenario's model.
        """
        self._attempt(self._scenarios.check, subproblem)

    def post_solve(self, subproblem: Any, results: Any) -> Any:
        """Add the tangents and cuts that a scenario's solution calls for, and solve it again until there are none.

        Args:
            subproblem: The scenario's model.
            results: The results of the hub's solve, which are handed on.
        """
        self._attempt(pass_on_interrupt, results)
        self._attempt(self._scenarios.finish, self._hub, subproblem)
        return results

    def post_solve_loop(self) -> None:
        """Share every scenario's decisions among all ranks."""
        self._unless_stopped(self._share_decisions)
        self._awaits_update = True

    def miditer(self) -> None:
        """The hub has averaged the decisions and updated the multipliers. Learn, bound, and stop if the gap is met."""
        self._awaits_update = False
        self._unless_stopped(self._between_solves)
        if self._hedging.status:
            self._hub.stop()

    # The algorithm. Every rank takes these steps together, and any of them may raise Stop.

    def _begin(self) -> None:
        """Choose the source of the bound: today's problem if only today is hedged, or else the Lagrangian."""
        self._hedges_today_alone = self._bundles.periods == 1 and self._hedging.options.method == "ph-adp"
        self._ends_in_cuts = self._bundles.periods < self._run.model.periods
        self._relaxed: Plan | None = None  # the relaxation's latest decisions, if they can be carried out
        self._relaxation: Relaxation
        if self._hedges_today_alone:
            self._relaxation = self._passes.first_stages()
            self._relaxed = self._relaxation.prove()
        else:
            self._relaxation = self._run.ranks.on_each(
                lambda: Lagrangian(self._run, self._bundles, self._passes.function, lambda: self._tuner.terms)
            )

    def _between_solves(self) -> None:
        self._take_update()
        self._review()
        self._run.next_iteration()
        self._tell_hub()

    def _review(self) -> None:
        """Every few iterations, make passes from the consensus, prove a bound, and stop if the gap is met."""
        run, reviews = self._run, self._reviews
        is_urgent = run.bounds.incumbent is None and run.is_past_its_limits()
        if not (reviews.is_due(self._tuner.count) or is_urgent):
            return
        plan = self._nearest_plan()
        regret = self._regret(plan)
        is_unready = reviews.waits(regret)
        if is_unready and not is_urgent:
            if self._tuner.count == 1 and self._relaxed is not None and self._relaxed.after.shape[1] > _MANY_STATES:
                self._tuner.warm_start(self._relaxed.after)
            self._settle_integers()
            self._tuner.rescale()
            return
        # A run that is cut short hands over the policy of its last pass, which must be sane. And the bound falls only
        # if cuts are made where the relaxation goes.
        if self._relaxed is not None and (is_unready or reviews.is_absurd(regret) or reviews.is_stuck_without_a_bound):
            plan = self._relaxed

        self._passes.improve(plan)  # learn: a forward pass values the policy, and a backward pass adds cuts
        self._relaxed = self._relaxation.prove()  # bound
        self._settle_integers()
        self._passes.stop_if_converged(self._relaxation)  # stop
        run.end_round(_INTEGER_PATIENCE if run.model.integer else _PATIENCE)

        self._tuner.rescale()
        if reviews.is_lost():
            self._restart()

    def _restart(self) -> None:
        """Free a hub that is lost by the utility's floor, where no ρ suits all scenarios. Any cuts show the way out."""
        has_cuts = self._hedges_today_alone or self._bundles.periods < self._run.model.problem.periods
        if has_cuts and (way_out := self._relaxed or self._passes.first_stages().prove()):
            self._tuner.restart_from(way_out.after)
        elif self._tuner.has_wound_up and self._may_cap_rho():
            self._tuner.restart_gently()

    def _may_cap_rho(self) -> bool:
        """Say whether ρ may be capped.

        It can take a high ρ to agree on integers, or on any policy that keeps the rules.
        """
        return not self._run.model.integer and self._run.bounds.incumbent is not None

    def _nearest_plan(self) -> Plan:
        """Return the feasible decisions nearest to the consensus. An average need not balance, nor be whole."""
        model, tuner = self._run.model, self._tuner
        target = tuner.average.copy()
        target[0] = model.hints.without_noise(target[0], tuner.decisions[:, 0])

        def project() -> list[np.ndarray]:
            if self._projection is None:
                self._projection = Projection(model, self._bundles.periods, self._passes.function.keep_feasible)
            return self._projection.nearest(target)

        return Plan.of(model, self._run.ranks.on_first(project))

    def _regret(self, plan: Plan) -> float:
        """Return what a plan loses against today's best decision, if that is cheap to find and matters; or else 0."""
        if not (self._hedges_today_alone and self._ends_in_cuts and math.isfinite(self._run.bounds.bound)):
            return 0.0
        repaired = repair(self._run.model, plan)
        return math.inf if repaired is None else self._relaxation.regret(repaired)

    def _settle_integers(self) -> None:
        """Give slow scenarios the integer values of the relaxation, since they may never agree on any by themselves."""
        if self._run.model.integer and self._reviews.is_slow and self._relaxed is not None:
            self._scenarios.fix_integers(self._hub, self._relaxed)

    # Exchanges with the hub, and between ranks.

    def _share_decisions(self) -> None:
        """Gather all scenarios' decisions on every rank. If any rank has failed, all ranks raise its error now.

        The first decisions also give the tuner its first consensus and ρ.
        """

        def local_decisions() -> np.ndarray:
            if self._failure is not None:
                raise self._failure
            return self._scenarios.decisions(self._hub)

        self._decisions = np.concatenate(self._run.gather(local_decisions))
        if not self._tuner.has_consensus:
            self._tuner.start(self._decisions)
            self._tell_hub()

    def _take_update(self) -> None:
        """Hand the hub's new multipliers and averages to the tuner, on every rank."""
        hub = self._hub
        by_rank = self._run.ranks.gather(lambda: np.array([hub.prices(), hub.consensus(), hub.users_rho()]))
        price, consensus, users_rho = np.concatenate(by_rank, axis=1)  # each (scenarios, shared dates, states)
        self._tuner.update(self._decisions, price, consensus, users_rho, self._run.bounds.gap)

    def _tell_hub(self) -> None:
        """Give the hub the tuner's ρ and multipliers, which rescaling, a restart or a checkpoint may have changed."""
        terms = self._tuner.terms
        self._hub.set_prices(terms.price[self._local])
        if terms.rho.any():
            self._hub.offer_rho(terms.rho[self._local])

    def _attempt(self, work: Callable[..., None], *arguments: Any) -> None:
        """Do some of this rank's own work. An error is kept until all ranks can raise it together."""
        try:
            if self._failure is None:
                with alone():
                    work(*arguments)
        except (Exception, Abandoned) as error:
            self._failure = error

    def _unless_stopped(self, step: Callable[[], None]) -> None:
        """Take a step on all ranks, unless the run has stopped. Stop must not be raised through the hub's own code."""
        try:
            if not self._hedging.status:
                with self._hedging.explaining():
                    step()
        except Stop as stop:
            self._hedging.status = stop.status


def _refuse_spokes(opt: Any) -> None:
    """Refuse to run beside spokes. They do not run this code and would wait for ever, so the error ends all ranks."""
    if getattr(getattr(opt, "spcomm", None), "n_spokes", 0):  # a rank with no scenarios has no hub
        with launched_ranks().together(describe):
            raise InputError(
                "AdpExtension cannot run beside a spoke, which would never see new cuts and so would report false "
                "bounds; give the WheelSpinner no spokes, since the extension proves its own bound"
            )


def _hedging_of(opt: Any) -> Hedging:
    carrier = next(iter(opt.local_scenarios.values()), opt)
    if not isinstance(hedging := getattr(carrier, "hedging", None), Hedging):
        raise InputError("AdpExtension needs hedgetree's scenario models; give the hub HubScenarios(problem).create")
    return hedging
