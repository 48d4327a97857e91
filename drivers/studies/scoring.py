"""The measures of a backtest, and how sure their differences are."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.data import ProblemData
from ..runtime.options import Options
from .measures import absolute_measures, performance
from .rivals import POLICIES

_RESAMPLES = 2000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scores:
    """The public `Backtest` adds files and pictures to this, and describes each field."""

    status: str
    wealth: pd.DataFrame
    weights: pd.DataFrame
    measures: pd.DataFrame
    differences: pd.DataFrame
    warnings: tuple[str, ...]
    problem: Problem
    options: Options


def score(
    problem: Problem,
    options: Options,
    dates: pd.DatetimeIndex,
    before: np.ndarray,
    after: np.ndarray,
    flows: np.ndarray,
    stuck: np.ndarray,
    benchmark: pd.Series | None,
    interest: float,
    status: str,
) -> Scores:
    """`before` and `after` are money by date, policy and asset. Returns are net of costs, and exclude cash flows.

    `interest` is what cash earned a year, on average.
    """
    count, names = len(after), list(POLICIES)
    wealth = np.maximum(before.sum(axis=2), 0)
    base = np.where(wealth[:-1] > 0, wealth[:-1], np.inf)
    gains = before[1:].sum(axis=2) - flows[:count, None] - wealth[:-1]
    paid = np.maximum(wealth[:-1] - after.sum(axis=2), 0)
    traded = np.abs(after - before[:-1])[..., :-1].sum(axis=2)
    series = np.array([gains / base, traded / base, paid / base]).swapaxes(1, 2)  # (3, policies, periods)

    measures = pd.DataFrame(_measures(problem, series, interest), pd.Index(names, name="policy"))
    resamples = block_resamples(count, _RESAMPLES, np.random.default_rng(options.seed))
    parts = [_measures(problem, series[..., rows], interest) for rows in np.split(resamples, 20)]  # bounds the memory
    rows: dict[tuple[str, str], list[float]] = {}
    for name in measures:
        values = np.hstack([part[name] for part in parts])
        with warnings.catch_warnings(action="ignore"):  # a riskless policy has no Sharpe ratio
            low, high = np.nanquantile(values[0] - values[1:], [0.025, 0.975], axis=1)
        difference = measures[name].iloc[0] - measures[name].iloc[1:]
        rows |= {(rival, name): row for rival, *row in zip(names[1:], difference, low, high, strict=True)}
    differences = pd.DataFrame.from_dict(rows, orient="index", columns=["difference", "low", "high"])
    differences.index = pd.MultiIndex.from_tuples(rows, names=["against", "measure"])

    measures["costs_paid"] = paid.sum(axis=0)
    if benchmark is not None:
        returns = pd.DataFrame(series[0].T, dates[1 : count + 1], names)
        measures = measures.join(performance(returns, problem.period, interest, benchmark).loc[:, "beta":])
    own = after[:, 0]
    return Scores(
        status=status,
        wealth=pd.DataFrame(wealth, dates[: count + 1], names).rename_axis("date"),
        weights=pd.DataFrame(
            own / np.maximum(own.sum(axis=1, keepdims=True), 1e-300), dates[:count], [*problem.assets, "cash"]
        ).rename_axis("date"),
        measures=measures,
        differences=differences.loc[names[1:]],
        warnings=tuple(
            f"{name} had no feasible plan at {n} dates, and held" for name, n in zip(names, stuck, strict=True) if n
        ),
        problem=problem,
        options=options,
    )


def _measures(problem: Problem, series: np.ndarray, interest: float) -> dict[str, np.ndarray]:
    """From returns, turnover and costs by period, along the last axis."""
    (returns, turnover, costs), year = series, problem.periods_a_year
    curve, growth = ProblemData.of(problem).objective.curve, 1 + returns
    equally = np.full(growth.shape[-1], 1 / growth.shape[-1])
    scaled = np.apply_along_axis(curve.mean_scaled, -1, growth, equally, 1.0)
    return absolute_measures(returns, year, interest) | {
        "turnover": year * turnover.mean(axis=-1),
        "costs": year * costs.mean(axis=-1),
        "certainty_equivalent": np.maximum(curve.certainty_equivalent(scaled, 1.0), 0) ** year - 1,
    }


def block_resamples(count: int, resamples: int, random: np.random.Generator) -> np.ndarray:
    """(resamples, count) of periods, in circular blocks of about count^(1/3), which keep short-run dependence."""
    length = max(round(count ** (1 / 3)), 1)
    starts = random.integers(count, size=(resamples, math.ceil(count / length), 1))
    return ((starts + np.arange(length)) % count).reshape(resamples, -1)[:, :count]
