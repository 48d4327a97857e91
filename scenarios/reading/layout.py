"""Finding the dated table in a sheet, and which of its columns hold which asset."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from . import words
from .cells import Sheet
from .dates import is_date, read_dates
from .numbers import looks_numeric, read_numbers, without_remarks
from .words import best_column, fold

_FIELDS = {*words.PRICE, *words.RETURN, *words.OTHER}


class NoTable(InputError):
    """A sheet without dated rows, such as a cover page."""


class Table(NamedTuple):
    values: pd.DataFrame  # a row a line of the file, in its order; a column an asset
    lines: np.ndarray
    percent_signs: bool


def read_table(sheet: Sheet, name: str, returns: bool, order: str | None, decimal: str | None) -> Table:
    """`name` is for an asset that the sheet does not name."""
    sheet, when, counted = _with_date_column(sheet)
    rows = _dated_rows(sheet, when, counted)
    dates = read_dates(sheet.text(rows, when), sheet.lines[rows], order, counted)
    header = [sheet.text(row, slice(None)) for row in range(max(rows[0] - 4, 0), rows[0])]
    header = [labels for labels in header if any(labels[:when] + labels[when + 1 :])]
    columns = [c for c in range(sheet.cells.shape[1]) if c != when and _holds_data(sheet, rows, c, header)]
    ranking = words.RETURN if returns else words.PRICE

    symbol = _symbol_column(sheet, rows, columns, header, dates)
    chosen = _asset_columns(header, when, [c for c in columns if c != symbol], ranking, name)
    chosen = without_remarks(sheet, rows, chosen)
    if symbol is not None and len(chosen) > 1:
        raise InputError(f"it is unclear which column to read; name it '{'return' if returns else 'close'}'")
    numbers = read_numbers(sheet, rows, list(chosen.values()), list(chosen), decimal)
    signs = any("%" in text for column in chosen.values() for text in sheet.text(rows[:50], column))
    if symbol is None:
        if dates.has_duplicates and all(len(text) == 4 for text in sheet.text(rows, when)):
            raise InputError("years repeat in the column of dates; give whole dates, such as 2024-01-31")
        return Table(pd.DataFrame(numbers, dates, list(chosen)), sheet.lines[rows], signs)
    symbols = sheet.text(rows, symbol)
    if "" in symbols:
        raise InputError(f"line {sheet.lines[rows[symbols.index('')]]}: the symbol is missing; fill it in")
    return _unstack(dates, symbols, numbers[:, 0], sheet.lines[rows], signs)


def _with_date_column(sheet: Sheet) -> tuple[Sheet, int, bool]:
    """The sheet, turned if its dates run across; their column; and whether its label says they are dates."""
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
    raise NoTable("no column of dates was found; give a table with dates such as 2024-01-31 in its first column")


def _date_column(sheet: Sheet) -> tuple[int, int, bool]:
    """Of the first columns, the likeliest: how many of its first cells are dates, its place, and if it is labelled."""
    columns = [sheet.text(slice(200), c) for c in range(min(sheet.cells.shape[1], 8))]
    labelled = [any(fold(text) in words.DATE for text in texts[:30]) for texts in columns]
    counts = [sum(is_date(text, flag) for text in texts) for texts, flag in zip(columns, labelled, strict=True)]
    when = max(range(len(counts)), key=lambda c: (counts[c] > max(counts) / 2, labelled[c]))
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


def _holds_data(sheet: Sheet, rows: np.ndarray, column: int, header: list[list[str]]) -> bool:
    """False for row numbers, times of day, and the empty columns that a wide title leaves."""
    label = header[-1][column] if header else ""
    texts = sheet.text(rows[:200], column)
    if fold(label) in ("", "index", "unnamed0", "no", "id") and all(text.isdigit() for text in texts):
        return bool(header) and not label and column > 0
    return fold(label) not in words.DATE and bool(label or (sheet.cells[rows, column] != "").any())


def _symbol_column(
    sheet: Sheet, rows: np.ndarray, columns: list[int], header: list[list[str]], dates: pd.DatetimeIndex
) -> int | None:
    """In a long table, the column that says which asset a row is of."""
    textual = [
        c for c in columns if re.search(r"[^\W\d]", str(first := sheet.cells[rows[0], c])) and not looks_numeric(first)
    ]
    repeating = dates.nunique() < 0.7 * len(dates)
    candidates = columns if repeating else textual
    if header and (best := best_column([header[-1][c] for c in candidates], words.SYMBOL)) is not None:
        return candidates[best]
    return textual[0] if textual and repeating else None


def _asset_columns(
    header: list[list[str]], when: int, columns: list[int], ranking: list[str], name: str
) -> dict[str, int]:
    """Each asset's column: its best field where fields are named."""
    if not header:
        if len(columns) != 1:
            raise InputError("the columns have no names; add a first line such as date,AAPL,KO")
        return {name: columns[0]}
    assets, fields = _assets_and_fields(header, when, columns, name)
    chosen = {}
    for asset in dict.fromkeys(assets):
        own = [place for place, other in enumerate(assets) if other == asset]
        best = 0 if fields is None else best_column([fields[place] for place in own], ranking)
        if best is None:
            other = "prices" if ranking is words.RETURN else "returns"
            raise InputError(f"its columns are those of {other}; give the file as `{other}` under [market]")
        if not asset:
            raise InputError(f"column {columns[own[0]] + 1} has values but no name; name it or delete it")
        if sum(fields is None or fields[place] == fields[own[best]] for place in own) > 1:
            raise InputError(f"asset '{asset}' has two columns; remove or rename one")
        chosen[asset] = columns[own[best]]
    if not chosen:
        raise NoTable("there are dates but nothing beside them; give a column of numbers for each asset")
    return chosen


