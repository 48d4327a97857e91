"""The coming period as an edit sees it, in `stage.outcomes`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..scenarios.tree import Outcomes
from .by_node import by_node, numbers
from .data import ProblemData
from .dynamics import Dynamics, State


class Outcome:
    """One thing that may happen between a decision and the next. Amounts are linear in that decision."""

    def __init__(self, coming: ComingOutcomes, place: int) -> None:
        self._coming, self._place = coming, place
        self.probability = by_node(coming.probability[:, place])

    @property
    def returns(self) -> Mapping[str, float]:
        """Each asset's net return and each series' value in this outcome, by name."""
        return dict(zip(self._coming.columns, numbers(self._coming.returns[:, self._place]), strict=True))

    @property
    def cash_flow(self) -> float:
        """The money that is paid in at the period's end."""
        return by_node(self._coming.cash_flows[:, self._place])

    @cached_property
    def wealth(self) -> Any:
        """The expression for wealth at the period's end, with the period's cash flow."""
        grown = zip(numbers(self._coming.growth[:, self._place]), self._coming.money, strict=True)
        return pyo.quicksum(growth * amount for growth, amount in grown) + self.cash_flow

    def before(self, state: State) -> Any:
        """Return the expression for a carried state's value before the next decision."""
        growth, flow = numbers(self._coming.motion_of(state)[:, self._place])
        return growth * state.after + flow


class ComingOutcomes(Sequence[Outcome]):
    """The outcomes of the coming period, which are worked out only when an edit looks at them.

    If no edit looks, the stage is the same at every node of its date, and is compiled only once. Arrays
    have a first axis for the nodes that the stage stands for, as `by_node.py` explains.
    """

    def __init__(self, data: ProblemData, date: int, drawn: Outcomes, money: Sequence[pyo.Var]) -> None:
        """`money` are the holdings and cash after trading, and `date` is the one that the outcomes lead to."""
        self.probability = np.atleast_2d(drawn.probability)  # (nodes, outcomes)
        self.returns = drawn.returns.reshape(*self.probability.shape, drawn.returns.shape[-1])
        self.money, self.were_used = money, False
        self._data, self._date = data, date
        self._motions: dict[tuple, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._outcomes)

    def __getitem__(self, place: Any) -> Any:
        return self._outcomes[place]

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        self.were_used = True
        return [Outcome(self, place) for place in range(self.probability.shape[1])]

    @property
    def columns(self) -> list[str]:
        return [*self._data.problem.assets, *self._data.problem.scenarios.series]

    @cached_property
    def growth(self) -> np.ndarray:
        """The growth factor of each holding and of cash, (nodes, outcomes, assets + 1)."""
        return self._data.money.growth(self.returns, self._date)

    @cached_property
    def cash_flows(self) -> np.ndarray:
        """The cash flow of each outcome, (nodes, outcomes)."""
        return np.broadcast_to(self._data.money.flow(self.returns, self._date), self.growth.shape)[..., -1]

    def motion_of(self, state: State) -> np.ndarray:
        """Return a carried state's growth factor and flow in each outcome, as a (nodes, outcomes, 2) array."""
        if not isinstance(state, State):
            raise TypeError("outcome.before takes what stage.carry returned")
        key = state.role, state.growth, state.flow, state.nominal
        if key not in self._motions:
            dynamics, returns = Dynamics(self._data.problem, [[state]]), self.returns
            both = np.broadcast_arrays(dynamics.growth(returns, self._date), dynamics.flow(returns, self._date))
            self._motions[key] = np.stack(both, axis=-1)[:, :, -1]
        return self._motions[key]
