"""One date's decisions on a lattice, in one Markov state, from any states."""

import contextlib

import numpy as np

from ..lp.program import Unbounded
from ..runtime.errors import Infeasible, SolverError
from .cut_table import Cuts
from .cuts import CutFunction
from .expected_value import Evaluation, ExpectedValue
from .kelley import Decisions, Kelley
from .newton import Newton
from .records import join, take
from .search import Search

_AT_ONCE = 64  # problems; fewer waste time in Python, and more make each pivot slower
_FEW_STATES = 12  # with more, Newton's LP is large, and most assets are not traded, which suits cutting planes
_PATIENCE = 16  # rounds of those, before Newton's method helps


class StageSolver:
    def __init__(self, function: CutFunction, period: int, markov: int) -> None:
        self._function, self._model, self._period = function, function.model, period
        self.future = ExpectedValue(function, period, markov)
        self._tangents = Cuts(np.zeros((0, len(function.model.dynamics.initial) + 1)), np.zeros(0))  # the latest

    def decide(self, states: np.ndarray, tolerance: float) -> Decisions:
        """The best decision from each of (decisions, states), to within `tolerance` as a share of wealth."""
        size = np.abs(states).sum(axis=1)
        size = np.where((size > 0) & self._function.homogeneous_from(self._period), size, 1)  # keeps the LP near 1
        order = np.argsort(self._model.dynamics.wealth(states))  # so that an LP's problems are of one scale
        parts = np.array_split((states / size[:, None])[order], -(-len(states) // _AT_ONCE))
        found = take(join([self._solve(part, tolerance) for part in parts]), np.argsort(order))
        return found._replace(
            columns=size[:, None] * found.columns, amount=size * found.amount, point=size * found.point
        )

    def amount_of(self, columns: np.ndarray, future: Evaluation) -> np.ndarray:
        """The value of decisions, rewards included, as amounts at their futures' points."""
        rewards = self.future.stage.rewards(columns)
        return future.amount + rewards * self._model.reward_scale(self._period, future.point)

    def _solve(self, states: np.ndarray, tolerance: float) -> Decisions:
        """One ill-conditioned problem can make HiGHS fail on all. It is found by halving, and then started afresh."""
        try:
            return self._search(states, tolerance)
        except (SolverError, Unbounded):
            self._tangents = take(self._tangents, np.zeros(0, int))
            if len(states) == 1:
                return self._search(states, 10 * tolerance)
            return join([self._solve(half, tolerance) for half in np.array_split(states, 2)])

    def _search(self, states: np.ndarray, tolerance: float) -> Decisions:
        search = Search(self._function, self.future, states, tolerance, self._tangents)
        kelley = Kelley(search)
        bends = self._function.is_smooth and len(self.future.weights) > 1  # one term is its own certainty equivalent
        if bends and not search.stage.integer.any():
            kelley.iterate(0 if states.shape[1] <= _FEW_STATES else _PATIENCE)
            if len(kelley.unsettled):
                with contextlib.suppress(SolverError, Unbounded, Infeasible):  # cutting planes do without it
                    Newton(search).improve(kelley.unsettled)
        decisions, self._tangents = kelley.solve(), search.shared
        return decisions


class StageSolvers(dict[tuple[int, int], StageSolver]):
    """By period and Markov state. Each is made when it is first wanted."""

    def __init__(self, function: CutFunction) -> None:
        self._function = function

    def __missing__(self, key: tuple[int, int]) -> StageSolver:
        return self.setdefault(key, StageSolver(self._function, *key))
