"""Finding the table of positions in a broker's export."""

import re
from typing import NamedTuple

from ..errors import InputError, some_of, warn
from . import words
from .cells import Sheet
from .dates import is_date
from .hints import Hints
from .numbers import CURRENCY_CODES, currency_marks, looks_numeric
from .reshaping import open_positions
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
ROLES = ("symbol", "shares", "price", "value", "currency")  # of the columns that a user may name
_RANKINGS = {"shares": words.SHARES, "price": words.SHARE_PRICE, "value": words.MONEY, "amount": words.AMOUNT}
_AMOUNTS = {*words.SHARES, *words.MONEY, *words.AMOUNT}
_CURRENCY_AFTER = re.compile(rf"(\s(in|en|em|i))?\s({'|'.join(CURRENCY_CODES)})$")
_IN_THOUSANDS = re.compile(
    r"000s?\)|\b(thousands?|[mb]illions?|mn|mm|mln|bn|mio|tsd|тыс|млн|[kmt](usd|eur|gbp|chf|sek))\b|"
    r"(\(|[$€£] ?|\b[a-z]{3} )[km]\b|\b[km] ?[$€£]|[千万萬]",
    re.IGNORECASE,
)
_TITLE_IN_THOUSANDS = re.compile(r"\bin (\S+ )?(thousands|[mb]illions|mio|tsd|teur)\b|\([$€£']*000s?\)", re.IGNORECASE)
_OF_ANOTHER_SECURITY = re.compile("underlying|issuer|parent|benchmark|basiswert|emittent|sousjacent|emetteur")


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
    for sheet in map(open_positions, sheets):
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


def currencies_of(statement: Statement, row: int) -> set[str]:
    """The marks beside a row's price and value, and in their headings."""
    columns = [statement.columns[role] for role in ("price", "value", "amount") if role in statement.columns]
    cells = [statement.sheet.cells[row, column] for role, column in statement.columns.items() if role != "symbol"]
    return currency_marks([*cells, *(statement.labels[column] for column in columns)])


def heads_amounts(label: str) -> bool:
    return _bare(label) in _AMOUNTS


def _bare(label: str) -> str:
    """Folded, and without its currency: Value in EUR is a value. A percentage is nothing that can be held."""
    return "" if "%" in label else fold(_CURRENCY_AFTER.sub("", label))


def find_roles(sheet: Sheet, labels: list[str], rows: list[int], hints: Hints) -> dict[str, int]:
    """Columns by role. An "amount" is one that may be money or shares."""
    numeric = [c for c in range(len(labels)) if not rows or any(map(looks_numeric, sheet.cells[rows, c]))]
    if not any(heads_amounts(labels[column]) for column in numeric):
        numeric = list(range(len(labels)))  # so that the error names the cell that is no number
    columns = {}
    for role, ranking in _RANKINGS.items():
        if ranked := [c for word in ranking for c in numeric if _bare(labels[c]) == word]:
            columns[role] = ranked[0]
    if "shares" in columns and currency_marks([labels[columns["shares"]], *sheet.cells[rows, columns["shares"]]]):
        columns.setdefault("value", columns.pop("shares"))  # a position in dollars
    of_currencies = [c for c, label in enumerate(labels) if fold(label) in words.CURRENCY or _has_codes(sheet, rows, c)]
    if of_currencies:
        columns["currency"] = of_currencies[-1]

    named = {role: words.column_named(role, name, labels) for role in ROLES if (name := hints.heading(role))}
    columns = {role: c for role, c in columns.items() if role not in hints.columns and c not in named.values()} | named
    if hints.rules_out("shares") and "amount" in columns:
        columns.setdefault("value", columns.pop("amount"))
    return columns


def check_roles_are_plain(labels: list[str], columns: dict[str, int], remarks: list[str], hints: Hints) -> None:
    """Refuse headings that leave open how much is held. `remarks` are the file's titles and footnotes."""
    role = next((role for role in ("shares", "value", "amount") if role in columns), None)
    if role is None:
        raise InputError("columns leaves neither shares nor values; name one of them")
    label, key = labels[columns[role]], "shares" if role == "shares" else "value"
    if role in hints.columns:
        return
    if len(alike := [other for other in labels if _bare(other) == _bare(label)]) > 1:
        raise InputError(
            f"several columns may be what is held: {some_of(alike)}; put all positions under one, or choose with "
            f'columns = {{ {key} = "{label}" }} under [portfolio]'
        )
    if _IN_THOUSANDS.search(label):
        raise InputError(f"column '{label}' is not in whole money; multiply it out, and head it Value")
    if role != "shares" and (remark := next(filter(_TITLE_IN_THOUSANDS.search, remarks), None)):
        raise InputError(f"by '{remark:.60}', '{label}' is not in whole money; multiply it out, and delete that line")
    if role == "amount" and ("price" in columns or any(re.search("cost|price|paid", fold(own)) for own in labels)):
        raise InputError(
            f"beside a price, '{label}' may be money or shares; set columns = {{ shares = \"{label}\" }} or "
            f'{{ value = "{label}" }} under [portfolio]'
        )


def symbol_columns(labels: list[str]) -> list[int]:
    """By their headings, best first."""
    folded = [fold(label) for label in labels]
    return [folded.index(word) for word in dict.fromkeys([*words.SYMBOL, *words.NAME]) if word in folded]


def find_identifiers(
    sheet: Sheet, labels: list[str], rows: list[int], columns: dict[str, int], hints: Hints
) -> list[int]:
    """The columns that may name a position: by their headings, or else by holding mostly known assets."""
    if "symbol" in columns:
        return [columns["symbol"]]
    free = [column for column in range(len(labels)) if column not in columns.values()]
    if headed := symbol_columns(labels):  # an option or a bond is not the stock that it refers to
        free = [column for column in free if not _OF_ANOTHER_SECURITY.search(fold(labels[column]))]
    known = {column: sum(text in hints.assets for text in sheet.text(rows, column)) for column in free}
    best = max(free, key=lambda column: (known[column], column in headed), default=0)
    return [*headed, best] if known.get(best) and best not in headed else headed or free[:1] or [0]


def _has_codes(sheet: Sheet, rows: list[int], column: int) -> bool:
    """Whether every row has a currency's code. Some brokers give that column the heading of the next."""
    return bool(rows) and all(cell in CURRENCY_CODES for cell in sheet.cells[rows, column])
