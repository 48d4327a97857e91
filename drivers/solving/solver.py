"""The main job: from a problem to a result."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ...models import Problem
from ...scenarios.errors import warn
from ...scenarios.quality import scenario_warnings
from ..convergence.checkpoint import Checkpoint, identify
from ..convergence.clock import Clock, Progress
from ..convergence.run import Run, Stop
from ..lp.program import Unbounded
from ..runtime.errors import Infeasible, SolverError, describe
from ..runtime.options import Options
from ..runtime.ranks import ranks_of
from ..runtime.signals import catching_signals
from .diagnosis import explain_infeasibility
from .methods import Method
from .result import Result, make_result
from .verification import verify

_THREADS = ThreadpoolController()


def solve(
    problem: Problem,
    options: Options | None = None,
    *,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
) -> Result:
    """Find today's trades, a policy for later, and a bound on how much better any policy could be.

    Under mpiexec every rank calls this, and every rank gets the result; `comm` picks other ranks than all.
    `progress` is called on rank 0 with each line of the log. Ctrl-C returns the best policy so far.
    """
    options = options or Options()
    with (
        ranks_of(comm) as ranks,
        ranks.together(describe),
        catching_signals() as interruption,
        _THREADS.limit(limits=1),
    ):
        clock = Clock(options, interruption, progress if progress and ranks.rank == 0 else lambda line: None)
        method = Method(problem, options)
        model, rule = method.model, method.stopping_rule()
        cautions = scenario_warnings(problem.scenarios)
        if (dearest := max(model.data.buy_cost.max(), model.data.sell_cost.max())) >= 0.1:
            cautions.append(f"a trade costs {dearest:.0%} of its amount; costs are fractions, 0.005 for 0.5%")
        for caution in cautions if ranks.rank == 0 else ():
            warn(caution)
        saved = Checkpoint()
        if checkpoint:  # format 1 knew a lattice that ef or ph had expanded by its tree
            identities = [
                identify(model, scenarios) for scenarios in {problem.scenarios: 0, model.problem.scenarios: 0}
            ]
            saved = Checkpoint(Path(checkpoint), identities, resume)
        run = Run(model, ranks, clock, rule, saved, shown=rule.bounds)
        saved.keep("run", run)
        try:
            status = _run_to_the_end(method, run)
        except Infeasible:
            raise Infeasible(ranks.on_first(lambda: explain_infeasibility(model))) from None
        except Unbounded:
            raise Unbounded(model.why_unbounded()) from None
        clock.log(run.bounds)
        verify(model, run.bounds)
        saved.save_if_due(ranks, force=True)
        return make_result(run, method, status, cautions)


def _run_to_the_end(method: Method, run: Run) -> str:
    """Returns the status. A policy that is stopped early may fail when it is confirmed, and must then learn more."""
    step = method.run
    while True:
        try:
            step(run)
        except Stop as stop:
            status = stop.status
        if run.bounds.bound <= run.model.curve.floor + 1e-7:
            raise Infeasible  # all that can be left is nothing, which has no utility
        if run.bounds.incumbent is None:
            raise SolverError("the run stalled before it had a policy that meets every rule; try another method")
        method.passes.confirm()
        if run.bounds.incumbent is not None:
            return status
        step = method.iterate
