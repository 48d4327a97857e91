"""A compiled lattice problem as arrays, for a policy's file."""

import dataclasses
import json

import numpy as np
import scipy.sparse as sparse

from ...models import Problem
from ...models.data import ProblemData
from ...models.dynamics import Dynamics
from ...models.stage import State
from ...models.utility import BY_NAME, NegativePower, Utility, arguments_of
from ...scenarios import InputError, Lattice
from ..runtime.storage import Arrays, part, under
from .compiled import Compiled
from .stage import Stage

_UTILITIES = BY_NAME | {"negative power": NegativePower}


def compiled_state(model: Compiled) -> Arrays:
    problem, dynamics, lattice = model.problem, model.dynamics, model.lattice
    header = {
        "utility": next((name for name, kind in _UTILITIES.items() if type(problem.utility) is kind), None),
        "arguments": arguments_of(problem.utility),
        "states": dynamics.names,
        "of": problem.of,
        "cash": float(problem.cash),
        "period": problem.period,
        "risk_free": float(problem.risk_free),
    }
    arrays = {"header": np.array(json.dumps(header)), "held": model.data.held, "flows": model.data.flows}
    arrays |= {"initial": dynamics.initial, "worth": dynamics.worth}
    for period, stage in enumerate(model.stages):
        matrix = stage.matrix
        own = {field.name: getattr(stage, field.name) for field in dataclasses.fields(stage) if field.name != "matrix"}
        arrays |= under(f"stage {period}", own)
        arrays |= under(f"matrix {period}", {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr})
        arrays |= {f"probability {period}": lattice.probabilities[period], f"returns {period}": lattice.returns[period]}
    return arrays


def _in_the_matrices(stage: object) -> None:
    """Stands for the edits of a stored problem, which may have allowed its holdings to be short."""


def compiled_from(arrays: Arrays, utility: Utility | None) -> Compiled:
    """Costs and edits are in the stages, and not in the problem here."""
    header, periods = json.loads(str(arrays["header"])), range(len(arrays["flows"]))
    if header["utility"] is not None:
        utility = _UTILITIES[header["utility"]](*header["arguments"])
    elif utility is None:
        raise InputError("this policy has a utility of your own, which a file cannot hold; pass it as utility")
    assets = tuple(header["states"][: len(arrays["held"])])
    outcomes = (tuple(arrays[f"{name} {period}"] for period in periods) for name in ("probability", "returns"))
    problem = Problem(
        scenarios=Lattice(assets, *outcomes),
        utility=utility,
        holdings=dict(zip(assets, arrays["held"], strict=True)),
        cash_flows=arrays["flows"].tolist(),
        edits=[_in_the_matrices],
        **{name: header[name] for name in ("of", "cash", "period", "risk_free")},
    )
    stages = []
    for period in periods:
        own, matrix = part(f"stage {period}", arrays), part(f"matrix {period}", arrays)
        shape = len(own["row_lower"]), len(own["lower"])
        stages.append(Stage(sparse.csr_array((matrix["data"], matrix["indices"], matrix["indptr"]), shape), **own))
    states = zip(header["states"], arrays["initial"], arrays["worth"], strict=True)
    data = ProblemData.of(problem)
    dynamics = Dynamics(data, [State(name, None, None, initial, worth) for name, initial, worth in states])
    return Compiled(data, tuple(stages), dynamics, problem.scenarios.expand(1), precision=1e-4)
