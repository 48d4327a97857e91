"""Price and return files as one table: a row a date, oldest first, and a column an asset."""

import os
import re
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
ROLES = ("date", "symbol", "value", "currency")  # of the columns that a user may name
_ONE_CURRENCY = (
    "convert the prices, or list those of one currency in market.assets; if they are converted or hedged already, set "
    "columns = { currency = false }"
)


class MarketData(NamedTuple):
    table: pd.DataFrame
    to_plain: pd.DataFrame  # (dates, some assets) the plain close over the adjusted one, where a file has both
    currencies: dict[str, set[str]]  # the marks that the files show for each column
    accounts: list[str]  # of the files that have columns which were not read

    def share_prices(self) -> pd.DataFrame:
        """Return the prices that shares trade at: the table's, but with plain closes in place of adjusted ones."""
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

    The keywords are needed only where a file is ambiguous, and the error then names the one to give.

    Args:
        paths: One file or several. Each may hold one asset or many, all in one currency.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        units: "price", to accept prices that look like gross returns.
        columns: The headings of the "date", "symbol", "value" and "currency" columns; False for one to ignore.
        sheet: Its name, in a workbook.
        encoding: Of a text file, such as "cp1251".

    Returns:
        A row for each date, oldest first, and a column for each asset, with NaN where it has no price. Where a
        file has both an adjusted and a plain close, these are the adjusted ones.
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
        date_order: "dmy", "mdy" or "ymd", where the dates leave it open.
        decimal: "." or ",", where the numbers leave it open.
        units: How the files write +5%, where that is unclear: "fraction" for 0.05, "percent" for 5, "gross" for 1.05.
            It may be a dict by column.
        columns: As for `read_prices`.
        sheet: Likewise.
        encoding: Likewise.
        assets: The columns to read, if not all. The others may then hold anything.

    Returns:
        Net returns as fractions, with a row for each date, oldest first, and a column for each asset.
    """
    hints = Hints(date_order, decimal, units, columns or {}, sheet, encoding, assets or (), traded=assets)
    table = read_market(paths, True, hints).table
    return table if assets is None else table.iloc[:, columns_of(assets, list(table.columns))].dropna(how="all")


def example_prices(index: bool = False) -> pd.DataFrame:
    """Month-end prices of 20 S&P 500 stocks from 1990 to 2022. They are stale and all survivors: for examples only.

    Args:
        index: Whether to give the index instead, as a benchmark.
    """
    with as_file(files("hedgetree.scenarios") / "data" / f"sp500-{'index' if index else 'stocks'}.csv") as path:
        return read_prices(path)


def read_market(paths: Paths, returns: bool, hints: Hints) -> MarketData:
    """Read prices or returns. Columns that the hints say are neither are taken as they stand, but for yields."""
    hints.check_roles(ROLES)
    is_of_yields = hints.units != "price" and "yield" in hints.kinds.values()
    if isinstance(hints.units, str) and returns == (hints.units == "price") and not is_of_yields:
        raise InputError(f"units = '{hints.units}' does not fit {'returns' if returns else 'prices'}; remove it")
    series: dict[str, list[pd.Series]] = {}
    plain: dict[str, list[pd.Series]] = {}
    currencies: dict[str, set[str]] = {}
    accounts = []
    for path in [Path(paths)] if isinstance(paths, str | os.PathLike) else map(Path, paths):
        with located(path):
            for table in _tables(path, returns, hints):
                check_size(0, 0, len(table.values.columns))
                if used := [name for name in table.values.columns if hints.kind_of(name) != "unused"]:
                    check_asset_names(used)
                for asset, column in _in_units(table, returns, hints).items():
                    series.setdefault(str(asset), []).append(_oldest_first(column.dropna()))
                    currencies.setdefault(str(asset), set()).update(table.currencies.get(str(asset), ()))
                for asset, column in table.plain.items():
                    plain.setdefault(str(asset), []).append(_oldest_first(column[column > 0]))
                if table.account:
                    accounts.append(f"{path}: {table.account}")
            quoted = {f"'{name}'": own for name, own in currencies.items() if hints.kind_of(name) == "quote"}
            check_one_currency(quoted, _ONE_CURRENCY)
    if not series:
        raise InputError("no file was given; name at least one")
    if isinstance(hints.units, Mapping):
        with located("units"):
            columns_of(list(hints.units), list(series), "column")
    quotes, closes = ({asset: pd.concat(parts) for asset, parts in own.items()} for own in (series, plain))
    _warn_of_clashes(quotes)
    frame = _one_value_a_date(quotes).sort_index().rename_axis("date")
    to_plain = (_one_value_a_date(closes).reindex(frame.index) / frame[list(closes)]).ffill()
    return MarketData(frame, to_plain, currencies, list(dict.fromkeys(accounts)))


def _tables(path: Path, returns: bool, hints: Hints) -> list[Table]:
    """The file's first table, or all of them where a workbook has a sheet for each asset."""
    sheets = read_sheets(path, hints.sheet, hints.encoding)
    name = re.sub(r"[ _-]Historical[ _-]Data.*$", "", path.stem)
    tables, failures = {}, []
    for sheet in sheets:
        try:
            blocks = side_by_side(with_joined_dates(with_months_down(sheet, name, hints.assets), hints.assets), name)
            tables[sheet.name] = [Layout(block, returns, hints).table(title) for block, title in blocks]
        except InputError as error:
            if not (tables or isinstance(error, NoTable)):
                raise
            failures.append(error)
    if not tables:
        raise failures[0]
    if len(tables) > 1 and all(len(found) == found[0].values.shape[1] == 1 for found in tables.values()):
        return [_renamed(table, name, title) for title, (table,) in tables.items()]
    first = next(iter(tables))
    if len(sheets) > 1:
        warn(f"{path}: only the sheet '{first}' was read; to read another, name it with sheet")
    return tables[first]


