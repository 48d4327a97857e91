"""Compiling the Pyomo block of one decision to matrices, and refusing whatever a linear program cannot hold."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sparse
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from ...models.by_node import values_of
from ...models.declarations import Output
from ...models.dynamics import Role
from ...models.edits import EDITED_THROUGH, TracedBlock
from ...scenarios import InputError
from ...scenarios.errors import located
from .stage import Stage


class _Row(NamedTuple):
    name: str
    label: str
    coefficients: np.ndarray  # (nodes, variables)
    lower: np.ndarray  # (nodes,)
    upper: np.ndarray


class _Refusal(Exception):
    """A component is something that an LP cannot hold. The arguments are the component and the fault."""


def compile_stages(block: TracedBlock, outputs: Mapping[str, Output], nodes: int = 1) -> list[Stage]:
    """Return a block's matrices at each node that it stands for, or refuse the block with the line that is at fault.

    Every state is marked as bounded. `ranges.bounded_states` can tell which states really are.
    """
    try:
        return _compile(block, outputs, nodes)
    except _Refusal as refusal:
        component, fault = refusal.args
        raise InputError(": ".join(filter(None, [block.place_of(component), fault]))) from None


def _compile(block: TracedBlock, outputs: Mapping[str, Output], nodes: int) -> list[Stage]:
    when = f"of period {block.period}" if block.period < block.periods else "at the horizon"
    _refuse_other_components(block, when)
    columns = ComponentMap((state.before, place) for place, state in enumerate(block.states))
    for variable in block.component_data_objects(pyo.Var):
        columns.setdefault(variable, len(columns))
    states = len(block.states)
    integer = np.array([_is_integer(variable, when, column < states) for variable, column in columns.items()])
    bounds = np.array([_bounds(variable, when) for variable in columns])

    reader = _ExpressionReader(columns, when, nodes)
    rows = [reader.row(constraint) for constraint in block.component_data_objects(pyo.Constraint, active=True)]
    reward = np.zeros((nodes, len(columns) + 1))
    for term in block.component_data_objects(pyo.Objective, active=True):
        coefficients = reader.coefficients(term.expr, term, f"objective '{term.name}'")
        reward += coefficients if term.sense == pyo.maximize else -coefficients
    reported = np.array([reader.output(name, outputs[name]) for name in sorted(outputs)])
    reported = reported.reshape(len(outputs), 2, nodes, len(columns) + 1)

    # A bound that an edit set becomes a row, so that it has a name and a price, and can be blamed for infeasibility.
    for variable, column in columns.items():
        low, high = bounds[column]
        nonnegative = low == 0 and column >= states
        is_own = any(variable.parent_component() is own for own in block.bounded_by_the_model)
        if not (is_own or integer[column] or (high == np.inf and (nonnegative or low == -np.inf))):
            names = f"{_name(variable)} bounds", f"{_label(variable)} bounds"
            unit = np.eye(1, len(columns), column).repeat(nodes, axis=0)
            rows.append(_Row(*names, unit, np.full(nodes, low), np.full(nodes, high)))
            bounds[column] = (0 if nonnegative else -np.inf), np.inf

    row_names, row_labels, matrix, row_lower, row_upper = (np.array(part) for part in zip(*rows, strict=True))
    after = np.array([columns[state.after] for state in block.states])
    has_entry = np.asarray(matrix.any(axis=1))  # (rows, columns), at any node
    # A free variable in a single row, such as wealth that no rule uses, makes that row say nothing.
    is_read = reward[:, :-1].any(axis=0) | reported[..., :-1].any(axis=(0, 1, 2))
    unused = np.isinf(bounds).all(axis=1) & ~integer & ~is_read & (has_entry.sum(axis=0) == 1)
    unused[after] = unused[:states] = False
    kept_columns, kept_rows = ~unused, ~has_entry[:, unused].any(axis=1)
    with_constant, pattern = np.append(kept_columns, True), sparse.csr_array(has_entry[kept_rows][:, kept_columns])
    entries = matrix.swapaxes(0, 1)[:, has_entry & np.outer(kept_rows, kept_columns)]  # (nodes, entries)
    stage_with = partial(
        Stage,
        lower=bounds[kept_columns, 0],
        upper=bounds[kept_columns, 1],
        integer=integer[kept_columns],
        after=np.cumsum(kept_columns)[after] - 1,
        bounded=np.ones(states, bool),
        row_names=row_names[kept_rows],
        column_names=np.array([_name(variable) for variable in columns])[kept_columns],
        money=slice(0, sum(state.role is Role.MONEY for state in block.states)),
        row_labels=row_labels[kept_rows],
        output_names=np.array(sorted(outputs), str),
    )
    return [
        stage_with(
            matrix=sparse.csr_array((entries[node].copy(), pattern.indices, pattern.indptr), shape=pattern.shape),
            row_lower=row_lower[kept_rows, node],
            row_upper=row_upper[kept_rows, node],
            reward=reward[node, with_constant],
            outputs=reported[:, :, node][..., with_constant],
        )
        for node in range(nodes)
    ]


class _ExpressionReader:
    """Reads Pyomo's constraints and expressions as dense rows of coefficients, with such a row for each node."""

    def __init__(self, columns: ComponentMap, when: str, nodes: int) -> None:
        """`when` places the block in a message, such as "of period 3"."""
        self._columns, self._when, self._nodes = columns, when, nodes
        self._fixed = [variable for variable in columns if variable.fixed]

    def row(self, constraint: Any) -> _Row:
        label = _label(constraint)
        try:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        except ValueError:
            cure = "write a range between variables as two constraints"
            raise _Refusal(
                constraint, f"constraint '{label}' {self._when} has a bound that is no number; {cure}"
            ) from None
        what = EDITED_THROUGH.get(label, f"constraint '{label}'")
        coefficients = self.coefficients(body, constraint, what)
        limits = (values_of(limit) - coefficients[:, -1] for limit in _interval(lower, upper))
        return _Row(_name(constraint), label, coefficients[:, :-1], *limits)

    def output(self, name: str, output: Output) -> list[np.ndarray]:
        """Return the coefficients of an output's expression, and those of its divisor."""
        with located(output.place):
            try:
                return [self.coefficients(part, None, f"output '{name}'") for part in (output.expression, output.per)]
            except _Refusal as refusal:
                raise InputError(refusal.args[1]) from None

    def coefficients(self, expression: Any, component: Any, what: str) -> np.ndarray:
        """Return a linear expression's coefficient on each column, and then its constant, as (nodes, columns + 1).

        The expression belongs to a `component`, and `what` names it in errors.
        """
        what, linear = f"{what} {self._when}", self._linear_form(expression)
        if not linear.is_linear():
            raise _Refusal(
                component,
                f"{what} is not linear, and every method solves linear programs; multiply out any ratio, write abs, "
                "max or a convex cost with pyo.Piecewise or a new variable, and add a concave term by add_utility",
            )
        row = np.zeros((self._nodes, len(self._columns) + 1))
        row[:, -1] = values_of(linear.constant)
        for variable, coefficient in zip(linear.linear_vars, linear.linear_coefs, strict=True):
            if variable not in self._columns:
                raise _Refusal(
                    component, f"{what} uses '{variable.name}' of another stage; hand it on with stage.carry"
                )
            row[:, self._columns[variable]] = values_of(coefficient)
        if not np.isfinite(row).all():
            raise _Refusal(component, f"{what} has a coefficient that is NaN or infinite; correct it")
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


