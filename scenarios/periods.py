"""The lengths of a period, from a day to a year, and how to recognise one from a list of dates."""

import numpy as np
import pandas as pd

from .errors import InputError, nearest

PERIODS_A_YEAR = {"day": 252, "week": 52, "month": 12, "quarter": 4, "year": 1}
CALENDAR = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}  # as pandas names them
_DAYS = {"day": 1, "week": 7, "month": 30.4, "quarter": 91.3, "year": 365.25}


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
    return next((period for period, usual in _DAYS.items() if 0.85 * usual <= days <= 1.15 * usual), None)


def for_a_period(yearly: float, periods: int) -> float:
    """Return the rate for one period that compounds to the `yearly` rate over a year of `periods` periods."""
    return (1 + yearly) ** (1 / periods) - 1
