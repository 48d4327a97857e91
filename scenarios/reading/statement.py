"""Finding the table of positions in a broker's export."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError, some_of, warn
from . import words
from .cells import Sheet
from .currencies import marks_in
from .dates import is_date
from .hints import Hints
from .numbers import looks_numeric
from .roles import ROLES, check_roles_are_plain, find_identifiers, find_roles, heads_amounts, symbol_columns
from .words import fold

ALL_HELD = "if every row is held, set all_held = true under [portfolio]"
_DEEPEST = 200  # rows, in which a header is looked for
_BUY = re.compile(
    r"(you |market |limit )?(buy|bought|bot|purchase|kauf|achat|koop|compra|acquisto|köp|покупка|买入|買付)\b|b$",
    re.IGNORECASE,
)
_SELL = re.compile(
    r"(you |market |limit )?(sell|sold|sld|sale|verkauf|vente|verkoop|venta|vendita|sälj|продажа|卖出|売却)\b|s$",
    re.IGNORECASE,
)
_OPINION = re.compile("rating|analyst|consensus|recommend|advice|signal|note|comment|descr|name|class")
_OF_A_SNAPSHOT = {*words.DATE, "asof", "asofdate", "reportdate", "statementdate"}


class Statement(NamedTuple):
    sheet: Sheet
    labels: list[str]
    columns: dict[str, int]  # by role; "amount" is one that may be money or shares
    identifiers: list[int]  # the columns that may name a position, best first
    rows: list[int]  # below the header
    outside: list[int]  # the rows of titles and of other tables

    @property
    def remarks(self) -> list[str]:
        """The text that stands alone in its row, as a title or a footnote does."""
        cells = self.sheet.cells
        return [str(cell) for cell in cells[(cells != "").sum(axis=1) == 1].flat if cell != ""]

    @property
    def lists_positions(self) -> bool:
        """Whether it is surely no history, which has a date in nearly every row."""
        dated = [row for row in self.rows[:_DEEPEST] if any(map(is_date, self.sheet.text(row, slice(None))))]
        has_names_and_shares = "shares" in self.columns and bool(symbol_columns(self.labels))
        return has_names_and_shares or not (dated or any(fold(label) in words.DATE for label in self.labels))


def find_statement(sheets: list[Sheet], hints: Hints, all_held: bool = False) -> Statement:
    """The first table of positions; one that says which column has the symbols, if there is such."""
    hints.check_roles(ROLES)
    found: list[Statement] = []
    of_trades: list[Statement] = []
    for sheet in map(_open_positions, sheets):
        for top in range(min(len(sheet.cells), _DEEPEST)):
            if _is_header(sheet, top, hints):
                statement = _statement(sheet, top, hints)
                (of_trades if _lists_trades(statement) and not all_held else found).append(statement)
    if found:
        statement = next((own for own in found if own.rows and symbol_columns(own.labels)), found[0])
        if len(sheets) > 1:
            warn(f"of the holdings, only the sheet '{statement.sheet.name}' was read; name another with sheet")
        check_roles_are_plain(statement.labels, statement.columns, statement.remarks, hints)
        return statement
    if of_trades:
        raise InputError(f"this lists trades, and not what is held; export the positions, or, {ALL_HELD}")
    for role in ROLES:
        if heading := hints.heading(role):  # it is refused if no cell has it
            words.column_named(role, heading, [str(cell) for cell in sheets[0].cells[:30].flat])
    raise InputError(
        "no column says shares or value; start the file with asset,shares or asset,value, or name its columns with "
        'columns = { symbol = "...", shares = "..." } under [portfolio]'
    )


def _is_header(sheet: Sheet, row: int, hints: Hints) -> bool:
    labels = [label for label in sheet.text(row, slice(None)) if label]
    if len(labels) < 2 or any(map(looks_numeric, labels)) or any(label in hints.assets for label in labels[:1]):
        return False
    if named := [heading for role in ("shares", "value") if (heading := hints.heading(role))]:
        return all(heading.casefold() in map(str.casefold, labels) for heading in named)
    return any(map(heads_amounts, labels))


def _statement(sheet: Sheet, top: int, hints: Hints) -> Statement:
    labels, rows = sheet.text(top, slice(None)), _rows_under(sheet, top, hints)
    columns = find_roles(sheet, labels, rows, hints)
    others = sorted(set(range(len(sheet.cells))) - set(rows))
    outside = [row for row in others if sheet.text(row, slice(None)) != labels]
    return Statement(sheet, labels, columns, find_identifiers(sheet, labels, rows, columns, hints), rows, outside)


def _rows_under(sheet: Sheet, top: int, hints: Hints) -> list[int]:
    """As far as the header of another table. The same header again, as for each account, is passed over."""
    labels, rows = sheet.text(top, slice(None)), list[int]()
    for row in range(top + 1, len(sheet.cells)):
        texts = sheet.text(row, slice(None))
        if texts == labels:
            continue
        words_alone = sum(map(bool, texts)) > 1 and not any(looks_numeric(t) or t in hints.assets for t in texts)
        is_set_off = sheet.lines[row] > sheet.lines[row - 1] + 1 and bool(rows)
        if words_alone and (is_set_off or sum(fold(text) in words.KEYWORDS for text in texts) > 1):
            break
        rows.append(row)
    return rows


def _lists_trades(statement: Statement) -> bool:
    """Purchases beside today's prices are lots, and a column that also says hold is one of opinions."""
    rows, labels = statement.rows, [fold(label) for label in statement.labels]
    buys = sells = 0
    for column, label in enumerate(labels):
        texts = statement.sheet.text(rows, column)
        if column in statement.identifiers or _OPINION.search(label) or "hold" in map(fold, texts):
            continue
        own = [sum(bool(side.match(text)) for text in texts) for side in (_BUY, _SELL)]
        if 3 * sum(own) > len(rows):
            buys, sells = buys + own[0], sells + own[1]
    are_lots = not sells and any(label.startswith(("current", "market", "last")) for label in labels)
    return _has_closed_lots(statement) or (bool(buys or sells or set(labels) & set(words.OF_TRADES)) and not are_lots)


