"""The stage problem of an inner approximation, which trades from a state to the best mean of a hull's corners.

    maximise  reward + Σ share × value of the corner,   with   the state after the decision = Σ share × corner.

The shares are at least 0 and sum to 1. Where twice the state is worth twice as much, they may have any sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ...models.curves import LinearCurve
from ...models.tolerances import ZERO
from ..lp.program import Model, Program
from ..runtime.records import groups_of, put
from ..values.cuts import CutFunction
from ..values.hulls import Hull


class InnerDecisions(NamedTuple):
    """The best decisions into a hull from some states. Values are amounts at the `point`."""

    columns: np.ndarray  # (states, columns of the stage)
    amount: np.ndarray  # −inf where no decision reaches the hull
    point: np.ndarray
    reward: np.ndarray  # the part of the amount that is the decision's own reward
    corners: np.ndarray  # (states, most corners in a mean) the rows of the hull that the decision is a mean of
    shares: np.ndarray  # likewise, the share of each corner


def is_scale_free(function: CutFunction, date: int) -> bool:
    """Say whether twice a state of this date has twice the amount, so that a hull may be a cone."""
    is_in_money = function.is_smooth or isinstance(function.model.curve, LinearCurve)
    return is_in_money and function.model.homogeneous_from(date)


def inner_decisions(function: CutFunction, date: int, markov: np.ndarray, states: np.ndarray) -> InnerDecisions:
    """Return the best decision into the hull from each state.

    A state with more money than any that led to a corner counts as out of reach, since it would have to waste money.
    """
    model, hull, (count, width) = function.model, function.hulls[date], states.shape
    found = InnerDecisions(
        columns=np.zeros((count, len(model.stages[date].lower))),
        amount=np.full(count, -np.inf),
        point=np.ones(count),
        reward=np.zeros(count),
        corners=np.zeros((count, width + 1), int),
        shares=np.zeros((count, width + 1)),
    )
    for state, members in groups_of(markov) if len(hull.markov) else ():
        corners = np.flatnonzero(hull.markov == state)
        if len(corners) and not is_scale_free(function, date):
            members = members[model.dynamics.total_money(states[members]) <= hull.money[corners].max() + ZERO]
        if len(corners) and len(members):
            put(found, members, _solve(function, date, state, corners, states[members]))
    return found


def proved_decisions(
    function: CutFunction, date: int, markov: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the decisions of the policy whose value the hulls prove, and say which states that policy reaches."""
    found, stages = inner_decisions(function, date, markov, states), function.model.variants[date]
    is_reached = np.isfinite(found.amount)
    if is_reached.any():
        repaired = stages.take(markov[is_reached]).repaired(found.columns[is_reached], states[is_reached])
        found.columns[is_reached] = repaired
    return found.columns, is_reached


def _solve(function: CutFunction, date: int, markov: int, corners: np.ndarray, states: np.ndarray) -> InnerDecisions:
    """Solve from each state in turn. The problems differ only in their bounds, so each starts from the last basis."""
    model, hull, (count, width) = function.model, function.hulls[date], states.shape
    stage, is_cone = model.variants[date][markov], is_scale_free(function, date)
    point = np.median(hull.point[corners], keepdims=True)
    factor, offset = function.conversion(hull.point[corners], np.repeat(point, len(corners)))
    values, reward_scale = factor * hull.amount[corners] + offset, model.reward_scale(date, point)[0]

    own, total = len(stage.lower), np.ones(int(not is_cone))
    in_hull = np.hstack([np.eye(own)[stage.after], -hull.after[corners].T])
    sum_of_shares = np.outer(total, np.arange(own + len(corners)) >= own)
    of_stage = sparse.hstack([stage.matrix, sparse.csr_array((stage.matrix.shape[0], len(corners)))])
    matrix = sparse.vstack([of_stage, sparse.csr_array(np.vstack([in_hull, sum_of_shares]))], format="csr")
    program = Program.of(
        Model(
            costs=np.r_[reward_scale * stage.reward[:-1], values],
            lower=np.r_[stage.lower, np.zeros(len(corners))],
            upper=np.r_[stage.upper, np.full(len(corners), np.inf)],
            row_lower=np.r_[stage.row_lower, np.zeros(width), total],
            row_upper=np.r_[stage.row_upper, np.zeros(width), total],
            starts=matrix.indptr[:-1],
            indices=matrix.indices,
            values=matrix.data,
        )
    )
    size = np.maximum(np.abs(states).sum(axis=1, keepdims=True), ZERO) if is_cone else np.ones((count, 1))
    x = size * program.solve_from_each(np.arange(width), states / size)
    is_reached, x = ~np.isnan(x[:, 0]), np.nan_to_num(x)

    columns, shares = x[:, :own], np.pad(np.maximum(x[:, own:], 0), [(0, 0), (0, width + 1)])
    used = np.argpartition(-shares, width, axis=1)[:, : width + 1]
    shares, used = np.take_along_axis(shares, used, 1), corners.take(used, mode="clip")
    if not is_cone:  # the LP meets its row on the sum only within its tolerance
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), ZERO)
    amount, at = _mean_of_corners(function, hull, used, shares)
    reward = model.reward_scale(date, at) * stage.rewards(columns)
    amount = np.where(is_reached, amount + reward, -np.inf)
    return InnerDecisions(columns, amount, np.where(is_reached & function.is_smooth, amount, at), reward, used, shares)


def _mean_of_corners(
    function: CutFunction, hull: Hull, corners: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amount and the point of each mean. `corners` and `shares` are (means, most corners in a mean).

    Each mean is stated at the richest point among its own corners. At a far poorer point, such as that of the LP, all
    rich corners have nearly the same amount, and rounding would be worth more than the differences between them.
    """
    corners = np.where(shares > 0, corners, np.take_along_axis(corners, shares.argmax(axis=1, keepdims=True), 1))
    point = hull.point[corners].max(axis=1)
    factor, offset = function.conversion(hull.point[corners.ravel()], np.repeat(point, corners.shape[1]))
    return np.vecdot(shares, (factor * hull.amount[corners.ravel()] + offset).reshape(corners.shape)), point
