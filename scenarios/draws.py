"""Outcomes that are drawn like a history's periods, and then given a model's moments.

A *column* is an asset or a series, in that order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from . import estimates
from .errors import some_of, warn
from .estimates import matrix_power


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


def match_moments(deviations: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(nodes, branches, columns) with these variances; and covariances too, which takes more branches than columns."""
    _, branches, columns = deviations.shape
    spread = np.sqrt(np.diag(covariance))
    scores = deviations / np.maximum(deviations.std(axis=1, keepdims=True), 1e-12)
    varies = spread > 1e-12  # a constant's rounding must not be taken for a direction of risk
    if branches > columns:
        scores *= varies
        correlation = np.outer(varies, varies) * covariance / np.maximum(np.outer(spread, spread), 1e-24)
        whiten = matrix_power(scores.swapaxes(1, 2) @ scores / branches, -0.5)
        scores = scores @ whiten @ matrix_power(correlation, 0.5)
    return scores * spread


def warn_of_lost_volatility(outcomes: np.ndarray, spread: np.ndarray, names: Sequence[str]) -> None:
    """`outcomes`, (nodes, branches, columns), should have the standard deviations `spread`."""
    kept = np.where(spread > 1e-9, outcomes.std(axis=1).min(axis=0) / np.maximum(spread, 1e-9), 1)
    if kept.min() < 0.98:
        assets = some_of(f"{names[k]} ({kept[k]:.0%})" for k in np.argsort(kept) if kept[k] < 0.98)
        warn(
            f"at some nodes, {outcomes.shape[1]} outcomes keep only a part of the volatility of {assets}, "
            "so the plan looks safer than it is; use more outcomes, or a shorter period"
        )


def lift_losses(returns: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Each row of `returns` with none below its `lowest`, and the same mean; the same variance too, if that can be."""
    lowest = lowest[:, None]
    mean, spread = returns.mean(axis=1, keepdims=True), returns.std(axis=1, keepdims=True)
    for _ in range(100):  # lift, then spread out again
        returns = np.maximum(returns, lowest)
        scores = (returns - returns.mean(axis=1, keepdims=True)) / np.maximum(
            returns.std(axis=1, keepdims=True), 1e-300
        )
        returns = mean + spread * scores
    too_wide = (mean - returns.min(axis=1, keepdims=True)) / np.maximum(mean - lowest, 1e-12)
    return np.maximum(mean + (returns - mean) / np.maximum(too_wide, 1), -1)
