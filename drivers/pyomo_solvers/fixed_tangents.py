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
        ends, at_stake, at_the_guess = np.arange(1, len(tree.parent)), 0.0, 0.0
        typical = min(hints.yield_of_money, *(hints.typical_amount(term.name) for term in objective.terms))
        self._amounts: dict[tuple[str, int], float] = {}  # by the name of a term, and node
        for part in objective.parts:
            terms = part.on_tree(compiled.dynamics, tree, ends, tree.reach[ends], tree.parent[ends])
            amounts = np.maximum(terms.amounts(0 * after, after), part.curve.floor + clearance * typical)
            self._amounts |= zip(zip(terms.name.tolist(), terms.node.tolist(), strict=True), amounts, strict=True)
            weights = part.weight_unit * terms.weight
            at_stake += weights @ (part.utility.slope(amounts) * np.maximum(np.abs(amounts), _SMALLEST_STAKE))
            at_the_guess += weights @ part.utility(amounts)
        slope = max(at_stake, compiled.largest_reward(), TINY)
        self.factor, self.offset = 1.0, 0.0
        if not _ORDINARY_SLOPES[0] <= slope <= _ORDINARY_SLOPES[1]:
            self.factor = 10.0 ** round(math.log10(slope / _SCALED_SLOPE))
            self.offset = float(at_the_guess - at_stake)  # so relative gaps are of money

    def model(self, probability: Mapping[int, float]) -> ScenarioModel:
        """Build the model of some nodes, each of which has its `probability` within that model."""
        compiled, model = self._compiled, self._compiled.in_pyomo(probability)
        constant = -self.offset
        for part, terms in zip(compiled.objective.parts, model.terms, strict=True):
            for name, node in zip(terms.name.tolist(), terms.node.tolist(), strict=True):
                amount, node_name = self._amounts[name, node], compiled.tree.names[node]
                for number, line in enumerate(part.curve.lines(amount, amount, self._steps).tolist()):
                    model.add_tangent(name, node_name, number, *line)
                # U(amount) + U'(amount) × the term's scaled utility is its true utility.
                parameter = model.components_of(name).weight[node_name]
                weight = part.weight_unit * parameter.value
                constant += weight * float(part.utility(amount))
                parameter.set_value(weight * float(part.utility.slope(amount)) / self.factor)
        model.reward_scale.set_value(1 / self.factor)
        model.objective.expr += constant / self.factor
        return model
