"""Putting a method together from its parts, and refusing what it cannot do."""

import dataclasses

from ...models import MeanCVaR, Problem
from ...scenarios import InputError, Lattice
from ..adp.cuts import Cuts
from ..adp.lattice_passes import LatticePasses
from ..adp.slopes import Slopes
from ..adp.tree_passes import TreePasses
from ..adp.value_function import ValueFunction
from ..convergence.run import Run
from ..hedging.coordinator import Coordinator
from ..hedging.layout import Layout
from ..hedging.paper_steps import PaperCoordinator
from ..lp.compiled import Compiled, compile_problem
from ..lp.plan import hold
from ..runtime.options import STEPSIZES, Options
from .direct import solve_directly
from .growth import climb

MAX_EXPANDED = 50_000  # scenarios of a lattice that ef and ph turn into a tree


def prepare(problem: Problem, options: Options) -> Compiled:
    """The problem compiled for a method, or an error that says which method to use."""
    scenarios = problem.scenarios
    if isinstance(scenarios, Lattice) and options._learns and scenarios.periods > 1:
        _check_lattice(problem, options)
    elif isinstance(scenarios, Lattice):
        if scenarios.count > MAX_EXPANDED and scenarios.periods > 1:
            raise InputError(
                f"this lattice has about 10^{len(str(scenarios.count)) - 1} scenarios, and {options.method} "
                f"expands at most {MAX_EXPANDED:,}; use the method ph-adp or adp"
            )
        problem = dataclasses.replace(problem, scenarios=scenarios.expand())
    model = compile_problem(problem, options._learns and options.value_function != "cuts", options.gap_bp / 1e4)
    whole = {"ef": model.periods, "adp": 1}.get(options.method, 0 if options._separable else _head(model, options))
    for period, stage in enumerate(model.stages[whole:], whole):
        if stage.integer.any():
            raise InputError(
                f"'{stage.column_names[stage.integer][0]}' is an integer variable in period {period}, where "
                f"{options.method} needs duals; use the method ef or ph, or ph-adp with cuts and a higher "
                "hedged_periods, or add the variable only if stage.period == 0"
            )
    return model


def _check_lattice(problem: Problem, options: Options) -> None:
    refused = {
        'of = "growth", which is linearised node by node': problem.of == "growth",
        "mean-CVaR, whose value hangs on paths too rare to sample": isinstance(problem.utility, MeanCVaR),
        "separable slopes, which are learned node by node": options._separable,
        "hedged_periods above 1": options.method == "ph-adp" and options.hedged_periods > 1,
    }
    for what, asked in refused.items():
        if asked:
            raise InputError(f"{options.method} on a lattice cannot take {what}; use a tree (scenarios.branching)")


def _head(model: Compiled, options: Options) -> int:
    """The number of dates that are solved directly or hedged. Value functions stand for the rest."""
    return min({"adp": 1, "ph-adp": options.hedged_periods}.get(options.method, model.periods), model.periods)


def _follows_paper(model: Compiled, options: Options) -> bool:
    return options.method == "ph-adp" and options._separable and _head(model, options) == model.periods


class Method:
    """Runs until Stop is raised. What it learned stays here."""

    passes: TreePasses | LatticePasses | None = None

    def __call__(self, run: Run) -> None:
        model, problem = run.model, run.model.problem
        if model.tree.periods == model.periods and not problem.edits and (still := hold(model)).after.min() >= 0:
            run.offer(still)
        if problem.of == "growth" and not _follows_paper(model, run.options):
            climb(run, self._optimise)
        self._optimise(run)

    def _optimise(self, run: Run) -> None:
        model, options = run.model, run.options
        head, paper = _head(model, options), _follows_paper(model, options)
        function: ValueFunction
        if isinstance(model.problem.scenarios, Lattice):
            function = cuts = Cuts(model, [None] * model.periods)
            self.passes = LatticePasses(run, cuts)
        else:
            rows = [model.tree.count if paper else len(model.tree.level(t)) * (t >= head) for t in range(model.periods)]
            stepsize = options.stepsize if callable(options.stepsize) else STEPSIZES[options.stepsize]
            function = Slopes(model, rows, stepsize) if options._separable else Cuts(model, rows)
            self.passes = TreePasses(run, function, head)
        kind = "separable" if options._separable else "plain cuts" if model.plain else "cuts"
        run.checkpoint.keep(f"{kind} from {head}", function, self.passes.start)

        if options.method in ("ef", "adp"):
            solve_directly(run, head, function, self.passes)
        else:
            from ..hedging.hub import hedge  # mpi-sppy starts MPI when it is imported

            layout = Layout(model.tree, head, None if paper else options.hub_scenarios, run.world.size)
            hedge((PaperCoordinator if paper else Coordinator)(run, layout, function, self.passes))
