"""What happens between two decisions: equations (2) and (3)."""

from collections.abc import Sequence

import numpy as np

from .problem import Problem
from .stage import State


class Dynamics:
    """The next decision starts from growth × state + flow. A state lists assets, cash, then an edit's own."""

    def __init__(self, problem: Problem, states: Sequence[State]) -> None:
        self.names = [state.name for state in states]
        self.cash = len(problem.assets)  # its place in a state
        self.initial = np.array([state.initial for state in states], float)
        self.worth = np.array([state.worth for state in states])
        self.flows = np.zeros((problem.periods + 1, len(states)))  # by date
        self.flows[1:, self.cash] = problem._flows / problem.wealth
        self._cash_growth = problem._cash_growth

    def growth(self, returns: np.ndarray) -> np.ndarray:
        """(..., states) from net returns (..., assets)."""
        growth = np.ones((*returns.shape[:-1], len(self.names)))
        growth[..., : self.cash] += returns
        growth[..., self.cash] = self._cash_growth
        return growth

    def arrive(self, after: np.ndarray, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        return self.growth(returns) * after + self.flows[date]

    def wealth(self, states: np.ndarray) -> np.ndarray:
        return states[..., : self.cash + 1].sum(axis=-1)
