"""The ways in which earlier releases drew outcomes. They serve only to resume the checkpoints of those releases."""

from collections.abc import Sequence

import numpy as np

from .draws import LossLimits
from .estimates import matrix_power


def release_1_shrinkage(history: np.ndarray) -> float:
    """Return release 1's automatic shrinkage of means, which was too small by a factor of (assets − 1) / assets."""
    periods, assets = history.shape
    distance = history - history.mean(axis=1, keepdims=True)
    noise = distance.var(axis=0, ddof=1).mean() / periods
    return float(min(max(assets - 3, 0) * noise / max((distance.mean(axis=0) ** 2).sum(), 1e-300), 1))


def release_1_outcomes(
    surprises: np.ndarray, mean: np.ndarray, covariance: np.ndarray, limits: LossLimits, names: Sequence[str]
) -> np.ndarray:
    """Stand in for `draws.with_moments`. Release 1 narrowed an asset's outcomes until none was below −100%."""
    _, branches, assets = surprises.shape
    if branches == 1:
        return np.maximum(mean + surprises, -1)
    deviations, spread = surprises - surprises.mean(axis=1, keepdims=True), np.sqrt(np.diag(covariance))
    scores = deviations / np.maximum(deviations.std(axis=1, keepdims=True), 1e-12)
    if branches > assets:
        correlation = covariance / np.maximum(np.outer(spread, spread), 1e-24)
        scores = scores @ matrix_power(scores.swapaxes(1, 2) @ scores / branches, -0.5) @ matrix_power(correlation, 0.5)
    matched = scores * spread
    too_wide = np.maximum(-matched.min(axis=1, keepdims=True) / np.maximum(1 + mean, 1e-12), 1)
    return np.maximum(mean + matched / too_wide, -1)


def release_2_spread(mean: np.ndarray, volatility: np.ndarray, periods_a_year: int) -> np.ndarray:
    """Stand in for `assumptions.relative_spread`. Release 2 gave each period an equal share of the year's variance."""
    return volatility / np.sqrt(periods_a_year) / (1 + mean) ** (1 / periods_a_year)
