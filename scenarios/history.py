"""Turning a table of dated quotes into one return for each period, and reporting whatever is left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .errors import InputError, some_of, warn
from .frames import numeric_table
from .periods import CALENDAR, LONGEST_HOLIDAY, days_a_year_of, for_a_period, part_periods, periods_a_year
from .tree import columns_of

MIN_RETURNS = 10  # complete periods, below which means and covariances are not worth estimating
_LEFT_OUT = "periods left out"  # a key in the returns' attrs, from which a backtest learns of the gaps
_HOLIDAYS = {"day": np.inf, "week": 1, "month": 5, "quarter": 6, "year": 7}  # days that a full period may lack
_SPLITS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100])  # the usual ratios of stock splits
# A split is suspected only in a move of over 0.35 in logarithms, just under 3 for 2, and of over 15 median moves.
_SMALLEST_SPLIT, _SPLIT_IN_MOVES = 0.35, 15
_SHORTEST_PADDING = 3  # repeats of a price
_LONGEST_IN_CASH = 270  # days for which a fund may truly return nothing, between other returns
_BY_CHANCE = 1e-5  # a run of equal prices that is less likely than this was filled in
# A column with less yearly volatility, or a smaller share of falling moves, may truly stand still, as bills do.
_LEAST_VOLATILITY, _FEWEST_FALLS = 0.005, 0.15


class Conversion(NamedTuple):
    """The settings by which a table's columns become returns. `period_returns` describes the first five fields."""

    period: str
    returns: bool
    amounts: Sequence[str]
    levels: Sequence[str]
    yields: Sequence[str]
    days_a_year: int | None = None
    # These are off only to resume a checkpoint of an earlier release, which read its history without them.
    checks_gaps_and_live_quotes: bool = True
    checks_coverage: bool = True


def period_returns(
    table: pd.DataFrame,
    period: str = "month",
    *,
    returns: bool = False,
    amounts: Sequence[str] = (),
    levels: Sequence[str] = (),
    yields: Sequence[str] = (),
) -> pd.DataFrame:
    """Turn dated quotes into one return for each period, in the form that `ReturnModel` takes.

    A period is left out if some asset's quotes do not cover it in full. An asset is left out if its quotes end early or
    stop moving. Each omission brings an `InputWarning`.

    Args:
        table: Prices, with dates as the index and a column for each asset. The dates may be more frequent than the
            period. If each ticker has several fields, as in a table from yfinance, the adjusted close is taken. Column
            labels that are whole numbers become text.
        period: The length of a period: "day", "week", "month", "quarter" or "year".
        returns: Whether the table holds net returns in place of prices. Returns are compounded over each period.
        amounts: The names of the columns that hold money, such as pay. They are summed over each period.
        levels: The names of the columns whose last value in each period is taken unchanged, such as a signal.
        yields: The names of the columns that hold a yearly rate, such as the yield of bills, with 0.04 for 4%. The rate
            is averaged over each period, and converted to the return for one period that compounds to it.

    Returns:
        Net returns, 0.05 for +5%, with a row for each period, dated by the period's last quote.

    Example:
        quarterly = period_returns(example_prices(), "quarter")
    """
    return converted(table, Conversion(period, returns, amounts, levels, yields))


def converted(table: pd.DataFrame, how: Conversion) -> pd.DataFrame:
    """Return `period_returns` of a table, under settings that may also be those of an earlier release."""
    period = how.period
    series = [*how.amounts, *how.levels, *how.yields]
    table = _dated_table(table, period)
    columns_of(series, list(table.columns), "series")
    quotes = table.drop(columns=series)
    if not how.returns:
        if (quotes <= 0).any(axis=None):
            raise InputError(f"'{(quotes <= 0).any().idxmax()}' has a price of 0 or less; correct it, or make it NaN")
        _warn_of_splits(quotes)
    if how.checks_coverage:
        quotes = _without_padding(quotes, how.returns)
    if period == "day":
        _warn_of_shifted_days(quotes)

    buckets = table.index.to_period(CALENDAR[period])  # the period of each row
    ends = table.index.to_series().groupby(buckets).last()  # the date of each period's last row
    is_part = part_periods(quotes, period, needs_every_row=how.returns) & how.checks_coverage
    result = _returns_of(quotes, is_part, how).join(_series_of(table[series], how))
    if _last_period_is_unfinished(buckets, ends, how):
        warn(f"the last {period}, to {ends.iloc[-1].date()}, is unfinished and was left out of the history")
        result = result.iloc[:-1]
    if how.returns and len(quotes.columns) and result[quotes.columns].iloc[:1].isna().all(axis=None):
        warn(f"the first {period}, to {ends.iloc[0].date()}, is not whole and was left out of the history")
        result = result.iloc[1:]
    complete = _complete(_still_listed(result, is_part, period), period)
    dated = complete.set_axis(pd.DatetimeIndex(ends[complete.index], name="date"))
    dated.attrs[_LEFT_OUT] = [str(missing.end_time.date()) for missing in result.index.difference(complete.index)]
    return dated


