"""Putting a method together from its parts, and refusing what it cannot do.

mpi-sppy starts MPI when it is imported, so the methods that have a hub import it only when they are chosen.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np

from ...models import Problem
from ...models.curves import HyperbolicCurve, PiecewiseCurve
from ...models.data import ProblemData
from ...models.dynamics import lengths_with_horizon
from ...models.measures import Measure
from ...models.risk import risk_of
from ...scenarios import InputError, Lattice
from ..adp.lattice_passes import LatticePasses
from ..adp.nested_passes import NestedPasses
from ..adp.passes import Passes
from ..adp.relaxations import Relaxation
from ..adp.tree_passes import TreePasses
from ..adp.trial_points import StoredTrialPoints
from ..convergence.bounds import Bounds
from ..convergence.checkpoint import Checkpoint
from ..convergence.clock import Clock, Progress
from ..convergence.run import Run
from ..convergence.stopping import GapRule, PlateauRule, StoppingRule
from ..lp.compiled import Compiled
from ..ph.bundles import Bundles
from ..portfolio.compiling import compile_problem, expanded
from ..pyomo_solvers.first_stages import PyomoFirstStages
from ..pyomo_solvers.solver import check_installed
from ..runtime.options import STEPSIZES, Options, pyomo_solver, target_bp
from ..runtime.ranks import Communicator
from ..runtime.signals import Interruption
from ..simulation.plan import passive_plan
from ..values.blended_cuts import BlendedCuts
from ..values.certainty_cuts import CertaintyCuts
from ..values.cuts import CutFunction
from ..values.slopes import Slopes
from ..values.utility_cuts import UtilityCuts
from ..values.value_function import ValueFunction
from .growth import climb

if TYPE_CHECKING:
    from ..ph.hedging import Hedging
    from ..ph.scenario_solver import ScenarioSolver

MAX_EXPANDED = 50_000  # the most scenarios of a lattice that ef and ph turn into a tree
_PATIENCE_OF_EF, _PATIENCE_OF_ADP = 2, 8  # rounds without progress, after which a run tightens its tolerances or ends
_PATHS_OF_A_SIDE_RUN = 32


class Controls(NamedTuple):
    """What a caller may give a solve beside its problem and options. The public `solve` describes the first four."""

    progress: Callable[[Progress], None] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    resume: bool = False
    extensions: Sequence[type] = ()
    watch: Callable[[np.ndarray], None] = lambda wealth: None  # gets wealth by node at each of the paper's iterations
    with_outlook: bool = False  # whether the outlook is sure to be wanted, so that all ranks may share that work
    trial_points: StoredTrialPoints | None = (
        None  # those of earlier solves of similar problems; this solve adds its own
    )
    measure: type[Measure] | None = None  # in which to state values and bounds, in place of the objective's own


class Method:
    """The one place where options become objects. Making a method compiles the problem, or says which method to use."""

    def __init__(
        self, problem: Problem, options: Options, controls: Controls | None = None, model: Compiled | None = None
    ) -> None:
        """`model` is the compiled problem, if there is one already."""
        self._controls = controls or Controls()
        self._trial_points = self._controls.trial_points or StoredTrialPoints()
        self.options, self._pyomo_solver = options, pyomo_solver(options)
        self.scenarios = problem.scenarios  # as stated; the model may have them expanded
        self.learns, self.has_hub = options.method in ("ph-adp", "adp"), options.method in ("ph-adp", "ph")
        self._separable = self.learns and options.value_function == "separable"
        # So many dates are solved directly or hedged. Value functions stand for the rest.
        stages = len(lengths_with_horizon(problem))  # a block at the horizon is one more
        hedged = options.hedged_periods if options.hedged_periods < max(problem.periods, 2) else stages
        self._first_periods = {"adp": 1, "ph-adp": hedged}.get(options.method, stages)
        self._follows_paper = self.has_hub and self._separable and self._first_periods == stages

        self._is_nested = risk_of(problem.risk, problem.periods) is not None

        self._check_solver_and_extensions()
        if self._is_nested:
            self._check_nested_risk()
        self.model = model or self._compile(problem)
        is_linear = all(isinstance(part.curve, PiecewiseCurve) for part in self.model.objective.parts)
        if self.has_hub and is_linear and not (self._separable or self.model.integer):
            # A block at the horizon has nothing to hedge, and in an LP a few cuts state that block exactly. Paths that
            # differ only in their last branch can then share a scenario, which makes the hub converge far sooner.
            self._first_periods = min(self._first_periods, problem.periods)
        self._check_integers()
        self.passes: Passes  # of the latest run, with what it learned

    def _check_solver_and_extensions(self) -> None:
        if self._controls.extensions and not self.has_hub:
            raise InputError(f"{self.options.method} has no hub for extensions to run on; use the method ph-adp or ph")
        if self._separable and self._pyomo_solver:
            raise InputError('separable slopes are solved only as compiled LPs; use cuts, or solver = "highs"')
        if self._pyomo_solver:
            check_installed(self._pyomo_solver)

    def _check_nested_risk(self) -> None:
        """Refuse the methods and options that rest on an objective which is an expectation over whole paths."""
        if self.options.method == "ph" or (self.has_hub and self._first_periods > 1):
            raise InputError(
                "a nested risk measure is no sum over whole paths, so only today's decision can be hedged; use the "
                "method ef, adp, or ph-adp with hedged_periods = 1"
            )
        refused = {
            "separable slopes": self._separable,
            "a solver through Pyomo": self._pyomo_solver,
            "extensions on the hub": self._controls.extensions,
        }
        if what := next((name for name, is_asked_for in refused.items() if is_asked_for), None):
            raise InputError(
                f"nested risk is solved only by cuts in compiled LPs, so it cannot have {what}; leave that out"
            )

    def _compile(self, problem: Problem) -> Compiled:
        """Compile the problem on scenarios that the method can take: a lattice is expanded unless SDDP can solve it."""
        scenarios, method = problem.scenarios, self.options.method
        precision = min(self.options.gap_bp, 1) / 1e4  # today's trades must be right to 1 bp at any gap
        must_expand = isinstance(scenarios, Lattice) and not (self.learns and scenarios.periods > 1)
        if isinstance(scenarios, Lattice) and not must_expand:
            self._check_lattice(problem)
        if must_expand and scenarios.count > MAX_EXPANDED and scenarios.periods > 1:
            raise InputError(
                f"this lattice has about 10^{len(str(scenarios.count)) - 1} scenarios, and {method} "
                f"expands at most {MAX_EXPANDED:,}; use the method ph-adp or adp"
            )
        model = compile_problem(problem, precision, self._controls.measure)
        return expanded(model) if must_expand else model

    def _check_lattice(self, problem: Problem) -> None:
        objective = ProblemData.of(problem).objective
        refused = (
            objective.needs_tree,
            self._separable and "separable slopes, which are learned node by node",
            self._first_periods > 1 and "hedged_periods above 1",
        )
        if what := next(filter(None, refused), None):
            cure = f"use a tree (scenarios.branching){objective.instead_of_a_tree}"
            raise InputError(f"{self.options.method} on a lattice cannot take {what}; {cure}")

    def _check_integers(self) -> None:
        """Refuse integer variables in the periods for which value functions stand, since cuts are made from duals."""
        allowed = 0 if self._separable and self.has_hub else self._first_periods
        for period, variants in enumerate(self.model.variants[allowed:], allowed):
            if stage := next((stage for stage in variants.distinct if stage.integer.any()), None):
                when = f"in period {period}" if period < self.model.problem.periods else "at the horizon"
                raise InputError(
                    f"'{stage.column_names[stage.integer][0]}' is an integer variable {when}, where "
                    f"{self.options.method} needs duals; use the method ef or ph, or ph-adp with cuts and a higher "
                    "hedged_periods, or add the variable only if stage.period == 0"
                )

    def stopping_rule(self) -> StoppingRule:
        years = self.model.data.lengths.sum() / self.model.problem.periods_a_year
        return (PlateauRule if self._separable else GapRule)(Bounds(self.model), target_bp(self.options, years))

    def run(self, run: Run) -> None:
        """Solve the problem, and end by raising Stop."""
        if not run.model.objective.concave and not self._follows_paper:
            _offer_not_trading(run)
            climb(run, self._start_and_iterate)
        self._start_and_iterate(run)

    def _start_and_iterate(self, run: Run) -> None:
        self.start(run)
        self.iterate(run)

    def start(self, run: Run) -> None:
        """Find a first policy and first cuts, or take them from the checkpoint."""
        self.passes = passes = self._passes(run)
        _offer_not_trading(run)
        run.checkpoint.keep(self._name_in_checkpoints(type(passes.function)), passes.function, passes.start)

    def iterate(self, run: Run) -> NoReturn:
        """Go on from what has been learned, and end by raising Stop."""
        if not self.has_hub:
            patience = _PATIENCE_OF_EF if self._first_periods == run.model.periods else _PATIENCE_OF_ADP
            _solve_directly(self.passes, run.ranks.on_each(self._first_stages), patience)
        from ..ph.extension import AdpExtension
        from ..ph.hub import hedge, line_up
        from ..ph.paper import PaperExtension

        extensions = line_up(self._controls.extensions, PaperExtension if self._follows_paper else AdpExtension)
        solver = self._scenario_solver(watched=len(extensions) > 1)
        hedge(run.ranks.on_each(lambda: self.hedging(solver)), extensions)

    def hedging(
        self, solver: type[ScenarioSolver], explaining: Callable[[], AbstractContextManager] = nullcontext
    ) -> Hedging:
        """Bundle the paths into the hub's scenarios, and return the parts of a run of progressive hedging."""
        from ..ph.hedging import Hedging

        tree, ranks = self.model.tree, self.passes.run.ranks.size
        wanted = len(tree.parent) ** 2 if self._follows_paper else max(self.options.hub_scenarios, ranks)
        bundles = Bundles(tree, self._first_periods, wanted, ranks)
        scenario_solver = solver(self.passes, bundles)
        return Hedging(self.passes, bundles, scenario_solver, self.options, self._controls.watch, explaining)

    def _scenario_solver(self, watched: bool) -> type[ScenarioSolver]:
        """Choose what solves the hub's scenarios. They are `watched` if a user's extension runs on the hub."""
        from ..ph.compiled_scenarios import CompiledScenarios
        from ..ph.nested_scenarios import NestedScenarios
        from ..ph.paper import StagewiseScenarios
        from ..ph.pyomo_scenarios import PyomoScenarios
        from ..ph.shown_scenarios import ShownScenarios

        if self._is_nested:
            return NestedScenarios
        if self._pyomo_solver:
            return PyomoScenarios
        if self._follows_paper:
            return StagewiseScenarios
        return ShownScenarios if watched and not self._separable else CompiledScenarios

    def _first_stages(self) -> Relaxation:
        if self._pyomo_solver is None:
            return self.passes.first_stages()
        assert isinstance(self.passes.function, CutFunction)
        return PyomoFirstStages(self.passes.run, self.passes.function, self._first_periods, self._pyomo_solver)

    def _passes(self, run: Run) -> Passes:
        model, options, tree = run.model, self.options, run.model.tree
        if not model.lists_every_node:
            cuts = self._cuts(run, [model.chain.count] * model.periods)
            kind = NestedPasses if self._is_nested else LatticePasses
            return kind(run, cuts, options.paths, options.seed, self._trial_points)
        rows = [width * (date >= self._first_periods) for date, width in enumerate(tree.widths[:-1])]
        function: ValueFunction = self._cuts(run, rows)
        if self._separable:
            stepsize = options.stepsize if callable(options.stepsize) else STEPSIZES[options.stepsize]
            function = Slopes(model, [tree.count] * model.periods if self._follows_paper else rows, stepsize)
        return TreePasses(run, function, self._first_periods)

    def _cuts(self, run: Run, rows: list[int]) -> CutFunction:
        """Choose the kind of cuts that follows the value most closely, unless plain cuts are asked for."""
        model, may_choose = run.model, self.options.value_function != "plain-cuts"
        is_concave = isinstance(model.curve, HyperbolicCurve) and not model.has_rewards and model.objective.is_coherent
        is_concave &= not (self._is_nested and model.lists_every_node)  # the nested LP gives cuts on utility alone
        if may_choose and is_concave:
            return CertaintyCuts(model, rows)
        resumes_plain_cuts = run.checkpoint.has(self._name_in_checkpoints(UtilityCuts))  # those cannot be blended
        if may_choose and BlendedCuts.suit(model) and not resumes_plain_cuts:
            return BlendedCuts(model, rows)
        return UtilityCuts(model, rows)

    def _name_in_checkpoints(self, kind: type[ValueFunction]) -> str:
        return f"{kind.stored_name} from {self._first_periods}"


