"""Writing a compiled lattice problem as arrays for a policy's file, and reading it back without running any edit."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ...models import Account, Problem, Tax
from ...models.added_terms import Argument, arguments_in, with_arguments
from ...models.data import ProblemData
from ...models.declarations import samples_of
from ...models.dynamics import Dynamics, Role, State
from ...models.problem import lengths_of, money_by_account
from ...models.risk import RISKS_BY_NAME, Risk, RiskMeasure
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
_FIELDS = (
    "of",
    "cash",
    "period",
    "risk_free",
    "inflation",
    "discount",
    "bequest",
    "cash_flows",
    "days_a_year",
    "survival",
)


def compiled_state(model: Compiled) -> Arrays:
    """Return the arrays that stand for a compiled problem."""
    problem, lattice = model.problem, model.problem.scenarios
    header = {name: np.asarray(getattr(problem, name)).tolist() for name in _FIELDS} | {
        **_stored_utility(problem.utility),
        "lengths": lengths_of(problem).tolist(),
        "horizon": bool(problem.horizon_edits),
        "accounts": {name: account.kind for name, account in problem.accounts.items()},
        "heirs_rate": problem.tax and problem.tax.heirs_rate,
        "outputs": model.outputs,
        "risk": model.objective.risk and _stored_risk(model.objective.risk),
        "terms": [
            [utility and _stored_utility(utility), weights.tolist()]
            for utility, weights in arguments_in(model.objective)
        ],
        "states": model.dynamics.names,
        "added": [list(map(_stored_state, states)) for states in model.dynamics.added],
        **scenario_names(lattice),
    }
    taxable, *others = money_by_account(problem)
    arrays = {"header": np.array(json.dumps(header)), "held": taxable[:-1], "accounts": np.array(others)}
    arrays |= scenario_arrays(lattice)
    for period, variants in enumerate(model.variants):
        arrays |= {} if variants.are_alike else {f"variants {period}": variants.variant}
        for place, stage in enumerate(variants.distinct):
            arrays |= _stage_arrays(stage, _label(period, place))
    return arrays


def _stored_utility(utility: Utility | None) -> dict[str, Any]:
    """Describe a utility by its name and its parameters.

    A user's own has no name, and is known by some of its values.
    """
    if utility is None:
        return {"utility": "none", "arguments": []}
    name = next((name for name, kind in _UTILITIES.items() if type(utility) is kind), None)
    described = {"utility": name, "arguments": arguments_of(utility)}
    return described if name else described | {"samples": np.arctan(samples_of(utility)).tolist()}


def _utility_from(stored: dict[str, Any], offered: Sequence[Utility]) -> Utility | None:
    """Make a stored utility again. If it is a user's own, find it among those that the user has `offered`."""
    if stored["utility"] is not None:
        return None if stored["utility"] == "none" else _UTILITIES[stored["utility"]](*stored["arguments"])
    for utility in offered:  # before format 4, a file has no samples
        if "samples" not in stored or np.allclose(np.arctan(samples_of(utility)), stored["samples"], equal_nan=True):
            return utility
    not_found = ", and none that you passed has its values" if offered else ""
    raise InputError(
        f"this policy has a utility of your own, which a file cannot hold{not_found}; pass that utility to load, or a "
        "list if there are several"
    )


def _stored_risk(risk: Risk) -> dict[str, Any]:
    """Describe a risk measure by its name and its parameters. A user's own is known by some values of its gain."""
    for name, kind in RISKS_BY_NAME.items():
        if type(risk.measure) is kind:
            return {"name": name, "arguments": [np.asarray(value).tolist() for value in vars(risk.measure).values()]}
    return {"samples": np.arctan(risk.samples).tolist()}


def _risk_from(stored: dict[str, Any] | None, offered: RiskMeasure | None, periods: int) -> RiskMeasure | None:
    """Make a stored risk measure again. If it is a user's own, it must be the one that the user has `offered`."""
    if stored is None or "name" in stored:
        return None if stored is None else RISKS_BY_NAME[stored["name"]](*stored["arguments"])
    if offered is not None and np.allclose(np.arctan(Risk(offered, periods).samples), stored["samples"]):
        return offered
    not_found = ", and the one that you passed has other values" if offered else ""
    raise InputError(
        f"this policy has a risk measure of your own, which a file cannot hold{not_found}; pass it as risk"
    )


