"""The objective of a lattice's stage problem: the expected value of all that follows a decision.

That value is worked out exactly over the next outcomes, as a function of the state after the decision. It is a weighted
mean of *terms*: first the period's own utility terms, and then, for each outcome, the next date's value function. Terms
with other utilities, which edits may add, come on top of that mean. Under nested risk, the mean is taken with each
decision's adjusted probabilities.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.objective import UtilityTerm
from ...models.tolerances import LP_TOLERANCE, ON_THE_FLOOR, POLICY_CLEARANCE, TINY, ZERO
from ..lp.feasibility import cut_through
from ..runtime.records import join
from ..values.cut_table import Cuts, height
from ..values.cuts import CutFunction
from .successors import Successors, SuccessorsOfOneState

_FEW_STATES = 32  # with up to so many states, the outer products of the terms' slopes are worth storing
_SLOPES_AT_ONCE = 90_000  # more would not fit the processor's cache
_LEAST_RISK = 0.01  # every direction is given this share of the mean variance, so that riskless moves count too
_LARGEST_EXPOSURE = 1e100  # its square does not overflow


class Evaluation(NamedTuple):
    """The expected value at some states after the decision.

    A value is an amount and a point, as in `values/cuts.py`.
    """

    amount: np.ndarray  # (decisions,)
    point: np.ndarray  # (decisions,)
    tangent: np.ndarray  # (decisions, states + 1) the coefficients of a cut that touches the amount
    steepness: np.ndarray  # mean marginal utility over that at the point; it is near 1, except by the utility's floor
    importance: np.ndarray  # (decisions, outcomes) each outcome's probability × marginal utility × amount
    shortfall: np.ndarray  # how far the worst outcome misses the utility's floor or a feasibility cut
    feasibility_cut: np.ndarray  # (decisions, states + 1) the constraint that the worst outcome misses

    @property
    def tangents(self) -> Cuts:
        return Cuts(self.tangent, self.point)


class Terms(NamedTuple):
    """The terms behind an evaluation, which Newton's method needs."""

    amounts: np.ndarray  # (decisions, terms)
    points: np.ndarray  # (decisions, terms)
    weights: np.ndarray  # (decisions, terms) each row sums to 1
    prices: np.ndarray  # (decisions, terms) each term's weight × its marginal utility
    # (decisions, last terms, states) in the state after the decision. The first terms' slopes are shared by all.
    own_slopes: np.ndarray


