"""The objective of a lattice's stage problem: the expected value of all that follows a decision.

That value is worked out exactly over the next outcomes, as a function of the state after the decision. It is a weighted
mean of *terms*: first the period's own utility terms, and then, for each outcome, the next date's value function. Terms
with other utilities, which edits may add, come on top of that mean.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.objective import UtilityTerm
from ...models.tolerances import LP_TOLERANCE, ON_THE_FLOOR, POLICY_CLEARANCE, ZERO
from ..lp.feasibility import cut_through
from ..runtime.records import groups_of, join
from ..values.cut_table import Cuts, SharedCutTable, Transition, height, shared_table
from ..values.cuts import CutFunction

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
    prices: np.ndarray  # (decisions, terms) each term's weight × its marginal utility
    future_slopes: np.ndarray  # (decisions, outcomes, states) of the futures' amounts in the state after the decision


class _Destination(NamedTuple):
    """The outcomes that end in one Markov state, with what has been learned of the future from that state."""

    outcomes: np.ndarray
    transition: Transition
    cuts: SharedCutTable
    feasibility: SharedCutTable


class ExpectedValue:
    """The expected value after a decision of one period and one Markov state. `after` is always (decisions, states).

    Attributes:
        weights: (terms,) the terms' weights, which sum to 1.
    """

    def __init__(self, function: CutFunction, period: int, markov: int) -> None:
        model, date, lattice = function.model, period + 1, function.model.lattice
        self.function, self.model, self._curve = function, model, model.curve
        self.period, self.stage = period, model.variants[period][markov]
        outcomes = model.chain.outcomes_from(period, markov)
        self._probability, returns = lattice.probabilities[period][outcomes], lattice.returns[period][outcomes]
        self._growth, self._flow = model.dynamics.growth(returns, date), model.dynamics.flow(returns, date)
        self._growth_and_one = np.column_stack([self._growth, np.ones(len(outcomes))])
        destinations = [] if date == model.periods else groups_of(model.chain.destination[period][outcomes])
        self._destinations = [self._destination(*group) for group in destinations]

        stated = model.objective.terms_of(period)
        weights, self._slopes, self._constants = self._in_linear_form(stated)
        future_weights = self._probability * model.objective.remaining[date] if self._destinations else []
        self.weights = np.append(weights, future_weights) / model.objective.remaining[period]
        self._at_the_decision = sum(not term.on_arrival for term in stated)  # so many terms come first

        self._addends = [
            (addend, *self._in_linear_form(terms)[:2])
            for addend in model.objective.addends
            if (terms := addend.terms_of(period))
        ]

        mean_growth = self._probability @ self._growth
        surprise = (self._growth - mean_growth) / np.maximum(mean_growth, LP_TOLERANCE)
        self._deviations = np.sqrt(self._probability)[:, None] * surprise  # Dᵀ D is the covariance of relative growth

    def _destination(self, markov: int, outcomes: np.ndarray) -> _Destination:
        date, flow = self.period + 1, self._flow[outcomes] if self._flow.ndim > 1 else self._flow
        cuts, feasibility = self.function.tables[date], self.function.feasibility[date]
        transition = Transition(self._growth[outcomes], flow)
        return _Destination(outcomes, transition, shared_table(cuts, markov), shared_table(feasibility, markov))

    def _in_linear_form(self, stated: list[UtilityTerm]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, slopes and constants of the period's terms, with amount = slopes · after + constant.

        A term that is taken on arrival has a row for each outcome.
        """
        outcomes, states = self._growth.shape
        rows = [(np.zeros(0), np.zeros((0, states)), np.zeros(0))]
        for term in stated:
            weight, slopes = term.weights[self.period], term.slopes(states)
            if term.on_arrival:
                rows.append((weight * self._probability, self._growth * slopes, np.full(outcomes, self._flow @ slopes)))
            else:
                rows.append((np.array([weight]), slopes[None], np.zeros(1)))
        weights, slopes, constants = map(np.concatenate, zip(*rows, strict=True))
        return weights, slopes, constants

    @property
    def has_feasibility_cuts(self) -> bool:
        return any(destination.feasibility.size for destination in self._destinations)

    @cached_property
    def risk_axes(self) -> np.ndarray:
        """A matrix, (states, axes), such that the length of (a change of state @ matrix) is the risk of that change."""
        variances, axes = np.linalg.eigh(self._deviations.T @ self._deviations)
        return axes * np.sqrt(np.maximum(variances, 0) + _LEAST_RISK * variances.mean())

    def at(self, after: np.ndarray) -> Evaluation:
        """Evaluate the expected value at any number of states after the decision."""
        step = max(_SLOPES_AT_ONCE // self._growth.size, 1)
        return join([self.with_terms(after[first : first + step])[0] for first in range(0, len(after), step)])

    def with_terms(self, after: np.ndarray) -> tuple[Evaluation, Terms]:
        """Evaluate the expected value at a few states after the decision, and return the terms behind it too."""
        amounts, points, future_slopes = self._amounts(after)
        shortfall, feasibility_cut = self._worst_constraint(after, points, future_slopes)
        points = np.maximum(points, self._curve.floor + ON_THE_FLOOR)
        amount, point, prices = self.function.mean(amounts, points, self.weights)

        if len(self.weights) > self._at_the_decision:
            by_outcome = slice(-len(self._growth), None)  # the last terms have one for each outcome
            importance = prices[:, by_outcome] * self._curve.money_scale(points[:, by_outcome])
        else:
            importance = np.tile(self._probability, (len(after), 1))
        gradient, steepness = self.gradient(prices, future_slopes), prices.sum(axis=1)
        for addend, weights, slopes in self._addends:
            arguments, weights = after @ slopes.T, weights / self.model.objective.remaining[self.period]
            amount = amount + addend.scaled(arguments, point[:, None]) @ weights
            addend_prices = addend.marginal(arguments, point[:, None]) * weights
            gradient, steepness = gradient + addend_prices @ slopes, steepness + addend_prices.sum(axis=1)
        tangent = cut_through(after, amount, gradient)
        evaluation = Evaluation(amount, point, tangent, steepness, importance, shortfall, feasibility_cut)
        return evaluation, Terms(amounts, points, prices, future_slopes)

    def first_guess(self, before: np.ndarray) -> np.ndarray:
        """Return states after the decision from which to start a search, when no similar decision is known."""
        hints, first = self.model.hints, self._at_the_decision
        after = hints.passive_guess(before, self.period)
        if first in (0, len(self.weights)):  # there is nothing to balance between the decision and what follows
            return after
        amounts, points, future_slopes = self._amounts(after)
        weight, points = self.weights[:first].sum(), np.maximum(points, self._curve.floor + ON_THE_FLOOR)
        later = self.function.mean(amounts[:, first:], points[:, first:], self.weights[first:] / (1 - weight))
        slopes = self.gradient(np.hstack([np.zeros((len(after), first)), later.prices]), future_slopes)
        return hints.balanced_guess(self.period, before, after, weight, later.point, slopes)

    def _amounts(self, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `amounts`, `points` and `future_slopes` of `Terms`."""
        stated = after @ self._slopes.T + self._constants
        if not self._destinations:
            return stated, stated, np.zeros((len(after), 0, after.shape[1]))
        cuts = self._lowest_cuts(after)
        if self._flow.ndim == 1:  # with no random flow, a matrix product is quicker
            at_zero = cuts.coefficients @ np.append(self._flow, 1)
        else:
            at_zero = height(cuts.coefficients, self._flow)
        slopes = np.multiply(cuts.coefficients, self._growth_and_one, out=cuts.coefficients)[..., :-1]
        futures = (slopes @ after[..., None])[..., 0] + at_zero
        return np.hstack([stated, futures]), np.hstack([stated, self.function.points(cuts, futures)]), slopes

    def _lowest_cuts(self, after: np.ndarray) -> Cuts:
        """Return the next date's lowest cut after each decision and outcome, in arrays (decisions, outcomes, ...)."""
        found = [to.cuts.in_slots(to.cuts.slots_by_outcome(after, to.transition)) for to in self._destinations]
        if len(found) == 1:
            return found[0]
        order = np.argsort(np.concatenate([to.outcomes for to in self._destinations]))
        return Cuts(*(np.hstack(parts)[:, order] for parts in zip(*found, strict=True)))

    # Derivatives. Below, s stands for the slopes of one term's amount in the state after the decision.

    def gradient(self, prices: np.ndarray, future_slopes: np.ndarray) -> np.ndarray:
        """Return Σ price × s over the terms, as (decisions, states)."""
        stated = len(self._slopes)
        return prices[:, :stated] @ self._slopes + (prices[:, None, stated:] @ future_slopes)[:, 0]

    def changes(self, step: np.ndarray, future_slopes: np.ndarray) -> np.ndarray:
        """Return s · step, (decisions, terms), which is how a step, (decisions, states), changes each term's amount."""
        return np.hstack([step @ self._slopes.T, (future_slopes @ step[..., None])[..., 0]])

    def outer_products(self, weights: np.ndarray, future_slopes: np.ndarray) -> np.ndarray:
        """Return Σ weight × s sᵀ over the terms, as (decisions, states, states)."""
        stated, states = self._slopes.shape
        total = (future_slopes * weights[:, stated:, None]).swapaxes(1, 2) @ future_slopes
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
        self, after: np.ndarray, points: np.ndarray, future_slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `shortfall` and the `feasibility_cut` of an `Evaluation`."""
        shortfall, cut = np.zeros(len(after)), np.zeros((len(after), after.shape[1] + 1))
        if points.min() < (least := self._curve.floor + POLICY_CLEARANCE):  # the poorest term must stay above the floor
            poorest, stated = points.argmin(axis=1), len(self._slopes)
            slopes, is_future = np.empty(after.shape), poorest >= stated
            slopes[~is_future] = self._slopes[poorest[~is_future]]
            slopes[is_future] = future_slopes[is_future, poorest[is_future] - stated]
            scale, above = np.maximum(np.abs(slopes).max(axis=1), 1), points.min(axis=1) - least
            shortfall, cut = np.maximum(-above, 0) / scale, cut_through(after, above, slopes) / scale[:, None]
        if self.has_feasibility_cuts:
            tightest = self.tightest_feasibility_cuts(after, 1)[:, 0]
            is_worse = (missed := -height(tightest, after)) > shortfall
            cut[is_worse], shortfall[is_worse] = tightest[is_worse], missed[is_worse]
        return shortfall, cut

    def tightest_feasibility_cuts(self, after: np.ndarray, count: int) -> np.ndarray:
        """Return the lowest feasibility cuts in the `count` worst outcomes, (decisions, cuts, states + 1)."""
        found = [np.zeros((len(after), 0, after.shape[1] + 1))]
        for _, transition, _, table in self._destinations:
            if not table.size:
                continue
            arriving = (after[:, None] * transition.growth + transition.flow).reshape(-1, after.shape[1])
            cuts = table.in_slots(table.slot_of_lowest(arriving)).coefficients
            cuts = cuts.reshape(len(after), len(transition.growth), -1)
            cuts[..., -1] = height(cuts, transition.flow)
            cuts[..., :-1] *= transition.growth
            found.append(cuts)
        by_outcome = np.hstack(found)
        worst_first = height(by_outcome, after[:, None]).argsort(axis=1)
        return by_outcome[np.arange(len(after))[:, None], worst_first[:, :count]]
