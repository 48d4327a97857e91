"""The nearest decisions that meet every rule."""

from collections.abc import Callable

import numpy as np

from ..runtime.errors import Infeasible
from ..simulation.plan import Plan
from .batch import Batch, Branches
from .compiled import Compiled
from .segments import charge, distance
from .subproblems import FutureTerm

# Against a cost of 1 for a unit of distance:
_TRADE_COST = 0.1  # too little to stop a wanted trade, and enough that churning never brings a plan nearer
_TIE_BREAK = 0.01  # for money and rewards that the target leaves open


class Projection:
    """An LP over the first periods of the tree, which seeks given states after trading.

    Cash is what remains, unless edits reward something that cash may have been spent on.
    """

    def __init__(self, model: Compiled, periods: int, keep_feasible: Callable[[Batch], FutureTerm] | None = None):
        """`keep_feasible` gives the feasibility cuts of the periods after those."""
        self._batch = batch = Batch(model, Branches.down_to(model.tree, periods))
        self._future = keep_feasible(batch) if keep_feasible and len(batch.frontier) else FutureTerm()
        cash, initial = model.dynamics.cash, model.dynamics.initial
        self._sought = (np.arange(len(initial)) != cash) | model.has_rewards
        self._distance = distance(batch.program, batch.after[:, self._sought])
        batch.program.set_bounds(batch.incoming, initial, initial)

        largest_reward = max(
            np.abs(stage.reward[:-1]).max() for own in model.variants[:periods] for stage in own.distinct
        )
        costs = batch.reward_costs(np.array([_TIE_BREAK / max(largest_reward, 1e-300)]))
        costs[batch.after[:, cash]] += _TIE_BREAK / 10 * batch.probability
        for period, (stage, columns) in enumerate(zip(batch.stages, batch.columns, strict=True)):
            trades = columns[:, np.r_[stage.buy, stage.sell] - len(initial)]
            costs[trades] -= _TRADE_COST * batch.probability[batch.period == period, None]
        batch.program.set_costs(np.arange(batch.width), costs)

    def nearest(self, after: np.ndarray) -> Plan:
        """To these states after trading, (nodes, states)."""
        batch, target = self._batch, after[:, self._sought].ravel()
        self._distance.shape(target, charge(target, np.repeat(batch.probability, self._sought.sum())))
        while (solution := batch.program.solve()) is not None:
            if not self._future.enforce(solution):
                return Plan.of(batch.model, batch.decisions(solution.x))
        raise Infeasible
