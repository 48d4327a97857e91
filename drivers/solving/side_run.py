"""A run of ADP that this process makes by itself, to answer a question about a problem that is compiled already."""

from ..convergence.checkpoint import Checkpoint
from ..convergence.clock import Clock
from ..convergence.run import Run
from ..lp.compiled import Compiled
from ..runtime.options import Options
from ..runtime.ranks import Communicator
from ..runtime.signals import Interruption
from .methods import Method


def side_run(model: Compiled, gap_bp: float, iterations: int) -> tuple[Method, Run]:
    """Return a method and its run, which has no log and no checkpoint. `method.run(run)` ends by raising Stop."""
    options = Options(method="adp", max_iterations=iterations, gap_bp=gap_bp, paths=32)
    method = Method(model.problem, options, model=model)
    rule, clock = method.stopping_rule(), Clock(options, Interruption(), lambda line: None)
    return method, Run(model, Communicator(), clock, rule, Checkpoint(), rule.bounds)
