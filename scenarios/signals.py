"""Markov states from a signal in the history."""

from typing import NamedTuple

import numpy as np

from .errors import InputError, warn

VOLATILITY = "volatility"
VOLATILITY_WINDOW = 6  # periods
_FEWEST = 5  # periods that began in a state
_NAMES = {2: ("low", "high"), 3: ("low", "middle", "high")}


class SignalStates(NamedTuple):
    names: tuple[str, ...]
    rows: np.ndarray  # (outcomes,) of the history: all at whose start the signal was known
    transitions: np.ndarray  # (outcomes, 2)

    @property
    def today(self) -> str:
        return self.names[self.transitions[-1, 1]]

    @property
    def probability(self) -> np.ndarray:
        return 1 / np.bincount(self.transitions[:, 0])[self.transitions[:, 0]]


def recent_volatility(returns: np.ndarray) -> np.ndarray:
    """(periods,) at each one's end: the standard deviation of equal weights over the last few. NaN at first."""
    volatility = np.full(len(returns), np.nan)
    if len(returns) >= VOLATILITY_WINDOW:
        windows = np.lib.stride_tricks.sliding_window_view(returns.mean(axis=1), VOLATILITY_WINDOW)
        volatility[VOLATILITY_WINDOW - 1 :] = windows.std(axis=1)
    return volatility


def states_of(signal: np.ndarray, count: int) -> SignalStates:
    """`signal`, (periods,), is as at each one's end. So a period begins in the state that the one before ended in."""
    known = np.flatnonzero(~np.isnan(signal))
    if count < 1 or len(known) <= _FEWEST * count:
        most = max((len(known) - 1) // _FEWEST, 1)
        raise InputError(f"{count} states need {_FEWEST} periods of history each; use from 1 to {most}")
    names, state = _NAMES.get(count, tuple(str(k + 1) for k in range(count))), _bins(signal[known], count)
    began = np.bincount(state[:-1], minlength=count)
    if began.min() < _FEWEST:
        raise InputError(
            f"only {began.min()} periods began in state '{names[began.argmin()]}', since the signal takes few values; "
            "use fewer states"
        )
    if count > 1 and np.count_nonzero(np.diff(state)) < 2 * count:
        warn(
            "the signal hardly ever changes state, so the states are eras and may never return; "
            'if it is an index, read it as a "return" in market.series'
        )
    return SignalStates(names, known[1:], np.column_stack([state[:-1], state[1:]]))


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    """By quantile. A signal with just so many values, such as 0 and 1, has a bin for each."""
    distinct, place = np.unique(values, return_inverse=True)
    if len(distinct) == count:
        return place
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
