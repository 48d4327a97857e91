"""What a solve found."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...models import Problem
from ..adp.lattice_passes import LatticePasses
from ..adp.policy import Policy
from ..convergence.run import Run
from ..lp.compiler import OWN_ROWS
from ..runtime.options import Options
from .methods import Method
from .orders import make_orders, rounding_doubts
from .outlook import Outlook, lattice_outlook, tree_outlook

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
    model, problem, best = run.model, run.model.problem, run.best
    assert best is not None
    names, terms = [*problem.assets, "cash"], float(model.terms[0])
    money = problem.wealth * best.plan.after[:, : len(names)]
    plan = policy = error = None
    if isinstance(passes := method.passes, LatticePasses):
        policy = Policy(passes.function, best.plan.after[0])
        outlook = lattice_outlook(model, *np.array([(walk.before, walk.after) for walk in passes.walks]).swapaxes(0, 1))
        error = terms * float(model.utility.slope(best.value)) * best.error
    else:
        plan = pd.DataFrame(money, pd.Index(model.tree.names[: len(money)], name="node"), names)
        outlook = tree_outlook(model, best.plan)
    if problem.of == "growth":
        cautions = [*cautions, "utility of growth is not concave, so this optimum is local and no bound is proved"]
    proved = np.isfinite(run.bound)
    return Result(
        status=status,
        method=run.options.method,
        iterations=run.iteration,
        seconds=time.monotonic() - run.started,
        ranks=run.world.size,
        objective=terms * float(model.utility(best.value)),
        standard_error=error,
        certainty_equivalent=best.value,
        bound=terms * float(model.utility(max(run.bound, best.value))) if proved else None,
        gap_bp=1e4 * run.gap if proved else None,
        value_function=_value_function(run),
        shadow_prices=_shadow_prices(run, best.value),
        warnings=(*cautions, *rounding_doubts(problem, money[0])),
        first_stage=pd.Series(money[0], names),
        orders=make_orders(problem, money[0]),
        history=pd.DataFrame(run.history).set_index("iteration"),
        outlook=outlook,
        plan=plan,
        policy=policy,
        problem=problem,
        options=run.options,
        _iterates=run.iterates,
    )


def _value_function(run: Run) -> str | None:
    if not run.options._learns:
        return None
    if run.options._separable:
        return "separable"
    return "plain cuts" if run.model.plain else "homogeneous cuts" if run.model.scales else "certainty-equivalent cuts"


def _shadow_prices(run: Run, value: float) -> pd.Series:
    stage = run.model.stages[0]
    if not len(run.shadow_prices):
        return pd.Series(dtype=float)
    prices = pd.Series(100 * np.abs(run.shadow_prices) / max(abs(value), 1e-12), stage.row_names.tolist())
    limits = (stage.row_lower != stage.row_upper) & ~prices.index.str.startswith(OWN_ROWS)
    return prices[limits & (prices > 1e-4)].sort_values(ascending=False)
