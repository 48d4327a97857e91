"""Following a large lattice's policy to see where it leads. Every decision is its own, at a state that it reached.

A few plain paths would give poor quantiles. So at each date, every outcome of every path is listed in order of wealth,
and one from each slice of that order goes on, with the slice's probability. That is unbiased, and far more precise.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..adp.distributions import Distributions, of_visits
from ..adp.forward_pass import ForwardPass, Nodes, Visits
from ..runtime.ranks import Communicator
from .valuation import next_wealth


def simulate(
    forward: ForwardPass, today: Visits, paths: Callable[[], int], seed: int, ranks: Communicator
) -> Distributions:
    """`paths` says how many to go on with. It is asked at each date, since a signal may call for fewer."""
    random, visits = np.random.default_rng([seed, 1]), [today]
    for date in range(1, forward.model.periods):
        nodes = _go_on(forward, visits, date, min(ranks.gather(paths)), random)
        visits.append(forward.visit_together(date, nodes, ranks, ranks.gather))
    return of_visits(forward.model, visits)


def _go_on(forward: ForwardPass, visits: Sequence[Visits], date: int, paths: int, random: np.random.Generator) -> Nodes:
    """Each Markov state gets paths by the square root of its probability, so that a rare one is seen too."""
    model, earlier = forward.model, visits[-1]
    wealth, probability = next_wealth(model, date - 1, earlier)  # (nodes, outcomes)
    destination = np.broadcast_to(model.chain.destination[date - 1], wealth.shape).ravel()
    shares = np.sqrt(np.bincount(destination, probability.ravel()))
    picks, weights = [], []
    for state in np.flatnonzero(shares):
        own = np.flatnonzero((destination == state) & (probability.ravel() > 0))
        own = own[np.argsort(wealth.ravel()[own], kind="stable")]
        places, weight = one_a_slice(
            probability.ravel()[own], int(np.ceil(paths * shares[state] / shares.sum())), random
        )
        picks.append(own[places])
        weights.append(weight)
    parent, outcome = np.divmod(np.concatenate(picks), wealth.shape[1])
    return forward.arrivals(earlier, parent, outcome, np.concatenate(weights), date)


def one_a_slice(probability: np.ndarray, slices: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Places in a list, and the probability that each stands for. Slices are thinner toward both ends."""
    if len(probability) <= slices:
        return np.arange(len(probability)), probability
    reached = probability.cumsum()
    edges = reached[-1] * (1 - np.cos(np.linspace(0, np.pi, slices + 1))) / 2
    drawn = np.searchsorted(reached[:-1], edges[:-1] + random.random(slices) * np.diff(edges))
    places, merged = np.unique(drawn, return_inverse=True)
    return places, np.bincount(merged, np.diff(edges))
