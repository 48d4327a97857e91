"""Dates as people write them. The day stands as written, whatever time or zone follows it."""

import calendar
import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from .words import month_number

ORDERS = ("dmy", "mdy", "ymd")
_TIME = re.compile(r"[T\s,]+\d{1,2}:\d{2}.*$")
_DECIMAL = re.compile(r"-?\d+\.\d+")
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")


def read_date(text: str, order: str, counted: bool = False) -> datetime.date | None:
    """None if it is no date. With `counted`, years, Excel's day counts and Unix times are dates too."""
    text = _TIME.sub("", text)
    try:
        if match := _NUMERIC.fullmatch(text):
            first, _, second, third = match.groups()
            if len(third) == 4 and order == "ymd":
                return None
            part = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
            return _day(part["y"], int(part["m"]), part["d"])
        if match := re.fullmatch(r"((?:18|19|20)\d\d)(\d\d)(\d\d)?", text):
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
    return len(text) < 60 and any(read_date(text, order, counted) for order in ORDERS)


def read_dates(texts: Sequence[str], lines: np.ndarray, order: str | None, counted: bool) -> pd.DatetimeIndex:
    """A column of dates, all in the one order of day and month that fits."""
    distinct = list(dict.fromkeys(texts))
    dotted = all(re.match(r"\d\d?\.", text) for text in distinct)  # nobody writes the month first so
    readings = {o: [read_date(text, o, counted) for text in distinct] for o in ([order] if order else ORDERS)}
    fitting = {o: dates for o, dates in readings.items() if None not in dates}
    if not fitting:
        closest = min(readings.values(), key=lambda dates: dates.count(None))
        text = distinct[closest.index(None)]
        raise InputError(f"line {lines[texts.index(text)]}: '{text[:40]}' is not a date like the others; correct it")
    if dotted and "dmy" in fitting:
        fitting.pop("mdy", None)
    dates = _likeliest({o: np.array(d, "datetime64[D]") for o, d in fitting.items()}, distinct)
    return pd.DatetimeIndex(pd.Series(dates.astype("datetime64[ns]"), distinct)[list(texts)], name="date")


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
