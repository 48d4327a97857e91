"""What is known so far of one date's stage problems from many states: the best decisions, and cuts above the value.

Values are amounts at each problem's *anchor*, a point as in `CutFunction`. Methods take `which`, the rising numbers of
some problems, and arrays with a row for each of those.
"""

from typing import NamedTuple

import numpy as np

from ...models.curves import CLEARANCE
from ..runtime.records import join, put, take
from ..values.cut_table import Cuts
from ..values.cuts import RESCALE, CutFunction
from ..values.value_function import cut_through
from .expected_value import Evaluation, ExpectedValue
from .stage_lp import Optima, StageLP

TOO_STEEP = 1e3  # for a tangent in an LP
WALL = 1e7  # a steeper one would make an LP look infeasible
_LENIENCY = 16  # the most times its tolerance that a problem may err by
_NEAREST = 5  # feasibility cuts that are added at once
_SHARED = 300  # the latest tangents


class Rows(NamedTuple):
    """Cuts in the state after trading."""

    problem: np.ndarray
    coefficients: np.ndarray
    on_future: np.ndarray  # True for one above the future's value, False for a feasibility cut


class Decisions(NamedTuple):
    """A row for each state. Values are amounts at `point`, for one unit of the weight of the remaining terms."""

    columns: np.ndarray  # of the stage
    amount: np.ndarray  # of this decision, by the value function of the next date
    point: np.ndarray
    cut: np.ndarray  # (decisions, states + 1) above the value of the best decision
    feasibility_cut: np.ndarray  # zeros, unless the state was infeasible and the nearest feasible one was used
    importance: np.ndarray  # (decisions, outcomes of the next period)
    duals: np.ndarray  # (decisions, rows of the stage)

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.cut, self.point)


