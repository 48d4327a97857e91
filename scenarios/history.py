"""From a table of quotes to one return a period. docs/data.md states the policy that this applies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .coverage import LONGEST_HOLIDAY, part_periods, without_padding
from .errors import InputError, some_of, warn
from .frames import numeric_table
from .periods import CALENDAR, days_a_year_of, for_a_period, periods_a_year
from .tree import columns_of

MIN_RETURNS = 10
_LEFT_OUT = "periods left out"  # a key of the returns' attrs, so that a backtest does not skip them unawares
_HOLIDAYS = {"day": np.inf, "week": 1, "month": 5, "quarter": 6, "year": 7}  # days a finished period may lack
_SPLITS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100])


class Conversion(NamedTuple):
    """How the columns of a table become returns. `period_returns` describes the first five fields."""

    period: str
    returns: bool
    amounts: Sequence[str]
    levels: Sequence[str]
    yields: Sequence[str]
    days_a_year: int | None = None
    # Earlier releases lacked these checks, and their checkpoints are of histories that were read without them.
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
    """Turn dated quotes into one return for each period, as `ReturnModel` takes them.

    Any period that an asset's quotes do not cover in full, and any asset whose quotes end early or stop moving, are
    left out, each with an `InputWarning`.

    Args:
        table: Prices, with dates as the index and a column for each asset. They may be more frequent than the period.
            Of fields beside tickers, as yfinance gives them, the adjusted close is taken. Whole numbers become names.
        period: "day", "week", "month", "quarter" or "year".
        returns: Whether the table holds net returns instead, which are then compounded.
        amounts: The columns that hold money, such as pay. They are summed over each period.
        levels: The columns that are taken as they stand at each period's end, such as a signal.
        yields: The columns that hold a rate a year, such as the yield of bills: 0.04 for 4%. A period's return is the
            one that compounds to their mean over that period.

    Returns:
        Net returns, 0.05 for +5%, with a row for each period, dated by its last quote.

    Example:
        quarterly = period_returns(example_prices(), "quarter")
    """
    return converted(table, Conversion(period, returns, amounts, levels, yields))


def converted(table: pd.DataFrame, how: Conversion) -> pd.DataFrame:
    """Do the work of `period_returns`."""
    period, others = how.period, [*how.amounts, *how.levels, *how.yields]
    whole = _dated_table(table, period)
    columns_of(others, list(whole.columns), "series")
    quotes = whole.drop(columns=others)
    if not how.returns:
        if (quotes <= 0).any(axis=None):
            raise InputError(f"'{(quotes <= 0).any().idxmax()}' has a price of 0 or less; correct it, or make it NaN")
        _warn_of_splits(quotes)
    if how.checks_coverage:
        quotes = without_padding(quotes, how.returns)
    if period == "day":
        _warn_of_shifted_days(quotes)

    buckets = whole.index.to_period(CALENDAR[period])
    ends = whole.index.to_series().groupby(buckets).last()
    is_part = part_periods(quotes, period, needs_every_row=how.returns) & how.checks_coverage
    result = _returns_of(quotes, is_part, how).join(_series_of(whole[others], how))
    has_live_quote = how.checks_gaps_and_live_quotes and _ends_in_a_live_quote(buckets, ends.iloc[-1], period)
    if _unfinished(ends, period) or has_live_quote:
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
    periods_a_year(period)
    table = numeric_table(table)
    if isinstance(table.index, pd.PeriodIndex):
        table = table.set_axis(table.index.to_timestamp(how="end").normalize())
    if not isinstance(table.index, pd.DatetimeIndex) or table.empty:
        raise InputError("the table needs a row a date, with the dates as its index; use pandas.to_datetime")
    table = table.sort_index(kind="stable").dropna(how="all")
    _check_spacing(table.index, period)
    return table


def _returns_of(quotes: pd.DataFrame, is_part: pd.DataFrame, how: Conversion) -> pd.DataFrame:
    """Return (periods, columns) net returns, with NaN wherever the quotes do not give a whole period's."""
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
    """Return (periods, columns) values of the amounts, the levels and the yields."""
    by_period, amounts = table.groupby(table.index.to_period(CALENDAR[how.period])), list(how.amounts)
    is_part = part_periods(table[amounts], how.period, needs_every_row=True) & how.checks_coverage
    yearly = by_period[list(how.yields)].mean()
    if (is_wrong := (yearly <= -1) | (yearly.median() > 1)).any(axis=None):
        raise InputError(f"the yields of '{is_wrong.any().idxmax()}' are no fractions; write 0.04 for 4% a year")
    year = periods_a_year(how.period, how.days_a_year or days_a_year_of(table.index))
    sums = by_period[amounts].sum(min_count=1).mask(is_part)
    return pd.concat([sums, by_period[list(how.levels)].last(), yearly.map(for_a_period, periods=year)], axis=1)


