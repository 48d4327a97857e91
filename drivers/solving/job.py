"""One solve, from a problem to a checked answer."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from threading import Timer
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ...models import Problem
from ...models.measures import NoCertaintyEquivalent, PlainObjective
from ...models.tolerances import REFERENCE_CLEARANCE
from ...scenarios.errors import InputError, InputWarning, warn
from ...scenarios.quality import scenario_warnings
from ..convergence.clock import Clock
from ..convergence.run import Run, Stop
from ..lp.compiled import Compiled
from ..lp.program import Unbounded
from ..portfolio.compiling import why_unbounded
from ..runtime.errors import Infeasible, SolverError, describe
from ..runtime.options import Options
from ..runtime.ranks import Communicator, ranks_of
from ..runtime.signals import Abandoned, Interruption, catching_signals, searching
from ..runtime.storage import Arrays
from ..simulation.plan import Plan, passive_plan
from .answer import Answer, make_answer, verify
from .diagnosis import explain_infeasibility, leaves_nothing
from .identity import identify_model, require_same_on_all_ranks, text_sketch
from .methods import Controls, Method
from .plausibility import problem_warnings
from .resuming import Start, load_checkpoint, start_of

_ROUNDED_OFF = 10 * REFERENCE_CLEARANCE  # rounding can make a policy that ends on the floor seem this much better
_NO_POLICY_YET = "there was no policy yet at the time limit, and a run goes on until it has one; Ctrl-C gives up"
_THREADS = ThreadpoolController()
_RESUMED_ON_ITS_OWN = (
    "the checkpoint is from a release that made other scenarios of this problem, and the run goes on with those; "
    "to use this release's, solve without resuming"
)


def find_answer(problem: Problem, options: Options, controls: Controls | None = None, comm: Any = None) -> Answer:
    """Solve a problem. All the ranks of `comm` call this together, and each gets the answer."""
    check_arguments(problem, options)
    controls, jobs = controls or Controls(), list[Job]()

    def run_job(controls: Controls) -> str:
        with searching():
            jobs.append(Job(problem, options, ranks, interruption, controls))
        with jobs[-1].explaining():
            try:
                return jobs[-1].run_to_the_end()
            except NoCertaintyEquivalent:
                jobs[-1].refuse_if_nothing_is_left()
                raise

    with (
        ranks_of(comm) as ranks,
        ranks.together(describe),
        catching_signals() as interruption,
        one_thread(),
    ):
        with _watching_the_time(options.time_limit if ranks.rank == 0 else None, jobs):
            try:
                status = run_job(controls)
            except NoCertaintyEquivalent:
                status = run_job(controls._replace(measure=PlainObjective))
        return jobs[-1].answer(status)


def one_thread() -> AbstractContextManager[Any]:
    """Keep NumPy to one thread inside a block. Ranks are our parallelism, and threads only slow small products."""
    return _THREADS.limit(limits=1)


@contextmanager
def _watching_the_time(time_limit: float | None, jobs: list["Job"]) -> Iterator[None]:
    """Warn at the time limit, whatever step the run is in, if the latest job has no policy yet and so must go on."""

    def look() -> None:
        if not (jobs and jobs[-1].run.bounds.incumbent):
            warn(_NO_POLICY_YET)

    timer = Timer(max(time_limit or 0, 1), look)
    if time_limit is not None:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def find_finished_answer(problem: Problem, options: Options, comm: Any = None) -> Answer:
    """Solve a problem as one step of a larger task, which a signal must end too."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        answer = find_answer(problem, options, comm=comm)
    if answer.status == "interrupted":
        raise Abandoned
    return answer


def states_at_the_optimum(model: Compiled, comm: Any = None) -> np.ndarray:
    """Return the optimal states after the decisions, (decision nodes, states), for a model with fixed tangents.

    An infeasible problem gets the passive plan's states, since its model is worth having for another solver to look at.
    """
    options = Options(method="ef") if model.integer else Options(method="adp", gap_bp=0.1)
    try:
        return find_finished_answer(model.problem, options, comm)._plan.after  # noqa: SLF001
    except Infeasible:
        return passive_plan(model).after


def check_arguments(problem: object, options: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"the problem is a {type(problem).__name__}; give a Problem, or *read_problem(path) with its star"
        )
    if not isinstance(options, Options):
        raise InputError(f'the options are a {type(options).__name__}; give Options, such as Options(method="adp")')


