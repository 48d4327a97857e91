"""Pyomo models for tools that will add no tangents of their own: a solver that reads a file, or mpi-sppy's spokes."""

from collections.abc import Mapping

import numpy as np

from ...models.scenario import ScenarioModel
from ..lp.compiled import Compiled


def with_fixed_tangents(
    compiled: Compiled, probability: Mapping[int, float], wealth: np.ndarray, outward: np.ndarray
) -> ScenarioModel:
    """A model that reaches the horizon, and whose objective is expected utility, unscaled.

    Its tangents touch at `wealth`, a guess for each node of the tree, and at the `outward` steps on each side.
    """
    tree, utility = compiled.tree, compiled.objective.utility
    model, steps = ScenarioModel(compiled.data, tree, probability), np.concatenate([-outward[::-1], [0], outward])
    for node in probability:
        if (name := tree.names[node]) in model.rated:
            scaled = compiled.curve.lines(wealth[node], wealth[node], steps)  # (tangents, slope and intercept)
            lines = scaled * utility.slope(wealth[node]) + [0, utility(wealth[node])]
            for number, (slope, intercept) in enumerate(lines.tolist()):
                model.add_tangent(name, number, slope, intercept)
    return model
