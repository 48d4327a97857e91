"""Checking a list of holdings against itself, and against the last prices of the history.

A comparison with NaN is false, so a test such as `not gap <= slack` also holds when a number is missing.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..errors import InputError, some_of, warn
from . import words
from .dates import is_date
from .hints import Hints
from .numbers import decimal_mark, number_or_nan
from .positions import CASH, COUNTED, GROUP, LEFT_OUT, NOTE, POSITION, TOTAL, Row, of_kind
from .statement import ALL_HELD, Statement
from .words import fold

# The relative gap between two valuations that rounding explains, or the price moves of a few days or a few months.
_ROUNDING, _A_FEW_DAYS, _A_FEW_MONTHS = 0.01, 0.05, 0.15
_TOO_FAR = 2.0  # valuations that differ by this factor are refused
_USE_VALUES = "to take the file's values, set columns = { shares = false } under [portfolio]"
_IN_PENCE = re.compile(r"\(p\)|pence|GBX|GBp|\dp$")
_NOT_A_VALUE = re.compile(  # the headings of past values, and of shares of the whole
    "cost|paid|basis|book|invested|gain|begin|start|open|prior|previous|einstand|revient|weight|percent|allocation"
)
_SNAPSHOT_DATES = {*words.DATE, "asof", "asofdate", "reportdate", "statementdate"}


def column_of_values(statement: Statement, rows: list[Row], latest: Mapping[str, float], hints: Hints) -> int | None:
    """Return the column that best matches shares × price, or None. This serves files with no heading for value.

    A factor of 100 is allowed, so that `check_values` can explain it. `latest` supplies prices that the file lacks.
    """
    rows = [row for row in of_kind(rows, POSITION) if abs(row.shares) > 0]
    if not rows or "value" in hints.columns or not {"value", "amount"}.isdisjoint(statement.columns):
        return None
    sheet, indices = statement.sheet, np.array([row.index for row in rows])
    shares = np.array([row.shares for row in rows])
    prices = np.array([row.price if row.price > 0 else latest.get(row.name, math.nan) for row in rows])
    mark = hints.decimal or decimal_mark(sheet, indices, sheet.cells[indices, statement.columns["shares"]])
    allowed_gap = _A_FEW_DAYS if "price" in statement.columns else _A_FEW_MONTHS
    mean_gaps = {}
    for column, label in enumerate(statement.labels):
        values = np.array([number_or_nan(cell, mark) for cell in sheet.cells[indices, column]])
        is_taken = column in statement.columns.values() or np.array_equal(values, shares)
        is_known = np.isfinite(values * prices)
        if is_taken or "%" in label or _NOT_A_VALUE.search(fold(label)) or not is_known.any():
            continue
        gaps = np.abs(values / (shares * prices) * [[1], [100], [0.01]] - 1).min(axis=0)  # (rows,)
        is_a_price = (np.abs(values / prices - 1) < 0.5) & (shares != 1)  # which is a hundredth of 100 shares' value
        gaps = np.where(is_a_price, np.inf, gaps)[is_known]
        if gaps.max() <= allowed_gap or (gaps <= _ROUNDING).mean() >= 0.5:
            mean_gaps[column] = np.minimum(gaps, 1).mean()
    return min(mean_gaps, key=lambda column: mean_gaps[column], default=None)


def check_values(statement: Statement, positions: list[Row], latest: Mapping[str, float]) -> None:
    """Compare each stated value with shares × price, at the file's own price and at the history's `latest` price.

    The shares will be valued at the history's price, so a moderate gap brings a warning and a large gap an error.
    """
    price_columns = [statement.columns[role] for role in ("currency", "price") if role in statement.columns]
    price_labels = [statement.labels[column] for column in price_columns]
    drifts = []
    for row in (row for row in positions if abs(row.shares) > 0):
        in_pence = bool(_IN_PENCE.search(" ".join(price_labels + statement.sheet.text(row.index, price_columns))))
        by_file = row.shares * row.price / (100 if in_pence else 1)
        by_history = row.shares * latest.get(row.name, math.nan)
        stated = by_file if math.isnan(row.value) else row.value
        slack = _ROUNDING * abs(stated) + 0.005 * (abs(row.shares) + 100)  # prices round to cents, and values to units
        if abs(by_file - stated) > slack and not abs(by_history - stated) <= _A_FEW_DAYS * abs(stated):
            raise _mismatch(row, f"{row.shares:,g} shares of '{row.written}' at {row.price:,g}", by_file, stated)
        if abs(by_history - stated) > max(slack, _A_FEW_DAYS * abs(stated)):
            ratio = by_history / stated if stated else math.inf
            may_be_cost = math.isnan(row.value) and not (in_pence or _is_a_hundredfold(ratio))  # a price with no value
            if not (may_be_cost or 1 / _TOO_FAR < ratio < _TOO_FAR):
                holding = f"at the history's last price, {row.shares:,g} shares of '{row.name}'"
                raise _mismatch(row, holding, by_history, stated)
            drifts.append(f"{row.name} {ratio - 1:+.0%}")
    if drifts:
        warn(
            f"shares are valued at the history's last prices, which differ from the holdings' own: {some_of(drifts)}; "
            f"the two may be of different dates or currencies; {_USE_VALUES}"
        )


def _is_a_hundredfold(ratio: float) -> bool:
    """Return whether a ratio is 100, give or take a large move in the price."""
    return 70 < ratio < 140


def _mismatch(row: Row, holding: str, computed: float, stated: float) -> InputError:
    """Return the error for a holding whose computed value is not the stated one, with the likeliest cause."""
    if stated and _is_a_hundredfold(computed / stated):
        cause = (
            "that is a factor of 100, so prices may be in pence, or in percent of a bond's face value; "
            f"set price_factor = 0.01 under [market], for all or by asset; or, {_USE_VALUES}"
        )
    elif computed and _is_a_hundredfold(stated / computed):
        cause = f"that is a factor of 100, so it may be an option, or the value may be in pence; {_USE_VALUES}"
    else:
        cause = (
            "the price may be in another currency, of another date, or from before a split; correct it, or, "
            f"{_USE_VALUES}; or {{ value = false }}, if they are what was paid"
        )
    return InputError(f"line {row.line}: {holding} are worth {computed:,.2f}, not {stated:,.2f}; {cause}")


def check_totals(rows: list[Row]) -> None:
    """Refuse a total that the rows do not add up to.

    A total may cover all the rows, or the rows since any earlier total or title. It may include cash or leave cash out.
    """
    if any(math.isnan(row.value) for row in of_kind(rows, POSITION, LEFT_OUT)):
        return
    money = np.nan_to_num([row.money if row.kind in COUNTED else 0 for row in rows])
    without_cash = money * [row.kind != CASH for row in rows]
    before = np.cumsum([[0, *money], [0, *without_cash]], axis=1)  # (2, rows + 1) the sums before each row
    whole, count = before[0, -1], len(of_kind(rows, *COUNTED))
    section_starts = [0]
    for index, row in enumerate(rows):
        is_named_total = row.kind == POSITION and fold(row.written) in words.TOTAL  # TOTAL is also a ticker
        if is_named_total and count > 2 and math.isclose(2 * row.value, whole, rel_tol=1e-4):
            raise InputError(f"line {row.line}: '{row.written}' is an asset, but also the others' sum; delete the sum")
        if row.kind == TOTAL:
            sums = np.column_stack([before[:, -1], before[:, [index]] - before[:, section_starts]])
            if np.abs(sums - row.value).min() > 1e-3 * abs(row.value) + 0.5 * count:  # rows may round to whole units
                cause = "a row may be missing, unnamed or in another currency; correct the file"
                if repeated := _repeated(rows):
                    cause = f"the rows of {some_of(repeated)} may be lots beside their sum; export one or the other"
                raise InputError(f"line {row.line}: the rows come to {whole:,.2f}, not {row.value:,.2f}; {cause}")
        if row.kind in (TOTAL, NOTE, GROUP):
            section_starts.append(index + 1)


def _repeated(rows: list[Row]) -> dict[str, list[Row]]:
    """Return the rows of each asset that has more than one position."""
    by_name = defaultdict(list)
    for row in of_kind(rows, POSITION):
        by_name[row.name].append(row)
    return {name: lots for name, lots in by_name.items() if len(lots) > 1}


def check_repeats(rows: list[Row]) -> None:
    """Warn that rows of one asset are added up. Refuse a row that is the sum of the others, unless a total agrees."""
    repeated = _repeated(rows)
    has_total = any(not math.isnan(row.value) for row in of_kind(rows, TOTAL))
    by_name = {name: np.array([row.amount for row in lots]) for name, lots in repeated.items()}
    # Two equal lots are common for one asset, but suspect if every repeated asset has them.
    all_are_sums = len(repeated) > 1 and all(np.isclose(2 * sizes[0], sizes.sum()) for sizes in by_name.values())
    for name, amounts in by_name.items():
        first_is_sum, last_is_sum = np.isclose(2 * amounts[[0, -1]], amounts.sum(), rtol=1e-6)
        are_round_lots = len(set(amounts)) < 3 and not all_are_sums  # such as 100, 50 and 50
        if (first_is_sum or last_is_sum) and not (are_round_lots or has_total):
            raise InputError(
                f"line {repeated[name][0 if first_is_sum else -1].line}: this row of '{name}' is the sum of its "
                f"others, so they may be lots beside their total; delete one or the other, or, {ALL_HELD}"
            )
    if merged := some_of(f"{name} (lines {some_of(row.line for row in lots)})" for name, lots in repeated.items()):
        cure = f"if one is a summary or a sale, delete it; {ALL_HELD}"
        warn(f"rows of one asset were added up, as lots or accounts: {merged}; {cure}")


def check_one_date(statement: Statement, positions: list[Row]) -> None:
    """Refuse a file that stacks the statements of several dates. Lots have dates too, but assets seldom share them."""
    assets = {row.name for row in positions}
    for column in (column for column, label in enumerate(statement.labels) if fold(label) in _SNAPSHOT_DATES):
        by_date = defaultdict(set)
        for row in positions:
            by_date[statement.sheet.text(row.index)[column]].add(row.name)
        snapshots = [names for date, names in by_date.items() if is_date(date)]
        if len(snapshots) > 1 and len(set.intersection(*snapshots)) > max(1, len(assets) / 2):
            raise InputError(
                f"the same assets are listed on several dates, {some_of(by_date, 3)}; {ALL_HELD}; if each date is a "
                "statement of its own, keep the latest"
            )
