"""The lengths that a period may have."""

from .errors import InputError, nearest

PERIODS_A_YEAR = {"day": 252, "week": 52, "month": 12, "quarter": 4, "year": 1}


def periods_a_year(period: str) -> int:
    if period not in PERIODS_A_YEAR:
        raise InputError(f"period '{period}' is unknown; {nearest(period, PERIODS_A_YEAR)}")
    return PERIODS_A_YEAR[period]
