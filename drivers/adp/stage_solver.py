"""One date's decision on a lattice, from any state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...models.curves import CLEARANCE
from ..lp.feasibility import solve_or_move
from ..lp.program import Program, Solution
from ..runtime.errors import SolverError
from .cut_table import Cuts, height
from .cuts import HIGHEST, RESCALE, CutFunction
from .expected_value import Evaluation, ExpectedValue

_ROUNDS = 1000
_TOO_STEEP = 1e3


class Decision(NamedTuple):
    """Its values are amounts at `point`, as in `CutFunction`, for one unit of the weight of the remaining terms."""

    columns: np.ndarray  # of the stage
    amount: float  # of this decision, by the value function of the next date
    point: float
    cut: np.ndarray  # (states + 1,) a plane above the value of the best decision
    feasibility_cut: np.ndarray  # zeros, unless the state was infeasible and the nearest feasible one was used
    importance: np.ndarray  # (outcomes,) of the next period
    duals: np.ndarray  # (rows of the stage,)

    def as_cuts(self) -> Cuts:
        return Cuts(self.cut[None], np.array([self.point]))


class _Trial(NamedTuple):
    columns: np.ndarray
    future: Evaluation
    amount: float  # at the anchor, with the reward


class StageSolver:
    """Kelley's cutting planes. The LP holds the stage and one column for the expected future value.

    That value is worked out exactly in NumPy, and its tangents are added until the two agree. Value functions only
    ever fall, so the tangents stay valid from one call to the next. The column is an amount at the *anchor*.
    """

    def __init__(self, function: CutFunction, period: int) -> None:
        self._function, self._model, self._period = function, function.model, period
        self._stage = stage = self._model.stages[period]
        self.future = ExpectedValue(function, period)
        self._homogeneous = function.homogeneous_from(period)

        self.program = program = Program()
        columns = program.add_columns(len(stage.lower), stage.lower, stage.upper)
        program.add_rows(stage.matrix, stage.row_lower, stage.row_upper)
        program.make_integer(columns[stage.integer])
        self._incoming = columns[None, : len(stage.after)]
        self._cut_columns = np.append(stage.after, program.add_columns(1, upper=HIGHEST))[None]
        self._set_anchor(1.0)

    def decide(self, state: np.ndarray, tolerance: float) -> Decision:
        """The best decision, to within `tolerance` as a share of wealth."""
        size = float(np.abs(state).sum()) if self._homogeneous else 1.0
        if 0.1 < size < 10 or size == 0:
            return self._decide_or_restart(state, tolerance)
        small = self._decide_or_restart(state / size, tolerance)  # keeps the LP near 1
        return small._replace(columns=size * small.columns, amount=size * small.amount, point=size * small.point)

    def amount_of(self, columns: np.ndarray, future: Evaluation) -> float:
        """The value of a decision, reward included, as an amount at its future's point."""
        return future.amount + self._reward(columns, future.point)

    def _decide_or_restart(self, state: np.ndarray, tolerance: float) -> Decision:
        try:
            return self._decide(state, tolerance)
        except SolverError:  # tangents that were kept from states of another scale can make the LP ill-conditioned
            self._set_anchor(self._anchor)
            return self._decide(state, 10 * tolerance)

    def _decide(self, state: np.ndarray, tolerance: float) -> Decision:
        program, stage = self.program, self._stage
        program.drop_idle_cuts(solves=15, at_least=10)
        program.set_bounds(self._incoming, state, state)
        feasibility_cut = np.zeros((1, len(state) + 1))
        after, future = state, self.future.at(state)  # not trading is often best, and one tangent proves it
        self._add_first_tangent(after, future)
        best: _Trial | None = None
        repeats = 0  # of the same decision, which show that the LP can resolve no more
        for _ in range(_ROUNDS):
            solution = solve_or_move(program, self._incoming, state[None], feasibility_cut)
            columns, repeats = solution.x[:-1], repeats + 1
            if np.abs(columns[stage.after] - after).max() > 1e-13:
                after, future, repeats = columns[stage.after], self.future.at(columns[stage.after]), 0
            if future.shortfall > 2 * solution.tolerance and repeats < 3:
                self._add_row(future.feasibility_cut, on_future=False)
                continue
            factor, offset = self._function.conversion(future.point, self._anchor)
            reward = self._reward(columns, self._anchor)
            if best is None or factor * future.amount + offset + reward > best.amount:
                best = _Trial(columns, future, float(factor * future.amount + offset + reward))
                if factor < 1 / RESCALE:  # far richer than the anchor, so that the LP cannot tell such decisions apart
                    best = self._move_anchor(future, best)
                    continue
            upper = solution.x[-1] + reward + solution.unproved + solution.slack_price * np.abs(after).sum()
            if upper - best.amount <= tolerance * self._stake(best) + 2 * solution.tolerance or repeats >= 40:
                return self._decision(best, solution, upper, feasibility_cut[0])
            if factor * future.steepness < _TOO_STEEP:
                if repeats >= 2:
                    return self._decision(best, solution, upper, feasibility_cut[0])
                self._add_row(self._tangent(future), on_future=True)
                continue
            gentle = self._gentlest_below(after, future, solution.x[-1], upper - best.amount)
            if self._is_far_too_rich(gentle, upper):
                best = self._move_anchor(gentle, best)
            elif repeats >= 2 and gentle is future:
                return self._decision(best, solution, upper, feasibility_cut[0])
            else:
                self._add_row(self._tangent(gentle), on_future=True)
        raise SolverError(f"the decision of period {self._period} did not settle in {_ROUNDS} rounds; try a tree")

    def _stake(self, best: _Trial) -> float:
        """The value of the money at hand, as an amount at the anchor: what `tolerance` is a share of."""
        money = self._model.dynamics.cash + 1
        worth = np.abs(best.future.plane[:money]) @ np.abs(best.columns[self._stage.after[:money]])
        whole = float(self._model.curve.money_scale(best.future.point))
        factor = min(self._function.slope_ratio(best.future.point, self._anchor), RESCALE)
        return factor * min(max(worth, 1e-3 * whole), whole)

    def _decision(self, best: _Trial, solution: Solution, upper: float, feasibility_cut: np.ndarray) -> Decision:
        near = self._function.slope_ratio(best.future.point, self._anchor) < RESCALE**2
        point = max(best.future.point, self._model.curve.floor + CLEARANCE) if near else self._anchor
        factor, offset = self._function.conversion(self._anchor, point)
        slopes = factor * solution.reduced_costs[self._incoming[0]]
        cut = np.append(slopes, factor * upper + offset - slopes @ solution.x[self._incoming[0]])
        duals = factor * solution.duals[: len(self._stage.row_lower)]
        importance = best.future.importance(self._model.curve)
        return Decision(best.columns, float(factor * best.amount + offset), point, cut, feasibility_cut, importance, duals)

    def _add_first_tangent(self, after: np.ndarray, future: Evaluation) -> None:
        if future.shortfall > 0:
            self._add_row(future.feasibility_cut, on_future=False)
        if future.shortfall > 0 or future.steepness > _TOO_STEEP:
            if self._has_tangent:
                return
            future = next(self._gentler(after))
        # Not trading may be far worse than the best decision, but seldom is it far better.
        ratio = self._function.slope_ratio(future.point, self._anchor)
        if ratio < 1 / RESCALE or not self._has_tangent:
            self._set_anchor(future.point)
        if ratio < _TOO_STEEP or not self._has_tangent:
            self._add_row(self._tangent(future), on_future=True)

    def _is_far_too_rich(self, future: Evaluation, upper: float) -> bool:
        """Whether the anchor is, both for this tangent and for the LP's bound on any decision."""
        curve, anchor = self._model.curve, self._anchor
        can_fall = anchor > curve.floor + CLEARANCE and self._function.slope_ratio(future.point, anchor) > RESCALE
        return can_fall and upper < anchor - 10 * min(float(curve.risk_tolerance(anchor)), 1e3)

    def _move_anchor(self, future: Evaluation, best: _Trial) -> _Trial:
        """To a future's point, with its tangent as the only one. Returns the best decision's value there."""
        self._set_anchor(future.point)
        self._add_row(self._tangent(future), on_future=True)
        factor, offset = self._function.conversion(best.future.point, self._anchor)
        return best._replace(amount=float(factor * best.future.amount + offset + self._reward(best.columns, self._anchor)))

    def _gentlest_below(self, after: np.ndarray, future: Evaluation, promised: float, excess: float) -> Evaluation:
        """One whose tangent is well below what the LP promised for this decision."""
        scale = float(self._model.curve.money_scale(self._anchor))
        needed = promised - min(excess, max(0.05 * scale, 10 * (self._anchor - promised)))
        return next((other for other in self._gentler(after) if height(self._tangent(other), after) <= needed), future)

    def _gentler(self, after: np.ndarray) -> Iterator[Evaluation]:
        """Near the utility's floor a tangent is too steep for an LP. Those with ever less extra cash are valid too."""
        dynamics = self._model.dynamics
        cash = max(float(dynamics.wealth(np.abs(after))), 1e-3) * (np.arange(len(after)) == dynamics.cash)
        for share in 0.5 ** np.arange(1, 36):
            yield self.future.at(after + share * cash)

    def _tangent(self, future: Evaluation) -> np.ndarray:
        factor, offset = self._function.conversion(future.point, self._anchor)
        plane = factor * future.plane
        plane[-1] += offset
        return plane

    def _add_row(self, plane: np.ndarray, on_future: bool) -> None:
        """The future's column ≤ plane; or else 0 ≤ plane."""
        coefficients = plane.copy()
        coefficients[-1] = -1.0 if on_future else 0.0
        self.program.add_cuts(self._cut_columns, coefficients[None], -plane[-1])
        self._has_tangent |= on_future

    def _set_anchor(self, point: float) -> None:
        self.program.drop_idle_cuts(solves=0, at_least=1)
        self._anchor, self._has_tangent = max(point, self._model.curve.floor + CLEARANCE), False
        costs = np.append(self._stage.reward[:-1] * self._reward_scale(self._anchor), 1)
        self.program.set_costs(np.arange(len(costs)), costs)

    def _reward(self, columns: np.ndarray, point: float) -> float:
        """The edits' objective terms, as an amount at a point."""
        return float(self._stage.rewards(columns)) * self._reward_scale(point) if self._model.has_rewards else 0.0

    def _reward_scale(self, point: float) -> float:
        objective = self._model.objective
        return float(objective.scaled_reward(float(self._model.has_rewards), point) / objective.remaining[self._period])
