"""Finding an irreducible infeasible set: some rules that cannot all hold, though any fewer of them can."""

import dataclasses
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ...scenarios import Tree
from ...scenarios.tree import fan
from ..lp.batch import Batch, Branches
from ..lp.compiled import Compiled, listed_nodes
from ..runtime.errors import SolverError

_MOST_NODES, _MOST_LEAVES = 5000, 200_000  # of a tree that is searched by one LP; leaves have no decisions
Rule = tuple[int, int]  # a period, and a row of its stage


class InfeasibleSet(NamedTuple):
    rules: dict[int, list[str]]  # the rules' names by period; there are none if the withdrawals alone are too much
    where: str  # for a message, the paths on which the rules fail


def is_small(model: Compiled) -> bool:
    """Say whether one LP over all nodes is quick. A tree with integers counts, since nothing else can take it."""
    return sum(model.data.scenarios.widths) <= _MOST_NODES or (model.lists_every_node and model.integer)


def rules_can_hold(model: Compiled) -> bool:
    """Say whether any policy keeps every rule, by one LP over all nodes."""
    tree, row = listed_nodes(model.data.scenarios, model.periods)
    return _RulesAlone(dataclasses.replace(model, tree=tree, row=row), model.periods).can_hold()


def find_infeasible_set(model: Compiled) -> InfeasibleSet | None:
    """Search the worst path, and then the first periods of all paths. Return None if both are feasible."""
    scenarios, found = model.data.scenarios, None
    if all(stages.are_alike for stages in model.variants):  # or else a path alone would not say which stages it meets
        worst_path = fan(scenarios, scenarios.worst_path()[None], np.ones(1))
        found = _earliest_set(model, worst_path, np.zeros(len(worst_path.parent), int), " on the worst path")
    return found or _earliest_set(model, *listed_nodes(scenarios, _searchable_periods(scenarios.widths)), "")


def _earliest_set(model: Compiled, tree: Tree, row: np.ndarray, where: str) -> InfeasibleSet | None:
    """Find by bisection the first date by which the rules fail on a tree, and return an infeasible set up to then."""
    on_tree, dates = dataclasses.replace(model, tree=tree, row=row), range(1, tree.periods + 1)
    first = 1 + bisect_left(dates, True, key=lambda date: not _RulesAlone(on_tree, date).can_hold())
    if first > tree.periods:
        return None
    return InfeasibleSet(_RulesAlone(on_tree, first).irreducible(), where if first > 1 else "")


def _searchable_periods(widths: list[int]) -> int:
    """Return how many periods one LP can search, given the number of nodes at each date."""
    periods = 1
    while periods + 1 < len(widths) and sum(widths[1 : periods + 1]) <= _MOST_NODES:
        periods += 1
    return periods - (periods > 1 and widths[periods] > _MOST_LEAVES)


class _RulesAlone:
    """The LP of a tree's first decisions with no objective. Each term's amount must stay where utility is defined."""

    def __init__(self, model: Compiled, periods: int) -> None:
        self._batch = batch = Batch(model, Branches.down_to(model.tree, periods))
        batch.program.set_bounds(batch.incoming, model.dynamics.initial, model.dynamics.initial)
        if np.isfinite(model.curve.floor):
            amounts, constant = batch.term_amounts(batch.terms(model.objective))
            batch.program.add_rows(amounts, model.curve.floor - constant, np.inf)

    def can_hold(self) -> bool:
        try:
            return self._batch.program.solve() is not None
        except SolverError:  # a search ends on the very boundary, where HiGHS may not decide
            return False

    def irreducible(self) -> dict[int, list[str]]:
        """Return the names of an irreducible infeasible set of the user's rules. The model's own rows always hold."""
        stages = self._batch.stages
        rules = [(period, int(row)) for period, stage in enumerate(stages) for row in np.flatnonzero(stage.is_rule)]
        names: dict[int, list[str]] = {}
        for period, row in self._needed(rules):
            names.setdefault(period, []).append(str(stages[period].row_labels[row]))
        return {period: list(dict.fromkeys(labels)) for period, labels in names.items()}

    def _needed(self, rules: list[Rule]) -> list[Rule]:
        """Apply a deletion filter by halves: drop any rules without which the others are still infeasible."""
        self._switch(rules, on=False)
        if not self.can_hold():
            return []
        self._switch(rules, on=True)
        if len(rules) <= 1:
            return rules
        half = len(rules) // 2
        return self._needed(rules[:half]) + self._needed(rules[half:])

    def _switch(self, rules: list[Rule], on: bool) -> None:
        for period, row in rules:
            lower, upper = self._batch.row_limits[period][:, :, row] if on else (-np.inf, np.inf)
            self._batch.program.set_row_bounds(self._batch.rows[period][:, row], lower, upper)
