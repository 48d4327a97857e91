"""Dates as people write them. The day stands as written, unless it is midnight in the east, written in UTC."""

import calendar
import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from .hints import ORDERS
from .words import month_number

_TIME = re.compile(r"[T\s,]+\d{1,2}:\d{2}.*$")
_LATE_IN_UTC = re.compile(r"[T\s](1[3-9]|2[0-3]):[03]0(:00(\.0+)?)? ?(Z|UTC|\+00:?(00)?)?$")
_YEAR_DOT_MONTH = re.compile(r"((?:18|19|20)\d\d)\.(\d\d?)")
_EASTERN = re.compile(r"(\d{4}) ?年 ?(\d\d?) ?月(?: ?(\d\d?) ?日)?.*")
_DECIMAL = re.compile(r"-?\d+\.\d+")
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")


def read_date(text: str, order: str, counted: bool = False) -> datetime.date | None:
    """None if it is no date. With `counted`, so are years, Excel's day counts and Unix times."""
    text = _TIME.sub("", text)
    try:
        if match := _NUMERIC.fullmatch(text):
            first, _, second, third = match.groups()
            if len(third) == 4 and order == "ymd":
                return None
            part = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
            return _day(part["y"], int(part["m"]), part["d"])
        if match := re.fullmatch(r"((?:18|19|20)\d\d)(\d\d)(\d\d)?", text) or _EASTERN.fullmatch(text):
            return _day(match[1], int(match[2]), match[3])
        if match := re.fullmatch(r"(\d{4})[-/M](\d\d?)|(\d\d?)[-/](\d{4})", text):
            return _day(match[1] or match[4], int(match[2] or match[3]))
        if match := re.fullmatch(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- ](\d{4})", text):
            return _day(match[1] or match[4], 3 * int(match[2] or match[3]))
        if counted and re.fullmatch(r"\d{4,13}(\.\d+)?", text):
            return _counted(float(text))
        return _worded(text)
    except (ValueError, OverflowError):
        return None


def _day(year: str, month: int, day: str | None = None) -> datetime.date:
    """A month without a day stands for its end."""
    full = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 50 else 1900)
    if not (len(year) in (2, 4) and 1700 <= full <= 2250):
        raise ValueError(year)
    return datetime.date(full, month, int(day) if day else calendar.monthrange(full, month)[1])


def _counted(number: float) -> datetime.date:
    if number < 2250:
        return _day(f"{number:g}", 12)  # which refuses 2023.1, as it may be January, October or a tenth
    if number < 100_000:
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(number))
    if number < 1e8:  # as a Unix time, it would be before 1974
        raise ValueError(number)
    return datetime.datetime.fromtimestamp(number / 1000 if number > 1e11 else number, datetime.UTC).date()


def _worded(text: str) -> datetime.date | None:
    words, numbers = re.findall(r"[^\W\d_]{3,}", text), re.findall(r"\d+", text)
    months = [month for word in words if (month := month_number(word))]
    if not (months and len(words) <= 2 and 1 <= len(numbers) <= 2):
        return None
    year, *day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return _day(year, months[-1], *day)  # the last, since a weekday such as mardi may come first


def is_date(text: str, counted: bool = False) -> bool:
    if not counted and _DECIMAL.fullmatch(text):  # as most cells are
        return False
    if counted and (_YEAR_DOT_MONTH.fullmatch(text) or re.fullmatch(r"\d{6}", text)):  # only their column can tell
        return True
    return len(text) < 60 and any(read_date(text, order, counted) for order in ORDERS)


def read_dates(texts: Sequence[str], lines: np.ndarray, order: str | None, counted: bool) -> pd.DatetimeIndex:
    """A column of dates, all in the one order of day and month that fits."""
    distinct = list(dict.fromkeys(texts))
    dotted = all(re.match(r"\d\d?\.", text) for text in distinct)  # nobody writes the month first so
    spelt = _spelt_out(distinct) if counted else distinct
    readings = {o: [read_date(text, o, counted) for text in spelt] for o in ([order] if order else ORDERS)}
    fitting = {o: dates for o, dates in readings.items() if None not in dates}
    if not fitting:
        closest = min(readings.values(), key=lambda dates: dates.count(None))
        text = distinct[closest.index(None)]
        raise InputError(f"line {lines[texts.index(text)]}: '{text[:40]}' is not a date like the others; correct it")
    if dotted and "dmy" in fitting:
        fitting.pop("mdy", None)
    dates = _likeliest({o: np.array(d, "datetime64[D]") for o, d in fitting.items()}, distinct)
    if len(dates) > 2 and (dates == dates[0]).all():
        raise InputError(
            f"all rows fall on {dates[0]}, from '{distinct[0]}' to '{distinct[-1]}'; give a row for each day or "
            "longer, with dates such as 2024-01-31"
        )
    dates = _local_days(dates, distinct)
    return pd.DatetimeIndex(pd.Series(dates.astype("datetime64[ns]"), distinct)[list(texts)], name="date")


