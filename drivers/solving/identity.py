"""Telling whether two problems are the same: that of a checkpoint and today's, or those of two ranks."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse

from ...models.added_terms import added_terms_of
from ...models.declarations import samples_of
from ...models.objective import SPENDING, WEALTH
from ...models.problem import lengths_of
from ...scenarios import InputError
from ...scenarios.tree import Scenarios
from ..lp.compiled import Compiled
from ..runtime.ranks import Communicator
from ..runtime.storage import Arrays

_BINS = 251  # the length of a sketch; it is a prime, so that the columns of a table do not fall into the same bins
_OF_A_STAGE = ("matrix", "row_lower", "row_upper", "lower", "upper", "integer", "reward")
_RTOL, _ATOL = 1e-11, 1e-13  # sketches that differ by less are the same


def sketch(*arrays: np.ndarray | sparse.csr_array, through: Callable = np.asarray) -> np.ndarray:
    """Condense arrays to a few numbers that change when any entry does. Unlike a hash, they forgive rounding.

    Each entry first goes `through` a function, which must leave 0 as it is.
    """
    count, places, values = 0, [np.zeros(0, int)], [np.zeros(0)]
    for array in arrays:
        if isinstance(array, np.ndarray):
            places.append(np.arange(count, count + array.size))
            values.append(through(array.ravel()))
        else:
            rows = np.repeat(np.arange(array.shape[0]), np.diff(array.indptr))
            places.append(count + rows * array.shape[1] + array.indices)
            values.append(through(array.data))
        count += math.prod(array.shape)
    place = np.concatenate(places)
    sums = np.bincount(place % _BINS, np.concatenate(values) * (2 + np.sin(place)), _BINS)
    return np.r_[count, sums[:count]]


def text_sketch(text: str) -> np.ndarray:
    return sketch(np.frombuffer(text.encode(), np.uint8))


def identify_scenarios(scenarios: Scenarios) -> Arrays:
    """Sketch a problem's scenarios, under the names that a message gives their parts."""
    names = "\n".join([*scenarios.assets, *scenarios.series])
    return {"list of assets": text_sketch(names), "scenarios": sketch(*scenarios.arrays())}


def identify_model(model: Compiled) -> Arrays:
    """Sketch each part of a problem other than its scenarios, under the name that a message gives that part."""
    objective, samples = model.objective, model.curve.scaled(np.linspace(-1, 4, 101), 1.0)
    weights = objective.weight_unit * np.append(0, objective.weights_of(WEALTH))  # by date, as checkpoints have them
    spending = objective.weight_unit * objective.weights_of(SPENDING)
    parts = {
        "portfolio": [model.dynamics.initial, np.log([model.problem.wealth])],
        "cash flows or the interest": model.dynamics.arrays(),
        "objective": [np.arctan(samples), weights, np.array([not objective.concave]), spending[spending > 0]],
    }
    for part, term in added_terms_of(objective):
        parts["objective"] += [part.weight_unit * term.weights, np.arctan(np.nan_to_num(samples_of(part.utility)))]
    if objective.risk is not None:
        parts["objective"] += [np.arctan(objective.risk.samples)]
    if model.problem.accounts:  # the heirs' tax is in the coefficients of wealth
        parts["objective"] += [objective.terms[0].coefficients]
    if (lengths := lengths_of(model.problem)).max() != 1 or lengths.min() != 1:  # earlier checkpoints list no lengths
        parts["cash flows or the interest"] += [lengths]
    rules = sketch(*(getattr(stage, name) for stage in model.all_stages() for name in _OF_A_STAGE), through=np.arctan)
    return {name: sketch(*arrays) for name, arrays in parts.items()} | {"costs or the rules": rules}


def first_difference(identity: Arrays, other: Arrays) -> str | None:
    """Return the name of the first part of `identity` that the other lacks, or has otherwise."""
    return next((name for name, numbers in identity.items() if not _is_same(numbers, other.get(name))), None)


def _is_same(one: np.ndarray, other: np.ndarray | None) -> bool:
    return other is not None and one.shape == other.shape and np.allclose(other, one, _RTOL, _ATOL)


def require_same_on_all_ranks(ranks: Communicator, identity: Arrays) -> None:
    """Refuse ranks that hold different problems. They would prove a false bound, or wait for each other for ever."""
    first, *others = ranks.gather(lambda: identity)
    for rank, other in enumerate(others, 1):
        if part := first_difference(first, other):
            raise InputError(
                f"ranks 0 and {rank} differ in the {part}, but all ranks work on one problem together; give every "
                "random draw the same seed on all ranks, or pass comm=MPI.COMM_SELF to solve a problem on each"
            )
