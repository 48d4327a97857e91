"""Checking a list of holdings against itself, and against the history's prices."""

import math
import re
from collections.abc import Mapping

import numpy as np

from ..errors import InputError, some_of, warn
from . import words
from .dates import is_date
from .hints import Hints
from .numbers import decimal_mark, number_or_nan
from .positions import CASH, GROUP, LEFT_OUT, NOTE, POSITION, TOTAL, Row
from .statement import ALL_HELD, Statement
from .words import fold

_COUNTED = (POSITION, CASH, LEFT_OUT)  # in a total
_ROUNDING, _A_FEW_DAYS, _A_FEW_MONTHS, _TOO_FAR = 0.01, 0.05, 0.15, 2.0  # between two values: shares, and then a factor
_USE_VALUES = "to take the file's values, set columns = { shares = false } under [portfolio]"
_IN_PENCE = re.compile(r"\(p\)|pence|GBX|GBp|\dp$")
_NO_VALUE = re.compile(  # headings of the past, or of shares of the whole
    "cost|paid|basis|book|invested|gain|begin|start|open|prior|previous|einstand|revient|weight|percent|allocation"
)
_OF_A_SNAPSHOT = {*words.DATE, "asof", "asofdate", "reportdate", "statementdate"}


def column_of_values(statement: Statement, rows: list[Row], latest: Mapping[str, float], hints: Hints) -> int | None:
    """Where no heading says value, find a column whose numbers are shares × price, perhaps but for a factor of 100."""
    rows = [row for row in rows if row.kind == POSITION and abs(row.shares) > 0]
    if not rows or "value" in hints.columns or not {"value", "amount"}.isdisjoint(statement.columns):
        return None
    sheet, places = statement.sheet, np.array([row.place for row in rows])
    shares = np.array([row.shares for row in rows])
    prices = np.array([row.price if row.price > 0 else latest.get(row.name, math.nan) for row in rows])
    mark = hints.decimal or decimal_mark(sheet, places, sheet.cells[places, statement.columns["shares"]])
    allowed, misses = _A_FEW_DAYS if "price" in statement.columns else _A_FEW_MONTHS, {}
    for column, label in enumerate(statement.labels):
        values = np.array([number_or_nan(cell, mark) for cell in sheet.cells[places, column]])
        is_taken = column in statement.columns.values() or np.array_equal(values, shares)
        is_known = np.isfinite(values * prices)
        if is_taken or "%" in label or _NO_VALUE.search(fold(label)) or not is_known.any():
            continue
        ratio = (values / (shares * prices))[is_known]
        plain, hundredfold = np.abs(ratio - 1), np.abs(ratio * [[100], [0.01]] - 1).min(axis=0)
        is_a_price = np.abs(values / prices - 1)[is_known] < 0.5  # a hundredth of the value of 100 shares
        off = np.where(is_a_price & (shares[is_known] != 1), np.inf, np.minimum(plain, hundredfold))
        if off.max() <= allowed or 2 * (off <= _ROUNDING).sum() >= len(off):
            misses[column] = np.minimum(off, 1).mean()
    return min(misses, key=lambda column: misses[column], default=None)


def check_values(positions: list[Row], beside_prices: Mapping[int, str], latest: Mapping[str, float]) -> None:
    """Shares × price against value: by the file's own prices, and by the history's `latest`, which value the shares.

    `beside_prices` is the text of each line's price, with its heading and any currency.
    """
    drifts = []
    for row in positions:
        if not abs(row.shares) > 0:
            continue
        in_pence = bool(_IN_PENCE.search(beside_prices.get(row.line, "")))
        by_file = row.shares * row.price / (100 if in_pence else 1)
        by_history = row.shares * latest.get(row.name, math.nan)
        stated = by_file if math.isnan(row.value) else row.value
        slack = _ROUNDING * abs(stated) + 0.005 * (abs(row.shares) + 100)  # prices come in cents, and values in units
        if abs(by_file - stated) > slack and not abs(by_history - stated) <= _A_FEW_DAYS * abs(stated):
            worth = f"{row.shares:,g} shares of '{row.written}' at {row.price:,g} are worth {by_file:,.2f}"
            raise InputError(f"line {row.line}: {worth}, not {stated:,.2f}; {_likely_cause(by_file, stated)}")
        if not abs(by_history - stated) > max(slack, _A_FEW_DAYS * abs(stated)):
            continue
        ratio = by_history / stated if stated else math.inf
        is_firm = in_pence or not math.isnan(row.value) or _is_a_hundredfold(ratio)  # a lone price may be the cost
        if is_firm and not 1 / _TOO_FAR < ratio < _TOO_FAR:
            worth = f"at the history's last price, {row.shares:,g} shares of '{row.name}' are worth {by_history:,.2f}"
            raise InputError(f"line {row.line}: {worth}, not {stated:,.2f}; {_likely_cause(by_history, stated)}")
        drifts.append(f"{row.name} {ratio - 1:+.0%}")
    if drifts:
        warn(
            f"shares are valued at the history's last prices, which differ from the holdings' own: {some_of(drifts)}; "
            f"the two may be of different dates or currencies; {_USE_VALUES}"
        )