def _renamed(table: Table, old: str, new: str) -> Table:
    currencies = {new if name == old else name: own for name, own in table.currencies.items()}
    values, plain = (frame.rename(columns={old: new}) for frame in (table.values, table.plain))
    signs = frozenset(new if name == old else name for name in table.percent_signs)
    return table._replace(values=values, plain=plain, percent_signs=signs, currencies=currencies)


def _refuse(table: Table, wrong: pd.DataFrame, fault: str) -> None:
    if wrong.any(axis=None):
        row, column = np.argwhere(wrong.to_numpy())[0]
        when, asset = table.values.index[row].date(), table.values.columns[column]
        raise InputError(f"line {table.lines[row]}, '{asset}' on {when}: {table.values.iat[row, column]:g} {fault}")


def _in_units(table: Table, returns: bool, hints: Hints) -> pd.DataFrame:
    """Return the table's values with prices checked, and with returns and yields as net fractions."""
    values, kinds = table.values.copy(), {name: hints.kind_of(name) for name in table.values.columns}
    quoted = [name for name, kind in kinds.items() if kind == "quote"]
    if quoted and returns:
        unused = values[[name for name, kind in kinds.items() if kind == "unused"]]
        values[quoted] = _as_returns(table._replace(values=values[quoted]), hints, unused)
    elif quoted:
        _check_prices(table._replace(values=values[quoted]), hints)
    for name in (name for name, kind in kinds.items() if kind == "yield" and name not in table.percent_signs):
        stated = hints.units_of(name) if hints.units_of(name) in ("fraction", "percent") else None
        values[name] /= 100 if (stated or units_of_yields(name, values[name])) == "percent" else 1
    return values


def _check_prices(table: Table, hints: Hints) -> None:
    prices = table.values
    as_returns = "if these are returns, give the file as `returns` under [market] (--returns on the command line)"
    as_yields = ', or if they are rates a year, read them as a "yield" in market.series' * bool(hints.kinds)
    _refuse(table, prices <= 0, f"is not a positive price; correct or empty the cell, or, {as_returns}{as_yields}")
    if prices.isna().all(axis=None):
        raise InputError("there are dates but no prices; export the file again")
    is_stated = any(hints.units_of(name) == "price" for name in prices)
    if not is_stated and len(prices) >= 20 and (prices.median() - 1).abs().max() < 0.1:
        jitter = prices.diff().var() / prices.var()  # near 0 for prices, near 2 for returns
        if jitter.median() > 1.2:
            raise InputError(
                'the values jitter around 1, like gross returns; give the file as `returns` with units = "gross", '
                f'or set units = "price" {SET_UNITS}'
            )
    if table.percent_signs & set(prices.columns):
        raise InputError(f"the values are percentages, not prices; {as_returns}{as_yields}")


def _as_returns(table: Table, hints: Hints, unused: pd.DataFrame) -> pd.DataFrame:
    """Return net returns as fractions."""
    written = table.values.mask(table.values.isin([-99.99, -999]))  # the French library's missing marks
    known = {name: stated for name in written if (stated := hints.units_of(name))}
    known |= {name: "fraction" for name in written if name in table.percent_signs}  # they are divided already
    units = pd.Series(units_by_column(written, known, unused, bool(table.percent_signs)))[written.columns]
    returns = written / np.where(units == "percent", 100, 1) - (units == "gross").to_numpy(int)
    _refuse(table, returns < -1, f'is a loss of over 100%; correct it, or set units = "percent" {SET_UNITS}')
    return returns


def _oldest_first(column: pd.Series) -> pd.Series:
    return column[::-1] if len(column) and column.index[0] > column.index[-1] else column


def _warn_of_clashes(series: dict[str, pd.Series]) -> None:
    clashes = [
        f"{asset} on {date.date()}"
        for asset, column in series.items()
        if column.index.has_duplicates
        for date, count in column.groupby(level=0).nunique().items()
        if count > 1
    ]
    if clashes:
        warn(f"some dates have two different values, and the later one was kept: {some_of(clashes)}")


def _one_value_a_date(series: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.DataFrame({asset: column[~column.index.duplicated(keep="last")] for asset, column in series.items()})