class Search:
    def __init__(
        self,
        function: CutFunction,
        future: ExpectedValue,
        states: np.ndarray,
        tried: np.ndarray,
        at_guess: Evaluation,
        tolerance: np.ndarray,
        shared: Cuts,
    ) -> None:
        """A decision is good enough when it is within its `tolerance`, as a share of wealth, of the best.

        `tried`, (problems, columns), are guesses, whose futures are `at_guess`. `shared` are tangents from earlier
        searches, which still lie above the true value.
        """
        self.function, self.period, self.future, self.states = function, future.period, future, states
        self.model, self.curve, self.stage = function.model, function.model.curve, future.stage
        self.shared, self._tolerance, which = shared, tolerance, np.arange(len(states))
        self.rows = [Rows(np.zeros(0, int), np.zeros((0, states.shape[1] + 1)), np.zeros(0, bool))]
        self.guess, self.at_guess = tried[:, self.stage.after], at_guess  # after trading
        self._is_settled = np.zeros(len(states), bool)
        self._settled: list[tuple[np.ndarray, Decisions]] = []
        self.best = np.full(len(states), -np.inf)  # the value of the best decision, reward included
        self.best_columns, self.at_best = np.zeros((len(states), len(self.stage.lower))), take(self.at_guess, which)
        self._allowance = np.zeros(len(states))
        self.anchor = np.ones(len(states))
        self._gentle = np.zeros(self.at_guess.tangent.shape)  # each problem's latest tangent that is not steep
        self._start(which, tried)

    def _start(self, which: np.ndarray, tried: np.ndarray) -> None:
        """Where not trading is the guess and is best, its tangent alone proves it."""
        first = take(self.at_guess, which)
        blocked = first.shortfall > 0
        self._block(which[blocked], self.guess[blocked], first.feasibility_cut[blocked])
        unusable = poor = blocked | self._is_by_the_floor(first)
        for share in 0.5 * 4.0 ** np.arange(12):
            if not poor.any():
                break
            put(first, poor, self.future.at(self.with_more_cash(self.guess[poor], share)))
            poor = poor & self._is_by_the_floor(first)
        self._start_from(which, first.tangents)

        allowed = ~unusable & (self.stage.violations(tried).max(axis=1) <= 1e-12)
        self.consider(which[allowed], tried[allowed], take(first, allowed), blocked[allowed])

    def consider(self, which: np.ndarray, columns: np.ndarray, future: Evaluation, blocked: np.ndarray) -> np.ndarray:
        """Keep the decisions that are the best so far, and say which. Those `blocked` give feasibility cuts."""
        self._block(which[blocked], columns[blocked][:, self.stage.after], future.feasibility_cut[blocked])
        value = self._value(which, columns, future)
        if (better := ~blocked & (value > self.best[which])).any():
            which = which[better]
            self.best[which], self.best_columns[which] = value[better], columns[better]
            put(self.at_best, which, take(future, better))
            self._allowance[which] = self._tolerance[which] * self._stake(which)
        return better

    def is_near(self, which: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether the best decisions are good enough, if none can be worth more than this.

        Errors count by their mean, and a round for a few problems takes nearly as long as one for all. So the last few
        may err more.
        """
        leniency = min(max(len(self.states) / (2 * len(which)), 1), _LENIENCY)
        return upper - self.best[which] <= leniency * self._allowance[which]

    def settle(self, which: np.ndarray, optima: Optima, upper: np.ndarray, rounding: float) -> None:
        """Finish these problems with their best decisions, and the cuts that LPs with so much rounding have proved."""
        if not len(which):
            return
        point, anchor = self.at_best.point[which], self.anchor[which]
        ratio = self.function.slope_ratio(point, anchor)
        # Far above the anchor utility is flat, and the LP's rounding could make the cut false by any amount.
        upper = np.where(ratio < RESCALE**-2, np.maximum(upper, self.best[which]) + rounding, upper)
        point = np.where(ratio < RESCALE**2, np.maximum(point, self.curve.floor + CLEARANCE), anchor)
        factor, offset = self.function.conversion(anchor, point)
        incoming = optima.columns[:, : self.states.shape[1]]
        decisions = Decisions(
            columns=self.best_columns[which],
            amount=factor * self.best[which] + offset,
            point=point,
            cut=cut_through(incoming, factor * upper + offset, factor[:, None] * optima.slopes),
            feasibility_cut=optima.feasibility_cut,
            importance=self.at_best.importance[which],
            duals=factor[:, None] * optima.duals,
        )
        self._settled.append((which, decisions))
        self._is_settled[which] = True

    @property
    def unsettled(self) -> np.ndarray:
        return np.flatnonzero(~self._is_settled)

    def decisions(self) -> Decisions:
        """Once all problems are settled."""
        numbers, decisions = zip(*self._settled, strict=True)
        return take(join(decisions), np.argsort(np.concatenate(numbers)))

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
        self._allowance[which] = self._tolerance[which] * self._stake(which)

    def lp(self, which: np.ndarray) -> StageLP:
        """With all cuts so far."""
        lp = StageLP(self.stage, self.states[which], self.model.reward_scale(self.period, self.anchor[which]))
        lp.add(*self.rows_of(which))
        return lp

    def rows_of(self, which: np.ndarray, on_future: bool = True) -> Rows:
        """With each problem numbered by its place in `which`. Without `on_future`, just the feasibility cuts."""
        place, rows = np.full(len(self.states), -1), join(self.rows)
        place[which] = np.arange(len(which))
        rows = rows._replace(problem=place[rows.problem])
        return take(rows, (rows.problem >= 0) & (on_future | ~rows.on_future))

    def reward(self, which: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.stage.rewards(columns) * self.model.reward_scale(self.period, self.anchor[which])

    def with_more_cash(self, after: np.ndarray, share: float) -> np.ndarray:
        """Near the utility's floor a tangent is too steep for an LP. One at a richer state is valid too."""
        dynamics, richer = self.model.dynamics, after.copy()
        extra = share * np.maximum(dynamics.wealth(np.abs(after)) + dynamics.spent(after), 1e-3)
        richer[:, dynamics.cash] += extra
        if dynamics.spending is not None:
            richer[:, dynamics.spending] += extra * self.model.objective.spending_shares[self.period]
        return richer

    def _is_by_the_floor(self, future: Evaluation) -> np.ndarray:
        largest_slope = np.abs(future.tangent[:, :-1]).max(axis=1)
        steep = (future.steepness > TOO_STEEP) | (largest_slope > WALL / 100)
        return steep | (future.point < self.curve.floor + CLEARANCE)

    def _start_from(self, which: np.ndarray, tangents: Cuts) -> None:
        self.anchor[which] = self.function.anchors_for(tangents)
        self._gentle[which] = self.function.converted(tangents, self.anchor[which])
        self._add(which, self._gentle[which], on_future=True)

    def _block(self, which: np.ndarray, after: np.ndarray, broken: np.ndarray) -> None:
        """With the cuts that these states break most, and those that the next try would be likely to break."""
        if len(which):
            nearest = self.future.nearest_feasibility_cuts(after, _NEAREST)
            problem, place = np.nonzero((nearest != broken[:, None]).any(axis=2))
            self._add(np.r_[which, which[problem]], np.vstack([broken, nearest[problem, place]]), on_future=False)

    def _add(self, which: np.ndarray, coefficients: np.ndarray, on_future: bool) -> None:
        if len(which):
            self.rows.append(Rows(which, coefficients, np.full(len(which), on_future)))

    def _value(self, which: np.ndarray, columns: np.ndarray, future: Evaluation) -> np.ndarray:
        factor, offset = self.function.conversion(future.point, self.anchor[which])
        with np.errstate(over="ignore"):  # a decision far below the anchor is worth −inf, which loses to any other
            return factor * future.amount + offset + self.reward(which, columns)

    def _stake(self, which: np.ndarray) -> np.ndarray:
        """The value of the money at hand: what the tolerance is a share of."""
        money, point = self.model.dynamics.first_carried, self.at_best.point[which]
        held = self.best_columns[which][:, self.stage.after[:money]]
        worth, whole = np.abs(self.at_best.tangent[which, :money] * held).sum(axis=1), self.curve.money_scale(point)
        factor = np.minimum(self.function.slope_ratio(point, self.anchor[which]), RESCALE)
        return factor * np.clip(worth, 1e-3 * whole, whole)