def _is_a_hundredfold(ratio: float) -> bool:
    return 70 < ratio < 140


def _likely_cause(computed: float, stated: float) -> str:
    if stated and _is_a_hundredfold(computed / stated):
        return (
            "that is a factor of 100, so prices may be in pence, or in percent of a bond's face value; "
            f"set price_factor = 0.01 under [market], for all or by asset; or, {_USE_VALUES}"
        )
    if computed and _is_a_hundredfold(stated / computed):
        return f"that is a factor of 100, so it may be an option, or the value may be in pence; {_USE_VALUES}"
    return (
        "the price may be in another currency, of another date, or from before a split; correct it, or, "
        f"{_USE_VALUES}; or {{ value = false }}, if they are what was paid"
    )


def check_totals(rows: list[Row]) -> None:
    """A total may be of all rows, or of those since an earlier total or title; and with its cash or without."""
    counted = [row for row in rows if row.kind in _COUNTED]
    if any(math.isnan(row.value) for row in counted if row.kind != CASH):
        return
    # (2, rows + 1) the sums before each row, with cash and without.
    amounts = np.nan_to_num([row.money * (row.kind in _COUNTED) for row in rows])
    before = np.cumsum([[0, *amounts], [0, *(amounts * [row.kind != CASH for row in rows])]], axis=1)
    whole, starts = before[0, -1], [0]
    for place, row in enumerate(rows):
        is_named_total = row.kind == POSITION and fold(row.written) in words.TOTAL
        if is_named_total and len(counted) > 2 and math.isclose(2 * row.value, whole, rel_tol=1e-4):
            raise InputError(f"line {row.line}: '{row.written}' is an asset, but also the others' sum; delete the sum")
        sums = np.column_stack([before[:, -1], before[:, [place]] - before[:, starts]]) if row.kind == TOTAL else None
        if sums is not None and np.abs(sums - row.value).min() > 1e-3 * abs(row.value) + 0.5 * len(counted):
            cause = "a row may be missing, unnamed or in another currency; correct the file"
            if repeated := _repeated([own for own in counted if own.kind == POSITION]):
                cause = f"the rows of {some_of(repeated)} may be lots beside their sum; export one or the other"
            raise InputError(f"line {row.line}: the rows come to {whole:,.2f}, not {row.value:,.2f}; {cause}")
        if row.kind in (TOTAL, NOTE, GROUP):
            starts.append(place + 1)


def _repeated(positions: list[Row]) -> dict[str, list[Row]]:
    by_name: dict[str, list[Row]] = {}
    for row in positions:
        by_name.setdefault(row.name, []).append(row)
    return {name: own for name, own in by_name.items() if len(own) > 1}


def check_repeats(rows: list[Row]) -> None:
    """Rows of one asset are added, unless one is the sum of the others and no total vouches for them."""
    repeated = _repeated([row for row in rows if row.kind == POSITION])
    is_vouched_for = any(row.kind == TOTAL and not math.isnan(row.value) for row in rows)
    by_name = {name: np.array([row.amount for row in own]) for name, own in repeated.items()}
    # Two equal lots of one asset are common. Of every asset, they are not.
    all_are_sums = len(by_name) > 1 and all(np.isclose(2 * own[0], own.sum()) for own in by_name.values())
    for name, own in repeated.items():
        amounts = by_name[name]
        is_a_sum = np.isclose(2 * amounts[[0, -1]], amounts.sum(), rtol=1e-6)
        are_round_lots = len(set(amounts)) < 3 and not all_are_sums  # such as 100, 50 and 50
        if is_a_sum.any() and not (are_round_lots or is_vouched_for):
            raise InputError(
                f"line {own[0 if is_a_sum[0] else -1].line}: this row of '{name}' is the sum of its others, so they "
                f"may be lots beside their total; delete one or the other, or, {ALL_HELD}"
            )
    if repeated:
        merged = (f"{name} (lines {some_of(row.line for row in own)})" for name, own in repeated.items())
        warn(
            f"rows of one asset were added up, as lots or accounts: {some_of(merged)}; if one is a summary or a sale, "
            f"delete it; {ALL_HELD}"
        )


def check_one_date(statement: Statement, rows: list[int], names: list[str]) -> None:
    """Lots have dates too, but seldom the same ones for each of several assets."""
    of_dates = [column for column, label in enumerate(statement.labels) if fold(label) in _OF_A_SNAPSHOT]
    for column in of_dates:
        by_date: dict[str, set[str]] = {}
        for date, name in zip(statement.sheet.text(rows, column), names, strict=True):
            by_date.setdefault(date, set()).add(name)
        held = [own for date, own in by_date.items() if is_date(date)]
        if len(held) > 1 and len(set.intersection(*held)) > max(1, len(set(names)) / 2):
            raise InputError(
                f"the same assets are listed on several dates, {some_of(by_date, 3)}; {ALL_HELD}; if each date is a "
                "statement of its own, keep the latest"
            )
