"""What planning for uncertainty is worth, and what removing it would be."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ...models import Problem
from ...scenarios import InputWarning, Lattice, Tree
from ..lp.batch import Branches
from ..lp.compiled import Compiled, compile_problem
from ..lp.plan import earned, linearisation_point, value_of_wealth
from ..lp.subproblems import Subproblems
from ..runtime.errors import Infeasible
from ..solving.result import Result
from ..solving.solver import solve

_MOST_PATHS = 1000


def information_values(result: Result) -> dict[str, float | None]:
    """Both in bp of certainty equivalent, and accurate to about the gap of a solve.

    `vss_bp`, the value of the stochastic solution, is the gain over making today's trades on mean returns
    and the later ones optimally; None if those trades lead to a broken rule. `evpi_bp`, the value of perfect
    information, is the gain from knowing the path; past 1,000 scenarios it is estimated from so many.
    """
    problem, value = result.problem, result.certainty_equivalent
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        try:
            naive = solve(on_mean_returns(problem), dataclasses.replace(result.options, method="ef"))
            fixed = dataclasses.replace(problem, edits=[*problem.edits, _trade_today_to(naive)])
            vss = 1e4 * (value / solve(fixed, result.options).certainty_equivalent - 1)
        except Infeasible:
            vss = None
    return {"vss_bp": vss, "evpi_bp": 1e4 * (_with_foresight(problem, result.options.seed) / value - 1)}


def on_mean_returns(problem: Problem) -> Problem:
    scenarios = problem.scenarios
    if isinstance(scenarios, Lattice):
        means = [p @ returns for p, returns in zip(scenarios.probabilities, scenarios.returns, strict=True)]
    else:
        levels = map(scenarios.level, range(1, scenarios.periods + 1))
        means = [scenarios.reach[nodes] @ scenarios.returns[nodes] for nodes in levels]
    path = np.maximum(np.array(means), -1)[None]
    return dataclasses.replace(problem, scenarios=Tree._fan(problem.assets, path, np.ones(1)))


def _trade_today_to(result: Result) -> Any:
    def edit(stage: Any) -> None:
        for asset in stage.assets if stage.period == 0 else ():
            amount = result.first_stage[asset] / stage.initial_wealth
            stage.holding[asset].bounds = amount - 1e-8 * bool(amount), amount + 1e-8

    return edit


def _paths(scenarios: Tree | Lattice, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Returns (paths, periods, assets), and probabilities."""
    equal = np.full(_MOST_PATHS, 1 / _MOST_PATHS)
    if isinstance(scenarios, Lattice):
        if scenarios.count > _MOST_PATHS:
            return scenarios._sample(random, _MOST_PATHS), equal
        scenarios = scenarios.expand()
    paths = scenarios.paths(scenarios.periods)[:, 1:]
    probability = scenarios.reach[paths[:, -1]]
    if scenarios.count > _MOST_PATHS:
        paths, probability = paths[random.choice(len(paths), _MOST_PATHS, p=probability)], equal
    return scenarios.returns[paths], probability


def _with_foresight(problem: Problem, seed: int) -> float:
    """The certainty equivalent when each path is solved on its own."""
    fan = Tree._fan(problem.assets, *_paths(problem.scenarios, np.random.default_rng(seed)))
    model = compile_problem(dataclasses.replace(problem, scenarios=fan))
    wealth = linearisation_point(model, None)
    for _ in range(1 if model.objective.concave else 3):
        wealth, reward = _solve_paths(model if model.objective.concave else model.linearised(wealth))
    return value_of_wealth(model, wealth, reward)


def _solve_paths(model: Compiled) -> tuple[np.ndarray, float]:
    fan, dynamics = model.tree, model.dynamics
    paths, wealth, reward = fan.paths(fan.periods), np.ones(len(fan.parent)), 0.0
    for chunk in np.array_split(paths, len(paths) if model.integer else -(-len(paths) // 10)):
        lp = Subproblems(model, Branches.along(fan, chunk, np.arange(len(chunk))))
        solved, batch = lp.solve(dynamics.initial, 1e-5), lp.batch
        nodes = batch.branches.node
        wealth[nodes] = dynamics.wealth(dynamics.arrive(solved.after[batch.source], fan.returns[nodes], batch.date))
        for period, decisions in enumerate(solved.decisions):  # each has a row a path, in their order
            reward += fan.reach[chunk[:, -1]] @ earned(model, period, decisions)
    return wealth, reward
