"""A compiled lattice problem as arrays, for a policy's file."""

import dataclasses
import json
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...models import Problem
from ...models.data import ProblemData
from ...models.dynamics import Dynamics, State
from ...models.utility import BY_NAME, NegativePower, Utility, arguments_of
from ...scenarios import InputError
from ..lp.compiled import Compiled, listed_nodes
from ..lp.stage import Stage
from ..lp.variants import Variants
from ..runtime.storage import Arrays, part, under
from ..runtime.stored_scenarios import scenario_arrays, scenario_names, scenarios_from

_UTILITIES = BY_NAME | {"negative power": NegativePower}
# Of the problem. A file that lacks one has its default.
_FIELDS = ("of", "cash", "period", "risk_free", "inflation", "discount", "bequest", "cash_flows", "days_a_year")


def compiled_state(model: Compiled) -> Arrays:
    problem, lattice = model.problem, model.lattice
    header = {name: np.asarray(getattr(problem, name)).tolist() for name in _FIELDS} | {
        "utility": next((name for name, kind in _UTILITIES.items() if type(problem.utility) is kind), None),
        "arguments": arguments_of(problem.utility),
        "states": model.dynamics.names,
        "added": model.dynamics.added,
        **scenario_names(lattice),
    }
    arrays = {"header": np.array(json.dumps(header)), "held": model.data.held} | scenario_arrays(lattice)
    for period, variants in enumerate(model.variants):
        arrays |= {} if variants.are_alike else {f"variants {period}": variants.which}
        for place, stage in enumerate(variants.distinct):
            arrays |= _stage_state(stage, _label(period, place))
    return arrays


def _label(period: int, variant: int) -> str:
    return f"{period}.{variant}" if variant else str(period)


def _stage_state(stage: Stage, label: str) -> Arrays:
    own = {field.name: getattr(stage, field.name) for field in dataclasses.fields(stage) if field.name != "matrix"}
    matrix = {"data": stage.matrix.data, "indices": stage.matrix.indices, "indptr": stage.matrix.indptr}
    return under(f"stage {label}", own) | under(f"matrix {label}", matrix)


def _stage_from(arrays: Arrays, label: str) -> Stage:
    own, matrix = part(f"stage {label}", arrays), part(f"matrix {label}", arrays)
    shape = len(own["row_lower"]), len(own["lower"])
    return Stage(sparse.csr_array((matrix["data"], matrix["indices"], matrix["indptr"]), shape), **own)


def _in_the_matrices(stage: object) -> None:
    """Stands for the edits of a stored problem, which may have allowed its holdings to be short."""


def compiled_from(arrays: Arrays, utility: Utility | None) -> Compiled:
    """Costs and edits are in the stages, and not in the problem here."""
    header = json.loads(str(arrays["header"]))
    if "added" not in header:
        header |= _from_format_2(header, arrays)
    if header["utility"] is not None:
        utility = _UTILITIES[header["utility"]](*header["arguments"])
    elif utility is None:
        raise InputError("this policy has a utility of your own, which a file cannot hold; pass it as utility")
    kinds = ["probability", "returns", *["transitions"] * bool(header["markov"])]
    own = {key: arrays[key] for kind in kinds for key in (f"{kind} {t}" for t in range(len(header["added"])))}
    lattice = scenarios_from(header | {"assets": header["states"][: len(arrays["held"])]}, own)
    problem = Problem(
        scenarios=lattice,
        utility=utility,
        holdings=dict(zip(lattice.assets, arrays["held"], strict=True)),
        edits=[_in_the_matrices],
        **{name: header[name] for name in _FIELDS if name in header},
    )
    variants = []
    for period in range(lattice.periods):
        which = arrays.get(f"variants {period}", np.zeros(1, int))
        variants.append(Variants([_stage_from(arrays, _label(period, k)) for k in range(which.max() + 1)], which))
    dynamics = Dynamics(problem, [[State(*fields) for fields in own] for own in header["added"]])
    return Compiled(ProblemData.of(problem), tuple(variants), dynamics, *listed_nodes(lattice, 1), precision=1e-4)


def _from_format_2(header: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """And from format 1. Their states neither grow nor have flows, and their lattices have nothing but assets."""
    states = zip(header["states"], arrays["initial"].tolist(), arrays["worth"].tolist(), strict=True)
    added = [State(name, None, None, initial, worth) for name, initial, worth in states][len(arrays["held"]) + 1 :]
    return {
        "added": [added] * len(arrays["flows"]),
        "cash_flows": arrays["flows"].tolist(),
        "series": [],
        "markov": None,
    }
