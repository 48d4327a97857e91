"""The value of a lattice's policy, from a forward pass."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ..lp.compiled import Compiled
from ..lp.plan import earned
from .forward_pass import Visits


def exact_value(model: Compiled, visits: Sequence[Visits]) -> float:
    """The certainty equivalent, under the exact utility, from a visit to every node of each date from today on."""
    wealth, weights, reward = [], [], 0.0
    for period, own in enumerate(visits):
        reward += own.weight @ earned(model, period, own.decisions)
        if weight := model.objective.weights[period + 1]:
            amounts, probability = next_wealth(model, period, own)
            wealth.append(amounts)
            weights.append(weight * probability)
    return model.objective.certainty_equivalent(np.concatenate(wealth), np.concatenate(weights), reward)


def next_wealth(model: Compiled, period: int, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
    """(nodes × outcomes,) wealth at the end of a period, and its probability."""
    lattice, dynamics, money = model.lattice, model.dynamics, slice(model.dynamics.cash + 1)
    after = visits.decisions[:, model.stages[period].after[money]]
    growth = dynamics.growth(lattice.returns[period])[:, money]  # (outcomes, assets + 1)
    wealth = after @ growth.T + dynamics.wealth(dynamics.flows[period + 1])
    return wealth.ravel(), np.outer(visits.weight, lattice.probabilities[period]).ravel()


def mean_and_upper_limit(sample: np.ndarray) -> tuple[float, float, float]:
    """Mean, standard error, and 95% upper limit. Residuals are skewed, so Student's t takes Johnson's correction."""
    size = max(np.abs(sample).max(), 1e-300)  # cubes could overflow
    sample, count = sample / size, len(sample)
    mean, spread = sample.mean(), sample.std(ddof=1)
    third_moment = ((sample - mean) ** 3).mean()
    skew = max(third_moment / max(spread**3, 1e-300), 0)
    quantile, error = stdtrit(count - 1, 0.95), spread / np.sqrt(count)
    correction = skew * (2 * quantile**2 + 1) / (6 * np.sqrt(count))
    margin = error * (quantile + correction)
    return size * mean, size * error, size * (mean + margin)
