"""Reading price or return files into one table, with a row for each date and a column for each asset."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from importlib.resources import as_file, files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, check_asset_names, check_size, located, some_of, warn
from ..frames import note_share_prices
from ..tree import columns_of
from .cells import read_sheets
from .dated import NoTable
from .hints import Hints
from .layout import Layout, Table
from .numbers import check_one_currency
from .reshaping import side_by_side, with_joined_dates, with_months_down
from .units import SET_UNITS, units_by_column, units_of_yields

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
ROLES = ("date", "symbol", "value", "currency")  # the roles for which a user may name a column
_FRENCH_MISSING = [-99.99, -999]  # the marks of a missing return in Kenneth French's data library
# Over 20 rows or more, variance(differences) / variance(values) is near 0 for prices, and near 2 for gross returns.
_FEWEST_TO_JUDGE, _JITTER_OF_RETURNS = 20, 1.2
_ONE_CURRENCY = (
    "convert the prices, or list those of one currency in market.assets; if they are converted or hedged already, set "
    "columns = { currency = false }"
)


class MarketData(NamedTuple):
    """The content of some price or return files."""

    table: pd.DataFrame  # (dates, columns), oldest first
    to_plain: pd.DataFrame  # (dates, some assets) plain close / adjusted close, where a file has both
    currencies: dict[str, set[str]]  # the currency marks that the files show for each column
    accounts: list[str]  # a note for the user on each file that has columns which were not read

    def share_prices(self) -> pd.DataFrame:
        """Return the prices at which shares traded: the table, with plain closes in place of adjusted closes."""
        return self.table * self.to_plain.reindex(columns=self.table.columns).fillna(1)


def read_prices(
    paths: Paths,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    units: str | None = None,
    columns: Mapping[str, str | bool] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read prices from CSV, xlsx, xls, ods or Parquet files, as data sites and spreadsheets save them.

    The keywords are needed only where a file is ambiguous, and the error then names the keyword to give.

    Args:
        paths: One file or several. Each file may hold one asset or many, all in one currency.
        date_order: The order of day, month and year: "dmy", "mdy" or "ymd".
        decimal: The decimal mark, "." or ",".
        units: Set this to "price" to accept prices that look like gross returns.
        columns: The headings of the "date", "symbol", "value" and "currency" columns. False in place of a heading
            means that no column has that role.
        sheet: The name of the sheet to read, in a workbook.
        encoding: The encoding of a text file, such as "cp1251".

    Returns:
        A table with a row for each date, oldest first, and a column for each asset, with NaN where an asset has no
        price. If a file has both an adjusted and a plain close, the table holds the adjusted close.
    """
    found = read_market(paths, False, Hints(date_order, decimal, units, columns or {}, sheet, encoding))
    return note_share_prices(found.table, found.share_prices()[found.to_plain.columns])


