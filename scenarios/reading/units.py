"""Deciding, column by column, whether +5% is written as a fraction (0.05), in percent (5) or gross (1.05).

The main evidence is a column's *swing*: roughly the yearly volatility that its values would have as fractions. A column
that remains ambiguous is refused, since a wrong guess would be wrong by a factor of 100.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import InputError, some_of, warn

SET_UNITS = "under [market] (--units on the command line)"
# Most assets have a swing below _CALM, a whole table of fractions stays below _USUAL, and few assets exceed _WILD.
_CALM, _USUAL, _WILD = 0.5, 1.2, 2.0
_HIGHEST_YIELD = 0.5  # a larger yield is taken to be in percent
# No asset returns over 40% a year so steadily that its mean lies six standard errors above 0.
_HIGHEST_MEAN, _STANDARD_ERRORS = 0.4, 6
_FEW_DECIMALS = 3  # percentages are rounded to at most this many decimals, whereas fractions need more


def units_by_column(
    returns: pd.DataFrame, known: Mapping[str, str], unused: pd.DataFrame, has_percent_signs: bool
) -> dict[str, str]:
    """Return "fraction", "percent" or "gross" for each column of returns. `known` holds the units that are certain.

    A column that could be in either unit takes the units of the other columns. The file's `unused` columns, and
    percent signs elsewhere in the file, only break a tie.
    """
    columns = {str(name): column.dropna() for name, column in returns.items() if name not in known and column.count()}
    if not columns and not known:
        raise InputError("there are dates but no returns; export the file again")
    surely_percent = [name for name, column in columns.items() if _is_surely_percent(column)]
    if surely_percent or not columns:
        their_decimals = max((_decimals(columns[name]) for name in surely_percent), default=0)
        guessed = {name: _beside_percentages(name, column, their_decimals) for name, column in columns.items()}
    else:
        file_has_percent = has_percent_signs or "percent" in known.values()
        file_has_percent |= any(_is_surely_percent(column.dropna()) for _, column in unused.items())
        guessed = dict.fromkeys(columns, _common_units(returns[list(columns)], file_has_percent))
        for name, column in columns.items():
            if guessed[name] == "fraction" and not _may_be_fractions(column, file_has_percent):
                raise _ambiguous(name, column)
    if fractions := [name for name, units in guessed.items() if units == "fraction" and surely_percent]:
        warn(f"returns were read as percentages, but those of {some_of(fractions)} as fractions; if not, set units")
    elif "percent" in guessed.values():
        warn("returns were read as percentages, since some are below -1")
    return dict.fromkeys(map(str, returns.columns), "fraction") | guessed | dict(known)


def units_of_yields(name: str, yields: pd.Series) -> str:
    """Return "fraction" or "percent" for a column of yearly rates. Fractions need more than two decimals."""
    if yields.abs().max() > _HIGHEST_YIELD:
        warn(f"the yields of '{name}' were read as percentages, since some are above {_HIGHEST_YIELD}")
        return "percent"
    if yields.abs().max() > _HIGHEST_YIELD / 2 or _decimals(yields) <= 2:
        raise _ambiguous(name, yields)
    return "fraction"


def _rows_a_year(values: pd.Series | pd.DataFrame) -> float:
    """Return the number of rows in a year, judged by the median gap between the dates."""
    days = np.diff(values.index.unique().sort_values()) / np.timedelta64(1, "D")
    return 365 / float(np.median(days)) if len(days) else 1.0


def _swing(values: pd.Series | pd.DataFrame) -> float:
    """Return 1.25 × mean |value| × √(rows a year). A normal variable with mean 0 has σ ≈ 1.25 × mean |value|."""
    return 1.25 * float(np.nanmean(np.abs(values.to_numpy()))) * np.sqrt(_rows_a_year(values))


def _is_too_good(column: pd.Series) -> bool:
    """Return whether, as fractions, these returns would be higher and steadier than those of any asset."""
    is_steady = len(column) >= 10 and column.mean() > _STANDARD_ERRORS * column.sem()
    return bool(is_steady and column.mean() * _rows_a_year(column) > _HIGHEST_MEAN)


def _is_surely_percent(column: pd.Series) -> bool:
    """Return whether, as fractions, these returns would lose over 100% and be more volatile than any asset."""
    return bool(column.min() < -1 and column.max() > 0 and _swing(column) > _WILD)


def _decimals(column: pd.Series) -> int:
    """Return how many decimals the column's numbers have, up to 8."""
    return next((places for places in range(8) if np.allclose(column, column.round(places), 0, 1e-10, True)), 8)


def _beside_percentages(name: str, column: pd.Series, their_decimals: int) -> str:
    """Return the units of a column in a table whose other columns are surely in percent, with `their_decimals`.

    The column is in percent too, unless it would then hardly move while jittering around 0, which not even cash does.
    The number of decimals decides such a case.
    """
    jitters = min((column < 0).mean(), (column > 0).mean()) >= 0.1 and column.diff().var() > column.var()
    if not jitters or _swing(column) > _CALM or _is_too_good(column):
        return "percent"
    if _decimals(column) > their_decimals + 1:
        return "fraction"
    if their_decimals <= _FEW_DECIMALS:
        return "percent"
    raise _ambiguous(name, column)


def _common_units(returns: pd.DataFrame, file_has_percent: bool) -> str:
    """Return one unit for all the columns of a table in which no column is surely in percent."""
    if returns.min(axis=None) >= 0 and np.nanmedian(returns) > 0.5:
        raise InputError(
            "the values look like prices or gross returns; give the file as `prices`, "
            f'or set units = "gross" or "percent" {SET_UNITS}'
        )
    if _swing(returns) < _USUAL:
        return "fraction"
    if file_has_percent:
        return "percent"
    name = str(returns.abs().mean().idxmax())
    raise _ambiguous(name, returns[name])


def _may_be_fractions(column: pd.Series, file_has_percent: bool) -> bool:
    """Return whether a column is plausible as fractions.

    A volatile column is plausible, unless its values all have one sign or are rounded as percentages are.
    """
    is_one_sided = len(column) > 3 and _swing(column) > _USUAL and (column.min() >= 0 or column.max() <= 0)
    looks_like_percent = file_has_percent and _swing(column) > _CALM and _decimals(column) <= _FEW_DECIMALS
    return not (is_one_sided or looks_like_percent or _is_too_good(column))


def _ambiguous(name: str, column: pd.Series) -> InputError:
    """Return the error that asks the user to state a column's units."""
    return InputError(
        f"values such as {column.iloc[np.nanargmax(column.abs())]:g} in '{name}' may be fractions or percentages; set "
        f'units = "fraction" or "percent" {SET_UNITS}, or by column as in units = {{ "{name}" = "percent" }}. If that '
        f'column holds rates a year, write series = {{ "{name}" = "yield" }}; if it holds neither, leave it out of '
        "market.assets"
    )
