"""Pyomo models for tools that will add no tangents of their own: a solver that reads a file, or mpi-sppy's spokes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...models.scenario import ScenarioModel
from ..lp.compiled import Compiled
from ..lp.plan import wealth_by_node


class Guess(NamedTuple):
    """Where the solution may lie."""

    wealth: np.ndarray  # (nodes,)
    spending: np.ndarray  # (decision nodes,)

    @classmethod
    def near(cls, model: Compiled, after: np.ndarray, clearance: float) -> Guess:
        """From the states after trading, but above the utility's floor by so much of a typical amount."""
        least = model.curve.floor + clearance * model.objective.yield_of_wealth
        return cls(np.maximum(wealth_by_node(model, after), least), np.maximum(model.dynamics.spent(after), least))


def with_fixed_tangents(
    compiled: Compiled, probability: Mapping[int, float], guess: Guess, outward: np.ndarray
) -> ScenarioModel:
    """A model that reaches the horizon, and whose objective is expected utility, unscaled.

    Its tangents touch at the guess, and at the `outward` steps on each side.
    """
    tree, utility = compiled.tree, compiled.objective.utility
    model, steps = compiled.in_pyomo(probability), np.concatenate([-outward[::-1], [0], outward])
    kinds = (model.rated, guess.wealth, model.add_tangent), (model.spenders, guess.spending, model.add_spending_tangent)
    for nodes, amounts, add_tangent in kinds:
        for node in probability:
            if tree.names[node] not in nodes:
                continue
            scaled = compiled.curve.lines(amounts[node], amounts[node], steps)  # (tangents, slope and intercept)
            lines = scaled * utility.slope(amounts[node]) + [0, utility(amounts[node])]
            for number, (slope, intercept) in enumerate(lines.tolist()):
                add_tangent(tree.names[node], number, slope, intercept)
    return model
