"""Compiling the Pyomo block of one decision to matrices, and refusing whatever a linear program cannot hold."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sparse
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from ...models.dynamics import Role
from ...scenarios import InputError
from .stage import Stage


class _Row(NamedTuple):
    name: str
    coefficients: np.ndarray  # (variables,)
    lower: float
    upper: float


def compile_stage(block: pyo.Block) -> Stage:
    """Return a block's matrices.

    Every state is marked as bounded; `ranges.bounded_states` can tell which really are.
    """
    _refuse_other_components(block)
    columns = ComponentMap((state.before, place) for place, state in enumerate(block.states))
    for variable in block.component_data_objects(pyo.Var):
        columns.setdefault(variable, len(columns))
    states = len(block.states)
    integer = np.array([_is_integer(variable, block.period, column < states) for variable, column in columns.items()])
    bounds = np.array([_bounds(variable, block.period) for variable in columns])

    reader = _ExpressionReader(columns, block.period)
    rows = [reader.row(constraint) for constraint in block.component_data_objects(pyo.Constraint, active=True)]
    reward = np.zeros(len(columns) + 1)
    for term in block.component_data_objects(pyo.Objective, active=True):
        coefficients = reader.coefficients(term.expr, f"objective '{term.name}'")
        reward += coefficients if term.sense == pyo.maximize else -coefficients

    # A bound that an edit set becomes a row, so that it has a name and a price, and can be blamed for infeasibility.
    for variable, column in columns.items():
        low, high = bounds[column]
        nonnegative = low == 0 and column >= states
        if not (integer[column] or (high == np.inf and (nonnegative or low == -np.inf))):
            rows.append(_Row(f"{_name(variable)} bounds", np.eye(1, len(columns), column)[0], low, high))
            bounds[column] = (0 if nonnegative else -np.inf), np.inf

    row_names, matrix, row_lower, row_upper = (np.array(part) for part in zip(*rows, strict=True))
    after = np.array([columns[state.after] for state in block.states])
    # A free variable in a single row, such as wealth that no rule uses, makes that row say nothing.
    free = np.isinf(bounds).all(axis=1) & ~integer & (reward[:-1] == 0)
    unused = free & (np.count_nonzero(matrix, axis=0) == 1)
    unused[after] = unused[:states] = False
    kept_columns, kept_rows = ~unused, ~matrix[:, unused].any(axis=1)
    return Stage(
        matrix=sparse.csr_array(matrix[kept_rows][:, kept_columns]),
        row_lower=row_lower[kept_rows],
        row_upper=row_upper[kept_rows],
        lower=bounds[kept_columns, 0],
        upper=bounds[kept_columns, 1],
        integer=integer[kept_columns],
        reward=reward[np.append(kept_columns, True)],
        after=np.cumsum(kept_columns)[after] - 1,
        bounded=np.ones(states, bool),
        row_names=row_names[kept_rows],
        column_names=np.array([_name(variable) for variable in columns])[kept_columns],
        money=slice(0, sum(state.role is Role.MONEY for state in block.states)),
    )


class _ExpressionReader:
    """Reads Pyomo's constraints and expressions as dense rows of coefficients."""

    def __init__(self, columns: ComponentMap, period: int) -> None:
        self._columns, self._period = columns, period
        self._fixed = [variable for variable in columns if variable.fixed]

    def row(self, constraint: Any) -> _Row:
        try:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        except ValueError:
            raise InputError(
                f"constraint '{constraint.name}' of period {self._period} has a bound that is no number; "
                "write a range between variables as two constraints"
            ) from None
        *coefficients, constant = self.coefficients(body, f"constraint '{constraint.name}'")
        lower, upper = _interval(lower, upper)
        return _Row(_name(constraint), np.array(coefficients), lower - constant, upper - constant)

    def coefficients(self, expression: Any, what: str) -> np.ndarray:
        """Return a linear expression's coefficient on each column, and then its constant. `what` names it in errors."""
        place = f"{what} of period {self._period}"
        linear = self._linear_form(expression)
        if not linear.is_linear():
            raise InputError(
                f"{place} is not linear, and every method solves linear programs; multiply out any ratio, "
                "and write abs, max or a convex curve as a new variable with a linear constraint for each piece"
            )
        row = np.zeros(len(self._columns) + 1)
        row[-1] = linear.constant
        for variable, coefficient in zip(linear.linear_vars, linear.linear_coefs, strict=True):
            if variable not in self._columns:
                raise InputError(f"{place} uses '{variable.name}' of another stage; hand it on with stage.carry")
            row[self._columns[variable]] = coefficient
        if not np.isfinite(row).all():
            raise InputError(f"{place} has a coefficient that is NaN or infinite; correct it")
        return row

    def _linear_form(self, expression: Any) -> Any:
        """Keep fixed variables as columns, so that they can be blamed for infeasibility.

        In a product they are numbers.
        """
        for variable in self._fixed:
            variable.unfix()
        linear = generate_standard_repn(expression, quadratic=False)
        for variable in self._fixed:
            variable.fix()
        return linear if linear.is_linear() else generate_standard_repn(expression, quadratic=False)


def by_name(block: pyo.Block, kind: type) -> dict[str, Any]:
    """Return a stage's variables or constraints, by the names that its columns or rows have when compiled."""
    return {_name(component, block): component for component in block.component_data_objects(kind)}


def _name(component: Any, stage: pyo.Block | None = None) -> str:
    """Return a name such as holding[BRK.B]. Pyomo's own name would quote any index that has a space or a dot."""
    index = component.index()
    base = component.parent_component().getname(fully_qualified=True, relative_to=stage)
    if index is None:
        return base
    return f"{base}[{', '.join(map(str, index)) if isinstance(index, tuple) else index}]"


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _bounds(variable: Any, period: int) -> tuple[float, float]:
    if not variable.fixed:
        return _interval(*variable.bounds)
    if variable.value is None or not np.isfinite(variable.value):
        raise InputError(f"'{_name(variable)}' of period {period} is fixed, but at no number; write .fix(value)")
    return variable.value, variable.value


def _is_integer(variable: Any, period: int, arrives: bool) -> bool:
    """Say whether a variable is an integer, and refuse any other discrete domain. `arrives` marks an incoming state."""
    if variable.fixed:
        return False
    start, _, step = variable.domain.get_interval()
    if step == 0:
        return False
    if step != 1 or (start is not None and start % 1):
        raise InputError(
            f"'{_name(variable)}' of period {period} has a domain that is neither an interval nor consecutive "
            "integers; write it as a multiple of an integer variable, or with a binary variable for each value"
        )
    if arrives:
        raise InputError(
            f"'{_name(variable)}' of period {period} arrives from the period before, so it cannot be made an "
            "integer; give that domain to the amount after trading"
        )
    return True


def _refuse_other_components(block: pyo.Block) -> None:
    understood = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Block)
    for component in block.component_objects(active=True):
        if component.ctype not in (*understood, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix):
            raise InputError(
                f"'{component.name}' of period {block.period} is a {component.ctype.__name__}, which no method "
                "solves; write it as linear constraints, with binary variables if need be"
            )
