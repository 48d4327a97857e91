"""A household's accounts, incomes and tax rules, as data. `accounts.py` and `taxes.py` state their equations."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral, Real

import numpy as np

from ..scenarios.errors import is_formula, nearest
from ..scenarios.tree import Scenarios
from .fields import ByAsset, FieldError, as_number, by_asset, by_decision
from .series import unknown_series

TAXABLE = "taxable"  # the name of the account that holds the problem's own `holdings` and `cash`
DEFERRED, EXEMPT = KINDS = ("deferred", "exempt")
DEFAULT_GAIN_SHARE = 0.5
_MOST_ACCOUNTS = 10  # each adds a state for every asset


@dataclass(frozen=True, eq=False)
class Account:
    """An account in which gains and yields are not taxed, for the `accounts` of a `Problem`.

    A list by decision starts with today's entry, and may be longer than the plan.

    Args:
        kind: "deferred", if withdrawals are income and contributions are deducted from income; or "exempt", if neither.
        holdings: Money in each asset today, by asset.
        cash: Money in the account's cash today.
        required: The least share of the account's value before trading that must be withdrawn: one number, or a list by
            decision. Conversions do not count toward that share.
        max_contribution: The most money to pay in for each `period`: one number, or a list by decision.

    Example:
        Account("deferred", {"KO": 400_000}, cash=20_000, required=[0, 0, 0.0407])
    """

    kind: str
    holdings: ByAsset = field(default_factory=dict)
    cash: float = 0.0
    required: float | Sequence[float] = 0.0
    max_contribution: float | Sequence[float] = 0.0


@dataclass(frozen=True, eq=False)
class Income:
    """Money that is received at each decision, such as a pension or a wage, for the `incomes` of a `Problem`.

    Args:
        amount: The money for each `period`: one number, a list by decision, or the name of a series. A series gives its
            value in the period that has just ended, and today its mean in the first period.
        start: The first decision at which the income is received. Today's is 0.
        until: The last decision at which the income is received. By default, the income never ends.
        indexed: Whether the amount rises with prices. If not, inflation erodes the amount from today on.
        taxed: The share of the amount that counts as income for tax.

    Example:
        Income(30_000, start=2, taxed=0.85)
    """

    amount: float | Sequence[float] | str
    start: int = 0
    until: int | None = None
    indexed: bool = True
    taxed: float = 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Tax:
    """The rules of income tax, for the `tax` of a `Problem`. Amounts are for a year, and in today's money.

    Args:
        brackets: Pairs of the income above the deduction at which a rate starts, and that rate. Rates must not fall.
        deduction: The income that is free of tax.
        conversions: Whether deferred money may move to the first exempt account. That money counts as income.
        yields: The share of a taxable holding that is income each year, by asset. Interest on cash is income too.
        gains_rate: The rate of tax on the gain in each sale from the taxable account.
        gain_share: The share of each such sale that is gain, by asset. It is 0.5 for an asset that is not listed.
        heirs_rate: The rate at which deferred money is taxed in a bequest, or in any other wealth that has utility.

    Example:
        Tax(brackets=[(0, 0.10), (12_400, 0.12), (50_400, 0.22)], deduction=18_150, gains_rate=0.15)
    """

    brackets: Sequence[Sequence[float]] = ()
    deduction: float = 0.0
    conversions: bool = True
    yields: ByAsset = 0.0
    gains_rate: float = 0.0
    gain_share: ByAsset = DEFAULT_GAIN_SHARE
    heirs_rate: float = 0.0


def rate_starts(tax: Tax) -> dict[float, float]:
    """Return the yearly income, before the deduction, at which each rate above 0 starts. The rates rise."""
    starts: dict[float, float] = {}
    for start, rate in tax.brackets:
        if rate:
            starts.setdefault(float(rate), float(tax.deduction + start))
    return starts


def check_accounts(accounts: Mapping[str, Account], assets: Sequence[str], periods: int) -> None:
    """Refuse accounts whose names or numbers cannot be used."""
    _check_names("accounts", accounts, Account, 'Account("deferred", {"stocks": 400_000})')
    if len(accounts) > _MOST_ACCOUNTS:
        raise FieldError("accounts", f"there are over {_MOST_ACCOUNTS}; merge those that have the same rules")
    for name, account in accounts.items():
        place = f"accounts.{name}"
        if name == TAXABLE or account.kind == TAXABLE:
            raise FieldError(place, "the portfolio itself is the taxable account; put these holdings there")
        if account.kind not in KINDS:
            raise FieldError(f"{place}.kind", f"'{account.kind}' is unknown; {nearest(str(account.kind), KINDS)}")
        cash = as_number(f"{place}.cash", account.cash, "give an amount of money")
        money = np.append(by_asset(f"{place}.holdings", account.holdings, assets), cash)
        if not ((money >= 0) & (money < math.inf)).all():
            raise FieldError(place, "only the taxable account can be short or borrow; give amounts from 0 up")
        _require_shares(f"{place}.required", by_decision(f"{place}.required", account.required, periods))
        if by_decision(f"{place}.max_contribution", account.max_contribution, periods).min() < 0:
            raise FieldError(f"{place}.max_contribution", "give money from 0 up")


def check_incomes(incomes: Mapping[str, Income], scenarios: Scenarios) -> None:
    """Refuse incomes whose names or numbers cannot be used."""
    _check_names("incomes", incomes, Income, "Income(30_000)")
    for name, income in incomes.items():
        place = f"incomes.{name}"
        if not isinstance(income.amount, str):
            if by_decision(f"{place}.amount", income.amount, scenarios.periods).min() < 0:
                raise FieldError(f"{place}.amount", "give money from 0 up; for an expense, use cash_flows")
        elif fault := unknown_series(scenarios, income.amount):
            raise FieldError(f"{place}.amount", fault)
        elif not income.indexed:
            raise FieldError(f"{place}.indexed", "a series of money is in today's money already; leave this out")
        if not (isinstance(income.start, Integral) and income.start >= 0):
            raise FieldError(f"{place}.start", "give the number of a decision, which is 0 for today's")
        if not (income.until is None or (isinstance(income.until, Integral) and income.until >= income.start)):
            raise FieldError(f"{place}.until", f"give the number of the last decision, from {income.start} up")
        _require_shares(f"{place}.taxed", as_number(f"{place}.taxed", income.taxed, "give a share"))


def check_tax(tax: Tax, assets: Sequence[str]) -> None:
    """Refuse rules that are no numbers, and rules under which tax is not convex or could be gamed."""
    if not isinstance(tax, Tax):
        raise FieldError("tax", "give a Tax, such as Tax(brackets=[(0, 0.1), (50_000, 0.25)])")
    _check_brackets(tax.brackets)
    if not 0 <= as_number("tax.deduction", tax.deduction, "give an amount of money") < math.inf:
        raise FieldError("tax.deduction", "give money from 0 up")
    gains_rate = as_number("tax.gains_rate", tax.gains_rate, "give one rate")
    gain_share = by_asset("tax.gain_share", tax.gain_share, assets, DEFAULT_GAIN_SHARE)
    for name, values in (("tax.gains_rate", gains_rate), ("tax.gain_share", gain_share)):
        if np.min(values) < 0:
            raise FieldError(
                name,
                "below 0, each sale would earn a refund, and the plan would game the tax by buying and selling the "
                "same asset at once; give 0 for a holding that has a loss",
            )
    _require_shares("tax.gain_share", gain_share)
    _require_shares("tax.yields", by_asset("tax.yields", tax.yields, assets))
    for name in ("gains_rate", "heirs_rate"):
        if not 0 <= as_number(f"tax.{name}", getattr(tax, name), "give one rate") < 1:
            raise FieldError(f"tax.{name}", "give a rate from 0 and below 1; write 0.15 for 15%")


def _check_brackets(brackets: Sequence[Sequence[float]]) -> None:
    def refuse(fault: str) -> FieldError:
        return FieldError("tax.brackets", fault)

    for pair in brackets if np.iterable(brackets) else [brackets]:
        if np.shape(pair) != (2,) or not all(isinstance(x, Real) and math.isfinite(x) for x in pair):
            raise refuse(
                "give pairs of the income at which a rate starts and that rate, as in [[0, 0.1], [12400, 0.12]]"
            )
        if pair[0] < 0 or not 0 <= pair[1] < 1:
            raise refuse(
                f"{list(pair)} needs an income from 0 up, and then a rate from 0 and below 1; write 0.1 for 10%"
            )
    for (start, rate), (next_start, next_rate) in pairwise(brackets):
        if next_start <= start:
            raise refuse(f"{next_start:,g} follows {start:,g}; list the brackets in rising order of income")
        if next_rate < rate:
            raise refuse(
                f"the rate falls from {rate:g} to {next_rate:g} at {next_start:,.0f}. Tax is then not convex, and the "
                "plan would use the lower rate before it had filled the higher one; give both their mean rate"
            )


def _check_names(place: str, things: object, kind: type, example: str) -> None:
    if not isinstance(things, Mapping) or not all(isinstance(thing, kind) for thing in things.values()):
        raise FieldError(place, f'give a dict by name, such as {{"mine": {example}}}')
    for name in things:
        if not (isinstance(name, str) and name.strip() and name.isprintable()) or is_formula(name) or "]" in name:
            raise FieldError(place, f"{name!r:.40} cannot head a column of the results; use plain words")


def _require_shares(place: str, shares: np.ndarray | float) -> None:
    if not 0 <= np.min(shares) <= np.max(shares) <= 1:
        raise FieldError(place, "give shares from 0 to 1; write 0.04 for 4%")
