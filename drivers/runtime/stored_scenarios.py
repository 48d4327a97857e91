"""Turning trees and lattices into named arrays and back, so that policies and checkpoints can hold them."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...scenarios import Lattice, MarkovStates, Tree
from .storage import Arrays


def scenario_names(scenarios: Tree | Lattice) -> dict[str, Any]:
    """Return the names of the assets, the series and the Markov states, in a form that JSON can hold."""
    markov = getattr(scenarios, "markov", None)
    states = markov and {"names": markov.names, "today": markov.today}
    if markov and states and markov.predictors:
        states["predictors"] = {name: list(map(float, values)) for name, values in markov.predictors.items()}
    return {"assets": scenarios.assets, "series": scenarios.series, "markov": states}


def scenario_arrays(scenarios: Tree | Lattice) -> Arrays:
    """Return the scenarios' numbers. A lattice has arrays for each period, with names such as "returns 0"."""
    if isinstance(scenarios, Tree):
        return {"parent": scenarios.parent, "probability": scenarios.probability, "returns": scenarios.returns}
    kinds = {"probability": scenarios.probabilities, "returns": scenarios.returns}
    kinds |= {"transitions": scenarios.markov.transitions} if scenarios.markov else {}
    return {f"{kind} {period}": array for kind, by_period in kinds.items() for period, array in enumerate(by_period)}


def scenarios_from(names: Mapping[str, Any], arrays: Arrays) -> Tree | Lattice:
    """Rebuild scenarios from what `scenario_names` and `scenario_arrays` returned. Other arrays are ignored."""
    assets, series, markov = tuple(names["assets"]), tuple(names["series"]), names["markov"]
    if "parent" in arrays:
        return Tree(assets, arrays["parent"], arrays["probability"], arrays["returns"], series=series)

    def by_period(kind: str) -> tuple[np.ndarray, ...]:
        keys = itertools.takewhile(arrays.__contains__, (f"{kind} {period}" for period in itertools.count()))
        return tuple(arrays[key] for key in keys)

    if markov:
        markov = MarkovStates(
            tuple(markov["names"]), by_period("transitions"), markov["today"], markov.get("predictors")
        )
    return Lattice(assets, by_period("probability"), by_period("returns"), series, markov)
