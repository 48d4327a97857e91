"""One date's decision on a lattice, from any state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..lp.feasibility import solve_or_move
from ..lp.program import Program, Solution
from ..runtime.errors import SolverError
from .cut_table import height
from .cuts import RESCALE, CutFunction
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


class _Trial(NamedTuple):
    columns: np.ndarray
    future: Evaluation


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
        self._cut_columns = np.append(stage.after, program.add_columns(1))[None]
        self._set_anchor(1.0)

    def decide(self, state: np.ndarray, tolerance: float) -> Decision:
        """The best decision, to within `tolerance` as a share of wealth."""
        size = float(np.abs(state).sum()) if self._homogeneous else 1.0
        if 0.1 < size < 10 or size == 0:
            return self._decide(state, tolerance)
        small = self._decide(state / size, tolerance)  # keeps the LP near 1
        return small._replace(columns=size * small.columns, amount=size * small.amount, point=size * small.point)

    def amount_of(self, columns: np.ndarray, future: Evaluation, point: float) -> float:
        """The value of a decision, reward included, as an amount at a point."""
        factor, offset = self._function.conversion(future.point, point)
        reward = self._stage.rewards(columns) * self._reward_scale(point) if self._model.has_rewards else 0.0
        return float(factor * future.amount + offset + reward)

    def _decide(self, state: np.ndarray, tolerance: float) -> Decision:
        program, stage = self.program, self._stage
        program.drop_idle_cuts(solves=15, at_least=10)
        program.set_bounds(self._incoming, state, state)
        feasibility_cut = np.zeros((1, len(state) + 1))
        after, future = state, self.future.at(state)  # not trading is often best, and one tangent proves it
        self._add_first_tangent(after, future)
        best: _Trial | None = None
        stuck = False
        for _ in range(_ROUNDS):
            solution = solve_or_move(program, self._incoming, state[None], feasibility_cut)
            columns, anchor = solution.x[:-1], self._anchor
            moved = np.abs(columns[stage.after] - after).max() > 1e-13
            if moved:
                after, future = columns[stage.after], self.future.at(columns[stage.after])
            stuck, tried_before = not moved, stuck and not moved
            if future.shortfall > 2 * solution.tolerance and not tried_before:
                self._add_row(future.feasibility_cut, on_future=False)
                continue
            if self._follow_rise(future):
                best, stuck = _Trial(columns, future), False
                continue
            if best is None or self.amount_of(columns, future, anchor) > self.amount_of(*best, anchor):
                best = _Trial(columns, future)
            upper = self._lp_value(solution)
            excess = upper - self.amount_of(*best, anchor)
            if excess <= tolerance * self._stake(best) + 2 * solution.tolerance or tried_before:
                return self._decision(best, solution, upper, feasibility_cut[0])
            self._cut_off(after, future, solution.x[-1], excess)
            stuck &= anchor == self._anchor
        raise SolverError(f"the decision of period {self._period} did not settle in {_ROUNDS} rounds; try a tree")

    def _lp_value(self, solution: Solution) -> float:
        reward = self._stage.rewards(solution.x[:-1]) * self._anchor_reward_scale if self._model.has_rewards else 0.0
        return float(solution.x[-1] + reward + solution.unproved)

    def _stake(self, best: _Trial) -> float:
        """The value of the money at hand, as an amount at the anchor: what `tolerance` is a share of."""
        money = self._model.dynamics.cash + 1
        worth = np.abs(best.future.plane[:money]) @ np.abs(best.columns[self._stage.after[:money]])
        whole = float(self._model.curve.money_scale(best.future.point))
        return self._function.conversion(best.future.point, self._anchor)[0] * min(max(worth, 1e-3 * whole), whole)

    def _decision(self, best: _Trial, solution: Solution, upper: float, feasibility_cut: np.ndarray) -> Decision:
        point = best.future.point
        factor, offset = self._function.conversion(self._anchor, point)
        if factor > RESCALE**2 or factor < RESCALE**-2:  # the decision is far from its bound
            point, factor, offset = self._anchor, 1.0, 0.0
        slopes = factor * solution.reduced_costs[self._incoming[0]]
        cut = np.append(slopes, factor * upper + offset - slopes @ solution.x[self._incoming[0]])
        duals = factor * solution.duals[: len(self._stage.row_lower)]
        amount = self.amount_of(*best, point)
        return Decision(best.columns, amount, point, cut, feasibility_cut, best.future.importance, duals)

    def _add_first_tangent(self, after: np.ndarray, future: Evaluation) -> None:
        if future.shortfall > 0:
            self._add_row(future.feasibility_cut, on_future=False)
        if future.shortfall > 0 or future.steepness > _TOO_STEEP:
            if self._has_tangent:
                return
            future = next(iter(self._gentler(after)))
        if not 1 / RESCALE < self._function.conversion(future.point, self._anchor)[0] < RESCALE:
            self._set_anchor(future.point)
        self._add_row(self._tangent(future), on_future=True)

    def _follow_rise(self, future: Evaluation) -> bool:
        """Move the anchor up to a feasible decision that is far richer. Returns whether it moved."""
        if self._function.conversion(future.point, self._anchor)[0] >= 1 / RESCALE:
            return False
        self._set_anchor(future.point)
        self._add_row(self._tangent(future), on_future=True)
        return True

    def _cut_off(self, after: np.ndarray, future: Evaluation, promised: float, excess: float) -> None:
        """Add a tangent that is below what the LP promised for this decision."""
        factor = self._function.conversion(future.point, self._anchor)[0]
        if factor * future.steepness > _TOO_STEEP:
            scale = float(self._model.curve.money_scale(self._anchor))
            needed = promised - min(excess, 0.05 * scale)
            future = next((f for f in self._gentler(after) if height(self._tangent(f), after) <= needed), future)
            far_poorer = self._function.conversion(future.point, self._anchor)[0] > RESCALE
            if far_poorer and promised < self._anchor - scale:  # no decision is as rich as the anchor
                self._set_anchor(future.point)
        self._add_row(self._tangent(future), on_future=True)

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
        self._anchor, self._has_tangent = point, False
        self._anchor_reward_scale = self._reward_scale(point) if self._model.has_rewards else 0.0
        costs = np.append(self._stage.reward[:-1] * self._anchor_reward_scale, 1)
        self.program.set_costs(np.arange(len(costs)), costs)

    def _reward_scale(self, point: float) -> float:
        objective = self._model.objective
        return float(objective.scaled_reward(1.0, point) / objective.remaining[self._period])
