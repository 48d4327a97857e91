"""What a plan with accounts or tax advises, in a client's words: what to withdraw and convert, and the tax due."""

from collections.abc import Callable

import pandas as pd

from ...models.accounts import conversion_route
from ...models.household import TAXABLE
from ...models.problem import Problem, has_household
from ..portfolio.columns import account_columns, bracket_columns
from ..solving.answer import Answer
from ..solving.brackets import AT_THE_EDGE

Money = Callable[[float], str]  # formats an amount
_LEAST_AMOUNT = 1e-6  # a smaller share of wealth is rounding


def household_facts(result: Answer, money: Money) -> dict[str, str]:
    """Return sentences by label. A sentence that does not apply is empty."""
    return {
        "Withdraw": _withdrawals(result, money),
        "Pay in": _contributions(result, money),
        "Convert": _conversions(result, money),
        "Tax": _tax(result, money),
    }


def paid_by_the_household(result: Answer) -> float:
    """Return today's tax less today's incomes."""
    if not has_household(result.problem):
        return 0.0
    return result.outputs.get("tax", 0.0) - result.outputs.get("income received", 0.0)


def by_account(problem: Problem, figure: str) -> dict[str, str]:
    """Return the name of each account's output for a `figure`, such as "value". Without accounts, there are none."""
    return {name: f"{name} {figure}" for name in (TAXABLE, *problem.accounts)} if problem.accounts else {}


def shown_together(problem: Problem) -> set[str]:
    """Return the outputs that the pictures of accounts and brackets show, and that need no picture of their own."""
    of_accounts = {*by_account(problem, "value").values(), *by_account(problem, "withdrawal").values()}
    return of_accounts | {"ordinary income", "income received"} if has_household(problem) else set()


def _amounts(result: Answer, figure: str) -> pd.Series:
    """Return today's figure for each account that has any."""
    outputs = by_account(result.problem, figure)
    amounts = pd.Series({name: result.outputs.get(output, 0.0) for name, output in outputs.items()}, dtype=float)
    return amounts[amounts.abs() > _LEAST_AMOUNT * result.problem.wealth]


def _called(account: str) -> str:
    return "the taxable account" if account == TAXABLE else account


def _withdrawals(result: Answer, money: Money) -> str:
    if not result.problem.accounts:
        return ""
    amounts = _amounts(result, "withdrawal")
    parts = [f"{money(amount)} from {_called(str(name))}" for name, amount in amounts[amounts > 0].items()]
    return f"{' and '.join(parts)}." if parts else "Nothing from any account."


def _contributions(result: Answer, money: Money) -> str:
    withdrawals = _amounts(result, "withdrawal")
    amounts = pd.concat([_amounts(result, "contribution"), -withdrawals[withdrawals < 0]])
    parts = [f"{money(amount)} to {_called(str(name))}" for name, amount in amounts.items()]
    return f"{' and '.join(parts)}." if parts else ""


def _conversions(result: Answer, money: Money) -> str:
    problem, (sources, destination) = result.problem, conversion_route(result.problem)
    if not sources:
        return ""
    stage, today = result._model.stages[0], result._plan.decisions[0][0]  # noqa: SLF001
    converted = zip(sources, today[list(account_columns(stage).conversion.values())], strict=True)
    parts = [f"{money(problem.wealth * share)} from {name}" for name, share in converted if share > _LEAST_AMOUNT]
    return f"{' and '.join(parts)} to {destination}." if parts else "Nothing today."


def _tax(result: Answer, money: Money) -> str:
    """State today's tax and the marginal rate, and how much room the last bracket has left."""
    if (rates := result.outlook.marginal_rate) is None:
        return ""
    stage, today, wealth = result._model.stages[0], result._plan.decisions[0][0], result.problem.wealth  # noqa: SLF001
    columns, rate, tax = bracket_columns(stage), rates["50%"].iloc[0], result.outputs["tax"]
    on_gains = tax - wealth * sum(each * today[column] for each, column in columns.items())
    text = f"{money(tax)} is due, on an ordinary income of {money(result.outputs['ordinary income'])}"
    text += f"; {money(on_gains)} of that tax is on gains." if on_gains > _LEAST_AMOUNT * wealth else "."
    text += f" The marginal rate is {100 * rate:g}%"
    higher = [each for each, column in columns.items() if each > rate and stage.upper[column] > 0]
    if not (rate and higher):
        return f"{text}, and income that is not free of tax starts at {100 * higher[0]:g}%." if higher else f"{text}."
    room = stage.upper[columns[rate]] - today[columns[rate]]
    further = (
        "that bracket is full, so further income"
        if room < AT_THE_EDGE
        else f"income beyond {money(wealth * room)} more"
    )
    return f"{text}, and {further} would be taxed at {100 * higher[0]:g}%."


def accounts_table(result: Answer, money: Money) -> pd.DataFrame:
    """Return the money in each account after today's trades, as text, with a row for each asset that is held."""
    if result.accounts is None:
        return pd.DataFrame()
    table = result.accounts.T
    table = table[table.abs().max(axis=1) > _LEAST_AMOUNT * result.problem.wealth]
    return table.map(money).rename_axis(index="held afterwards", columns=None)
