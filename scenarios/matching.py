"""Giving a few drawn outcomes the moments of the model that they were drawn from."""

from collections.abc import Sequence

import numpy as np

from .errors import some_of, warn
from .estimates import matrix_power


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
