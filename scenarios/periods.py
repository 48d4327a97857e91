"""The calendar: the lengths of a period, which length a list of dates has, and which periods those dates cover."""

import numpy as np
import pandas as pd

from .errors import InputError, nearest

PERIODS_A_YEAR = {"day": 252, "week": 52, "month": 12, "quarter": 4, "year": 1}
CALENDAR = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}  # as pandas names them
_DAYS = {"day": 1, "week": 7, "month": 30.4, "quarter": 91.3, "year": 365.25}
_SHORTEST, _LONGEST = 0.85, 1.15  # the median gap between dates, as a multiple of its period's usual days
LONGEST_HOLIDAY = 14  # days from one quote to the next
# Holidays may leave this many weekdays without a quote at either end of a period.
_IDLE_WEEKDAYS = {"week": 1, "month": 3, "quarter": 4, "year": 5}


def periods_a_year(period: str, days_a_year: int | None = None) -> int:
    """Return the number of periods in a year, or raise an `InputError` if the period's name is unknown."""
    if not isinstance(period, str) or period not in PERIODS_A_YEAR:
        raise InputError(f"period '{period!s:.40}' is unknown; {nearest(str(period), PERIODS_A_YEAR)}")
    return days_a_year if period == "day" and days_a_year else PERIODS_A_YEAR[period]


def days_a_year_of(dates: pd.Index) -> int | None:
    """Return 313 or 365 for daily dates with six or seven days a week, as cryptocurrencies have. Otherwise None."""
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 10:
        return None
    by_weekday = np.bincount(dates.day_of_week, minlength=7)
    is_daily = abs(dates.to_series().diff().median()) <= pd.Timedelta(days=1)
    days_a_week = int((by_weekday >= by_weekday.max() / 2).sum())
    return {6: 313, 7: 365}.get(days_a_week) if is_daily else None


def period_of(dates: pd.Index) -> str | None:
    """Return the period that fits the median gap between the dates. Return None if none fits, or for other labels."""
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 3:
        return None
    days = abs(dates.to_series().diff().median()) / pd.Timedelta(days=1)
    return next((period for period, usual in _DAYS.items() if _SHORTEST * usual <= days <= _LONGEST * usual), None)


def for_a_period(yearly: float, periods: float) -> float:
    """Return the rate for one period that compounds to the `yearly` rate over a year of `periods` periods."""
    return (1 + yearly) ** (1 / periods) - 1


def part_periods(table: pd.DataFrame, period: str, needs_every_row: bool) -> pd.DataFrame:
    """Return a table of bool, (periods, columns), that marks where a column's rows cover only a part of a period.

    Returns and amounts need every row of a period. A price needs only the last row.
    """
    buckets = table.index.to_period(CALENDAR[period])
    present = table.notna()
    by_pattern: dict[bytes, pd.PeriodIndex] = {}  # most columns have the same dates
    is_part = pd.DataFrame(False, buckets.unique(), table.columns)
    for name, has_row in present.items():
        if (pattern := has_row.to_numpy().tobytes()) not in by_pattern:
            by_pattern[pattern] = _lacking(table.index[has_row], table.index, period, needs_every_row)
        if len(by_pattern[pattern]):
            is_part[name] = is_part.index.isin(by_pattern[pattern]) & is_part.index.isin(buckets[has_row])
    return is_part


def _lacking(dates: pd.DatetimeIndex, all_dates: pd.DatetimeIndex, period: str, every_row: bool) -> pd.PeriodIndex:
    """Return the periods in which a column with these `dates` lacks a needed row. The table has `all_dates`."""
    step = period_of(dates)  # from one row to the next
    calendar = CALENDAR[period]
    if step is None and every_row and period == "year" and len(dates) > 2:  # such as half-years
        rows = pd.Series(1, dates.to_period(calendar)).groupby(level=0).size()
        return rows.index[rows < 0.75 * rows.median()]  # these years have clearly fewer rows than most
    if step is None or PERIODS_A_YEAR[step] <= PERIODS_A_YEAR[period]:
        return pd.PeriodIndex([], freq=calendar)
    span = pd.period_range(dates[0], dates[-1], freq=calendar)
    if step in ("month", "quarter"):
        wanted = pd.period_range(span[0].start_time, span[-1].end_time, freq=CALENDAR[step])
        wanted = wanted if every_row else span.asfreq(CALENDAR[step], how="end")
        return wanted.difference(dates.to_period(CALENDAR[step])).asfreq(calendar)

    # Daily and weekly rows skip holidays, so a period lacks a row only if it overlaps a long gap.
    is_weekly = step == "week"
    days = dates.to_numpy().astype("datetime64[D]")
    is_long = np.diff(days).astype(int) > LONGEST_HOLIDAY + (1 if is_weekly else 0)
    if is_weekly and period_of(all_dates) == "week":  # a week that other columns have was not a holiday
        is_long |= np.diff(all_dates.to_period("W").unique().get_indexer(dates.to_period("W"))) > 1
    # Gaps and periods both exclude their stop. The days before the first row and after the last row are gaps too.
    period_starts, period_stops = (np.array(p.start_time, "datetime64[D]")[:, None] for p in (span, span + 1))
    gap_starts = np.r_[period_starts[0], days[:-1][is_long] + 1, days[-1] + 1]
    gap_stops = np.r_[days[0], days[1:][is_long], period_stops[-1]]
    overlap_starts = np.maximum(gap_starts, period_starts)  # (periods, gaps)
    idle_weekdays = np.busday_count(overlap_starts, np.minimum(gap_stops, period_stops))
    missed = idle_weekdays > _IDLE_WEEKDAYS[period] + (5 if is_weekly else 0)  # a weekly row spans 5 weekdays
    if is_weekly:  # a whole week is missing between two rows
        missed[:, 1:-1] |= np.busday_count(overlap_starts, np.minimum(gap_stops - 1, period_stops))[:, 1:-1] >= 5
    return span[(missed & (every_row | (gap_stops >= period_stops))).any(axis=1)]
