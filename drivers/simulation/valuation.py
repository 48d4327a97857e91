"""The value of a lattice's policy, from a forward pass."""

from collections.abc import Sequence

import numpy as np

from ..adp.forward_pass import Visits
from ..lp.compiled import Compiled
from .plan import earned


def exact_value(model: Compiled, visits: Sequence[Visits]) -> float:
    """The certainty equivalent, under the exact utility, from a visit to every node of each date from today on."""
    objective, terms, reward = model.objective, [], 0.0
    for period, own in enumerate(visits):
        reward += own.weight @ earned(model, period, own.markov, own.decisions)
        spending = model.dynamics.spent(own.decisions[:, model.stages[period].after])
        terms.append((spending, objective.spending_weights[period] * own.weight))
        if weight := objective.weights[period + 1]:
            wealth, probability = next_wealth(model, period, own)
            terms.append((wealth.ravel(), weight * probability.ravel()))
    amounts, weights = np.hstack(terms)
    return objective.value(amounts[weights > 0], weights[weights > 0], reward)


def next_wealth(model: Compiled, period: int, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, outcomes) wealth at the end of a period; and its probability, which is 0 from another Markov state."""
    returns, dynamics, money = model.lattice.returns[period], model.dynamics, slice(model.dynamics.cash + 1)
    after = visits.decisions[:, model.stages[period].after[money]]
    growth = dynamics.growth(returns, period + 1)[:, money]  # (outcomes, assets + 1)
    wealth = after @ growth.T + dynamics.wealth(dynamics.flow(returns, period + 1))
    return wealth, visits.weight[:, None] * model.chain.chances[period][visits.markov]


def mean_and_upper_limit(sample: np.ndarray) -> tuple[float, float, float]:
    """Mean, standard error, and 95% upper limit. Residuals are skewed, so Student's t takes Johnson's correction."""
    from scipy.special import stdtrit  # late, as it slows every start

    size = max(np.abs(sample).max(), 1e-300)  # cubes could overflow
    sample, count = sample / size, len(sample)
    mean, spread = sample.mean(), sample.std(ddof=1)
    third_moment = ((sample - mean) ** 3).mean()
    skew = max(third_moment / max(spread**3, 1e-300), 0)
    quantile, error = stdtrit(count - 1, 0.95), spread / np.sqrt(count)
    correction = skew * (2 * quantile**2 + 1) / (6 * np.sqrt(count))
    margin = error * (quantile + correction)
    return size * mean, size * error, size * (mean + margin)
