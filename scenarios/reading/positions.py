"""What each row of a list of holdings is: a position, cash, a total or a note."""

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import words
from .currencies import CODES
from .numbers import looks_numeric, read_numbers
from .statement import Statement
from .words import fold

POSITION, CASH, TOTAL, NOTE, LOT, LEFT_OUT = "position", "cash", "total", "note", "part of the row above", "left out"
CASH_WORDS = re.compile(
    r"cash|futurescash|totalcash|pendingactivity|coreposition|sweep|settlementfund|liquid|verrechnungskonto|guthaben|"
    r"barbestand|especes|efectivo|contant|likvid|денежныесредства|现金|可用资金|現金|預り金"
)
_MONEY_MARKET = re.compile("moneymarket|moneymkt|moneyfund|cashreserves|geldmarkt|monetaire|monetario")
_TOTAL = re.compile(r"(sub|grand )?total\b|.*\btotal$", re.IGNORECASE)


class Row(NamedTuple):
    """Numbers are NaN where the file has none."""

    place: int  # in the sheet
    line: int
    written: str  # its name in the file
    name: str  # the asset's, if it is known
    kind: str
    shares: float
    price: float
    value: float

    @property
    def money(self) -> float:
        """Of cash, which a list of shares alone gives as those."""
        return self.shares if math.isnan(self.value) else self.value


class Names:
    """From a broker's names to the assets'."""

    def __init__(self, assets: Collection[str], renamed: Mapping[str, str], left_out: Collection[str]) -> None:
        self._exact = {asset: asset for asset in assets} | dict(renamed)
        self.left_out = left_out
        self._loose: dict[str, set[str]] = {}
        for asset in assets:  # BRK/B is BRK-B, and VOD is VOD.L
            for form in (asset, re.sub(r"\.[A-Z]{1,2}$", "", asset)):
                self._loose.setdefault(_loosely(form), set()).add(asset)

    def asset(self, written: list[str]) -> str | None:
        """The one that any of a row's identifiers names."""
        exact = [self._exact[text] for text in written if text in self._exact]
        symbols = [text for text in written[:1] if fold(text) not in words.TOTAL]
        alike = [own for text in symbols if len(own := self._loose.get(_loosely(text), set())) == 1]
        return exact[0] if exact else min(alike[0]) if alike else None


def _loosely(name: str) -> str:
    return re.sub(r"[\s./-]+", "-", name.upper())


def read_rows(statement: Statement, names: Names, decimal: str | None) -> list[Row]:
    sheet, rows = statement.sheet, []
    numbers = _numbers(statement, decimal)
    for index, (shares, price, value) in zip(statement.rows, numbers.tolist(), strict=True):
        written = [text for text in sheet.text(index, statement.identifiers) if text.strip("-")]
        first_cell = next(text for text in [*sheet.text(index, slice(None)), ""] if text)
        row = Row(index, int(sheet.lines[index]), next(iter(written), ""), "", POSITION, shares, price, value)
        asset = names.asset(written)
        kind = _kind(row, written, asset, names, sheet.text(index, slice(None)))
        shown = row.written or first_cell * (kind in (NOTE, CASH))
        rows.append(row._replace(kind=kind, written=shown, name=asset or shown))
    return _with_lots(statement, _with_bare_totals(rows))


def _numbers(statement: Statement, decimal: str | None) -> np.ndarray:
    """(rows, 3): shares, price and value."""
    sheet, columns = statement.sheet, statement.columns
    roles = [role for role in ("shares", "price", "value", "amount") if role in columns]
    places = [columns[role] for role in roles]
    for role in set(roles) - {"price"}:
        if any("%" in text for text in sheet.text(statement.rows, columns[role])):
            raise InputError(f"column '{statement.labels[columns[role]]}' holds percentages; give money or shares")
    # A note may stand in these columns, or spill into them.
    is_lone = (sheet.cells[statement.rows] != "").sum(axis=1) == 1
    has_numbers = np.array(
        [_has_a_number(sheet.text(r, places), lone) for r, lone in zip(statement.rows, is_lone, strict=True)], bool
    )
    found = np.full((len(statement.rows), len(roles)), np.nan)
    if has_numbers.any():
        rows = np.array(statement.rows)[has_numbers]
        found[has_numbers] = read_numbers(sheet, rows, places, [statement.labels[c] for c in places], decimal)
    by_role: dict[str, np.ndarray] = dict(zip(roles, found.T, strict=True))
    if "amount" in by_role:
        by_role.setdefault(_role_of_amounts(statement, by_role), by_role["amount"])
    return np.column_stack([by_role.get(role, np.full(len(found), np.nan)) for role in ("shares", "price", "value")])


