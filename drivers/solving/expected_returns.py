"""The returns that the advice rests on: those of the coming period, stated for a year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models import Problem
from ...scenarios.periods import for_a_period

_CONFIDENT = 1.96  # standard errors, for 95%


class Prospect(NamedTuple):
    """Each array is (portfolios,). Means are compounded over a year, and are before inflation."""

    mean: np.ndarray
    volatility: np.ndarray
    past_mean: np.ndarray  # NaN without a history
    margin: np.ndarray  # within which the history places the true mean, with 95% confidence


def cash_return(problem: Problem) -> float:
    """A year."""
    return float(prospect(problem, np.eye(1, len(problem.assets) + 1, len(problem.assets))).mean[0])


def prospect(problem: Problem, weights: np.ndarray) -> Prospect:
    """`weights` are (portfolios, assets + 1), with cash last."""
    scenarios, year = problem.scenarios, problem.periods_a_year
    probability, outcomes = scenarios.outcomes(0)
    returns = _with_cash(problem, outcomes) @ weights.T  # (outcomes, portfolios)
    mean = probability @ returns
    variance = probability @ (returns - mean) ** 2
    # Assumptions state the volatility of a whole year's return. A history's is annualised by convention.
    volatility = _compounded_volatility(mean, variance, year) if scenarios.period else np.sqrt(year * variance)
    columns, history = [*scenarios.assets, *scenarios.series], scenarios.history
    if history is None or not set(columns) <= set(history.columns):
        return Prospect(_compounded(mean, year), volatility, np.nan * mean, np.nan * mean)
    past = _with_cash(problem, history[columns].to_numpy()) @ weights.T
    margin = _CONFIDENT * year * past.std(axis=0, ddof=1) / np.sqrt(len(past))
    return Prospect(_compounded(mean, year), volatility, _compounded(past.mean(axis=0), year), margin)


def by_asset(problem: Problem) -> pd.DataFrame:
    """A row for each, with the fields of `Prospect`."""
    each = prospect(problem, np.eye(len(problem.assets), len(problem.assets) + 1))
    return pd.DataFrame(each._asdict(), pd.Index(problem.assets, name="asset"))


def of_portfolio(problem: Problem, money: pd.Series) -> pd.Series:
    """The fields of `Prospect`, for money in each asset and in cash. They are NaN if that comes to nothing."""
    total = money.sum() if money.sum() > 1e-7 * problem.wealth else np.nan
    return pd.DataFrame(prospect(problem, money.to_numpy()[None] / total)._asdict()).iloc[0]


def _with_cash(problem: Problem, returns: np.ndarray) -> np.ndarray:
    """(rows, assets + 1) from (rows, assets + series)."""
    assets = len(problem.assets)
    if isinstance(problem.risk_free, str):
        return returns[:, [*range(assets), assets + problem.scenarios.series.index(problem.risk_free)]]
    interest = for_a_period(problem.risk_free, problem.periods_a_year)
    return np.column_stack([returns[:, :assets], np.full(len(returns), interest)])


def _compounded(mean: np.ndarray, year: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.maximum(1 + mean, 0) ** year - 1


def _compounded_volatility(mean: np.ndarray, variance: np.ndarray, year: int) -> np.ndarray:
    """Return the standard deviation over a year of n independent periods: √((m² + variance)ⁿ − m²ⁿ), m = 1 + mean."""
    with np.errstate(over="ignore", invalid="ignore"):
        relative = variance / np.maximum((1 + mean) ** 2, 1e-300)
        return (1 + _compounded(mean, year)) * np.sqrt(np.expm1(year * np.log1p(relative)))
