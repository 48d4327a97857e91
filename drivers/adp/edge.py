"""Where a lattice's policy comes nearest to the edge of what is known to be feasible.

A policy may go right up to an edge that rules set, and with costs that edge depends on the mix of holdings. Paths alone
would find each side of it only by breaking a rule there.
"""

from typing import NamedTuple

import numpy as np

from .cut_table import height
from .cuts import CutFunction

_NEAR, PAST_THE_EDGE = 0.05, 1e-4  # as shares of all money


class Points(NamedTuple):
    """States of one date, each in its Markov state."""

    markov: np.ndarray  # (points,)
    states: np.ndarray  # (points, states)


def near_the_edge(
    function: CutFunction,
    date: int,
    after: Points,
    count: int,
    random: np.random.Generator,
    past_by: float | None = None,
) -> Points:
    """Up to `count` of the states that any outcome makes of these states after trading; none, without rules.

    With `past_by`, each loses as much money as takes it that far past the edge.
    """
    model, table = function.model, function.feasibility[date]
    if not (model.problem.edits and table.size):
        return Points(after.markov[:0], after.states[:0])
    parent, outcome = model.chain.branch(date - 1, after.markov)
    markov = model.chain.destination[date - 1][outcome]
    states = model.dynamics.arrive(after.states[parent], model.lattice.returns[date - 1][outcome], date)
    cuts, is_money = table.lowest(markov, states).coefficients, np.arange(states.shape[1]) <= model.dynamics.cash
    spare = height(cuts, states) / np.maximum((cuts[:, :-1] * states) @ is_money, 1e-12)  # the share that may be lost
    near = np.flatnonzero(np.abs(spare) < _NEAR)
    nearest = near[np.argsort(spare[near] + 1e-3 * random.random(len(near)))[:count]]  # many lie on it
    lost = 0 if past_by is None else np.outer(spare[nearest] + past_by, is_money)
    return Points(markov[nearest], states[nearest] * (1 - lost))
