"""Which column of a table of positions holds the names, the shares, the price and the value."""

import re

from ..errors import InputError, some_of
from . import words
from .cells import Sheet
from .currencies import CODES, marks_in
from .hints import Hints
from .numbers import looks_numeric
from .words import fold

ROLES = ("symbol", "shares", "price", "value", "currency")  # of the columns that a user may name
_RANKINGS = {"shares": words.SHARES, "price": words.SHARE_PRICE, "value": words.MONEY, "amount": words.AMOUNT}
_AMOUNTS = {*words.SHARES, *words.MONEY, *words.AMOUNT}
_CURRENCY_AFTER = re.compile(rf"(\s(in|en|em|i))?\s({'|'.join(CODES)})$")
_IN_THOUSANDS = re.compile(
    r"000s?\)|\b(thousands?|[mb]illions?|mn|mm|mln|bn|mio|tsd|тыс|млн|[kmt](usd|eur|gbp|chf|sek))\b|"
    r"(\(|[$€£] ?|\b[a-z]{3} )[km]\b|\b[km] ?[$€£]|[千万萬]",
    re.IGNORECASE,
)
_TITLE_IN_THOUSANDS = re.compile(r"\bin (\S+ )?(thousands|[mb]illions|mio|tsd|teur)\b|\([$€£']*000s?\)", re.IGNORECASE)
_OF_ANOTHER_SECURITY = re.compile("underlying|issuer|parent|benchmark|basiswert|emittent|sousjacent|emetteur")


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
    if "shares" in columns and marks_in([labels[columns["shares"]], *sheet.cells[rows, columns["shares"]]]):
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
    return bool(rows) and all(cell in CODES for cell in sheet.cells[rows, column])
