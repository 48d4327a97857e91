"""Maximising an objective that is not concave, such as the utility of growth, by a series of concave problems."""

import dataclasses
from collections.abc import Callable

from ..convergence.bounds import Bounds
from ..convergence.checkpoint import Checkpoint
from ..convergence.run import Run, Stop
from ..runtime.signals import Abandoned
from ..simulation.plan import Plan, linearisation_point

_SHORTER_STEPS = (0.5, 0.25, 0.125)  # these shares of a step may improve the plan where the whole step does not
_FINEST_GAP_BP = 0.001


def climb(run: Run, optimise: Callable[[Run], None]) -> None:
    """Linearise at the best plan, solve by `optimise`, and keep any improvement. Raise Stop at a local optimum."""
    bounds = run.bounds
    while True:
        start = bounds.incumbent
        step = _linearised(run, start and start.plan)
        try:
            optimise(step)
        except Stop as stop:
            status = stop.status
        except Abandoned:
            status = "interrupted"
        bounds.shadow_prices, found = step.bounds.shadow_prices, step.bounds.incumbent
        if found is not None:
            bounds.offer(found.plan)
        if found is not None and start is not None and not run.model.integer:
            for share in _SHORTER_STEPS:
                pairs = zip(found.plan.decisions, start.plan.decisions, strict=True)
                bounds.offer(Plan.of(run.model, [share * new + (1 - share) * old for new, old in pairs]))
        if status != "converged" or bounds.incumbent is None:
            raise Stop("limit" if status == "converged" else status)
        if start is not None and bounds.incumbent.value - start.value <= run.rule.target / 2 * bounds.estimate:
            raise Stop("converged")
        run.end_round(patience=None)


def _linearised(run: Run, plan: Plan | None) -> Run:
    """Return a run of the problem as linearised at a plan. It has the same clock and log, and half the gap."""
    model = run.model.linearised(linearisation_point(run.model, plan))
    rule = type(run.rule)(Bounds(model), max(1e4 * run.rule.target / 2, _FINEST_GAP_BP))
    if plan is not None:
        rule.bounds.offer(plan)
    return dataclasses.replace(run, model=model, rule=rule, checkpoint=Checkpoint())