def _spelt_out(texts: list[str]) -> list[str]:
    """Forms that only a whole column can settle, rewritten as those that one cell can."""
    if all(re.fullmatch(r"\d{6}", text) for text in texts):
        are_months = all(read_date(text, "ymd") for text in texts)  # 202401
        return texts if are_months else [f"{text[:2]}-{text[2:4]}-{text[4:]}" for text in texts]
    if not all(matches := [_YEAR_DOT_MONTH.fullmatch(text) for text in texts]):
        return texts
    years, months = zip(*(match.groups() for match in matches if match), strict=True)
    if any(month.startswith("0") for month in months):  # a spreadsheet has cut October's 0
        return [f"{year}-{month.ljust(2, '0')}" for year, month in zip(years, months, strict=True)]
    if "10" not in months and (max(map(int, months)) <= 4 or {"9", "11"} <= set(months)):
        raise InputError(f"'{texts[0]}' may be January, October or a quarter; write such as 2024-01, or 2024Q1")
    return [f"{year}-{month}" for year, month in zip(years, months, strict=True)]


def _local_days(dates: np.ndarray, texts: list[str]) -> np.ndarray:
    """Midnight east of Greenwich is the evening before in UTC, which turns Monday to Friday into Sunday to Thursday."""
    weekdays = set(pd.DatetimeIndex(dates).day_of_week)
    if not (6 in weekdays and weekdays.isdisjoint((4, 5)) and all(map(_is_late_in_utc, texts))):
        return dates
    warn(f"times such as '{texts[-1]}' fall on Sunday to Thursday, and were read as midnight of the next day")
    return dates + np.timedelta64(1, "D")


def _is_late_in_utc(text: str) -> bool:
    if re.fullmatch(r"\d{9,10}|\d{12,13}", text):
        seconds = int(text) // (1000 if len(text) > 10 else 1) % 86_400
        return seconds >= 13 * 3600 and not seconds % 1800
    return bool(_LATE_IN_UTC.search(text))


def stated_date(given: object, order: str | None = None, first_day: bool = False) -> datetime.date:
    """One date that a user gives. A year, a quarter or a month stands for its last day, or else for its first."""
    if isinstance(given, datetime.date):
        return datetime.date(given.year, given.month, given.day)
    text = str(given).strip()
    orders = [order] if order else ["dmy"] if re.match(r"\d\d?\.", text) else ORDERS
    readings = {read_date(text, own, counted=len(text) == 4) for own in orders} - {None}
    if len(readings) != 1:
        fault = "may have the day or the month first" if readings else "is not a date"
        raise InputError(f"'{text:.60}' {fault}; write one such as 2021-12-31")
    date = readings.pop()
    assert date is not None
    numbers = re.findall(r"\d+", text)
    has_a_day = (len(text) == 8 and text.isdigit()) or len(numbers) + bool(_worded_month(text)) >= 3
    if has_a_day or not first_day:
        return date
    return date.replace(month=1 if len(text) == 4 else date.month - 2 * ("Q" in text), day=1)


def _worded_month(text: str) -> bool:
    return any(map(month_number, re.findall(r"[^\W\d_]{3,}", text)))


def _likeliest(readings: dict[str, np.ndarray], texts: list[str]) -> np.ndarray:
    first = next(iter(readings.values()))
    if all((dates == first).all() for dates in readings.values()):
        return first
    steps = {order: np.diff(dates).astype(int) for order, dates in readings.items()}
    in_sequence = [order for order, step in steps.items() if (step >= 0).all() or (step <= 0).all()]
    if len(in_sequence) > 1:  # months read as days come in bunches, nearly a year apart
        in_sequence = [o for o in in_sequence if np.abs(steps[o]).max(initial=0) < 300]
    if len(in_sequence) == 1:
        warn(f"dates such as '{texts[-1]}' were read as {in_sequence[0]}: no other order runs steadily")
        return readings[in_sequence[0]]
    choices = " or ".join(f'"{order}"' for order in readings)
    raise InputError(
        f"day and month cannot be told apart in dates such as '{texts[-1]}'; "
        f"set date_order = {choices} under [market] (--date-order on the command line)"
    )
