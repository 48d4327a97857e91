"""What each row of a list of holdings is: a position, cash, a total or a note."""

import itertools
import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import words
from .dates import is_date
from .numbers import CURRENCY_CODES, looks_numeric, read_numbers
from .statement import Statement
from .words import fold

POSITION, CASH, TOTAL, NOTE = "position", "cash", "total", "note"
LOT, GROUP, RESTATED, LEFT_OUT = "lot of a summary", "sum of a group", "cash restated", "left out"
CASH_WORDS = re.compile(
    r"(futures|total|available|free|settled)?cash|pendingactivity|coreposition|sweep|settlementfund|moneyaccount|liquid|"
    r"verrechnungskonto|guthaben|barbestand|especes|efectivo|contant|likvid|денежныесредства|现金|可用资金|現金|預り金"
)
_MONEY_MARKET = re.compile("moneymarket|moneymkt|moneyfund|cashreserves|geldmarkt|monetaire|monetario")
_DERIVATIVES = {"opt", "option", "options", "fop", "fut", "future", "war", "warrant", "cfd"}
_OF_A_BANK = re.compile("deposit|sweep")
_OF_A_LOT = re.compile(r"(?i)\blot|\bterm\b|bought|purchase|acquired|account|\d[-/.]\d+[-/.]\d")
_RESTATES_CASH = re.compile("total|available|settled|withdraw")
_TOTAL = re.compile(
    r".*\bsub-?total\b.*|\w+ total|(grand )?total( \w+| .*(value|portfolio|account|worth))", re.IGNORECASE
)
# NASDAQ:AAPL, AAPL:xnas, AAPL US Equity and VOD.L
_EXCHANGE = re.compile(r"^[A-Z]{3,8}:(?=[A-Z0-9])|:[a-z]{4}$|( [A-Z]{2})? Equity$|\.[A-Z]{1,2}$")


class Names:
    def __init__(self, assets: Collection[str], renamed: Mapping[str, str], left_out: Collection[str]) -> None:
        self._exact = {asset: asset for asset in assets} | dict(renamed)
        self.left_out, self.assets = left_out, assets
        self._loose: dict[str, set[str]] = {}
        for asset in assets:
            for form in (asset, _EXCHANGE.sub("", asset)):
                self._loose.setdefault(_loosely(form), set()).add(asset)

    def asset(self, written: list[str]) -> str | None:
        """The one that any of a row's identifiers names; or the only one that is like its symbol."""
        if exact := [self._exact[text] for text in written if text in self._exact]:
            return exact[0]
        if not written or fold(written[0]) in words.TOTAL:
            return None
        # After a dot may come a class of shares, as in BRK.A, so that part stays.
        forms = written[0], written[0] if re.search(r"\.[A-Z]+$", written[0]) else _EXCHANGE.sub("", written[0])
        return next((min(own) for form in forms if len(own := self._loose.get(_loosely(form), ())) == 1), None)


def _loosely(name: str) -> str:
    """BRK/B is BRK-B."""
    return re.sub(r"[\s./-]+", "-", name.upper())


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
    def amount(self) -> float:
        """Of a position: its shares, or else its value."""
        return self.value if math.isnan(self.shares) else self.shares

    @property
    def money(self) -> float:
        """Of cash, which a list of shares alone gives as those."""
        return self.shares * (self.price if self.price > 0 else 1) if math.isnan(self.value) else self.value


def read_rows(statement: Statement, names: Names, decimal: str | None) -> list[Row]:
    numbers = zip(statement.rows, _numbers(statement, decimal).tolist(), strict=True)
    rows = [_read_row(statement, place, own, names, decimal) for place, own in numbers]
    rows = _with_lots_below(_with_marked_lots(statement, _with_cash_once(rows)), names)
    return _with_bare_totals(_with_groups(rows, names))


