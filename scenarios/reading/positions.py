"""Deciding what each row of a list of holdings is: a position, cash, a total, a note, or a restatement of other rows.

A *lot* is one purchase within a position. A *group* is a row such as Stocks, which sums the rows below it.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, takewhile

import numpy as np

from ..errors import InputError
from . import words
from .dates import is_date
from .numbers import CURRENCY_CODES, looks_numeric, read_numbers
from .statement import Statement
from .words import CASH_WORDS, fold

# The kinds of row, in the words that `hedgetree data` shows.
POSITION, CASH, TOTAL, NOTE = "position", "cash", "total", "note"
LOT, GROUP, RESTATED, LEFT_OUT = "lot of a summary", "sum of a group", "cash restated", "left out"
COUNTED = (POSITION, CASH, LEFT_OUT)  # the kinds that a file's totals include
_MONEY_MARKET = "moneymarket|moneymkt|moneyfund|cashreserves|geldmarkt|monetaire|monetario"
_DERIVATIVES = {"opt", "option", "options", "fop", "fut", "future", "war", "warrant", "cfd"}
_LOT_LABEL = re.compile(r"(?i)\blot|\bterm\b|bought|purchase|acquired|account|\d[-/.]\d+[-/.]\d")
_TOTAL = re.compile(r"(?i).*\bsub-?total\b.*|\w+ total|(grand )?total( \w+| .*(value|portfolio|account|worth))")
# The exchange in NASDAQ:AAPL, AAPL:xnas, AAPL US Equity or VOD.L.
_EXCHANGE = re.compile(r"^[A-Z]{3,8}:(?=[A-Z0-9])|:[a-z]{4}$|( [A-Z]{2})? Equity$|\.[A-Z]{1,2}$")
_TERM = re.compile("term|period|gain|duration")
_NUMERIC_ROLES = ("shares", "price", "value", "amount")
_NEAR_PAR = 0.02  # the price of a unit of cash is within this of 1


@dataclass(frozen=True)
class Universe:
    """What a problem knows about its assets, against which a list of holdings is read."""

    assets: Collection[str] | None = None  # None accepts any name as an asset
    latest: Mapping[str, float] = field(default_factory=dict)  # the history's last price of each asset
    currencies: Mapping[str, set[str]] = field(default_factory=dict)  # the currency marks beside those prices
    renamed: Mapping[str, str] = field(default_factory=dict)  # the asset, or "cash", for a name in the file
    left_out: Collection[str] = ()  # the names of the positions to ignore
    all_held: bool = False  # whether the user vouches that no row is a trade or repeats another row
    allows_shorts: bool = True

    def __contains__(self, name: str) -> bool:
        return name in (self.assets or ())

    def asset_named(self, names: list[str]) -> str | None:
        """Return the asset that any of a row's names matches exactly, or else the only asset like its first name."""
        if exact := [self.renamed.get(name, name) for name in names if name in self.renamed or name in self]:
            return exact[0]
        if not names or fold(symbol := names[0]) in words.TOTAL:
            return None
        # A suffix after a dot may be a class of shares, as in BRK.A, so it is never dropped from the file's symbol.
        forms = [symbol] if re.search(r"\.[A-Z]+$", symbol) else [symbol, _EXCHANGE.sub("", symbol)]
        matches = ([asset for asset, loose in self._loose_names.items() if _loosely(form) in loose] for form in forms)
        return next((assets[0] for assets in matches if len(assets) == 1), None)

    @cached_property
    def _loose_names(self) -> dict[str, set[str]]:
        """The loose spellings of each asset, with its exchange and without."""
        return {asset: {_loosely(asset), _loosely(_EXCHANGE.sub("", asset))} for asset in self.assets or ()}


def _loosely(name: str) -> str:
    """Return a symbol in capitals and with uniform punctuation, so that BRK/B matches BRK-B."""
    return re.sub(r"[\s./-]+", "-", name.upper())


@dataclass(eq=False)
class Row:
    """One row of a list of holdings. Its numbers are NaN where the file has none."""

    index: int  # in the sheet
    line: int
    written: str  # the row's name in the file
    shares: float
    price: float
    value: float
    name: str = ""  # the name of the asset if one is known, and otherwise `written`
    kind: str = POSITION

    @property
    def amount(self) -> float:
        """The size of a position: its shares, or else its value."""
        return self.value if math.isnan(self.shares) else self.shares

    @property
    def money(self) -> float:
        """The row's value, or else shares × price. A missing price counts as 1, since cash may be listed as shares."""
        return self.shares * (self.price if self.price > 0 else 1) if math.isnan(self.value) else self.value


def of_kind(rows: list[Row], *kinds: str) -> list[Row]:
    """Return the rows that are of any of the given kinds."""
    return [row for row in rows if row.kind in kinds]


