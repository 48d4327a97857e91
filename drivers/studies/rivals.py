"""The policies of a backtest. Each takes the problem at a date, and gives money after trading, cash last."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...models import Problem
from ...models.data import ProblemData
from ..adp.trial_points import StoredTrialPoints
from ..convergence.run import Stop
from ..runtime.options import Options
from ..solving.job import find_answer
from ..solving.methods import Controls
from .information import on_mean_returns


def optimise(problem: Problem, options: Options, experience: StoredTrialPoints | None = None) -> np.ndarray:
    result = find_answer(problem, options, Controls(trial_points=experience))
    if result.status == "interrupted":
        raise Stop(result.status)
    return result.first_stage.to_numpy()


def hold(problem: Problem, options: Options) -> np.ndarray:
    """Never trade, except to sell in proportion for a withdrawal that cash cannot pay."""
    data = ProblemData.of(problem)
    shortfall = max(-problem.cash, 0) / max(-data.outlay(-data.held), 1e-300)
    return np.append(data.held * max(1 - shortfall, 0), max(problem.cash, 0))


def equal(problem: Problem, options: Options) -> np.ndarray:
    """The same amount in each asset after costs, and no cash."""
    from scipy.optimize import brentq  # late, as it slows every start

    data = ProblemData.of(problem)

    def cash_left(each: float) -> float:
        return problem.cash - data.outlay(each - data.held)

    each = brentq(cash_left, 0, 2 * problem.wealth, xtol=1e-15 * problem.wealth) if cash_left(0) > 0 else 0.0
    return np.append(np.full(len(problem.assets), each), 0)


def myopic(problem: Problem, options: Options) -> np.ndarray:
    """The optimum for the first period alone."""
    flow = problem.cash_flows if isinstance(problem.cash_flows, str) else ProblemData.of(problem).flows[0]
    first = dataclasses.replace(problem, scenarios=problem.scenarios.expand(1), cash_flows=flow, discount=1.0)
    return optimise(first, _exactly(options))


def forecast(problem: Problem, options: Options) -> np.ndarray:
    """The plan for all periods, as if each return were sure to be its mean."""
    return optimise(on_mean_returns(problem), _exactly(options))


def _exactly(options: Options) -> Options:
    return Options(method="ef", gap_bp=min(options.gap_bp, 0.1))


POLICIES: dict[str, Callable[[Problem, Options], np.ndarray]] = {
    "hedgetree": optimise,
    "hold": hold,
    "equal": equal,
    "myopic": myopic,
    "forecast": forecast,
}
