"""Rewriting sheets of unusual shapes as plain tables. Each function leaves a sheet of any other shape as it is."""

import re
from collections.abc import Collection

import numpy as np

from ..errors import InputError, warn
from . import words
from .cells import HEADER_ROWS, Sheet
from .dates import is_date
from .words import fold, month_number

_YEAR = re.compile(r"(1[789]|2[01])\d\d")
_FOOTNOTE = re.compile(r"(?<=^\d{4})(\.0|\s*[*†‡(\[¹²³].*|\s*(?i:ytd|[a-z]))$")  # after a year, as in 2024* or 2024 YTD
_NARROWEST_GRID, _WIDEST_GRID = 5, 40  # columns: from a year and four quarters, to twelve months and many summaries
# Where an activity statement may state its cash, best first: the section, the row's label and the column's heading.
_CASH_ITEMS = (("Net Asset Value", "Cash", "Current Total"), ("Cash Report", "Ending Cash", "Total"))


def with_months_down(sheet: Sheet, name: str, assets: Collection[str]) -> Sheet:
    """Turn a grid of years by months or by quarters, either way round, into one dated column that is headed `name`.

    Headings that the user lists among the `assets` are never taken for months.
    """
    line_of_cell = np.broadcast_to(sheet.lines[:, None], sheet.cells.shape)
    for cells, lines in ((sheet.cells, line_of_cell), (sheet.cells.T, line_of_cell.T)):
        for top in range(min(len(cells), HEADER_ROWS)):
            if (suffixes := _date_suffixes(cells[top])) and (rows := _rows_of_grid(cells, top, suffixes, name)):
                headings = [_text(cells[top, column]) for column in sorted(suffixes)]
                if not set(headings).isdisjoint(assets):
                    return sheet
                _check_headings(headings, columns=list(suffixes))
                new_lines = np.array([lines[cell] for cell in rows])
                return sheet._replace(cells=np.array(list(rows.values()), object), lines=new_lines)
    return sheet


