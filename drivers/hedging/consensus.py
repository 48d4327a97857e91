"""From the scenarios' average to decisions that can be carried out."""

import numpy as np

from ..adp.value_function import FencedTerm, ValueFunction
from ..lp.batch import Links, Stack
from ..lp.compiled import Compiled
from ..lp.plan import Plan
from ..lp.segments import charge, distance
from ..runtime.errors import Infeasible

_TIE_BREAK = 0.01
_DUST = 2e-3  # of wealth


def without_dust(model: Compiled, average: np.ndarray, decisions: np.ndarray) -> np.ndarray:
    """Today's average, less the tiny trades and leftovers that are smaller than the scenarios' disagreement."""
    assets = slice(model.dynamics.cash)
    held, mean = model.dynamics.initial[assets], average[assets]
    noise = np.minimum(2 * np.ptp(decisions[:, assets], axis=0), _DUST) + 1e-12
    cleaned = np.where(np.abs(mean - held) < noise, held, np.where(mean < noise, 0, mean))
    if (free := (cleaned != held) & (cleaned > 0)).any():  # the other trades make up the difference
        cleaned[free] *= 1 + (mean.sum() - cleaned.sum()) / cleaned[free].sum()
    return np.r_[cleaned, average[assets.stop :]]


class Projection:
    """Averages below the root need not balance cash, and none need be whole. This LP finds the nearest
    holdings that meet every rule, with cash as the remainder."""

    def __init__(self, model: Compiled, periods: int, function: ValueFunction) -> None:
        self._stack = stack = Stack(model, Links.down_to(model.tree, periods))
        cash, initial = model.dynamics.cash, model.dynamics.initial
        self._aimed = np.arange(len(initial)) != cash
        self._distance = distance(stack.program, stack.after[:, self._aimed])
        self._fences = FencedTerm(function, stack, np.arange(len(stack.frontier))) if len(stack.frontier) else None
        # Of equally near plans, take the best rewarded. And never churn money away in order to come nearer.
        costs = _TIE_BREAK * stack.reward_costs()
        dearest = max(model.problem._buy.max(), model.problem._sell.max(), 0.05)
        waste = 0.25 / dearest * stack.weight[:, None] * (np.arange(len(initial)) <= cash)
        before, growth, _ = stack.before(np.arange(len(stack.node)))
        np.add.at(costs, stack.after, waste)
        np.add.at(costs, before, -waste * growth)
        stack.program.set_costs(np.arange(stack.width), costs)
        stack.program.set_bounds(stack.incoming, initial, initial)

    def nearest(self, average: np.ndarray) -> Plan:
        stack, target = self._stack, average[:, self._aimed].ravel()
        self._distance.shape(target, charge(target, np.repeat(stack.weight, self._aimed.sum())))
        while (solution := stack.program.solve()) is not None:
            if self._fences is None or not self._fences.enforce(solution.x):
                return Plan(solution.x[stack.after], stack.rewards(solution.x))
        raise Infeasible
