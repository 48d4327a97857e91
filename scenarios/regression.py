"""Fitting an autoregression to history by least squares, with the standard errors of its coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .discretising import as_values
from .errors import InputError, warn
from .tree import columns_of

_PERIODS_A_COEFFICIENT = 10  # a fit needs so many past periods for each coefficient of an equation
_SIGNIFICANT = 2.0  # standard errors


class Fitted(NamedTuple):
    arguments: tuple[Any, ...]  # the first five of `Autoregression`
    estimates: pd.DataFrame


def fitted_equations(
    history: pd.DataFrame,
    predictors: Sequence[str],
    amounts: Sequence[str],
    expected_returns: Mapping[str, float],
    covariance_shrinkage: float,
) -> Fitted:
    """Regress each column of a history on the predictors of the period before. `Autoregression.fit` has the details."""
    names, terms = list(history.columns), ["intercept", *predictors]
    if len(history) <= _PERIODS_A_COEFFICIENT * len(terms) or history.isna().any(axis=None):
        raise InputError(
            f"predictors: a fit needs over {_PERIODS_A_COEFFICIENT * len(terms)} periods with no gap, and there are "
            f"{len(history.dropna())}; give a longer history, or fewer predictors"
        )
    is_rate, forecasting = ~np.isin(names, list(amounts)), columns_of(predictors, names)
    values = as_values(history.to_numpy(float), is_rate)
    lagged, later = values[:-1, forecasting], values[1:]
    centre, spread = lagged.mean(axis=0), lagged.std(axis=0)
    if (spread <= 1e-12 * np.abs(centre)).any() or np.linalg.matrix_rank((lagged - centre) / spread, 1e-6) < len(
        predictors
    ):
        raise InputError("predictors: one of them is constant, or follows from the others; leave that one out")

    regressors = np.column_stack([np.ones(len(lagged)), lagged])
    projection = np.linalg.pinv(regressors)  # (terms, periods)
    coefficients = projection @ later  # (terms, columns)
    residuals = later - regressors @ coefficients
    degrees = len(later) - len(terms)
    errors = np.sqrt(projection**2 @ residuals**2 * len(later) / degrees)  # White's, which allow a changing volatility
    table = {"estimate": coefficients.T.ravel(), "standard_error": errors.T.ravel()}
    estimates = pd.DataFrame(table, pd.MultiIndex.from_product([names, terms], names=["equation", "term"]))
    forecast = [column for column, name in enumerate(names) if is_rate[column] and name not in predictors]
    if forecast and (np.abs(coefficients) < _SIGNIFICANT * errors)[1:, forecast].all():
        warn(
            "no fitted slope of a return is two standard errors from 0, so the plan may be timing the market on noise; "
            "run a backtest, or leave the predictors out"
        )

    covariance = _shrunk(residuals, forecasting, covariance_shrinkage) / degrees
    volatilities, intercepts = np.sqrt(np.diag(covariance)), coefficients[0].copy()
    for column, mean in zip(columns_of(list(expected_returns), names), expected_returns.values(), strict=True):
        wanted = np.log1p(mean) - covariance[column, column] / 2 if is_rate[column] else mean
        intercepts[column] = wanted - centre @ coefficients[1:, column]
    scale = np.outer(volatilities, volatilities)
    correlations = np.divide(covariance, scale, out=np.eye(len(names)), where=scale > 0)
    slopes = {
        name: dict(zip(predictors, row, strict=True)) for name, row in zip(names, coefficients[1:].T, strict=True)
    }
    by_name = (dict(zip(names, numbers, strict=True)) for numbers in (intercepts, volatilities))
    today = dict(zip(predictors, values[-1, forecasting], strict=True))
    return Fitted((today, next(by_name), slopes, next(by_name), correlations), estimates)


def _shrunk(residuals: np.ndarray, predictors: list[int], share: float) -> np.ndarray:
    """Return the residuals' cross products, with a `share` less of those that the predictors' shocks do not explain."""
    of_predictors = residuals[:, predictors]
    unexplained = residuals - of_predictors @ np.linalg.lstsq(of_predictors, residuals)[0]
    products = unexplained.T @ unexplained
    return residuals.T @ residuals - share * (products - np.diag(np.diag(products)))
