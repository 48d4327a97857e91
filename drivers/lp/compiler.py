"""A Pyomo stage block as matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sparse
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from ...models import Problem
from ...models.stage import State, build_stage
from ...scenarios import InputError

OWN_ROWS = ("inventory", "cash_balance", "valuation", "cvar_")  # the rest are limits that a user chose


@dataclass(frozen=True, eq=False)
class Stage:
    """row_lower ≤ matrix @ x ≤ row_upper. The first columns are the state before the decision."""

    matrix: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray  # (columns,) of bool
    reward: np.ndarray  # (columns + 1,) objective terms from edits, in utility; the last is a constant
    after: np.ndarray  # (states,) the columns of the state after the decision
    bounded: np.ndarray  # (states,) of bool: whether that column is sure to stay finite
    row_names: np.ndarray
    column_names: np.ndarray


def compile_stage(problem: Problem, period: int) -> tuple[Stage, list[State]]:
    block = pyo.ConcreteModel()
    build_stage(block, problem, period)
    variables = ComponentMap((state.before, place) for place, state in enumerate(block.states))
    for variable in block.component_data_objects(pyo.Var):
        variables.setdefault(variable, len(variables))
        if variable.fixed:
            variable.bounds = (variable.value, variable.value)
            variable.unfix()
    _refuse_other_components(block, period)

    rows: list[tuple[str, np.ndarray, float, float]] = []
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        row = _coefficients(constraint.body, variables, f"constraint '{constraint.name}' of period {period}")
        low, high = _interval(constraint)
        rows.append((_name(constraint), row[:-1], low - row[-1], high - row[-1]))
    reward = np.zeros(len(variables) + 1)
    for term in block.component_data_objects(pyo.Objective, active=True):
        row = _coefficients(term.expr, variables, f"objective '{term.name}' of period {period}")
        reward += row if term.sense == pyo.maximize else -row

    bounds = np.array([_interval(variable) for variable in variables])
    integer = np.array([variable.is_integer() for variable in variables])
    for variable, column in variables.items():
        # A bound that an edit set becomes a row, so that it has a name, a price and a part in a conflict.
        low, high = bounds[column]
        plain = high == np.inf and (low == -np.inf or (low == 0 and column >= len(block.states)))
        if not (plain or integer[column]):
            rows.append((f"{_name(variable)} bounds", np.eye(1, len(variables), column)[0], low, high))
            bounds[column] = (0 if low == 0 and column >= len(block.states) else -np.inf), np.inf

    names, matrix, row_lower, row_upper = (np.array(part) for part in zip(*rows, strict=True))
    after = np.array([variables[state.after] for state in block.states])
    spare = np.isinf(bounds).all(axis=1) & ~integer & (reward[:-1] == 0) & ((matrix != 0).sum(axis=0) == 1)
    spare[after] = spare[: len(after)] = False
    used_rows = ~matrix[:, spare].any(axis=1)  # a row that only defines an unused variable says nothing
    stage = Stage(
        sparse.csr_array(matrix[used_rows][:, ~spare]),
        row_lower[used_rows],
        row_upper[used_rows],
        bounds[~spare, 0],
        bounds[~spare, 1],
        integer[~spare],
        reward[np.r_[~spare, True]],
        np.cumsum(~spare)[after] - 1,
        np.array([bool(state.worth) or None not in state.after.bounds for state in block.states]),
        names[used_rows],
        np.array([_name(variable) for variable in variables])[~spare],
    )
    return stage, block.states


def _name(component: Any) -> str:
    """Pyomo's own quotes any index that has a space or a dot."""
    index = component.index()
    base = component.parent_component().name
    return base if index is None else f"{base}[{', '.join(map(str, index)) if isinstance(index, tuple) else index}]"


def _interval(component: Any) -> tuple[float, float]:
    return -np.inf if component.lb is None else component.lb, np.inf if component.ub is None else component.ub


def _coefficients(expression: Any, variables: ComponentMap, place: str) -> np.ndarray:
    """(variables + 1,), with the constant last."""
    linear = generate_standard_repn(expression, quadratic=False)
    if not linear.is_linear():
        raise InputError(
            f"{place} is not linear, and every method solves linear programs; multiply out any ratio, "
            "and write abs, max or a convex curve as a new variable with a linear constraint for each piece"
        )
    row = np.zeros(len(variables) + 1)
    row[-1] = linear.constant
    for variable, coefficient in zip(linear.linear_vars, linear.linear_coefs, strict=True):
        if variable not in variables:
            raise InputError(f"{place} uses '{variable.name}' of another stage; hand it on with stage.carry")
        row[variables[variable]] = coefficient
    if not np.isfinite(row).all():
        raise InputError(f"{place} has a coefficient that is NaN or infinite; correct it")
    return row


def _refuse_other_components(block: pyo.Block, period: int) -> None:
    understood = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Block)
    for component in block.component_objects(active=True):
        if component.ctype not in (*understood, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix):
            raise InputError(
                f"'{component.name}' of period {period} is a {component.ctype.__name__}, which no method "
                "solves; write it as linear constraints, with binary variables if need be"
            )
