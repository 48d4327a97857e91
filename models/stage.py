"""The Pyomo block of one decision. Every method's model is made of this block.

docs/explanation/model.md has its equations. A stage has `states`, each with a role, and `utility_terms`, which are
linear in those states. Amounts are multiples of initial wealth. Numbers in brackets are those of the equations in Fulga
(2009).
"""

import math
from collections.abc import Sequence, Set
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from ..scenarios.tree import Outcomes
from .accounts import add_accounts, limit_taxable_account, report_accounts
from .added_terms import add_arguments
from .data import ProblemData
from .declarations import AddedTerm, Declarations, Output
from .dynamics import Role, State
from .edits import apply_edit
from .horizon import add_horizon
from .limits import drop_implied_limits
from .objective import WEALTH
from .outcomes import ComingOutcomes
from .problem import has_household
from .series import Summary, unknown_series
from .taxes import add_incomes, settle

# The constraints that make up the model itself. All others are rules that a user chose.
OWN_CONSTRAINTS = frozenset(
    {"inventory", "inventory_to_sell", "cash_balance", "valuation", "valuation_after", "no_debt_at_the_horizon"}
    | {"cvar_carried", "cvar_threshold_after bounds", "max_cvar_excess", "nothing_is_traded", "term_argument"}
    | {"accounts", "in_taxable_account", "handed_on", "income_for_tax", "all_is_taxed", "tax_due"}
)


class Situation(NamedTuple):
    """A situation holds a decision's period and outcomes, and what its block needs from the decision before."""

    period: int
    outcomes: Outcomes  # of the coming period; with a first axis of nodes, one block stands for all those nodes
    short_before: Set[str]  # the assets that may be short before the decision, at any node or Markov state of this date
    arriving: Sequence[State]  # the states of the decision before


class Built(NamedTuple):
    """What a block has shown of itself while it was built."""

    saw_outcomes: bool  # whether the block depends on the coming outcomes
    outputs: dict[str, Output]
    new_terms: list[AddedTerm]  # the utility terms that edits added, and that the objective does not have yet


def build_stage(stage: pyo.Block, data: ProblemData, situation: Situation) -> Built:
    """Fill a block with one period's decision, or with the horizon. The block must have its `markov_state` already."""
    problem, declared = data.problem, Declarations(data.problem)
    stage.period, stage.periods, stage.initial_wealth = situation.period, problem.periods, problem.wealth
    stage.assets, stage.times = pyo.Set(initialize=problem.assets), data.times
    stage.report, stage.add_utility = declared.report, declared.add_utility
    stage.bounded_by_the_model = []  # the variables whose bounds are no rules of the user's
    stage.utility_terms, saw_outcomes = data.objective.terms_of(situation.period), False
    if situation.period < problem.periods:
        saw_outcomes = _add_decision(stage, data, situation)
    else:
        add_horizon(stage, problem, situation.arriving)
        for edit in problem.horizon_edits:
            apply_edit(edit, stage)
    return Built(saw_outcomes, declared.outputs, add_arguments(stage, data.objective, declared.terms))


def _add_decision(stage: pyo.Block, data: ProblemData, situation: Situation) -> bool:
    """Add a decision's variables and constraints, run the edits, and say whether any of that looked at the outcomes."""
    problem, objective, period = data.problem, data.objective, situation.period
    length, is_last = data.lengths[period].item(), period == problem.periods - 1
    stage.length = int(length) if length.is_integer() else length
    stage.buy_cost = MappingProxyType(dict(zip(problem.assets, data.buy_cost.tolist(), strict=True)))
    stage.sell_cost = MappingProxyType(dict(zip(problem.assets, data.sell_cost.tolist(), strict=True)))

    stage.holding_before = pyo.Var(stage.assets)
    stage.cash_before = pyo.Var()
    stage.wealth = pyo.Var()
    stage.buy = pyo.Var(stage.assets, within=pyo.NonNegativeReals)
    stage.sell = pyo.Var(stage.assets, within=pyo.NonNegativeReals)
    stage.holding = pyo.Var(stage.assets, within=pyo.NonNegativeReals)  # (8) no shorting
    stage.cash = pyo.Var(within=pyo.NonNegativeReals)  # (8) no borrowing
    # For edits to add fees or income to. It is an empty sum, since with 0, `+= variable` would replace the component.
    stage.other_costs = pyo.Expression(expr=LinearExpression([]))
    if objective.spends:
        stage.spending = pyo.Var(within=pyo.NonNegativeReals)

    stage.inventory = pyo.Constraint(stage.assets, rule=inventory)
    stage.cash_balance = pyo.Constraint(expr=cash_balance(stage, length * stage.spending if objective.spends else 0))
    stage.valuation = pyo.Constraint(rule=valuation)

    stage.states = [
        State(asset, stage.holding_before[asset], stage.holding[asset], held / problem.wealth, Role.MONEY)
        for asset, held in zip(problem.assets, data.held.tolist(), strict=True)
    ]
    stage.states.append(State("cash", stage.cash_before, stage.cash, data.cash / problem.wealth, Role.MONEY))
    money = [state.after for state in stage.states]
    stage.outcomes = outcomes = ComingOutcomes(data, period + 1, situation.outcomes, money)
    stage.carry = partial(carry, stage, data)
    if objective.spends:
        stage.spending_before = pyo.Var()
        # Nothing that is spent arrives at the next decision. But a block at the horizon takes the last spending's
        # utility.
        growth = 0.0 if is_last and problem.horizon_edits else -1.0
        stage.states.append(State("spending", stage.spending_before, stage.spending, 0.0, Role.CONSUMED, growth))

    if problem.accounts:
        add_accounts(stage, data)
    objective.add_to(stage)
    if has_household(problem):
        add_incomes(stage, data)
    if data.has_edits:
        stage.inventory_to_sell = pyo.Constraint(stage.assets, rule=inventory_to_sell)
        for edit in problem.edits:
            apply_edit(edit, stage)
        if has_household(problem):
            settle(stage, data)
        if problem.accounts:
            limit_taxable_account(stage)
            report_accounts(stage, problem)
        for asset in shortable(stage) | situation.short_before:
            stage.inventory_to_sell[asset].deactivate()
        if not allows_debt(stage):
            drop_implied_limits(stage)
    if is_last and objective.spends and not objective.weights_of(WEALTH).any():
        _leave_no_debt(stage, data, outcomes)
    return outcomes.were_used


