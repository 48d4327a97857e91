"""Reading a sheet's dated table, whether it has a column for each asset or a row for each date and asset."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, some_of, warn
from . import words
from .cells import Sheet
from .columns import FIELDS, Choice, Header, close_among
from .dated import NoTable, find_dated
from .dates import is_date
from .hints import Hints
from .numbers import currency_marks, decimal_mark, looks_numeric, number_or_nan, read_numbers, without_remarks
from .words import fold

_SAMPLE, _SAMPLE_OF_ONE_ASSET = 200, 30  # rows
_NAME_IT = 'name it with columns = { value = "..." } under [market] (--column value=... on the command line)'
_CRSP_MISSING = [*"ABCDE", *(f"-{code}{end}" for code in (66, 77, 88, 99) for end in ("", ".0"))]
_OF_ROW_NUMBERS = ("", "index", "unnamed0", "no", "id")


class Table(NamedTuple):
    values: pd.DataFrame  # a row a line of the file, in its order; a column an asset
    lines: np.ndarray
    percent_signs: frozenset[str]  # the assets whose cells have them
    plain: pd.DataFrame  # like `values`: the plain closes of the assets whose values are adjusted ones
    currencies: dict[str, set[str]]  # the marks that the file shows for each asset
    account: str  # which columns were read, and which were not


class Layout:
    """Making one finds the dates, the header, and any columns of symbols and currencies."""

    def __init__(self, sheet: Sheet, returns: bool, hints: Hints) -> None:
        self._sheet, self._when, self._rows, self._dates = sheet, when, rows, _ = find_dated(sheet, hints)
        above = [sheet.text(row, slice(None)) for row in range(max(rows[0] - 4, 0), rows[0])]
        labelled = [labels for labels in above if any(labels[:when] + labels[when + 1 :])]
        self._header, self._hints = Header(labelled, when, returns, hints), hints
        others = [column for column in range(sheet.cells.shape[1]) if column != when]
        with_data = [column for column in others if self._holds_data(column)]
        self._currency = self._header.column("currency", words.CURRENCY, list(filter(self._is_textual, with_data)))
        self._symbol = self._symbol_column([column for column in with_data if column != self._currency])
        self._others = [column for column in others if column not in (self._symbol, self._currency)]
        self._candidates = [column for column in self._others if column in with_data]

    def table(self, name: str) -> Table:
        """`name` is for an asset that the sheet does not name."""
        sheet, rows, choice = self._sheet, self._rows, self._choose(name)
        self._report_unknown_fields(choice)
        if self._symbol is not None:
            return self._long_table(choice, self._symbol)
        if self._dates.has_duplicates and all(len(text) == 4 for text in sheet.text(rows, self._when)):
            raise InputError("years repeat in the column of dates; give whole dates, such as 2024-01-31")
        for asset, column in choice.by_asset.items():
            if self._hints.kind_of(asset) == "unused":
                self._blank_all_but_numbers(rows, column)
        values, plain = (
            pd.DataFrame(self._quotes(own), self._dates, list(own)) for own in (choice.by_asset, choice.plain)
        )
        signs = frozenset(asset for asset, column in choice.by_asset.items() if self._has_percent_signs(column))
        marks = {asset: self._marks(np.r_[rows[:3], rows[-3:]], c) for asset, c in choice.by_asset.items()}
        return Table(values, sheet.lines[rows], signs, plain, marks, self._account(choice))

    def _long_table(self, choice: Choice, symbol: int) -> Table:
        """Read a table that has a row for each date and asset."""
        sheet, rows, (column,) = self._sheet, self._rows, choice.by_asset.values()
        if "" in (symbols := sheet.text(rows, symbol)):
            raise InputError(f"line {sheet.lines[rows[symbols.index('')]]}: the symbol is missing; fill it in")
        self._blank_all_but_numbers(rows[[self._hints.kind_of(name) == "unused" for name in symbols]], column)
        values, lines = _unstack(self._dates, symbols, self._quotes(choice.by_asset)[:, 0], sheet.lines[rows])
        plain = values.iloc[:, :0]
        if choice.plain:
            plain = _unstack(self._dates, symbols, self._quotes(choice.plain)[:, 0], sheet.lines[rows])[0]
        ends = pd.Series(rows).groupby(symbols).agg(["first", "last"])
        marks = {str(asset): self._marks(own.to_numpy(), column) for asset, own in ends.iterrows()}
        signs = frozenset(symbols if self._has_percent_signs(column) else ())
        return Table(values, lines, signs, plain, marks, self._account(choice))

    def _has_percent_signs(self, column: int) -> bool:
        cells = self._sheet.cells[self._rows, column]
        return any("%" in str(cell) for cell in cells[cells != ""][:50])

    def _blank_all_but_numbers(self, rows: np.ndarray, column: int) -> None:
        """Whatever else stands in a part that is not used must not stop the rest from being read."""
        for row, cell in zip(rows, self._sheet.cells[rows, column], strict=True):
            if math.isnan(number_or_nan(cell, ".")) and math.isnan(number_or_nan(cell, ",")):
                self._sheet.cells[row, column] = ""

    def _holds_data(self, column: int) -> bool:
        """False for row numbers, parts of the date, and the empty columns that a wide title leaves.

        Their cells show it, since DAY, DATA, ID and NO are tickers too.
        """
        label, texts = self._header.label(column), self._sheet.text(self._rows[:_SAMPLE], column)
        if label in self._hints.assets:
            return True
        if fold(label) in _OF_ROW_NUMBERS and all(map(str.isdigit, texts)):
            if not label and (self._header.rows or column == 0):
                return column > 0
            return not (len(texts) > 1 and np.mean(np.abs(np.diff(list(map(int, texts)))) == 1) > 0.8)
        if fold(label) in (*words.SYMBOL, *words.OTHER_SYMBOL) and len(texts) > 2 and self._dates.is_unique:
            return len(set(texts)) > 1 or not texts[0].isdigit()  # or else it is the number of the file's one asset
        if fold(label) in words.DATE:
            return not _is_of_the_date(texts, self._dates[:_SAMPLE])
        return bool(label or (self._sheet.cells[self._rows, column] != "").any())

    def _is_textual(self, column: int) -> bool:
        first = self._sheet.cells[self._rows[0], column]
        return bool(re.search(r"[^\W\d]", str(first))) and not looks_numeric(first)

    def _symbol_column(self, columns: list[int]) -> int | None:
        """In a long table, the column that says which asset a row is of."""
        header, textual = self._header, list(filter(self._is_textual, columns))
        is_repeating, is_told = self._dates.nunique() < 0.7 * len(self._dates), header.is_told("symbol")
        best = header.column("symbol", words.SYMBOL, columns if is_repeating or is_told else textual)
        if best is not None or is_told or not is_repeating:
            return best
        named = [column for column in textual if fold(header.label(column)) not in FIELDS]
        best = header.column("symbol", words.OTHER_SYMBOL, named or columns)
        return named[0] if best is None and named else best

    def _label(self, column: int) -> str:
        return self._header.label(column) or f"column {column + 1}"

    def _choose(self, name: str) -> Choice:
        """By the headings; or, if those are not known, by the numbers."""
        header, columns, is_long = self._header, self._candidates, self._symbol is not None
        if not columns:
            raise NoTable("there are dates but nothing beside them; give a column of numbers for each asset")
        if is_long and (best := header.quotes_of_a_long_table(columns)) is not None:
            fields = {column: self._label(column) for column in columns}
            return Choice({name: best}, fields, header.plain_close(name, best, fields))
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
        """Return the columns of the adjusted and of the plain close, or none if the numbers are no bars."""
        count = _SAMPLE if self._symbol is None else _SAMPLE_OF_ONE_ASSET
        rows = self._rows[np.argsort(self._dates[:count], kind="stable")]
        block = self._sheet.cells[rows][:, self._candidates]
        mark = self._hints.decimal or decimal_mark(self._sheet, rows, block)
        closes = close_among(np.array([[number_or_nan(cell, mark) for cell in row] for row in block]))
        return [self._candidates[place] for place in closes or ()]

    def _quotes(self, chosen: dict[str, int]) -> np.ndarray:
        """(rows, assets). CRSP marks a missing return with a code, and the mean of bid and ask with a minus."""
        sheet, rows, columns = self._sheet, self._rows, list(chosen.values())
        labels = [fold(self._header.label(column)) for column in columns]
        if labels == ["ret"]:
            sheet.cells[rows[np.isin(sheet.text(rows, columns[0]), _CRSP_MISSING)], columns[0]] = ""
        numbers = read_numbers(sheet, rows, columns, list(chosen), self._hints.decimal)
        if labels not in (["prc"], ["mthprc"], ["dlyprc"]):
            return numbers
        warn(f"{sheet.name}: CRSP's prices ignore splits and dividends; give its returns, as `returns` under [market]")
        return np.abs(numbers)

    def _marks(self, rows: np.ndarray, column: int) -> set[str]:
        """Of currencies, beside an asset's quotes."""
        if self._hints.rules_out("currency"):
            return set()
        shown = self._sheet.cells[rows][:, [column] if self._currency is None else [column, self._currency]]
        in_heading = re.findall(r"\((.*)\)", self._header.label(column))  # elsewhere in it, EUR may be an asset
        return currency_marks([*shown.flat, *in_heading])

    def _report_unknown_fields(self, choice: Choice) -> None:
        """They may be assets, beside one whose name is that of a field."""
        read = choice.by_asset.values()
        left_out = dict.fromkeys(label for column, label in choice.fields.items() if column not in read)
        if unknown := [label for label in left_out if fold(label) not in words.KEYWORDS | FIELDS]:
            fields = some_of(dict.fromkeys(choice.fields[column] for column in read))
            warn(f"{self._sheet.name}: '{fields}' was read, and these columns were left out: {some_of(unknown)}")

    def _account(self, choice: Choice) -> str:
        def listed(columns: list[int]) -> str:
            return some_of(dict.fromkeys(choice.fields.get(column) or self._label(column) for column in columns), 12)

        read = list(choice.by_asset.values())
        plain = list(choice.plain.values())
        left_out = [column for column in self._others if column not in (*read, *plain)]
        parts = [f"read {listed(read)}" + (f", and {listed(plain)} for the price of a share" if plain else "")]
        return "; ".join(parts + [f"left out {listed(left_out)}"] * bool(left_out)) if left_out or plain else ""


def _is_of_the_date(texts: list[str], dates: pd.DatetimeIndex) -> bool:
    """Whether a column has a part of each date, or a time, or anything else but prices."""
    parts = [dates.year, dates.quarter, dates.month, dates.day, dates.day_of_week, dates.day_of_week + 1]
    written = [text.lstrip("0") for text in texts]
    if any(written == [str(number).lstrip("0") for number in part] for part in parts):
        return True
    numbers = [text for text in texts if looks_numeric(text) and not is_date(text)]
    return all(re.fullmatch(r"0+|\d{9,13}", text) for text in numbers) or len(set(numbers)) == 1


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
