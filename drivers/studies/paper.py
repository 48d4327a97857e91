"""The experiment of Fulga (2009), with two checks that the paper lacks: against the optimum, and on unseen history.

The scenarios are a *fan*, a tree that branches only in the first month. A *variant* is one utility with one stepsize.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models import U1, U2, U3, Problem
from ...models.data import ProblemData
from ...scenarios import InputError, InputWarning, ReturnModel, Tree
from ..runtime.options import STEPSIZES, Options
from ..runtime.ranks import launched_ranks
from ..solving.job import find_answer
from ..solving.methods import Controls
from .measures import performance

UTILITIES = {"U1": U1, "U2": U2, "U3": U3}
ASSETS, MONTHS, BRANCHES, RISK_FREE = 15, 10, 9, 0.10  # as in the paper
COST = 0.005  # the paper does not state its trading costs
_MIN_MONTHS = 30  # this leaves 20 months to draw the fan from, and 10 unseen

# A variant's wealth in percent of the initial investment, (iterations, scenarios, months + 1), and its row of `beyond`.
Variant = tuple[np.ndarray, dict[str, float | str]]


class Experiment(NamedTuple):
    """The experiment's tables. Each is indexed by utility and stepsize, and the first two by iteration as well."""

    wealth: pd.DataFrame  # Figure 1: mean wealth, with a column for each month
    final_wealth: pd.DataFrame  # Figure 2: the last four iterations, with a column for each scenario
    sharpe: pd.DataFrame  # Table 1: Sharpe ratios, with a column for each scenario
    beyond: pd.DataFrame  # the checks that go beyond the paper


def run_experiment(returns: pd.DataFrame, seed: int, max_iterations: int, log: Callable[[str], None]) -> Experiment:
    """Run every variant. The fan is drawn from the first two thirds of the monthly returns, and the rest are unseen."""
    if len(returns) < _MIN_MONTHS:
        raise InputError(f"the experiment needs {_MIN_MONTHS} months of history, but has {len(returns)}; give more")
    split, ranks = 2 * len(returns) // 3, launched_ranks()
    seen, unseen = returns.iloc[:split, :ASSETS], returns.iloc[split:, :ASSETS]
    fan = ReturnModel(seen).tree([BRANCHES] + [1] * (MONTHS - 1), seed)
    keys = list(itertools.product(UTILITIES, STEPSIZES))
    variants: list[Variant] = []

    def run_next_variant() -> list[Variant]:
        """Run this rank's variant of the current round. The last round may have none for this rank."""
        number = len(variants) + ranks.rank
        return [_run_variant(fan, *keys[number], max_iterations, unseen)] if number < len(keys) else []

    while len(variants) < len(keys):
        variants += itertools.chain(*ranks.gather(run_next_variant))
        if any(checks["status"] == "interrupted" for _, checks in variants):
            raise KeyboardInterrupt
        log(f"{len(variants)} of {len(keys)} variants done")
    return _tabulate(dict(zip(keys, variants, strict=True)))


def _run_variant(fan: Tree, utility: str, stepsize: str, iterations: int, unseen: pd.DataFrame) -> Variant:
    """Solve one variant on this rank alone, by the paper's method and by the extensive form."""
    money: dict[str, Any] = {"holdings": 1.0, "buy_cost": COST, "sell_cost": COST, "risk_free": RISK_FREE}
    problem = Problem(scenarios=fan, utility=UTILITIES[utility], of="growth", **money)
    options = Options(value_function="separable", hedged_periods=MONTHS, max_iterations=iterations, stepsize=stepsize)
    comm, wealth_by_iteration = launched_ranks().alone(), list[np.ndarray]()
    # A fan draws a warning that it knows the future, but here that is the subject of the experiment.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        result = find_answer(problem, options, Controls(watch=wealth_by_iteration.append), comm)
        optimum = find_answer(problem, Options(method="ef", gap_bp=0.1), comm=comm)
    promised, best = result.certainty_equivalent, optimum.certainty_equivalent
    assert promised is not None and best is not None  # the paper's problem has no edits
    return 100 * np.array(wealth_by_iteration)[:, fan.paths(MONTHS)], {
        "status": result.status,
        "iterations": result.iterations,
        "promised": promised - 1,
        "loss_bp": 1e4 * (best / promised - 1),
        "unseen": _return_on_unseen(problem, result.first_stage.to_numpy(), unseen),
        "unseen_ef": _return_on_unseen(problem, optimum.first_stage.to_numpy(), unseen),
        "unseen_no_trade": _return_on_unseen(problem, np.append(ProblemData.of(problem).held, 0), unseen),
    }


def _return_on_unseen(problem: Problem, money: np.ndarray, unseen: pd.DataFrame) -> float:
    """Return the certainty-equivalent return of holding `money`, with cash last, for a random unseen month."""
    data = ProblemData.of(problem)
    growth = data.money.growth(unseen.to_numpy(), 1) @ money / problem.wealth
    curve = data.objective.curve
    return float(curve.certainty_equivalent(curve.scaled(growth, 1.0).mean(), 1.0)) - 1


def _tabulate(variants: dict[tuple[str, str], Variant]) -> Experiment:
    """Arrange the variants, which are given by utility and stepsize, as the experiment's tables."""
    scenarios, names = pd.RangeIndex(1, BRANCHES + 1, name="scenario"), ["utility", "stepsize"]
    mean, final, sharpe = {}, {}, {}
    for key, (wealth, _) in variants.items():
        iterations = pd.RangeIndex(1, len(wealth) + 1, name="iteration")
        mean[key] = pd.DataFrame(wealth.mean(axis=1), iterations)
        final[key] = pd.DataFrame(wealth[..., -1], iterations, scenarios).tail(4)
        last_returns = wealth[-1, :, 1:] / wealth[-1, :, :-1] - 1  # (scenarios, months)
        sharpe[key] = performance(pd.DataFrame(last_returns.T, columns=scenarios), "month", RISK_FREE)["sharpe"]
    sharpe_table = pd.DataFrame(sharpe).T.rename_axis(names)
    beyond = pd.DataFrame([checks for _, checks in variants.values()], sharpe_table.index)
    return Experiment(pd.concat(mean, names=names), pd.concat(final, names=names), sharpe_table, beyond)
