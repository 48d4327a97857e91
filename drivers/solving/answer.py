"""What a solve found, and the last check that it must pass before it is given out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.household import TAXABLE
from ...models.tolerances import FINAL_CHECK_TOLERANCE, HUGE, LITTLE_MONEY
from ..convergence.clock import Progress
from ..convergence.run import Run
from ..lp.compiled import Compiled
from ..lp.program import Unbounded
from ..portfolio.compiling import why_unbounded
from ..portfolio.policy import Policy, kept_policy, money_in_accounts
from ..runtime.errors import SolverError
from ..runtime.options import Options
from ..simulation.plan import Plan, broken_rule, follow
from ..simulation.valuation import exact_value, outputs_of
from .methods import Method
from .orders import make_orders
from .outlook import Outlook, OutlookMaker
from .plausibility import advice_warnings
from .shadow_prices import ShadowPrices

_DIGITS = 13  # the taxable account is a difference, whose further digits are rounding
_STANDARD_ERRORS = 4  # an estimated value contradicts the bound only if it lies so many standard errors above


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Answer:
    """The data of a result. The public `Result` describes each field, and adds the files and pictures of `output/`."""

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
    outputs: pd.Series
    accounts: pd.DataFrame | None
    _model: Compiled
    _plan: Plan  # the incumbent's, as the solver has it
    _outlook: OutlookMaker
    _shadow_prices: ShadowPrices

    @property
    def shadow_prices(self) -> pd.Series:
        """The basis points that would be gained by loosening each of today's binding limits by 1% of wealth.

        On a small tree, the first look solves the problem again to make the prices precise. Elsewhere they are rough,
        but no gain exceeds its price plus `gap_bp`.
        """
        return self._shadow_prices.by_limit

    @property
    def outlook(self) -> Outlook:
        """The tables that show where the policy leads. On a large lattice, the first look simulates the policy."""
        return self._outlook()


def verify(run: Run) -> None:
    """Check that the policy meets the model's rows, has its value under the exact utility, and is not above the bound.

    This should never fail. If it does, the solver is at fault.
    """
    model, bounds, best = run.model, run.bounds, run.bounds.incumbent
    assert best is not None
    if best.value > HUGE / 1e3 and not all(stage.bounded.all() for stage in model.stages):
        raise Unbounded(why_unbounded(model))  # only the ceiling on the LPs' columns has held the objective back
    visits = follow(model, best.plan)
    allowance = FINAL_CHECK_TOLERANCE * max(abs(best.value), bounds.money_value, LITTLE_MONEY)
    surely_worth = min(best.lowest, best.value - _STANDARD_ERRORS * best.error)
    if rule := broken_rule(model, visits):
        fault = f"its decisions break {rule}"
    elif model.lists_every_node and not abs((exact := exact_value(model, visits)) - best.value) <= allowance:
        fault = f"its value is {exact:.9g} by the exact utility, and not {best.value:.9g}"
    elif not (surely_worth <= bounds.bound + allowance and math.isfinite(best.value)):
        fault = f"its value, {best.value:.9g}, is above the bound of {bounds.bound:.9g}"
    elif best.value > model.richest_reference and not model.has_rewards:
        fault = f"the utility's derivative vanishes past {model.richest_reference:.3g} times initial wealth"
    else:
        return
    raise SolverError(
        f"the answer failed its final check, so none is given: {fault}. Another method may solve this problem, "
        "with a fresh start in place of --resume; if it has edits, scale their constraints near 1"
    )


def make_answer(run: Run, method: Method, status: str, warnings: list[str], with_outlook: bool) -> Answer:
    """Turn a finished run into an answer in money.

    With `with_outlook`, all ranks make the outlook now. Otherwise a rank that wants the outlook makes it alone.
    """
    model, problem, objective, bounds = run.model, run.model.problem, run.model.objective, run.bounds
    best, passes = bounds.incumbent, method.passes
    assert best is not None
    names, money = model.dynamics.names[model.dynamics.funds], problem.wealth * best.plan.after[:, model.dynamics.funds]
    first_stage = pd.Series(money[0], names).iloc[model.dynamics.money]
    expected_utility, slope = objective.measure.objective(best.value)
    outputs = [outputs_of(model, *pair) for pair in enumerate(follow(model, best.plan)[: problem.periods])]
    by_node = {name: np.concatenate([of_period[name] for of_period in outputs]) for name in outputs[0]}
    plan, policy, error = None, None, None
    if (learned := passes.policy()) is None:
        decisions = sum(model.tree.widths[: problem.periods])  # those of a block at the horizon are left out
        plan = pd.DataFrame(money[:decisions], pd.Index(model.tree.names[:decisions], name="node"), names)
        plan = plan.join(pd.DataFrame(money_in_accounts(model, best.plan.after[:decisions]), plan.index))
        plan = plan.join(pd.DataFrame(by_node, plan.index)) if by_node else plan
    else:
        policy, error = kept_policy(learned), slope * best.error
    orders, about_orders = make_orders(model, best.plan.decisions[0][0])
    markov = getattr(method.scenarios, "markov", None)
    proved = np.isfinite(bounds.bound)
    outlook = OutlookMaker(
        passes.function, model, method.scenarios, passes.simulation(best.plan), status == "interrupted"
    )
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
        spending=float(model.dynamics.total_consumed(money[0])) if objective.spends else None,
        markov_state=markov and markov.today,
        first_stage=first_stage,
        orders=orders,
        history=_log_table(run.clock.history),
        exact=passes.exact,
        plan=plan,
        policy=policy,
        problem=problem,
        options=method.options,
        outputs=pd.Series({name: values[0] for name, values in by_node.items()}, dtype=float),
        accounts=_accounts(model, best.plan.after[0]),
        _model=model,
        _plan=best.plan,
        _outlook=outlook,
        _shadow_prices=ShadowPrices(model, bounds, status == "converged"),
    )


def _accounts(model: Compiled, after: np.ndarray) -> pd.DataFrame | None:
    """Return the money in each account after a decision, with a row for each account."""
    problem, names = model.problem, pd.Index([TAXABLE, *model.problem.accounts], name="account")
    money = problem.wealth * model.dynamics.by_account(after).round(_DIGITS) + 0.0
    return pd.DataFrame(money, names, [*problem.assets, "cash"]) if problem.accounts else None


def _log_table(lines: list[Progress]) -> pd.DataFrame:
    tests = {name: [getattr(line, name) for line in lines] for name in ("todays_loss_bp", "todays_limit_bp")}
    return pd.DataFrame(lines).assign(**tests).set_index("iteration")


def all_warnings(answer: Answer) -> tuple[str, ...]:
    """Return an answer's warnings together with those of its outlook, which may be simulated only now."""
    return tuple(dict.fromkeys([*answer.warnings, *answer.outlook.warnings]))