def _assets_and_fields(
    header: list[list[str]], when: int, columns: list[int], name: str
) -> tuple[list[str], list[str] | None]:
    rows = [[labels[column] for column in columns] for labels in header]
    field_rows = [row for row in rows if _names_fields(row)]
    name_rows = [
        row
        for row, labels in zip(rows, header, strict=True)
        if any(row) and row not in field_rows and fold(labels[when]) in ("", *words.SYMBOL, *words.DATE)
    ]
    if field_rows:
        return _fill_merged(name_rows[-1]) if name_rows else [name] * len(columns), _fill_merged(field_rows[-1])
    labels = next((row for row in name_rows[::-1] if len(set(row) - {""}) == len(row)), rows[-1])
    pairs = [pair for label in labels if (pair := _split_label(label))]
    if len(pairs) == len(labels) and _names_fields([field for _, field in pairs]):
        return [asset for asset, _ in pairs], [field for _, field in pairs]
    return labels, None


def _names_fields(labels: list[str]) -> bool:
    folded = [fold(label) for label in labels if label]
    mostly_known = 2 * sum(word in _FIELDS for word in folded) > len(folded)
    return any(word in words.CLOSE or (mostly_known and word in words.PRICE + words.RETURN) for word in folded)


def _fill_merged(labels: list[str]) -> list[str]:
    """A merged cell leaves blanks to the right of its text."""
    return pd.Series(labels).replace("", None).ffill().fillna("").tolist()


def _split_label(label: str) -> tuple[str, str] | None:
    """AAPL.Close, Adj Close_AAPL or ('Close', 'AAPL') as (asset, field), taking the longest field."""
    label = label.strip("()'")
    cuts = [(label[: gap.start()], label[gap.end() :]) for gap in re.finditer(r"[\s._,:'-]+", label)]
    pairs = [(asset, field) for asset, field in cuts + [cut[::-1] for cut in cuts] if fold(field) in _FIELDS]
    return max(pairs, key=lambda pair: len(pair[1]), default=None)


def _unstack(dates: pd.DatetimeIndex, symbols: list[str], values: np.ndarray, lines: np.ndarray, signs: bool) -> Table:
    """A long table as a wide one. An asset's repeated dates stay on rows of their own."""
    long = pd.DataFrame({"date": dates, "asset": symbols, "value": values, "line": lines})
    long["repeat"] = long.groupby(["date", "asset"]).cumcount()
    first_lines = long.groupby(["date", "repeat"], sort=False)["line"].first()
    wide = long.pivot(index=["date", "repeat"], columns="asset", values="value")
    wide = wide.loc[first_lines.index, list(dict.fromkeys(symbols))].droplevel("repeat")
    return Table(wide.rename_axis(columns=None), first_lines.to_numpy(), signs)
