"""Finding a sheet's column of dates, and the rows of the table that those dates label."""

import re
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from . import words
from .cells import HEADER_ROWS, Sheet
from .dates import is_date, read_dates
from .hints import Hints
from .numbers import looks_numeric
from .words import fold

SAMPLE_ROWS = 200  # these are enough to judge what a column holds
ONLY_DATES = "there are dates but nothing beside them; give a column of numbers for each asset"
_DATE_COLUMNS = 8  # the dates are looked for in this many columns from the left
_SHORT_SPAN = re.compile(r"\d{4}[-–/]\d\d")  # under plain years, 2005-24 labels a summary and is not a month
_LEAST_LIKENESS = 0.7  # between the shapes of a mistyped date and a sound one, on a scale from 0 to 1


class NoTable(InputError):
    """The error for a sheet without dated rows, such as a cover page. Another sheet may still hold the table."""


def find_dated(sheet: Sheet, hints: Hints) -> tuple[Sheet, int, np.ndarray, pd.DatetimeIndex]:
    """Return the sheet, its column of dates, the rows of its first table, and the dates of those rows.

    A sheet whose dates run across is returned transposed.
    """
    if (heading := hints.heading("date")) is None:
        sheet, column, is_headed = _find_date_column(sheet)
    else:
        top_cells = [text for row in range(min(len(sheet.cells), HEADER_ROWS)) for text in sheet.text(row)]
        try:
            column, is_headed = words.column_named("date", heading, top_cells) % sheet.cells.shape[1], True
        except InputError as error:
            raise NoTable(str(error)) from None
    rows = _dated_rows(sheet, column, allow_numbers=is_headed)
    return sheet, column, rows, read_dates(sheet.text(rows, column), sheet.lines[rows], hints.date_order, is_headed)


def _find_date_column(sheet: Sheet) -> tuple[Sheet, int, bool]:
    """Return the sheet, transposed if its dates run across, its column of dates, and whether a heading says "date"."""
    transposed = Sheet(sheet.name, sheet.cells.T, np.arange(1, sheet.cells.shape[1] + 1))
    candidates = [(*_likeliest_column(oriented), oriented) for oriented in (sheet, transposed)]
    count, column, is_headed, oriented = max(candidates, key=lambda candidate: candidate[0])
    if count >= max(1, min(len(oriented.cells), SAMPLE_ROWS) // 5):  # the other rows may be titles and notes
        return oriented, column, is_headed
    if len(errors := np.argwhere(np.isin(sheet.cells[:SAMPLE_ROWS], ["#NAME?", "#REF!", "#VALUE!"]))):
        raise NoTable(
            f"line {sheet.lines[errors[0, 0]]}: cells hold {sheet.cells[tuple(errors[0])]}, so formulas were "
            "saved without their values; refresh the workbook where they work, and save it as values"
        )
    raise NoTable(
        "no column of dates was found; give a table with dates such as 2024-01-31 in its first column, or name that "
        'column with columns = { date = "..." } under [market]'
    )


def _likeliest_column(sheet: Sheet) -> tuple[int, int, bool]:
    """Find the likeliest column of dates. Return its count of dates, its index, and whether it is headed as dates."""
    samples = [sheet.text(slice(SAMPLE_ROWS), column) for column in range(min(sheet.cells.shape[1], _DATE_COLUMNS))]
    is_headed = [any(fold(text) in words.DATE for text in texts[:HEADER_ROWS]) for texts in samples]
    counts = [sum(is_date(text, is_headed[column]) for text in texts) for column, texts in enumerate(samples)]

    def evidence(column: int) -> tuple[bool, ...]:
        # Dates that are not plain numbers count for more, since the prices of a ticker such as DAY can pass for dates.
        written_out, half = sum(map(is_date, samples[column])), max(counts) / 2
        return counts[column] > half, is_headed[column] and written_out > 0, written_out > half, is_headed[column]

    best = max(range(len(samples)), key=evidence)
    return counts[best], best, is_headed[best]


def _dated_rows(sheet: Sheet, column: int, allow_numbers: bool) -> np.ndarray:
    """Return the rows of the first table whose dates are in `column`, without titles, repeated headers and footers."""
    texts, filled = sheet.text(slice(None), column), sheet.filled()
    dates = {text for text in set(texts) if is_date(text, allow_numbers)}
    rows: list[int] = []
    for row, text in enumerate(texts):
        if rows and texts[rows[-1]].isdigit() and _SHORT_SPAN.fullmatch(text):
            continue
        if text in dates and (rows or filled[row] > 1):  # a date that stands alone above the table is a title
            rows.append(row)
        elif rows and filled[row] > 1:
            has_numbers = any(map(looks_numeric, np.delete(sheet.cells[row], column)))
            date_follows = any(later in dates or later.isdigit() for later in texts[row + 1 : row + 2])
            is_inside_table = date_follows and sheet.lines[row] == sheet.lines[rows[-1]] + 1
            repeats_header = rows[-1] == row - 1 and (sheet.cells[: rows[0]] == sheet.cells[row]).all(axis=1).any()
            if has_numbers and (is_inside_table or _is_mistyped_date(text, texts[rows[-1]])):
                rows.append(row)  # `read_dates` will report the mistyped date
            elif date_follows and not repeats_header:
                warn(f"{sheet.name}: only the first table was read; another starts at line {sheet.lines[row]}")
                break
    if not rows:
        raise NoTable(ONLY_DATES)
    return np.array(rows)


def _is_mistyped_date(text: str, date: str) -> bool:
    """Return whether a text is shaped like a sound `date`, unlike a summary's label such as 2005-2024 or Mean."""
    is_a_span = len(re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", text)) > 1
    likeness = SequenceMatcher(None, re.sub(r"\d", "9", text), re.sub(r"\d", "9", date)).ratio()
    return not is_a_span and likeness >= _LEAST_LIKENESS
