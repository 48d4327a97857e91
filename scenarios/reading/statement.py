"""Finding the table of positions in a broker's export, and what each of its columns holds."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError, some_of, warn
from . import words
from .cells import Sheet
from .currencies import CODES, marks_in
from .dates import is_date
from .hints import Hints
from .numbers import looks_numeric
from .words import fold

ROLES = ("symbol", "shares", "price", "value", "currency")  # of the columns that a user may name
_RANKINGS = {"shares": words.SHARES, "price": words.SHARE_PRICE, "value": words.MONEY, "amount": words.AMOUNT}
_AMOUNTS = {*words.SHARES, *words.MONEY, *words.AMOUNT}
_DEEPEST = 200  # rows, in which a header is looked for
_SIDE = re.compile(
    r"(you |market |limit )?(buy|sell|bought|sold|bot|sld|kauf|verkauf|achat|vente|koop|verkoop|compra|venta|acquisto|"
    r"vendita|köp|sälj|покупка|продажа|买入|卖出|買付|売却)\b",
    re.IGNORECASE,
)
_OPINION = re.compile("rating|analyst|consensus|recommend|advice|signal|note|comment|descr|name")


class Statement(NamedTuple):
    sheet: Sheet
    labels: list[str]
    columns: dict[str, int]  # by role; "amount" is one that may be money or shares
    identifiers: list[int]  # the columns that may name a position, best first
    rows: list[int]  # below the header
    outside: list[int]  # the rows of titles and of other tables

    @property
    def lists_positions(self) -> bool:
        """Whether it is surely no history, which has a date in nearly every row."""
        dated = [row for row in self.rows[:_DEEPEST] if any(map(is_date, self.sheet.text(row, slice(None))))]
        has_names_and_shares = "shares" in self.columns and bool(_symbol_columns(self.labels))
        return has_names_and_shares or not (dated or any(fold(label) in words.DATE for label in self.labels))


def find_statement(sheets: list[Sheet], hints: Hints) -> Statement:
    """The first table of positions; one that says which column has the symbols, if there is such."""
    hints.check_roles(ROLES)
    found: list[Statement] = []
    of_trades: list[Statement] = []
    for sheet in map(_open_positions, sheets):
        for top in range(min(len(sheet.cells), _DEEPEST)):
            if _is_header(sheet, top, hints):
                statement = _statement(sheet, top, hints)
                (of_trades if _lists_trades(statement) else found).append(statement)
    if found:
        statement = next((own for own in found if own.rows and _symbol_columns(own.labels)), found[0])
        if len(sheets) > 1:
            warn(f"of the holdings, only the sheet '{statement.sheet.name}' was read; name another with sheet")
        return statement
    if of_trades:
        raise InputError("this lists trades, and not what is held; export the positions")
    for role in (role for role in ROLES if hints.heading(role)):
        words.column_named(role, hints.heading(role) or "", [str(cell) for cell in sheets[0].cells[:30].flat])
    raise InputError(
        "no column says shares or value; start the file with asset,shares or asset,value, or name its columns with "
        'columns = { symbol = "...", shares = "..." } under [portfolio]'
    )


def _bare(label: str) -> str:
    """Folded, and without its currency: Value in EUR is a value."""
    return fold(re.sub(rf"(\s(in|en|em|i))?\s({'|'.join(CODES)})$", "", label))


def _is_header(sheet: Sheet, row: int, hints: Hints) -> bool:
    labels = [label for label in sheet.text(row, slice(None)) if label]
    if len(labels) < 2 or any(map(looks_numeric, labels)) or any(label in hints.assets for label in labels[:1]):
        return False
    if named := [heading for role in ("shares", "value") if (heading := hints.heading(role))]:
        return all(heading.casefold() in map(str.casefold, labels) for heading in named)
    return any(_bare(label) in _AMOUNTS for label in labels)


def _statement(sheet: Sheet, top: int, hints: Hints) -> Statement:
    labels, rows = sheet.text(top, slice(None)), _rows_under(sheet, top, hints)
    numeric = [c for c in range(len(labels)) if not rows or any(map(looks_numeric, sheet.cells[rows, c]))]
    if not any(_bare(labels[column]) in _AMOUNTS for column in numeric):
        numeric = list(range(len(labels)))  # so that the error names the cell that is no number
    columns = {}
    for role, ranking in _RANKINGS.items():
        ranked = [c for word in ranking for c in numeric if _bare(labels[c]) == word]
        if ranked and role not in hints.columns:
            columns[role] = ranked[0]
    of_currencies = [c for c, label in enumerate(labels) if fold(label) in words.CURRENCY or _has_codes(sheet, rows, c)]
    if of_currencies and "currency" not in hints.columns:
        columns["currency"] = of_currencies[-1]
    columns |= {role: words.column_named(role, name, labels) for role in ROLES if (name := hints.heading(role))}
    if columns.get("amount") in (columns.get("shares"), columns.get("value")) or hints.rules_out("shares"):
        amount = columns.pop("amount", None)
        if amount is not None and hints.rules_out("shares"):
            columns.setdefault("value", amount)
    identifiers = [columns["symbol"]] if "symbol" in columns else _symbol_columns(labels)
    if not identifiers:
        free = [column for column in range(len(labels)) if column not in columns.values()]
        identifiers = [c for c in free if set(sheet.text(rows, c)) & set(hints.assets)] or free[:1] or [0]
    outside = sorted(set(range(len(sheet.cells))) - {top, *rows})
    return Statement(
        sheet, labels, columns, identifiers, rows, [r for r in outside if sheet.text(r, slice(None)) != labels]
    )


def _symbol_columns(labels: list[str]) -> list[int]:
    folded = [fold(label) for label in labels]
    ranking = dict.fromkeys([*words.SYMBOL, *words.NAME])
    return [folded.index(word) for word in ranking if word in folded]


def _has_codes(sheet: Sheet, rows: list[int], column: int) -> bool:
    """Whether every row has a currency's code. Some brokers give that column the heading of the next."""
    return bool(rows) and all(cell in CODES for cell in sheet.cells[rows, column])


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
    sheet, rows = statement.sheet, statement.rows
    if any(fold(label) in words.OF_TRADES for label in statement.labels):
        return True
    for column, label in enumerate(statement.labels):
        sides = sum(bool(_SIDE.match(text)) for text in sheet.text(rows, column))
        if 3 * sides > len(rows) and column not in statement.identifiers and not _OPINION.search(fold(label)):
            return True
    return False


