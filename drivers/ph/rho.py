"""The penalty's weight ρ, so that nobody has to tune it."""

from typing import NamedTuple

import numpy as np

from ...models.curves import CLEARANCE, Curve
from ..lp.compiled import Compiled
from ..lp.utility_terms import certainty_equivalents
from ..values.value_function import ValueFunction
from .bundles import Bundles

MOST_FACTOR = 1e4  # on ρ
_HALVINGS = 16
_FULL_STEP = 0.25  # of the logarithm of a factor on ρ


class Scale(NamedTuple):
    """What the scenarios' present decisions put at stake."""

    reference: float  # about their certainty equivalent
    money: np.ndarray  # (nodes,) what is free to be risked at each: its wealth, less what withdrawals tie up
    marginal: np.ndarray  # (nodes,) the slope of utility, scaled at the reference, in that money
    spending: float  # about their usual spending, if they spend


def scale_of(model: Compiled, function: ValueFunction, bundles: Bundles, decisions: np.ndarray) -> Scale:
    """From the states after trading, (scenarios, periods, states).

    Deposits to come add to utility, but not to its slope. A saver has far less at stake today than in all.
    """
    tree, objective, curve, dynamics = model.tree, model.objective, model.curve, model.dynamics
    nodes, dates = bundles.paths[:, 1:], np.arange(1, bundles.periods + 1)
    after = decisions[bundles.scenario]  # (paths, periods, states)
    arrived = dynamics.arrive(after, tree.returns[nodes], dates)
    held = np.maximum(np.abs(dynamics.wealth(after)), 1e-3)  # (paths, periods)
    grown = dynamics.wealth(arrived - dynamics.flow(tree.returns[nodes], dates))
    growth = np.clip(grown / held, 0.5, 2).cumprod(axis=1)

    # (paths, terms): a utility term for each date, and one for the future, each with its slope in today's money.
    amounts, slopes = objective.typical_terms(dynamics.wealth(arrived), growth, held)
    weights = objective.weights[dates]
    # A large bequest puts certainty equivalents far above spending. Until the end, all is in terms of spending.
    spending, equivalent = objective.typical_spending, objective.typical_amount
    if objective.spends:
        left, amounts, weights = amounts[:, -1], dynamics.spent(after), objective.spending_weights[: bundles.periods]
        held = held + amounts
        if objective.weights[bundles.periods]:  # the bequest is one more term
            of_bequest = objective.remaining_in_money[-1] - weights[-1]
            usually_left = spending * max(of_bequest / weights[-1], 1)
            amounts = np.column_stack([amounts, _by_analogy(curve, left, usually_left, spending)])
            slopes, weights = np.column_stack([slopes, growth[:, -1]]), np.append(weights, of_bequest)
    if bundles.periods < model.periods:
        typical, in_cash = function.outline(bundles.periods, model.row[nodes[:, -1]], arrived[:, -1])
        amounts = np.column_stack([amounts, _by_analogy(curve, typical, equivalent, spending)])
        slopes = np.column_stack([slopes, growth[:, -1] * np.clip(in_cash, 0.5, 1e4)])
        weights = np.append(weights, objective.remaining_in_money[bundles.periods])
    reach = tree.reach[nodes[:, -1]]
    shares = np.outer(reach, weights) / weights.sum()
    if np.isfinite(curve.floor):  # early decisions often end on the floor, where no optimum lies
        least = max(0.05 * np.vdot(shares, amounts - curve.floor), CLEARANCE)
        amounts = np.maximum(amounts, curve.floor + least)
    amounts = np.minimum(amounts, model.richest_reference)
    counted = shares > 0
    reference = certainty_equivalents(curve, amounts[counted], shares[counted], np.zeros(counted.sum(), int))
    marginal = np.clip(curve.marginal(amounts, reference), 1e-4, 1e4)
    marginal *= weights / np.vdot(shares, marginal)
    at_risk = np.minimum(amounts - curve.floor, 10 * curve.risk_tolerance(amounts))

    def by_node(values: np.ndarray) -> np.ndarray:
        """The mean over the paths through each node, of (paths, periods)."""
        deciding, weighted = bundles.paths[:, :-1], reach[:, None] * values
        total = np.bincount(deciding.ravel(), weighted.ravel())
        return total / tree.reach[: len(total)]

    def from_each_date_on(terms: np.ndarray) -> np.ndarray:
        """(paths, periods) sums of (paths, terms)."""
        from_the_end = np.fliplr(terms).cumsum(axis=1)
        return np.fliplr(from_the_end)[:, : bundles.periods]

    grown_so_far = np.column_stack([np.ones(len(growth)), growth[:, :-1]])
    slope = by_node(from_each_date_on(marginal * slopes) / grown_so_far)
    if objective.spends:  # money can be spent but once, and at the optimum is worth as much whenever that is
        share = weights / np.flip(np.flip(weights).cumsum())
        slope = by_node(from_each_date_on(marginal) * share[: bundles.periods])
    stake = by_node(from_each_date_on(marginal * at_risk))
    spent, whole = float(reference[0]), float(_by_analogy(curve, reference, spending, equivalent)[0])
    return Scale(whole, np.minimum(by_node(held), stake / slope), slope * curve.marginal(spent, whole), spent)


def _by_analogy(curve: Curve, amounts: np.ndarray, old: float, new: float) -> np.ndarray:
    """Move amounts until marginal utility has changed as it does from `old` to `new`, but by at most that ratio."""
    if old == new:
        return amounts
    amounts = np.maximum(amounts, curve.floor + CLEARANCE)
    near, far, wanted = amounts, amounts + np.abs(amounts) * (new / old - 1), abs(np.log(curve.marginal(new, old)))
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        is_past = np.abs(np.log(np.maximum(curve.marginal(middle, amounts), 1e-300))) >= wanted
        near, far = np.where(is_past, near, middle), np.where(is_past, middle, far)
    return near


def spread_of_returns(model: Compiled) -> float:
    """The root mean square of an asset's return in a period."""
    tree = model.tree
    squares = (tree.returns[1:, : len(tree.assets)] ** 2).mean(axis=1)  # (branches,)
    return max(float(np.sqrt(tree.reach[1:] @ squares / tree.periods)), 1e-3)


class Balance:
    """Factors on ρ. Each rises while scenarios disagree far more than their consensus moves, and falls in the opposite
    case.

    A ρ that keeps changing can drive the iterates round in a cycle, so a factor's steps shrink whenever it turns back.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.factor, self.ceiling = np.ones(shape), MOST_FACTOR
        self._step, self._direction = np.full(shape, _FULL_STEP), np.zeros(shape)

    def update(self, disagreement: np.ndarray, movement: np.ndarray) -> None:
        too_low, too_high = disagreement > 4 * movement + 1e-9, movement > 2 * disagreement + 1e-9
        direction = too_low.astype(float) - too_high
        self._step *= np.where(direction * self._direction < 0, 0.85, 1)
        self._direction = np.where(direction != 0, direction, self._direction)
        self.factor = np.clip(self.factor * np.exp(direction * self._step), 1e-4, self.ceiling)

    def revive(self, forget: bool) -> None:
        """Take full steps again; from 1 with `forget`, and where a factor has run far away."""
        self._step[:] = _FULL_STEP
        self.factor[forget | (np.abs(np.log10(self.factor)) > 2)] = 1
