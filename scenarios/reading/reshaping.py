"""Sheets whose dates are not in one column, turned into sheets whose dates are."""

import re
from collections.abc import Collection

import numpy as np

from ..errors import InputError, warn
from . import words
from .cells import Sheet
from .dates import is_date
from .words import fold, month_number

_YEAR = re.compile(r"(1[789]|2[01])\d\d")
_FOOTNOTE = re.compile(r"(?<=^\d{4})(\.0|\s*[*†‡(\[¹²³].*|\s*(?i:ytd|[a-z]))$")


def with_months_down(sheet: Sheet, name: str, assets: Collection[str]) -> Sheet:
    """Turn a grid of years by months or by quarters, either way round, into one column that is headed `name`.

    Headings that the user lists among the `assets` are no months.
    """
    for cells in (sheet.cells, sheet.cells.T):
        for top in range(min(len(cells), 30)):
            if (parts := _parts_of_a_year(cells[top])) and (rows := _rows_by_part(cells, top, parts, name)):
                headings = [_text(cells[top, place]) for place in sorted(parts)]
                if not set(headings).isdisjoint(assets):
                    return sheet
                _check_headings(headings, places=list(parts))
                lines = sheet.lines[[top if cells is sheet.cells else 0]].tolist()
                lines += [sheet.lines[row if cells is sheet.cells else column] for row, column in list(rows)[1:]]
                return sheet._replace(cells=np.array(list(rows.values()), object), lines=np.array(lines))
    return sheet


def _text(cell: str | float) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _check_headings(headings: list[str], places: list[int]) -> None:
    """Refuse a fiscal year, and warn of headings that may name assets. `places` are the columns, from January on."""
    if np.count_nonzero(np.diff(places) < 0) == 1:
        raise InputError(
            f"the year runs from {headings[0]} to {headings[-1]}, so it is unclear which calendar year a month is in; "
            "give a row for each month, with its date"
        )
    if month_number(headings[0]) is None:
        warn(
            f"the columns {headings[0]} to {headings[-1]} were read as the parts of each year, and so as one series; "
            "if they are assets, list them in market.assets"
        )


def _parts_of_a_year(labels: np.ndarray) -> dict[int, str]:
    """Find the twelve months or the four quarters among some headings. Returns how each column's dates end."""
    if not 5 <= len(labels) <= 40:
        return {}
    texts = list(map(_text, labels))
    numbered = [re.fullmatch(r"(?i)m?(\d\d?)月?|q(?:tr)? ?(\d)|(\d)q", text) for text in texts]
    named = [0 if m else month_number(text) or 0 for m, text in zip(numbered, texts, strict=True)]
    months = [int(m[1] or 0) if m else 0 for m in numbered]
    quarters = [int(m[2] or m[3] or 0) if m else 0 for m in numbered]
    # Plain numbers could be anything, so they must be just 1 to 12. Names of months need not all be there.
    for numbers, count, fewest, form in ((named, 12, 6, "-{:02}"), (months, 12, 12, "-{:02}"), (quarters, 4, 4, "Q{}")):
        found = sorted((number, place) for place, number in enumerate(numbers) if number)
        if len({number for number, _ in found}) == len(found) >= fewest and found[-1][0] <= count:
            return {place: form.format(number) for number, place in found}
    return {}


def _rows_by_part(cells: np.ndarray, top: int, parts: dict[int, str], name: str) -> dict[tuple[int, int], list]:
    """Return a header and then a row for each value, by its place in the grid; or nothing if no column has years."""
    others = [column for column in range(cells.shape[1]) if column not in parts]
    keys = [[_FOOTNOTE.sub("", _text(cell)) for cell in row] for row in cells[:, others]]
    years = [sum(bool(_YEAR.fullmatch(row[column])) for row in keys[top + 1 :]) for column in range(len(others))]
    if 4 * max(years, default=0) < max(len(keys) - top - 1, 1):
        return {}
    when = years.index(max(years))
    for row in range(top + 2, len(cells)):  # a year may stand only on the first of its rows
        is_of_a_series = any(keys[row][:2]) and sum(other[:2] == keys[row][:2] for other in keys) > 1
        if not keys[row][when] and is_of_a_series:
            keys[row][when] = keys[row - 1][when]
    dated = [row for row in range(top + 1, len(cells)) if _YEAR.fullmatch(keys[row][when])]
    # Where years repeat, another column says which series a row is of.
    repeats = len({keys[row][when] for row in dated}) < len(dated)
    symbols = [column for column in range(len(others)) if repeats and column != when][:1]
    rows = {(top, others[when]): ["date", *["symbol"] * len(symbols), name]}
    for row in dated:
        for column, part in parts.items():
            if cells[row, column] != "":
                rows[row, column] = [keys[row][when] + part, *(keys[row][c] for c in symbols), cells[row, column]]
    return rows


def with_joined_dates(sheet: Sheet, assets: Collection[str]) -> Sheet:
    """Columns Year and Month or Quarter, and perhaps Day, as one."""
    for top in range(min(len(sheet.cells), 30)):
        labels = ["" if label in assets else fold(label) for label in sheet.text(top, slice(None))]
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
    """Tables of one width that each start with their own dates, and a name for an asset that one leaves unnamed."""
    width = sheet.cells.shape[1]
    samples = [[text for text in sheet.text(slice(30), column) if text] for column in range(width)]
    starts = [
        column
        for column, texts in enumerate(samples)
        if 2 * sum(not text.isdigit() and is_date(text) for text in texts) >= max(len(texts), 1)
    ]
    if len(starts) < 2 or starts[1] < 2 or starts != list(range(0, width, starts[1])) or width % starts[1]:
        return [(sheet, name)]
    blocks = []
    for number, start in enumerate(starts, 1):
        title = samples[start][0]
        named = not (is_date(title) or fold(title) in words.DATE)
        block = sheet._replace(cells=sheet.cells[:, start : start + starts[1]])
        blocks.append((block, title if named else f"{name} {number}"))
    return blocks


def open_positions(sheet: Sheet) -> Sheet:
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
    return sheet._replace(cells=cells[order], lines=sheet.lines[order])


def _cash_of_a_statement(section: np.ndarray, cells: np.ndarray) -> list[tuple[int, str]]:
    """The rows that state it, each with its amount."""
    found = []
    for title, item, heading in (("Net Asset Value", "Cash", "Current Total"), ("Cash Report", "Ending Cash", "Total")):
        rows = np.flatnonzero(section == title)
        if len(rows) and heading in (labels := cells[rows[0]].tolist()):
            found += [(row, cells[row, labels.index(heading)]) for row in rows[cells[rows, 0] == item]]
    return found
