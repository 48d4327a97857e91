"""One decision. Every method's model is made of this block; docs/model.md has its equations.

Amounts are multiples of initial wealth.
"""

from functools import partial
from typing import NamedTuple

import pyomo.environ as pyo

from .edits import apply_edit, carry_cvar_threshold
from .problem import Problem
from .utility import MeanCVaR


class State(NamedTuple):
    """An amount that one decision hands to the next: there, before = growth × this after + flow."""

    name: str
    before: pyo.Var
    after: pyo.Var
    initial: float
    worth: float  # its share in the wealth that utility is taken of


def build_stage(stage: pyo.Block, problem: Problem, period: int) -> None:
    """Fill a block with the decision at a date."""
    stage.period, stage.periods, stage.initial_wealth = period, problem.periods, problem.wealth
    stage.assets = pyo.Set(initialize=problem.assets)
    stage.buy_cost = dict(zip(problem.assets, problem._buy.tolist(), strict=True))
    stage.sell_cost = dict(zip(problem.assets, problem._sell.tolist(), strict=True))

    stage.holding_before = pyo.Var(stage.assets)
    stage.cash_before = pyo.Var()
    stage.wealth = pyo.Var()
    stage.buy = pyo.Var(stage.assets, within=pyo.NonNegativeReals)
    stage.sell = pyo.Var(stage.assets, within=pyo.NonNegativeReals)
    stage.holding = pyo.Var(stage.assets, within=pyo.NonNegativeReals)  # (8) no shorting
    stage.cash = pyo.Var(within=pyo.NonNegativeReals)  # (8) no borrowing
    stage.other_costs = pyo.Expression(expr=0)  # for edits to add to, such as fixed fees

    stage.inventory = pyo.Constraint(stage.assets, rule=inventory)
    stage.cash_balance = pyo.Constraint(rule=cash_balance)
    stage.valuation = pyo.Constraint(rule=valuation)

    stage.states = [
        State(asset, stage.holding_before[asset], stage.holding[asset], held / problem.wealth, 1.0)
        for asset, held in zip(problem.assets, problem._held.tolist(), strict=True)
    ]
    stage.states.append(State("cash", stage.cash_before, stage.cash, problem.cash / problem.wealth, 1.0))
    stage.carry = partial(carry, stage)

    if isinstance(problem.utility, MeanCVaR):
        carry_cvar_threshold(stage, problem)
    if problem.edits:
        stage.inventory_to_sell = pyo.Constraint(stage.assets, rule=inventory_to_sell)
    for edit in problem.edits:
        apply_edit(edit, stage)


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
    before, after = pyo.Var(), pyo.Var()
    stage.add_component(f"{name}_before", before)
    stage.add_component(f"{name}_after", after)
    stage.states.append(State(name, before, after, initial, 0.0))
    return stage.states[-1]