def check_one_date(statement: Statement, rows: list[int], names: list[str]) -> None:
    """Lots have dates too, but seldom the same ones for each of several assets."""
    for column in (c for c, label in enumerate(statement.labels) if fold(label) in words.DATE):
        by_date: dict[str, set[str]] = {}
        for date, name in zip(statement.sheet.text(rows, column), names, strict=True):
            by_date.setdefault(date, set()).add(name)
        held = [own for date, own in by_date.items() if is_date(date)]
        if len(held) > 1 and len(held[0]) > 1 and all(own == held[0] for own in held):
            raise InputError(
                f"the same assets are listed on several dates, {some_of(by_date, 3)}; keep the latest rows, or, "
                f"if these are lots, head the column '{statement.labels[column]}' Acquired"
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
    cells[kept & np.isin(kind, ["Total", "SubTotal"])] = ""  # each is of one currency or kind, and they may repeat
    order = np.flatnonzero(kept & np.isin(kind, ["Header", "Data"])).tolist()
    assets = np.flatnonzero(section == "Net Asset Value")
    for row in assets[cells[assets, 0] == "Cash"][:1]:
        amount = cells[row, words.column_named("value", "Current Total", cells[assets[0]].tolist())]
        base = cells[(cells[:, 0] == "Base Currency"), 1][:1]
        cells[row] = ""
        cells[row, symbol], cells[row, value] = "Cash", amount
        if len(base) and "Currency" in labels:
            cells[row, labels.index("Currency")] = base[0]
        order.append(row)
    warn("of the statement, only the open positions and the cash were read")
    return dataclasses.replace(sheet, cells=cells[order], lines=sheet.lines[order])
