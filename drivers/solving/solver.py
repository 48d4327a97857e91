"""The main job: from a problem to a result."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ...models import Problem
from ...scenarios.errors import warn
from ...scenarios.quality import doubts
from ..convergence.checkpoint import Checkpoint, identify
from ..convergence.run import Progress, Run, Stop
from ..runtime.errors import Infeasible, SolverError, describe
from ..runtime.options import Options
from ..runtime.ranks import world_of
from ..runtime.signals import catching_signals
from .diagnosis import explain_infeasibility
from .methods import Method, prepare
from .result import Result, make_result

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
    options, started = options or Options(), time.monotonic()
    with (
        world_of(comm) as world,
        world.together(describe),
        catching_signals() as interruption,
        _THREADS.limit(limits=1),
    ):
        model = prepare(problem, options)
        cautions = doubts(problem.scenarios)
        if (dearest := max(problem._buy.max(), problem._sell.max())) >= 0.1:
            cautions.append(f"a trade costs {dearest:.0%} of its amount; costs are fractions, 0.005 for 0.5%")
        for caution in cautions if world.rank == 0 else ():
            warn(caution)
        saved = Checkpoint(Path(checkpoint), identify(model), resume) if checkpoint else Checkpoint()
        report = progress if progress and world.rank == 0 else lambda line: None
        run, method = Run(model, options, world, interruption, saved, report, started), Method()
        saved.keep("run", run)
        try:
            method(run)
        except Stop as stop:
            status = stop.status
        except Infeasible:
            raise Infeasible(world.on_first(lambda: explain_infeasibility(model))) from None
        if status != "converged":
            run.closing()
        run.log()
        saved.save_if_due(world, force=True)
        if run.best is None:
            raise SolverError("the run stopped before it had a policy that meets every rule; let it run longer")
        return make_result(run, method, status, cautions)
