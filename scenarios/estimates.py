"""Estimates of the covariance, the tails and the means of returns, from a history of shape (periods, columns).

Expected returns start as the historical means. They are then shrunk toward a prior, shifted to a stated level, and
blended with the user's views. All returns are for one period. Arrays have shape (assets,) unless stated otherwise.
"""

from math import lgamma

import numpy as np

from .errors import InputError, nearest


def correlation_shrinkage(history: np.ndarray) -> float:
    """Estimate the share by which to shrink correlations toward 0: Σ variance(r) / Σ r², over all correlations r."""
    count = len(history)
    scores = (history - history.mean(axis=0)) / np.maximum(history.std(axis=0), 1e-12)
    correlation = scores.T @ scores / count
    variance = ((scores**2).T @ scores**2 / count - correlation**2) / (count - 1)
    pairs = ~np.eye(len(correlation), dtype=bool)
    return float(np.clip(variance[pairs].sum() / max((correlation[pairs] ** 2).sum(), 1e-300), 0, 1))


def shrunk_covariance(history: np.ndarray, share: float) -> np.ndarray:
    """Return the sample covariance, (columns, columns), with its correlations moved `share` of the way to 0."""
    deviations = history - history.mean(axis=0)
    sample = deviations.T @ deviations / len(history)
    return (1 - share) * sample + share * np.diag(np.diag(sample))


def degrees_of_freedom(history: np.ndarray, covariance: np.ndarray) -> float:
    """Return the degrees of freedom, from 3 to 100, of the likeliest multivariate Student t with this covariance."""
    whitened = (history - history.mean(axis=0)) @ matrix_power(covariance, -0.5)
    squared_distance = (whitened**2).sum(axis=1)  # (periods,) Mahalanobis distances from the mean
    rank = np.linalg.matrix_rank(covariance)
    candidates = np.geomspace(3, 100, 60)
    gammas = np.array([lgamma((degrees + rank) / 2) - lgamma(degrees / 2) for degrees in candidates])
    misfit = np.log1p(squared_distance / (candidates[:, None] - 2)).mean(axis=1)
    log_likelihood = gammas - rank / 2 * np.log(candidates - 2) - (candidates + rank) / 2 * misfit
    return float(candidates[np.argmax(log_likelihood)])


def matrix_power(covariance: np.ndarray, power: float) -> np.ndarray:
    """Raise symmetric matrices, (..., n, n), to a power. Zero eigenvalues stay zero, as in a pseudo-inverse."""
    values, vectors = np.linalg.eigh(covariance)
    is_positive = values > 1e-12 * values[..., -1:]
    scaled = np.where(is_positive, np.where(is_positive, values, 1) ** power, 0)
    return (vectors * scaled[..., None, :]) @ vectors.swapaxes(-1, -2)


class Prior:
    """The means toward which the historical ones are shrunk: risk_free + k × `premium`, for one number k.

    `premium` is each asset's risk premium as a multiple of the reference portfolio's. The prior's name sets it:

    - "average": 1, so that all assets have the same mean.
    - "equal_sharpe": in proportion to volatility, so that all assets have the same Sharpe ratio.
    - "reference": the asset's beta to the reference portfolio, so that no other mix has a higher Sharpe ratio.
    """

    def __init__(self, name: str, covariance: np.ndarray, weights: np.ndarray, risk_free: float) -> None:
        """`covariance` is (assets, assets). `weights` are those of the reference portfolio, and sum to 1."""
        self.weights, self.risk_free = weights, risk_free
        self.reference_volatility = float(np.sqrt(max(weights @ covariance @ weights, 1e-18)))
        volatilities = np.sqrt(np.maximum(np.diag(covariance), 1e-18))
        premiums = {
            "average": np.ones(len(weights)),
            "equal_sharpe": volatilities / (weights @ volatilities),
            "reference": covariance @ weights / self.reference_volatility**2,
        }
        if name not in premiums:
            raise InputError(f"mean_prior: '{name}' is unknown; {nearest(str(name), premiums)}")
        self.premium = premiums[name]
        self._unit = 1 if name == "average" else volatilities  # in which an asset's distance from the prior is measured

    def fitted_to(self, means: np.ndarray) -> np.ndarray:
        """Return the prior's means, (..., assets), with the k at which the reference portfolio keeps its mean."""
        return self.risk_free + (means @ self.weights - self.risk_free)[..., None] * self.premium

    def noise_share(self, history: np.ndarray) -> float:
        """Return the James-Stein shrinkage: the share of the sample means' distance from the prior that is noise."""
        periods, assets = history.shape
        distance = (history - self.fitted_to(history)) / self._unit
        noise = distance.var(axis=0, ddof=1).sum() / periods / max(assets - 1, 1)  # fitting k takes one dimension
        return float(min(max(assets - 3, 0) * noise / max((distance.mean(axis=0) ** 2).sum(), 1e-300), 1))


def with_views(means: np.ndarray, covariance: np.ndarray, views: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """Return the Black-Litterman posterior means. `views` holds NaN for each asset without a view.

    A single view moves its asset's mean the share `confidence` of the way to the view. Each other asset's mean moves by
    that amount times its beta to the viewed asset.
    """
    viewed = np.flatnonzero(np.isfinite(views) & (confidence > 0))
    covariance = covariance + 1e-10 * np.eye(len(means))  # so that a riskless asset can have a view too
    view_variance = np.diag(covariance)[viewed] * (1 / confidence[viewed] - 1)
    among_the_viewed = covariance[np.ix_(viewed, viewed)] + np.diag(view_variance)
    return means + covariance[:, viewed] @ np.linalg.solve(among_the_viewed, (views - means)[viewed])
