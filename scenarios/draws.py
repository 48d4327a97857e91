"""Random outcomes that resemble a history, adjusted to have a model's means and covariances (moment matching).

A *surprise* is a return minus its mean. The *columns* are the assets, followed by the series.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .errors import some_of, warn
from .estimates import degrees_of_freedom, matrix_power

_ENOUGH_VOLATILITY = 0.98  # outcomes that keep a smaller share of the intended volatility bring a warning
_MEAN_SLACK, _VARIANCE_SLACK = 1e-10, 1e-6  # how readily each moment gives way, where the points cannot match it
_NEWTON_STEPS = 60


# The names of the next two classes are part of a checkpoint's record of its scenarios, so they must not change.
class PastSurprises:
    """Surprises that are resampled from the periods of a history."""

    def __init__(self, history: np.ndarray, noise_share: float = 0.0) -> None:
        """`noise_share` of the variance comes from independent noise, for a history with fewer periods than assets."""
        self._deviations, self._noise_share = history - history.mean(axis=0), noise_share
        self.distinct = math.inf if noise_share else len(history)  # the most draws that can differ

    def draw(self, random: np.random.Generator, nodes: int, branches: int) -> np.ndarray:
        """Return surprises, (nodes, branches, columns)."""
        draws = self._deviations[_pick_periods(random, len(self._deviations), nodes, branches)]
        if not self._noise_share:
            return draws
        noise = random.standard_normal(draws.shape) * self._deviations.std(axis=0)
        return np.sqrt(1 - self._noise_share) * draws + np.sqrt(self._noise_share) * noise


class StudentSurprises:
    """Surprises from a multivariate Student t, whose degrees of freedom are fitted to a history."""

    distinct = math.inf  # the most draws that can differ

    def __init__(self, history: np.ndarray, covariance: np.ndarray, assets: int) -> None:
        # Series are rescaled, or rounding would lose the variance of returns beside that of a series of money.
        self._unit = np.where(np.arange(len(covariance)) < assets, 1, np.maximum(history.std(axis=0), 1))
        in_units = covariance / np.outer(self._unit, self._unit)
        self._degrees = degrees_of_freedom(history / self._unit, in_units)
        self._root = matrix_power(in_units, 0.5)

    def draw(self, random: np.random.Generator, nodes: int, branches: int) -> np.ndarray:
        """Return surprises, (nodes, branches, columns)."""
        scale = np.sqrt((self._degrees - 2) / random.chisquare(self._degrees, (nodes, branches, 1)))
        return scale * random.standard_normal((nodes, branches, len(self._unit))) @ self._root * self._unit


class LossLimits(NamedTuple):
    """Limits on drawn returns, each (columns,). A return below `ruinous` is raised to `worst_allowed`."""

    ruinous: np.ndarray
    worst_allowed: np.ndarray


def loss_limits(history: np.ndarray, mean: np.ndarray, assets: int) -> LossLimits:
    """Return the limits for draws from a history. Series have no limit.

    A draw is ruinous if it loses over 98%, and more than the asset ever lost. Such a draw is raised until it leaves
    half of what the asset's worst period left.
    """
    ruinous = np.minimum(history.min(axis=0) - 1e-9, -0.98).clip(-1)
    ruinous[assets:] = -np.inf
    return LossLimits(ruinous, (np.minimum(history.min(axis=0), mean) - 1) / 2)


def with_moments(
    surprises: np.ndarray, mean: np.ndarray, covariance: np.ndarray, limits: LossLimits, names: Sequence[str]
) -> np.ndarray:
    """Turn surprises into returns, (nodes, branches, columns), that have the given moments at every node.

    A node with one branch keeps its plain draw, because matching would replace that draw by the mean.
    """
    if surprises.shape[1] == 1:
        return np.where(mean + surprises < limits.ruinous, limits.worst_allowed, mean + surprises)
    returns = mean + match_moments(surprises - surprises.mean(axis=1, keepdims=True), covariance)
    node, asset = np.nonzero(returns.min(axis=1) < limits.ruinous)
    if len(node):
        returns[node, :, asset] = _lift_losses(returns[node, :, asset], limits.worst_allowed[asset])
    volatility = np.sqrt(np.diag(covariance))
    kept = np.where(volatility > 1e-9, returns.std(axis=1).min(axis=0) / np.maximum(volatility, 1e-9), 1)
    fault = f"at some nodes, {returns.shape[1]} outcomes keep only a part of the volatility"
    warn_of_lost_volatility(kept, names, fault, "use more outcomes, or a shorter period")
    return returns


def _pick_periods(random: np.random.Generator, count: int, nodes: int, branches: int) -> np.ndarray:
    """Return (nodes, branches) indices among `count` periods. A node repeats no period until it has used them all."""
    rounds, rest = divmod(branches, count)
    full_rounds = np.tile(np.arange(count), (nodes, rounds))
    if not rest:
        return full_rounds
    nodes_per_shuffle = count // rest
    shuffles = random.permuted(np.tile(np.arange(count), (math.ceil(nodes / nodes_per_shuffle), 1)), axis=1)
    return np.hstack([full_rounds, shuffles[:, : nodes_per_shuffle * rest].reshape(-1, rest)[:nodes]])


def normal_scores(random: np.random.Generator, nodes: int, branches: int, columns: int) -> np.ndarray:
    """Draw standard normal scores, (nodes, branches, columns), by Latin hypercube sampling.

    Each column takes one score from each of `branches` equally likely slices of the normal distribution. Where there
    are enough branches, they come in antithetic pairs, so that sampling adds no skew.
    """
    if branches == 1:
        return random.standard_normal((nodes, 1, columns))
    slices = np.array([NormalDist().inv_cdf((k + 0.5) / branches) for k in range(branches)])
    pairs = branches // 2
    if pairs > columns:
        lower = random.permuted(np.broadcast_to(slices[:pairs, None], (nodes, pairs, columns)), axis=1)
        half = lower * random.choice([-1, 1], lower.shape)
        scores = np.hstack([half, np.zeros((nodes, branches % 2, columns)), -half])
    else:
        scores = random.permuted(np.broadcast_to(slices[:, None], (nodes, branches, columns)), axis=1)
    return match_moments(scores, np.eye(columns))


def match_moments(deviations: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Transform zero-mean `deviations`, (nodes, branches, columns), to have the given variances at every node.

    The covariances are matched too if there are more branches than columns. With fewer branches that is impossible.
    """
    _, branches, columns = deviations.shape
    volatility = np.sqrt(np.diag(covariance))
    scores = deviations / np.maximum(deviations.std(axis=1, keepdims=True), 1e-12)
    varies = volatility > 1e-12  # a constant's rounding must not be taken for a direction of risk
    if branches > columns:
        scores *= varies
        correlation = np.outer(varies, varies) * covariance / np.maximum(np.outer(volatility, volatility), 1e-24)
        whiten = matrix_power(scores.swapaxes(1, 2) @ scores / branches, -0.5)
        scores = scores @ whiten @ matrix_power(correlation, 0.5)
    return scores * volatility


