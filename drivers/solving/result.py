"""What a solve found."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...models import Problem
from ..adp.policy import Policy
from ..convergence.run import Run
from ..runtime.options import Options
from .methods import Method
from .orders import make_orders
from .outlook import Outlook, make_outlook

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """docs/results.md describes each field. Those up to `first_stage` are the keys of result.json."""

    status: str  # converged, limit or interrupted
    method: str
    iterations: int
    seconds: float
    ranks: int
    objective: float
    standard_error: float | None  # of the objective, on a lattice
    certainty_equivalent: float
    bound: float | None
    gap_bp: float | None
    value_function: str | None  # homogeneous cuts, certainty-equivalent cuts, plain cuts or separable
    shadow_prices: pd.Series  # bp of certainty equivalent for relaxing a limit of today by 1% of wealth
    warnings: tuple[str, ...]
    first_stage: pd.Series

    orders: pd.DataFrame
    history: pd.DataFrame
    exact: bool
    outlook: Outlook
    plan: pd.DataFrame | None  # on a tree: money after trading at each node
    policy: Policy | None  # on a lattice
    problem: Problem
    options: Options
    _iterates: list[np.ndarray] = field(default_factory=list)

    def __repr__(self) -> str:
        gap = "no bound" if self.gap_bp is None else f"gap {self.gap_bp:.2f} bp"
        return f"<Result of {self.method}: {self.status}, certainty equivalent {self.certainty_equivalent:.6f}, {gap}>"

    def write(self, folder: str | os.PathLike[str], report: bool = True) -> None:
        """Write the files of `hedgetree solve`: all of them, or on failure none. Call it on one rank."""
        from ..output.results import write_result

        write_result(self, Path(folder), report)

    def plots(self) -> dict[str, Figure]:
        """The report's pictures, by name."""
        from ..output.solve_plots import solve_plots

        return solve_plots(self)


def make_result(run: Run, method: Method, status: str, cautions: list[str]) -> Result:
    model, problem, objective, bounds = run.model, run.model.problem, run.model.objective, run.bounds
    best = bounds.incumbent
    assert best is not None
    names = [*problem.assets, "cash"]
    money = problem.wealth * best.plan.after[:, : len(names)]
    passes, plan, error = method.passes, None, None
    if (policy := passes.policy()) is None:
        plan = pd.DataFrame(money, pd.Index(model.tree.names[: len(money)], name="node"), names)
    else:
        error = objective.total * float(objective.utility.slope(best.value)) * best.error
    if not objective.concave:
        cautions = [*cautions, "utility of growth is not concave, so this optimum is local and no bound is proved"]
    orders, about_orders = make_orders(model, best.plan.decisions[0][0])
    proved = np.isfinite(bounds.bound)
    return Result(
        status=status,
        method=method.options.method,
        iterations=run.clock.iteration,
        seconds=run.clock.seconds,
        ranks=run.ranks.size,
        objective=objective.total * float(objective.utility(best.value)),
        standard_error=error,
        certainty_equivalent=best.value,
        bound=objective.total * float(objective.utility(bounds.bound)) if proved else None,
        gap_bp=1e4 * bounds.gap if proved else None,
        value_function=method.passes.function.description if method.learns else None,
        shadow_prices=_shadow_prices(run, best.value),
        warnings=(*cautions, *about_orders),
        first_stage=pd.Series(money[0], names),
        orders=orders,
        history=pd.DataFrame(run.clock.history).set_index("iteration"),
        exact=passes.exact,
        outlook=make_outlook(model, passes.distributions(best.plan)),
        plan=plan,
        policy=policy,
        problem=problem,
        options=method.options,
        _iterates=method.iterates,
    )


def _shadow_prices(run: Run, value: float) -> pd.Series:
    stage, slopes = run.model.stages[0], run.bounds.shadow_prices
    if not len(slopes):
        return pd.Series(dtype=float)
    prices = pd.Series(100 * np.abs(slopes) / max(abs(value), 1e-12), stage.row_names.tolist())
    limits = (stage.row_lower != stage.row_upper) & stage.is_rule
    return prices[limits & (prices > 1e-4)].sort_values(ascending=False)