def _leave_no_debt(stage: pyo.Block, data: ProblemData, outcomes: ComingOutcomes) -> None:
    """Forbid a debt at the horizon. If final wealth has no utility, nothing else stops the spending of what is owed."""
    if allows_debt(stage) or data.may_end_with_a_withdrawal:
        stage.no_debt_at_the_horizon = pyo.Constraint(range(len(outcomes)), rule=lambda _, k: outcomes[k].wealth >= 0)


def shortable(stage: pyo.Block) -> set[str]:
    """Return the assets that edits allow to be held short after this decision."""
    return {asset for asset, held in stage.holding.items() if _may_be_negative(held)}


def allows_debt(stage: pyo.Block) -> bool:
    """Say whether edits allow a short position or a loan after this decision."""
    return bool(shortable(stage)) or _may_be_negative(stage.cash)


def _may_be_negative(variable: pyo.Var) -> bool:
    lowest = variable.value if variable.fixed else variable.lb
    return lowest is None or lowest < 0


def inventory(stage: pyo.Block, asset: str) -> pyo.Expression:
    """State equation (5): the new holding is the old holding, plus purchases, less sales."""
    return stage.holding[asset] == stage.holding_before[asset] + stage.buy[asset] - stage.sell[asset]


def inventory_to_sell(stage: pyo.Block, asset: str) -> pyo.Expression:
    """Allow only what is held to be sold. Otherwise any rule on weights could be met by churning all wealth away."""
    return stage.sell[asset] <= stage.holding_before[asset]


def cash_balance(stage: pyo.Block, spending: Any) -> pyo.Expression:
    """State equation (6): sales bring cash and purchases take cash, both after costs. Cash also pays for spending."""
    proceeds = sum((1 - stage.sell_cost[a]) * stage.sell[a] for a in stage.assets)
    outlay = sum((1 + stage.buy_cost[a]) * stage.buy[a] for a in stage.assets)
    return stage.cash == stage.cash_before + proceeds - outlay - stage.other_costs - spending


def valuation(stage: pyo.Block) -> pyo.Expression:
    """Define wealth as the holdings and cash before trading."""
    return stage.wealth == sum(stage.holding_before[a] for a in stage.assets) + stage.cash_before


def carry(
    stage: pyo.Block,
    data: ProblemData,
    name: str,
    initial: float = 0.0,
    growth: float | str = 0.0,
    flow: float | str = 0.0,
    nominal: bool | None = None,
) -> State:
    """Declare a further state.

    Its value `before` the next decision is (1 + growth) × its value `after` this one + flow.

    Growth and flow are each a number or the name of a series. Inflation erodes a `nominal` state, as it erodes cash.
    """
    if not math.isfinite(initial):
        raise ValueError(f"state '{name}' starts at {initial}; give a finite number")
    rates = _summary(data, f"the growth of state '{name}'", growth, data.problem.assets)
    if not rates.can_be_growth:
        raise ValueError(f"the growth of state '{name}' {rates.as_a_wrong_rate}")
    _summary(data, f"the flow of state '{name}'", flow, ())
    before, after = pyo.Var(), pyo.Var()
    stage.add_component(f"{name}_before", before)
    stage.add_component(f"{name}_after", after)
    growth, flow = (value if isinstance(value, str) else float(value) for value in (growth, flow))
    nominal = None if nominal is None else bool(nominal)
    stage.states.append(State(name, before, after, float(initial), Role.CARRIED, growth, flow, nominal))
    return stage.states[-1]


def _summary(data: ProblemData, what: str, value: object, assets: tuple[str, ...]) -> Summary:
    """Return the range of a number, of a series or of one of these assets' returns, and refuse any other value."""
    if isinstance(value, str):
        if value not in assets and (fault := unknown_series(data.problem.scenarios, value)):
            raise ValueError(f"{what}: {fault}")
        return data.columns[value]
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ValueError(f"{what} is {value!s:.40}; give a finite number, or the name of a series")
    return Summary(float(value), float(value), float(value))
