"""A broker's or a spreadsheet's list of what is held."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, located
from . import words
from .cells import Sheet, read_sheets
from .numbers import read_numbers
from .words import best_column, fold


def read_holdings(path: Path, assets: Sequence[str], decimal: str | None = None) -> tuple[pd.Series, pd.Series, float]:
    """Shares by asset; money by asset, for rows that give no shares; and the money in rows of cash."""
    with located(path):
        sheet = read_sheets(path)[0]
        for top in range(min(len(sheet.cells), 30)):
            labels = sheet.text(top, slice(None))
            shares, money = best_column(labels, words.SHARES), best_column(labels, words.MONEY)
            amounts = [column for column in (shares, money) if column is not None]
            if amounts and sum(map(bool, labels)) > 1:
                break
        else:
            raise InputError("no column says shares or value; start the file with asset,shares or asset,value")
        symbol = best_column(labels, words.SYMBOL) or 0
        names = np.array(sheet.text(slice(None), symbol))
        rows = _position_rows(sheet, top, names, assets)
        numbers = read_numbers(sheet, rows, amounts, [labels[column] for column in amounts], decimal)
        if any("%" in text for text in sheet.text(rows, amounts[-1])):
            raise InputError(f"column '{labels[amounts[-1]]}' holds percentages; give money or shares")
        # Brokers name their cash at length, or mark a money-market fund with stars.
        is_cash = np.array([n not in assets and (fold(n).startswith("cash") or n.endswith("**")) for n in names[rows]])
        in_shares = (shares is not None) & ~is_cash & ~np.isnan(numbers[:, 0])
        held = pd.Series(np.where(in_shares, numbers[:, 0], numbers[:, -1]), names[rows].tolist())
        if not (held >= 0).all():
            row = rows[(held >= 0).argmin()]
            raise InputError(
                f"line {sheet.lines[row]}: the amount of '{names[row]}' is missing or negative; correct it"
            )
        counts, values = (held[part].groupby(level=0).sum() for part in (in_shares, ~in_shares & ~is_cash))
        return counts, values, float(held[is_cash].sum())


def _position_rows(sheet: Sheet, top: int, names: np.ndarray, assets: Sequence[str]) -> np.ndarray:
    """Without notes, which are lone cells that name no asset, and without totals."""
    lone = ((sheet.cells != "").sum(axis=1) == 1) & ~np.isin(names, ["", *assets])
    rows = [row for row in range(top + 1, len(names)) if not (lone[row] or fold(names[row]) in words.TOTAL)]
    while rows and not names[rows[-1]]:  # a sum with no label
        rows.pop()
    if not rows:
        raise InputError("no asset is listed under the header; add a row for each")
    if nameless := [row for row in rows if not names[row]]:
        raise InputError(f"line {sheet.lines[nameless[0]]}: the symbol is missing; fill it in, or delete the row")
    return np.array(rows)
