"""The incomes and the tax of one decision, in Pyomo. docs/explanation/taxes.md has the equations.

Edits run between `add_incomes` and `settle`. So an edit may change `stage.incomes`, `stage.other_income` and
`stage.tax_rules`, and may constrain `stage.ordinary_income` and `stage.tax`.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from ..scenarios import InputError
from .data import ProblemData
from .fields import FieldError, by_asset, by_decision
from .household import DEFAULT_GAIN_SHARE, DEFERRED, Income, Tax, check_tax, rate_starts

_PURCHASING_POWER = "purchasing power"  # the state that says what a unit of today's money has come to be worth


def add_incomes(stage: Any, data: ProblemData) -> None:
    """Add the dict `stage.incomes`, with what each income pays for one unit of time, and declare the tax."""
    problem = data.problem
    is_eroded = not all(income.indexed for income in problem.incomes.values())
    purchasing_power = _purchasing_power(stage, data) if is_eroded else 1
    stage.incomes = {
        name: _amount(stage, data, name, income) * (1 if income.indexed else purchasing_power)
        for name, income in problem.incomes.items()
    }
    if problem.tax is not None:
        stage.tax_rules = problem.tax
        stage.other_income = pyo.Expression(expr=LinearExpression([]))  # for edits to add to; it brings no cash
        stage.ordinary_income, stage.tax = pyo.Var(), pyo.Var()
        stage.report("ordinary income", stage.ordinary_income)
    if problem.tax is not None or problem.accounts:
        stage.report("tax", stage.tax if problem.tax else 0)


def _purchasing_power(stage: Any, data: ProblemData) -> Any:
    """Return what a unit of money that is fixed today is worth at this decision. Random inflation takes a state."""
    problem = data.problem
    if not isinstance(problem.inflation, str):
        return (1 + problem.inflation) ** -(stage.times[stage.period] / problem.periods_a_year)
    return _received(stage, _PURCHASING_POWER, initial=1.0, nominal=True)


def _amount(stage: Any, data: ProblemData, name: str, income: Income) -> Any:
    period, amount = stage.period, income.amount
    is_received = int(income.start <= period <= (period if income.until is None else income.until))
    if not isinstance(amount, str):
        return is_received * by_decision("amount", amount, stage.periods)[period].item() / stage.initial_wealth
    # A series is known only when its period has ended. The flow is for all of that period's length.
    todays = data.mean_of(amount, 0) / stage.initial_wealth
    arrived = _received(stage, f"income {name}", initial=todays, growth=-1.0, flow=amount, nominal=False)
    return is_received * arrived / (data.lengths[period - 1].item() if period else 1)


def _received(stage: Any, name: str, **motion: Any) -> Any:
    """Carry a state that no decision changes, and return its value."""
    state = stage.carry(name, **motion)
    if stage.component("handed_on") is None:
        stage.handed_on = pyo.ConstraintList()
    stage.handed_on.add(state.after == state.before)
    return state.before


def settle(stage: Any, data: ProblemData) -> None:
    """Pay the incomes into cash and the tax out of cash, as the edits have left them."""
    problem = data.problem
    if unknown := set(stage.incomes) ^ set(problem.incomes):
        raise InputError(
            f"an edit adds or removes the income '{min(unknown)}'; state it in the problem, or set it to 0"
        )
    received = {name: stage.length * amount for name, amount in stage.incomes.items()}
    stage.other_costs -= sum(received.values())
    if received:
        stage.report("income received", sum(received.values()))
    if problem.tax is None:
        return
    rules = _checked_rules(stage, data)
    taxed = sum(problem.incomes[name].taxed * amount for name, amount in received.items())
    stage.income_for_tax = pyo.Constraint(
        expr=stage.ordinary_income
        == taxed + _from_deferred_accounts(stage, data) + _yields(stage, data, rules) + stage.other_income
    )
    stage.tax_due = pyo.Constraint(expr=stage.tax == _tax_on_income(stage, data, rules) + _tax_on_gains(stage, rules))
    stage.other_costs += stage.tax


def _checked_rules(stage: Any, data: ProblemData) -> Tax:
    """Return the stage's rules. Refuse those of an edit if they are faulty, or if the change would have no effect."""
    rules, stated = stage.tax_rules, data.problem.tax
    if rules is not stated:
        try:
            check_tax(rules, data.problem.assets)
        except FieldError as error:
            raise InputError(f"in the tax_rules that an edit sets in period {stage.period}, {error}") from None
        if stated and (rules.conversions, rules.heirs_rate) != (stated.conversions, stated.heirs_rate):
            raise InputError("an edit changes conversions or heirs_rate, which has no effect; change the problem")
    return rules


def _from_deferred_accounts(stage: Any, data: ProblemData) -> Any:
    """Return withdrawals and conversions less contributions, over all deferred accounts."""
    deferred = (stage.accounts[name] for name, rules in data.problem.accounts.items() if rules.kind == DEFERRED)
    return sum(account.withdrawal + account.conversion - account.contribution for account in deferred)


def _yields(stage: Any, data: ProblemData, rules: Tax) -> Any:
    """Return what the taxable account has earned in the period that has just ended. Today that is a first period's."""
    problem, ended, taxable = data.problem, max(stage.period - 1, 0), getattr(stage, "taxable", stage)
    yields = by_asset("yields", rules.yields, problem.assets) * data.lengths[ended] / problem.periods_a_year
    of_assets = sum(share * taxable.holding_before[a] for a, share in zip(stage.assets, yields.tolist(), strict=True))

    # Cash holds its interest by now, and also the period's cash flow, which has earned none.
    rate = data.mean_of(data.money.interest[ended], ended)
    flow = problem.cash_flows if isinstance(problem.cash_flows, str) else data.flows[ended].item()
    paid_in = data.mean_of(flow, ended) * data.lengths[ended].item() / problem.wealth if stage.period else 0
    return of_assets + rate / (1 + rate) * (taxable.cash_before - paid_in)


def _tax_on_income(stage: Any, data: ProblemData, rules: Tax) -> Any:
    """Split the income among the brackets. Since the rates rise, the best plan fills the lowest brackets first."""
    scale = stage.length / data.problem.periods_a_year / stage.initial_wealth  # from money a year to this period's
    starts = {rate: scale * start for rate, start in rate_starts(rules).items()}
    if not starts:
        return 0
    widths = dict(zip(starts, (end - start for start, end in pairwise([*starts.values(), np.inf])), strict=True))
    stage.taxed_at = pyo.Var(list(widths), bounds=lambda _, rate: (0, widths[rate]))
    stage.bounded_by_the_model.append(stage.taxed_at)
    free_of_tax = min(starts.values())
    stage.all_is_taxed = pyo.Constraint(expr=sum(stage.taxed_at.values()) >= stage.ordinary_income - free_of_tax)
    return sum(rate * income for rate, income in stage.taxed_at.items())


def _tax_on_gains(stage: Any, rules: Tax) -> Any:
    sold = getattr(stage, "taxable", stage).sell
    shares = by_asset("gain_share", rules.gain_share, list(stage.assets), DEFAULT_GAIN_SHARE).tolist()
    return rules.gains_rate * sum(share * sold[asset] for asset, share in zip(stage.assets, shares, strict=True))
