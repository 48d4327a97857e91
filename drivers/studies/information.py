"""What planning for uncertainty is worth, and what removing it would be."""

import dataclasses
import math
from typing import Any

import numpy as np

from ...models import Problem
from ...scenarios import InputError, Tree
from ...scenarios.tree import Scenarios, fan
from ..lp.batch import Branches
from ..lp.compiled import Compiled
from ..lp.subproblems import Subproblems
from ..portfolio.compiling import compile_problem
from ..runtime.errors import Infeasible
from ..simulation.plan import earned, linearisation_point, value_of_amounts
from ..solving.answer import Answer
from ..solving.job import find_finished_answer

_MOST_PATHS = 1000
_LINEARISATIONS = 3  # of growth


def information_values(result: Answer) -> dict[str, float | None]:
    """What it is worth to plan for uncertainty, and what it would be worth to be rid of it.

    Args:
        result: Of `solve`. Its problem is solved a few more times.

    Returns:
        Two gains in basis points of certainty equivalent, each accurate to about the gap of a solve. `vss_bp`, the
        value of the stochastic solution, is the gain over making today's trades on mean returns and the later ones
        optimally; None if those trades lead to a broken rule. `evpi_bp`, the expected value of perfect information, is
        the gain from knowing the path; past 1,000 scenarios it is estimated from so many.

    Raises:
        InputError: The problem has rules on `stage.outcomes`, which say nothing once the outcome is known; or
            the result has no certainty equivalent.
    """
    problem, value = result.problem, result.certainty_equivalent
    if problem.edits and compile_problem(problem).sees_outcomes:
        raise InputError(
            "VSS and EVPI are not defined under rules on the coming outcomes, such as max_cvar, since those mean "
            "something else when there is one outcome; solve without such rules to get them"
        )
    if value is None:
        raise InputError("VSS and EVPI are gains in certainty equivalent, and this objective has none")
    try:
        naive = find_finished_answer(on_mean_returns(problem), dataclasses.replace(result.options, method="ef"))
        fixed = dataclasses.replace(problem, edits=[*problem.edits, _trade_today_to(naive)])
        vss = 1e4 * (value / (find_finished_answer(fixed, result.options).certainty_equivalent or value) - 1)
    except Infeasible:
        vss = None
    return {"vss_bp": vss, "evpi_bp": 1e4 * (_with_foresight(problem, result.options.seed) / value - 1)}


def on_mean_returns(problem: Problem) -> Problem:
    outcomes = map(problem.scenarios.outcomes, range(problem.periods))
    path = np.array([np.maximum(probability @ returns, returns.min(axis=0)) for probability, returns in outcomes])
    return dataclasses.replace(problem, scenarios=fan(problem.scenarios, path[None], np.ones(1)))


def _trade_today_to(result: Answer) -> Any:
    def edit(stage: Any) -> None:
        if stage.period > 0:
            return
        for asset in stage.assets:
            amount = result.first_stage[asset] / stage.initial_wealth
            stage.holding[asset].bounds = amount - 1e-8 if amount else 0, amount + 1e-8
        if result.spending is not None:
            spent = result.spending / stage.initial_wealth
            stage.spending.bounds = max(spent - 1e-8, 0), spent + 1e-8

    return edit


def _as_fan(scenarios: Scenarios, seed: int) -> Tree:
    """All paths, or a sample of them, each known from today on."""
    if scenarios.count > _MOST_PATHS:
        return fan(scenarios, scenarios.sample(_MOST_PATHS, seed), np.full(_MOST_PATHS, 1 / _MOST_PATHS))
    tree = scenarios.expand()
    paths = tree.paths(tree.periods)[:, 1:]
    return fan(tree, tree.returns[paths], tree.reach[paths[:, -1]])


def _with_foresight(problem: Problem, seed: int) -> float:
    """The certainty equivalent when each path is solved on its own."""
    model = compile_problem(dataclasses.replace(problem, scenarios=_as_fan(problem.scenarios, seed)))
    wealth = linearisation_point(model, None)
    for _ in range(_LINEARISATIONS):
        concave = model.linearised(wealth)
        wealth, spent, reward = _solve_paths(concave)
        if concave is model:
            break
    return value_of_amounts(model.objective, model.tree, wealth, spent, reward)


def _solve_paths(model: Compiled) -> tuple[np.ndarray, np.ndarray, float]:
    """Wealth by node, what was spent just before each, and the expected reward."""
    tree, dynamics = model.tree, model.dynamics
    paths, wealth, reward = tree.paths(tree.periods), np.ones(len(tree.parent)), 0.0
    spent = np.zeros(len(wealth))
    for chunk in np.array_split(paths, len(paths) if model.integer else math.ceil(len(paths) / 10)):
        lp = Subproblems(model, Branches.along(tree, chunk, np.arange(len(chunk))))
        solved, batch = lp.solve(dynamics.initial, 1e-5), lp.batch
        nodes = batch.branches.node
        wealth[nodes] = dynamics.wealth(dynamics.arrive(solved.after[batch.source], tree.returns[nodes], batch.date))
        spent[nodes] = dynamics.spent(solved.after[batch.source])
        for period, decisions in enumerate(solved.decisions):  # each has a row a path, in their order
            reward += tree.reach[chunk[:, -1]] @ earned(model, period, model.row[chunk[:, period]], decisions)
    return wealth, spent, reward
