"""Reading dates as people write them.

An *order* is "dmy", "mdy" or "ymd". A plain number is a date only if `allow_numbers` is set, as it is for a column that
is headed as dates. Times and time zones are ignored, except for an Eastern midnight that was written in UTC.
"""

import calendar
import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from .hints import ORDERS
from .words import month_number

_TIME = re.compile(r"[T\s,]+\d{1,2}:\d{2}.*$")
_LATE_IN_UTC = re.compile(r"[T\s](1[3-9]|2[0-3]):[03]0(:00(\.0+)?)? ?(Z|UTC|\+00:?(00)?)?$")  # from 13:00 to 23:30
_YEAR_DOT_MONTH = re.compile(r"((?:18|19|20)\d\d)\.(\d\d?)")  # 2024.01
_EASTERN = re.compile(r"(\d{4}) ?年 ?(\d\d?) ?月(?: ?(\d\d?) ?日)?.*")
_DECIMAL = re.compile(r"-?\d+\.\d+")
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")  # 2024-01-31 or 31.1.24
_DOTTED = re.compile(r"\d\d?\.")  # a date that starts so never has the month first
_WORD = re.compile(r"[^\W\d_]{3,}")
_FIRST_YEAR, _LAST_YEAR = 1700, 2250  # within the range of pandas' timestamps


def _read_date(text: str, order: str, allow_numbers: bool) -> datetime.date | None:
    """Return the date that a text states, or None. A year, a quarter or a month stands for its last day."""
    text = _TIME.sub("", text)
    with suppress(ValueError, OverflowError):
        if match := _THREE_NUMBERS.fullmatch(text):
            first, _, second, third = match.groups()
            part = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
            return None if len(third) == 4 and order == "ymd" else _day(part["y"], int(part["m"]), part["d"])
        if match := re.fullmatch(r"((?:18|19|20)\d\d)(\d\d)(\d\d)?", text) or _EASTERN.fullmatch(text):  # 20240131
            return _day(match[1], int(match[2]), match[3])
        if match := re.fullmatch(r"(\d{4})[-/M](\d\d?)|(\d\d?)[-/](\d{4})", text):  # 2024-01 or 1/2024
            return _day(match[1] or match[4], int(match[2] or match[3]))
        if match := re.fullmatch(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- ](\d{4})", text):  # 2024Q1 or Q1 2024
            return _day(match[1] or match[4], 3 * int(match[2] or match[3]))
        if allow_numbers and re.fullmatch(r"\d{4,13}(\.\d+)?", text):
            return _date_of_number(float(text))
        words, numbers = _WORD.findall(text), re.findall(r"\d+", text)
        months = [month for word in words if (month := month_number(word))]
        if months and len(words) <= 2 and 1 <= len(numbers) <= 2:  # Jan 2024 or Wed, 31 Jan 2024
            year, *day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            return _day(year, months[-1], *day)  # a weekday such as mardi may come first and look like a month
    return None


def _day(year: str, month: int, day: str | None = None) -> datetime.date:
    """Return a date, by default the month's last day, or raise `ValueError`. Two digits mean 1950 to 2049."""
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 50 else 1900)
    if not (len(year) in (2, 4) and _FIRST_YEAR <= full_year <= _LAST_YEAR):
        raise ValueError(year)
    return datetime.date(full_year, month, int(day) if day else calendar.monthrange(full_year, month)[1])


def _date_of_number(number: float) -> datetime.date | None:
    """Read a number, by its size, as a year, as Excel's count of days, or as a Unix time in seconds or milliseconds."""
    if number < _LAST_YEAR:
        return _day(f"{number:g}", 12)  # this refuses 2023.1, which may be January, October or a tenth of the year
    if number < 100_000:
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(number))
    seconds = number / 1000 if number > 1e11 else number
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).date() if number >= 1e8 else None  # from 1973 on


def is_date(text: str, allow_numbers: bool = False) -> bool:
    """Return whether a text is a date in some order of day, month and year."""
    if not allow_numbers and _DECIMAL.fullmatch(text):  # this is a quick exit for most cells
        return False
    if allow_numbers and (_YEAR_DOT_MONTH.fullmatch(text) or re.fullmatch(r"\d{6}", text)):
        return True  # only the whole column can settle these forms
    return len(text) < 60 and any(_read_date(text, order, allow_numbers) for order in ORDERS)