def _read_row(statement: Statement, place: int, numbers: list[float], names: Names, decimal: str | None) -> Row:
    sheet, cells = statement.sheet, statement.sheet.text(place, slice(None))
    written = [text for text in sheet.text(place, statement.identifiers) if text.strip("-")]
    asset, remarks = names.asset(written), {fold(cell) for cell in cells if cell not in written}
    if written and (contract := _kind_of_derivative(statement, cells, remarks)):  # it is not its underlying
        written = [f"{written[0]} {contract}"]
        asset = names.asset(written)
    if "short" in remarks and _is_a_side(statement, cells):
        numbers = [-abs(numbers[0]), numbers[1], -abs(numbers[2])]
    row = Row(place, int(sheet.lines[place]), next(iter(written), ""), "", POSITION, *numbers)
    if asset in (None, "cash") and math.isnan(row.money) and _is_named_as_cash(written or cells):
        row = row._replace(value=_stray_amount(statement, place, decimal))
    kind = _kind(row, written, asset, names, cells)
    label = max(filter(None, cells), key=lambda cell: _is_named_as_cash([cell]))  # or else the first
    shown = row.written or (label if kind in (NOTE, CASH) else "")
    return row._replace(kind=kind, written=shown, name=asset or shown)


def _kind_of_derivative(statement: Statement, cells: list[str], remarks: set[str]) -> str | None:
    """Call and put say so in any column. Words such as future need one of types."""
    pairs = zip(statement.labels, cells, strict=True)
    types = {fold(cell) for label, cell in pairs if re.search("type|class|category", fold(label))}
    return min(remarks & {"call", "put"} or types & _DERIVATIVES, default=None)


def _is_a_side(statement: Statement, cells: list[str]) -> bool:
    """Short may also be the term of a gain."""
    labels = [fold(label) for label, cell in zip(statement.labels, cells, strict=True) if fold(cell) == "short"]
    return any(not re.search("term|period|gain|duration", label) for label in labels)


def _stray_amount(statement: Statement, place: int, decimal: str | None) -> float:
    """A row's only number, in whichever column. Brokers and people put cash where there is room."""
    sheet = statement.sheet
    columns = [c for c, cell in enumerate(sheet.text(place, slice(None))) if looks_numeric(cell) and "%" not in cell]
    if len(columns) != 1:
        return math.nan
    return float(read_numbers(sheet, np.array([place]), columns, [statement.labels[columns[0]]], decimal)[0, 0])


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
        by_role.setdefault(_role_of_amounts(by_role), by_role["amount"])
    return np.column_stack([by_role.get(role, np.full(len(found), np.nan)) for role in ("shares", "price", "value")])


def _has_a_number(cells: list[str], is_lone: bool) -> bool:
    """Or a mistyped one."""
    return any(looks_numeric(cell) or (not is_lone and re.fullmatch(r"\W?\d.{0,18}", cell)) for cell in cells)


def _role_of_amounts(by_role: dict[str, np.ndarray]) -> str:
    """An amount is money, unless it is that which the price turns into the value."""
    if "shares" in by_role or not {"price", "value"} <= set(by_role):
        return "value"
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
    if any(fold(text) in words.TOTAL for text in (row.written, cells[0])):
        return TOTAL
    if _is_cash(row, written, cells):
        return CASH
    if written and not (abs(row.shares) > 0 or abs(row.value) > 0):  # it was sold
        return NOTE
    # Total Stock Market is a fund, and a fund has a symbol or shares.
    is_a_total = math.isnan(row.shares) and len(written) < 2 and _TOTAL.fullmatch(row.written or cells[0])
    return TOTAL if is_a_total else POSITION


def _is_named_as_cash(texts: list[str]) -> bool:
    return any(CASH_WORDS.match(fold(text)) for text in texts)


def _is_cash(row: Row, written: list[str], cells: list[str]) -> bool:
    if row.written.lower() == "cash" or row.written.endswith("**") or _MONEY_MARKET.search(fold(" ".join(written))):
        return True
    if abs(row.price - 1) > 0.02 or abs(row.value - row.shares) > 0.02 * abs(row.value):  # cash is at par
        return False
    everything = fold(" ".join(cells))
    if (row.price == 1 or row.shares == row.value) and (
        _MONEY_MARKET.search(everything) or _OF_A_BANK.search(everything)
    ):
        return True
    is_a_money_fund = re.fullmatch("[A-Z]{3}XX", row.written)  # as America names them
    return row.written in CURRENCY_CODES or bool(is_a_money_fund) or _is_named_as_cash(written or cells)


def _with_cash_once(rows: list[Row]) -> list[Row]:
    """Total cash, or what of it is available, adds nothing to other rows of cash."""
    restated = [row.kind == CASH and bool(_RESTATES_CASH.search(fold(row.written))) for row in rows]
    if sum(restated) == sum(row.kind == CASH for row in rows) and any(restated):
        restated[restated.index(True)] = False
    return [row._replace(kind=RESTATED) if again else row for row, again in zip(rows, restated, strict=True)]


