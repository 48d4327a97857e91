"""The experiment of Fulga (2009), and how its results fare against the optimum and on unseen history."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models import U1, U2, U3, Problem
from ...models.data import ProblemData
from ...scenarios import InputError, InputWarning, ReturnModel
from ..runtime.options import STEPSIZES, Options
from ..runtime.ranks import launched_ranks
from ..solving.answer import Answer
from ..solving.job import find_answer
from ..solving.methods import Controls
from .measures import performance

UTILITIES = {"U1": U1, "U2": U2, "U3": U3}
ASSETS, MONTHS, BRANCHES, RISK_FREE = 15, 10, 9, 0.10
COST = 0.005  # the paper does not state its own


class Variant(NamedTuple):
    """One utility with one stepsize rule."""

    wealth: np.ndarray  # (iterations, scenarios, months + 1), in percent of the initial investment
    summary: dict[str, float | str]


class Experiment(NamedTuple):
    wealth: pd.DataFrame  # Figure 1: mean wealth, by utility, stepsize and iteration; a column a month
    final_wealth: pd.DataFrame  # Figure 2: by utility, stepsize and the last four iterations; a column a scenario
    sharpe: pd.DataFrame  # Table 1: by utility and stepsize; a column a scenario
    beyond: pd.DataFrame  # by utility and stepsize


def run_experiment(
    returns: pd.DataFrame, seed: int, max_iterations: int, progress: Callable[[str], None]
) -> Experiment:
    """The fan is drawn from the first two thirds of the months. Each rank takes some of the variants."""
    if len(returns) < 30:
        raise InputError(f"the experiment needs 30 months of history, and there are {len(returns)}; give more")
    returns, split, ranks = returns.iloc[:, :ASSETS], 2 * len(returns) // 3, launched_ranks()
    fan = ReturnModel(returns.iloc[:split]).tree([BRANCHES] + [1] * (MONTHS - 1), seed)
    start = Problem(
        scenarios=fan, utility=U1, of="growth", holdings=1.0, buy_cost=COST, sell_cost=COST, risk_free=RISK_FREE
    )
    options = Options(value_function="separable", hedged_periods=MONTHS, max_iterations=max_iterations)
    keys = list(itertools.product(UTILITIES, STEPSIZES))
    variants: list[Variant] = []
    for first in range(0, len(keys), ranks.size):

        def run_own(own: list[tuple[str, str]] = keys[first + ranks.rank :][:1]) -> list[Variant]:
            return [
                _run_variant(
                    dataclasses.replace(start, utility=UTILITIES[utility]),
                    dataclasses.replace(options, stepsize=rule),
                    returns.iloc[split:],
                )
                for utility, rule in own
            ]

        variants += itertools.chain(*ranks.gather(run_own))
        if any(variant.summary["status"] == "interrupted" for variant in variants):
            raise KeyboardInterrupt
        progress(f"{len(variants)} of {len(keys)} variants done")
    return _tabulate(dict(zip(keys, variants, strict=True)))


def _run_variant(problem: Problem, options: Options, unseen: pd.DataFrame) -> Variant:
    comm, iterates = launched_ranks().alone(), list[np.ndarray]()
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # that a fan knows the future is the point
        result = find_answer(problem, options, Controls(watch=iterates.append), comm)
        optimum = find_answer(problem, Options(method="ef", gap_bp=0.1), comm=comm)
    paths = problem.scenarios.expand().paths(MONTHS)
    promised, best = result.certainty_equivalent, optimum.certainty_equivalent
    assert promised is not None and best is not None  # the paper's problem has no edits
    summary: dict[str, float | str] = {
        "status": result.status,
        "iterations": result.iterations,
        "promised": promised - 1,
        "loss_bp": 1e4 * (best / promised - 1),
        "unseen": _on_unseen(result, result.first_stage.to_numpy(), unseen),
        "unseen_ef": _on_unseen(result, optimum.first_stage.to_numpy(), unseen),
        "unseen_no_trade": _on_unseen(result, np.append(ProblemData.of(problem).held, 0), unseen),
    }
    return Variant(100 * np.array(iterates)[:, paths], summary)


def _on_unseen(result: Answer, money: np.ndarray, unseen: pd.DataFrame) -> float:
    """The sure return that is worth as much as holding this for one month, any of the unseen ones."""
    data = ProblemData.of(result.problem)
    growth = data.money.growth(unseen.to_numpy(), 1) @ money / result.problem.wealth
    curve = data.objective.curve
    return float(curve.certainty_equivalent(curve.scaled(growth, 1.0).mean(), 1.0)) - 1


def _tabulate(variants: dict[tuple[str, str], Variant]) -> Experiment:
    scenarios, names = pd.RangeIndex(1, BRANCHES + 1, name="scenario"), ["utility", "stepsize"]
    wealth, final, sharpe = {}, {}, {}
    for key, variant in variants.items():
        iterations, last = pd.RangeIndex(1, len(variant.wealth) + 1, name="iteration"), variant.wealth[-1]
        wealth[key] = pd.DataFrame(variant.wealth.mean(axis=1), iterations)
        final[key] = pd.DataFrame(variant.wealth[..., -1], iterations, scenarios).tail(4)
        returns = pd.DataFrame((last[:, 1:] / last[:, :-1] - 1).T, columns=scenarios)
        sharpe[key] = performance(returns, "month", RISK_FREE)["sharpe"]
    return Experiment(
        pd.concat(wealth, names=names),
        pd.concat(final, names=names),
        pd.DataFrame(sharpe).T.rename_axis(names),
        pd.DataFrame([v.summary for v in variants.values()], pd.MultiIndex.from_tuples(variants, names=names)),
    )
