"""Putting a method together from its parts, and refusing what it cannot do.

mpi-sppy starts MPI when it is imported, so the methods that have a hub import it only when they are chosen.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, NoReturn

from ...models import Problem
from ...models.curves import HyperbolicCurve
from ...models.data import ProblemData
from ...scenarios import InputError, Lattice
from ..adp.experience import Experience
from ..adp.lattice_passes import LatticePasses
from ..adp.passes import Passes, Relaxation
from ..adp.tree_passes import TreePasses
from ..convergence.bounds import Bounds
from ..convergence.run import Run
from ..convergence.stopping import GapRule, PlateauRule, StoppingRule
from ..lp.compiled import Compiled
from ..ph.bundles import Bundles
from ..portfolio.compiling import compile_problem, expanded
from ..pyomo_solvers.first_stages import PyomoFirstStages
from ..pyomo_solvers.solver import check_installed
from ..runtime.options import STEPSIZES, Options, pyomo_solver, target_bp
from ..simulation.plan import no_trades
from ..values.certainty_cuts import CertaintyCuts
from ..values.cuts import CutFunction
from ..values.slopes import Slopes
from ..values.utility_cuts import UtilityCuts
from ..values.value_function import ValueFunction
from .growth import climb
from .oversight import Oversight

if TYPE_CHECKING:
    from ..ph.hedging import Hedging
    from ..ph.scenario_solver import ScenarioSolver

MAX_EXPANDED = 50_000  # scenarios of a lattice that ef and ph turn into a tree


class Method:
    """The one place where options become objects. Making one compiles the problem, or says which method to use."""

    def __init__(
        self, problem: Problem, options: Options, oversight: Oversight | None = None, model: Compiled | None = None
    ) -> None:
        """`model` is the problem, if it has been compiled already."""
        oversight = oversight or Oversight()
        self._extensions, self._watch = oversight.extensions, oversight.watch
        self._experience = oversight.experience or Experience()
        self.options, self._pyomo_solver = options, pyomo_solver(options)
        self.scenarios = problem.scenarios  # as stated; the model may have them expanded
        self.learns, self.has_hub = options.method in ("ph-adp", "adp"), options.method in ("ph-adp", "ph")
        self._separable = self.learns and options.value_function == "separable"
        # So many dates are solved directly or hedged. Value functions stand for the rest.
        wanted = {"adp": 1, "ph-adp": options.hedged_periods}.get(options.method, problem.periods)
        self._first_periods = min(wanted, problem.periods)
        self._follows_paper = self.has_hub and self._separable and self._first_periods == problem.periods

        self._check_solver_and_extensions()
        precision = min(options.gap_bp, 1) / 1e4  # today's trades must be that right at any gap
        self.model = model or self._compile(problem, precision).measured_by(oversight.measure)
        self._check_integers()
        self.passes: Passes  # of the latest run, with what it learned

    def _check_solver_and_extensions(self) -> None:
        if self._extensions and not self.has_hub:
            raise InputError(f"{self.options.method} has no hub for extensions to run on; use the method ph-adp or ph")
        if self._separable and self._pyomo_solver:
            raise InputError('separable slopes are solved only as compiled LPs; use cuts, or solver = "highs"')
        if self._pyomo_solver:
            check_installed(self._pyomo_solver)

    def _compile(self, problem: Problem, precision: float) -> Compiled:
        """On scenarios that the method can take."""
        scenarios, method = problem.scenarios, self.options.method
        if not isinstance(scenarios, Lattice):
            return compile_problem(problem, precision)
        if self.learns and scenarios.periods > 1:
            self._check_lattice(problem)
            return compile_problem(problem, precision)
        if scenarios.count > MAX_EXPANDED and scenarios.periods > 1:
            raise InputError(
                f"this lattice has about 10^{len(str(scenarios.count)) - 1} scenarios, and {method} "
                f"expands at most {MAX_EXPANDED:,}; use the method ph-adp or adp"
            )
        return expanded(compile_problem(problem, precision))

    def _check_lattice(self, problem: Problem) -> None:
        refused = (
            ProblemData.of(problem).objective.needs_tree,
            self._separable and "separable slopes, which are learned node by node",
            self._first_periods > 1 and "hedged_periods above 1",
        )
        if what := next(filter(None, refused), None):
            raise InputError(f"{self.options.method} on a lattice cannot take {what}; use a tree (scenarios.branching)")

    def _check_integers(self) -> None:
        allowed = 0 if self._separable and self.has_hub else self._first_periods
        for period, variants in enumerate(self.model.variants[allowed:], allowed):
            if stage := next((own for own in variants.distinct if own.integer.any()), None):
                raise InputError(
                    f"'{stage.column_names[stage.integer][0]}' is an integer variable in period {period}, where "
                    f"{self.options.method} needs duals; use the method ef or ph, or ph-adp with cuts and a higher "
                    "hedged_periods, or add the variable only if stage.period == 0"
                )

    def stopping_rule(self) -> StoppingRule:
        years = self.model.periods / self.model.problem.periods_a_year
        return (PlateauRule if self._separable else GapRule)(Bounds(self.model), target_bp(self.options, years))

    def run(self, run: Run) -> None:
        """Ends by raising Stop."""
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
        run.checkpoint.keep(f"{passes.function.stored_name} from {self._first_periods}", passes.function, passes.start)

    def iterate(self, run: Run) -> NoReturn:
        """Go on with what has been learned. Ends by raising Stop."""
        if not self.has_hub:
            patience = 2 if self._first_periods == run.model.periods else 8
            _solve_directly(self.passes, run.ranks.on_each(self._first_stages), patience)
        from ..ph.extension import AdpExtension
        from ..ph.hub import hedge, line_up
        from ..ph.paper_steps import PaperExtension

        extensions = line_up(self._extensions, PaperExtension if self._follows_paper else AdpExtension)
        solver = self._scenario_solver(watched=len(extensions) > 1)
        hedge(run.ranks.on_each(lambda: self.hedging(solver)), extensions)

    def hedging(
        self, solver: type[ScenarioSolver], explaining: Callable[[], AbstractContextManager] = nullcontext
    ) -> Hedging:
        from ..ph.hedging import Hedging

        tree, ranks = self.model.tree, self.passes.run.ranks.size
        wanted = len(tree.parent) ** 2 if self._follows_paper else max(self.options.hub_scenarios, ranks)
        bundles = Bundles(tree, self._first_periods, wanted, ranks)
        return Hedging(self.passes, bundles, solver(self.passes, bundles), self.options, self._watch, explaining)

    def _scenario_solver(self, watched: bool) -> type[ScenarioSolver]:
        from ..ph.compiled_scenarios import CompiledScenarios
        from ..ph.paper import Stagewise
        from ..ph.pyomo_scenarios import PyomoScenarios
        from ..ph.shown_scenarios import ShownScenarios

        if self._pyomo_solver:
            return PyomoScenarios
        if self._follows_paper:
            return Stagewise
        return ShownScenarios if watched and not self._separable else CompiledScenarios

    def _first_stages(self) -> Relaxation:
        if self._pyomo_solver is None:
            return self.passes.first_stages()
        assert isinstance(self.passes.function, CutFunction)
        return PyomoFirstStages(self.passes.run, self.passes.function, self._first_periods, self._pyomo_solver)

    def _passes(self, run: Run) -> Passes:
        model, options, tree = run.model, self.options, run.model.tree
        if not model.lists_every_node:
            cuts = self._cuts(model, [model.chain.count] * model.periods)
            return LatticePasses(run, cuts, options.paths, options.seed, self._experience)
        rows = [width * (date >= self._first_periods) for date, width in enumerate(tree.widths[:-1])]
        function: ValueFunction = self._cuts(model, rows)
        if self._separable:
            stepsize = options.stepsize if callable(options.stepsize) else STEPSIZES[options.stepsize]
            function = Slopes(model, [tree.count] * model.periods if self._follows_paper else rows, stepsize)
        return TreePasses(run, function, self._first_periods)

    def _cuts(self, model: Compiled, rows: list[int]) -> CutFunction:
        """On the certainty equivalent where that is concave, unless plain ones are asked for."""
        is_concave = isinstance(model.curve, HyperbolicCurve) and not model.has_rewards
        kind = CertaintyCuts if is_concave and self.options.value_function != "plain-cuts" else UtilityCuts
        return kind(model, rows)


def linear_model(problem: Problem) -> Compiled:
    """The problem on a tree, if one LP can state it."""
    if not ProblemData.of(problem).objective.concave:
        raise InputError('utility of growth is not concave, so no one LP states it; use of = "wealth"')
    return Method(problem, Options(method="ef")).model


def check_for_a_stock_hub(problem: Problem, options: Options) -> None:
    if options.method not in ("ph-adp", "ph") or options.value_function == "separable":
        raise InputError("a hub of your own takes the method ph-adp or ph, with cuts; use solve for the others")
    if not ProblemData.of(problem).objective.concave:
        raise InputError('utility of growth takes a series of runs of the hub; use solve, or of = "wealth"')


def _offer_not_trading(run: Run) -> None:
    if run.model.lists_every_node:
        run.bounds.offer(no_trades(run.model))


def _solve_directly(passes: Passes, first_stages: Relaxation, patience: int) -> NoReturn:
    """`ef` solves all dates in one LP, and `adp` today's alone. Ends by raising Stop."""
    run = passes.run
    while True:
        run.next_iteration()
        plan = first_stages.prove()
        passes.stop_if_converged(first_stages)
        if plan is not None:
            passes.improve(plan)
        run.end_round(patience)
        run.gather(lambda: None)  # which looks at the clock
