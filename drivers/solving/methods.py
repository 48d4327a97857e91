"""Putting a method together from its parts, and refusing what it cannot do."""

import dataclasses
import math

import numpy as np

from ...models import Problem
from ...models.data import ProblemData
from ...scenarios import InputError, Lattice
from ..adp.cuts import CutFunction, UtilityCuts, cut_function
from ..adp.lattice_passes import LatticePasses
from ..adp.passes import Passes
from ..adp.slopes import Slopes
from ..adp.tree_passes import TreePasses
from ..adp.value_function import ValueFunction
from ..convergence.bounds import Bounds
from ..convergence.run import Run
from ..convergence.stopping import GapRule, PlateauRule, StoppingRule
from ..lp.compiled import Compiled, compile_problem
from ..lp.plan import no_trades
from ..ph.bundles import Bundles
from ..ph.coordinator import Coordinator
from ..ph.paper_steps import PaperCoordinator
from ..runtime.options import STEPSIZES, Options
from .growth import climb

MAX_EXPANDED = 50_000  # scenarios of a lattice that ef and ph turn into a tree


class Method:
    """The one place where options become objects. Making one compiles the problem, or says which method to use."""

    def __init__(self, problem: Problem, options: Options, model: Compiled | None = None) -> None:
        """`model` is the problem, if it has been compiled already."""
        self.options, self.learns = options, options.method in ("ph-adp", "adp")
        self._separable = self.learns and options.value_function == "separable"
        # So many dates are solved directly or hedged. Value functions stand for the rest.
        self._head = min(
            {"adp": 1, "ph-adp": options.hedged_periods}.get(options.method, problem.periods), problem.periods
        )
        self._follows_paper = options.method == "ph-adp" and self._separable and self._head == problem.periods
        precision = min(options.gap_bp, 1) / 1e4  # today's trades must be that right at any gap
        self.model = model or compile_problem(self._on_scenarios_it_can_take(problem), precision)
        self._check_integers()
        self.passes: Passes  # of the latest run, with what it learned
        self.iterates: list[np.ndarray] = []  # wealth by node, at each iteration of the paper's algorithm

    def _on_scenarios_it_can_take(self, problem: Problem) -> Problem:
        scenarios, method = problem.scenarios, self.options.method
        if not isinstance(scenarios, Lattice):
            return problem
        if self.learns and scenarios.periods > 1:
            self._check_lattice(problem)
            return problem
        if scenarios.count > MAX_EXPANDED and scenarios.periods > 1:
            raise InputError(
                f"this lattice has about 10^{len(str(scenarios.count)) - 1} scenarios, and {method} "
                f"expands at most {MAX_EXPANDED:,}; use the method ph-adp or adp"
            )
        return dataclasses.replace(problem, scenarios=scenarios.expand())

    def _check_lattice(self, problem: Problem) -> None:
        refused = (
            ProblemData.of(problem).objective.needs_tree,
            self._separable and "separable slopes, which are learned node by node",
            self._head > 1 and "hedged_periods above 1",
        )
        if what := next(filter(None, refused), None):
            raise InputError(f"{self.options.method} on a lattice cannot take {what}; use a tree (scenarios.branching)")

    def _check_integers(self) -> None:
        allowed = 0 if self._separable and self.options.method == "ph-adp" else self._head
        for period, stage in enumerate(self.model.stages[allowed:], allowed):
            if stage.integer.any():
                raise InputError(
                    f"'{stage.column_names[stage.integer][0]}' is an integer variable in period {period}, where "
                    f"{self.options.method} needs duals; use the method ef or ph, or ph-adp with cuts and a higher "
                    "hedged_periods, or add the variable only if stage.period == 0"
                )

    def stopping_rule(self) -> StoppingRule:
        return (PlateauRule if self._separable else GapRule)(Bounds(self.model), self.options.gap_bp)

    def run(self, run: Run) -> None:
        """Ends by raising Stop."""
        model = run.model
        if model.tree.periods == model.periods:
            run.bounds.offer(no_trades(model))
        if not model.objective.concave and not self._follows_paper:
            climb(run, self._prepare_and_iterate)
        self._prepare_and_iterate(run)

    def _prepare_and_iterate(self, run: Run) -> None:
        self.passes = passes = self._passes(run)
        run.checkpoint.keep(f"{passes.function.stored_name} from {self._head}", passes.function, passes.start)
        self.iterate(run)

    def iterate(self, run: Run) -> None:
        """Go on with what has been learned. Ends by raising Stop."""
        if self.options.method in ("ef", "adp"):
            _solve_directly(self.passes, patience=2 if self._head == run.model.periods else 8)
        from ..ph.hub import hedge  # mpi-sppy starts MPI when it is imported

        tree, ranks = run.model.tree, run.ranks.size
        if self._follows_paper:
            coordinator = PaperCoordinator(self.passes, Bundles(tree, self._head, len(tree.parent) ** 2, ranks))
            coordinator.epsilon, self.iterates = self.options.epsilon, coordinator.iterates
            coordinator.n_max = math.inf if self.options.max_iterations else coordinator.n_max
            hedge(coordinator)
        hedge(Coordinator(self.passes, Bundles(tree, self._head, max(self.options.hub_scenarios, ranks), ranks)))

    def _passes(self, run: Run) -> Passes:
        model, options, tree = run.model, self.options, run.model.tree
        if isinstance(model.problem.scenarios, Lattice):
            return LatticePasses(run, self._cuts(model, [None] * model.periods), options.paths, options.seed)
        rows = [len(tree.level(date)) * (date >= self._head) for date in range(model.periods)]
        function: ValueFunction = self._cuts(model, rows)
        if self._separable:
            stepsize = options.stepsize if callable(options.stepsize) else STEPSIZES[options.stepsize]
            function = Slopes(model, [tree.count] * model.periods if self._follows_paper else rows, stepsize)
        return TreePasses(run, function, self._head)

    def _cuts(self, model: Compiled, rows: list) -> CutFunction:
        return UtilityCuts(model, rows) if self.options.value_function == "plain-cuts" else cut_function(model, rows)


def _solve_directly(passes: Passes, patience: int) -> None:
    """`ef` solves all dates in one LP, and `adp` today's alone. Ends by raising Stop."""
    run, head = passes.run, passes.first_stages()
    while True:
        run.next_iteration()
        plan = head.prove()
        passes.stop_if_converged(head)
        if plan is not None:
            passes.improve(plan)
        run.end_round(patience)
        run.gather(lambda: None)  # which looks at the clock
