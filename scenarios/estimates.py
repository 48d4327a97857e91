"""Estimates of the moments and tails of returns."""

from collections.abc import Callable
from math import lgamma
from typing import NamedTuple

import numpy as np

from .errors import InputError, nearest


def correlation_shrinkage(history: np.ndarray) -> float:
    """The share of correlations that is noise: their summed variances over their summed squares."""
    count = len(history)
    scores = (history - history.mean(axis=0)) / np.maximum(history.std(axis=0), 1e-12)
    correlation = scores.T @ scores / count
    variance = ((scores**2).T @ scores**2 / count - correlation**2) / (count - 1)
    pairs = ~np.eye(len(correlation), dtype=bool)
    return float(np.clip(variance[pairs].sum() / max((correlation[pairs] ** 2).sum(), 1e-300), 0, 1))


def shrunk_covariance(history: np.ndarray, share: float) -> np.ndarray:
    """The history's, with its correlations moved this share of the way to 0."""
    deviations = history - history.mean(axis=0)
    sample = deviations.T @ deviations / len(history)
    return (1 - share) * sample + share * np.diag(np.diag(sample))


def degrees_of_freedom(history: np.ndarray, covariance: np.ndarray) -> float:
    """The likeliest tail of a multivariate Student t that has this covariance."""
    whitened = (history - history.mean(axis=0)) @ matrix_power(covariance, -0.5)
    distance, rank = (whitened**2).sum(axis=1), np.linalg.matrix_rank(covariance)
    tails = np.geomspace(3, 100, 60)
    # The mean log-likelihood at each is constant − (tail + rank) / 2 · spread.
    gammas = np.array([lgamma((tail + rank) / 2) - lgamma(tail / 2) for tail in tails])
    constant = gammas - rank / 2 * np.log(tails - 2)
    spread = np.log1p(distance / (tails[:, None] - 2)).mean(axis=1)
    return float(tails[np.argmax(constant - (tails + rank) / 2 * spread)])


def matrix_power(covariance: np.ndarray, power: float) -> np.ndarray:
    """The symmetric power of each matrix, on the directions in which it has any variance."""
    values, vectors = np.linalg.eigh(covariance)
    present = values > 1e-12 * values[..., -1:]
    scaled = np.where(present, np.where(present, values, 1) ** power, 0)
    return (vectors * scaled[..., None, :]) @ vectors.swapaxes(-1, -2)


class Market(NamedTuple):
    """What a prior may draw on."""

    covariance: np.ndarray  # (assets, assets)
    reference: np.ndarray  # the weights of the reference portfolio, which sum to 1
    risk_free: float

    @property
    def volatilities(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 1e-18))

    @property
    def reference_volatility(self) -> float:
        return float(np.sqrt(max(self.reference @ self.covariance @ self.reference, 1e-18)))


class Prior(NamedTuple):
    """Means of risk_free + k × `premium`, for any one k."""

    market: Market
    premium: np.ndarray  # 1 for the reference portfolio
    unit: np.ndarray  # in which each asset's distance from the prior is measured

    def fitted_to(self, means: np.ndarray) -> np.ndarray:
        """(..., assets) with the k that leaves the reference portfolio its mean."""
        market = self.market
        return market.risk_free + (means @ market.reference - market.risk_free)[..., None] * self.premium

    def shrunk(self, means: np.ndarray, share: float) -> np.ndarray:
        return (1 - share) * means + share * self.fitted_to(means)

    def at_level(self, means: np.ndarray, overall: float) -> np.ndarray:
        """Each moved by its premium, until the reference portfolio's mean is `overall`."""
        return means + (overall - means @ self.market.reference) * self.premium

    def noise_share(self, history: np.ndarray) -> float:
        """The share of the past means' distance from the prior that is noise, as James and Stein estimate it."""
        periods, assets = history.shape
        distance = (history - self.fitted_to(history)) / self.unit
        noise = distance.var(axis=0, ddof=1).sum() / periods / max(assets - 1, 1)  # fitting k takes one dimension
        return float(min(max(assets - 3, 0) * noise / max((distance.mean(axis=0) ** 2).sum(), 1e-300), 1))


def _equal_means(market: Market) -> Prior:
    ones = np.ones(len(market.reference))
    return Prior(market, ones, ones)


def _equal_sharpe_ratios(market: Market) -> Prior:
    return Prior(market, market.volatilities / (market.reference @ market.volatilities), market.volatilities)


def _implied_by_the_reference(market: Market) -> Prior:
    """Premiums in proportion to beta, under which no mix has a higher Sharpe ratio than the reference."""
    return Prior(market, market.covariance @ market.reference / market.reference_volatility**2, market.volatilities)


PRIORS: dict[str, Callable[[Market], Prior]] = {
    "average": _equal_means,
    "equal_sharpe": _equal_sharpe_ratios,
    "reference": _implied_by_the_reference,
}


def prior_named(name: str, market: Market) -> Prior:
    if name not in PRIORS:
        raise InputError(f"mean_prior: '{name}' is unknown; {nearest(str(name), PRIORS)}")
    return PRIORS[name](market)


def with_views(means: np.ndarray, covariance: np.ndarray, views: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """Black and Litterman's posterior. `views` are NaN for the assets that have none.

    A lone view moves its asset the share `confidence` of the way, and each other asset by its beta to that one.
    """
    viewed = np.flatnonzero(np.isfinite(views) & (confidence > 0))
    covariance = covariance + 1e-10 * np.eye(len(means))  # so that a riskless asset can have a view too
    view_variance = np.diag(covariance)[viewed] * (1 / confidence[viewed] - 1)
    among_the_viewed = covariance[np.ix_(viewed, viewed)] + np.diag(view_variance)
    return means + covariance[:, viewed] @ np.linalg.solve(among_the_viewed, (views - means)[viewed])
