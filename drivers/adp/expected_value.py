"""On a lattice: the expected value of all that follows a decision, worked out exactly over the next outcomes."""

from typing import NamedTuple

import numpy as np

from .cut_table import ANY_ROW, Cuts, SharedCutTable, height
from .cuts import CutFunction
from .records import join
from .value_function import cut_through

_MARGIN = 5e-8  # above the utility's floor, where an LP's rounding could otherwise leave no utility at all
_OUTCOMES_AT_ONCE = 2000  # more would not fit the processor's cache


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
    slopes: np.ndarray  # (decisions, terms, states) of the amounts in the state after trading


class ExpectedValue:
    """Each outcome has up to two utility terms: for its wealth, if that date counts, and for its future."""

    def __init__(self, function: CutFunction, period: int) -> None:
        model, date, lattice = function.model, period + 1, function.model.lattice
        self._function, self._curve, self._worth = function, model.curve, model.dynamics.worth
        self._growth, self._flow = model.dynamics.growth(lattice.returns[period]), model.dynamics.flows[date]
        self.period, last = period, date == model.periods
        cuts, self._feasibility = None if last else function.tables[date], None if last else function.feasibility[date]
        assert cuts is None or isinstance(cuts, SharedCutTable)
        self._cuts = cuts

        probability = lattice.probabilities[period]
        weights = np.array([model.objective.weights[date], model.objective.remaining[date]])
        self._wealth_counts = bool(weights[0])
        self.weights = np.outer(weights[weights > 0] / weights.sum(), probability).ravel()  # (terms × outcomes,)
        surprise = self._growth / np.maximum(probability @ self._growth, 1e-9) - 1
        self._spread = np.sqrt(probability)[:, None] * surprise  # (outcomes, states)

    def at(self, after: np.ndarray) -> Evaluation:
        """`after` is (decisions, states)."""
        step = max(_OUTCOMES_AT_ONCE // len(self._growth), 1)
        return join([self._evaluate(after[first : first + step])[0] for first in range(0, len(after), step)])

    def with_terms(self, after: np.ndarray) -> tuple[Evaluation, Terms]:
        evaluation, (amounts, points, prices), future_slopes = self._evaluate(after)
        slopes = [np.tile(self._growth * self._worth, (len(after), 1, 1))] if self._wealth_counts else []
        slopes += [] if future_slopes is None else [future_slopes]
        return evaluation, Terms(amounts, points, prices, np.hstack(slopes))

    def _evaluate(self, after: np.ndarray) -> tuple[Evaluation, tuple[np.ndarray, ...], np.ndarray | None]:
        """Also returns the parts of `Terms`, but for the slopes of wealth."""
        amounts = points = after @ (self._growth * self._worth).T + self._flow @ self._worth  # (decisions, outcomes)
        cuts = future_slopes = None
        if self._cuts is not None:
            cuts = self._cuts.in_slots(self._cuts.slots_by_outcome(after, self._growth, self._flow))
            future_slopes = cuts.coefficients[..., :-1] * self._growth  # (decisions, outcomes, states)
            future = (future_slopes @ after[..., None])[..., 0] + cuts.coefficients @ np.append(self._flow, 1)
            wealth = [amounts] if self._wealth_counts else []
            amounts, points = np.hstack([*wealth, future]), np.hstack([*wealth, self._function.points(cuts, future)])
        shortfall, feasibility_cut = self._worst_constraint(after, points, cuts)
        points = np.maximum(points, self._curve.floor + 1e-12)
        amount, point, prices = self._function.mean(amounts, points, self.weights)

        outcomes, slopes = len(self._growth), np.zeros(after.shape)
        if self._wealth_counts:
            slopes += prices[:, :outcomes] @ self._growth * self._worth
        if future_slopes is not None:
            slopes += (prices[:, None, -outcomes:] @ future_slopes)[:, 0]
        importance = prices[:, -outcomes:] * self._curve.money_scale(points[:, -outcomes:])
        tangent = cut_through(after, amount, slopes)
        evaluation = Evaluation(amount, point, tangent, prices.sum(axis=1), importance, shortfall, feasibility_cut)
        return evaluation, (amounts, points, prices), future_slopes

    def bend(self, at: Evaluation, step: np.ndarray) -> np.ndarray:
        """(decisions,) about how far the value falls below its tangent over a step: Arrow and Pratt's risk premium."""
        exposure = np.clip(at.tangent[:, :-1] * step, -1e100, 1e100)  # (decisions, states)
        variance = ((exposure @ self._spread.T) ** 2).sum(axis=1)
        return variance / (2 * np.maximum(self._curve.risk_tolerance(at.point), 1e-12))

    def _worst_constraint(
        self, after: np.ndarray, points: np.ndarray, cuts: Cuts | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the next period's feasibility cuts, and of the utility's floor under wealth and certainty equivalents."""
        count, (outcomes, width) = len(after), self._growth.shape
        each, shortfall = np.arange(count), np.zeros(count)
        coefficients, outcome = np.zeros((count, width + 1)), np.zeros(count, int)  # in the state after that outcome
        if points.min() < (least := self._curve.floor + _MARGIN):
            term, outcome = np.divmod(points.argmin(axis=1), outcomes)
            coefficients[:, :-1] = self._worth
            if cuts is not None:
                coefficients = np.where(
                    (term >= self._wealth_counts)[:, None], cuts.coefficients[each, outcome], coefficients
                )
            coefficients[:, -1] -= least
            scale = np.maximum(np.abs(coefficients[:, :-1]).max(axis=1), 1)
            coefficients /= scale[:, None]
            shortfall = np.maximum(least - points.min(axis=1), 0) / scale
        if self._feasibility is not None and self._feasibility.size:
            flat = (after[:, None] * self._growth + self._flow).reshape(-1, width)
            nearest = self._feasibility.lowest(ANY_ROW, flat).coefficients
            missed = -height(nearest, flat).reshape(count, outcomes)
            worst = missed.argmax(axis=1)
            worse = missed[each, worst] > shortfall
            coefficients[worse], outcome[worse] = nearest[each * outcomes + worst][worse], worst[worse]
            shortfall[worse] = missed[each, worst][worse]
        return shortfall, np.column_stack(
            [coefficients[:, :-1] * self._growth[outcome], height(coefficients, self._flow)]
        )
