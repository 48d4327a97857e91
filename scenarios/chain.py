"""The Markov states of a lattice: as a user states them, as arrays for the solvers, and as found from a signal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .errors import InputError, is_formula, nearest, warn

VOLATILITY_WINDOW = 6  # periods
_FEWEST_PERIODS = 5  # of history that must begin in each state
_STATE_NAMES = {2: ("low", "high"), 3: ("low", "middle", "high")}


@dataclass(frozen=True, eq=False)
class MarkovStates:
    """States of the market on which a lattice's outcomes depend. The current state is known at each decision.

    Args:
        names: The names of the states.
        transitions: For each period, an array (outcomes, 2) of indices into `names`: the state in which each outcome
            starts, and the state in which it ends. The probabilities of the outcomes from each state sum to 1.
        today: The name of today's state.
        predictors: For each predictor by name, its value in each state. A policy then takes any values of the
            predictors, and blends its decisions in the nearest states.

    Example:
        A calm market gains 10% or turns stormy, and a stormy one recovers or loses again:

            markov = MarkovStates(("calm", "storm"), (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]),) * 3, today="calm")
            chances, gains = np.array([0.8, 0.2, 0.5, 0.5]), np.array([[0.1], [-0.15], [0.2], [-0.2]])
            regimes = Lattice(("stock",), (chances,) * 3, (gains,) * 3, markov=markov)
    """

    names: tuple[str, ...]
    transitions: tuple[np.ndarray, ...]
    today: str
    predictors: Mapping[str, Sequence[float]] | None = None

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
        for name, values in (self.predictors or {}).items():
            if np.shape(values) != (len(self.names),) or not np.isfinite(values).all():
                raise InputError(f"the predictor '{name}' needs a number for each of the {len(self.names)} states")
        for pairs in self.transitions:
            if np.shape(pairs)[1:] != (2,) or not np.isin(pairs, range(len(self.names))).all():
                raise InputError("transitions need two indices into names for each outcome: its start and its end")


class Chain:
    """The Markov chain of a lattice, as arrays. A lattice without Markov states has a chain with a single state.

    The outcomes of a period are numbered together, whichever state they start in. States are indices into `names`.

    Attributes:
        count: The number of states.
        today: Today's state.
        source: For each period, (outcomes,): the state in which each outcome starts.
        destination: For each period, (outcomes,): the state in which each outcome ends.
        chances: For each period, (states, outcomes): the probability of each outcome given the state. It is 0 for an
            outcome that starts in another state.
    """

    def __init__(self, probabilities: Sequence[np.ndarray], markov: MarkovStates | None) -> None:
        self.names = markov.names if markov else ("",)
        self.count = len(self.names)
        self.today = self.names.index(markov.today) if markov else 0
        transitions = markov.transitions if markov else [np.zeros((len(p), 2)) for p in probabilities]
        if list(map(len, transitions)) != list(map(len, probabilities)):
            raise InputError("the Markov states need a transition for each outcome of each period")
        self.source = [np.asarray(pairs, int)[:, 0] for pairs in transitions]
        self.destination = [np.asarray(pairs, int)[:, 1] for pairs in transitions]
        states = np.arange(self.count)[:, None]
        self.chances = [np.where(source == states, p, 0) for source, p in zip(self.source, probabilities, strict=True)]
        for period, reachable in enumerate([np.array([self.today]), *self.destination[:-1]]):
            if len(dead_ends := np.setdiff1d(reachable, self.source[period])):
                how = "is today's" if period == 0 else f"can be reached in period {period}"
                raise InputError(
                    f"state '{self.names[dead_ends[0]]}' {how}, but has no outcomes in period {period + 1}; add them"
                )

    def states(self, period: int) -> list[int]:
        """Return the states in which some outcome of the period starts."""
        return np.unique(self.source[period]).tolist()

    def outcomes_from(self, period: int, state: int) -> np.ndarray:
        """Return the indices of the period's outcomes that start in a state."""
        return np.flatnonzero(self.source[period] == state)

    @cached_property
    def reach(self) -> list[np.ndarray]:
        """The unconditional probability of each outcome, as seen from today: (outcomes,) for each period."""
        state_probability, reach = np.eye(self.count)[self.today], []
        for chances, destination in zip(self.chances, self.destination, strict=True):
            reach.append(state_probability @ chances)
            state_probability = np.bincount(destination, reach[-1], self.count)
        return reach

    @cached_property
    def widths(self) -> list[int]:
        """The number of nodes at each date of the expanded tree, as Python integers, which cannot overflow."""
        nodes = [np.eye(self.count, dtype=int)[self.today].astype(object)]
        for source, destination in zip(self.source, self.destination, strict=True):
            links = np.bincount(source * self.count + destination, minlength=self.count**2)
            nodes.append(nodes[-1] @ links.reshape(self.count, -1).astype(object))
        return [int(by_state.sum()) for by_state in nodes]

    def branch(self, period: int, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """Given the states of some nodes, return two arrays over their children: each one's parent, and its outcome."""
        return np.nonzero(self.source[period] == states[:, None])

    def states_by_date(self, periods: int) -> list[np.ndarray]:
        """Return the state at each node of the expanded tree, as one array for each date from 0 to `periods`."""
        states = [np.array([self.today])]
        for period in range(periods):
            states.append(self.destination[period][self.branch(period, states[-1])[1]])
        return states

    def draw(self, count: int, seed: int | np.random.Generator) -> np.ndarray:
        """Sample `count` paths from today's state, and return the indices of their outcomes, (count, periods)."""
        random, outcomes = np.random.default_rng(seed), np.empty((count, len(self.chances)), int)
        states = np.full(count, self.today)
        for period, chances in enumerate(self.chances):
            for state in np.unique(states):
                in_state = states == state
                outcomes[in_state, period] = random.choice(chances.shape[1], in_state.sum(), p=chances[state])
            states = self.destination[period][outcomes[:, period]]
        return outcomes

    def draw_evenly(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Sample paths as `draw` does, but so that in each period every outcome has about its share of the paths."""
        outcomes, states = np.empty((count, len(self.chances)), int), np.full(count, self.today)
        for period, chances in enumerate(self.chances):
            for state in np.unique(states):
                outcomes[states == state, period] = evenly_drawn(chances[state], int(np.sum(states == state)), random)
            states = self.destination[period][outcomes[:, period]]
        return outcomes


def evenly_drawn(chances: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw `count` outcomes by systematic sampling, so that each appears about as often as `chances` says.

    The result, (count,), holds indices into `chances`, in random order.
    """
    cumulative = chances.cumsum()
    return np.searchsorted(cumulative, (random.permutation(count) + 1 - random.random()) / count * cumulative[-1])


def recent_volatility(returns: np.ndarray) -> np.ndarray:
    """Return the volatility of an equally weighted portfolio over the last six periods, at the end of each period.

    `returns` is (periods, assets). The result is (periods,), with NaN until six periods have passed.
    """
    volatility = np.full(len(returns), np.nan)
    if len(returns) >= VOLATILITY_WINDOW:
        windows = np.lib.stride_tricks.sliding_window_view(returns.mean(axis=1), VOLATILITY_WINDOW)
        volatility[VOLATILITY_WINDOW - 1 :] = windows.std(axis=1)
    return volatility


def binned(values: np.ndarray, signal: np.ndarray, count: int) -> np.ndarray:
    """Return each value's quantile bin of a signal. If the signal has just `count` values, each of them is a bin."""
    distinct = np.unique(signal)
    return np.searchsorted(
        distinct[:-1] if len(distinct) == count else np.quantile(signal, np.arange(1, count) / count), values
    )


def states_of(signal: np.ndarray, count: int, periods: int) -> MarkovStates:
    """Return `count` Markov states, which are quantile bins of a signal, for a lattice with `periods` periods.

    `signal`, (past periods,), holds the value at the end of each past period, with none missing. Each past period but
    the first is an outcome, which starts in the state in which the period before it ended.
    """
    if count < 1 or len(signal) <= _FEWEST_PERIODS * count:
        most = max((len(signal) - 1) // _FEWEST_PERIODS, 1)
        raise InputError(f"{count} states need {_FEWEST_PERIODS} periods of history each; use from 1 to {most}")
    names = _STATE_NAMES.get(count, tuple(str(k + 1) for k in range(count)))
    state = binned(signal, signal, count)
    began = np.bincount(state[:-1], minlength=count)
    if began.min() < _FEWEST_PERIODS:
        raise InputError(
            f"only {began.min()} periods began in state '{names[began.argmin()]}', since the signal takes few values; "
            "use fewer states"
        )
    if count > 1 and np.count_nonzero(np.diff(state)) < 2 * count:
        warn(
            "the signal hardly ever changes state, so the states are historical eras that may never return; "
            'if the signal is an index, read it as a "return" in market.series'
        )
    return MarkovStates(names, (np.column_stack([state[:-1], state[1:]]),) * periods, today=names[state[-1]])