def side_run(model: Compiled, gap_bp: float, iterations: int, ranks: Communicator | None = None) -> tuple[Method, Run]:
    """Set up a run of adp with no log, to answer a question about a compiled problem. By default, it has one rank."""
    options = Options(method="adp", max_iterations=iterations, gap_bp=gap_bp, paths=_PATHS_OF_A_SIDE_RUN)
    method = Method(model.problem, options, model=model)
    rule, clock = method.stopping_rule(), Clock(options, Interruption(), lambda line: None)
    return method, Run(model, ranks or Communicator(), clock, rule, Checkpoint(), rule.bounds)


def linear_model(problem: Problem) -> Compiled:
    """Compile a problem on a tree, or refuse it if no single LP can state it."""
    if not ProblemData.of(problem).objective.concave:
        raise InputError('utility of growth is not concave, so no one LP states it; use of = "wealth"')
    if ProblemData.of(problem).objective.risk:
        raise InputError(
            "a nested risk measure is no sum over scenarios, so it has no such model; solve it, or drop risk"
        )
    return Method(problem, Options(method="ef")).model


def check_for_a_stock_hub(problem: Problem, options: Options) -> None:
    if options.method not in ("ph-adp", "ph") or options.value_function == "separable":
        raise InputError("a hub of your own takes the method ph-adp or ph, with cuts; use solve for the others")
    if not ProblemData.of(problem).objective.concave:
        raise InputError('utility of growth takes a series of runs of the hub; use solve, or of = "wealth"')
    if ProblemData.of(problem).objective.risk:
        raise InputError("a nested risk measure has no scenario models for a hub of your own; use solve")


def _offer_not_trading(run: Run) -> None:
    if run.model.lists_every_node:
        run.bounds.offer(passive_plan(run.model))


def _solve_directly(passes: Passes, first_stages: Relaxation, patience: int) -> NoReturn:
    """Run a method that has no hub, until Stop is raised.

    The `first_stages` are all dates for ef, and today for adp.
    """
    run = passes.run
    while True:
        run.next_iteration()
        plan = first_stages.prove()
        passes.stop_if_converged(first_stages)
        if plan is not None:
            passes.improve(plan)
        run.end_round(patience)
        run.gather(lambda: None)  # this stops the run if time is up