def _stored_state(state: State) -> list[Any]:
    """List a state's fields as files have them. The fifth is unused."""
    return [state.name, None, None, state.initial, 0.0, state.growth, state.flow, state.nominal]


def _states_from(stored: list[list[Any]], spends: bool, parts: int, arguments: int) -> list[State]:
    """Read one period's states after cash: any spending, so many parts, the carried states, and so many arguments."""
    roles = [Role.CONSUMED] * spends + [Role.PART] * parts
    roles += [Role.CARRIED] * (len(stored) - len(roles) - arguments) + [Role.ARGUMENT] * arguments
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
    # Before format 4, stages had no labels and no outputs.
    earlier = {
        "row_labels": fields["row_names"],
        "output_names": np.zeros(0, str),
        "outputs": np.zeros((0, 2, shape[1] + 1)),
    }
    return Stage(matrix, **earlier | fields, money=slice(0, len(arrays["held"]) + 1))


def _in_the_matrices(stage: object) -> None:
    """Stand in for the edits of a stored problem, which may have allowed its holdings to be short."""


def compiled_from(arrays: Arrays, utilities: Sequence[Utility], risk: RiskMeasure | None = None) -> Compiled:
    """Read a compiled problem. Its costs, edits, incomes and tax are in its stages alone, so its `problem` lacks them.

    `utilities` must include each one that the user wrote for this problem, and `risk` is any such risk measure.
    """
    header = json.loads(str(arrays["header"]))
    if "added" not in header:
        header |= _from_format_2(header, arrays)
    has_horizon = header.get("horizon", False)
    periods = len(header["added"]) - has_horizon
    kinds = ["probability", "returns", *["transitions"] * bool(header["markov"])]
    tables = {key: arrays[key] for kind in kinds for key in (f"{kind} {t}" for t in range(periods))}
    lattice = scenarios_from(header | {"assets": header["states"][: len(arrays["held"])]}, tables)
    in_accounts = arrays.get("accounts", np.zeros(0))
    accounts = {
        name: Account(kind, dict(zip(lattice.assets, money, strict=False)), money[-1])
        for (name, kind), money in zip(header.get("accounts", {}).items(), in_accounts, strict=True)
    }
    problem = Problem(
        scenarios=lattice,
        utility=_utility_from(header, utilities),
        holdings=dict(zip(lattice.assets, arrays["held"], strict=True)),
        edits=[_in_the_matrices],
        horizon_edits=[_in_the_matrices] * has_horizon,
        lengths=header.get("lengths"),
        accounts=accounts,
        risk=_risk_from(header.get("risk"), risk, periods),
        tax=None if header.get("heirs_rate") is None else Tax(heirs_rate=header["heirs_rate"]),
        **{name: header[name] for name in _FIELDS if name in header},
    )
    variants = []
    for period in range(len(header["added"])):
        variant = arrays.get(f"variants {period}", np.zeros(1, int))
        variants.append(Variants([_stage_from(arrays, _label(period, k)) for k in range(variant.max() + 1)], variant))
    data, terms = ProblemData.of(problem), header.get("terms", [])
    added = [_states_from(stored, data.objective.spends, in_accounts.size, len(terms)) for stored in header["added"]]
    dynamics = Dynamics(problem, added)
    if terms:
        arguments = [
            Argument(stored and _utility_from(stored, utilities), np.array(weights)) for stored, weights in terms
        ]
        data = dataclasses.replace(data, objective=with_arguments(data.objective, arguments, dynamics.arguments.start))
    hints, (tree, row) = hints_for(data, dynamics), listed_nodes(data.scenarios, 1)
    return Compiled(data, tuple(variants), dynamics, hints, tree, row, outputs=header.get("outputs", {}))


def _from_format_2(header: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Return what a header of format 1 or 2 lacks. Their states do not grow, and their lattices have only assets."""
    states = list(zip(header["states"], arrays["initial"].tolist(), strict=True))[len(arrays["held"]) + 1 :]
    added = [_stored_state(State(name, None, None, initial, Role.CARRIED)) for name, initial in states]
    flows = arrays["flows"].tolist()
    return {"added": [added] * len(flows), "cash_flows": flows, "series": [], "markov": None}
