"""Telling, column by column, whether returns and yields are written as fractions, as percentages or gross."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import InputError, some_of, warn

SET_UNITS = "under [market] (--units on the command line)"
# A column's swing is about its volatility a year, if its values are fractions.
_CALM, _USUAL, _WILD = 0.5, 1.2, 2.0
_HIGHEST_YIELD = 0.5  # as a fraction
_HIGHEST_MEAN, _STANDARD_ERRORS = 0.4, 6  # a year; and by how much a mean must be above 0 to be no luck


def units_by_column(
    returns: pd.DataFrame, known: Mapping[str, str], unused: pd.DataFrame, has_percent_signs: bool
) -> dict[str, str]:
    """Return "fraction", "percent" or "gross" for each column of returns. The `known` ones need no guess.

    A column that could be either has the units of the others. The file's `unused` columns, and percent signs
    elsewhere in the file, only break a tie.
    """
    columns = {str(name): column.dropna() for name, column in returns.items() if name not in known}
    columns = {name: column for name, column in columns.items() if len(column)}
    if not columns and not known:
        raise InputError("there are dates but no returns; export the file again")
    surely_percent = [name for name, column in columns.items() if _is_surely_percent(column)]
    if surely_percent or not columns:
        peers = max((_decimals(columns[name]) for name in surely_percent), default=0)
        found = {name: _beside_percentages(name, column, peers) for name, column in columns.items()}
    else:
        file_has_percent = has_percent_signs or "percent" in known.values()
        file_has_percent |= any(_is_surely_percent(column.dropna()) for _, column in unused.items())
        found = dict.fromkeys(columns, _of_all(returns[list(columns)], file_has_percent))
        for name in (name for name, column in columns.items() if found[name] == "fraction"):
            _check_fractions(name, columns[name], file_has_percent)
    if fractions := [name for name, units in found.items() if units == "fraction" and surely_percent]:
        warn(f"returns were read as percentages, but those of {some_of(fractions)} as fractions; if not, set units")
    elif "percent" in found.values():
        warn("returns were read as percentages, since some are below -1")
    return dict.fromkeys(map(str, returns.columns), "fraction") | found | dict(known)


def units_of_yields(name: str, yields: pd.Series) -> str:
    """Return "fraction" or "percent" for rates a year. Fractions need more than two decimals."""
    if yields.abs().max() > _HIGHEST_YIELD:
        warn(f"the yields of '{name}' were read as percentages, since some are above {_HIGHEST_YIELD}")
        return "percent"
    if yields.abs().max() > _HIGHEST_YIELD / 2 or _decimals(yields) <= 2:
        raise _ambiguous(name, yields)
    return "fraction"


def _rows_a_year(values: pd.Series | pd.DataFrame) -> float:
    days = np.diff(values.index.unique().sort_values()) / np.timedelta64(1, "D")
    return 365 / float(np.median(days)) if len(days) else 1.0


def _swing(values: pd.Series | pd.DataFrame) -> float:
    return 1.25 * float(np.nanmean(np.abs(values.to_numpy()))) * np.sqrt(_rows_a_year(values))


def _is_too_good(column: pd.Series) -> bool:
    """Say whether, as fractions, these returns would be higher and steadier than those of any asset."""
    is_steady = len(column) >= 10 and column.mean() > _STANDARD_ERRORS * column.sem()
    return bool(is_steady and column.mean() * _rows_a_year(column) > _HIGHEST_MEAN)


def _is_surely_percent(column: pd.Series) -> bool:
    return bool(column.min() < -1 and column.max() > 0 and _swing(column) > _WILD)


def _decimals(column: pd.Series) -> int:
    """Return how many decimals the column's numbers have, up to 8."""
    return next((places for places in range(8) if np.allclose(column, column.round(places), 0, 1e-10, True)), 8)


def _beside_percentages(name: str, column: pd.Series, their_decimals: int) -> str:
    """As a percentage, a calm column would hardly move. Cash is like that, but cash does not jitter around 0."""
    jitters = min((column < 0).mean(), (column > 0).mean()) >= 0.1 and column.diff().var() > column.var()
    if not jitters or _swing(column) > _CALM or _is_too_good(column):
        return "percent"
    if _decimals(column) > their_decimals + 1:
        return "fraction"
    if their_decimals <= 3:  # fractions would need more
        return "percent"
    raise _ambiguous(name, column)


def _of_all(returns: pd.DataFrame, file_has_percent: bool) -> str:
    """Judge columns together, where none of them is surely in percent."""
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


def _check_fractions(name: str, column: pd.Series, file_has_percent: bool) -> None:
    """A wild asset may stand among fractions, but not one of one sign, or one that is written as percentages are."""
    is_one_sided = len(column) > 3 and _swing(column) > _USUAL and (column.min() >= 0 or column.max() <= 0)
    looks_like_percent = file_has_percent and _swing(column) > _CALM and _decimals(column) <= 3
    if is_one_sided or looks_like_percent or _is_too_good(column):
        raise _ambiguous(name, column)


def _ambiguous(name: str, column: pd.Series) -> InputError:
    return InputError(
        f"values such as {column.iloc[np.nanargmax(column.abs())]:g} in '{name}' may be fractions or percentages; set "
        f'units = "fraction" or "percent" {SET_UNITS}, or by column as in units = {{ "{name}" = "percent" }}. If that '
        f'column holds rates a year, write series = {{ "{name}" = "yield" }}; if it holds neither, leave it out of '
        "market.assets"
    )