def _has_closed_lots(statement: Statement) -> bool:
    """As a report of realized gains has."""
    for column, label in enumerate(map(fold, statement.labels)):
        texts = statement.sheet.text(statement.rows, column)
        if label in words.OF_A_SALE and re.search("[1-9]", "".join(texts)):
            return True
        if label in ("status", "positionstatus") and {"closed", "sold"} & set(map(fold, texts)):
            return True
    return False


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


def currencies_of(statement: Statement, row: int) -> set[str]:
    """The marks beside a row's price and value, and in their headings."""
    columns = [statement.columns[role] for role in ("price", "value", "amount") if role in statement.columns]
    cells = [statement.sheet.cells[row, column] for role, column in statement.columns.items() if role != "symbol"]
    return marks_in([*cells, *(statement.labels[column] for column in columns)])


def _open_positions(sheet: Sheet) -> Sheet:
    """Of an activity statement, whose rows start with their section and kind: its positions, and a row for its cash."""
    if sheet.cells.shape[1] < 4 or not {"Header", "Data"} <= set(sheet.cells[:, 1]):
        return sheet
    section, kind, cells = sheet.cells[:, 0], sheet.cells[:, 1], sheet.cells[:, 2:].copy()
    kept = section == "Open Positions"
    if not kept.any():
        raise InputError("this statement has no section Open Positions; export one that has")
    labels = cells[kept.argmax()].tolist()
    symbol, value = (words.column_named(role, role.title(), labels) for role in ("symbol", "value"))
    order = np.flatnonzero(kept & np.isin(kind, ["Header", "Data"])).tolist()  # its totals repeat in other currencies
    for row, amount in (cash := _cash_of_a_statement(section, cells)[:1]):
        base = cells[(cells[:, 0] == "Base Currency"), 1][:1]
        cells[row] = ""
        cells[row, symbol], cells[row, value] = "Cash", amount
        if len(base) and "Currency" in labels:
            cells[row, labels.index("Currency")] = base[0]
        order.append(row)
    warn(f"of the statement, only the open positions {'and the cash ' if cash else ''}were read")
    return dataclasses.replace(sheet, cells=cells[order], lines=sheet.lines[order])


def _cash_of_a_statement(section: np.ndarray, cells: np.ndarray) -> list[tuple[int, str]]:
    """The rows that state it, each with its amount."""
    found = []
    for title, item, heading in (("Net Asset Value", "Cash", "Current Total"), ("Cash Report", "Ending Cash", "Total")):
        rows = np.flatnonzero(section == title)
        if len(rows) and heading in (labels := cells[rows[0]].tolist()):
            found += [(row, cells[row, labels.index(heading)]) for row in rows[cells[rows, 0] == item]]
    return found
