"""Utility of growth, which is not concave in the decisions, by successive concave problems."""

import dataclasses
from collections.abc import Callable

from ..convergence.bounds import Bounds
from ..convergence.checkpoint import Checkpoint
from ..convergence.run import Run, Stop
from ..runtime.signals import Abandoned
from ..simulation.plan import Plan, linearisation_point


def climb(run: Run, optimise: Callable[[Run], None]) -> None:
    """Linearise at the best plan, solve, and accept only what improves. Ends at a local optimum, by Stop."""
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
            for share in (0.5, 0.25, 0.125):  # a shorter step may improve where the full one does not
                pairs = zip(found.plan.decisions, start.plan.decisions, strict=True)
                bounds.offer(Plan.of(run.model, [share * new + (1 - share) * old for new, old in pairs]))
        if status != "converged" or bounds.incumbent is None:
            raise Stop("limit" if status == "converged" else status)
        if start is not None and bounds.incumbent.value - start.value <= run.rule.target / 2 * bounds.estimate:
            raise Stop("converged")
        run.end_round(patience=None)


def _linearised(run: Run, plan: Plan | None) -> Run:
    """A run on the same clock and log, to half the gap."""
    model = run.model.linearised(linearisation_point(run.model, plan))
    rule = type(run.rule)(Bounds(model), max(1e4 * run.rule.target / 2, 0.001))
    if plan is not None:
        rule.bounds.offer(plan)
    return dataclasses.replace(run, model=model, rule=rule, checkpoint=Checkpoint())