def read_returns(
    paths: Paths,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    units: str | Mapping[str, str] | None = None,
    columns: Mapping[str, str | bool] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    assets: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read returns, from the same kinds of file as `read_prices`.

    Args:
        paths: One file or several.
        date_order: The order of day, month and year, "dmy", "mdy" or "ymd", if the dates are ambiguous.
        decimal: The decimal mark, "." or ",", if the numbers are ambiguous.
        units: How the files write +5%, where that is unclear: "fraction" for 0.05, "percent" for 5, "gross" for 1.05.
            A dict gives the units by column.
        columns: The headings of the "date", "symbol", "value" and "currency" columns, as for `read_prices`.
        sheet: The name of the sheet to read, in a workbook.
        encoding: The encoding of a text file, such as "cp1251".
        assets: The names of the columns to read. By default all are read. The other columns may hold anything.

    Returns:
        Net returns as fractions, with a row for each date, oldest first, and a column for each asset.
    """
    hints = Hints(date_order, decimal, units, columns or {}, sheet, encoding, assets or (), traded=assets)
    table = read_market(paths, True, hints).table
    return table if assets is None else table.iloc[:, columns_of(assets, list(table.columns))].dropna(how="all")


def example_prices(index: bool = False) -> pd.DataFrame:
    """Return month-end prices of 20 S&P 500 stocks from 1990 to 2022.

    The prices are out of date, and the stocks are all survivors, so use them only for examples.

    Args:
        index: Whether to return the S&P 500 index instead, as a benchmark.
    """
    with as_file(files("hedgetree.scenarios") / "data" / f"sp500-{'index' if index else 'stocks'}.csv") as path:
        return read_prices(path)


def read_market(paths: Paths, returns: bool, hints: Hints) -> MarketData:
    """Read files of prices, or of returns if `returns` is set. Returns and yields become net fractions."""
    hints.check_roles(ROLES)
    may_describe_yields = hints.units != "price" and "yield" in hints.kinds.values()
    if isinstance(hints.units, str) and returns == (hints.units == "price") and not may_describe_yields:
        raise InputError(f"units = '{hints.units}' does not fit {'returns' if returns else 'prices'}; remove it")
    # Several tables may each hold a part of an asset's history.
    quotes, plain = defaultdict[str, list[pd.Series]](list), defaultdict[str, list[pd.Series]](list)
    currencies: dict[str, set[str]] = {}
    accounts = []
    for path in [Path(paths)] if isinstance(paths, str | os.PathLike) else map(Path, paths):
        with located(path):
            for table in _tables(path, returns, hints):
                check_size(0, 0, len(table.values.columns))
                if used := [name for name in table.values.columns if hints.kind_of(name) != "unused"]:
                    check_asset_names(used)
                for asset, column in _in_units(table, returns, hints).items():
                    quotes[asset].append(column.dropna())
                    currencies.setdefault(asset, set()).update(table.currencies.get(asset, ()))
                for asset, column in table.plain.items():
                    plain[asset].append(column[column > 0])
                if table.account:
                    accounts.append(f"{path}: {table.account}")
            quoted = {f"'{name}'": marks for name, marks in currencies.items() if hints.kind_of(name) == "quote"}
            check_one_currency(quoted, _ONE_CURRENCY)
    if not quotes:
        raise InputError("no file was given; name at least one")
    if isinstance(hints.units, Mapping):
        with located("units"):
            columns_of(list(hints.units), list(quotes), "column")
    frame, conflicts = _joined(quotes)
    if conflicts:
        warn(f"some dates have two different values, and the later one was kept: {some_of(conflicts)}")
    frame = frame.sort_index().rename_axis("date")
    to_plain = (_joined(plain)[0].reindex(frame.index) / frame[list(plain)]).ffill()
    return MarketData(frame, to_plain, currencies, list(dict.fromkeys(accounts)))


def _joined(parts_by_asset: Mapping[str, list[pd.Series]]) -> tuple[pd.DataFrame, list[str]]:
    """Join the parts of each asset's history into one table, which keeps the last value for a repeated date.

    Also return a description of each date on which an asset has two different values.
    """
    columns, conflicts = {}, []
    for asset, parts in parts_by_asset.items():
        # A part that runs from newest to oldest is reversed, so that its later rows come last.
        column = pd.concat(part[::-1] if len(part) and part.index[0] > part.index[-1] else part for part in parts)
        if column.index.has_duplicates:
            distinct = column.groupby(level=0).nunique()
            conflicts += [f"{asset} on {date.date()}" for date in distinct.index[distinct > 1]]
        columns[asset] = column[~column.index.duplicated(keep="last")]
    return pd.DataFrame(columns), conflicts


def _tables(path: Path, returns: bool, hints: Hints) -> list[Table]:
    """Return the tables of the file's first usable sheet, or of all sheets if each sheet holds a single asset."""
    sheets = read_sheets(path, hints.sheet, hints.encoding)
    name = re.sub(r"[ _-]Historical[ _-]Data.*$", "", path.stem)  # for an asset that only the file's name names
    by_sheet, failures = {}, []
    for sheet in sheets:
        try:
            blocks = side_by_side(with_joined_dates(with_months_down(sheet, name, hints.assets), hints.assets), name)
            by_sheet[sheet.name] = [Layout(block, returns, hints).table(title) for block, title in blocks]
        except InputError as error:
            if not (by_sheet or isinstance(error, NoTable)):
                raise
            failures.append(error)
    if not by_sheet:
        raise failures[0]
    if len(by_sheet) > 1 and all(len(tables) == tables[0].values.shape[1] == 1 for tables in by_sheet.values()):
        return [_renamed(table, name, title) for title, (table,) in by_sheet.items()]
    first = next(iter(by_sheet))
    if len(sheets) > 1:
        warn(f"{path}: only the sheet '{first}' was read; to read another, name it with sheet")
    return by_sheet[first]


def _renamed(table: Table, old: str, new: str) -> Table:
    """Return the table with the asset called `old`, if there is one, called `new`."""
    currencies = {new if name == old else name: marks for name, marks in table.currencies.items()}
    values, plain = (frame.rename(columns={old: new}) for frame in (table.values, table.plain))
    signs = {new if name == old else name for name in table.percent_signs}
    return table._replace(values=values, plain=plain, percent_signs=signs, currencies=currencies)


def _refuse_cells(table: Table, is_wrong: pd.DataFrame, fault: str) -> None:
    """Refuse the first value that `is_wrong` marks, naming its line, its asset and its date."""
    if is_wrong.any(axis=None):
        row, column = np.argwhere(is_wrong.to_numpy())[0]
        date, asset = table.values.index[row].date(), table.values.columns[column]
        raise InputError(f"line {table.lines[row]}, '{asset}' on {date}: {table.values.iat[row, column]:g} {fault}")


def _in_units(table: Table, returns: bool, hints: Hints) -> pd.DataFrame:
    """Return the table's values with prices checked, and with returns and yields as net fractions."""
    values = table.values.copy()
    quoted, unused, yields = ([n for n in values if hints.kind_of(n) == kind] for kind in ("quote", "unused", "yield"))
    if quoted and returns:
        values[quoted] = _as_returns(table._replace(values=values[quoted]), hints, values[unused])
    elif quoted:
        _check_prices(table._replace(values=values[quoted]), hints)
    for name in (name for name in yields if name not in table.percent_signs):
        stated = hints.units_of(name)
        units = stated if stated in ("fraction", "percent") else units_of_yields(name, values[name])
        values[name] /= 100 if units == "percent" else 1
    return values


def _check_prices(table: Table, hints: Hints) -> None:
    """Refuse values that are unlikely to be prices, and say what they may be instead."""
    prices = table.values
    cure = "if these are returns, give the file as `returns` under [market] (--returns on the command line)"
    cure += ', or if they are rates a year, read them as a "yield" in market.series' if hints.kinds else ""
    _refuse_cells(table, prices <= 0, f"is not a positive price; correct or empty the cell, or, {cure}")
    if prices.isna().all(axis=None):
        raise InputError("there are dates but no prices; export the file again")
    is_stated = any(hints.units_of(name) == "price" for name in prices)
    are_near_one = len(prices) >= _FEWEST_TO_JUDGE and (prices.median() - 1).abs().max() < 0.1
    if are_near_one and not is_stated and (prices.diff().var() / prices.var()).median() > _JITTER_OF_RETURNS:
        raise InputError(
            'the values jitter around 1, like gross returns; give the file as `returns` with units = "gross", '
            f'or set units = "price" {SET_UNITS}'
        )
    if table.percent_signs & set(prices.columns):
        raise InputError(f"the values are percentages, not prices; {cure}")


def _as_returns(table: Table, hints: Hints, unused: pd.DataFrame) -> pd.DataFrame:
    """Return the table's values as net returns in fractions. The file's `unused` columns help to guess the units."""
    written = table.values.mask(table.values.isin(_FRENCH_MISSING))
    known = {name: stated for name in written if (stated := hints.units_of(name))}
    known |= {name: "fraction" for name in written if name in table.percent_signs}  # 5% was already read as 0.05
    units = pd.Series(units_by_column(written, known, unused, bool(table.percent_signs)))[written.columns]
    returns = written / np.where(units == "percent", 100, 1) - np.where(units == "gross", 1, 0)
    _refuse_cells(table, returns < -1, f'is a loss of over 100%; correct it, or set units = "percent" {SET_UNITS}')
    return returns
