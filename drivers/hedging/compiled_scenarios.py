"""A rank's scenario problems, each solved whole."""

import numpy as np

from ..adp.value_function import ValueFunction
from ..convergence.run import Run
from ..lp.subproblems import Forest
from .layout import Layout
from .penalty import Penalty, Terms

_LINKS_A_CHUNK = 100


class Subproblems:
    """Each is held twice, so that both bases stay warm: with the penalty, and without it for the bound."""

    def __init__(self, run: Run, layout: Layout, own: np.ndarray, states: np.ndarray, function: ValueFunction):
        self._run, self._layout, self._states = run, layout, states
        links = len(layout.paths) / layout.count + layout.nodes.shape[1]
        size = 1 if run.model.integer else max(int(_LINKS_A_CHUNK / links), 1)
        self._chunks = [own[start : start + size] for start in range(0, len(own), size)]
        self._penalised, self._priced = (
            [Forest(run.model, layout.links(chunk), function) for chunk in self._chunks] for _ in range(2)
        )
        self._penalties = [
            Penalty(forest.stack, chunk, layout.shared, states)
            for forest, chunk in zip(self._penalised, self._chunks, strict=True)
        ]

    def solve(self, terms: Terms) -> np.ndarray:
        """(own scenarios, dates, states) after trading."""
        model, decisions = self._run.model, []
        for forest, penalty in zip(self._penalised, self._penalties, strict=True):
            penalty.impose(terms)
            forest.tangents.fixed_ref = terms.ref
            solved = forest.solve(model.dynamics.initial, self._tolerance())
            decisions.append(solved.after[np.lexsort((forest.stack.period, forest.stack.block))])
        return np.concatenate(decisions or [np.zeros(0)]).reshape(
            -1, self._layout.nodes.shape[1], len(model.dynamics.initial)
        )

    def bound(self, terms: Terms, value: float) -> tuple[float, np.ndarray | float]:
        """These scenarios' part of the Lagrangian bound, as a gain, and of today's shadow prices near `value`."""
        gain, shadow_prices = 0.0, 0.0
        for forest, chunk in zip(self._priced, self._chunks, strict=True):
            stack, probability = forest.stack, self._layout.probability[chunk]
            columns, price = stack.after[:, self._states], terms.price[chunk[stack.block], stack.period]
            forest.program.set_costs(columns, stack.reward_costs()[columns] - price)
            forest.tangents.fixed_ref = terms.ref
            solved = forest.solve(self._run.model.dynamics.initial, self._tolerance())
            paid = stack.by_block(stack.block, (price * solved.after[:, self._states]).sum(axis=1))
            gain += probability @ (solved.gain - paid)
            shadow_prices += probability @ forest.shadow_prices(value)
        return gain, shadow_prices

    def _tolerance(self) -> float:
        return self._run.tolerance(self._run.model.periods if self._run.options._learns else 2)
