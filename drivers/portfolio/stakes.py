"""Estimating what some decisions on a tree put at stake, so that progressive hedging can scale its penalty.

Deposits to come add to utility, but not to its slope in today's money. So a saver has far less at stake today than in
all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import Curve
from ...models.dynamics import Dynamics
from ...models.tolerances import LITTLE_MONEY, REFERENCE_CLEARANCE, TINY
from ...scenarios import Tree
from ..lp.hints import Stakes

# Early decisions are erratic, so these figures are kept within sensible limits.
_GROWTH = 0.5, 2.0  # of money in one period
_FUTURE_SLOPE = 0.5, 1e4  # of the future's certainty equivalent in cash
_MARGINAL = 1e-4, 1e4  # a term's marginal utility over that at the certainty equivalent
_ABOVE_THE_FLOOR = 0.05  # every amount is lifted to this share of the mean distance above the utility's floor
_RISK_TOLERANCES = 10  # no more than so many risk tolerances of an amount count as being at risk
_BISECTIONS = 16


class PathMoney(NamedTuple):
    """The money along some paths. Arrays are (paths, periods)."""

    arriving: np.ndarray  # (paths, periods, states) at each period's end
    wealth: np.ndarray  # at each period's end
    held: np.ndarray  # at each period's start, after the decision
    spent: np.ndarray
    growth: np.ndarray  # of invested money, from today to each period's end

    @classmethod
    def of(cls, dynamics: Dynamics, tree: Tree, paths: np.ndarray, after: np.ndarray) -> PathMoney:
        returns, dates = tree.returns[paths[:, 1:]], np.arange(1, paths.shape[1])
        arriving = dynamics.arrive(after, returns, dates)
        held = np.maximum(np.abs(dynamics.total_money(after)), LITTLE_MONEY)
        grown = dynamics.total_money(arriving - dynamics.flow(returns, dates))
        growth = np.clip(grown / held, *_GROWTH).cumprod(axis=1)
        return cls(arriving, dynamics.total_money(arriving), held, dynamics.total_consumed(after), growth)


class TypicalTerms(NamedTuple):
    """The utility terms along some paths: one for each period, and then any for what follows the paths."""

    amounts: np.ndarray  # (paths, terms)
    slopes: np.ndarray  # (paths, terms) of the amounts in today's money
    weights: np.ndarray  # (terms,)
    at_hand: np.ndarray  # (paths, periods) the money that each decision disposes of
    growth: np.ndarray  # as in `PathMoney`
    use_money_up: bool = False  # whether money that goes into one term is lost to the later terms, as in spending

    def and_future(self, amounts: np.ndarray, slope: np.ndarray | float, weight: float) -> TypicalTerms:
        """Add a term for what follows the paths, whose `amounts` have this `slope` in the money at the paths' ends."""
        return self._replace(
            amounts=np.column_stack([self.amounts, amounts]),
            slopes=np.column_stack([self.slopes, self.growth[:, -1] * np.clip(slope, *_FUTURE_SLOPE)]),
            weights=np.append(self.weights, weight),
        )


def stakes_of(curve: Curve, tree: Tree, paths: np.ndarray, terms: TypicalTerms, richest: float) -> Stakes:
    """Return what is at stake at each decision node of some paths, given the utility terms along those paths."""
    amounts, weights, reach, periods = terms.amounts, terms.weights, tree.reach[paths[:, -1]], paths.shape[1] - 1
    shares = np.outer(reach, weights) / weights.sum()  # (paths, terms)
    if np.isfinite(curve.floor):  # early decisions often end on the floor, where no optimum lies
        least = max(_ABOVE_THE_FLOOR * np.vdot(shares, amounts - curve.floor), REFERENCE_CLEARANCE)
        amounts = np.maximum(amounts, curve.floor + least)
    amounts, counts = np.minimum(amounts, richest), shares > 0
    reference = curve.equivalents_by_group(amounts[counts], shares[counts], np.zeros(counts.sum(), int))
    marginal = np.clip(curve.marginal(amounts, reference), *_MARGINAL)
    marginal *= weights / np.vdot(shares, marginal)  # (paths, terms) weighted marginal utility
    at_risk = np.minimum(amounts - curve.floor, _RISK_TOLERANCES * curve.risk_tolerance(amounts))

    def mean_by_node(values: np.ndarray) -> np.ndarray:
        """Return the mean of some values, (paths, periods), over the paths through each decision node."""
        total = np.bincount(paths[:, :-1].ravel(), (reach[:, None] * values).ravel())
        return total / tree.reach[: len(total)]

    def from_each_period_on(values: np.ndarray) -> np.ndarray:
        """Sum some values, (..., terms), over the terms of each period and of all later ones."""
        return values[..., ::-1].cumsum(axis=-1)[..., ::-1][..., :periods]

    if terms.use_money_up:  # at the optimum, money is worth as much whenever it is spent
        slope = mean_by_node(from_each_period_on(marginal) * (weights[:periods] / from_each_period_on(weights)))
    else:
        grown_so_far = np.column_stack([np.ones(len(paths)), terms.growth[:, :-1]])
        slope = mean_by_node(from_each_period_on(marginal * terms.slopes) / grown_so_far)
    stake = mean_by_node(from_each_period_on(marginal * at_risk))
    free_money, equivalent = np.minimum(mean_by_node(terms.at_hand), stake / slope), float(reference[0])
    return Stakes(equivalent, free_money, slope, consumption=equivalent)


def by_analogy(curve: Curve, amounts: np.ndarray, old: float, new: float) -> np.ndarray:
    """Move amounts until marginal utility has changed as it does from `old` to `new`, but by at most that ratio."""
    if old == new:
        return amounts
    amounts = np.maximum(amounts, curve.floor + REFERENCE_CLEARANCE)
    near, far, wanted = amounts, amounts + np.abs(amounts) * (new / old - 1), abs(np.log(curve.marginal(new, old)))
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        is_past = np.abs(np.log(np.maximum(curve.marginal(middle, amounts), TINY))) >= wanted
        near, far = np.where(is_past, near, middle), np.where(is_past, middle, far)
    return near
