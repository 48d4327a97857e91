"""Our extension to mpi-sppy's progressive hedging hub. Read it as the algorithm; docs/methods.md draws it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...scenarios import InputError
from ..adp.passes import Relaxation
from ..convergence.run import Stop
from ..pyomo_solvers.solver import pass_on_interrupt
from ..runtime.errors import describe
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, alone
from ..simulation.plan import Plan, mend
from .consensus import Consensus
from .hedging import Hedging
from .lagrangian import Lagrangian
from .reviews import Pace
from .sppy import NO_ONES_RHO, Extension, HubState
from .tuning import Tuner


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
        self._scenarios, self._own = hedging.solver, hedging.solver.own(self._hub)
        self._tuner = Tuner(self._passes.function, self._bundles)
        self._pace = Pace(self._run)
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
        terms = self._tuner.terms_with(self._own, self._hub.users_rho())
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
            results: Of the hub's solve; they are handed on.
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
        """Choose the relaxation that will give the bound."""
        self._today_alone = self._bundles.periods == 1 and self._hedging.options.method == "ph-adp"  # is hedged
        self._has_future = self._bundles.periods < self._run.model.periods  # for which the cuts stand
        self._relaxed: Plan | None = None  # its decisions
        self._relaxation: Relaxation
        on_each, function = self._run.ranks.on_each, self._passes.function
        self._consensus = on_each(lambda: Consensus(self._run, self._bundles.periods, function))
        if self._today_alone:
            self._relaxation = self._passes.first_stages()
            self._relaxed = self._relaxation.prove()
        else:
            self._relaxation = on_each(
                lambda: Lagrangian(self._run, self._bundles, function, lambda: self._tuner.terms)
            )

    def _between_solves(self) -> None:
        self._take_update()
        self._review()
        self._run.next_iteration()
        self._tell_hub()

    def _review(self) -> None:
        run, pace = self._run, self._pace
        is_urgent = run.bounds.incumbent is None and run.is_past_its_limits()
        if not (pace.is_review(self._tuner.count) or is_urgent):
            return
        plan = self._nearest_plan()
        regret = self._regret(plan)
        is_unready = pace.waits(regret)
        if is_unready and not is_urgent:
            self._settle_integers()
            self._tuner.rescale()
            return
        if self._relaxed is not None and (is_unready or pace.is_absurd(regret)):
            plan = self._relaxed  # a run that is cut short hands over the policy of its last pass

        self._passes.improve(plan)  # learn: a forward pass values the policy, and a backward pass adds cuts
        self._relaxed = self._relaxation.prove()  # bound
        self._settle_integers()
        self._passes.stop_if_converged(self._relaxation)  # stop
        run.end_round(patience=12 if run.model.integer else 30)

        self._tuner.rescale()
        if pace.is_stuck():
            self._restart()

    def _restart(self) -> None:
        """A hub gets lost by the utility's floor, where no ρ suits all scenarios. The cuts show the way out."""
        way_out = None
        if self._pace.is_lost and (self._today_alone or self._has_future):
            way_out = self._relaxed or self._passes.first_stages().prove()
        if way_out is not None:
            self._tuner.start_from(way_out.after)
        elif self._pace.is_lost and self._tuner.has_wound_up and self._may_cap_rho():
            self._tuner.start_gently()
        else:
            self._tuner.start_afresh()

    def _may_cap_rho(self) -> bool:
        """It may take a high ρ to agree on whole numbers, or on any policy that keeps the rules."""
        return not self._run.model.integer and self._run.bounds.incumbent is not None

    def _nearest_plan(self) -> Plan:
        """The decisions nearest to the consensus that can be carried out."""
        return self._consensus.nearest(self._tuner.average, self._tuner.decisions[:, 0])

    def _regret(self, plan: Plan) -> float:
        """What today's consensus loses against the best decision, where that is cheap to find and would matter."""
        if not (self._today_alone and self._has_future and math.isfinite(self._run.bounds.bound)):
            return 0.0
        mended = mend(self._run.model, plan)
        return math.inf if mended is None else self._relaxation.regret(mended)

    def _settle_integers(self) -> None:
        """Scenarios may never agree on whole numbers. They then take those of the relaxation."""
        if self._run.model.integer and self._pace.is_slow and self._relaxed is not None:
            self._scenarios.fix_integers(self._hub, self._relaxed)

    # Exchanges with the hub, and between ranks.

    def _share_decisions(self) -> None:
        def own() -> np.ndarray:
            if self._failure is not None:
                raise self._failure
            return self._scenarios.decisions(self._hub)

        self._decisions = np.concatenate(self._run.gather(own))
        if not self._tuner.has_consensus:
            self._tuner.start(self._decisions)
            self._tell_hub()

    def _take_update(self) -> None:
        hub = self._hub
        by_rank = self._run.ranks.gather(lambda: np.array([hub.prices(), hub.consensus(), hub.users_rho()]))
        price, consensus, users_rho = np.concatenate(by_rank, axis=1)  # each (scenarios, shared dates, states)
        self._tuner.update(self._decisions, price, consensus, users_rho, self._run.bounds.gap)

    def _tell_hub(self) -> None:
        """Rescaling, a restart or a checkpoint may have changed the multipliers."""
        terms = self._tuner.terms
        self._hub.set_prices(terms.price[self._own])
        if terms.rho.any():
            self._hub.offer_rho(terms.rho[self._own])

    def _attempt(self, work: Callable[..., None], *arguments: Any) -> None:
        try:
            if self._failure is None:
                with alone():
                    work(*arguments)
        except (Exception, Abandoned) as error:
            self._failure = error

    def _unless_stopped(self, step: Callable[[], None]) -> None:
        try:
            if not self._hedging.status:
                with self._hedging.explaining():
                    step()
        except Stop as stop:
            self._hedging.status = stop.status


def _refuse_spokes(opt: Any) -> None:
    """Spokes do not run this code and would wait for ever, so the error ends all the ranks that were launched."""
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
