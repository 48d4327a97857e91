"""Periods of different lengths: checking a list of lengths, and compounding one period's returns over a length.

A length is a number of the market's periods, such as months. A column that is a *rate*, such as a return, compounds
over a length. Any other column, such as pay or the level of a signal, is averaged over that length.
"""

from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np

from .errors import InputError

_LONGEST = 10_000  # of the market's periods


def checked_lengths(lengths: Sequence[float] | None, periods: int) -> tuple[float, ...] | None:
    """Return a length for each of so many periods, with whole numbers as integers, or None if none are stated."""
    if lengths is None:
        return None
    listed = list(lengths) if isinstance(lengths, Iterable) else []
    if len(listed) != periods:
        raise InputError(f"lengths: {len(listed)} are listed for {periods} periods; give a list with one for each")
    if not all(isinstance(length, Real) and 0 < float(length) <= _LONGEST for length in listed):
        raise InputError(f"lengths: give numbers above 0 and at most {_LONGEST:,}, such as [1, 1, 2, 4]")
    return tuple(int(length) if length == int(length) else float(length) for length in listed)


def whole_lengths(lengths: tuple[float, ...] | None, periods: int) -> list[int]:
    """Return the lengths for scenarios that join past periods, which cannot be split. By default each is 1."""
    if lengths is not None and any(length % 1 for length in lengths):
        raise InputError("lengths: history cannot be split, so give whole numbers; for halves, use a shorter period")
    return [int(length) for length in lengths or [1] * periods]


def joined(periods: Iterable[np.ndarray], is_rate: np.ndarray) -> np.ndarray:
    """Join the returns of consecutive periods, each (..., columns), into those of one longer period."""
    growth, total, count = np.ones(1), np.zeros(1), 0
    for returns in periods:
        growth, total, count = growth * np.where(is_rate, 1 + returns, 1), total + returns, count + 1
    return np.where(is_rate, growth - 1, total / count)


def joined_moments(
    mean: np.ndarray, covariance: np.ndarray, is_rate: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of `length` independent periods when they are joined.

    With gross means m and covariances c, two rates have the covariance (mᵢmⱼ + cᵢⱼ)ⁿ − (mᵢmⱼ)ⁿ over n periods. A rate
    and an average have mᵢⁿ⁻¹ cᵢⱼ, and two averages have cᵢⱼ / n.
    """
    gross = np.where(is_rate, 1 + mean, 1)
    both, are_rates = np.outer(gross, gross), np.outer(is_rate, is_rate)
    of_rates = both**length * np.expm1(length * np.log1p(np.where(are_rates, covariance, 0) / both))
    of_others = both ** (length - 1) * covariance / np.where(np.outer(~is_rate, ~is_rate), length, 1)
    return np.where(is_rate, gross**length - 1, mean), np.where(are_rates, of_rates, of_others)
