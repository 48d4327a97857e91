"""Sources of paths for the simulator. Each says which nodes of a date follow the visits of the date before."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..lp.compiled import Compiled
from .simulator import Branching, Visits, arrive, money_on_arrival

_DIGITS = 12  # states that agree to so many decimal places are the same


def all_outcomes(model: Compiled, date: int, earlier: Visits) -> Branching:
    """Follow every outcome of every visit. On a tree, the visits must be to all the nodes of their date, in order."""
    if model.lists_every_node:
        tree = model.tree
        nodes = tree.level(date)
        parent = tree.parent[nodes] - tree.level(date - 1)[0]
        return Branching(parent, nodes, tree.reach[nodes], model.row[nodes], tree.returns)
    parent, outcome = model.chain.branch(date - 1, earlier.row)
    weight = earlier.weight[parent] * model.lattice.probabilities[date - 1][outcome]
    return on_lattice(model, date, parent, outcome, weight)


def on_lattice(model: Compiled, date: int, parent: np.ndarray, outcome: np.ndarray, weight: np.ndarray) -> Branching:
    """Return the branching in which each `parent` is followed by one of the lattice's own outcomes."""
    markov = model.chain.destination[date - 1][outcome]
    return Branching(parent, outcome, weight, markov, model.lattice.returns[date - 1])


def distinct_states(model: Compiled, date: int, earlier: Visits) -> Branching:
    """Follow every outcome on a lattice, but merge the nodes that arrive in the same state."""
    every = all_outcomes(model, date, earlier)
    states = np.column_stack([every.row, arrive(model, date, earlier, every).before.round(_DIGITS)])
    _, first, merged = np.unique(states, axis=0, return_index=True, return_inverse=True)
    return on_lattice(model, date, every.parent[first], every.outcome[first], np.bincount(merged.ravel(), every.weight))


@dataclass(frozen=True)
class GivenPaths:
    """Equally likely paths that are known beforehand. Their returns need not be among the lattice's outcomes."""

    returns: Sequence[np.ndarray]  # by period, (outcomes, columns of the scenarios)
    outcomes: np.ndarray  # (paths, periods) the row of those returns that each path takes
    rows: np.ndarray  # (paths, periods) the Markov state at the end of each period

    @classmethod
    def drawn(cls, model: Compiled, outcomes: np.ndarray) -> GivenPaths:
        """Make paths from the lattice's own outcomes, (paths, periods)."""
        rows = [destination[taken] for destination, taken in zip(model.chain.destination, outcomes.T, strict=True)]
        return cls(model.lattice.returns, outcomes, np.column_stack(rows))

    @classmethod
    def of_returns(cls, returns: np.ndarray, rows: np.ndarray) -> GivenPaths:
        """Make paths that each have `returns` of their own, (paths, periods, columns)."""
        return cls(list(returns.swapaxes(0, 1)), np.broadcast_to(np.arange(len(rows))[:, None], rows.shape), rows)

    def __call__(self, model: Compiled, date: int, earlier: Visits) -> Branching:
        count, period = len(self.outcomes), date - 1
        parent = np.arange(count) % len(earlier.weight)  # the paths may all start from one node
        weight = np.full(count, 1 / count)
        return Branching(parent, self.outcomes[:, period], weight, self.rows[:, period], self.returns[period])


@dataclass(frozen=True)
class StratifiedPaths:
    """A stratified sample of a lattice, which gives far better quantiles than as many independent paths.

    At each date, every outcome of every path is listed in order of money, and that list is cut into slices. One node is
    drawn from each slice, and goes on with the probability of the whole slice. The sample is therefore unbiased.
    """

    count: Callable[[], int]  # gives the number of paths; it is asked at each date, since a signal may call for fewer
    random: np.random.Generator

    def __call__(self, model: Compiled, date: int, earlier: Visits) -> Branching:
        every, count = all_outcomes(model, date, earlier), self.count()
        money = money_on_arrival(model, date, earlier, every)
        # Each Markov state gets paths by the square root of its probability, so that a rare state is seen too.
        shares = np.sqrt(np.bincount(every.row, every.weight))
        chosen, weights = [], []
        for state in np.flatnonzero(shares):
            nodes = np.flatnonzero((every.row == state) & (every.weight > 0))
            nodes = nodes[np.argsort(money[nodes], kind="stable")]
            places, weight = self._one_a_slice(every.weight[nodes], int(np.ceil(count * shares[state] / shares.sum())))
            chosen.append(nodes[places])
            weights.append(weight)
        nodes = np.concatenate(chosen)
        return on_lattice(model, date, every.parent[nodes], every.outcome[nodes], np.concatenate(weights))

    def _one_a_slice(self, probability: np.ndarray, slices: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw places in a list, and return them with the probability that each place stands for."""
        if len(probability) <= slices:
            return np.arange(len(probability)), probability
        cumulative = probability.cumsum()
        edges = cumulative[-1] * (1 - np.cos(np.linspace(0, np.pi, slices + 1))) / 2  # the tails get thinner slices
        drawn = np.searchsorted(cumulative[:-1], edges[:-1] + self.random.random(slices) * np.diff(edges))
        places, merged = np.unique(drawn, return_inverse=True)
        return places, np.bincount(merged, np.diff(edges))
