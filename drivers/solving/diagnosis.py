"""Saying why a problem is infeasible: which rules conflict, or how much could be withdrawn."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...models import CustomUtility
from ...models.problem import lengths_of
from ...models.tolerances import REFERENCE_CLEARANCE
from ...scenarios.errors import some_of
from ..adp.backward_pass import BackwardPass
from ..adp.first_cuts import check_boundary
from ..convergence.run import Stop
from ..lp.compiled import Compiled
from ..portfolio.compiling import with_changed_stages, with_same_stages
from ..runtime.errors import Infeasible
from ..stage_problems.stage_solver import StageSolvers
from ..values.utility_cuts import UtilityCuts
from .infeasible_set import InfeasibleSet, find_infeasible_set, is_small, rules_can_hold
from .methods import side_run

_ANY_GAP_BP = 100  # for a run that only looks for a policy
_PRECISION, _LEAST_SHARE = 5e-5, 0.01  # a payable share is found to this part of itself, or of the least share
_HANGS_ON_THE_SAMPLE = (
    "\nA rule on the coming outcomes hangs on the worst sampled outcome, so another seed or number of outcomes may "
    "give another verdict. To depend less on the sample, set scenarios.coverage, or let the rule be missed at a cost."
)


def explain_infeasibility(model: Compiled) -> str:
    """Return the message for a problem that has turned out to be infeasible."""
    return _explain(model) + _HANGS_ON_THE_SAMPLE * model.sees_outcomes


def leaves_nothing(model: Compiled) -> bool:
    """Say whether every policy is proved to come next to the utility's floor somewhere, which is ruin."""
    return _feasibility(_with_linear_utility(model, model.curve.floor + REFERENCE_CLEARANCE)) is False


def _explain(model: Compiled) -> str:
    """Blame the withdrawals if the problem is feasible without them, and otherwise an irreducible set of rules."""
    deposits, has_withdrawals = np.maximum(model.data.flows, 0), model.data.flows.min() < 0
    if has_withdrawals and _is_feasible(model, deposits):
        return _explain_withdrawals(model, find_infeasible_set(model))
    found = find_infeasible_set(_with_flows(model, deposits) if has_withdrawals else model)
    if found is None or not found.rules:
        return _list_suspects(model)
    dates = {period: f"period {period}" if period < model.problem.periods else "the horizon" for period in found.rules}
    lines = [f"  {dates[period]}: {some_of(names, 8)}" for period, names in found.rules.items()]
    heading = f"no policy meets every rule. With today's holdings and costs, these clash{found.where}:"
    return "\n".join([heading, *lines, "Relax one of them."])


def _list_suspects(model: Compiled) -> str:
    suspects = sorted({name.split("[")[0] for stage in model.stages for name in stage.row_labels[stage.is_rule]})
    if not suspects:
        return "no policy can pay what is owed, and keep wealth where utility is defined; add cash, or lower the costs"
    return f"no policy meets every rule in every scenario; relax one of: {some_of(suspects, 12)}"


def _explain_withdrawals(model: Compiled, found: InfeasibleSet | None) -> str:
    """Say which withdrawal is the first that cannot be guaranteed, and what share of all withdrawals can be."""
    flows, period = model.data.flows, model.problem.period
    deposits, withdrawals = np.maximum(flows, 0), np.maximum(-flows, 0)

    # On a large lattice each full test takes seconds. So search with the quick one, if that sees the trouble too.
    quick = not (model.lists_every_node or is_small(model)) and not _may_be_feasible(model, flows)
    can_pay = partial(_may_be_feasible if quick else _is_feasible, model)

    def fails_by(date: int) -> bool:
        return not can_pay(deposits - withdrawals * (np.arange(len(flows)) < date))

    first = 1 + bisect_left(range(1, len(flows)), True, key=fails_by)
    share = _largest(lambda share: can_pay(deposits - share * withdrawals), 1.0)
    if quick and not _is_feasible(model, deposits - share * withdrawals):
        share = _largest(lambda share: _is_feasible(model, deposits - share * withdrawals), share)
    rules = sorted({name for names in (found.rules if found else {}).values() for name in names})
    level = np.ptp(withdrawals[withdrawals > 0]) == 0
    asked, each = (withdrawals.max(), f"a {period}") if level else (withdrawals @ lengths_of(model.problem), "in all")
    return (
        f"no policy can guarantee the withdrawals{f' under {some_of(rules)}' if rules else ''}. "
        f"The first to fail is in period {first}: the withdrawal of {withdrawals[first - 1]:,.2f}.\n"
        f"At most {math.floor(1e3 * share) / 10:g}% of them can be paid in every scenario: "
        f"{math.floor(100 * share * asked) / 100:,.2f} {each}, in place of {asked:,.2f}.\n"
        "Lower cash_flows to that or less, shorten the horizon, or start with more."
    )


def _largest(holds: Callable[[float], bool], high: float) -> float:
    """Return the largest share from 0 to `high` at which something holds, by bisection, and rounded down."""
    low = 0.0
    while high - low > _PRECISION * max(low, _LEAST_SHARE):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _with_linear_utility(model: Compiled, floor: float, **changes: Any) -> Compiled:
    """Return the model with `changes` to the problem, and for speed with nothing but a linear utility above a floor."""
    utility = CustomUtility(lambda wealth: wealth, np.ones_like, floor)
    of = "wealth" if model.problem.of == "growth" else model.problem.of
    problem = dataclasses.replace(model.problem, utility=utility, of=of, risk=None, **changes)
    return with_same_stages(with_changed_stages(model, lambda stage: {"reward": 0 * stage.reward}), problem)


def _with_flows(model: Compiled, flows: np.ndarray) -> Compiled:
    return _with_linear_utility(model, model.curve.floor, cash_flows=flows.tolist())


def _is_feasible(model: Compiled, flows: np.ndarray) -> bool:
    """Say whether some cash flows are shown to be payable."""
    return _feasibility(_with_flows(model, flows)) is True


def _feasibility(model: Compiled) -> bool | None:
    """Say whether the rules can hold, or return None if that stays open.

    A small problem takes one LP. On a large one, the test looks for a first policy.
    """
    if is_small(model):
        return rules_can_hold(model)
    method, run = side_run(model, _ANY_GAP_BP, iterations=1)
    try:
        method.run(run)
    except Infeasible:
        return False
    except Stop:
        pass
    return True if run.bounds.incumbent else None


def _may_be_feasible(model: Compiled, flows: np.ndarray) -> bool:
    """Test some cash flows quickly on a lattice.

    False proves them infeasible, and True makes them likely to be feasible.
    """
    model = _with_flows(model, flows)
    function = UtilityCuts(model, [model.chain.count] * model.periods)
    try:
        check_boundary(BackwardPass(side_run(model, _ANY_GAP_BP, iterations=1)[1], StageSolvers(function)))
    except Infeasible:
        return False
    return True
