"""Paths of the market as a policy meets them: with the Markov states or the tree's nodes that they pass nearest to."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ...scenarios import InputError, Tree
from ...scenarios.grid import Blend, Grid
from ...scenarios.process import MarketPaths
from ..lp.compiled import Compiled
from ..runtime.records import groups_of, take
from ..simulation.paths import GivenPaths
from ..simulation.simulator import Nodes, Visits, simulate


class Course(NamedTuple):
    """Some paths for the simulator. Each date has a node for each path."""

    returns: np.ndarray  # (paths, periods of the model, columns)
    where: list[Blend]  # by date, the rows of the value functions
    predictors: dict[str, np.ndarray]  # (paths, dates) for each predictor

    @classmethod
    def of(cls, model: Compiled, paths: MarketPaths) -> Course:
        count, periods, columns = paths.returns.shape
        returns = np.hstack([paths.returns, np.zeros((count, model.periods - periods, columns))])  # for a horizon block
        if isinstance(model.data.scenarios, Tree):
            return cls(returns, list(map(Blend.of_states, _nearest_nodes(model.tree, returns))), {})
        chain, grid, dates = model.chain, Grid.of(model.lattice.markov), range(model.periods)
        if grid is not None and (paths.predictors is not None or paths.states is not None):
            values = grid.points[paths.states] if paths.predictors is None else paths.predictors
            values = np.where(np.isnan(values), grid.points[chain.today], values)
            where = [grid.blend(values[:, date], chain.states(date)) for date in dates]
            return cls(returns, where, dict(zip(grid.names, np.moveaxis(values, 2, 0), strict=True)))
        states = np.full((count, model.periods), chain.today) if paths.states is None else paths.states
        for date in dates:
            if len(unknown := np.setdiff1d(states[:, date], chain.states(date))):
                raise InputError(
                    f"a path is in the state '{chain.names[unknown[0]]}' at date {date}, where the scenarios have no "
                    "such state; add its outcomes to the scenarios, or leave out that path"
                )
        return cls(returns, [Blend.of_states(states[:, date]) for date in dates], {})

    def part(self, paths: np.ndarray) -> Course:
        predictors = {name: values[paths] for name, values in self.predictors.items()}
        return Course(self.returns[paths], [take(where, paths) for where in self.where], predictors)

    @property
    def paths(self) -> GivenPaths:
        rows = np.column_stack([where.nearest for where in self.where])
        return GivenPaths.of_returns(self.returns, np.roll(rows, -1, axis=1))


# A rule returns its decisions at a date's nodes, and says at which of them it could not assure every limit.
Rule: TypeAlias = Callable[[Course, int, Nodes], tuple[np.ndarray, np.ndarray]]


def follow(model: Compiled, rule: Rule, course: Course, on_date: Callable[[], None] = lambda: None) -> list[Visits]:
    """Simulate a rule along a course. `on_date` is called after each date's decisions."""

    def decide(date: int, nodes: Nodes) -> Visits:
        columns, is_stuck = rule(course, date, nodes)
        on_date()
        return Visits.at(nodes, columns[:, model.stages[date].after], columns)._replace(broken=is_stuck)

    return simulate(model, decide, course.paths, rows=course.where[0].nearest)


def _nearest_nodes(tree: Tree, returns: np.ndarray) -> list[np.ndarray]:
    """Walk each path down a tree, always to the branch whose returns are nearest, in standard deviations.

    Return by date each path's place among the nodes of that date.
    """
    nodes, rows = np.zeros(len(returns), int), [np.zeros(len(returns), int)]
    for date in range(1, tree.periods):
        spread = tree.returns[tree.level(date)].std(axis=0)
        scale, parents = np.where(spread > 1e-12, spread, np.inf), groups_of(nodes)
        for parent, paths in parents:
            children = np.arange(*np.searchsorted(tree.parent, [parent, parent + 1]))
            branches = tree.returns[children] / scale
            nodes[paths] = children[
                ((branches**2).sum(axis=1) - 2 * (returns[paths, date - 1] / scale) @ branches.T).argmin(axis=1)
            ]
        rows.append(nodes - tree.level(date)[0])
    return rows
