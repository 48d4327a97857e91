"""The usual measures of past performance, computed from one return for each period."""

import numpy as np
import pandas as pd

from ...scenarios import InputError
from ...scenarios.periods import days_a_year_of, for_a_period, periods_a_year

_NO_RISK = 1e-10  # a smaller volatility or beta is rounding error


def performance(
    returns: pd.DataFrame, period: str = "month", risk_free: float = 0.0, benchmark: pd.Series | None = None
) -> pd.DataFrame:
    """Compute the usual measures of past performance, for any returns.

    Args:
        returns: Net returns, with a row for each period and a column for each asset or policy.
        period: The length of a period: "day", "week", "month", "quarter" or "year".
        risk_free: The yearly interest on cash, such as 0.02 for 2%.
        benchmark: A market's net returns, for the same dates.

    Returns:
        A row for each column of `returns`, with the yearly `return`, `volatility` and `sharpe`, and the worst
        `drawdown`. A benchmark adds `beta`, `jensen_alpha`, `treynor` and Treynor and Black's `appraisal_ratio`.

    Example:
        market = period_returns(example_prices(index=True)).iloc[:, 0]
        print(performance(returns, risk_free=0.02, benchmark=market))
    """
    year, values = periods_a_year(period, days_a_year_of(returns.index)), returns.to_numpy(float).T
    table = pd.DataFrame(absolute_measures(values, year, risk_free), returns.columns)
    if benchmark is None:
        return table
    market = benchmark.reindex(returns.index)
    if market.isna().any():
        raise InputError(f"the benchmark has no return for {market.isna().idxmax()}; give one that covers every period")
    # Regress each column's excess return on the market's: excess = alpha + beta × market_excess + residual.
    interest = for_a_period(risk_free, year)
    excess, market_excess = values - interest, market.to_numpy(float) - interest
    beta, alpha = np.polyfit(market_excess, excess.T, 1)
    residuals = excess - alpha[:, None] - beta[:, None] * market_excess
    return table.assign(
        beta=beta,
        jensen_alpha=year * alpha,
        treynor=_ratio(year * excess.mean(axis=1), beta),
        appraisal_ratio=_ratio(np.sqrt(year) * alpha, residuals.std(axis=1, ddof=2)),
    )


def absolute_measures(returns: np.ndarray, year: int, risk_free: float) -> dict[str, np.ndarray]:
    """Return the measures that need no benchmark, by name. `returns` is (..., periods), with `year` periods a year."""
    growth, deviation = np.cumprod(1 + returns, axis=-1), returns.std(axis=-1, ddof=1)
    peak = np.maximum(np.maximum.accumulate(growth, axis=-1), 1)  # the starting wealth of 1 is a peak too
    return {
        "return": growth[..., -1] ** (year / returns.shape[-1]) - 1,
        "volatility": np.sqrt(year) * deviation,
        "sharpe": _ratio(np.sqrt(year) * (returns.mean(axis=-1) - for_a_period(risk_free, year)), deviation),
        "drawdown": (1 - growth / peak).max(axis=-1),
    }


def _ratio(reward: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """Return reward / risk, or NaN where there is no risk to divide by."""
    return reward / np.where(np.abs(risk) > _NO_RISK, risk, np.nan)
