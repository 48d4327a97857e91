"""Estimates of the moments and tails of returns."""

from math import lgamma

import numpy as np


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
