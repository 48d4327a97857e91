"""The policies that a backtest compares: hedgetree's own, and four simpler rivals.

A policy takes the problem at a date, and returns the money in each asset after trading, with cash last.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...models import Limits, Problem
from ...models.data import ProblemData
from ...models.limits import for_the_first_period
from ..adp.trial_points import StoredTrialPoints
from ..runtime.errors import Infeasible
from ..runtime.options import Options
from ..runtime.signals import Abandoned
from ..solving.job import find_answer
from ..solving.methods import Controls
from .information import on_mean_returns

Rule = Callable[[Problem, Options], np.ndarray]
_RIVALS_GAP_BP = 0.1  # the rivals' problems are small, so they are solved almost exactly


def optimise(problem: Problem, options: Options, trial_points: StoredTrialPoints | None = None) -> np.ndarray:
    """Solve the problem, and take its first decision. An interrupted solve is abandoned, and gives no trade."""
    result = find_answer(problem, options, Controls(trial_points=trial_points))
    if result.status == "interrupted":
        raise Abandoned
    return result.first_stage.to_numpy()


def hold(problem: Problem, options: Options) -> np.ndarray:
    """Never trade, except to sell in proportion for a withdrawal that cash cannot pay."""
    data = ProblemData.of(problem)
    proceeds_of_all = max(-data.outlay(-data.held), 1e-300)  # above 0, so that it can divide
    share_sold = min(max(-problem.cash, 0) / proceeds_of_all, 1)
    return np.append(data.held * (1 - share_sold), max(problem.cash, 0))


def equal(problem: Problem, options: Options) -> np.ndarray:
    """Trade to the same amount in each asset, with no cash left once the costs are paid."""
    from scipy.optimize import brentq  # imported late, since it would slow the start of every command

    data = ProblemData.of(problem)

    def cash_left(each: float) -> float:
        return problem.cash - data.outlay(each - data.held)

    each = brentq(cash_left, 0, 2 * problem.wealth, xtol=1e-15 * problem.wealth) if cash_left(0) > 0 else 0.0
    return np.append(np.full(len(problem.assets), each), 0)


def myopic(problem: Problem, options: Options) -> np.ndarray:
    """Take the decision that is optimal for the coming period alone."""
    flow = problem.cash_flows if isinstance(problem.cash_flows, str) else ProblemData.of(problem).flows[0]
    first_period: dict[str, Any] = {"cash_flows": flow, "discount": 1.0, "lengths": None}
    edits = [
        for_the_first_period(edit, problem.periods) if isinstance(edit, Limits) else edit for edit in problem.edits
    ]
    first = dataclasses.replace(problem, scenarios=problem.scenarios.expand(1), edits=edits, **first_period)
    return _optimise_exactly(first, options)


def forecast(problem: Problem, options: Options) -> np.ndarray:
    """Plan all periods as if each return were sure to be its mean, and take that plan's first decision."""
    return _optimise_exactly(on_mean_returns(problem), options)


def _optimise_exactly(problem: Problem, options: Options) -> np.ndarray:
    return optimise(problem, Options(method="ef", gap_bp=min(options.gap_bp, _RIVALS_GAP_BP)))


RIVALS: dict[str, Rule] = {"hold": hold, "equal": equal, "myopic": myopic, "forecast": forecast}
POLICY_NAMES = ["hedgetree", *RIVALS]  # in the order of a backtest's arrays


def trade(policy: Rule, problem: Problem, money: np.ndarray, options: Options) -> tuple[np.ndarray, bool]:
    """Apply a policy to a problem, with `money` in place of the problem's holdings and cash.

    Return the money after trading, and whether the policy had no feasible plan and so held instead.
    """
    if money[-1] - ProblemData.of(problem).outlay(-money[:-1]) <= 0:  # selling everything would not pay the debts
        return np.zeros_like(money), False
    holdings = dict(zip(problem.assets, money[:-1], strict=True))
    problem = dataclasses.replace(problem, holdings=holdings, cash=float(money[-1]), lots=None)
    try:
        return policy(problem, options), False
    except Infeasible:
        return hold(problem, options), True
