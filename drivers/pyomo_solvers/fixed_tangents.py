"""Pyomo models for tools that will add no tangents of their own: a solver that reads a file, or mpi-sppy's spokes.

Utility can be as small as 1e-9, which a solver takes for 0. So each term's rows hold utility scaled at the term's own
amount, with slopes near 1, and the objective is multiplied by a power of ten wherever it would be far from 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ...models.scenario import ScenarioModel
from ...models.tolerances import TINY
from ..lp.compiled import Compiled

_ORDINARY_SLOPES = 0.1, 1e5  # an objective whose slope in money lies between these is left in its own units
_SCALED_SLOPE = 10.0  # any other objective gets a slope near this
_SMALLEST_STAKE = 0.01  # a term's amount counts as at least this much money


class FixedTangents:
    """Makes models that reach the horizon, with tangents around a guess at the solution.

    Attributes:
        factor, offset: The problem's objective is offset + factor × a model's objective.
    """

    def __init__(self, compiled: Compiled, after: np.ndarray, outward: np.ndarray, clearance: float) -> None:
        """`after` is the guess at the states after the decisions, (decision nodes, states).

        Tangents touch at the guess, and at the `outward` steps on each side. The guess is first lifted above the
        utility's floor, by a share `clearance` of a typical amount.
        """
        objective, tree, hints = compiled.objective, compiled.tree, compiled.hints
        self._compiled, self._steps = compiled, np.concatenate([-outward[::-1], [0], outward])
        ends = np.arange(1, len(tree.parent))
        terms = objective.on_tree(compiled.dynamics, tree, ends, tree.reach[ends], tree.parent[ends])
        typical = min(hints.yield_of_money, *(hints.typical_amount(term.name) for term in objective.terms))
        amounts = np.maximum(terms.amounts(0 * after, after), compiled.curve.floor + clearance * typical)
        self._amounts = dict(zip(zip(terms.name.tolist(), terms.node.tolist(), strict=True), amounts, strict=True))

        weights = objective.weight_unit * terms.weight
        at_stake = weights @ (objective.utility.slope(amounts) * np.maximum(np.abs(amounts), _SMALLEST_STAKE))
        slope = max(at_stake, compiled.largest_reward(), TINY)
        self.factor, self.offset = 1.0, 0.0
        if not _ORDINARY_SLOPES[0] <= slope <= _ORDINARY_SLOPES[1]:
            self.factor = 10.0 ** round(math.log10(slope / _SCALED_SLOPE))
            self.offset = float(weights @ objective.utility(amounts) - at_stake)  # so relative gaps are of money

    def model(self, probability: Mapping[int, float]) -> ScenarioModel:
        """Build the model of some nodes, each of which has its `probability` within that model."""
        compiled, model = self._compiled, self._compiled.in_pyomo(probability)
        utility, constant = compiled.objective.utility, -self.offset
        for name, node in zip(model.terms.name.tolist(), model.terms.node.tolist(), strict=True):
            amount, node_name = self._amounts[name, node], compiled.tree.names[node]
            for number, line in enumerate(compiled.curve.lines(amount, amount, self._steps).tolist()):
                model.add_tangent(name, node_name, number, *line)
            # U(amount) + U'(amount) × the term's scaled utility is its true utility.
            parameter = model.components_of(name).weight[node_name]
            weight = compiled.objective.weight_unit * parameter.value
            constant += weight * float(utility(amount))
            parameter.set_value(weight * float(utility.slope(amount)) / self.factor)
        model.reward_scale.set_value(1 / self.factor)
        model.objective.expr += constant / self.factor
        return model
