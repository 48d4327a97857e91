"""On a lattice: the expected value of all that follows a decision, worked out exactly over the next outcomes."""

from typing import NamedTuple

import numpy as np

from ...models.curves import Curve
from ...scenarios import Lattice
from .cut_table import ANY_ROW, height
from .cuts import CutFunction


class Evaluation(NamedTuple):
    """At one state after trading. The value is an amount with its point, as in `CutFunction`."""

    amount: float
    point: float
    plane: np.ndarray  # (states + 1,) its tangent in that state
    steepness: float  # mean marginal utility over that at the point; near 1, except near the utility's floor
    prices: np.ndarray  # (outcomes,) probability × marginal utility of each one's future
    points: np.ndarray  # (outcomes,) of those futures
    shortfall: float  # by how much the worst outcome misses the utility's floor or a feasibility cut
    feasibility_cut: np.ndarray  # (states + 1,) that constraint, as a plane in the state after trading

    def importance(self, curve: Curve) -> np.ndarray:
        """(outcomes,) probability × marginal utility × wealth: each one's part in the future's value."""
        return self.prices * curve.money_scale(self.points)


class ExpectedValue:
    """Each outcome has up to two utility terms: for its wealth, if that date counts, and for its future."""

    def __init__(self, function: CutFunction, period: int) -> None:
        model, date, lattice = function.model, period + 1, function.model.problem.scenarios
        assert isinstance(lattice, Lattice)
        self._function, self._curve = function, model.curve
        self._growth, self._flow = model.dynamics.growth(lattice.returns[period]), model.dynamics.flows[date]
        last = date == model.periods
        self._cuts, self._feasibility = (None, None) if last else (function.tables[date], function.feasibility[date])

        weights = np.array([model.objective.weights[date], model.objective.remaining[date]])
        self._weights = np.outer(
            weights[weights > 0] / weights.sum(), lattice.probabilities[period]
        )  # (terms, outcomes)
        # (terms, outcomes, states + 1): each term's amount as a plane in the next state. The future's change.
        self._planes = np.tile(np.append(model.dynamics.worth, 0), (*self._weights.shape, 1))

    def at(self, after: np.ndarray) -> Evaluation:
        curve, weights = self._curve, self._weights
        states = self._growth * after + self._flow  # (outcomes, states)
        if self._cuts is not None:
            cuts = self._cuts.lowest(ANY_ROW, states)
            self._planes[-1] = cuts.planes
        amounts = height(self._planes, states)  # (terms, outcomes)
        points = amounts.copy()
        if self._cuts is not None:
            points[-1] = self._function.points(cuts, amounts[-1])
        shortfall, feasibility_cut = self._worst_constraint(states, points)

        points = np.maximum(points, curve.floor + 1e-12)
        amount, point, prices = self._function.mean(amounts, points, weights)
        slopes = (prices.ravel() @ (self._planes[..., :-1] * self._growth).reshape(prices.size, -1)).ravel()
        plane = np.append(slopes, amount - slopes @ after)
        return Evaluation(amount, point, plane, float(prices.sum()), prices[-1], points[-1], shortfall, feasibility_cut)

    def _worst_constraint(self, states: np.ndarray, points: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the next period's feasibility cuts, and of the utility's floor under wealth and certainty equivalents."""
        term, outcome = divmod(int(points.argmin()), points.shape[1])
        plane, least = self._planes[term, outcome], self._curve.floor
        shortfall = (least - points[term, outcome]) / max(np.abs(plane[:-1]).max(), 1)
        if self._feasibility is not None and self._feasibility.size:
            planes = self._feasibility.lowest(ANY_ROW, states).planes
            heights = height(planes, states)
            if -heights.min() > shortfall:
                outcome = int(heights.argmin())
                shortfall, plane, least = -heights[outcome], planes[outcome], 0.0
        if shortfall <= 0:
            return 0.0, plane
        cut = np.append(plane[:-1] * self._growth[outcome], height(plane, self._flow) - least)
        return float(shortfall), cut / max(np.abs(plane[:-1]).max(), 1)
