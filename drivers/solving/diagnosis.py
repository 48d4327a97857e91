"""Saying which rules of an infeasible problem clash."""

import dataclasses
from bisect import bisect_left
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...scenarios import Lattice, Tree
from ...scenarios.errors import some_of
from ..lp.batch import Links, Stack
from ..lp.compiled import Compiled
from ..lp.compiler import OWN_ROWS
from ..lp.segments import selection

_MOST_NODES = 5000


def explain_infeasibility(model: Compiled) -> str:
    """Search parts of the scenarios, smallest first, for the earliest date at which the rules cannot hold."""
    for where, tree, periods in _parts(model.problem.scenarios):
        part = dataclasses.replace(model, problem=dataclasses.replace(model.problem, scenarios=tree))
        first = 1 + bisect_left(range(1, periods + 1), True, key=partial(_infeasible, part))
        if first <= periods:
            return _describe(_rules_alone(part, first), where if first > 1 else "")
    names = {name.split("[")[0] for stage in model.stages for name in stage.row_names if not name.startswith(OWN_ROWS)}
    suspects = sorted(names) + ["the withdrawals"] * bool(model.dynamics.flows.min() < 0)
    return f"no policy meets every rule in every scenario; relax one of: {some_of(suspects, 12)}"


def _parts(scenarios: Tree | Lattice) -> Iterator[tuple[str, Tree, int]]:
    """The worst path, then the first periods of all paths."""
    if isinstance(scenarios, Lattice):
        returns = np.array([r[r.mean(axis=1).argmin()] for r in scenarios.returns])
        widths = np.cumprod([float(len(p)) for p in scenarios.probabilities[:20]])
    else:
        paths = scenarios.paths(scenarios.periods)[:, 1:]
        returns = scenarios.returns[paths[(1 + scenarios.returns.mean(axis=1))[paths].prod(axis=1).argmin()]]
        widths = np.bincount(scenarios.depth)[1:].astype(float)
    yield " on the worst path", Tree._fan(scenarios.assets, returns[None], np.ones(1)), len(returns)
    periods = max(int((widths.cumsum() <= _MOST_NODES).sum()), 1)
    if isinstance(scenarios, Lattice):  # a problem's scenarios must reach its horizon, so go on with one branch
        rest = scenarios.periods - periods
        probabilities = scenarios.probabilities[:periods] + (np.ones(1),) * rest
        scenarios = Lattice(
            scenarios.assets, probabilities, scenarios.returns[:periods] + tuple(returns[periods:, None])
        ).expand()
    yield "", scenarios, periods


def _rules_alone(model: Compiled, periods: int) -> Stack:
    """The first decisions with no objective. Final wealth must stay where utility is defined."""
    stack = Stack(model, Links.down_to(model.tree, periods))
    stack.program.set_bounds(stack.incoming, model.dynamics.initial, model.dynamics.initial)
    if np.isfinite(model.utility.floor):
        columns, growth, flow = stack.arrival(np.flatnonzero(stack.date == model.periods))
        worth = model.dynamics.worth
        stack.program.add_rows(
            selection(columns, stack.width, growth * worth), model.utility.floor - flow @ worth, np.inf
        )
    return stack


def _infeasible(model: Compiled, periods: int) -> bool:
    return _rules_alone(model, periods).program.solve() is None


def _describe(stack: Stack, where: str) -> str:
    model = stack.model
    stack.program.solve()
    conflict = stack.program.conflict()
    if not len(conflict):  # as happens when only whole numbers are the trouble
        conflict = np.concatenate([rows.ravel() for rows in stack.rows])
    clashes = {}
    for period, rows in enumerate(stack.rows):
        names = model.stages[period].row_names[np.isin(rows, conflict).any(axis=0)].tolist()
        clashes[period] = [name for name in names if not name.startswith(OWN_ROWS)]
        if "cash_balance" in names and (flow := model.problem._flows[period - 1]) < 0 < period:
            clashes[period].append(f"the withdrawal of {-flow:,.2f}")
    if conflict.max() > stack.rows[-1].max():
        clashes[model.periods] = [f"the withdrawal of {-model.problem._flows[-1]:,.2f}"]
    lines = [f"  period {period}: {some_of(names, 8)}" for period, names in clashes.items() if names]
    heading = (
        f"no policy meets every rule. With today's holdings, costs, and no borrowing or shorting, these clash{where}:"
    )
    return "\n".join([heading, *lines, "Relax one of them."])