def read_rows(statement: Statement, universe: Universe, decimal: str | None) -> list[Row]:
    """Read and classify each row by itself, and then reclassify the rows that only restate other rows."""
    numbers = zip(statement.rows, _numbers(statement, decimal).tolist(), strict=True)
    rows = [_read_row(statement, index, row_numbers, universe, decimal) for index, row_numbers in numbers]
    _mark_restated_cash(of_kind(rows, CASH))
    _mark_lots_by_column(rows, statement)
    _mark_lots_by_sum(rows, universe)
    _mark_groups(rows, universe)
    _mark_unnamed_totals(rows)
    return rows


def _numbers(statement: Statement, decimal: str | None) -> np.ndarray:
    """Return the shares, the price and the value of each row, (rows, 3), with NaN where the file has none."""
    sheet, rows = statement.sheet, np.array(statement.rows, int)
    by_role = {role: statement.columns[role] for role in _NUMERIC_ROLES if role in statement.columns}
    for role, column in by_role.items():
        if role != "price" and "%" in "".join(statement.texts(column)):
            raise InputError(f"column '{statement.labels[column]}' holds percentages; give money or shares")
    # A note may stand in these columns, so only the rows with numbers are read.
    columns, filled = list(by_role.values()), sheet.filled()
    has_numbers = [_has_a_number(sheet.text(row, columns), is_alone=filled[row] == 1) for row in rows]
    labels = [statement.labels[column] for column in columns]
    table = np.full((len(rows), len(columns)), np.nan)
    table[has_numbers] = read_numbers(sheet, rows[has_numbers], columns, labels, decimal)
    found: dict[str, np.ndarray] = dict(zip(by_role, table.T, strict=True))
    shares, price, value, amount = (found.get(role, np.full(len(rows), np.nan)) for role in _NUMERIC_ROLES)
    # A column headed Amount holds shares if amount × price is roughly the value, and otherwise holds money.
    known = np.isfinite(amount * price * value)
    if "shares" not in found and known.any() and np.allclose((amount * price)[known], value[known], rtol=0.3):
        shares = amount
    return np.column_stack([shares, price, value if "value" in found else amount])


def _has_a_number(cells: list[str], is_alone: bool) -> bool:
    """Return whether a cell holds a number, or a short text that starts like one and is not alone in its row."""
    return any(looks_numeric(cell) or (not is_alone and re.fullmatch(r"\W?\d.{0,18}", cell)) for cell in cells)


def _read_row(statement: Statement, index: int, numbers: list[float], universe: Universe, decimal: str | None) -> Row:
    """Read and classify one row, without regard to the other rows. `numbers` are its shares, price and value."""
    sheet, cells = statement.sheet, statement.sheet.text(index)
    names = [cells[column] for column in statement.identifiers if cells[column].strip("-")]
    remarks = {fold(cell) for cell in cells if cell not in names}
    headed_cells = [(fold(label), fold(cell)) for label, cell in zip(statement.labels, cells, strict=True)]
    # A derivative must not be taken for its underlying. Call and put count in any column, other words only as a type.
    types = {cell for heading, cell in headed_cells if re.search("type|class|category", heading)}
    if names and (contracts := remarks & {"call", "put"} or types & _DERIVATIVES):
        names = [f"{names[0]} {min(contracts)}"]
    shares, price, value = numbers
    # Short is the side of a position, unless its heading shows it to be the term of a gain.
    if "short" in remarks and any(cell == "short" and not _TERM.search(heading) for heading, cell in headed_cells):
        shares, value = -abs(shares), -abs(value)
    row = Row(index, int(sheet.lines[index]), names[0] if names else "", shares, price, value)
    asset = universe.asset_named(names)
    # Brokers and people put the amount of cash wherever there is room, so take the row's only number.
    if asset in (None, "cash") and math.isnan(row.money) and any(map(_is_cash_word, names or cells)):
        columns = [column for column, cell in enumerate(cells) if looks_numeric(cell) and "%" not in cell]
        if len(columns) == 1:
            row.value = read_numbers(sheet, np.array([index]), columns, [statement.labels[columns[0]]], decimal).item()
    if any(name in universe.left_out for name in (*names, asset)):
        row.kind = LEFT_OUT
    elif asset in (None, "cash"):
        row.kind = CASH if asset else _kind_of_unknown(row, names, cells)
    if not row.written and row.kind in (NOTE, CASH):
        row.written = next(filter(_is_cash_word, cells), None) or next(filter(None, cells))
    row.name = asset or row.written
    return row


def _kind_of_unknown(row: Row, names: list[str], cells: list[str]) -> str:
    """Return the kind of a row that names no known asset. `names` are its identifiers, and `cells` all its texts."""
    if math.isnan(row.amount):
        return NOTE
    if any(fold(text) in words.TOTAL for text in (row.written, cells[0])):
        return TOTAL
    if _is_cash(row, names, cells):
        return CASH
    if names and not (abs(row.shares) > 0 or abs(row.value) > 0):  # the position has been sold
        return NOTE
    # Total Stock Market is a fund and not a total, but a fund also has a symbol or shares.
    is_a_total = math.isnan(row.shares) and len(names) < 2 and _TOTAL.fullmatch(row.written or cells[0])
    return TOTAL if is_a_total else POSITION