def _has_a_number(cells: list[str], is_lone: bool) -> bool:
    """Or a mistyped one."""
    return any(looks_numeric(cell) or (not is_lone and cell[:1].isdigit() and len(cell) < 20) for cell in cells)


def _role_of_amounts(statement: Statement, by_role: dict[str, np.ndarray]) -> str:
    """An amount is money, unless it is that which the price turns into the value."""
    if "shares" in by_role or "price" not in by_role:
        return "value"
    if "value" not in by_role:
        label = statement.labels[statement.columns["amount"]]
        raise InputError(
            f"beside a price, '{label}' may be money or shares; set columns = {{ shares = \"{label}\" }} or "
            f'{{ value = "{label}" }} under [portfolio]'
        )
    amount, price, value = (by_role[role] for role in ("amount", "price", "value"))
    known = np.isfinite(amount * price * value)
    return "shares" if known.any() and np.allclose((amount * price)[known], value[known], rtol=0.3) else "value"


def _kind(row: Row, written: list[str], asset: str | None, names: Names, cells: list[str]) -> str:
    if any(text in names.left_out for text in (*written, asset)):
        return LEFT_OUT
    if asset is not None:
        return CASH if asset == "cash" else POSITION
    if math.isnan(row.shares) and math.isnan(row.value):
        return NOTE
    has_a_price = row.shares > 0 and abs(row.price - 1) > 0.02
    if any(fold(text) in words.TOTAL for text in (row.written, cells[0])) and not has_a_price:
        return TOTAL
    if _is_cash(row, written or cells[:1], cells):
        return CASH
    return TOTAL if math.isnan(row.shares) and math.isnan(row.price) and _is_a_total(written, cells) else POSITION


def _is_a_total(written: list[str], cells: list[str]) -> bool:
    """Total Stock Market is a fund, so a total's name is short, and it has no other."""
    name = written[0] if written else cells[0]
    return len(written) < 2 and len(name.split()) <= 2 and bool(_TOTAL.match(name))


def _is_cash(row: Row, written: list[str], cells: list[str]) -> bool:
    if row.written.endswith("**") or any(_MONEY_MARKET.search(fold(cell)) for cell in cells):
        return True
    is_at_par = not abs(row.price - 1) > 0.02 and not abs(row.value - row.shares) > 0.02 * abs(row.value)
    is_named_so = row.written in CODES or re.fullmatch("[A-Z]{3}XX", row.written)  # as America's money funds are
    return is_at_par and bool(is_named_so or any(CASH_WORDS.match(fold(text)) for text in written))


def _with_bare_totals(rows: list[Row]) -> list[Row]:
    """Rows with no name are sums at the end of a table, and a fault before that."""
    last_named = max((place for place, row in enumerate(rows) if row.written and row.kind != NOTE), default=-1)
    for row in rows[: last_named + 1]:
        if row.kind == POSITION and not row.written and (row.shares > 0 or math.isnan(row.value)):
            raise InputError(f"line {row.line}: the symbol is missing; fill it in, or delete the row")
    return [row._replace(kind=TOTAL) if row.kind == POSITION and not row.written else row for row in rows]


def _with_lots(statement: Statement, rows: list[Row]) -> list[Row]:
    """Where a column tells an asset's summary from its lots, the summary alone counts."""
    for column in range(len(statement.labels)):
        levels = [fold(text) for text in statement.sheet.text([row.place for row in rows], column)]
        summed = {row.name for row, level in zip(rows, levels, strict=True) if level == "summary"}
        pairs = zip(rows, levels, strict=True)
        rows = [row._replace(kind=LOT) if level == "lot" and row.name in summed else row for row, level in pairs]
    return rows
