"""The lattice: scenarios that are stagewise independent, or that depend on the past only through a Markov state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .chain import Chain, MarkovStates
from .errors import InputError, check_size, counted
from .lengths import checked_lengths
from .origin import recorded
from .tree import Outcomes, Scenarios, Tree, check_names, check_outcomes, selected_columns


@dataclass(frozen=True, eq=False)
class Lattice(Scenarios):
    """Scenarios in which all nodes of a date have the same outcomes, or all nodes in the same Markov state do.

    A lattice never lists its paths, so it may have any number of them. Most lattices come from `ReturnModel.lattice`,
    `Assumptions.lattice` or `read_scenarios`.

    Args:
        assets: The names of the assets.
        probabilities: For each period, the probabilities of the outcomes, (outcomes,). They sum to 1. With Markov
            states, the probabilities of the outcomes from each state sum to 1.
        returns: For each period, the net returns, (outcomes, assets + series), with 0.05 for +5%.
        series: The names of data that is not traded, such as inflation or pay. Each has a further column in `returns`.
        markov: The states in which the outcomes start and end. With None, returns do not depend on the past.
        history: The past returns to which the lattice was fitted, if any. The report compares them with the lattice's.
        period: The time between decisions, if the returns were made for one: "day", "week", "month", "quarter" or
            "year". A `Problem` that states no period takes this one.
        days_a_year: The number of days in a year, if the period is a day and that number is not 252.
        lengths: The length of each period, in such periods, if the returns were made for periods of different lengths.
            A `Problem` that states no lengths takes these.

    Example:
        Ten periods, in each of which a stock gains 20% or loses 10%:

            Lattice(("stock",), (np.array([0.5, 0.5]),) * 10, (np.array([[0.2], [-0.1]]),) * 10)
    """

    assets: tuple[str, ...]
    probabilities: tuple[np.ndarray, ...]
    returns: tuple[np.ndarray, ...]
    series: tuple[str, ...] = ()
    markov: MarkovStates | None = None
    history: pd.DataFrame | None = field(default=None, repr=False)
    period: str | None = None
    days_a_year: int | None = None
    lengths: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_names(self)
        if not self.returns or len(self.returns) != len(self.probabilities):
            raise InputError("a lattice needs probabilities and returns for each of at least one period")
        for probability, returns, source in zip(self.probabilities, self.returns, self._chain.source, strict=True):
            check_outcomes(self, probability, returns, np.bincount(source, probability)[source])
        object.__setattr__(self, "lengths", checked_lengths(self.lengths, self.periods))

    def __str__(self) -> str:
        states = f"{counted(self._chain.count, 'Markov state')}, and " if self.markov else ""
        return f"a lattice with {states}{counted(self.widths[1], 'outcome')} in its first period"

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self.probabilities, self.markov)

    @property
    def widths(self) -> list[int]:
        return list(self._chain.widths)

    @property
    def periods(self) -> int:
        return len(self.returns)

    def outcomes(self, period: int) -> Outcomes:
        reach = self._chain.reach[period]
        return Outcomes(reach[reach > 0], self.returns[period][reach > 0])

    def branchings(self, period: int) -> Iterator[Outcomes]:
        for state in self._chain.states(period):
            outcomes = self._chain.outcomes_from(period, state)[None]
            yield Outcomes(self.probabilities[period][outcomes], self.returns[period][outcomes])

    def expand(self, periods: int | None = None) -> Tree:
        periods, columns = len(self.returns[:periods]), self.returns[0].shape[1]
        check_size(0, periods, columns)
        check_size(sum(self.widths[: periods + 1]), periods, columns)
        parents, probability, returns = [np.array([-1])], [np.ones(1)], [np.zeros((1, columns))]  # the root
        for period, states in enumerate(self._chain.states_by_date(periods - 1)):
            parent, outcome = self._chain.branch(period, states)
            parents.append(sum(self.widths[:period]) + parent)  # after the nodes of all earlier dates
            probability.append(self.probabilities[period][outcome])
            returns.append(self.returns[period][outcome])
        nodes = np.concatenate(parents), np.concatenate(probability), np.vstack(returns)
        calendar = self.period, self.days_a_year, self.lengths and self.lengths[:periods]
        return Tree(self.assets, *nodes, None, self.series, self.history, *calendar)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        outcomes = self._chain.draw(count, seed)
        return np.stack([returns[drawn] for returns, drawn in zip(self.returns, outcomes.T, strict=True)], axis=1)

    def worst_path(self) -> np.ndarray:
        # Dynamic programming. Going backward, find each state's outcome that gives the least growth to the horizon.
        chain = self._chain
        least_growth = np.zeros(chain.count)  # (states,) in logarithms
        worst_outcomes: list[np.ndarray] = []  # (states,) for each period
        for period in reversed(range(self.periods)):
            growth = np.log(np.maximum(1 + self.returns[period][:, : len(self.assets)].mean(axis=1), 1e-300))
            to_horizon = np.where(chain.chances[period] > 0, growth + least_growth[chain.destination[period]], np.inf)
            least_growth = to_horizon.min(axis=1)
            worst_outcomes.insert(0, to_horizon.argmin(axis=1))
        # Going forward, follow those outcomes from today's state.
        state, path = chain.today, []
        for period, outcome in enumerate(worst_outcomes):
            path.append(self.returns[period][outcome[state]])
            state = chain.destination[period][outcome[state]]
        return np.array(path)

    def arrays(self) -> list[np.ndarray]:
        links = [*self.markov.transitions, np.array([self._chain.today])] if self.markov else []
        return [*self.probabilities, *self.returns, *links]

    @recorded
    def select(self, assets: Sequence[str]) -> Lattice:
        columns = selected_columns(self, assets)
        return replace(self, assets=tuple(assets), returns=tuple(returns[:, columns] for returns in self.returns))


def chain_of(lattice: Lattice) -> Chain:
    """Return a lattice's Markov chain. Its tables are large, so all who need them share one."""
    return lattice._chain  # noqa: SLF001


def equal_probabilities(periods: int, outcomes: int, columns: int) -> tuple[np.ndarray, ...]:
    """Check the size of a lattice that is to be drawn, and return equal probabilities, (outcomes,), for each period."""
    if periods < 1 or outcomes < 1:
        raise InputError("a lattice needs at least 1 period and 1 outcome")
    check_size(periods * outcomes, periods, columns)
    return (np.full(outcomes, 1 / outcomes),) * periods
