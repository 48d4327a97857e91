"""One date's decision on a lattice, from any state."""

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..lp.feasibility import BREACH, solve_or_move
from ..lp.program import Program
from .cuts import Cuts
from .planes import height

_ROUNDS = 300
_ROW = np.zeros(1, int)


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
        self._program = program = Program()
        columns = program.add_columns(len(self._stage.lower), self._stage.lower, self._stage.upper)
        program.add_rows(self._stage.matrix, self._stage.row_lower, self._stage.row_upper)
        self._incoming = columns[: len(self._stage.after)]
        self._cut_columns = np.r_[self._stage.after, program.add_columns(1)][None]
        self._reward_gain = 1 / float(model.utility.slope(1.0))
        program.set_costs(np.arange(program.width), np.r_[self._stage.reward[:-1] * self._reward_gain, 1])

    def outlook(self, after: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The plane that touches the value of what follows a decision; and a constraint that it breaks, if any."""
        model, utility, date = self._model, self._model.utility, self._date
        flow = model.dynamics.flows[date]
        states = self._growth * after + flow
        terms, linear, limits = [], [], []  # planes in the next state, one an outcome
        if model.counted[date]:
            terms.append((1.0, np.broadcast_to(np.append(model.dynamics.worth, 0), (len(states), len(after) + 1))))
        if date < model.periods:
            future = self._function.planes[date].lowest(_ROW, states)
            (linear if model.plain else terms).append((model.terms[date], future))
            if self._function.fences[date].size:
                limits.append((self._function.fences[date].lowest(_ROW, states), 0.0))

        value, gradient = 0.0, np.zeros(states.shape)
        if terms:
            weights = np.outer([count for count, _ in terms], self._probability)
            value, prices = self._utility_of(np.array([height(planes, states) for _, planes in terms]), weights)
            for price, (_, planes) in zip(prices, terms, strict=True):
                gradient += price[:, None] * planes[:, :-1]
        for _, planes in linear:
            value += self._probability @ height(planes, states)
            gradient += self._probability[:, None] * planes[:, :-1]
        slopes = np.einsum("ki,ki->i", gradient, self._growth)

        broken = None
        for planes, least in limits + [(planes, utility.floor) for _, planes in terms]:
            slack = height(planes, states) - least
            if slack[worst := slack.argmin()] < -BREACH:
                broken = np.append(planes[worst, :-1] * self._growth[worst], height(planes[worst], flow) - least)
        return np.append(slopes, value - slopes @ after), broken

    def _utility_of(self, wealth: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The certainty equivalent, or the gain in a plain model, and its gradient.

        Near the floor, where the gradient would be too steep for an LP, a tangent from further up is used.
        """
        utility = self._model.utility
        if self._model.plain:
            point = np.maximum(wealth, self._model.steepest)
            value, prices = (
                np.vdot(weights, utility._gain(point, 1.0)),
                weights * utility._marginal(point, 1.0),
            )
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
        return max(abs(self._model.dynamics.wealth(plane[:-1] * after)), 1e-4)
