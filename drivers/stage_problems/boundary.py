"""The boundary of the feasible states on a lattice: probing for its unknown sides, and keeping a margin inside it.

Feasibility cuts describe the feasible states from outside, so a state that just meets them may still be infeasible. An
optimal decision goes right up to them, and sampled paths alone would find each side only by breaking a rule there. So
the solver probes just past the known boundary. And the policy steps back from each optimal decision until every outcome
has a small share of its money to spare. The cuts and the bound are those of the problem without that margin.
"""

from typing import NamedTuple

import numpy as np

from ...models.tolerances import RULE_TOLERANCE, STATE_TOLERANCE, ZERO
from ..lp.feasibility import cut_through
from ..runtime.records import take
from ..values.cut_table import height
from ..values.cuts import CutFunction
from .expected_value import ExpectedValue
from .stage_lp import MarginLP, NearestLP

# These are shares of a state's money.
_NEAR = 0.05  # a state that is nearer than this to the boundary is worth probing from
ON_THE_BOUNDARY = 1e-3  # states with less than this to spare are all about as near
_PAST = 1e-4  # how far beyond the known boundary a probe lies
_JITTER = 0.05  # the standard deviation of the change in each amount, where a probe tries another mix

_PROBING_ROUNDS, _PROBING_CUTS = 20, 5  # the most LPs for a probe, and the cuts that each LP adds
_MARGIN_ROUNDS, _MARGIN_CUTS = 10, 6  # the same for a margin
_ENOUGH = 0.99  # the share of the wanted margin that will do
_LEAST_SLOPE = 1e-3  # in money; a cut on carried states alone gets this slope, and so a small margin


class Points(NamedTuple):
    """Some states of one date, each with its Markov state."""

    markov: np.ndarray  # (points,)
    states: np.ndarray  # (points, states)


def spare_share(function: CutFunction, date: int, points: Points) -> np.ndarray:
    """Return the share of its money that each state could lose before it reached the known boundary."""
    cuts, money = function.feasibility[date].lowest(*points).coefficients, function.model.dynamics.money_and_parts
    return height(cuts, points.states) / np.maximum((cuts[:, money] * points.states[:, money]).sum(axis=1), ZERO)


def probes(function: CutFunction, date: int, after: Points, count: int, random: np.random.Generator) -> Points:
    """Return up to `count` states just past a date's known boundary, near where the states `after` a decision lead.

    Half of the probes get another mix of money. A problem without rules gets no probes, since its boundary has one
    side.
    """
    model, money = function.model, function.model.dynamics.money_and_parts
    if not (model.data.has_edits and function.feasibility[date].size):
        return take(after, slice(0))
    parent, outcome = model.chain.branch(date - 1, after.markov)
    arriving = model.dynamics.arrive(after.states[parent], model.lattice.returns[date - 1][outcome], date)
    points = Points(model.chain.destination[date - 1][outcome], arriving)
    spare = spare_share(function, date, points)
    near = np.flatnonzero(np.abs(spare) < _NEAR)
    nearest_first = np.argsort(spare[near] + ON_THE_BOUNDARY * random.random(len(near)))  # ties are broken at random
    points = take(points, near[nearest_first[:count]])
    if len(points.markov):
        points.states[::2, money] *= np.exp(_JITTER * random.standard_normal(points.states[::2, money].shape))
        points.states[:, money] *= 1 - np.clip(spare_share(function, date, points) + _PAST, -1, 1)[:, None]
    return points


def broken_feasibility_cuts(future: ExpectedValue, points: Points, guess: np.ndarray) -> np.ndarray:
    """Return a feasibility cut, (problems, states + 1), that each of some states breaks, or zeros if it is feasible.

    An LP finds the nearest state from which a decision meets the next date's feasibility cuts. Those cuts are added in
    rounds, starting with the ones that are tightest at the `guess` of the states after the decision.
    """
    markov, states = points
    lp, after, blocked = NearestLP(future.stage, states), guess, np.arange(len(states))
    for _ in range(_PROBING_ROUNDS):  # the result is a valid cut after any round
        cuts = future.tightest_feasibility_cuts(markov[blocked], after[blocked], _PROBING_CUTS)
        lp.add_feasibility_cuts(np.repeat(blocked, cuts.shape[1]), cuts.reshape(-1, cuts.shape[2]))
        nearest, after, slopes = lp.solve()
        missed = -height(future.tightest_feasibility_cuts(markov, after, 1), after[:, None]).min(axis=1, initial=0)
        if not len(blocked := np.flatnonzero(missed > STATE_TOLERANCE / 4)):
            break
    is_infeasible = np.abs(nearest - states).sum(axis=1, keepdims=True) > STATE_TOLERANCE
    return is_infeasible * cut_through(nearest, np.zeros(len(states)), slopes)


def with_margin(future: ExpectedValue, markov: np.ndarray, decisions: np.ndarray, margin: float) -> np.ndarray:
    """Return the nearest decisions, (nodes, columns), whose outcomes all have a share of their money to spare.

    That share falls from today's `margin` to 0 at the horizon, so that each date may use up a part. Where the rules
    leave less room, a decision keeps as much as it can.
    """
    stage, states, last_period = future.stage, len(future.stage.after), future.model.periods - 1
    margin = margin * (last_period - future.period) / max(last_period, 1)
    if not (margin and len(decisions) and future.has_feasibility_cuts):
        return decisions
    wanted, at_first = margin * np.abs(decisions[:, stage.money]).sum(axis=1), _spare_money(future, markov, decisions)
    if not len(short := np.flatnonzero(at_first < _ENOUGH * wanted)):
        return decisions

    markov, moved, wanted = markov[short], decisions[short], wanted[short]
    lp, lacking = MarginLP(stage, moved), np.arange(len(short))
    for _ in range(_MARGIN_ROUNDS):
        cuts = future.tightest_feasibility_cuts(markov[lacking], moved[lacking][:, stage.after], _MARGIN_CUTS)
        problems, cuts = np.repeat(lacking, cuts.shape[1]), cuts.reshape(-1, states + 1)
        lp.add(problems, cuts, _slope_in_money(future, cuts), wanted[problems])
        moved, shortfall = lp.solve()
        if not len(lacking := np.flatnonzero(_spare_money(future, markov, moved) < _ENOUGH * wanted - shortfall)):
            break

    moved = stage.repaired(moved, decisions[short, :states])
    is_safer = stage.allows(moved) & (_spare_money(future, markov, moved) > at_first[short])
    is_safer &= future.at(markov, moved[:, stage.after]).shortfall <= RULE_TOLERANCE / 100  # also the utility's floor
    decisions = decisions.copy()
    decisions[short[is_safer]] = moved[is_safer]
    return decisions


def _spare_money(future: ExpectedValue, markov: np.ndarray, decisions: np.ndarray) -> np.ndarray:
    """Return the money that each decision could lose before its worst outcome broke a feasibility cut."""
    after = decisions[:, future.stage.after]
    cuts = future.tightest_feasibility_cuts(markov, after, _MARGIN_CUTS)
    return (height(cuts, after[:, None]) / _slope_in_money(future, cuts)).min(axis=1)


def _slope_in_money(future: ExpectedValue, cuts: np.ndarray) -> np.ndarray:
    """Return each cut's steepest slope in a state that is money."""
    return np.maximum(np.abs(cuts[..., future.stage.money]).max(axis=-1), _LEAST_SLOPE)