def _dated_table(table: pd.DataFrame, period: str) -> pd.DataFrame:
    """Return the table as numbers, sorted by date. Refuse a table whose dates are too far apart for the period."""
    days_a_period = 365 / periods_a_year(period)
    table = numeric_table(table)
    if isinstance(table.index, pd.PeriodIndex):
        table = table.set_axis(table.index.to_timestamp(how="end").normalize())
    if not isinstance(table.index, pd.DatetimeIndex) or table.empty:
        raise InputError("the table needs a row for each date, with the dates as its index; use pandas.to_datetime")
    table = table.sort_index(kind="stable").dropna(how="all")
    days = np.median(np.diff(table.index.unique()) / np.timedelta64(1, "D")) if table.index.nunique() > 1 else 0
    if days > 1.5 * max(days_a_period, 2):  # the margin allows for weekends and holidays
        raise InputError(f'quotes are {days:.0f} days apart, too far for period = "{period}"; use a longer period')
    return table


def _without_padding(table: pd.DataFrame, returns: bool) -> pd.DataFrame:
    """Replace padding by NaN. Padding is a long run in which a risky asset does not move, as after a delisting.

    `returns` says whether the table holds returns or prices.
    """
    table, descriptions = table.copy(), []
    for position, (name, column) in enumerate(list(table.items())):
        rows = np.flatnonzero(column.notna())
        quotes, dates = column.to_numpy()[rows], table.index[rows]
        moves = quotes if returns else np.diff(np.log(quotes))
        for start, stop in _padded_runs(moves, dates[len(quotes) - len(moves) :]):
            if returns and start > 0 and stop < len(moves) and (dates[stop] - dates[start]).days < _LONGEST_IN_CASH:
                continue
            # The first of the equal prices is real, unless the run was filled in backward from a listing.
            padded = slice(start, stop) if returns or start == 0 else slice(start + 1, stop + 1)
            table.iloc[rows[padded], position] = np.nan
            descriptions.append(f"{name} from {dates[padded][0].date()} to {dates[padded][-1].date()}")
    if descriptions:
        warn(f"quotes that never move were taken for filled-in gaps, and treated as missing: {some_of(descriptions)}")
    return table


