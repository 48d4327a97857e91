"""Projecting onto the feasible decisions: finding the decisions that meet every rule and are nearest to a target."""

from collections.abc import Callable

import numpy as np

from ...models.tolerances import TINY
from ..runtime.errors import Infeasible
from .batch import Batch, Branches
from .compiled import Compiled
from .segments import absolute_cost, distance_terms
from .subproblems import FutureTerm

# These stand against a cost of 1 for a unit of distance from the target.
_ACTION_COST = 0.1  # too little to stop an action that is wanted, and enough that waste never brings a plan nearer
_REWARD_GAIN, _MONEY_GAIN = 0.01, 0.001  # these break ties in whatever the target leaves open


class Projection:
    """An LP over the first periods of the tree, which minimises the distance to given states after the decisions.

    The numeraire takes up what remains, and so has no target, unless there are rewards that it may have paid for.
    """

    def __init__(self, model: Compiled, periods: int, keep_feasible: Callable[[Batch], FutureTerm] | None = None):
        """`keep_feasible` gives the feasibility cuts that stand for the rules of later periods."""
        self._batch = batch = Batch(model, Branches.down_to(model.tree, periods))
        self._future = keep_feasible(batch) if keep_feasible and len(batch.frontier) else FutureTerm()
        numeraire, initial = model.hints.numeraire, model.dynamics.initial
        self._has_target = (np.arange(len(initial)) != numeraire) | model.has_rewards
        self._distance = distance_terms(batch.program, batch.after[:, self._has_target])
        batch.program.set_bounds(batch.incoming, initial, initial)

        costs = batch.reward_costs(np.array([_REWARD_GAIN / max(model.largest_reward(periods), TINY)]))
        costs[batch.after[:, numeraire]] += _MONEY_GAIN * batch.probability
        for period, (stage, columns) in enumerate(zip(batch.stages, batch.columns, strict=True)):
            actions = columns[:, model.hints.action_columns(stage) - len(initial)]
            costs[actions] -= _ACTION_COST * batch.probability[batch.period == period, None]
        batch.program.set_costs(np.arange(batch.width), costs)

    def nearest(self, after: np.ndarray) -> list[np.ndarray]:
        """Return, by period, the feasible decisions whose states are nearest to the target `after`, (nodes, states)."""
        batch, target = self._batch, after[:, self._has_target].ravel()
        self._distance.shape(target, absolute_cost(target, np.repeat(batch.probability, self._has_target.sum())))
        while (solution := batch.program.solve()) is not None:
            if not self._future.enforce(solution):
                return batch.decisions(solution.x)
        raise Infeasible