def _label(component: Any) -> str:
    """Return the name by which users know a component: without the indices that only count, such as those of a list.

    A row of a `pyo.Piecewise` has the name of that component.
    """
    parts: list[str] = []
    while component.parent_block() is not None:
        index, name = component.index(), component.parent_component().local_name
        words = [word for word in (index if isinstance(index, tuple) else [index]) if isinstance(word, str)]
        parts = [] if isinstance(component.parent_component(), pyo.Piecewise) else parts
        parts.insert(0, f"{name}[{', '.join(words)}]" if words else name)
        component = component.parent_block()
    return ".".join(parts)


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _bounds(variable: Any, when: str) -> tuple[float, float]:
    if not variable.fixed:
        return _interval(*variable.bounds)
    if variable.value is None or not np.isfinite(variable.value):
        raise _Refusal(variable, f"'{_name(variable)}' {when} is fixed, but at no number; write .fix(value)")
    return variable.value, variable.value


def _is_integer(variable: Any, when: str, arrives: bool) -> bool:
    """Say whether a variable is an integer, and refuse any other discrete domain. `arrives` marks an incoming state."""
    if variable.fixed:
        return False
    start, _, step = variable.domain.get_interval()
    if step == 0:
        return False
    if step != 1 or (start is not None and start % 1):
        raise _Refusal(
            variable,
            f"'{_name(variable)}' {when} has a domain that is neither an interval nor consecutive integers; write it "
            "as a multiple of an integer variable, or with a binary variable for each value",
        )
    if arrives:
        raise _Refusal(
            variable,
            f"'{_name(variable)}' {when} arrives from the period before, so it cannot be made an integer; give that "
            "domain to the amount after trading",
        )
    return True


def _refuse_other_components(block: pyo.Block, when: str) -> None:
    understood = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param, pyo.Block)
    for component in block.component_objects(active=True):
        if component.ctype in (*understood, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix):
            continue
        if isinstance(component.parent_block().parent_component(), pyo.Piecewise):
            raise _Refusal(
                component,
                f"the Piecewise '{_label(component.parent_block())}' {when} needs integers as it is written; for a "
                'convex cost give pw_constr_type="LB", for a concave gain give "UB", or else give pw_repn="CC"',
            )
        raise _Refusal(
            component,
            f"'{component.name}' {when} is a {component.ctype.__name__}, which no method solves; write it as linear "
            "constraints, with binary variables if need be",
        )