def _is_cash_word(text: str) -> bool:
    """Return whether a text starts with one of the usual names for cash."""
    return bool(CASH_WORDS.match(fold(text)))


def _is_cash(row: Row, names: list[str], cells: list[str]) -> bool:
    """Return whether a row is cash, a deposit or a money market fund. A weak hint counts only for a row at par."""
    if row.written.lower() == "cash" or row.written.endswith("**") or re.search(_MONEY_MARKET, fold(" ".join(names))):
        return True
    if abs(row.price - 1) > _NEAR_PAR or abs(row.value - row.shares) > _NEAR_PAR * abs(row.value):
        return False
    is_at_par = row.price == 1 or row.shares == row.value
    if is_at_par and re.search(f"{_MONEY_MARKET}|deposit|sweep", fold(" ".join(cells))):
        return True
    is_a_money_fund = bool(re.fullmatch("[A-Z]{3}XX", row.written))  # American money market funds have such tickers
    return row.written in CURRENCY_CODES or is_a_money_fund or any(map(_is_cash_word, names or cells))


def _mark_restated_cash(cash: list[Row]) -> None:
    """Mark rows such as Total cash, which restate other rows. If all the cash is so named, its first row counts."""
    restated = [row for row in cash if re.search("total|available|settled|withdraw", fold(row.written))]
    for row in restated[1:] if len(restated) == len(cash) else restated:
        row.kind = RESTATED


def _mark_lots_by_column(rows: list[Row], statement: Statement) -> None:
    """Mark the rows that some column calls Lot, if that column calls another row of the same asset Summary."""
    for column in range(len(statement.labels)):
        levels = dict(zip(rows, map(fold, statement.texts(column)), strict=True))
        summarized = {row.name for row in rows if levels[row] == "summary"}
        for row in rows:
            if levels[row] == "lot" and row.name in summarized:
                row.kind = LOT


def _mark_lots_by_sum(rows: list[Row], universe: Universe) -> None:
    """Mark as lots the rows that name no asset and add up to the position above them.

    A single row may equal the row above by chance. Such a row is a lot only if it is labelled as one, or if the file
    has a total or other lots.
    """

    def is_labelled(row: Row) -> bool:
        return is_date(row.written) or bool(_LOT_LABEL.search(row.written))

    def may_be_a_lot(row: Row) -> bool:
        return row.kind == POSITION and row.name not in universe and (not row.written or is_labelled(row))

    lots_by_position = []
    for start, row in enumerate(rows, 1):
        if row.kind in (POSITION, LEFT_OUT) and not may_be_a_lot(row):
            below = list(takewhile(may_be_a_lot, rows[start:]))
            lots_by_position.append(below[: _count_that_makes(row.amount, [lot.amount for lot in below])])
    lists_lots = any(len(lots) > 1 for lots in lots_by_position) or of_kind(rows, TOTAL)
    for lot in chain(*lots_by_position):
        if lists_lots or is_labelled(lot):
            lot.kind = LOT


def _mark_groups(rows: list[Row], universe: Universe) -> None:
    """Mark as groups the rows that name no asset, have no shares, and have the value of the next few rows.

    A group of one member may be chance, and counts only in a file that has a total or other groups.
    """
    sizes: dict[Row, int] = {}  # the number of members in each group
    for start, row in reversed(list(enumerate(rows, 1))):  # backward, so that inner groups are not counted twice
        if row.kind in (POSITION, CASH) and row.name not in universe and math.isnan(row.shares):
            below = [later for later in of_kind(rows[start:], *COUNTED) if later not in sizes]
            members = below[: _count_that_makes(row.value, [later.value for later in below])]
            if of_kind(members, CASH) or (row.kind == POSITION and any(abs(member.shares) > 0 for member in members)):
                sizes[row] = len(members)
    has_total = of_kind(rows, TOTAL) and any(row.kind == POSITION for row in sizes)
    if has_total or sum(sizes.values()) > 1:
        for row in sizes:
            row.kind = GROUP


def _count_that_makes(total: float, amounts: list[float]) -> int:
    """Return how many of the first amounts add up to the total, apart from rounding, or 0 if no number of them does."""
    is_equal = np.isclose(np.cumsum(amounts), total, rtol=5e-4, atol=1e-9)
    return int(is_equal.argmax()) + 1 if is_equal.any() else 0


def _mark_unnamed_totals(rows: list[Row]) -> None:
    """Mark an unnamed row as a total if it has no shares, or is last with the sum of all shares. Refuse any other."""
    all_shares = np.nansum([row.shares for row in of_kind(rows, POSITION, CASH) if row.written])
    for row in (row for row in of_kind(rows, POSITION) if not row.written):
        is_last = all(later.kind in (NOTE, TOTAL) for later in rows if later.line > row.line)
        if not math.isnan(row.shares) and not (is_last and math.isclose(row.shares, all_shares)):
            raise InputError(f"line {row.line}: the symbol is missing; fill it in, or delete the row")
        row.kind = TOTAL
