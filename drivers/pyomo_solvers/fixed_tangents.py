"""Pyomo models for tools that will add no tangents of their own: a solver that reads a file, or mpi-sppy's spokes.

Utility can be as small as 1e-9, which a solver takes for 0. So each term's rows hold utility scaled at the term's own
amount, with slopes near 1, and the objective is multiplied by a power of ten wherever it would be far from 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ...models.scenario import ScenarioModel
from ..lp.compiled import Compiled
from ..simulation.plan import wealth_by_node

_ORDINARY_SLOPES = 0.1, 1e5  # an objective whose slope in money lies between these is left in its own units
_SCALED_SLOPE = 10.0  # any other objective gets a slope near this


class FixedTangents:
    """Makes models that reach the horizon, with tangents around a guess at the solution.

    Attributes:
        factor, offset: The problem's objective is offset + factor × a model's objective.
    """

    def __init__(self, compiled: Compiled, after: np.ndarray, outward: np.ndarray, clearance: float) -> None:
        """`after` is the guess at the states after trading, (decision nodes, states).

        Tangents touch at the guess, and at the `outward` steps on each side. The guess is first lifted above the
        utility's floor, by a share `clearance` of a typical amount.
        """
        objective, tree = compiled.objective, compiled.tree
        self._compiled, self._steps = compiled, np.concatenate([-outward[::-1], [0], outward])
        least = compiled.curve.floor + clearance * min(objective.yield_of_wealth, objective.typical_spending)
        self._wealth = np.maximum(wealth_by_node(compiled, after), least)  # (nodes,)
        self._spending = np.maximum(compiled.dynamics.spent(after), least)  # (decision nodes,)

        amounts = np.r_[self._wealth, self._spending]
        by_date = np.r_[objective.weights[tree.depth], objective.spending_weights[tree.depth[: len(after)]]]
        weights = objective.weight_unit * by_date * np.r_[tree.reach, tree.reach[: len(after)]]
        amounts, weights = amounts[weights > 0], weights[weights > 0]
        at_stake = weights @ (objective.utility.slope(amounts) * np.maximum(np.abs(amounts), 0.01))
        slope = max(at_stake, *(np.abs(stage.reward[:-1]).max() for stage in compiled.all_stages()), 1e-300)
        self.factor, self.offset = 1.0, 0.0
        if not _ORDINARY_SLOPES[0] <= slope <= _ORDINARY_SLOPES[1]:
            self.factor = 10.0 ** round(math.log10(slope / _SCALED_SLOPE))
            self.offset = float(weights @ objective.utility(amounts) - at_stake)  # so relative gaps are of money

    def model(self, probability: Mapping[int, float]) -> ScenarioModel:
        """`probability` has the model's nodes, each with its chance within this scenario."""
        compiled, model = self._compiled, self._compiled.in_pyomo(probability)
        utility, unit, constant = compiled.objective.utility, compiled.objective.weight_unit, -self.offset
        for amounts, weights, add_tangent in (
            (self._wealth, model.utility_weight, model.add_tangent),
            (self._spending, model.spending_weight, model.add_spending_tangent),
        ):
            for node in probability:
                if (name := compiled.tree.names[node]) not in weights:
                    continue
                lines = compiled.curve.lines(amounts[node], amounts[node], self._steps)  # (tangents, 2)
                for number, (slope, intercept) in enumerate(lines.tolist()):
                    add_tangent(name, number, slope, intercept)
                weight = unit * weights[name].value
                constant += weight * float(utility(amounts[node]))
                weights[name].set_value(weight * float(utility.slope(amounts[node])) / self.factor)
        model.reward_scale.set_value(1 / self.factor)
        model.objective.expr += constant / self.factor
        return model
