"""Outcomes that are drawn like a history's periods, and then given a model's moments.

A *column* is an asset or a series, in that order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from . import estimates
from .matching import lift_losses, match_moments, warn_of_lost_volatility


class Surprises(ABC):
    """Where the distances of returns from their means come from."""

    @abstractmethod
    def draw(self, random: np.random.Generator, nodes: int, branches: int) -> np.ndarray:
        """(nodes, branches, columns)"""

    @property
    def distinct(self) -> float:
        """The most draws that can differ."""
        return math.inf


class PastSurprises(Surprises):
    """The past periods themselves."""

    def __init__(self, history: np.ndarray, noise_share: float = 0.0) -> None:
        """`noise_share` of the variance is independent noise, for a history that spans too few directions."""
        self._deviations, self._noise_share = history - history.mean(axis=0), noise_share

    def draw(self, random: np.random.Generator, nodes: int, branches: int) -> np.ndarray:
        draws = self._deviations[_pick(random, len(self._deviations), nodes, branches)]
        if not self._noise_share:
            return draws
        noise = random.standard_normal(draws.shape) * self._deviations.std(axis=0)
        return np.sqrt(1 - self._noise_share) * draws + np.sqrt(self._noise_share) * noise

    @property
    def distinct(self) -> float:
        return math.inf if self._noise_share else len(self._deviations)


class StudentSurprises(Surprises):
    """A multivariate Student t, with the history's tails."""

    def __init__(self, history: np.ndarray, covariance: np.ndarray, assets: int) -> None:
        # Beside a series of money, the variance of returns would be lost in rounding.
        self._unit = np.where(np.arange(len(covariance)) < assets, 1, np.maximum(history.std(axis=0), 1))
        in_units = covariance / np.outer(self._unit, self._unit)
        self._tail = estimates.degrees_of_freedom(history / self._unit, in_units)
        self._root = estimates.matrix_power(in_units, 0.5)

    def draw(self, random: np.random.Generator, nodes: int, branches: int) -> np.ndarray:
        scale = np.sqrt((self._tail - 2) / random.chisquare(self._tail, (nodes, branches, 1)))
        return scale * random.standard_normal((nodes, branches, len(self._unit))) @ self._root * self._unit


class LossLimits:
    """Draws that lose nearly everything, as history never did, are lifted to half of what its worst period left."""

    def __init__(self, history: np.ndarray, mean: np.ndarray, assets: int) -> None:
        self.ruinous = np.minimum(history.min(axis=0) - 1e-9, -0.98).clip(-1)  # (columns,)
        self.ruinous[assets:] = -np.inf
        self.worst_allowed = (np.minimum(history.min(axis=0), mean) - 1) / 2


def with_moments(
    surprises: np.ndarray, mean: np.ndarray, covariance: np.ndarray, limits: LossLimits, names: Sequence[str]
) -> np.ndarray:
    """Returns, (nodes, branches, columns). A lone branch stays a plain draw, as matching would make it the mean."""
    if surprises.shape[1] == 1:
        return np.where(mean + surprises < limits.ruinous, limits.worst_allowed, mean + surprises)
    returns = mean + match_moments(surprises - surprises.mean(axis=1, keepdims=True), covariance)
    node, asset = np.nonzero(returns.min(axis=1) < limits.ruinous)
    if len(node):
        returns[node, :, asset] = lift_losses(returns[node, :, asset], limits.worst_allowed[asset])
    warn_of_lost_volatility(returns, np.sqrt(np.diag(covariance)), names)
    return returns


def _pick(random: np.random.Generator, count: int, nodes: int, branches: int) -> np.ndarray:
    """(nodes, branches) rows of history. A node repeats none before it has used them all."""
    rounds, rest = divmod(branches, count)
    whole = np.tile(np.arange(count), (nodes, rounds))
    if not rest:
        return whole
    per_shuffle = count // rest
    shuffles = random.permuted(np.tile(np.arange(count), (math.ceil(nodes / per_shuffle), 1)), axis=1)
    return np.hstack([whole, shuffles[:, : per_shuffle * rest].reshape(-1, rest)[:nodes]])
