"""Reading a sheet's dated table. A *wide* table has a column for each asset, and a *long* one a column of symbols."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, some_of, warn
from . import words
from .cells import Sheet
from .columns import Choice, Header, closes_among, plain_close
from .dated import ONLY_DATES, SAMPLE_ROWS, NoTable, find_dated
from .dates import is_date
from .hints import Hints
from .numbers import currency_marks, decimal_mark, looks_numeric, number_or_nan, read_numbers, without_remarks
from .words import FIELDS, fold

_TALLEST_HEADER = 4  # rows
_ROWS_OF_ONE_ASSET = 30  # the first rows of a long table, which are likely to belong to a single asset
_LONG_TABLE_DATES = 0.7  # a table with fewer distinct dates per row is taken to be long
_NAME_IT = 'name it with columns = { value = "..." } under [market] (--column value=... on the command line)'
_CRSP_MISSING = [*"ABCDE", *(f"-{code}{end}" for code in (66, 77, 88, 99) for end in ("", ".0"))]
_HEADINGS_OF_ROW_NUMBERS = ("", "index", "unnamed0", "no", "id")


class Table(NamedTuple):
    """The numbers of one dated table, before their units are known."""

    values: pd.DataFrame  # (rows, assets), indexed by date, in the file's order
    lines: np.ndarray  # (rows,) the line of the file from which each row came
    percent_signs: set[str]  # the assets whose cells have percent signs
    plain: pd.DataFrame  # the plain closes of the assets whose `values` are adjusted closes
    currencies: dict[str, set[str]]  # the currency marks that the file shows for each asset
    account: str  # a note for the user on which columns were read and which were left out


class Layout:
    """The structure of a sheet's dated table: its dates, its header, and any columns of symbols and currencies."""

    def __init__(self, sheet: Sheet, returns: bool, hints: Hints) -> None:
        """`returns` says whether the table is to hold returns or prices."""
        self._sheet, self._date_column, self._rows, self._dates = find_dated(sheet, hints)
        others = [column for column in range(self._sheet.cells.shape[1]) if column != self._date_column]
        above = [self._sheet.text(row) for row in range(self._rows[0])[-_TALLEST_HEADER:]]
        headings = [labels for labels in above if any(labels[column] for column in others)]
        self._header, self._hints = Header(headings, self._date_column, returns, hints), hints
        with_data = list(filter(self._holds_data, others))
        self._currency = self._header.column("currency", words.CURRENCY, list(filter(self._is_textual, with_data)))
        self._symbol = self._symbol_column([column for column in with_data if column != self._currency])
        self._others = [column for column in others if column not in (self._symbol, self._currency)]
        self._candidates = [column for column in self._others if column in with_data]  # these may hold quotes

    def table(self, name: str) -> Table:
        """Read the table's numbers. `name` is for an asset that the sheet does not name."""
        choice = self._choose(name)
        account = self._account(choice)
        cells = self._cells_by_asset(choice)
        for asset, (rows, column) in cells.items():
            if self._hints.kind_of(asset) == "unused":
                self._blank_all_but_numbers(rows, column)
        (values, lines), (plain, _) = self._read(choice.by_asset), self._read(choice.plain)
        in_percent = set(filter(self._has_percent_signs, choice.by_asset.values()))
        percent_signs = {asset for asset, (_, column) in cells.items() if column in in_percent}
        currencies = {asset: self._currency_marks(rows, column) for asset, (rows, column) in cells.items()}
        return Table(values, lines, percent_signs, plain, currencies, account)

    def _holds_data(self, column: int) -> bool:
        """Return False for row numbers, parts of the date, and the empty columns that a wide title leaves.

        The cells must confirm the heading, since DAY, DATA, ID and NO are tickers too.
        """
        label, texts = self._header.label(column), self._sheet.text(self._rows[:SAMPLE_ROWS], column)
        if label in self._hints.assets:
            return True
        if fold(label) in _HEADINGS_OF_ROW_NUMBERS and all(map(str.isdigit, texts)):
            if not label and (self._header.rows or column == 0):
                return column > 0
            return not (len(texts) > 1 and np.mean(np.abs(np.diff(list(map(int, texts)))) == 1) > 0.8)  # 1, 2, 3...
        if fold(label) in (*words.SYMBOL, *words.OTHER_SYMBOL) and len(texts) > 2 and self._dates.is_unique:
            return len(set(texts)) > 1 or not texts[0].isdigit()  # a constant number identifies the file's one asset
        if fold(label) in words.DATE:
            return not _is_part_of_date(texts, self._dates[:SAMPLE_ROWS])
        return bool(label or (self._sheet.cells[self._rows, column] != "").any())

    def _is_textual(self, column: int) -> bool:
        """Return whether a column's first cell has letters and is not a number."""
        first = self._sheet.cells[self._rows[0], column]
        return bool(re.search(r"[^\W\d]", str(first))) and not looks_numeric(first)

    def _symbol_column(self, columns: list[int]) -> int | None:
        """Return the column that names each row's asset, or None if the table is wide."""
        textual = list(filter(self._is_textual, columns))
        dates_repeat = self._dates.nunique() < _LONG_TABLE_DATES * len(self._dates)
        is_stated = "symbol" in self._hints.columns
        best = self._header.column("symbol", words.SYMBOL, columns if dates_repeat or is_stated else textual)
        if best is not None or is_stated or not dates_repeat:
            return best
        not_fields = [column for column in textual if fold(self._header.label(column)) not in FIELDS]
        best = self._header.column("symbol", words.OTHER_SYMBOL, not_fields or columns)
        return not_fields[0] if best is None and not_fields else best

    def _label(self, column: int) -> str:
        """Return a column's heading, or its number if it has no heading."""
        return self._header.label(column) or f"column {column + 1}"

    def _choose(self, name: str) -> Choice:
        """Choose the columns to read by their headings, or by their numbers if the headings are unknown."""
        header, columns, is_long = self._header, self._candidates, self._symbol is not None
        if not columns:
            raise NoTable(ONLY_DATES)
        if is_long and (best := header.column("value", header.ranking, columns)) is not None:
            fields = {column: self._label(column) for column in columns}
            return Choice({name: best}, fields, plain_close(name, best, fields))
        if len(columns) == 1 and not header.rows:
            return Choice({name: columns[0]}, {}, {})
        chosen, fields, plain = header.choose(columns, name) if header.rows else Choice({}, {}, {})
        if not fields and header.may_be_bars(columns) and (closes := self._closes_by_numbers()):
            adjusted, close = closes
            warn(
                f"{self._sheet.name}: the columns move as one asset's open, high, low and close, so only "
                f"'{self._label(adjusted)}' was read; if they are several assets, list them in market.assets"
            )
            return Choice({name: adjusted}, {}, {} if close == adjusted else {name: close})
        if not header.rows:
            raise InputError("the columns have no names; add a first line such as date,AAPL,KO")
        chosen = without_remarks(self._sheet, self._rows, chosen)
        if is_long and len(chosen) > 1:
            raise InputError(f"it is unclear which of {some_of(chosen)} to read; {_NAME_IT}")
        return Choice(chosen, fields, plain)

    def _closes_by_numbers(self) -> list[int]:
        """Return the columns of the adjusted and the plain close, or [] if the numbers are not one asset's bars."""
        count = SAMPLE_ROWS if self._symbol is None else _ROWS_OF_ONE_ASSET
        rows = self._rows[np.argsort(self._dates[:count], kind="stable")]
        block = self._sheet.cells[rows][:, self._candidates]
        mark = self._hints.decimal or decimal_mark(self._sheet, rows, block)
        values = np.array([[number_or_nan(cell, mark) for cell in row] for row in block])
        return [self._candidates[index] for index in closes_among(values)]

    def _account(self, choice: Choice) -> str:
        """Return a note on which columns were read and which were left out, or "" if all were read as quotes.

        An unknown heading among the fields brings a warning too. Its column may be an asset, beside another asset whose
        name happens to be that of a field.
        """

        def listed(columns: Iterable[int]) -> str:
            return some_of(dict.fromkeys(choice.fields.get(column) or self._label(column) for column in columns), 12)

        read, plain = choice.by_asset.values(), choice.plain.values()
        unread_fields = dict.fromkeys(label for column, label in choice.fields.items() if column not in read)
        if unknown := [label for label in unread_fields if fold(label) not in words.KEYWORDS | FIELDS]:
            warn(f"{self._sheet.name}: '{listed(read)}' was read, and these columns were left out: {some_of(unknown)}")
        left_out = [column for column in self._others if column not in (*read, *plain)]
        details = f", and {listed(plain)} for the price of a share" if plain else ""
        details += f"; left out {listed(left_out)}" if left_out else ""
        return f"read {listed(read)}{details}" if details else ""

    def _cells_by_asset(self, choice: Choice) -> dict[str, tuple[np.ndarray, int]]:
        """Return the rows and the column that hold each asset's quotes."""
        sheet, rows = self._sheet, self._rows
        if self._symbol is None:
            if self._dates.has_duplicates and all(len(text) == 4 for text in sheet.text(rows, self._date_column)):
                raise InputError("years repeat in the column of dates; give whole dates, such as 2024-01-31")
            return {asset: (rows, column) for asset, column in choice.by_asset.items()}
        (column,) = choice.by_asset.values()
        if "" in (symbols := sheet.text(rows, self._symbol)):
            raise InputError(f"line {sheet.lines[rows[symbols.index('')]]}: the symbol is missing; fill it in")
        return {str(asset): (group.to_numpy(), column) for asset, group in pd.Series(rows, symbols).groupby(level=0)}

    def _blank_all_but_numbers(self, rows: np.ndarray, column: int) -> None:
        """Empty the cells that are not numbers, so that an unused asset cannot stop the others from being read."""
        for row, cell in zip(rows, self._sheet.cells[rows, column], strict=True):
            if math.isnan(number_or_nan(cell, ".")) and math.isnan(number_or_nan(cell, ",")):
                self._sheet.cells[row, column] = ""

    def _read(self, chosen: dict[str, int]) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the chosen columns' numbers as a wide table, (rows, assets), and the file's line for each row."""
        sheet, rows, columns = self._sheet, self._rows, list(chosen.values())
        labels = [fold(self._header.label(column)) for column in columns]
        if labels == ["ret"]:  # CRSP marks a missing return with a code
            sheet.cells[rows[np.isin(sheet.text(rows, columns[0]), _CRSP_MISSING)], columns[0]] = ""
        numbers = read_numbers(sheet, rows, columns, list(chosen), self._hints.decimal)
        if labels in (["prc"], ["mthprc"], ["dlyprc"]):
            cure = "give its returns, as `returns` under [market]"
            warn(f"{sheet.name}: CRSP's prices ignore splits and dividends; {cure}")
            numbers = np.abs(numbers)  # CRSP marks the mean of bid and ask with a minus sign
        if self._symbol is None or not chosen:
            return pd.DataFrame(numbers, self._dates, list(chosen)), sheet.lines[rows]
        return _unstack(self._dates, sheet.text(rows, self._symbol), numbers[:, 0], sheet.lines[rows])

    def _has_percent_signs(self, column: int) -> bool:
        """Return whether any of a column's first 50 values has a percent sign."""
        cells = self._sheet.cells[self._rows, column]
        return any("%" in str(cell) for cell in cells[cells != ""][:50])

    def _currency_marks(self, rows: np.ndarray, column: int) -> set[str]:
        """Return the currency marks in an asset's heading, and in or beside its first and last quotes."""
        if self._hints.rules_out("currency"):
            return set()
        ends = np.r_[rows[:3], rows[-3:]] if self._symbol is None else rows[[0, -1]]
        shown = self._sheet.cells[ends][:, [column] if self._currency is None else [column, self._currency]]
        in_brackets = re.findall(r"\((.*)\)", self._header.label(column))  # outside brackets, EUR may name an asset
        return currency_marks([*shown.flat, *in_brackets])


