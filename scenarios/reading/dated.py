"""Finding the dated rows of a sheet."""

import re
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from . import words
from .cells import Sheet
from .dates import is_date, read_dates
from .hints import Hints
from .numbers import looks_numeric
from .words import fold

_SHORT_SPAN = re.compile(r"\d{4}[-–/]\d\d")  # under bare years, this labels a summary


class NoTable(InputError):
    """A sheet without dated rows, such as a cover page."""


class Dated(NamedTuple):
    sheet: Sheet  # turned, if its dates run across
    when: int  # the column of dates
    rows: np.ndarray
    dates: pd.DatetimeIndex  # of those rows


def find_dated(sheet: Sheet, hints: Hints) -> Dated:
    sheet, when, counted = _with_date_column(sheet, hints)
    rows = _dated_rows(sheet, when, counted)
    return Dated(sheet, when, rows, read_dates(sheet.text(rows, when), sheet.lines[rows], hints.date_order, counted))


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

    def likelihood(column: int) -> tuple[bool, ...]:
        half = max(counts) / 2
        return counts[column] > half, labelled[column] and plain[column] > 0, plain[column] > half, labelled[column]

    when = max(range(len(counts)), key=likelihood)
    return counts[when], when, labelled[when]


def _dated_rows(sheet: Sheet, when: int, counted: bool) -> np.ndarray:
    """The rows of the first table, without titles, repeated headers and footers."""
    texts = sheet.text(slice(None), when)
    known = {text: is_date(text, counted) for text in set(texts)}
    filled = (sheet.cells != "").sum(axis=1)
    rows: list[int] = []
    for row, text in enumerate(texts):
        if rows and texts[rows[-1]].isdigit() and _SHORT_SPAN.fullmatch(text):
            continue
        if known[text] and (rows or filled[row] > 1):
            rows.append(row)
        elif not rows:
            continue
        elif filled[row] > 1:
            has_numbers = any(looks_numeric(cell) for cell in np.delete(sheet.cells[row], when))
            more_follows = any(known[later] or later.isdigit() for later in texts[row + 1 : row + 2])
            goes_on = more_follows and sheet.lines[row] == sheet.lines[rows[-1]] + 1
            if has_numbers and (goes_on or _is_like_a_date(text, texts[rows[-1]])):
                rows.append(row)  # a mistyped date, which is reported when dates are read
            elif more_follows and not (rows[-1] == row - 1 and _repeats_header(sheet, rows[0], row)):
                warn(f"{sheet.name}: only the first table was read; another starts at line {sheet.lines[row]}")
                break
    if not rows:
        raise NoTable("there are dates but nothing beside them; give a column of numbers for each asset")
    return np.array(rows)


def _is_like_a_date(text: str, date: str) -> bool:
    """Tell a mistyped date from the label of a summary, such as 2005-2024 or 10-year mean, by the column's dates."""
    is_a_span = len(re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", text)) > 1
    shape, usual_shape = (re.sub(r"\d", "9", own) for own in (text, date))
    return not is_a_span and SequenceMatcher(None, shape, usual_shape).ratio() >= 0.7


def _repeats_header(sheet: Sheet, first: int, row: int) -> bool:
    return bool((sheet.cells[:first] == sheet.cells[row]).all(axis=1).any())
