"""The returns that the advice rests on: those of the coming period, stated for a year and before inflation.

Each portfolio is described by four figures:

- `mean`: its expected return in the scenarios, compounded over a year.
- `volatility`: the yearly standard deviation of that return.
- `past_mean`: its mean return in the history that the scenarios were fitted to, or NaN without a history.
- `margin`: the half-width of a 95% confidence interval around `past_mean`.
"""

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.problem import lengths_of
from ...scenarios.periods import for_a_period

_Z_95 = 1.96  # a 95% confidence interval reaches this many standard errors to each side
_EMPTY = 1e-7  # a portfolio with less than this share of today's wealth is rounding error, and has no weights


def by_asset(problem: Problem) -> pd.DataFrame:
    """Return the four figures of each asset, with a row for each asset."""
    all_in_one_asset = np.eye(len(problem.assets) + 1)[:-1]
    return _figures(problem, all_in_one_asset).set_axis(pd.Index(problem.assets, name="asset"))


def cash_return(problem: Problem) -> float:
    """Return the expected yearly interest on cash."""
    all_in_cash = np.eye(len(problem.assets) + 1)[-1:]
    return float(_figures(problem, all_in_cash)["mean"].item())


def of_portfolio(problem: Problem, money: pd.Series) -> pd.Series:
    """Return the four figures for the money in each asset, with cash last. They are NaN if the money sums to 0."""
    total = money.sum() if money.sum() > _EMPTY * problem.wealth else np.nan
    return _figures(problem, money.to_numpy()[None] / total).iloc[0]


def _figures(problem: Problem, weights: np.ndarray) -> pd.DataFrame:
    """Return the four figures, with a row for each portfolio. `weights` is (portfolios, assets + 1), with cash last."""
    scenarios, year = problem.scenarios, problem.periods_a_year
    coming = year / lengths_of(problem)[0]  # so many periods like the coming one make a year
    probability, outcomes = scenarios.outcomes(0)
    returns = _with_cash(problem, outcomes, coming) @ weights.T  # (outcomes, portfolios)
    mean = probability @ returns
    variance = probability @ (returns - mean) ** 2
    # Assumptions state the volatility of a whole year's return. A history's is annualised by convention.
    volatility = _compounded_volatility(mean, variance, coming) if scenarios.period else np.sqrt(coming * variance)
    table = pd.DataFrame({"mean": _compounded(mean, coming), "volatility": volatility})
    columns, history = [*scenarios.assets, *scenarios.series], scenarios.history
    if history is None or not set(columns) <= set(history.columns):
        return table.assign(past_mean=np.nan, margin=np.nan)
    past = _with_cash(problem, history[columns].to_numpy(), year) @ weights.T  # (past periods, portfolios)
    margin = _Z_95 * year * past.std(axis=0, ddof=1) / np.sqrt(len(past))
    return table.assign(past_mean=_compounded(past.mean(axis=0), year), margin=margin)


def _with_cash(problem: Problem, returns: np.ndarray, periods_a_year: float) -> np.ndarray:
    """Replace the series' columns by the return on cash, so that (rows, assets + series) becomes (rows, assets + 1)."""
    assets = len(problem.assets)
    if isinstance(problem.risk_free, str):
        return returns[:, [*range(assets), assets + problem.scenarios.series.index(problem.risk_free)]]
    interest = for_a_period(problem.risk_free, periods_a_year)
    return np.column_stack([returns[:, :assets], np.full(len(returns), interest)])


def _compounded(mean: np.ndarray, year: float) -> np.ndarray:
    """Return (1 + mean)ⁿ − 1, the expected return over a year of n independent periods."""
    with np.errstate(over="ignore"):
        return np.maximum(1 + mean, 0) ** year - 1


def _compounded_volatility(mean: np.ndarray, variance: np.ndarray, year: float) -> np.ndarray:
    """Return the standard deviation over a year of n independent periods: √((m² + variance)ⁿ − m²ⁿ), m = 1 + mean."""
    with np.errstate(over="ignore", invalid="ignore"):
        relative = variance / np.maximum((1 + mean) ** 2, 1e-300)
        return (1 + _compounded(mean, year)) * np.sqrt(np.expm1(year * np.log1p(relative)))