def first_missing(returns: pd.DataFrame, period: str, after: pd.Timestamp) -> pd.Timestamp | None:
    """A day in the first period after a date that has no complete row of returns, though a later one has."""
    dates = returns.loc[after:].dropna().index
    missing = [pd.Timestamp(date) for date in returns.attrs.get(_LEFT_OUT, ())]
    missing += list(returns.index[returns.isna().any(axis=1)])
    if period != "day":  # of days, a table alone does not show which were holidays
        present = dates.to_period(CALENDAR[period])
        missing += list(pd.period_range(present[0], present[-1]).difference(present).end_time.normalize())
    return min((date for date in missing if after < date <= returns.index[-1]), default=None)


def returns_as_held(prices: pd.DataFrame, period: str) -> pd.DataFrame:
    """What a holder earns in every period. An asset keeps its last price through a gap, and catches up after it."""
    prices = numeric_table(prices).sort_index(kind="stable").dropna(how="all")
    buckets = prices.index.to_period(CALENDAR[period])
    closes, ends = prices.groupby(buckets).last(), prices.index.to_series().groupby(buckets).last()
    if period != "day":
        closes = closes.reindex(pd.period_range(buckets[0], buckets[-1]))
        ends = ends.reindex(closes.index).fillna(closes.index.end_time.normalize().to_series(closes.index))
    closes = closes.ffill().set_axis(pd.DatetimeIndex(ends, name="date"))
    return (closes / closes.shift() - 1).iloc[1:]


def _check_spacing(dates: pd.DatetimeIndex, period: str) -> None:
    days = np.median(np.diff(dates.unique()) / np.timedelta64(1, "D")) if dates.nunique() > 1 else 0
    if days > 1.5 * max(365 / periods_a_year(period), 2):
        raise InputError(f'quotes are {days:.0f} days apart, too far for period = "{period}"; use a longer period')


def _unfinished(ends: pd.Series, period: str) -> bool:
    lengths = ends.diff().dt.days.dropna()
    return len(lengths) > 1 and lengths.median() - lengths.iloc[-1] > _HOLIDAYS[period]


def _ends_in_a_live_quote(buckets: pd.PeriodIndex, last: pd.Timestamp, period: str) -> bool:
    """Vendors date each month's bar by its first day, and add today's quote under today's date."""
    quotes = buckets.value_counts().sort_index()
    days_left = (buckets[-1].end_time - last).days
    return quotes.iloc[-1] > 1 and quotes.median() == 1 and days_left > _HOLIDAYS[period] + (period == "week")


def _without_long_gaps(daily: pd.DataFrame) -> pd.DataFrame:
    days = daily.index.to_timestamp().to_series(daily.index).diff().dt.days
    if not (too_long := days > LONGEST_HOLIDAY).any():
        return daily
    gaps = (f"{length:.0f} days to {date}" for date, length in days[too_long].items())
    warn(f"the returns over gaps in the quotes are no day's, and were left out: {some_of(gaps)}")
    return daily.mask(too_long, axis=0)


def _warn_of_shifted_days(table: pd.DataFrame) -> None:
    quotes = table.notna().groupby(table.index.day_of_week).sum().reindex(range(7), fill_value=0)
    friday, sunday = (quotes.loc[day] > quotes.max() / 4 for day in (4, 6))
    if (early := table.columns[sunday & ~friday]).size and (friday & ~sunday).any():
        warn(
            f"the quotes of {some_of(early)} fall on Sunday to Thursday, and others' on Monday to Friday; if a time "
            "zone has shifted them, their daily correlations are wrong, so give local dates or use a longer period"
        )


def _still_listed(returns: pd.DataFrame, is_part: pd.DataFrame, period: str) -> pd.DataFrame:
    is_quoted = returns.notna() | is_part.reindex(index=returns.index, columns=returns.columns, fill_value=False)
    gone = returns.columns[~is_quoted.tail(2).any()]
    if len(gone) in (0, len(returns.columns)):
        return returns
    warn(f"left out for having no quotes in the last two {period}s: {some_of(gone)}")
    return returns.drop(columns=gone)


def _complete(returns: pd.DataFrame, period: str) -> pd.DataFrame:
    """The periods in which every asset has a return."""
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
    suspects = []
    for asset, column in prices.items():
        moves = np.log(column.dropna()).diff().dropna().abs()
        usual = moves.median()
        for date, move in moves[moves > max(0.35, 15 * usual)].items():
            if np.abs(_SPLITS - move).min() < 0.02 + 3 * usual:
                suspects.append(f"{asset} on {date.date()} (by {np.exp(move):.2g}x)")
    if suspects:
        warn(f"prices jump as they would at a split: {some_of(suspects)}; if so, use adjusted closes")


def warn_of_stale_prices(prices: pd.DataFrame) -> None:
    """An asset's price today is its last quote, however old that is."""
    stale, today = [], prices.dropna(how="all").index.max()
    for asset, column in prices.dropna(axis=1, how="all").items():
        dates = column.dropna().index.to_series()
        age = today - dates.iloc[-1]
        if age > max(pd.Timedelta(days=7), 0.9 * dates.diff().median()):
            stale.append(f"{asset} ({age.days} days, from {dates.iloc[-1].date()})")
    if stale:
        warn(f"today's price is older than the others' for {some_of(stale)}; update the file, or check the orders")