def _with_bare_totals(rows: list[Row]) -> list[Row]:
    """A row with no name is a total if it has a value to check and no shares, or if its shares are the others' sum."""
    shares = np.nansum([row.shares for row in rows if row.written and row.kind in (POSITION, CASH)])
    unnamed = [row for row in rows if row.kind == POSITION and not row.written]
    for row in unnamed:
        is_last = all(later.kind in (NOTE, TOTAL) for later in rows if later.line > row.line)
        if not math.isnan(row.shares) and not (is_last and math.isclose(row.shares, shares)):
            raise InputError(f"line {row.line}: the symbol is missing; fill it in, or delete the row")
    return [row._replace(kind=TOTAL) if row.kind == POSITION and not row.written else row for row in rows]


def _with_marked_lots(statement: Statement, rows: list[Row]) -> list[Row]:
    """Where a column tells an asset's summary from its lots, the summary alone counts."""
    for column in range(len(statement.labels)):
        levels = [fold(text) for text in statement.sheet.text([row.place for row in rows], column)]
        summed = {row.name for row, level in zip(rows, levels, strict=True) if level == "summary"}
        pairs = zip(rows, levels, strict=True)
        rows = [row._replace(kind=LOT) if level == "lot" and row.name in summed else row for row, level in pairs]
    return rows


def _with_lots_below(rows: list[Row], names: Names) -> list[Row]:
    """Rows that name no asset, and that add up to the position above them, are that position's lots.

    One row that equals the row above may be chance. That row is a lot only if it is labelled as one, or if the file
    has a total or other lots.
    """

    def is_labelled(row: Row) -> bool:
        return is_date(row.written) or bool(_OF_A_LOT.search(row.written))

    def may_be_a_lot(row: Row) -> bool:
        return row.kind == POSITION and row.name not in names.assets and (not row.written or is_labelled(row))

    families = []  # the places of each position's lots
    for place, row in enumerate(rows):
        if row.kind in (POSITION, LEFT_OUT) and not may_be_a_lot(row):
            below = [own.amount for own in itertools.takewhile(may_be_a_lot, rows[place + 1 :])]
            families.append(range(place + 1, place + 1 + _count_that_makes(row.amount, below)))
    lists_lots = any(len(family) > 1 for family in families) or any(row.kind == TOTAL for row in rows)
    lots = {place for family in families for place in family if lists_lots or is_labelled(rows[place])}
    return [row._replace(kind=LOT) if place in lots else row for place, row in enumerate(rows)]


def _with_groups(rows: list[Row], names: Names) -> list[Row]:
    """A row that names no asset, and has no shares but the value of the next few rows, heads a group such as Stocks.

    A group of one may be chance, and counts only in a file that has a total or other groups.
    """
    sizes: dict[int, int] = {}  # by the place of its heading, each group's members
    for place, row in reversed(list(enumerate(rows))):
        if row.kind not in (POSITION, CASH) or row.name in names.assets or not math.isnan(row.shares):
            continue
        later = (own for other, own in enumerate(rows) if other > place and other not in sizes)
        below = [own for own in later if own.kind in (POSITION, CASH, LEFT_OUT)]
        members = below[: _count_that_makes(row.value, [own.value for own in below])]
        has_cash, has_shares = any(own.kind == CASH for own in members), any(abs(own.shares) > 0 for own in members)
        if has_cash or (has_shares and row.kind == POSITION):
            sizes[place] = len(members)
    has_total = any(row.kind == TOTAL for row in rows) and any(rows[place].kind == POSITION for place in sizes)
    if not (has_total or len(sizes) > 1 or max(sizes.values(), default=0) > 1):
        return rows
    return [row._replace(kind=GROUP) if place in sizes else row for place, row in enumerate(rows)]


def _count_that_makes(total: float, amounts: list[float]) -> int:
    """Return how many of the first amounts add up to the total, but for rounding; or 0 if no number of them does."""
    is_equal = np.isclose(np.cumsum(amounts), total, rtol=5e-4, atol=1e-9)
    return int(is_equal.argmax()) + 1 if is_equal.any() else 0
