"""The value of the stochastic solution (VSS), and the expected value of perfect information (EVPI)."""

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
from ..simulation.plan import linearisation_point
from ..simulation.simulator import Branching, Nodes, Visits, money_on_arrival
from ..simulation.valuation import payoffs
from ..solving.answer import Answer
from ..solving.job import find_finished_answer

_MOST_PATHS = 1000
_PATHS_AN_LP = 10
_LINEARISATIONS = 3  # of an objective that is not concave
_TOLERANCE = 1e-5  # of each path's value, which is a tenth of a basis point
_ROOM = 1e-8  # around a fixed amount, so that rounding cannot make it infeasible


def information_values(result: Answer) -> dict[str, float | None]:
    """Return the value of planning for uncertainty, and the value of being rid of uncertainty.

    Args:
        result: A result of `solve`. Its problem is solved a few more times.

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
    model = compile_problem(problem)
    if model.sees_outcomes or model.sees_markov_state:
        raise InputError(
            "VSS and EVPI are not defined under rules on the coming outcomes, such as max_cvar, or on the Markov "
            "state, since those mean something else on a single path; solve without such rules to get them"
        )
    if model.objective.risk:
        raise InputError(
            "VSS and EVPI compare expectations over paths, which a nested value is not; solve without risk"
        )
    if value is None:
        raise InputError("VSS and EVPI are gains in certainty equivalent, and this objective has none")
    try:
        naive = find_finished_answer(on_mean_returns(problem), dataclasses.replace(result.options, method="ef"))
        fixed = dataclasses.replace(problem, edits=[*problem.edits, _trade_today_to(naive)])
        vss = _gain_bp(find_finished_answer(fixed, result.options).certainty_equivalent or value, value)
    except Infeasible:
        vss = None
    return {"vss_bp": vss, "evpi_bp": _gain_bp(value, _with_foresight(problem, result.options.seed))}


def _gain_bp(lower: float, higher: float) -> float:
    return 1e4 * (higher - lower) / abs(lower)


def on_mean_returns(problem: Problem) -> Problem:
    """Return the problem on one path, which has each period's mean returns."""
    outcomes = map(problem.scenarios.outcomes, range(problem.periods))
    path = np.array([np.maximum(probability @ returns, returns.min(axis=0)) for probability, returns in outcomes])
    return dataclasses.replace(problem, scenarios=fan(problem.scenarios, path[None], np.ones(1)))


def _trade_today_to(result: Answer) -> Any:
    """Return an edit that fixes today's holdings and spending at those of a result."""

    def edit(stage: Any) -> None:
        if stage.period > 0:
            return
        for asset in stage.assets:
            amount = result.first_stage[asset] / stage.initial_wealth
            stage.holding[asset].bounds = amount - _ROOM if amount else 0, amount + _ROOM
        for name, amounts in () if result.accounts is None else result.accounts[1:].iterrows():
            account = stage.accounts[name]
            for money, amount in zip([*account.holding.values(), account.cash], amounts, strict=True):
                money.bounds = max(amount / stage.initial_wealth - _ROOM, 0), amount / stage.initial_wealth + _ROOM
        if result.spending is not None:
            spent = result.spending / stage.initial_wealth
            stage.spending.bounds = max(spent - _ROOM, 0), spent + _ROOM

    return edit


def _as_fan(scenarios: Scenarios, seed: int) -> Tree:
    """Return all paths, or a sample of them, as a tree that branches only today."""
    if scenarios.count > _MOST_PATHS:
        return fan(scenarios, scenarios.sample(_MOST_PATHS, seed), np.full(_MOST_PATHS, 1 / _MOST_PATHS))
    tree = scenarios.expand()
    paths = tree.paths(tree.periods)[:, 1:]
    return fan(tree, tree.returns[paths], tree.reach[paths[:, -1]])


def _with_foresight(problem: Problem, seed: int) -> float:
    """Return the certainty equivalent when each path is solved by itself."""
    model = compile_problem(dataclasses.replace(problem, scenarios=_as_fan(problem.scenarios, seed)))
    tree, wealth = model.tree, linearisation_point(model, None)
    paths = tree.paths(tree.periods)

    def along_its_path(_: Compiled, date: int, earlier: Visits) -> Branching:
        nodes = paths[:, date]
        return Branching(np.arange(len(paths)), nodes, earlier.weight, model.row[nodes], tree.returns)

    for _ in range(_LINEARISATIONS):
        concave = model.linearised(wealth)
        visits = _solve_paths(concave, paths)
        if concave is model:
            break
        for date, earlier in enumerate(visits, 1):
            wealth[paths[:, date]] = money_on_arrival(model, date, earlier, along_its_path(model, date, earlier))
    return model.objective.value(*payoffs(model, visits, along_its_path))


def _solve_paths(model: Compiled, paths: np.ndarray) -> list[Visits]:
    """Return the best decisions along each of some paths, (paths, dates), as visits with a row for each path."""
    tree, initial, solutions, visits = model.tree, model.dynamics.initial, [], []
    for some in np.array_split(paths, len(paths) if model.integer else math.ceil(len(paths) / _PATHS_AN_LP)):
        lp = Subproblems(model, Branches.along(tree, some, np.arange(len(some))))
        solutions.append(lp.solve(initial, _TOLERANCE).decisions)
    for period, decisions in enumerate(map(np.vstack, zip(*solutions, strict=True))):
        before, after = decisions[:, : len(initial)], decisions[:, model.stages[period].after]
        nodes = Nodes(np.arange(len(paths)), tree.reach[paths[:, -1]], model.row[paths[:, period]], before)
        visits.append(Visits.at(nodes, after, decisions))
    return visits
