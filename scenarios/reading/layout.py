"""Finding the dated table in a sheet, and reading it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, some_of, warn
from . import words
from .bars import close_among
from .cells import Sheet
from .columns import FIELDS, Choice, Header, NoTable
from .currencies import marks_in
from .dates import is_date, read_dates
from .hints import Hints
from .numbers import decimal_mark, looks_numeric, number_or_nan, read_numbers, without_remarks
from .words import fold

_SAMPLE = 200  # rows
_NAME_IT = 'name it with columns = { value = "..." } under [market] (--column value=... on the command line)'
_CODES, _ENDS = (66, 77, 88, 99), ("", ".0")  # CRSP's, for a missing return


class Table(NamedTuple):
    values: pd.DataFrame  # a row a line of the file, in its order; a column an asset
    lines: np.ndarray
    percent_signs: bool
    currencies: dict[str, set[str]]  # the marks that the file shows for each asset
    account: str  # which columns were read, and which were not


def read_table(sheet: Sheet, name: str, returns: bool, hints: Hints) -> Table:
    """`name` is for an asset that the sheet does not name."""
    sheet, when, counted = _with_date_column(sheet, hints)
    rows = _dated_rows(sheet, when, counted)
    dates = read_dates(sheet.text(rows, when), sheet.lines[rows], hints.date_order, counted)
    above = [sheet.text(row, slice(None)) for row in range(max(rows[0] - 4, 0), rows[0])]
    header = Header([labels for labels in above if any(labels[:when] + labels[when + 1 :])], when, returns, hints)
    others = [column for column in range(sheet.cells.shape[1]) if column != when]
    columns = [c for c in others if header.label(c) in hints.assets or _holds_data(sheet, rows, c, header, dates)]
    currency = header.column("currency", words.CURRENCY, [c for c in columns if _is_textual(sheet, rows, c)])
    symbol = _symbol_column(sheet, rows, [c for c in columns if c != currency], header, dates)

    columns = [column for column in columns if column not in (symbol, currency)]
    if not columns:
        raise NoTable("there are dates but nothing beside them; give a column of numbers for each asset")
    chosen, fields = _choose(sheet, rows, columns, header, dates, name, symbol is not None, hints)
    _report_unknown_fields(sheet, chosen, fields)
    numbers = _quotes(sheet, rows, chosen, header, hints)
    signs = any("%" in text for column in chosen.values() for text in sheet.text(rows[:50], column))
    account = _account(header, chosen, fields, [c for c in others if c not in (symbol, currency)])

    def marks(own: np.ndarray, column: int) -> set[str]:
        shown = sheet.cells[own][:, [column] if currency is None else [column, currency]]
        in_heading = re.findall(r"\((.*)\)", header.label(column))  # elsewhere in it, EUR may be an asset
        return set() if hints.rules_out("currency") else marks_in([*shown.flat, *in_heading])

    if symbol is None:
        if dates.has_duplicates and all(len(text) == 4 for text in sheet.text(rows, when)):
            raise InputError("years repeat in the column of dates; give whole dates, such as 2024-01-31")
        currencies = {asset: marks(np.r_[rows[:3], rows[-3:]], column) for asset, column in chosen.items()}
        return Table(pd.DataFrame(numbers, dates, list(chosen)), sheet.lines[rows], signs, currencies, account)
    symbols = sheet.text(rows, symbol)
    if "" in symbols:
        raise InputError(f"line {sheet.lines[rows[symbols.index('')]]}: the symbol is missing; fill it in")
    ends = pd.Series(rows).groupby(symbols).agg(["first", "last"])
    currencies = {str(asset): marks(own.to_numpy(), *chosen.values()) for asset, own in ends.iterrows()}
    return Table(*_unstack(dates, symbols, numbers[:, 0], sheet.lines[rows]), signs, currencies, account)


def _choose(
    sheet: Sheet,
    rows: np.ndarray,
    columns: list[int],
    header: Header,
    dates: pd.DatetimeIndex,
    name: str,
    is_long: bool,
    hints: Hints,
) -> Choice:
    """By their headings; or, if those are not known, by their numbers."""
    labels = {column: header.label(column) or f"column {column + 1}" for column in columns}
    if is_long and (best := header.quotes_of_a_long_table(columns)) is not None:
        return Choice({name: best}, labels)
    if len(columns) == 1 and not header.rows:
        return Choice({name: columns[0]}, {})
    chosen, fields = header.choose(columns, name) if header.rows else Choice({}, {})
    if not fields and header.may_be_bars(columns):
        symbols_apart = rows[: 30 if is_long else _SAMPLE]
        own = symbols_apart if dates[0] <= dates[len(symbols_apart) - 1] else symbols_apart[::-1]
        block = sheet.cells[own][:, columns]
        mark = hints.decimal or decimal_mark(sheet, own, block)
        if (close := close_among(np.array([[number_or_nan(cell, mark) for cell in row] for row in block]))) is not None:
            warn(
                f"{sheet.name}: the columns move as one asset's open, high, low and close, so only "
                f"'{labels[columns[close]]}' was read; if they are several assets, list them in market.assets"
            )
            return Choice({name: columns[close]}, {})
    if not header.rows:
        raise InputError("the columns have no names; add a first line such as date,AAPL,KO")
    chosen = without_remarks(sheet, rows, chosen)
    if is_long and len(chosen) > 1:
        raise InputError(f"it is unclear which of {some_of(chosen)} to read; {_NAME_IT}")
    return Choice(chosen, fields)


def _report_unknown_fields(sheet: Sheet, chosen: dict[str, int], fields: dict[int, str]) -> None:
    """They may be assets, beside one whose name is that of a field."""
    unknown = [label for c, label in fields.items() if c not in chosen.values() and fold(label) not in words.KEYWORDS]
    if unknown := [label for label in dict.fromkeys(unknown) if fold(label) not in FIELDS]:
        read = some_of(dict.fromkeys(fields[column] for column in chosen.values()))
        warn(f"{sheet.name}: '{read}' was read, and these columns were left out: {some_of(unknown)}")


def _account(header: Header, chosen: dict[str, int], fields: dict[int, str], columns: list[int]) -> str:
    def listed(own: list[int]) -> str:
        return some_of(dict.fromkeys(fields.get(c) or header.label(c) or f"column {c + 1}" for c in own), 12)

    left_out = [column for column in columns if column not in chosen.values()]
    return f"read {listed(list(chosen.values()))}; left out {listed(left_out)}" if left_out else ""


def _quotes(sheet: Sheet, rows: np.ndarray, chosen: dict[str, int], header: Header, hints: Hints) -> np.ndarray:
    """(rows, assets). CRSP marks a missing return with a letter, and the mean of bid and ask with a minus."""
    labels = [fold(header.label(column)) for column in chosen.values()]
    if labels == ["ret"]:
        codes = np.isin(
            sheet.text(rows, *chosen.values()), [*"ABCDE", *(f"-{n}{end}" for n in _CODES for end in _ENDS)]
        )
        sheet.cells[rows[codes], next(iter(chosen.values()))] = ""
    numbers = read_numbers(sheet, rows, list(chosen.values()), list(chosen), hints.decimal)
    return np.abs(numbers) if labels == ["prc"] else numbers


def _with_date_column(sheet: Sheet, hints: Hints) -> tuple[Sheet, int, bool]:
    """The sheet, turned if its dates run across; their column; and whether its label says they are dates."""
    if (heading := hints.heading("date")) is not None:
        top = [text for row in range(min(len(sheet.cells), 30)) for text in sheet.text(row, slice(None))]
        try:
            return sheet, words.column_named("date", heading, top) % sheet.cells.shape[1], True
        except InputError as error:
            raise NoTable(str(error)) from None
    across = Sheet(sheet.name, sheet.cells.T, np.arange(1, sheet.cells.shape[1] + 1))
    (count, when, labelled), turned = max(((_date_column(s), s) for s in (sheet, across)), key=lambda pair: pair[0][0])
    if count >= max(1, min(len(turned.cells), 200) // 5):
        return turned, when, labelled
    errors = np.argwhere(np.isin(sheet.cells[:200], ["#NAME?", "#REF!", "#VALUE!"]))
    if len(errors):
        raise NoTable(
            f"line {sheet.lines[errors[0, 0]]}: cells hold {sheet.cells[tuple(errors[0])]}, so formulas were "
            "saved without their values; refresh the workbook where they work, and save it as values"
        )
    raise NoTable(
        "no column of dates was found; give a table with dates such as 2024-01-31 in its first column, or name that "
        'column with columns = { date = "..." } under [market]'
    )


def _date_column(sheet: Sheet) -> tuple[int, int, bool]:
    """Of the first columns, the likeliest: how many of its first cells are dates, its place, and if it is labelled."""
    columns = [sheet.text(slice(200), c) for c in range(min(sheet.cells.shape[1], 8))]
    labelled = [any(fold(text) in words.DATE for text in texts[:30]) for texts in columns]
    counts = [sum(is_date(text, flag) for text in texts) for texts, flag in zip(columns, labelled, strict=True)]
    plain = [sum(map(is_date, texts)) for texts in columns]  # the prices of a ticker such as DAY can pass for counts
    when = max(
        range(len(counts)),
        key=lambda c: (
            counts[c] > max(counts) / 2,
            labelled[c] and plain[c] > 0,
            plain[c] > max(counts) / 2,
            labelled[c],
        ),
    )
    return counts[when], when, labelled[when]


def _dated_rows(sheet: Sheet, when: int, counted: bool) -> np.ndarray:
    """The rows of the first table, without titles, repeated headers and footers."""
    texts = sheet.text(slice(None), when)
    known = {text: is_date(text, counted) for text in set(texts)}
    filled = (sheet.cells != "").sum(axis=1)
    rows: list[int] = []
    for row, text in enumerate(texts):
        if known[text] and (rows or filled[row] > 1):
            rows.append(row)
        elif not rows:
            continue
        elif filled[row] > 1:
            has_numbers = any(looks_numeric(cell) for cell in np.delete(sheet.cells[row], when))
            more_follows = any(known[later] or later.isdigit() for later in texts[row + 1 : row + 2])
            if has_numbers and (more_follows or text[:1].isdigit()):
                rows.append(row)  # a mistyped date, which is reported when dates are read
            elif more_follows and not (rows[-1] == row - 1 and _repeats_header(sheet, rows[0], row)):
                warn(f"{sheet.name}: only the first table was read; another starts at line {sheet.lines[row]}")
                break
    if not rows:
        raise NoTable("there are dates but nothing beside them; give a column of numbers for each asset")
    return np.array(rows)


def _repeats_header(sheet: Sheet, first: int, row: int) -> bool:
    return bool((sheet.cells[:first] == sheet.cells[row]).all(axis=1).any())


def _holds_data(sheet: Sheet, rows: np.ndarray, column: int, header: Header, dates: pd.DatetimeIndex) -> bool:
    """False for row numbers, parts of the date, and the empty columns that a wide title leaves.

    Their cells show it. DAY, DATA, ID and NO are tickers too.
    """
    label, texts = header.label(column), sheet.text(rows[:_SAMPLE], column)
    if fold(label) in ("", "index", "unnamed0", "no", "id") and all(text.isdigit() for text in texts):
        steps = np.diff([int(text) for text in texts])
        is_a_count = bool(len(steps)) and np.mean(np.abs(steps) == 1) > 0.8
        return not is_a_count and bool(header.rows or column > 0) if label or not header.rows else column > 0
    if fold(label) in (*words.SYMBOL, *words.OTHER_SYMBOL) and len(rows) > 2 and dates.is_unique:
        return len(set(texts)) > 1 or not texts[0].isdigit()  # or else it is the number of the file's one asset
    if fold(label) in words.DATE:
        parts = [dates.year, dates.quarter, dates.month, dates.day, dates.day_of_week, dates.day_of_week + 1]
        is_a_part = any(
            [text.lstrip("0") for text in texts] == [str(n).lstrip("0") for n in own[:_SAMPLE]] for own in parts
        )
        numbers = [text for text in texts if looks_numeric(text) and not is_date(text)]
        is_a_time = all(re.fullmatch(r"0+|\d{9,13}", text) for text in numbers) or len(set(numbers)) == 1
        return not (is_a_part or is_a_time)
    return bool(label or (sheet.cells[rows, column] != "").any())


def _is_textual(sheet: Sheet, rows: np.ndarray, column: int) -> bool:
    return bool(re.search(r"[^\W\d]", str(first := sheet.cells[rows[0], column]))) and not looks_numeric(first)


def _symbol_column(
    sheet: Sheet, rows: np.ndarray, columns: list[int], header: Header, dates: pd.DatetimeIndex
) -> int | None:
    """In a long table, the column that says which asset a row is of."""
    textual = [column for column in columns if _is_textual(sheet, rows, column)]
    repeating = dates.nunique() < 0.7 * len(dates)
    candidates = columns if repeating or header.is_told("symbol") else textual
    if (best := header.column("symbol", words.SYMBOL, candidates)) is not None or header.is_told("symbol"):
        return best
    if not repeating:
        return None
    named = [column for column in textual if fold(header.label(column)) not in FIELDS]
    best = header.column("symbol", words.OTHER_SYMBOL, named or columns)
    return named[0] if best is None and named else best


def _unstack(
    dates: pd.DatetimeIndex, symbols: list[str], values: np.ndarray, lines: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """A long table as a wide one. An asset's repeated dates stay on rows of their own."""
    long = pd.DataFrame({"date": dates, "asset": symbols, "value": values, "line": lines})
    long["repeat"] = long.groupby(["date", "asset"]).cumcount()
    first_lines = long.groupby(["date", "repeat"], sort=False)["line"].first()
    wide = long.pivot(index=["date", "repeat"], columns="asset", values="value")
    wide = wide.loc[first_lines.index, list(dict.fromkeys(symbols))].droplevel("repeat")
    return wide.rename_axis(columns=None), first_lines.to_numpy()
