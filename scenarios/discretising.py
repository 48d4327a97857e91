"""Turning one period of a normal process into the outcomes of a Markov lattice on a grid of its predictors.

From each grid point, the nearest points get probabilities that match the mean and the covariance of the predictors'
next values. The returns are then drawn given each move, so that they too have the right means and covariances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .coverage import Shell
from .draws import matching_chances, normal_scores
from .estimates import matrix_power
from .grid import Grid

_REACH = 2.5  # a move may end so many grid steps from its mean, or so many standard deviations if that is farther
_RARE = 1e-3  # a less likely move is left out


class Step(NamedTuple):
    """One period: (the columns' values, the predictors' next values) = intercept + slopes @ predictors + a shock."""

    intercept: np.ndarray  # (columns + predictors,)
    slopes: np.ndarray  # (columns + predictors, predictors)
    covariance: np.ndarray  # of the normal shock

    @property
    def columns(self) -> int:
        return self.slopes.shape[0] - self.slopes.shape[1]

    def mean(self, predictors: np.ndarray) -> np.ndarray:
        return self.intercept + predictors @ self.slopes.T

    def shocks(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return independent shocks, (count, columns + predictors)."""
        spread = np.sqrt(np.diag(self.covariance))
        scale = np.where(spread > 0, spread, 1)  # a series of money would swamp the returns in rounding
        root = matrix_power(self.covariance / np.outer(scale, scale), 0.5)
        return random.standard_normal((count, len(spread))) @ root * spread


class Moves(NamedTuple):
    """The outcomes of one period from all the states of a grid, with a row for each outcome."""

    probability: np.ndarray
    transitions: np.ndarray  # (outcomes, 2) the state in which it starts, and that in which it ends
    values: np.ndarray  # (outcomes, columns)
    lost_variance: float  # the largest share by which a predictor's variance is missed, from the middle of the grid


def discretised(step: Step, grid: Grid, outcomes: int, seed: int, shell: np.ndarray | None, mass: float) -> Moves:
    """Return about so many outcomes from each grid point. All points use the same draws, so that policies are smooth.

    `shell`, (outcomes, columns), has further shocks for coverage, with the total probability `mass`.
    """
    columns, spread = step.columns, np.sqrt(np.diag(step.covariance))
    scale = np.append(np.where(spread[:columns] > 0, spread[:columns], 1), grid.spacing)
    covariance = step.covariance / np.outer(scale, scale)  # in standard deviations, and in grid steps
    of_columns, cross, of_moves = (
        covariance[:columns, :columns],
        covariance[:columns, columns:],
        covariance[columns:, columns:],
    )
    whiten, parts, errors = matrix_power(of_moves, -0.5), [], []
    for state, mean in enumerate(step.mean(grid.points)):
        offsets = (grid.points - mean[columns:]) / grid.spacing
        ends, chances = _move_chances(offsets, of_moves)
        moves = (offsets[ends] - chances @ offsets[ends]) @ whiten  # with a covariance of I, if the grid allows
        variances, axes = np.linalg.eigh(moves.T @ (chances[:, None] * moves))
        errors.append(np.abs(variances - 1)[-np.linalg.matrix_rank(of_moves) :].max() if of_moves.any() else 0.0)
        explained = moves @ (axes / np.sqrt(np.maximum(variances, 1))) @ axes.T @ whiten @ cross.T
        move, probability, rest = _residuals(
            chances, of_columns - explained.T @ (chances[:, None] * explained), outcomes, seed
        )
        shocks, ends = (explained[move] + rest) * scale[:columns], ends[move]
        if shell is not None:
            implied = (shell / scale[:columns]) @ np.linalg.pinv(of_columns, 1e-9) @ cross * grid.spacing
            shocks, ends = np.vstack([shocks, shell]), np.append(ends, grid.nearest(mean[columns:] + implied))
            probability = np.append((1 - mass) * probability, np.full(len(shell), mass / len(shell)))
            shocks -= probability @ shocks
        parts.append((probability, np.column_stack([np.full(len(ends), state), ends]), mean[:columns] + shocks))
    middle = grid.nearest(grid.points.mean(axis=0)[None])[0]
    probability, transitions, values = map(np.concatenate, zip(*parts, strict=True))
    return Moves(probability, transitions, values, float(errors[middle]))


def _move_chances(offsets: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that may come next, and their probabilities. `offsets` lead from the mean to each state."""
    distance, reach = np.abs(offsets), _REACH * np.sqrt(np.maximum(np.diag(covariance), 1))
    ends = np.flatnonzero((distance <= np.maximum(reach, distance.min(axis=0))).all(axis=1))
    chances = matching_chances(offsets[ends], covariance)
    ends = ends[chances >= _RARE]
    chances = matching_chances(offsets[ends], covariance)
    return ends[chances > _RARE / 100], chances[chances > _RARE / 100] / chances[chances > _RARE / 100].sum()


def _residuals(
    chances: np.ndarray, covariance: np.ndarray, outcomes: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Share the outcomes among the moves, and draw the part of each outcome's shock that its move does not explain.

    Return each outcome's move, its probability, and that part, (outcomes, columns). Outcomes come in antithetic pairs,
    so that this part has mean 0 after every move. Over all outcomes, it has the given `covariance`.
    """
    pairs, columns = np.maximum(np.round(outcomes * chances / 2), 1).astype(int), len(covariance)
    pairs[chances.argmax()] += max(columns + 1 - pairs.sum(), 0)
    likeliest_first = np.argsort(-chances, kind="stable")
    move = np.repeat(likeliest_first, pairs[likeliest_first])
    drawn = normal_scores(np.random.default_rng(seed), 1, 2 * len(move), columns)[0, : len(move)]
    weight = (chances / pairs)[move]
    drawn = drawn @ matrix_power(drawn.T @ (weight[:, None] * drawn), -0.5) @ matrix_power(covariance, 0.5)
    return np.tile(move, 2), np.tile(weight / 2, 2), np.vstack([drawn, -drawn])


def shell_of_shocks(step: Step, is_rate: np.ndarray, assets: int, coverage: float) -> tuple[np.ndarray | None, float]:
    """Return the `shell` and the `mass` for `discretised`. Rules are linear in returns, and not in their logarithms."""

    def draw(count: int, random: np.random.Generator) -> np.ndarray:
        return as_returns(step.shocks(count, random)[:, : step.columns], is_rate)

    shell = Shell(draw, step.columns, assets, coverage)
    return (as_values(shell.outcomes, is_rate) if shell.mass else None), shell.mass


def as_returns(values: np.ndarray, is_rate: np.ndarray) -> np.ndarray:
    """Turn values, (..., columns), into net returns. A rate's value is ln(1 + return), and any other is itself."""
    return np.where(is_rate, np.expm1(np.where(is_rate, values, 0)), values)


def as_values(returns: np.ndarray, is_rate: np.ndarray) -> np.ndarray:
    """Turn net returns into values. This is the inverse of `as_returns`, except that a total loss stays finite."""
    return np.where(is_rate, np.log1p(np.where(is_rate, np.maximum(returns, -1 + 1e-12), 0)), returns)
