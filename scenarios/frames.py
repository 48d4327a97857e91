"""Converting pandas tables from other libraries, such as yfinance or a CRSP reader, to a column for each asset."""

import pandas as pd

from .errors import InputError, some_of
from .reading import words
from .reading.words import best_column, fold

_BARS = {"open", "high", "low", "close"}  # a table with all these columns is the history of one asset
_SHARE_PRICES = "last adjusted and plain closes"  # a key of the attrs of a table of prices


def numeric_table(table: pd.DataFrame | pd.Series, ranking: list[str] = words.PRICE) -> pd.DataFrame:
    """Return a table of floats with one column for each asset, with text as names and with no time zone.

    If an asset has several fields, such as Open and Close, the field that comes first in `ranking` is taken.
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError("give a pandas DataFrame, with a column named for each asset")
    table = _one_field(pd.DataFrame(table), ranking)
    try:
        table = table.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the table must hold only numbers ({error}); make dates its index") from error
    table = table.set_axis(_local_times(table.index))
    return table if table.columns.inferred_type == "string" else table.rename(columns=name_of)


def note_share_prices(prices: pd.DataFrame, plain: pd.DataFrame) -> pd.DataFrame:
    """Store the last `plain` (unadjusted) closes in the attrs of adjusted `prices`, for `last_share_prices` to find."""
    if not plain.empty:
        last = pd.concat([prices.ffill().iloc[-1], plain.ffill().iloc[-1]], axis=1).dropna()
        prices.attrs[_SHARE_PRICES] = dict(zip(last.index, last.to_numpy().tolist(), strict=True))
    return prices


def last_share_prices(prices: pd.DataFrame) -> pd.Series:
    """Return the last price at which each asset traded. The plain close is preferred to the adjusted close."""
    latest = numeric_table(prices, words.PLAIN_PRICE + words.ADJUSTED).ffill().iloc[-1].copy()
    for asset, (adjusted, plain) in prices.attrs.get(_SHARE_PRICES, {}).items():
        if latest.get(asset) == adjusted:  # otherwise the table was cut or changed after it was read
            latest[asset] = plain
    return latest


def _local_times(index: pd.Index) -> pd.Index:
    """Drop time zones and keep local times. In UTC, midnight east of Greenwich would fall on the day before."""
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    if index.inferred_type in ("date", "datetime") or index.dtype.kind == "M":  # Arrow's dates are of that kind
        return pd.DatetimeIndex([pd.Timestamp(moment).tz_localize(None) for moment in index], name=index.name)
    return index


def name_of(label: object) -> object:
    """Return a label that is a whole number, such as a PERMNO, as text. Return any other label unchanged."""
    return f"{label:.0f}" if pd.api.types.is_number(label) and float(label).is_integer() else label  # type: ignore[arg-type]


def _one_field(table: pd.DataFrame, ranking: list[str]) -> pd.DataFrame:
    """Keep only the best field of each asset, such as the adjusted close, in a table that has several fields."""
    columns = table.columns
    if columns.nlevels == 1:
        labels = list(map(str, columns))
        return table.iloc[:, [best_column(labels, ranking)]] if set(map(fold, labels)) >= _BARS else table
    # The level of the fields has the largest share of known headings, or else the fewest labels.
    levels = [list(dict.fromkeys(columns.get_level_values(level))) for level in range(columns.nlevels)]
    known = [sum(fold(str(label)) in words.KEYWORDS for label in level) / len(level) for level in levels]
    field_level = known.index(max(known)) if any(known) else levels.index(min(levels, key=len))
    fields = levels[field_level]
    best = 0 if len(fields) == 1 else best_column(list(map(str, fields)), ranking + words.RETURN)
    if best is None or columns.nlevels > 2:
        raise InputError(f"the columns have several levels, such as {some_of(fields)}; select one field")
    return table.xs(fields[best], axis=1, level=field_level)
