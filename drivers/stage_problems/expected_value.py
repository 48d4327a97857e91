"""On a lattice: the expected value of all that follows a decision, worked out exactly over the next outcomes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.curves import HyperbolicCurve
from ..runtime.records import join
from ..values.cut_table import Cuts, Moves, SharedCutTable, height, shared_table
from ..values.cuts import CutFunction
from ..values.value_function import cut_through

_MARGIN = 5e-8  # above the utility's floor, where an LP's rounding could otherwise leave no utility at all
_KEEP_PRODUCTS = 32  # of each term's slopes, with up to so many states
_SLOPES_AT_ONCE = 90_000  # more would not fit the processor's cache


class Evaluation(NamedTuple):
    """At some states after trading, with a row for each. A value is an amount with its point, as in `CutFunction`."""

    amount: np.ndarray
    point: np.ndarray
    tangent: np.ndarray  # (decisions, states + 1) the coefficients of a cut that touches the amount
    steepness: np.ndarray  # mean marginal utility over that at the point; near 1, except near the utility's floor
    importance: np.ndarray  # (decisions, outcomes) probability × marginal utility × wealth of each one's future
    shortfall: np.ndarray  # by how much the worst outcome misses the utility's floor or a feasibility cut
    feasibility_cut: np.ndarray  # (decisions, states + 1) that constraint, in the state after trading

    @property
    def tangents(self) -> Cuts:
        return Cuts(self.tangent, self.point)


class Terms(NamedTuple):
    """The utility terms behind an evaluation. Most arrays are (decisions, terms)."""

    amounts: np.ndarray
    points: np.ndarray
    prices: np.ndarray  # weight × marginal utility
    future_slopes: np.ndarray  # (decisions, futures, states) of those amounts in the state after trading


class _Destination(NamedTuple):
    """The outcomes that end in one Markov state, and what has been learned of the future from there."""

    outcomes: np.ndarray
    moves: Moves
    cuts: SharedCutTable
    feasibility: SharedCutTable


class ExpectedValue:
    """From one Markov state. Its utility terms are of money, and then one for each outcome's future.

    Those of money are for this decision's spending, and for each outcome's wealth, as far as they count.
    """

    def __init__(self, function: CutFunction, period: int, markov: int) -> None:
        model, date, lattice = function.model, period + 1, function.model.lattice
        self._function, self._model, self._curve = function, model, model.curve
        self.period, self.stage = period, model.variants[period][markov]
        self.outcomes = own = model.chain.outcomes_from(period, markov)  # among all of the period's
        self._probability, returns = lattice.probabilities[period][own], lattice.returns[period][own]
        self._growth, self._flow = model.dynamics.growth(returns, date), model.dynamics.flow(returns, date)
        self._growth_and_one = np.column_stack([self._growth, np.ones(len(own))])
        self._destinations = [] if date == model.periods else self._group_by(model.chain.destination[period][own])

        weights, self._money_slopes, self._money_constants = self._money_terms()
        future = self._probability * model.objective.remaining[date] if self._destinations else []
        self.weights = np.append(weights, future) / model.objective.remaining[period]  # (terms,)
        self._by_outcome = bool(self._destinations or model.objective.weights[date])  # whether the last terms are
        mean_growth = self._probability @ self._growth
        surprise = (self._growth - mean_growth) / np.maximum(mean_growth, 1e-9)
        self._spread = np.sqrt(self._probability)[:, None] * surprise  # (outcomes, states)

    @property
    def money_states(self) -> int:
        """The number of states that are assets or cash. They come first."""
        return self._model.dynamics.cash + 1

    @property
    def has_feasibility_cuts(self) -> bool:
        return any(to.feasibility.size for to in self._destinations)

    @cached_property
    def risk_axes(self) -> np.ndarray:
        """(states, axes): a change of state times this is as long as its risk. Cash has a little too."""
        variances, axes = np.linalg.eigh(self._spread.T @ self._spread)
        return axes * np.sqrt(np.maximum(variances, 0) + 0.01 * variances.mean())

    def _group_by(self, destination: np.ndarray) -> list[_Destination]:
        date, groups = self.period + 1, []
        for state in np.unique(destination):
            own = np.flatnonzero(destination == state)
            tables = (shared_table(own[date], state) for own in (self._function.tables, self._function.feasibility))
            moves = Moves(self._growth[own], self._flow[own] if self._flow.ndim > 1 else self._flow)
            groups.append(_Destination(own, moves, *tables))
        return groups

    def _money_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights (terms,), and the amounts as slopes (terms, states) and constants in the state after trading."""
        objective, dynamics = self._model.objective, self._model.dynamics
        weights = np.append(
            objective.spending_weights[self.period], objective.weights[self.period + 1] * self._probability
        )
        slopes = np.vstack([dynamics.spent(np.eye(len(dynamics.worth))), self._growth * dynamics.worth])
        constants = np.append(0, np.broadcast_to(self._flow @ dynamics.worth, self._probability.shape))
        return weights[weights > 0], slopes[weights > 0], constants[weights > 0]

    def at(self, after: np.ndarray) -> Evaluation:
        """`after` is (decisions, states)."""
        step = max(_SLOPES_AT_ONCE // self._growth.size, 1)
        return join([self.with_terms(after[first : first + step])[0] for first in range(0, len(after), step)])

    def first_guess(self, before: np.ndarray) -> np.ndarray:
        """States after trading to start a search from: no trades, and spending that is worth as much as saving.

        Marginal utility is so steep in spending that a search from far off would take many steps.
        """
        after, curve, dynamics = self._model.at_rest(before, self.period), self._curve, self._model.dynamics
        if dynamics.spending is None or len(self.weights) == 1:
            return after
        amounts, points, future_slopes = self._amounts(after)
        weight, points = self.weights[0], np.maximum(points, curve.floor + 1e-12)
        _, rest, prices = self._function.mean(amounts[:, 1:], points[:, 1:], self.weights[1:] / (1 - weight))
        slopes = self.gradient(np.column_stack([np.zeros(len(after)), prices]), future_slopes)
        in_money = np.maximum(slopes[:, : dynamics.cash + 1].max(axis=1), 1e-12)  # of the rest's certainty equivalent

        high = np.maximum(dynamics.wealth(before), 1e-6)
        low = 1e-4 * high
        for _ in range(12):
            spending = np.sqrt(low * high)
            left = np.maximum(rest - in_money * (spending - dynamics.spent(after)), curve.floor + 1e-12)
            too_little = weight * curve.marginal(spending, left) > (1 - weight) * in_money
            low, high = np.where(too_little, spending, low), np.where(too_little, high, spending)
        return self._model.after_spending(before, high)

    def with_better_spending(self, after: np.ndarray, at: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """The rows where spending is worth far more or less than saving; and their states if the two were level."""
        dynamics, curve, money = self._model.dynamics, self._curve, slice(self._model.dynamics.cash + 1)
        assert isinstance(curve, HyperbolicCurve)
        spent, left = dynamics.spent(after), dynamics.wealth(after)
        of_spending, of_saving = np.maximum([dynamics.spent(at.tangent), at.tangent[:, money].max(axis=1)], 1e-100)
        off = np.flatnonzero((np.abs(np.log(of_saving / of_spending)) > 1) & (spent > curve.floor) & (left > 1e-9))
        spent, left, after = spent[off], left[off], after[off]
        wanted = np.clip(curve.wealth_at((of_saving / of_spending)[off] ** 0.9, spent), spent / 30, spent + left / 3)
        after[:, money] *= (1 + (spent - wanted) / left)[:, None]
        after[:, dynamics.spending] = wanted
        return off, after

    def _amounts(self, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each term's amount and point, (decisions, terms); and the futures' slopes, (decisions, futures, states)."""
        money = after @ self._money_slopes.T + self._money_constants
        if not self._destinations:
            return money, money, np.zeros((len(after), 0, after.shape[1]))
        cuts = self._lowest_cuts(after)
        is_fixed = self._flow.ndim == 1  # a matrix product is then quicker
        of_flows = cuts.coefficients @ np.append(self._flow, 1) if is_fixed else height(cuts.coefficients, self._flow)
        slopes = np.multiply(cuts.coefficients, self._growth_and_one, out=cuts.coefficients)[..., :-1]
        future = (slopes @ after[..., None])[..., 0] + of_flows
        return np.hstack([money, future]), np.hstack([money, self._function.points(cuts, future)]), slopes

    def _lowest_cuts(self, after: np.ndarray) -> Cuts:
        """With arrays (decisions, outcomes, ...)."""
        found = [to.cuts.in_slots(to.cuts.slots_by_outcome(after, to.moves)) for to in self._destinations]
        if len(found) == 1:
            return found[0]
        order = np.argsort(np.concatenate([to.outcomes for to in self._destinations]))
        return Cuts(*(np.hstack(parts)[:, order] for parts in zip(*found, strict=True)))

    def gradient(self, prices: np.ndarray, future_slopes: np.ndarray) -> np.ndarray:
        """(decisions, states) of Σ prices × amounts."""
        money = len(self._money_slopes)
        return prices[:, :money] @ self._money_slopes + (prices[:, None, money:] @ future_slopes)[:, 0]

    def changes(self, step: np.ndarray, future_slopes: np.ndarray) -> np.ndarray:
        """(decisions, terms) of the amounts, over a step (decisions, states)."""
        return np.hstack([step @ self._money_slopes.T, (future_slopes @ step[..., None])[..., 0]])

    def products(self, weights: np.ndarray, future_slopes: np.ndarray) -> np.ndarray:
        """(decisions, states, states): Σ weight · slopes · slopesᵀ over the terms."""
        money, states = self._money_slopes.shape
        total = (future_slopes * weights[:, money:, None]).swapaxes(1, 2) @ future_slopes
        if states > _KEEP_PRODUCTS:
            return total + (self._money_slopes.T * weights[:, None, :money]) @ self._money_slopes
        return total + (weights[:, :money] @ self._money_products).reshape(total.shape)

    @cached_property
    def _money_products(self) -> np.ndarray:
        """(terms of money, states²)"""
        slopes = self._money_slopes
        return (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), slopes.shape[1] ** 2)

    def with_terms(self, after: np.ndarray) -> tuple[Evaluation, Terms]:
        amounts, points, future_slopes = self._amounts(after)
        shortfall, feasibility_cut = self._worst_floor(after, points, future_slopes)
        self._take_worse_feasibility_cuts(after, shortfall, feasibility_cut)
        points = np.maximum(points, self._curve.floor + 1e-12)
        amount, point, prices = self._function.mean(amounts, points, self.weights)

        last = slice(-len(self._growth), None)
        if self._by_outcome:
            importance = prices[:, last] * self._curve.money_scale(points[:, last])
        else:
            importance = np.tile(self._probability, (len(after), 1))
        tangent = cut_through(after, amount, self.gradient(prices, future_slopes))
        evaluation = Evaluation(amount, point, tangent, prices.sum(axis=1), importance, shortfall, feasibility_cut)
        return evaluation, Terms(amounts, points, prices, future_slopes)

    def bend(self, at: Evaluation, step: np.ndarray) -> np.ndarray:
        """(decisions,) about how far the value falls below its tangent over a step: Arrow and Pratt's risk premium."""
        exposure, dynamics = np.clip(at.tangent[:, :-1] * step, -1e100, 1e100), self._model.dynamics
        variance = ((exposure @ self._spread.T) ** 2).sum(axis=1) + dynamics.spent(exposure) * dynamics.spent(step)
        return variance / (2 * np.maximum(self._curve.risk_tolerance(at.point), 1e-12))

    def _worst_floor(
        self, after: np.ndarray, points: np.ndarray, future_slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By how much the poorest term misses the utility's floor; and that floor, as a cut after trading."""
        if points.min() >= (least := self._curve.floor + _MARGIN):
            return np.zeros(len(after)), np.zeros((len(after), after.shape[1] + 1))
        poorest, money = points.argmin(axis=1), len(self._money_slopes)
        slopes, is_future = np.empty(after.shape), poorest >= money
        slopes[~is_future] = self._money_slopes[poorest[~is_future]]
        slopes[is_future] = future_slopes[is_future, poorest[is_future] - money]
        scale, above = np.maximum(np.abs(slopes).max(axis=1), 1), points.min(axis=1) - least
        return np.maximum(-above, 0) / scale, cut_through(after, above, slopes) / scale[:, None]

    def _take_worse_feasibility_cuts(self, after: np.ndarray, shortfall: np.ndarray, cut: np.ndarray) -> None:
        """Put the next date's most broken feasibility cut in place of `cut`, where it is missed by more."""
        if self.has_feasibility_cuts:
            nearest = self.nearest_feasibility_cuts(after, 1)[:, 0]
            worse = (missed := -height(nearest, after)) > shortfall
            cut[worse], shortfall[worse] = nearest[worse], missed[worse]

    def nearest_feasibility_cuts(self, after: np.ndarray, count: int) -> np.ndarray:
        """(decisions, count or fewer, states + 1) in the state after trading: of the outcomes that are worst off."""
        found = [np.zeros((len(after), 0, after.shape[1] + 1))]
        for to in self._destinations:
            if not to.feasibility.size:
                continue
            growth, flow = to.moves.growth, to.moves.flow
            arriving = (after[:, None] * growth + flow).reshape(-1, after.shape[1])
            cuts = to.feasibility.in_slots(to.feasibility.slot_of_lowest(arriving)).coefficients
            cuts = cuts.reshape(len(after), len(growth), -1)
            cuts[..., -1] = height(cuts, flow)
            cuts[..., :-1] *= growth
            found.append(cuts)
        by_outcome = np.hstack(found)
        worst_first = height(by_outcome, after[:, None]).argsort(axis=1)
        return by_outcome[np.arange(len(after))[:, None], worst_first[:, :count]]
