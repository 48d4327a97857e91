"""Price and return files as one table: a row a date, oldest first, and a column an asset."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import as_file, files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, check_asset_names, check_size, located, some_of, warn
from .cells import read_sheets
from .currencies import check_one_currency
from .dated import NoTable
from .hints import Hints
from .layout import Layout, Table
from .reshaping import side_by_side, with_joined_dates

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
ROLES = ("date", "symbol", "value", "currency")  # of the columns that a user may name
_ONE_CURRENCY = (
    "convert the prices, or list those of one currency in market.assets; if they are converted or hedged already, set "
    "columns = { currency = false }"
)
_SET_UNITS = "under [market] (--units on the command line)"


class MarketData(NamedTuple):
    table: pd.DataFrame
    currencies: dict[str, set[str]]  # the marks that the files show for each column
    accounts: list[str]  # of the files that have columns which were not read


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
        A row for each date, oldest first, and a column for each asset, with NaN where it has no price.
    """
    return read_market(paths, False, Hints(date_order, decimal, units, columns or {}, sheet, encoding)).table


def read_returns(
    paths: Paths,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    units: str | None = None,
    columns: Mapping[str, str | bool] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read returns, from the same kinds of file as `read_prices`.

    Args:
        paths: One file or several.
        date_order: "dmy", "mdy" or "ymd", where the dates leave it open.
        decimal: "." or ",", where the numbers leave it open.
        units: How the files write +5%, where that is unclear: "fraction" for 0.05, "percent" for 5, "gross" for 1.05.
        columns: As for `read_prices`.
        sheet: Likewise.
        encoding: Likewise.

    Returns:
        Net returns as fractions, with a row for each date, oldest first, and a column for each asset.
    """
    return read_market(paths, True, Hints(date_order, decimal, units, columns or {}, sheet, encoding)).table


def example_prices(index: bool = False) -> pd.DataFrame:
    """Month-end prices of 20 S&P 500 stocks from 1990 to 2022. They are stale and all survivors: for examples only.

    Args:
        index: Whether to give the index instead, as a benchmark.
    """
    with as_file(files("hedgetree.scenarios") / "data" / f"sp500-{'index' if index else 'stocks'}.csv") as path:
        return read_prices(path)


def read_market(
    paths: Paths, returns: bool, hints: Hints, verbatim: Callable[[str], bool] = lambda name: False
) -> MarketData:
    """Prices or returns. The columns that are `verbatim` need be neither, and are taken as they stand."""
    hints.check_roles(ROLES)
    if hints.units is not None and returns == (hints.units == "price"):
        raise InputError(f"units = '{hints.units}' does not fit {'returns' if returns else 'prices'}; remove it")
    series: dict[str, list[pd.Series]] = {}
    currencies: dict[str, set[str]] = {}
    accounts = []
    for path in [Path(paths)] if isinstance(paths, str | os.PathLike) else map(Path, paths):
        with located(path):
            for table in _tables(path, returns, hints):
                values = _in_units(table, returns, hints.units, verbatim)
                check_size(0, 0, len(values.columns))
                check_asset_names(values.columns)
                for asset, column in values.items():
                    series.setdefault(str(asset), []).append(_oldest_first(column.dropna()))
                    currencies.setdefault(str(asset), set()).update(table.currencies.get(str(asset), ()))
                if table.account:
                    accounts.append(f"{path}: {table.account}")
            used = {f"'{name}'": own for name, own in currencies.items() if not verbatim(name)}
            check_one_currency(used, _ONE_CURRENCY)
    if not series:
        raise InputError("no file was given; name at least one")
    frame = pd.DataFrame(_one_value_a_date({asset: pd.concat(parts) for asset, parts in series.items()}))
    return MarketData(frame.sort_index().rename_axis("date"), currencies, list(dict.fromkeys(accounts)))


def _tables(path: Path, returns: bool, hints: Hints) -> list[Table]:
    """The file's first table, or all of them where a workbook has a sheet for each asset."""
    sheets = read_sheets(path, hints.sheet, hints.encoding)
    name = re.sub(r"[ _-]Historical[ _-]Data.*$", "", path.stem)
    tables, failures = {}, []
    for sheet in sheets:
        try:
            blocks = side_by_side(with_joined_dates(sheet, hints.assets), name)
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
    return table._replace(values=table.values.rename(columns={old: new}), currencies=currencies)


def _refuse(table: Table, wrong: pd.DataFrame, fault: str) -> None:
    if wrong.any(axis=None):
        row, column = np.argwhere(wrong.to_numpy())[0]
        when, asset = table.values.index[row].date(), table.values.columns[column]
        raise InputError(f"line {table.lines[row]}, '{asset}' on {when}: {table.values.iat[row, column]:g} {fault}")


def _in_units(table: Table, returns: bool, units: str | None, verbatim: Callable[[str], bool]) -> pd.DataFrame:
    convert = _as_returns if returns else _as_prices
    standing = np.array([verbatim(str(name)) for name in table.values.columns], bool)
    if not standing.any():
        return convert(table, units)
    values = table.values.copy()
    if not standing.all():  # a percent sign among prices belongs to a series
        quotes = table._replace(values=values.loc[:, ~standing], percent_signs=table.percent_signs and returns)
        values.loc[:, ~standing] = convert(quotes, units).to_numpy()
    return values


def _as_prices(table: Table, units: str | None) -> pd.DataFrame:
    prices = table.values
    as_returns = "if these are returns, give the file as `returns` under [market] (--returns on the command line)"
    _refuse(table, prices <= 0, f"is not a positive price; correct or empty the cell, or, {as_returns}")
    if prices.isna().all(axis=None):
        raise InputError("there are dates but no prices; export the file again")
    if units is None and len(prices) >= 20 and (prices.median() - 1).abs().max() < 0.1:
        jitter = prices.diff().var() / prices.var()  # near 0 for prices, near 2 for returns
        if jitter.median() > 1.2:
            raise InputError(
                'the values jitter around 1, like gross returns; give the file as `returns` with units = "gross", '
                f'or set units = "price" {_SET_UNITS}'
            )
    if table.percent_signs:
        raise InputError(f"the values are percentages, not prices; {as_returns}")
    return prices


def _as_returns(table: Table, units: str | None) -> pd.DataFrame:
    returns = table.values.mask(table.values.isin([-99.99, -999]))  # the French library's missing marks
    units = "fraction" if table.percent_signs else units or _units_of(returns)
    returns = returns / 100 if units == "percent" else returns - (units == "gross")
    _refuse(table, returns < -1, f'is a loss of over 100%; correct it, or set units = "percent" {_SET_UNITS}')
    return returns


def _units_of(returns: pd.DataFrame) -> str:
    values = returns.to_numpy()[returns.notna().to_numpy()]
    if not len(values):
        raise InputError("there are dates but no returns; export the file again")
    if values.min() >= 0 and np.median(values) > 0.5:
        raise InputError(
            "the values look like prices or gross returns; give the file as `prices`, "
            f'or set units = "gross" or "percent" {_SET_UNITS}'
        )
    days = np.diff(returns.index.unique().sort_values()) / np.timedelta64(1, "D")
    yearly_swing = 1.25 * np.abs(values).mean() * np.sqrt(365 / np.median(days) if len(days) else 1)
    if yearly_swing < 1.2:
        return "fraction"
    if values.min() < -1 and yearly_swing > 2:
        warn("returns were read as percentages, since some are below -1")
        return "percent"
    raise InputError(
        f"returns such as {values[np.abs(values).argmax()]:g} may be fractions or percentages; "
        f'set units = "fraction" or "percent" {_SET_UNITS}'
    )


def _oldest_first(column: pd.Series) -> pd.Series:
    return column[::-1] if len(column) and column.index[0] > column.index[-1] else column


def _one_value_a_date(series: dict[str, pd.Series]) -> dict[str, pd.Series]:
    clashes = [
        f"{asset} on {date.date()}"
        for asset, column in series.items()
        if column.index.has_duplicates
        for date, count in column.groupby(level=0).nunique().items()
        if count > 1
    ]
    if clashes:
        warn(f"some dates have two different values, and the later one was kept: {some_of(clashes)}")
    return {asset: column[~column.index.duplicated(keep="last")] for asset, column in series.items()}