def read_dates(texts: Sequence[str], lines: np.ndarray, order: str | None, allow_numbers: bool) -> pd.DatetimeIndex:
    """Read a column of dates in the stated order, or else in the one order that fits them all.

    `lines` holds each text's line in the file, for the error message.
    """
    distinct = list(dict.fromkeys(texts))
    explicit = _made_explicit(distinct) if allow_numbers else distinct
    orders = [order] if order else ORDERS
    readings = {order: [_read_date(text, order, allow_numbers) for text in explicit] for order in orders}
    fitting = {order: np.array(dates, "datetime64[D]") for order, dates in readings.items() if None not in dates}
    if not fitting:
        closest = min(readings.values(), key=lambda dates: dates.count(None))
        text = distinct[closest.index(None)]
        raise InputError(f"line {lines[texts.index(text)]}: '{text[:40]}' is not a date like the others; correct it")
    if "dmy" in fitting and all(map(_DOTTED.match, distinct)):
        fitting.pop("mdy", None)
    dates = _likeliest_reading(fitting, example=distinct[-1])
    if len(dates) > 2 and (dates == dates[0]).all():
        raise InputError(
            f"all rows fall on {dates[0]}, from '{distinct[0]}' to '{distinct[-1]}'; give a row for each day or "
            "longer, with dates such as 2024-01-31"
        )
    # Midnight east of Greenwich is the evening before in UTC, which turns Monday to Friday into Sunday to Thursday.
    weekdays = set(pd.DatetimeIndex(dates).day_of_week)
    is_shifted_week = calendar.SUNDAY in weekdays and weekdays.isdisjoint((calendar.FRIDAY, calendar.SATURDAY))
    if is_shifted_week and all(map(_is_late_in_utc, distinct)):
        warn(f"times such as '{distinct[-1]}' fall on Sunday to Thursday, and were read as midnight of the next day")
        dates = dates + np.timedelta64(1, "D")
    return pd.DatetimeIndex(pd.Series(dates.astype("datetime64[ns]"), distinct)[list(texts)], name="date")


def _made_explicit(texts: list[str]) -> list[str]:
    """Rewrite a column of dates such as 240131 or 2024.1, which are ambiguous one at a time, with hyphens."""
    if all(re.fullmatch(r"\d{6}", text) for text in texts):
        are_months = all(_read_date(text, "ymd", allow_numbers=False) for text in texts)  # such as 202401
        return texts if are_months else [f"{text[:2]}-{text[2:4]}-{text[4:]}" for text in texts]
    if not all(map(_YEAR_DOT_MONTH.fullmatch, texts)):
        return texts
    months = {text.partition(".")[2] for text in texts}
    has_leading_zeros = any(month.startswith("0") for month in months)  # then 2024.1 is October, cut short by Excel
    if not has_leading_zeros and "10" not in months and (max(map(int, months)) <= 4 or {"9", "11"} <= months):
        raise InputError(f"'{texts[0]}' may be January, October or a quarter; write dates such as 2024-01 or 2024Q1")
    return [(text.ljust(len("2024.10"), "0") if has_leading_zeros else text).replace(".", "-") for text in texts]


def _likeliest_reading(readings: dict[str, np.ndarray], example: str) -> np.ndarray:
    """Choose among the readings of a column, one for each order, the reading whose dates run steadily."""
    first = next(iter(readings.values()))
    if all((dates == first).all() for dates in readings.values()):
        return first
    steps = {order: np.diff(dates).astype(int) for order, dates in readings.items()}  # in days
    steady = [order for order, step in steps.items() if (step >= 0).all() or (step <= 0).all()]
    if len(steady) > 1:  # months that are misread as days come in bunches, nearly a year apart
        steady = [order for order in steady if np.abs(steps[order]).max(initial=0) < 300]
    if len(steady) == 1:
        warn(f"dates such as '{example}' were read as {steady[0]}: no other order runs steadily")
        return readings[steady[0]]
    choices = " or ".join(f'"{order}"' for order in readings)
    raise InputError(
        f"day and month cannot be told apart in dates such as '{example}'; "
        f"set date_order = {choices} under [market] (--date-order on the command line)"
    )


def _is_late_in_utc(text: str) -> bool:
    """Return whether a time is on a half hour from 13:00 UTC on, as midnight is in the zones east of Greenwich."""
    if re.fullmatch(r"\d{9,10}|\d{12,13}", text):  # a Unix time in seconds or in milliseconds
        seconds = int(text) // (1000 if len(text) > 10 else 1) % (24 * 3600)
        return seconds >= 13 * 3600 and seconds % (30 * 60) == 0
    return bool(_LATE_IN_UTC.search(text))


def stated_date(stated: object, order: str | None = None, first_day: bool = False) -> datetime.date:
    """Read one date from a user's setting.

    A year, a quarter or a month stands for its last day, or for its first day if `first_day` is set.
    """
    if isinstance(stated, datetime.date):
        return datetime.date(stated.year, stated.month, stated.day)
    text = str(stated).strip()
    is_a_year = len(text) == 4
    orders = [order] if order else ["dmy"] if _DOTTED.match(text) else ORDERS
    readings = {date for order in orders if (date := _read_date(text, order, allow_numbers=is_a_year))}
    if len(readings) != 1:
        fault = "may have the day or the month first" if readings else "is not a date"
        raise InputError(f"'{text:.60}' {fault}; write one such as 2021-12-31")
    date = readings.pop()
    parts = len(re.findall(r"\d+", text)) + any(map(month_number, _WORD.findall(text)))
    has_a_day = parts >= 3 or (len(text) == 8 and text.isdigit())
    if has_a_day or not first_day:
        return date
    return date.replace(month=1 if is_a_year else date.month - 2 if "Q" in text else date.month, day=1)