def _padded_runs(moves: np.ndarray, dates: pd.DatetimeIndex) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of zero moves that is too long to be chance."""
    starts, stops = np.flatnonzero(np.diff(np.r_[False, moves == 0, False])).reshape(-1, 2).T
    lengths = stops - starts
    nonzero = moves[moves != 0]
    if not (lengths >= _SHORTEST_PADDING).any() or len(nonzero) < _SHORTEST_PADDING:
        return []
    moves_a_year = 365 * len(moves) / max((dates[-1] - dates[0]).days, 1)
    if nonzero.std() * np.sqrt(moves_a_year) < _LEAST_VOLATILITY or (nonzero < 0).mean() < _FEWEST_FALLS:
        return []
    # Estimate the chance of one zero move from the other runs, apart from runs at either end of the history.
    inner_lengths = np.where((starts > 0) & (stops < len(moves)), lengths, 0)
    other_zeros = inner_lengths.sum() - inner_lengths
    chance = ((other_zeros + 1) / (other_zeros + len(nonzero) + 2)) ** lengths
    outlasts_holidays = (dates[stops - 1] - dates[starts]).days >= LONGEST_HOLIDAY
    is_padded = (lengths >= _SHORTEST_PADDING) & (chance < _BY_CHANCE) & outlasts_holidays
    return list(zip(starts[is_padded].tolist(), stops[is_padded].tolist(), strict=True))


def _returns_of(quotes: pd.DataFrame, is_part: pd.DataFrame, how: Conversion) -> pd.DataFrame:
    """Return net returns, (periods, columns), with NaN wherever the quotes do not cover a whole period."""
    buckets = quotes.index.to_period(CALENDAR[how.period])
    if how.returns:
        return ((1 + quotes).groupby(buckets).prod(min_count=1) - 1).mask(is_part)
    closes = quotes.groupby(buckets).last().mask(is_part)
    if how.period != "day":  # a gap must not join two periods into one return
        closes = closes.reindex(pd.period_range(buckets[0], buckets[-1]))
        return (closes / closes.shift() - 1).iloc[1:]
    closes = closes.ffill(limit=4)  # one market's holiday is another's trading day
    daily = closes / closes.shift() - 1
    return (_without_long_gaps(daily) if how.checks_gaps_and_live_quotes else daily).iloc[1:]


def _series_of(table: pd.DataFrame, how: Conversion) -> pd.DataFrame:
    """Return the values of the amounts, the levels and the yields in each period, (periods, columns)."""
    by_period = table.groupby(table.index.to_period(CALENDAR[how.period]))
    is_part = part_periods(table[list(how.amounts)], how.period, needs_every_row=True) & how.checks_coverage
    yearly = by_period[list(how.yields)].mean()
    if (is_wrong := (yearly <= -1) | (yearly.median() > 1)).any(axis=None):
        raise InputError(f"the yields of '{is_wrong.any().idxmax()}' are not fractions; write 0.04 for 4% a year")
    year = periods_a_year(how.period, how.days_a_year or days_a_year_of(table.index))
    sums = by_period[list(how.amounts)].sum(min_count=1).mask(is_part)
    return pd.concat([sums, by_period[list(how.levels)].last(), yearly.map(for_a_period, periods=year)], axis=1)


def first_missing(returns: pd.DataFrame, period: str, after: pd.Timestamp) -> pd.Timestamp | None:
    """Return a day in the first period after `after` that lacks a complete row of returns, or None if none does."""
    dates = returns.loc[after:].dropna().index
    missing = [pd.Timestamp(date) for date in returns.attrs.get(_LEFT_OUT, ())]
    missing += list(returns.index[returns.isna().any(axis=1)])
    if period != "day":  # a missing day may have been a holiday
        present = dates.to_period(CALENDAR[period])
        missing += list(pd.period_range(present[0], present[-1]).difference(present).end_time.normalize())
    return min((date for date in missing if after < date <= returns.index[-1]), default=None)


def returns_as_held(prices: pd.DataFrame, period: str) -> pd.DataFrame:
    """Return what a holder of each asset earns in each period, (periods, assets), with no period left out.

    An asset keeps its last price through a gap in its quotes, and catches up after the gap.
    """
    prices = numeric_table(prices).sort_index(kind="stable").dropna(how="all")
    buckets = prices.index.to_period(CALENDAR[period])
    closes, ends = prices.groupby(buckets).last(), prices.index.to_series().groupby(buckets).last()
    if period != "day":
        closes = closes.reindex(pd.period_range(buckets[0], buckets[-1]))
        ends = ends.reindex(closes.index).fillna(closes.index.end_time.normalize().to_series(closes.index))
    closes = closes.ffill().set_axis(pd.DatetimeIndex(ends, name="date"))
    return (closes / closes.shift() - 1).iloc[1:]


def _last_period_is_unfinished(buckets: pd.PeriodIndex, ends: pd.Series, how: Conversion) -> bool:
    """Return whether the quotes stop before the end of their last period.

    `buckets` is the period of each row, and `ends` is the date of each period's last row.
    """
    lengths = ends.diff().dt.days.dropna()
    if len(lengths) > 1 and lengths.median() - lengths.iloc[-1] > _HOLIDAYS[how.period]:
        return True
    # Vendors date each month's row by its first day, and add a live quote under today's date.
    rows = buckets.value_counts().sort_index()
    has_live_quote = how.checks_gaps_and_live_quotes and rows.iloc[-1] > 1 and rows.median() == 1
    days_left = (buckets[-1].end_time - ends.iloc[-1]).days
    return has_live_quote and days_left > _HOLIDAYS[how.period] + (1 if how.period == "week" else 0)


def _without_long_gaps(daily: pd.DataFrame) -> pd.DataFrame:
    """Replace by NaN each daily return that spans a gap longer than any holiday."""
    days = daily.index.to_timestamp().to_series(daily.index).diff().dt.days
    if not (too_long := days > LONGEST_HOLIDAY).any():
        return daily
    gaps = (f"{length:.0f} days to {date}" for date, length in days[too_long].items())
    warn(f"returns that span long gaps in the quotes are not daily returns, and were left out: {some_of(gaps)}")
    return daily.mask(too_long, axis=0)


def _warn_of_shifted_days(table: pd.DataFrame) -> None:
    """Warn if some assets seem to be dated a day early, as happens when local midnight is converted to UTC."""
    quotes = table.notna().groupby(table.index.day_of_week).sum().reindex(range(7), fill_value=0)
    has_fridays, has_sundays = (quotes.loc[day] > quotes.max() / 4 for day in (4, 6))  # Monday is 0
    if (early := table.columns[has_sundays & ~has_fridays]).size and (has_fridays & ~has_sundays).any():
        warn(
            f"the quotes of {some_of(early)} fall on Sunday to Thursday, and others' on Monday to Friday; if a time "
            "zone has shifted them, their daily correlations are wrong, so give local dates or use a longer period"
        )


def _still_listed(returns: pd.DataFrame, is_part: pd.DataFrame, period: str) -> pd.DataFrame:
    """Drop the columns that have no quotes in the last two periods, unless that is true of every column."""
    is_quoted = returns.notna() | is_part.reindex(index=returns.index, columns=returns.columns, fill_value=False)
    gone = returns.columns[~is_quoted.tail(2).any()]
    if len(gone) in (0, len(returns.columns)):
        return returns
    warn(f"these columns were left out for having no quotes in the last two {period}s: {some_of(gone)}")
    return returns.drop(columns=gone)


def _complete(returns: pd.DataFrame, period: str) -> pd.DataFrame:
    """Keep the periods in which every column has a value. Refuse a history that has too few such periods."""
    complete, missing = returns.dropna(), returns.isna().sum().sort_values(ascending=False)
    culprits = some_of(f"{asset} ({count})" for asset, count in missing[missing > 0].items())
    if len(complete) < MIN_RETURNS:
        raise InputError(
            f"the history has {len(complete)} complete {period}s, and at least {MIN_RETURNS} are needed; "
            "give a longer history or a shorter period" + (f", or leave out {culprits}" if culprits else "")
        )
    if culprits:
        warn(
            f"{len(returns) - len(complete)} of {len(returns)} {period}s were left out for a late listing "
            f"or a gap in {culprits}; the history starts in {complete.index[0]}"
        )
    return complete


def _warn_of_splits(prices: pd.DataFrame) -> None:
    """Warn of unusually large price moves whose ratio is close to that of a common stock split."""
    suspects = []
    for asset, column in prices.items():
        moves = np.log(column.dropna()).diff().dropna().abs()
        usual = moves.median()
        for date, move in moves[moves > max(_SMALLEST_SPLIT, _SPLIT_IN_MOVES * usual)].items():
            if np.abs(_SPLITS - move).min() < 0.02 + 3 * usual:  # the market moved on that date too
                suspects.append(f"{asset} on {date.date()} (by {np.exp(move):.2g}x)")
    if suspects:
        warn(f"prices jump as they would at a split: {some_of(suspects)}; if so, use adjusted closes")


def warn_of_stale_prices(prices: pd.DataFrame) -> None:
    """Warn of assets whose last quote is much older than the others', since that quote is used as today's price."""
    stale, today = [], prices.dropna(how="all").index.max()
    for asset, column in prices.dropna(axis=1, how="all").items():
        dates = column.dropna().index.to_series()
        age = today - dates.iloc[-1]
        if age > max(pd.Timedelta(days=7), 0.9 * dates.diff().median()):  # over a week, and about one whole step
            stale.append(f"{asset} ({age.days} days, from {dates.iloc[-1].date()})")
    if stale:
        warn(f"today's price is older than the others' for {some_of(stale)}; update the file, or check the orders")
