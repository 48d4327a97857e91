"""One date's decision on a lattice, from any state."""

from typing import NamedTuple

import numpy as np

from ..lp.feasibility import BREACH, solve_or_move
from ..lp.program import Program
from ..runtime.errors import SolverError
from .cut_table import ANY_ROW, height
from .cuts import Cuts

_ROUNDS = 300


class Decision(NamedTuple):
    after: np.ndarray
    reward: float
    value: float  # of this decision under the value function of the next date
    cut: np.ndarray  # a plane above the value of the best decision
    fence: np.ndarray  # zeros, unless the state was infeasible and the nearest feasible one was used


class StageSolver:
    """The LP holds the stage and one column for the outlook, whatever the number of outcomes.

    The outlook is worked out exactly in NumPy, and its tangent planes are added until the two agree.
    Value functions only ever fall, so those planes stay valid from one call to the next.
    """

    def __init__(self, function: Cuts, period: int) -> None:
        self._model = model = function.model
        self._function, self._date, self._stage = function, period + 1, model.stages[period]
        self._probability = model.problem.scenarios.probabilities[period]  # type: ignore[union-attr]
        self._growth = model.dynamics.growth(model.problem.scenarios.returns[period])
        # For each outcome, planes in the next state: its wealth, if that is counted, then the value of its future.
        counts = [count for count in (model.counted[self._date], model.terms[self._date]) if count]
        self._planes = np.tile(np.append(model.dynamics.worth, 0), (len(counts), len(self._probability), 1))
        self._weights = np.outer(counts[: int(model.counted[self._date])] if model.plain else counts, self._probability)

        self._program = program = Program()
        columns = program.add_columns(len(self._stage.lower), self._stage.lower, self._stage.upper)
        program.add_rows(self._stage.matrix, self._stage.row_lower, self._stage.row_upper)
        self._incoming = columns[: len(self._stage.after)]
        self._cut_columns = np.r_[self._stage.after, program.add_columns(1)][None]
        self._reward_gain = 1 / float(model.utility.slope(1.0))
        program.set_costs(np.arange(program.width), np.r_[self._stage.reward[:-1] * self._reward_gain, 1])

    def outlook(self, after: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The plane that touches the value of what follows a decision; and a constraint that it breaks, if any."""
        model, function, date = self._model, self._function, self._date
        states, rated = self._growth * after + model.dynamics.flows[date], len(self._weights)
        if date < model.periods:
            self._planes[-1] = function.planes[date].lowest(ANY_ROW, states)
        heights = height(self._planes, states)
        value, prices = 0.0, np.tile(self._probability, (len(heights), 1))  # a plain value counts as it is
        if rated:
            value, prices[:rated] = self._utility_of(heights[:rated], self._weights)
        value += np.vdot(prices[rated:], heights[rated:])
        slopes = np.einsum("tk,tki,ki->i", prices, self._planes[..., :-1], self._growth)

        broken = None
        if rated and heights[:rated].min() < model.utility.floor - BREACH:
            broken = self._worst(self._planes[heights[:rated].min(axis=1).argmin()], states, model.utility.floor)
        elif date < model.periods and function.fences[date].size:
            broken = self._worst(function.fences[date].lowest(ANY_ROW, states), states, 0.0)
        return np.append(slopes, value - slopes @ after), broken

    def _worst(self, planes: np.ndarray, states: np.ndarray, least: float) -> np.ndarray | None:
        """Of planes, one an outcome, that must reach `least`: the one most short of it, as a plane in the decision."""
        heights, flow = height(planes, states), self._model.dynamics.flows[self._date]
        if heights[worst := heights.argmin()] >= least - BREACH:
            return None
        return np.append(planes[worst, :-1] * self._growth[worst], height(planes[worst], flow) - least)

    def _utility_of(self, wealth: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The certainty equivalent, or the gain in a plain model, and its gradient.

        Near the floor, where the gradient would be too steep for an LP, a tangent from further up is used.
        """
        utility = self._model.utility
        if self._model.plain:
            point = np.maximum(wealth, self._model.steepest)
            value, prices = (np.vdot(weights, utility._gain(point, 1.0)), weights * utility._marginal(point, 1.0))
        else:
            point, weights = np.maximum(wealth, utility.floor + 1e-7), weights / weights.sum()
            value = utility._sure(np.vdot(weights, utility._gain(point, point.min())), point.min())
            prices = weights * utility._marginal(point, value)
        return float(value + np.vdot(prices, wealth - point)), prices

    def decide(self, state: np.ndarray, tolerance: float) -> Decision:
        """The best decision, to within `tolerance` as a share of wealth."""
        program, stage = self._program, self._stage
        program.drop_idle_cuts(solves=15, at_least=10)
        program.set_bounds(self._incoming, state, state)
        fence, best = np.zeros(len(state) + 1), None
        at, (plane, broken) = state, self.outlook(state)  # not trading is often best, and one plane proves it
        for _ in range(_ROUNDS):
            if broken is not None:
                program.add_cuts(self._cut_columns, np.append(broken[:-1], 0)[None], -broken[-1])
            program.add_cuts(self._cut_columns, np.append(plane[:-1], -1)[None], -plane[-1])
            solution = solve_or_move(program, self._incoming[None], state[None], fence[None])
            after = solution.x[stage.after]
            if np.abs(after - at).max() > 1e-12:
                at, (plane, broken) = after, self.outlook(after)
            reward = stage.reward[:-1] @ solution.x[:-1] + stage.reward[-1]
            value, upper = np.array([height(plane, after), solution.x[-1]]) + reward * self._reward_gain
            if broken is not None:
                continue
            if best is None or value > best[2]:
                best = after, reward, value
            if upper - best[2] <= tolerance * self._unit(plane, after):
                break
        if best is None:
            raise SolverError(f"no feasible decision was found in period {self._date - 1}; try a tree")
        slopes = solution.reduced_costs[self._incoming]
        return Decision(*best, np.append(slopes, upper - slopes @ solution.x[self._incoming]), fence)

    def _unit(self, plane: np.ndarray, after: np.ndarray) -> float:
        """The value of a 100% change in wealth."""
        return max(abs(float(self._model.dynamics.wealth(plane[:-1] * after))), 1e-4)
