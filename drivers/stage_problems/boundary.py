"""Where a lattice's policy comes nearest to the edge of what is known to be feasible.

A policy may go right up to an edge that rules set, and with costs that edge depends on the mix of holdings. Paths alone
would find each side of it only by breaking a rule there.
"""

from typing import NamedTuple

import numpy as np

from ..lp.feasibility import NO_MOVE
from ..runtime.records import take
from ..values.cut_table import height
from ..values.cuts import CutFunction
from ..values.value_function import cut_through
from .expected_value import ExpectedValue
from .stage_lp import NearestLP

_ROUNDS, _CUTS_A_ROUND = 20, 5
_NEAR, _PAST = 0.05, 1e-4  # as shares of all money
_JITTER = 0.05  # of each holding


class Points(NamedTuple):
    """States of one date, each in its Markov state."""

    markov: np.ndarray  # (points,)
    states: np.ndarray  # (points, states)


def past_the_edge(function: CutFunction, date: int, after: Points, count: int, random: np.random.Generator) -> Points:
    """Return up to `count` states just past the known edge, near where the outcomes of some decisions lead.

    `after` are the states after those decisions. Half of the returned states get another mix. Without rules there are
    none, since the edge is then just what can pay the withdrawals.
    """
    model, money = function.model, slice(function.model.dynamics.cash + 1)
    if not (model.problem.edits and function.feasibility[date].size):
        return Points(after.markov[:0], after.states[:0])
    parent, outcome = model.chain.branch(date - 1, after.markov)
    states = model.dynamics.arrive(after.states[parent], model.lattice.returns[date - 1][outcome], date)
    points = Points(model.chain.destination[date - 1][outcome], states)
    spare = spare_share(function, date, points)
    near = np.flatnonzero(np.abs(spare) < _NEAR)
    points = take(points, near[np.argsort(spare[near] + 1e-3 * random.random(len(near)))[:count]])  # many lie on it
    if len(points.markov):
        points.states[::2, money] *= np.exp(_JITTER * random.standard_normal(points.states[::2, money].shape))
        points.states[:, money] *= 1 - np.clip(spare_share(function, date, points) + _PAST, -1, 1)[:, None]
    return points


def spare_share(function: CutFunction, date: int, points: Points) -> np.ndarray:
    """Return (points,) the share of its money that each state may lose before it is on the known edge."""
    cuts, money = function.feasibility[date].lowest(*points).coefficients, slice(function.model.dynamics.cash + 1)
    return height(cuts, points.states) / np.maximum((cuts[:, money] * points.states[:, money]).sum(axis=1), 1e-12)


def find_edge(future: ExpectedValue, states: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """(states, states + 1) a feasibility cut that each breaks, or zeros. `guess` is of the states after trading."""
    lp, after, blocked = NearestLP(future.stage, states), guess, np.arange(len(states))
    for _ in range(_ROUNDS):  # a cut is valid after any round
        cuts = future.nearest_feasibility_cuts(after[blocked], _CUTS_A_ROUND)
        lp.add_feasibility_cuts(np.repeat(blocked, cuts.shape[1]), cuts.reshape(-1, cuts.shape[2]))
        nearest, after, slopes = lp.solve()
        missed = -height(future.nearest_feasibility_cuts(after, 1), after[:, None]).min(axis=1, initial=0)
        if not len(blocked := np.flatnonzero(missed > NO_MOVE / 4)):
            break
    is_past = np.abs(nearest - states).sum(axis=1, keepdims=True) > NO_MOVE
    return is_past * cut_through(nearest, np.zeros(len(states)), slopes)
