"""What is known so far of one date's stage problems from many states: the best decisions, and cuts above the value.

Values are amounts at each problem's *anchor*, a point as in `CutFunction`. Methods take `which`, the rising numbers of
some problems, and arrays with a row for each of those.
"""

from typing import NamedTuple

import numpy as np

from ...models.curves import CLEARANCE
from .cut_table import Cuts
from .cuts import RESCALE, CutFunction
from .expected_value import Evaluation, ExpectedValue
from .records import join, put, take
from .stage_lp import StageLP

TOO_STEEP = 1e3  # for a tangent in an LP
WALL = 1e7  # a steeper one would make an LP look infeasible
_SHARED = 300  # the latest tangents


class Rows(NamedTuple):
    """Cuts in the state after trading."""

    problem: np.ndarray
    coefficients: np.ndarray
    on_future: np.ndarray  # True for one above the future's value, False for a feasibility cut


class Search:
    def __init__(
        self, function: CutFunction, future: ExpectedValue, states: np.ndarray, tolerance: float, shared: Cuts
    ) -> None:
        """A decision is good enough when it is within `tolerance`, as a share of wealth, of the best.

        `shared` are tangents from earlier searches. Value functions only ever fall, so they are still valid.
        """
        self.function, self.period, self.future, self.states = function, future.period, future, states
        self.model, self.curve, self.stage = function.model, function.model.curve, future.stage
        self.shared, self._tolerance, which = shared, tolerance, np.arange(len(states))
        self.rows = [Rows(np.zeros(0, int), np.zeros((0, states.shape[1] + 1)), np.zeros(0, bool))]
        self.guess = future.first_guess(states)  # after trading
        self.at_guess = future.at(self.guess)
        self.best = np.full(len(states), -np.inf)  # the value of the best decision, reward included
        self.best_columns, self.at_best = np.zeros((len(states), len(self.stage.lower))), take(self.at_guess, which)
        self._allowance = np.zeros(len(states))
        self.anchor = np.ones(len(states))
        self._gentle = np.zeros(self.at_guess.tangent.shape)  # each problem's latest tangent that is not steep
        self._start_by_not_trading(which)

    def _start_by_not_trading(self, which: np.ndarray) -> None:
        """That is often best, and then its tangent alone proves it."""
        first = take(self.at_guess, which)
        blocked = first.shortfall > 0
        self._add(which[blocked], first.feasibility_cut[blocked], on_future=False)
        unusable = poor = blocked | self._is_by_the_floor(first)
        for share in 0.5 * 4.0 ** np.arange(12):
            if not poor.any():
                break
            put(first, poor, self.future.at(self.with_more_cash(self.guess[poor], share)))
            poor = poor & self._is_by_the_floor(first)
        self._start_from(which, first.tangents)

        columns = self.stage.not_trading(self.states)
        unchanged = np.abs(columns[:, self.stage.after] - self.guess).max(axis=1) <= 1e-12
        allowed = ~unusable & unchanged & (self.stage.violations(columns).max(axis=1) <= 1e-12)
        self.consider(which[allowed], columns[allowed], take(first, allowed), blocked[allowed])

    def consider(self, which: np.ndarray, columns: np.ndarray, future: Evaluation, blocked: np.ndarray) -> np.ndarray:
        """Keep the decisions that are the best so far, and say which. Those `blocked` give feasibility cuts."""
        self._add(which[blocked], future.feasibility_cut[blocked], on_future=False)
        value = self._value(which, columns, future)
        if (better := ~blocked & (value > self.best[which])).any():
            which = which[better]
            self.best[which], self.best_columns[which] = value[better], columns[better]
            put(self.at_best, which, take(future, better))
            self._allowance[which] = self._tolerance * self._stake(which)
        return better

    def is_near(self, which: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether the best decisions are good enough, if none can be worth more than this.

        Errors count by their mean, and a round for a few problems takes nearly as long as one for all. So the last few
        may err more.
        """
        leniency = np.clip(len(self.states) / (2 * len(which)), 1, 5)
        return upper - self.best[which] <= leniency * self._allowance[which]

    def add_tangents(self, which: np.ndarray, tangents: Cuts, share: bool = False) -> None:
        """With `share`, other problems may draw on them too."""
        coefficients = self.function.converted(tangents, self.anchor[which])
        steepness = np.abs(coefficients[:, :-1]).max(axis=1, keepdims=True, initial=1)
        if (steepness > WALL).any():
            weight = np.minimum(WALL / steepness, 1)  # any mean of two cuts above the value is above it too
            coefficients = weight * coefficients + (1 - weight) * self._gentle[which]
        gentle = steepness[:, 0] < TOO_STEEP
        self._gentle[which[gentle]] = coefficients[gentle]
        self._add(which, coefficients, on_future=True)
        if share:
            self.shared = take(join([self.shared, tangents]), slice(-_SHARED, None))

    def move_anchors(self, which: np.ndarray, tangents: Cuts) -> None:
        """To these tangents' points, with them as the only ones."""
        rows = join(self.rows)
        self.rows = [take(rows, ~(np.isin(rows.problem, which) & rows.on_future))]
        self._start_from(which, tangents)
        which = which[np.isfinite(self.best[which])]
        self.best[which] = self._value(which, self.best_columns[which], take(self.at_best, which))
        self._allowance[which] = self._tolerance * self._stake(which)

    def lp(self, which: np.ndarray, on_future: bool = True) -> StageLP:
        """With all feasibility cuts so far, and unless `on_future` is False, all other cuts."""
        lp = StageLP(self.stage, self.states[which], self.model.reward_scale(self.period, self.anchor[which]))
        rows = join(self.rows)
        rows = take(rows, np.isin(rows.problem, which) & (on_future | ~rows.on_future))
        lp.add(np.searchsorted(which, rows.problem), rows.coefficients, rows.on_future)
        return lp

    def reward(self, which: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.stage.rewards(columns) * self.model.reward_scale(self.period, self.anchor[which])

    def with_more_cash(self, after: np.ndarray, share: float) -> np.ndarray:
        """Near the utility's floor a tangent is too steep for an LP. One at a richer state is valid too."""
        dynamics, richer = self.model.dynamics, after.copy()
        extra = share * np.maximum(dynamics.wealth(np.abs(after)) + dynamics.spent(after), 1e-3)
        richer[:, dynamics.cash] += extra
        if dynamics.spending is not None:
            richer[:, dynamics.spending] += extra * self.future.weights[0]
        return richer

    def _is_by_the_floor(self, future: Evaluation) -> np.ndarray:
        largest_slope = np.abs(future.tangent[:, :-1]).max(axis=1)
        steep = (future.steepness > TOO_STEEP) | (largest_slope > WALL / 100)
        return steep | (future.point < self.curve.floor + CLEARANCE)

    def _start_from(self, which: np.ndarray, tangents: Cuts) -> None:
        self.anchor[which] = self.function.anchors_for(tangents)
        self._gentle[which] = self.function.converted(tangents, self.anchor[which])
        self._add(which, self._gentle[which], on_future=True)

    def _add(self, which: np.ndarray, coefficients: np.ndarray, on_future: bool) -> None:
        if len(which):
            self.rows.append(Rows(which, coefficients, np.full(len(which), on_future)))

    def _value(self, which: np.ndarray, columns: np.ndarray, future: Evaluation) -> np.ndarray:
        factor, offset = self.function.conversion(future.point, self.anchor[which])
        return factor * future.amount + offset + self.reward(which, columns)

    def _stake(self, which: np.ndarray) -> np.ndarray:
        """The value of the money at hand: what the tolerance is a share of."""
        money, point = self.model.dynamics.first_carried, self.at_best.point[which]
        held = self.best_columns[which][:, self.stage.after[:money]]
        worth, whole = np.abs(self.at_best.tangent[which, :money] * held).sum(axis=1), self.curve.money_scale(point)
        factor = np.minimum(self.function.slope_ratio(point, self.anchor[which]), RESCALE)
        return factor * np.clip(worth, 1e-3 * whole, whole)