class ExpectedValue:
    """The expected value after a decision of one period, in some Markov states that have the same stage.

    Methods take `markov`, (decisions,), the Markov state of each decision, and `after`, (decisions, states).

    Attributes:
        term_count: The number of terms.
    """

    def __init__(self, function: CutFunction, period: int, markov: Sequence[int]) -> None:
        model, remaining = function.model, function.model.objective.remaining
        self.function, self.model, self._curve = function, model, model.curve
        self.period, self.stage = period, model.variants[period][markov[0]]
        self._next = (Successors if len(markov) > 1 else SuccessorsOfOneState)(function, period, markov)
        self._has_future, probability = period + 1 < model.periods, self._next.probability

        stated = model.objective.terms_of(period)
        self._at_the_decision = sum(not term.on_arrival for term in stated)  # so many terms come first
        weights = [term.weights[period] * (probability if term.on_arrival else 1) for term in stated]
        weights += [probability * remaining[period + 1]] * self._has_future
        self._weights = np.hstack([each * np.ones((len(markov), 1)) for each in weights]) / remaining[period]
        self.term_count = self._weights.shape[1]

        shared = stated if len(markov) == 1 else stated[: self._at_the_decision]
        self._slopes, self._constants = self._in_linear_form(shared)
        self._on_arrival = [term.slopes(len(self.stage.after)) for term in stated[len(shared) :]]
        self._addends = [
            (addend, np.array([term.weights[period] for term in terms]), self._in_linear_form(terms)[0])
            for addend in model.objective.addends
            if (terms := addend.terms_of(period))
        ]

        mean_growth = probability[:, None] @ self._next.growth
        surprise = (self._next.growth - mean_growth) / np.maximum(mean_growth, LP_TOLERANCE)
        deviations = np.vstack(np.sqrt(probability / len(markov))[..., None] * surprise)
        # Dᵀ D is the covariance of relative growth, on average over the Markov states.
        self._deviations = deviations if len(markov) == 1 else np.asarray(np.linalg.qr(deviations, mode="r"))

    def _in_linear_form(self, stated: list[UtilityTerm]) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes and constants of some of the period's terms, with amount = slopes · after + constant.

        A term that is taken on arrival has a row for each outcome of the first Markov state.
        """
        growth, flow = self._next.growth[0], self._next.flow[0]
        rows = [(growth[:0], np.zeros(0))]
        for term in stated:
            slopes = term.slopes(growth.shape[1])
            rows.append((growth * slopes, flow @ slopes) if term.on_arrival else (slopes[None], np.zeros(1)))
        slopes, constants = map(np.concatenate, zip(*rows, strict=True))
        return slopes, constants

    @property
    def has_feasibility_cuts(self) -> bool:
        return self._next.has_feasibility_cuts

    @cached_property
    def risk_axes(self) -> np.ndarray:
        """A matrix, (states, axes), such that the length of (a change of state @ matrix) is the risk of that change."""
        variances, axes = np.linalg.eigh(self._deviations.T @ self._deviations)
        return axes * np.sqrt(np.maximum(variances, 0) + _LEAST_RISK * variances.mean())

    def at(self, markov: np.ndarray, after: np.ndarray) -> Evaluation:
        """Evaluate the expected value at any number of states after the decision."""
        step = max(_SLOPES_AT_ONCE // self._next.growth[0].size, 1)
        parts = (slice(first, first + step) for first in range(0, len(after), step))
        return join([self.with_terms(markov[part], after[part])[0] for part in parts])

    def with_terms(self, markov: np.ndarray, after: np.ndarray) -> tuple[Evaluation, Terms]:
        """Evaluate the expected value at a few states after the decision, and return the terms behind it too."""
        amounts, points, term_weights, own_slopes = self._terms(markov, after)
        shortfall, feasibility_cut = self._worst_constraint(markov, after, points, own_slopes)
        points = np.maximum(points, self._curve.floor + ON_THE_FLOOR)
        amount, point, prices = self.function.mean(amounts, points, term_weights)
        if self.model.objective.risk and self.term_count > self._at_the_decision:
            term_weights, amount, point, prices = self._under_risk(markov, amounts, points, term_weights, point)

        if self.term_count > self._at_the_decision:
            by_outcome = slice(-self._next.outcomes.shape[1], None)  # the last terms have one for each outcome
            importance = prices[:, by_outcome] * self._curve.money_scale(points[:, by_outcome])
        else:
            importance = self._next.probability[self._next.rows(markov)] * np.ones((len(after), 1))
        gradient, steepness = self.gradient(prices, own_slopes), prices.sum(axis=1)
        for addend, weights, slopes in self._addends:
            arguments, weights = after @ slopes.T, weights / self.model.objective.remaining[self.period]
            amount = amount + addend.scaled(arguments, point[:, None]) @ weights
            addend_prices = addend.marginal(arguments, point[:, None]) * weights
            gradient, steepness = gradient + addend_prices @ slopes, steepness + addend_prices.sum(axis=1)
        tangent = cut_through(after, amount, gradient)
        evaluation = Evaluation(amount, point, tangent, steepness, importance, shortfall, feasibility_cut)
        return evaluation, Terms(amounts, points, term_weights, prices, own_slopes)

    def _under_risk(
        self, markov: np.ndarray, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the terms' weights by the adjusted probabilities, followed by the fields of their `Mean`."""
        objective, first = self.model.objective, self._at_the_decision
        probability, remaining = self._next.probability[self._next.rows(markov)], objective.remaining[self.period]
        by_outcome = len(amounts), -1, probability.shape[1]  # (decisions, terms of each outcome, outcomes)
        shares = weights[:, first:].reshape(by_outcome) / np.maximum(probability[:, None], TINY)
        scaled = self._curve.tangent(amounts[:, first:], points[:, first:], reference[:, None])
        values = remaining * (shares * scaled.reshape(by_outcome)).sum(axis=1)

        adjusted = objective.adjust(self.period, values, probability, reference)
        later = (shares * adjusted.probability[:, None]).reshape(len(amounts), -1)
        weights = np.hstack([weights[:, :first], later])
        amount, point, prices = self.function.mean(amounts, points, weights)
        if not objective.is_coherent:  # such a measure lies above the mean by its own probabilities
            above = adjusted.value - np.vecdot(adjusted.probability, values)
            amount = amount + above * self._curve.marginal(reference, point) / remaining
        return weights, amount, point, prices

    def as_chances(self, markov: np.ndarray, importance: np.ndarray) -> np.ndarray:
        """Spread each decision's `importance` over all outcomes of the period, in rows that sum to 1.

        Every outcome of the decision's Markov state keeps a chance above 0.
        """
        chances, outcomes = ZERO * self.model.chain.chances[self.period][markov], self._next.outcomes
        shares = importance / np.maximum(importance.sum(axis=1, keepdims=True), TINY)
        np.add.at(chances, (np.arange(len(markov))[:, None], outcomes[self._next.rows(markov)]), shares)
        return chances / chances.sum(axis=1, keepdims=True)

    def first_guess(self, markov: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return states after the decision from which to start a search, when no similar decision is known."""
        hints, first = self.model.hints, self._at_the_decision
        after = hints.passive_guess(before, self.period)
        if first in (0, self.term_count):  # there is nothing to balance between the decision and what follows
            return after
        amounts, points, weights, own_slopes = self._terms(markov, after)
        weight, points = weights[0, :first].sum(), np.maximum(points, self._curve.floor + ON_THE_FLOOR)
        later = self.function.mean(amounts[:, first:], points[:, first:], weights[:, first:] / (1 - weight))
        slopes = self.gradient(np.hstack([np.zeros((len(after), first)), later.prices]), own_slopes)
        return hints.balanced_guess(self.period, before, after, weight, later.point, slopes)

    def _terms(self, markov: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the `amounts`, `points`, `weights` and `own_slopes` of `Terms`."""
        rows = self._next.rows(markov)
        amounts, slopes = [after @ self._slopes.T + self._constants], []
        for on_arrival in self._on_arrival:
            slopes.append(self._next.growth[rows] * on_arrival)
            amounts.append((slopes[-1] @ after[..., None])[..., 0] + self._next.flow[rows] @ on_arrival)
        points = amounts.copy()
        if self._has_future:
            cuts = self._next.lowest_cuts(markov, after)
            slopes.append(cuts.coefficients[..., :-1])
            amounts.append((slopes[-1] @ after[..., None])[..., 0] + cuts.coefficients[..., -1])
            points.append(self.function.points(cuts, amounts[-1]))
        no_slopes = np.zeros((len(after), 0, after.shape[1]))
        own_slopes = slopes[0] if len(slopes) == 1 else np.hstack([no_slopes, *slopes])
        return np.hstack(amounts), np.hstack(points), self._weights[rows] * np.ones((len(after), 1)), own_slopes

    # Derivatives. Below, s stands for the slopes of one term's amount in the state after the decision.

    def gradient(self, prices: np.ndarray, own_slopes: np.ndarray) -> np.ndarray:
        """Return Σ price × s over the terms, as (decisions, states)."""
        stated = len(self._slopes)
        return prices[:, :stated] @ self._slopes + (prices[:, None, stated:] @ own_slopes)[:, 0]

    def changes(self, step: np.ndarray, own_slopes: np.ndarray) -> np.ndarray:
        """Return s · step, (decisions, terms), which is how a step, (decisions, states), changes each term's amount."""
        return np.hstack([step @ self._slopes.T, (own_slopes @ step[..., None])[..., 0]])

    def outer_products(self, weights: np.ndarray, own_slopes: np.ndarray) -> np.ndarray:
        """Return Σ weight × s sᵀ over the terms, as (decisions, states, states)."""
        stated, states = self._slopes.shape
        total = (own_slopes * weights[:, stated:, None]).swapaxes(1, 2) @ own_slopes
        if states > _FEW_STATES:
            return total + (self._slopes.T * weights[:, None, :stated]) @ self._slopes
        return total + (weights[:, :stated] @ self._stated_products).reshape(total.shape)

    @cached_property
    def _stated_products(self) -> np.ndarray:
        """The flattened s sᵀ of each of the period's own terms, (terms, states²)."""
        stated, states = self._slopes.shape
        return (self._slopes[:, :, None] * self._slopes[:, None]).reshape(stated, states**2)

    def risk_premium(self, start: Evaluation, step: np.ndarray) -> np.ndarray:
        """Estimate how far the value falls below its tangent over a step, as variance / (2 × risk tolerance)."""
        exposure = np.clip(start.tangent[:, :-1] * step, -_LARGEST_EXPOSURE, _LARGEST_EXPOSURE)
        variance = ((exposure @ self._deviations.T) ** 2).sum(axis=1)
        for used_up in (self.model.dynamics.consumed, self.model.dynamics.arguments):  # utility bends in these directly
            variance += (exposure * step)[:, used_up].sum(axis=1)
        return variance / (2 * np.maximum(self._curve.risk_tolerance(start.point), ZERO))

    # Feasibility. All cuts here are written in the state after the decision.

    def _worst_constraint(
        self, markov: np.ndarray, after: np.ndarray, points: np.ndarray, own_slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `shortfall` and the `feasibility_cut` of an `Evaluation`."""
        shortfall, cut = np.zeros(len(after)), np.zeros((len(after), after.shape[1] + 1))
        if points.min() < (least := self._curve.floor + POLICY_CLEARANCE):  # the poorest term must stay above the floor
            poorest, stated = points.argmin(axis=1), len(self._slopes)
            slopes, is_future = np.empty(after.shape), poorest >= stated
            slopes[~is_future] = self._slopes[poorest[~is_future]]
            slopes[is_future] = own_slopes[is_future, poorest[is_future] - stated]
            scale, above = np.maximum(np.abs(slopes).max(axis=1), 1), points.min(axis=1) - least
            shortfall, cut = np.maximum(-above, 0) / scale, cut_through(after, above, slopes) / scale[:, None]
        if self.has_feasibility_cuts:
            tightest = self.tightest_feasibility_cuts(markov, after, 1)[:, 0]
            is_worse = (missed := -height(tightest, after)) > shortfall
            cut[is_worse], shortfall[is_worse] = tightest[is_worse], missed[is_worse]
        return shortfall, cut

    def tightest_feasibility_cuts(self, markov: np.ndarray, after: np.ndarray, count: int) -> np.ndarray:
        """Return the lowest feasibility cuts in the `count` worst outcomes, (decisions, cuts, states + 1)."""
        if not self.has_feasibility_cuts:
            return np.zeros((len(after), 0, after.shape[1] + 1))
        by_outcome = self._next.lowest_feasibility_cuts(markov, after)
        worst_first = height(by_outcome, after[:, None]).argsort(axis=1)
        return by_outcome[np.arange(len(after))[:, None], worst_first[:, :count]]
