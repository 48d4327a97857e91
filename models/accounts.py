"""The accounts of one decision, in Pyomo. docs/explanation/taxes.md has the equations.

The stage's own holdings, cash and trades stay the household's totals, so limits and edits apply to those totals. Each
deferred or exempt account is a block that holds a *part* of each total. The taxable account is whatever remains.
"""

from typing import Any, NamedTuple

import pyomo.environ as pyo

from .data import ProblemData
from .dynamics import Role, State
from .fields import by_decision
from .household import DEFERRED, EXEMPT, TAXABLE
from .problem import Problem, money_by_account


class TaxableAccount(NamedTuple):
    """The household's totals less all other accounts, as linear expressions. The dicts are by asset."""

    holding_before: dict[str, Any]
    buy: dict[str, Any]
    sell: dict[str, Any]
    holding: dict[str, Any]
    cash_before: Any
    cash: Any


def add_accounts(stage: Any, data: ProblemData) -> None:
    """Add the block `stage.accounts[name]` for each deferred or exempt account, and the expressions `stage.taxable`."""
    problem, period = data.problem, stage.period
    stage.accounts = pyo.Block(list(problem.accounts))
    stage.required_withdrawal, stage.max_contribution = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    sources, destination = conversion_route(problem)
    for (name, rules), money in zip(problem.accounts.items(), money_by_account(problem)[1:], strict=True):
        account = stage.accounts[name]
        _add_variables(account, stage.assets, may_convert=name in sources)
        _add_states(stage, data, name, (money / problem.wealth).tolist())

        if share := by_decision("required", rules.required, problem.periods)[period].item():
            stage.required_withdrawal[name] = account.withdrawal >= share * _value_before(account)
        if most := by_decision("max_contribution", rules.max_contribution, problem.periods)[period].item():
            account.contribution = pyo.Var(within=pyo.NonNegativeReals)
            stage.max_contribution[name] = account.contribution <= stage.length * most / problem.wealth
        else:
            account.contribution = 0

    for name, account in stage.accounts.items():
        converted = sum(stage.accounts[source].conversion for source in sources) if name == destination else 0
        paid_in = account.contribution + converted - account.withdrawal - account.conversion
        account.cash_balance = pyo.Constraint(expr=account.cash == _cash_after_trades(stage, account) + paid_in)
    stage.taxable = _what_remains(stage)


def conversion_route(problem: Problem) -> tuple[list[str], str | None]:
    """Return the accounts that may convert money, and the account that receives that money."""
    deferred, exempt = ([name for name, x in problem.accounts.items() if x.kind == kind] for kind in (DEFERRED, EXEMPT))
    return (deferred, exempt[0]) if exempt and problem.tax and problem.tax.conversions else ([], None)


def _add_variables(account: Any, assets: pyo.Set, may_convert: bool) -> None:
    account.holding_before, account.cash_before = pyo.Var(assets), pyo.Var()
    account.buy = pyo.Var(assets, within=pyo.NonNegativeReals)
    account.sell = pyo.Var(assets, within=pyo.NonNegativeReals)
    account.holding = pyo.Var(assets, within=pyo.NonNegativeReals)
    account.cash = pyo.Var(within=pyo.NonNegativeReals)
    account.withdrawal = pyo.Var(within=pyo.NonNegativeReals)  # into the taxable account
    account.conversion = pyo.Var(within=pyo.NonNegativeReals) if may_convert else 0
    account.inventory = pyo.Constraint(
        assets, rule=lambda _, a: account.holding[a] == account.holding_before[a] + account.buy[a] - account.sell[a]
    )


def _add_states(stage: Any, data: ProblemData, name: str, initial: list[float]) -> None:
    """Hand an account's holdings and cash to the next decision. Each grows as the household's total does."""
    account = stage.accounts[name]
    parts = [(asset, account.holding_before[asset], account.holding[asset], asset) for asset in stage.assets]
    parts.append(("cash", account.cash_before, account.cash, data.money.interest[stage.period]))
    for (position, before, after, growth), today in zip(parts, initial, strict=True):
        stage.states.append(State(f"{name} {position}", before, after, today, Role.PART, growth, nominal=True))


def _what_remains(stage: Any) -> TaxableAccount:
    accounts = list(stage.accounts.values())

    def remainder(variable: str) -> Any:
        total, parts = stage.component(variable), [account.component(variable) for account in accounts]
        if total.is_indexed():
            return {asset: total[asset] - sum(part[asset] for part in parts) for asset in stage.assets}
        return total - sum(parts)

    return TaxableAccount(*map(remainder, TaxableAccount._fields))


def _value_before(account: Any) -> Any:
    return sum(account.holding_before.values()) + account.cash_before


def _cash_after_trades(stage: Any, account: Any) -> Any:
    proceeds = sum((1 - stage.sell_cost[a]) * account.sell[a] for a in stage.assets)
    outlay = sum((1 + stage.buy_cost[a]) * account.buy[a] for a in stage.assets)
    return account.cash_before + proceeds - outlay


def report_accounts(stage: Any, problem: Problem) -> None:
    """Report the conversion, and each account's withdrawal and its value after the decision."""
    stage.report("conversion", sum(account.conversion for account in stage.accounts.values()))
    stage.report(f"{TAXABLE} withdrawal", _cash_after_trades(stage, stage.taxable) - stage.taxable.cash)
    for name, account in stage.accounts.items():
        stage.report(f"{name} withdrawal", account.withdrawal)
        if by_decision("max_contribution", problem.accounts[name].max_contribution, problem.periods).any():
            stage.report(f"{name} contribution", account.contribution)
    for name, account in [(TAXABLE, stage.taxable), *stage.accounts.items()]:
        stage.report(f"{name} value", sum(account.holding.values()) + account.cash)


def limit_taxable_account(stage: Any) -> None:
    """Keep the taxable account's trades and money from falling below 0, once the edits have run.

    Where an edit lets a total fall below 0, the short sale or the loan is the taxable account's.
    """
    stage.in_taxable_account, taxable = pyo.ConstraintList(), stage.taxable
    for trade in (*taxable.buy.values(), *taxable.sell.values()):
        stage.in_taxable_account.add(trade >= 0)
    totals = (*stage.holding.values(), stage.cash)
    for money, total in zip((*taxable.holding.values(), taxable.cash), totals, strict=True):
        if (lowest := total.value if total.fixed else total.lb) is not None:
            stage.in_taxable_account.add(money >= min(lowest, 0))
