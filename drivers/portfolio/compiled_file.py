"""Writing a compiled lattice problem as arrays for a policy's file, and reading it back without running any edit."""

import dataclasses
import json
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...models import Problem
from ...models.data import ProblemData
from ...models.dynamics import Dynamics, Role, State
from ...models.utility import BY_NAME, NegativePower, Utility, arguments_of
from ...scenarios import InputError
from ..lp.compiled import Compiled, listed_nodes
from ..lp.stage import Stage
from ..lp.variants import Variants
from ..runtime.storage import Arrays, part, under
from ..runtime.stored_scenarios import scenario_arrays, scenario_names, scenarios_from
from .hints import hints_for

_UTILITIES = BY_NAME | {"negative power": NegativePower}
# These fields of the problem are stored. A file that lacks one has its default.
_FIELDS = ("of", "cash", "period", "risk_free", "inflation", "discount", "bequest", "cash_flows", "days_a_year")


def compiled_state(model: Compiled) -> Arrays:
    """Return the arrays that stand for a compiled problem."""
    problem, lattice = model.problem, model.lattice
    header = {name: np.asarray(getattr(problem, name)).tolist() for name in _FIELDS} | {
        "utility": next((name for name, kind in _UTILITIES.items() if type(problem.utility) is kind), None),
        "arguments": arguments_of(problem.utility),
        "states": model.dynamics.names,
        "added": [list(map(_stored_state, states)) for states in model.dynamics.added],
        **scenario_names(lattice),
    }
    arrays = {"header": np.array(json.dumps(header)), "held": model.data.held} | scenario_arrays(lattice)
    for period, variants in enumerate(model.variants):
        arrays |= {} if variants.are_alike else {f"variants {period}": variants.variant}
        for place, stage in enumerate(variants.distinct):
            arrays |= _stage_arrays(stage, _label(period, place))
    return arrays


def _stored_state(state: State) -> list[Any]:
    """List a state's fields as files have them. The fifth is unused, and spending has a growth of −1."""
    growth = -1.0 if state.role is Role.CONSUMED else state.growth
    return [state.name, None, None, state.initial, 0.0, growth, state.flow, state.nominal]


def _states_from(stored: list[list[Any]], spends: bool) -> list[State]:
    """Read one period's states after cash. If the problem has spending, that is the first of them."""
    roles = [Role.CONSUMED] * spends + [Role.CARRIED] * (len(stored) - spends)
    return [State._make([*fields[:4], role, *fields[5:]]) for fields, role in zip(stored, roles, strict=True)]


def _label(period: int, variant: int) -> str:
    return f"{period}.{variant}" if variant else str(period)


def _stage_arrays(stage: Stage, label: str) -> Arrays:
    names = [field.name for field in dataclasses.fields(stage) if field.name not in ("matrix", "money")]
    matrix = {"data": stage.matrix.data, "indices": stage.matrix.indices, "indptr": stage.matrix.indptr}
    return under(f"stage {label}", {name: getattr(stage, name) for name in names}) | under(f"matrix {label}", matrix)


def _stage_from(arrays: Arrays, label: str) -> Stage:
    fields, stored = part(f"stage {label}", arrays), part(f"matrix {label}", arrays)
    shape = len(fields["row_lower"]), len(fields["lower"])
    matrix = sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), shape)
    return Stage(matrix, **fields, money=slice(0, len(arrays["held"]) + 1))


def _in_the_matrices(stage: object) -> None:
    """Stand in for the edits of a stored problem, which may have allowed its holdings to be short."""


def compiled_from(arrays: Arrays, utility: Utility | None) -> Compiled:
    """Read a compiled problem. Its costs and edits are in its stages alone, so its `problem` lacks them."""
    header = json.loads(str(arrays["header"]))
    if "added" not in header:
        header |= _from_format_2(header, arrays)
    if header["utility"] is not None:
        utility = _UTILITIES[header["utility"]](*header["arguments"])
    elif utility is None:
        raise InputError("this policy has a utility of your own, which a file cannot hold; pass it as utility")
    kinds = ["probability", "returns", *["transitions"] * bool(header["markov"])]
    tables = {key: arrays[key] for kind in kinds for key in (f"{kind} {t}" for t in range(len(header["added"])))}
    lattice = scenarios_from(header | {"assets": header["states"][: len(arrays["held"])]}, tables)
    problem = Problem(
        scenarios=lattice,
        utility=utility,
        holdings=dict(zip(lattice.assets, arrays["held"], strict=True)),
        edits=[_in_the_matrices],
        **{name: header[name] for name in _FIELDS if name in header},
    )
    variants = []
    for period in range(lattice.periods):
        variant = arrays.get(f"variants {period}", np.zeros(1, int))
        variants.append(Variants([_stage_from(arrays, _label(period, k)) for k in range(variant.max() + 1)], variant))
    data = ProblemData.of(problem)
    dynamics = Dynamics(problem, [_states_from(stored, data.objective.spends) for stored in header["added"]])
    return Compiled(data, tuple(variants), dynamics, hints_for(data, dynamics), *listed_nodes(lattice, 1))


def _from_format_2(header: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Return what a header of format 1 or 2 lacks. Their states do not grow, and their lattices have only assets."""
    states = list(zip(header["states"], arrays["initial"].tolist(), strict=True))[len(arrays["held"]) + 1 :]
    added = [_stored_state(State(name, None, None, initial, Role.CARRIED)) for name, initial in states]
    flows = arrays["flows"].tolist()
    return {"added": [added] * len(flows), "cash_flows": flows, "series": [], "markov": None}