def _is_part_of_date(texts: list[str], dates: pd.DatetimeIndex) -> bool:
    """Return whether a column holds a part of each date, a time, or anything else that cannot be prices."""
    parts = [dates.year, dates.quarter, dates.month, dates.day, dates.day_of_week, dates.day_of_week + 1]
    written = [text.lstrip("0") for text in texts]
    if any(written == [str(number).lstrip("0") for number in part] for part in parts):
        return True
    numbers = [text for text in texts if looks_numeric(text) and not is_date(text)]
    return all(re.fullmatch(r"0+|\d{9,13}", text) for text in numbers) or len(set(numbers)) == 1


def _unstack(
    dates: pd.DatetimeIndex, symbols: list[str], values: np.ndarray, lines: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Turn a long table into a wide one, with each row's first line. A repeat of an asset's date gets a new row."""
    long = pd.DataFrame({"date": dates, "asset": symbols, "value": values, "line": lines})
    long["repeat"] = long.groupby(["date", "asset"]).cumcount()
    first_lines = long.groupby(["date", "repeat"], sort=False)["line"].first()
    wide = long.pivot(index=["date", "repeat"], columns="asset", values="value")
    wide = wide.loc[first_lines.index, list(dict.fromkeys(symbols))].droplevel("repeat")
    return wide.rename_axis(columns=None), first_lines.to_numpy()
