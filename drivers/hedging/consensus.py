"""From the scenarios' average to decisions that can be carried out."""

import numpy as np

from ..adp.value_function import FencedTerm, ValueFunction
from ..errors import Infeasible
from ..lp.compiled import Compiled
from ..lp.plan import Plan
from ..lp.segments import charge, distance
from ..lp.stack import Links, Stack

_TIE_BREAK = 0.01


class Projection:
    """Averages below the root need not balance cash, and none need be whole. This LP finds the nearest
    holdings that meet every rule, with cash as the remainder."""

    def __init__(self, model: Compiled, periods: int, function: ValueFunction) -> None:
        self._stack = stack = Stack(model, Links.down_to(model.tree, periods))
        cash, initial = model.dynamics.cash, model.dynamics.initial
        self._aimed = np.arange(len(initial)) != cash
        self._distance = distance(stack.program, stack.after[:, self._aimed])
        self._fences = FencedTerm(function, stack, np.arange(len(stack.frontier))) if len(stack.frontier) else None
        costs = stack.reward_costs()  # of equally near plans, take one that wastes no money and no reward
        costs[stack.after[:, : cash + 1]] += stack.weight[:, None]
        stack.program.set_costs(np.arange(stack.width), _TIE_BREAK * costs)
        stack.program.set_bounds(stack.incoming, initial, initial)

    def nearest(self, average: np.ndarray) -> Plan:
        stack, target = self._stack, average[:, self._aimed].ravel()
        self._distance.shape(target, charge(target, np.repeat(stack.weight, self._aimed.sum())))
        while (solution := stack.program.solve()) is not None:
            if self._fences is None or not self._fences.enforce(solution.x):
                return Plan(solution.x[stack.after], stack.rewards(solution.x))
        raise Infeasible
