"""Tables as other libraries give them, such as yfinance and the readers of CRSP."""

import pandas as pd

from .errors import InputError, some_of
from .reading import words
from .reading.words import best_column, fold

_BARS = {"open", "high", "low", "close"}
_SHARE_PRICES = "last adjusted and plain closes"  # a key of the attrs of a table of prices


def numeric_table(table: pd.DataFrame | pd.Series, ranking: list[str] = words.PRICE) -> pd.DataFrame:
    """Return a column of floats for each asset, named by text. Of several fields, the first in `ranking` is taken."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError("give a pandas DataFrame, with a column named for each asset")
    table = _one_field(pd.DataFrame(table), ranking)
    try:
        table = table.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the table must hold numbers alone ({error}); make dates its index") from error
    table = table.set_axis(_local_times(table.index))
    return table if table.columns.inferred_type == "string" else table.rename(columns=name_of)


def note_share_prices(prices: pd.DataFrame, plain: pd.DataFrame) -> pd.DataFrame:
    """Note on a table of adjusted prices, for `last_share_prices`, the last `plain` close of some of its assets."""
    if not plain.empty:
        last = pd.concat([prices.ffill().iloc[-1], plain.ffill().iloc[-1]], axis=1).dropna()
        prices.attrs[_SHARE_PRICES] = dict(zip(last.index, last.to_numpy().tolist(), strict=True))
    return prices


def last_share_prices(prices: pd.DataFrame) -> pd.Series:
    """Return what a share of each asset last traded at: the plain close if that is known, and not an adjusted one."""
    latest = numeric_table(prices, words.PLAIN_PRICE + words.ADJUSTED).ffill().iloc[-1].copy()
    for asset, (adjusted, plain) in prices.attrs.get(_SHARE_PRICES, {}).items():
        if latest.get(asset) == adjusted:  # or else the table has been cut or changed since
            latest[asset] = plain
    return latest


def _local_times(index: pd.Index) -> pd.Index:
    """As their own clocks show them. In UTC, midnight east of Greenwich would fall on the day before."""
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    if index.inferred_type in ("date", "datetime") or index.dtype.kind == "M":  # Arrow's dates are of that kind
        return pd.DatetimeIndex([pd.Timestamp(moment).tz_localize(None) for moment in index], name=index.name)
    return index


def name_of(label: object) -> object:
    """A whole number, such as a PERMNO, as text."""
    return f"{label:.0f}" if pd.api.types.is_number(label) and float(label).is_integer() else label  # type: ignore[arg-type]


def _one_field(table: pd.DataFrame, ranking: list[str]) -> pd.DataFrame:
    columns = table.columns
    if columns.nlevels == 1:
        labels = list(map(str, columns))
        return table.iloc[:, [best_column(labels, ranking)]] if set(map(fold, labels)) >= _BARS else table
    levels = [list(dict.fromkeys(columns.get_level_values(level))) for level in range(columns.nlevels)]
    known = [sum(fold(str(label)) in words.KEYWORDS for label in own) / len(own) for own in levels]
    level = known.index(max(known)) if any(known) else min(range(len(levels)), key=lambda own: len(levels[own]))
    best = 0 if len(levels[level]) == 1 else best_column(list(map(str, levels[level])), ranking + words.RETURN)
    if best is None or columns.nlevels > 2:
        raise InputError(f"the columns have several levels, such as {some_of(levels[level])}; select one field")
    return table.xs(levels[level][best], axis=1, level=level)