def _text(cell: str | float) -> str:
    """Return a heading or a year as text."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _check_headings(headings: list[str], columns: list[int]) -> None:
    """Refuse a fiscal year, and warn of headings that may name assets. `columns` are in calendar order."""
    if np.count_nonzero(np.diff(columns) < 0) == 1:
        raise InputError(
            f"the year runs from {headings[0]} to {headings[-1]}, so it is unclear which calendar year a month is in; "
            "give a row for each month, with its date"
        )
    if month_number(headings[0]) is None:
        warn(
            f"the columns {headings[0]} to {headings[-1]} were read as the parts of each year, and so as one series; "
            "if they are assets, list them in market.assets"
        )


def _date_suffixes(labels: np.ndarray) -> dict[int, str]:
    """Find months or quarters in a row of headings. Return what each such column adds to a year, as "-01" or "Q1".

    The columns are listed in calendar order. The result is empty if the row has neither months nor quarters.
    """
    if not _NARROWEST_GRID <= len(labels) <= _WIDEST_GRID:
        return {}
    texts = list(map(_text, labels))
    matches = [re.fullmatch(r"(?i)m?(\d\d?)月?|q(?:tr)? ?(\d)|(\d)q", text) for text in texts]
    named = [month_number(text) or 0 for text in texts]
    numbered = [int(match[1] or 0) if match else 0 for match in matches]
    quarters = [int(match[2] or match[3] or 0) if match else 0 for match in matches]
    # Plain numbers could mean anything, so all of 1 to 12 must be there. Six names of months are enough.
    for numbers, last, least, form in ((named, 12, 6, "-{:02}"), (numbered, 12, 12, "-{:02}"), (quarters, 4, 4, "Q{}")):
        found = sorted((number, column) for column, number in enumerate(numbers) if number)
        if len({number for number, _ in found}) == len(found) >= least and max(numbers) <= last:
            return {column: form.format(number) for number, column in found}
    return {}


def _rows_of_grid(cells: np.ndarray, top: int, suffixes: dict[int, str], name: str) -> dict[tuple[int, int], list]:
    """Return a header and a dated row for each value of a grid, keyed by the (row, column) from which each came.

    `top` is the row of the months or quarters. The result is empty if no other column holds years.
    """
    others = [column for column in range(cells.shape[1]) if column not in suffixes]
    keys = [[_FOOTNOTE.sub("", _text(cell)) for cell in row] for row in cells[:, others]]  # (rows, others)
    year_counts = [sum(bool(_YEAR.fullmatch(row[key])) for row in keys[top + 1 :]) for key in range(len(others))]
    if 4 * max(year_counts, default=0) < max(len(keys) - top - 1, 1):  # at least one row in four must have a year
        return {}
    year = year_counts.index(max(year_counts))
    for row in range(top + 2, len(cells)):  # a year may stand only on the first of its rows
        is_of_a_series = any(keys[row][:2]) and sum(other[:2] == keys[row][:2] for other in keys) > 1
        if not keys[row][year] and is_of_a_series:
            keys[row][year] = keys[row - 1][year]
    dated = [row for row in range(top + 1, len(cells)) if _YEAR.fullmatch(keys[row][year])]
    # If years repeat, the first of the other columns names each row's series.
    years_repeat = len({keys[row][year] for row in dated}) < len(dated)
    symbols = [key for key in range(len(others)) if years_repeat and key != year][:1]
    rows = {(top, 0): ["date", *["symbol"] * len(symbols), name]}
    for row in dated:
        for column, suffix in suffixes.items():
            if cells[row, column] != "":
                rows[row, column] = [keys[row][year] + suffix, *(keys[row][key] for key in symbols), cells[row, column]]
    return rows


def with_joined_dates(sheet: Sheet, assets: Collection[str]) -> Sheet:
    """Join separate columns of Year, Month or Quarter, and perhaps Day, into one column of dates."""
    for top in range(min(len(sheet.cells), HEADER_ROWS)):
        labels = ["" if label in assets else fold(label) for label in sheet.text(top)]
        parts = [labels.index(word) for word in ("year", "month", "quarter", "day") if word in labels]
        if "year" in labels and len(parts) > 1 and "date" not in labels:
            cells = sheet.cells.copy()
            for row in range(top + 1, len(cells)):
                year, *rest = sheet.text(row, parts)
                rest = [f"Q{rest[0].lstrip('Qq')}"] if "quarter" in labels and len(rest) == 1 else rest
                cells[row, parts[0]] = "-".join([year, *rest]).strip("-")
            return sheet._replace(cells=np.delete(cells, parts[1:], axis=1))
    return sheet


def side_by_side(sheet: Sheet, name: str) -> list[tuple[Sheet, str]]:
    """Split a sheet into tables of equal width that each start with their own column of dates.

    Each table comes with a name for an asset that its header does not name: the table's title, or else a numbered
    `name`.
    """

    def are_mostly_dates(texts: list[str]) -> bool:
        return 2 * sum(not text.isdigit() and is_date(text) for text in texts) >= max(len(texts), 1)

    width = sheet.cells.shape[1]
    samples = [[text for text in sheet.text(slice(HEADER_ROWS), column) if text] for column in range(width)]
    starts = [column for column in range(width) if are_mostly_dates(samples[column])]
    if len(starts) < 2 or starts[1] < 2 or starts != list(range(0, width, starts[1])) or width % starts[1]:
        return [(sheet, name)]
    tables = []
    for number, (start, cells) in enumerate(zip(starts, np.hsplit(sheet.cells, len(starts)), strict=True), 1):
        title = samples[start][0]
        is_untitled = is_date(title) or fold(title) in words.DATE
        tables.append((sheet._replace(cells=cells), f"{name} {number}" if is_untitled else title))
    return tables


def open_positions(sheet: Sheet) -> Sheet:
    """Reduce a broker's activity statement to its table of open positions, with a further row for its cash.

    Each row of such a statement starts with the name of its section, and then with its kind, such as Header or Data.
    """
    if sheet.cells.shape[1] < 4 or not {"Header", "Data"} <= set(sheet.cells[:, 1]):
        return sheet
    section, kind, cells = sheet.cells[:, 0], sheet.cells[:, 1], sheet.cells[:, 2:].copy()
    if not (in_section := section == "Open Positions").any():
        raise InputError("this statement has no section Open Positions; export one that has")
    labels = cells[in_section.argmax()].tolist()
    symbol, value = (words.column_named(role, role.title(), labels) for role in ("symbol", "value"))
    kept = np.flatnonzero(in_section & np.isin(kind, ["Header", "Data"])).tolist()  # totals repeat in other currencies
    cash = []  # pairs of a row and its amount
    for title, item, heading in _CASH_ITEMS:
        rows = np.flatnonzero(section == title)
        if len(rows) and heading in (headings := cells[rows[0]].tolist()):
            cash += [(row, cells[row, headings.index(heading)]) for row in rows[cells[rows, 0] == item]]
    for row, amount in cash[:1]:
        base_currency = cells[cells[:, 0] == "Base Currency", 1]
        cells[row] = ""
        cells[row, symbol], cells[row, value] = "Cash", amount
        if len(base_currency) and "Currency" in labels:
            cells[row, labels.index("Currency")] = base_currency[0]
        kept.append(row)
    warn(f"of the statement, only the open positions {'and the cash ' if cash else ''}were read")
    return sheet._replace(cells=cells[kept], lines=sheet.lines[kept])