def matching_chances(offsets: np.ndarray, covariance: np.ndarray, prior: np.ndarray | None = None) -> np.ndarray:
    """Return probabilities under which some offsets, (points, columns), have mean 0 and this covariance.

    They have the greatest entropy relative to the `prior`, and so are in proportion to prior × exp(λ · each point's
    errors in those moments). Newton's method finds λ.
    """
    logarithms = 0.0 if prior is None else np.log(prior)
    first, second = np.triu_indices(len(covariance))
    errors = np.hstack([offsets, offsets[:, first] * offsets[:, second] - covariance[first, second]])
    slack = np.repeat([_MEAN_SLACK, _VARIANCE_SLACK], [len(covariance), len(first)])

    def dual(multipliers: np.ndarray) -> float:
        return float(np.logaddexp.reduce(logarithms + errors @ multipliers) + slack @ multipliers**2 / 2)

    multipliers = np.zeros(len(slack))
    for _ in range(_NEWTON_STEPS):
        chances = np.exp(logarithms + errors @ multipliers - np.logaddexp.reduce(logarithms + errors @ multipliers))
        missed = chances @ errors
        if np.abs(gradient := missed + slack * multipliers).max() < 1e-9:
            break
        hessian = (errors - missed).T @ (chances[:, None] * (errors - missed)) + np.diag(slack)
        change, before = -np.linalg.solve(hessian, gradient), dual(multipliers)
        while dual(multipliers + change) > before + 1e-14:
            change /= 2
        multipliers += change
    return chances / chances.sum()


def warn_of_lost_volatility(kept: np.ndarray, names: Sequence[str], fault: str, cure: str) -> None:
    """Warn if outcomes understate risk. `kept`, (columns,), is their volatility as a share of the intended one."""
    if too_calm := [f"{names[c]} ({kept[c]:.0%})" for c in np.argsort(kept) if kept[c] < _ENOUGH_VOLATILITY]:
        warn(f"{fault} of {some_of(too_calm)}, so the plan looks safer than it is; {cure}")


def _lift_losses(returns: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Raise each row of `returns`, (rows, branches), to at least its entry in `lowest`, (rows,).

    Each row keeps its mean, and keeps its variance where that is possible.
    """
    lowest = lowest[:, None]
    mean, volatility = returns.mean(axis=1, keepdims=True), returns.std(axis=1, keepdims=True)
    for _ in range(100):  # alternate between clipping the losses and restoring the moments
        clipped = np.maximum(returns, lowest)
        deviations = clipped - clipped.mean(axis=1, keepdims=True)
        returns = mean + volatility * (deviations / np.maximum(clipped.std(axis=1, keepdims=True), 1e-300))
    # A row that is still too low is narrowed around its mean.
    too_wide = (mean - returns.min(axis=1, keepdims=True)) / np.maximum(mean - lowest, 1e-12)
    return np.maximum(mean + (returns - mean) / np.maximum(too_wide, 1), -1)
