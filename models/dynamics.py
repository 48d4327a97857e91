"""What happens between two decisions: equations (2) and (3)."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from .data import ProblemData
from .stage import State


class Dynamics:
    """The next decision starts from growth × state + flow. A state lists assets, cash, then an edit's own."""

    def __init__(self, data: ProblemData, states: Sequence[State]) -> None:
        problem = data.problem
        self.names = [state.name for state in states]
        self.cash = len(problem.assets)  # its place in a state
        self.initial = np.array([state.initial for state in states], float)
        self.worth = np.array([state.worth for state in states])
        self.flows = np.zeros((problem.periods + 1, len(states)))  # by date
        self.flows[1:, self.cash] = data.flows / problem.wealth
        self._cash_growth = data.cash_growth

    def with_flows(self, flows: np.ndarray) -> Dynamics:
        """`flows`, (periods,), come to cash at each period's end."""
        changed = copy.copy(self)
        changed.flows = self.flows.copy()
        changed.flows[1:, self.cash] = flows
        return changed

    def growth(self, returns: np.ndarray) -> np.ndarray:
        """(..., states) from net returns (..., assets)."""
        growth = np.ones((*returns.shape[:-1], len(self.names)))
        growth[..., : self.cash] += returns
        growth[..., self.cash] = self._cash_growth
        return growth

    def arrive(self, after: np.ndarray, returns: np.ndarray, date: int | np.ndarray) -> np.ndarray:
        """(..., states) before the decision at a date, from those after the one before it."""
        return self.growth(returns) * after + self.flows[date]

    def wealth(self, states: np.ndarray) -> np.ndarray:
        """(...) the assets and cash in states (..., states)."""
        return states[..., : self.cash + 1].sum(axis=-1)
