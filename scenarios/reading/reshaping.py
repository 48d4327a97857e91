"""Sheets whose dates are not in one column, turned into sheets whose dates are."""

import dataclasses
from collections.abc import Collection

import numpy as np

from . import words
from .cells import Sheet
from .dates import is_date
from .words import fold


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
            return dataclasses.replace(sheet, cells=np.delete(cells, parts[1:], axis=1))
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
        block = dataclasses.replace(sheet, cells=sheet.cells[:, start : start + starts[1]])
        blocks.append((block, title if named else f"{name} {number}"))
    return blocks
