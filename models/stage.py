"""One decision. Every method's model is made of this block; docs/model.md has its equations.

Amounts are multiples of initial wealth.
"""

import math
from collections.abc import Set
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from .data import ProblemData
from .edits import apply_edit

# The constraints that make up the model itself. All others are rules that a user chose.
OWN_CONSTRAINTS = frozenset(
    {"inventory", "inventory_to_sell", "cash_balance", "valuation", "valuation_after"}
    | {"cvar_carried", "cvar_threshold_after bounds"}
)


class State(NamedTuple):
    """An amount that one decision hands to the next: there, before = growth × this after + flow."""

    name: str
    before: pyo.Var
    after: pyo.Var
    initial: float
    worth: float  # its share in the wealth that utility is taken of


def build_stage(stage: pyo.Block, data: ProblemData, period: int, previous: pyo.Block | None) -> None:
    """Fill a block with the decision at a date. `previous` is the block of the date before, if there is one."""
    problem = data.problem
    stage.period, stage.periods, stage.initial_wealth = period, problem.periods, problem.wealth
    stage.assets = pyo.Set(initialize=problem.assets)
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

    stage.inventory = pyo.Constraint(stage.assets, rule=inventory)
    stage.cash_balance = pyo.Constraint(rule=cash_balance)
    stage.valuation = pyo.Constraint(rule=valuation)

    stage.states = [
        State(asset, stage.holding_before[asset], stage.holding[asset], held / problem.wealth, 1.0)
        for asset, held in zip(problem.assets, data.held.tolist(), strict=True)
    ]
    stage.states.append(State("cash", stage.cash_before, stage.cash, problem.cash / problem.wealth, 1.0))
    stage.carry = partial(carry, stage)

    data.objective.add_to(stage)
    if problem.edits:
        stage.inventory_to_sell = pyo.Constraint(stage.assets, rule=inventory_to_sell)
    for edit in problem.edits:
        apply_edit(edit, stage)
    short_before = (
        shortable(previous)
        if previous is not None
        else {s.name for s in stage.states[: len(data.held)] if s.initial < 0}
    )
    _allow_short_sales(stage, short_before | shortable(stage))


def shortable(stage: pyo.Block) -> set[str]:
    """The assets that edits allow to be held short after this decision."""
    lowest = {asset: held.value if held.fixed else held.lb for asset, held in stage.holding.items()}
    return {asset for asset, amount in lowest.items() if amount is None or amount < 0}


def _allow_short_sales(stage: pyo.Block, assets: Set[str]) -> None:
    for asset in assets if hasattr(stage, "inventory_to_sell") else ():
        stage.inventory_to_sell[asset].deactivate()


def inventory(stage: pyo.Block, asset: str) -> pyo.Expression:
    """(5) What is held is what was held, plus purchases, less sales."""
    return stage.holding[asset] == stage.holding_before[asset] + stage.buy[asset] - stage.sell[asset]


def inventory_to_sell(stage: pyo.Block, asset: str) -> pyo.Expression:
    """Only what is held can be sold. Otherwise any rule on weights could be met by churning all wealth away."""
    return stage.sell[asset] <= stage.holding_before[asset]


def cash_balance(stage: pyo.Block) -> pyo.Expression:
    """(6) Sales bring cash and purchases take it, both after costs."""
    proceeds = sum((1 - stage.sell_cost[a]) * stage.sell[a] for a in stage.assets)
    outlay = sum((1 + stage.buy_cost[a]) * stage.buy[a] for a in stage.assets)
    return stage.cash == stage.cash_before + proceeds - outlay - stage.other_costs


def valuation(stage: pyo.Block) -> pyo.Expression:
    """Wealth is counted before trading."""
    return stage.wealth == sum(stage.holding_before[a] for a in stage.assets) + stage.cash_before


def carry(stage: pyo.Block, name: str, initial: float = 0.0) -> State:
    """Declare a state of your own. Its `after` at one decision is its `before` at the next."""
    if not math.isfinite(initial):
        raise ValueError(f"state '{name}' starts at {initial}; give a finite number")
    before, after = pyo.Var(), pyo.Var()
    stage.add_component(f"{name}_before", before)
    stage.add_component(f"{name}_after", after)
    stage.states.append(State(name, before, after, initial, 0.0))
    return stage.states[-1]
