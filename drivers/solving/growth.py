"""Utility of growth, which is not concave in the decisions, by successive concave problems."""

from collections.abc import Callable

import numpy as np

from ..convergence.run import Run, Stop
from ..lp.plan import Plan, hold, wealth_by_node


def linearisation_point(run: Run, plan: Plan | None) -> np.ndarray:
    return np.maximum(wealth_by_node(run.model, plan or hold(run.model)), 1e-3 if plan else 0.1)


def climb(run: Run, optimise: Callable[[Run], None]) -> None:
    """Linearise at the best plan, solve, and accept only what improves. Ends at a local optimum, by Stop."""
    while True:
        start = run.best
        inner = run.linearised(linearisation_point(run, start and start.plan))
        try:
            optimise(inner)
        except Stop as stop:
            status = stop.status
        run.iteration, run.shadow_prices = inner.iteration, inner.shadow_prices
        if inner.best is not None:
            run.offer(inner.best.plan)
        if inner.best is not None and start is not None and not run.model.integer:
            for share in (0.5, 0.25, 0.125):  # a shorter step may improve where the full one does not
                pairs = zip(inner.best.plan, start.plan, strict=True)
                run.offer(Plan(*(share * new + (1 - share) * old for new, old in pairs)))
        if status != "converged" or run.best is None:
            raise Stop("limit" if status == "converged" else status)
        if start is not None and run.best.value - start.value <= run.target / 2 * start.value:
            raise Stop("converged")
        run.step(patience=None)
