"""From the scenarios' average to decisions that can be carried out."""

import numpy as np

from ..convergence.run import Run
from ..lp.projection import Projection
from ..simulation.plan import Plan
from ..values.value_function import ValueFunction

_DUST = 2e-3  # of wealth


class Consensus:
    """Averages below the root need not balance cash, and none need be whole. So the nearest feasible plan is taken."""

    def __init__(self, run: Run, periods: int, function: ValueFunction) -> None:
        self._ranks, self._dynamics = run.ranks, run.model.dynamics
        if run.ranks.rank == 0:
            self._projection = Projection(run.model, periods, function.keep_feasible)

    def nearest(self, average: np.ndarray, todays: np.ndarray) -> Plan:
        """To `average`, (nodes, states). `todays`, (scenarios, states), are the first decisions behind it."""
        target, assets = average.copy(), slice(self._dynamics.cash)
        target[0, assets] = without_dust(average[0, assets], todays[:, assets], self._dynamics.initial[assets])
        return self._ranks.on_first(lambda: self._projection.nearest(target))


def without_dust(mean: np.ndarray, holdings: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Today's mean holdings, less the tiny trades and leftovers that are smaller than the scenarios' disagreement."""
    noise = np.minimum(2 * np.ptp(holdings, axis=0), _DUST) + 1e-12
    cleaned = np.where(np.abs(mean - held) < noise, held, np.where(np.abs(mean) < noise, 0, mean))
    traded = np.abs(cleaned) * (cleaned != held)
    if traded.any():  # the other trades make up the difference
        cleaned += (mean.sum() - cleaned.sum()) * traded / traded.sum()
    return cleaned
