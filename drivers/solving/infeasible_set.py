"""Finding rules that cannot all hold, though any fewer of them can."""

import dataclasses
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ...scenarios import Tree
from ...scenarios.tree import fan
from ..lp.batch import Batch, Branches
from ..lp.compiled import Compiled, listed_nodes
from ..lp.segments import selection
from ..runtime.errors import SolverError

_MOST_NODES = 5000
Rule = tuple[int, int]  # a period, and a row of its stage


class Clash(NamedTuple):
    rules: dict[int, list[str]]  # names by period; none if the withdrawals alone are too much
    where: str


def is_small(model: Compiled) -> bool:
    """Whether one LP over all nodes is quick. A tree with integers counts, since nothing else can take it."""
    return sum(model.problem.scenarios.widths) <= _MOST_NODES or (model.lists_every_node and model.integer)


def rules_can_hold(model: Compiled) -> bool:
    tree, row = listed_nodes(model.problem.scenarios, model.periods)
    return _RulesAlone(dataclasses.replace(model, tree=tree, row=row), model.periods).can_hold()


def find_clash(model: Compiled) -> Clash | None:
    """Search the worst path, then the first periods of all paths, for the earliest date at which the rules fail."""
    scenarios, clash = model.problem.scenarios, None
    if all(own.are_alike for own in model.variants):  # or else a path alone would not say which stages it meets
        worst_path = fan(scenarios, scenarios.worst_path()[None], np.ones(1))
        clash = _earliest_clash(model, worst_path, np.zeros(len(worst_path.parent), int), " on the worst path")
    return clash or _earliest_clash(model, *listed_nodes(scenarios, _searchable_periods(scenarios.widths)), "")


def _earliest_clash(model: Compiled, tree: Tree, row: np.ndarray, where: str) -> Clash | None:
    part, dates = dataclasses.replace(model, tree=tree, row=row), range(1, tree.periods + 1)
    first = 1 + bisect_left(dates, True, key=lambda date: not _RulesAlone(part, date).can_hold())
    if first > tree.periods:
        return None
    return Clash(_RulesAlone(part, first).irreducible(), where if first > 1 else "")


def _searchable_periods(widths: list[int]) -> int:
    """The last date's nodes have no decisions, so there may be many more of them."""
    periods = 1
    while periods + 1 < len(widths) and sum(widths[1 : periods + 1]) <= _MOST_NODES:
        periods += 1
    return periods - (periods > 1 and widths[periods] > 40 * _MOST_NODES)


class _RulesAlone:
    """The first decisions with no objective. Wealth and spending must stay where utility is defined."""

    def __init__(self, model: Compiled, periods: int) -> None:
        self._batch = batch = Batch(model, Branches.down_to(model.tree, periods))
        batch.program.set_bounds(batch.incoming, model.dynamics.initial, model.dynamics.initial)
        if np.isfinite(model.curve.floor):
            columns, growth, flow = batch.arrival(np.flatnonzero(model.objective.weights[batch.date]))
            money = slice(model.dynamics.cash + 1)
            wealth = selection(columns[:, money], batch.width, growth[:, money])
            batch.program.add_rows(wealth, model.curve.floor - model.dynamics.wealth(flow), np.inf)
            if model.objective.spends:
                batch.program.set_bounds(model.dynamics.spent(batch.after), max(model.curve.floor, 0), np.inf)

    def can_hold(self) -> bool:
        try:
            return self._batch.program.solve() is not None
        except SolverError:  # a search ends on the very edge, where HiGHS may not decide
            return False

    def irreducible(self) -> dict[int, list[str]]:
        """Of infeasible rules, by period. The model's own rows always hold, so that only a user's rules are weighed."""
        stages = self._batch.stages
        rules = [(period, int(row)) for period, stage in enumerate(stages) for row in np.flatnonzero(stage.is_rule)]
        names: dict[int, list[str]] = {}
        for period, row in self._needed(rules):
            names.setdefault(period, []).append(str(stages[period].row_names[row]))
        return names

    def _needed(self, rules: list[Rule]) -> list[Rule]:
        """A deletion filter, by halves: leave out for good any rules without which the rest still clash."""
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
