"""The outcomes that may follow a lattice's decisions of one period, and the next date's cuts in each of those outcomes.

Arrays by outcome have a first axis for the decisions. That axis has a length of 1 where all decisions share the array.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..runtime.records import groups_of
from ..values.cut_table import Cuts, Transition, height, shared_table
from ..values.cuts import CutFunction


class Successors:
    """The outcomes from several Markov states. A state with fewer outcomes repeats its last, with a probability of 0.

    Methods take `markov`, (decisions,), the Markov state of each decision, and `after`, (decisions, states).

    Attributes:
        outcomes, probability: (Markov states, outcomes) each outcome's number in its period, and its probability.
        growth, flow: (Markov states, outcomes, states) the law of motion.
    """

    def __init__(self, function: CutFunction, period: int, markov: Sequence[int]) -> None:
        model, lattice = function.model, function.model.lattice
        self._function, self._date = function, period + 1
        self._place = np.zeros(model.chain.count, int)
        self._place[list(markov)] = range(len(markov))
        by_state = [model.chain.outcomes_from(period, state) for state in markov]
        counts = np.array(list(map(len, by_state)))[:, None]
        self.outcomes = np.array([outcomes.take(range(counts.max()), mode="clip") for outcomes in by_state])
        self.probability = lattice.probabilities[period][self.outcomes] * (np.arange(counts.max()) < counts)
        returns = lattice.returns[period][self.outcomes]
        self.growth = model.dynamics.growth(returns, self._date)
        self.flow = np.broadcast_to(model.dynamics.flow(returns, self._date), self.growth.shape)
        self._destination = model.chain.destination[period][self.outcomes]

    def rows(self, markov: np.ndarray) -> np.ndarray | slice:
        """Return the index that selects each decision's row of the attributes."""
        return self._place[markov]

    def lowest_cuts(self, markov: np.ndarray, after: np.ndarray) -> Cuts:
        """Return the next date's lowest cut in each outcome, (decisions, outcomes, ...), in the state `after`."""
        return self._lowest_in(self._function.tables, markov, after)

    @property
    def has_feasibility_cuts(self) -> bool:
        return self._date < self._function.model.periods and bool(self._function.feasibility[self._date].size)

    def lowest_feasibility_cuts(self, markov: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the lowest feasibility cut in each outcome, (decisions, outcomes, states + 1), in the state `after`.

        A Markov state without such cuts gets the constraint 0 ≤ 1.
        """
        cuts = self._lowest_in(self._function.feasibility, markov, after).coefficients
        cuts[np.isinf(cuts[..., -1]), -1] = 1
        return cuts

    def _lowest_in(self, tables: Sequence, markov: np.ndarray, after: np.ndarray) -> Cuts:
        rows = self.rows(markov)
        arriving = after[:, None] * self.growth[rows] + self.flow[rows]
        destination = np.broadcast_to(self._destination[rows], arriving.shape[:2])
        coefficients, points = tables[self._date].lowest(destination.ravel(), arriving.reshape(-1, after.shape[1]))
        coefficients = coefficients.reshape(*destination.shape, -1)
        coefficients[..., -1] = height(coefficients, self.flow[rows])
        coefficients[..., :-1] *= self.growth[rows]
        return Cuts(coefficients, points.reshape(destination.shape))


class SuccessorsOfOneState(Successors):
    """The outcomes from a single Markov state. All decisions share those outcomes, which allows a quicker search."""

    def __init__(self, function: CutFunction, period: int, markov: Sequence[int]) -> None:
        super().__init__(function, period, markov)
        (growth,), (flow,) = self.growth, self.flow
        self._sure_flow = None if np.ptp(flow, axis=0).any() else np.append(flow[0], 1)
        self._growth_and_one = np.column_stack([growth, np.ones(len(growth))])
        groups = groups_of(self._destination[0]) if self._date < function.model.periods else []
        self._by_destination = [
            (shared_table(function.tables[self._date], state), Transition(growth[outcomes], flow[outcomes]))
            for state, outcomes in groups
        ]
        self._order = np.argsort(np.argsort(self._destination[0], kind="stable"))

    def rows(self, markov: np.ndarray) -> slice:
        return slice(None)

    def lowest_cuts(self, markov: np.ndarray, after: np.ndarray) -> Cuts:
        found = [table.by_outcome(after, motion) for table, motion in self._by_destination]
        cuts = found[0]
        if len(found) > 1:
            cuts = Cuts(*(np.hstack(parts)[:, self._order] for parts in zip(*found, strict=True)))
        coefficients = cuts.coefficients
        # With no random flow, a matrix product is quicker.
        at_zero = height(coefficients, self.flow) if self._sure_flow is None else coefficients @ self._sure_flow
        coefficients *= self._growth_and_one
        coefficients[..., -1] = at_zero
        return cuts
