"""What a solve found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...models import Problem
from ..convergence.clock import Progress
from ..convergence.run import Run
from ..portfolio.policy import Policy
from ..runtime.options import Options
from .methods import Method
from .orders import make_orders
from .outlook import Outlook, OutlookMaker
from .plausibility import advice_warnings
from .shadow_prices import ShadowPrices


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Answer:
    """The public `Result` adds files and pictures to this, and describes each field."""

    status: str
    method: str
    iterations: int
    seconds: float
    ranks: int
    objective: float
    standard_error: float | None
    certainty_equivalent: float | None
    bound: float | None
    gap_bp: float | None
    exact: bool
    value_function: str | None
    warnings: tuple[str, ...]
    spending: float | None
    markov_state: str | None
    first_stage: pd.Series
    orders: pd.DataFrame
    history: pd.DataFrame
    plan: pd.DataFrame | None
    policy: Policy | None
    problem: Problem
    options: Options
    _outlook: OutlookMaker
    _shadow_prices: ShadowPrices

    @property
    def shadow_prices(self) -> pd.Series:
        """This has the basis points that would be gained by loosening each of today's binding limits by 1% of wealth.

        On a small tree, the first look solves the problem again to make the prices precise. Elsewhere they are rough,
        but no gain exceeds its price plus `gap_bp`.
        """
        return self._shadow_prices.by_limit

    @property
    def outlook(self) -> Outlook:
        """Where the policy leads; docs/results.md lists its tables. On a large lattice, the first look simulates it."""
        return self._outlook()


def make_answer(run: Run, method: Method, status: str, warnings: list[str], with_outlook: bool) -> Answer:
    """`with_outlook` has all ranks make the outlook now. Otherwise a rank that wants it makes it alone."""
    model, problem, objective, bounds = run.model, run.model.problem, run.model.objective, run.bounds
    best = bounds.incumbent
    assert best is not None
    names = model.dynamics.names[: model.dynamics.first_carried]  # assets, cash and any spending
    money = problem.wealth * best.plan.after[:, : len(names)]
    first_stage = pd.Series(money[0], names).iloc[: model.dynamics.cash + 1]
    passes, plan, error = method.passes, None, None
    expected_utility, slope = objective.measure.objective(best.value)
    if (policy := passes.policy()) is None:
        plan = pd.DataFrame(money, pd.Index(model.tree.names[: len(money)], name="node"), names)
    else:
        error = slope * best.error
    orders, about_orders = make_orders(model, best.plan.decisions[0][0])
    markov = getattr(method.scenarios, "markov", None)
    proved = np.isfinite(bounds.bound)
    outlook = OutlookMaker(model, method.scenarios, passes.distributions(best.plan), status == "interrupted")
    if with_outlook:
        warnings = [*warnings, *outlook(run.ranks).warnings]
    return Answer(
        status=status,
        method=method.options.method,
        iterations=run.clock.iteration,
        seconds=run.clock.seconds,
        ranks=run.ranks.size,
        objective=expected_utility,
        standard_error=error,
        certainty_equivalent=objective.measure.certainty_equivalent(best.value),
        bound=objective.measure.objective(bounds.bound)[0] if proved else None,
        gap_bp=1e4 * bounds.gap if proved else None,
        value_function=method.passes.function.description if method.learns else None,
        warnings=(
            *warnings,
            *objective.caveats,
            *about_orders,
            *advice_warnings(problem, first_stage, markov is not None),
        ),
        spending=float(model.dynamics.spent(money[0])) if objective.spends else None,
        markov_state=markov and markov.today,
        first_stage=first_stage,
        orders=orders,
        history=_log_table(run.clock.history),
        exact=passes.exact,
        plan=plan,
        policy=policy,
        problem=problem,
        options=method.options,
        _outlook=outlook,
        _shadow_prices=ShadowPrices(model, bounds, status == "converged"),
    )


def _log_table(lines: list[Progress]) -> pd.DataFrame:
    tests = {name: [getattr(line, name) for line in lines] for name in ("todays_loss_bp", "todays_limit_bp")}
    return pd.DataFrame(lines).assign(**tests).set_index("iteration")


def all_warnings(answer: Answer) -> tuple[str, ...]:
    """Return an answer's warnings together with those of its outlook, which may be simulated only now."""
    return tuple(dict.fromkeys([*answer.warnings, *answer.outlook.warnings]))
