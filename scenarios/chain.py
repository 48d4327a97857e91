"""The Markov states of a lattice: as users state them, and as arrays. A lattice without any has one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .errors import InputError, is_formula, nearest, warn

VOLATILITY = "volatility"
VOLATILITY_WINDOW = 6  # periods
_FEWEST = 5  # periods that began in a state
_NAMES = {2: ("low", "high"), 3: ("low", "middle", "high")}


@dataclass(frozen=True, eq=False)
class MarkovStates:
    """States of the market, on which a lattice's outcomes depend. The state is known when a decision is made.

    Args:
        names: Of the states.
        transitions: For each period, (outcomes, 2): the state that each outcome starts from and the one that it ends
            in, as places in `names`. The probabilities of the outcomes from each state sum to 1.
        today: The name of today's state.

    Example:
        A calm market gains 10% or turns stormy, and a stormy one recovers or loses again:

            markov = MarkovStates(("calm", "storm"), (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]),) * 3, today="calm")
            chances, gains = np.array([0.8, 0.2, 0.5, 0.5]), np.array([[0.1], [-0.15], [0.2], [-0.2]])
            regimes = Lattice(("stock",), (chances,) * 3, (gains,) * 3, markov=markov)
    """

    names: tuple[str, ...]
    transitions: tuple[np.ndarray, ...]
    today: str

    def __post_init__(self) -> None:
        for name in self.names:
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise InputError(f"state name {name!r} is not printable text; rename it")
            if is_formula(name) and not name.lstrip("+-").replace(".", "", 1).isdigit():
                raise InputError(f"state name '{name}' would run as a formula in a spreadsheet; rename it")
        if len(set(self.names)) < len(self.names):
            raise InputError("two states have the same name; rename one")
        if self.today not in self.names:
            raise InputError(f"today's state '{self.today}' is unknown; {nearest(str(self.today), self.names)}")
        for pairs in self.transitions:
            if np.shape(pairs)[1:] != (2,) or not np.isin(pairs, range(len(self.names))).all():
                raise InputError("transitions need two places in the list of names for each outcome: from, and to")


class Chain:
    """Which outcomes may follow which. A period's outcomes are numbered together, whatever state they start from."""

    def __init__(self, probabilities: Sequence[np.ndarray], markov: MarkovStates | None) -> None:
        self.names = markov.names if markov else ("",)
        self.count, self.today = len(self.names), self.names.index(markov.today) if markov else 0
        pairs = markov.transitions if markov else [np.zeros((len(own), 2)) for own in probabilities]
        if [len(own) for own in pairs] != [len(own) for own in probabilities]:
            raise InputError("the Markov states need a transition for each outcome of each period")
        # The lists have an entry for each period.
        self.source = [np.asarray(own, int)[:, 0] for own in pairs]  # (outcomes,)
        self.destination = [np.asarray(own, int)[:, 1] for own in pairs]
        self.chances = [  # (states, outcomes): 0 for the outcomes of other states
            (source == np.arange(self.count)[:, None]) * own
            for source, own in zip(self.source, probabilities, strict=True)
        ]
        self._check_no_dead_end()

    def _check_no_dead_end(self) -> None:
        for period, arriving in enumerate([np.array([self.today]), *self.destination[:-1]]):
            if len(stranded := np.setdiff1d(arriving, self.source[period])):
                how = "is today's" if period == 0 else f"can be reached in period {period}"
                raise InputError(
                    f"state '{self.names[stranded[0]]}' {how}, but has no outcomes in period {period + 1}; add them"
                )

    def states(self, period: int) -> list[int]:
        """Those that a period has outcomes from."""
        return np.unique(self.source[period]).tolist()

    def outcomes_from(self, period: int, state: int) -> np.ndarray:
        return np.flatnonzero(self.source[period] == state)

    @cached_property
    def reach(self) -> list[np.ndarray]:
        """For each period, (outcomes,): their probabilities as seen from today."""
        in_state, reach = np.eye(self.count)[self.today], []
        for chances, destination in zip(self.chances, self.destination, strict=True):
            reach.append(in_state @ chances)
            in_state = np.bincount(destination, reach[-1], self.count)
        return reach

    def widths(self) -> list[int]:
        """The number of nodes at each date, in Python's own integers, which cannot overflow."""
        nodes = [np.eye(self.count, dtype=int)[self.today].astype(object)]
        for source, destination in zip(self.source, self.destination, strict=True):
            links = np.bincount(source * self.count + destination, minlength=self.count**2)
            nodes.append(nodes[-1] @ links.reshape(self.count, -1).astype(object))
        return [int(by_state.sum()) for by_state in nodes]

    def branch(self, period: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Parent and outcome of every node that follows some nodes, which are in these states."""
        parent, outcome = np.nonzero(self.source[period] == states[:, None])
        return parent, outcome

    def states_by_date(self, periods: int) -> list[np.ndarray]:
        """For each date up to so many periods on: the state at each of its nodes, in the order of the expanded tree."""
        states = [np.array([self.today])]
        for period in range(periods):
            states.append(self.destination[period][self.branch(period, states[-1])[1]])
        return states

    def draw(self, count: int, seed: int) -> np.ndarray:
        """(count, periods) the outcomes along paths from today's state."""
        random, outcomes = np.random.default_rng(seed), np.empty((count, len(self.chances)), int)
        states = np.full(count, self.today)
        for period, chances in enumerate(self.chances):
            for state in np.unique(states):
                own = states == state
                outcomes[own, period] = random.choice(chances.shape[1], own.sum(), p=chances[state])
            states = self.destination[period][outcomes[:, period]]
        return outcomes


def evenly_drawn(chances: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """(count,) outcomes in random order, each about as often as its share of `chances`."""
    reached = chances.cumsum()
    return np.searchsorted(reached, (random.permutation(count) + 1 - random.random()) / count * reached[-1])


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