class Job:
    """One run of a method, with the checks and the explanations around that run."""

    def __init__(
        self, problem: Problem, options: Options, ranks: Communicator, interruption: Interruption, controls: Controls
    ) -> None:
        report = controls.progress if controls.progress and ranks.rank == 0 else lambda line: None
        clock = Clock(options, interruption, report)
        start = _start_together(problem, options, ranks, controls)
        self.method, self._with_outlook = start.prepared, controls.with_outlook
        model, rule = self.method.model, self.method.stopping_rule()
        self._warnings = [*scenario_warnings(start.problem.scenarios), *problem_warnings(model)]
        self._warnings += [_RESUMED_ON_ITS_OWN] * (start.problem is not problem)
        if ranks.rank == 0:
            for warning in self._warnings:
                warn(warning)
        self.run = Run(model, ranks, clock, rule, start.checkpoint, shown=rule.bounds)
        self.run.checkpoint.keep("run", self.run)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Say why, if the problem turns out to be infeasible or unbounded."""
        model = self.run.model
        try:
            yield
        except Infeasible:
            best = self.run.bounds.incumbent
            if best and best.confirmed and not best.error and best.value > model.objective.measure.floor + _ROUNDED_OFF:
                raise SolverError("the solver missed a solution that exists; try another method") from None
            raise Infeasible(self._why_infeasible()) from None
        except Unbounded:
            if not model.has_rewards and all(stage.bounded.all() for stage in model.all_stages()):
                raise SolverError("the solver took a bounded problem for unbounded; try another method") from None
            raise Unbounded(why_unbounded(model)) from None

    def refuse_if_nothing_is_left(self) -> None:
        """Raise Infeasible if the run has found nothing better than ruin because the rules allow nothing better."""
        model, best = self.run.model, self.run.bounds.incumbent
        is_ruined = best is None or best.value <= self.run.bounds.measure.floor + REFERENCE_CLEARANCE
        if model.curve.has_ruin and is_ruined and not model.integer:
            with suppress(Abandoned), searching():
                if self.run.ranks.on_first(lambda: leaves_nothing(model)):
                    raise Infeasible

    def _why_infeasible(self) -> str:
        try:
            with searching():
                return self.run.ranks.on_first(lambda: explain_infeasibility(self.run.model))
        except Abandoned:
            return "no policy meets every rule; the search for the rules that clash was interrupted"

    def run_to_the_end(self) -> str:
        """Run the method and return the status.

        If a policy that was stopped early fails to be confirmed, learn more.
        """
        step = self.method.run
        while True:
            try:
                with searching():
                    step(self.run)
            except Stop as stop:
                status = stop.status
            except Abandoned:
                status = "interrupted"
            if status == "interrupted":  # a launcher may soon kill the ranks
                self.run.checkpoint.save_if_due(self.run.ranks, force=True)
                if self.run.bounds.incumbent is None:
                    raise Abandoned("the run was interrupted before it had a policy")
            else:
                self.refuse_if_nothing_is_left()
            if self.confirm():
                return status
            step = self.method.iterate

    def confirm(self) -> bool:
        """Make the value of the run's policy final, and say whether the policy still stands."""
        bounds = self.run.bounds
        self._refuse_a_bound_on_the_floor()
        if bounds.incumbent is None:
            raise SolverError("the run ended before it had a policy that meets every rule; try another method")
        self.method.passes.confirm(is_last=True)
        return bounds.incumbent is not None

    def _refuse_a_bound_on_the_floor(self) -> None:
        """Raise Infeasible if the bound shows that all that can be left is nothing, which has no utility."""
        if self.run.bounds.bound <= self.run.bounds.measure.floor + REFERENCE_CLEARANCE:
            raise Infeasible

    def answer(self, status: str) -> Answer:
        """Check the run's policy, save the run, and return the answer."""
        run, warnings = self.run, [*self._warnings, *self.method.passes.caveats]
        if status != "converged":
            with self.explaining():  # finding the reason proves one more bound, which may show an infeasible problem
                warnings.append(self._why_not_converged(status))
                self._refuse_a_bound_on_the_floor()
        run.clock.log(run.bounds)
        verify(run)
        run.checkpoint.save_if_due(run.ranks, force=True)
        return make_answer(run, self.method, status, warnings, self._with_outlook)

    def _why_not_converged(self, status: str) -> str:
        run, options = self.run, self.method.options
        if status == "interrupted":
            cause, cure = "was interrupted", "resume it"
        elif any(run.ranks.gather(lambda: run.clock.out_of_time)):
            cause, cure = f"reached its time limit of {options.time_limit:g} s", "resume it, or give it more time"
        elif run.clock.out_of_iterations:
            cause, cure = "reached its limit on iterations", "resume it, or raise max_iterations"
        else:
            cause, cure = "ended without converging", "try another method"
        if unmet := run.rule.unmet(self._last_regret()):
            return f"the run {cause}: {', and '.join(unmet)}; {cure}"
        return f"the run {cause} before its last check, though the gap and today's trades meet their targets"

    def _last_regret(self) -> Callable[[Plan], float]:
        """Return a measure of what today's trades lose. On a tree that could take long, so the gap stands for it."""
        if self.run.model.lists_every_node:
            return lambda plan: math.inf
        today = self.method.passes.first_stages()
        today.prove()
        return today.regret


def _start_together(problem: Problem, options: Options, ranks: Communicator, controls: Controls) -> Start[Method]:
    """Compile the problem, or the checkpoint's version of the problem, and make sure that all ranks have the same."""
    path = Path(controls.checkpoint) if controls.checkpoint else None
    settings = dataclasses.replace(options, stepsize="harmonic") if callable(options.stepsize) else options
    described = f"{dataclasses.astuple(settings)} {bool(path)} {controls.resume} {bool(controls.extensions)}"
    require_same_on_all_ranks(ranks, {"options": text_sketch(described)})
    loaded = load_checkpoint(path, controls.resume, ranks)

    def prepare(candidate: Problem) -> tuple[Method, Arrays]:
        method = Method(candidate, options, controls)
        return method, identify_model(method.model) if path or ranks.size > 1 else {}

    start = ranks.on_each(lambda: start_of(problem, path, loaded, prepare))
    require_same_on_all_ranks(ranks, start.identity)
    return start
