"""Telling, column by column, whether returns and yields are written as fractions, as percentages or gross."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ..errors import InputError, some_of, warn

SET_UNITS = "under [market] (--units on the command line)"
# A column's swing is about its volatility a year, if its values are fractions.
_CALM, _USUAL, _WILD = 0.5, 1.2, 2.0
_HIGHEST_YIELD = 0.5  # as a fraction


def units_by_column(returns: pd.DataFrame, known: Mapping[str, str], unused: pd.DataFrame) -> dict[str, str]:
    """Return "fraction", "percent" or "gross" for each column of returns. The `known` ones need no guess.

    A column that could be either has the units of the others. The file's `unused` columns only break a tie.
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
        found = dict.fromkeys(columns, _of_all(returns[list(columns)], unused))
        for name in (name for name, column in columns.items() if found[name] == "fraction"):
            _check_fractions(name, columns[name])
    if fractions := [name for name, units in found.items() if units == "fraction" and surely_percent]:
        warn(f"returns were read as percentages, but those of {some_of(fractions)} as fractions; if not, set units")
    elif "percent" in found.values():
        warn("returns were read as percentages, since some are below -1")
    return dict.fromkeys(map(str, returns.columns), "fraction") | found | dict(known)


def units_of_yields(name: str, yields: pd.Series, of_returns: Collection[str]) -> str:
    """Return "fraction" or "percent" for rates a year. `of_returns` are the units of the file's returns."""
    if yields.abs().max() > _HIGHEST_YIELD:
        warn(f"the yields of '{name}' were read as percentages, since some are above {_HIGHEST_YIELD}")
        return "percent"
    if yields.abs().max() > _HIGHEST_YIELD / 2 or ("percent" in of_returns and _decimals(yields) <= 2):
        raise _ambiguous(name, yields)
    return "fraction"


def _swing(values: pd.Series | pd.DataFrame) -> float:
    days = np.diff(values.index.unique().sort_values()) / np.timedelta64(1, "D")
    return 1.25 * float(np.nanmean(np.abs(values.to_numpy()))) * np.sqrt(365 / np.median(days) if len(days) else 1)


def _is_surely_percent(column: pd.Series) -> bool:
    return bool(column.min() < -1 and column.max() > 0 and _swing(column) > _WILD)


def _decimals(column: pd.Series) -> int:
    """Return how many decimals the column's numbers have, up to 8."""
    return next((places for places in range(8) if np.allclose(column, column.round(places), 0, 1e-10, True)), 8)


def _beside_percentages(name: str, column: pd.Series, their_decimals: int) -> str:
    """As a percentage, a calm column would hardly move. Cash is like that, but cash does not jitter around 0."""
    jitters = min((column < 0).mean(), (column > 0).mean()) >= 0.1 and column.diff().var() > column.var()
    if not jitters or _swing(column) > _CALM:
        return "percent"
    if _decimals(column) > their_decimals + 1:
        return "fraction"
    if their_decimals <= 3:  # fractions would need more
        return "percent"
    raise _ambiguous(name, column)


def _of_all(returns: pd.DataFrame, unused: pd.DataFrame) -> str:
    """Judge columns together, where none of them is surely in percent."""
    if returns.min(axis=None) >= 0 and np.nanmedian(returns) > 0.5:
        raise InputError(
            "the values look like prices or gross returns; give the file as `prices`, "
            f'or set units = "gross" or "percent" {SET_UNITS}'
        )
    if _swing(returns) < _USUAL:
        return "fraction"
    if any(_is_surely_percent(column.dropna()) for _, column in unused.items()):
        return "percent"
    name = str(returns.abs().mean().idxmax())
    raise _ambiguous(name, returns[name])


def _check_fractions(name: str, column: pd.Series) -> None:
    """A wild asset may stand among fractions, but not a column that is always large and of one sign."""
    if len(column) > 3 and _swing(column) > _USUAL and (column.min() >= 0 or column.max() <= 0):
        raise _ambiguous(name, column)


def _ambiguous(name: str, column: pd.Series) -> InputError:
    return InputError(
        f"values such as {column.iloc[np.nanargmax(column.abs())]:g} in '{name}' may be fractions or percentages; set "
        f'units = "fraction" or "percent" {SET_UNITS}, or by column as in units = {{ "{name}" = "percent" }}. If that '
        'column holds no returns, leave it out of market.assets, or read it as a "yield" or a "level" in market.series'
    )
