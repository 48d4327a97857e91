"""How large states can get under a stage's own rows, which edits may have changed in any way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...models.dynamics import Dynamics
from ...models.tolerances import LP_TOLERANCE, ZERO
from .program import Program, Unbounded
from .segments import selection
from .stage import Stage
from .variants import Variants


class StateRange(NamedTuple):
    """Limits that contain every state that some policy can reach."""

    lower: np.ndarray  # (states,)
    upper: np.ndarray  # (states,)
    total: float  # no reachable state has more money than this in all


def bounded_states(stages: Variants) -> np.ndarray:
    """Say for each state whether it stays finite after any of a date's decisions, from a finite incoming state."""
    if not stages.are_alike and (common := stages.with_common_rows()) and _bounded_states(common).all():
        return np.ones(len(common.after), bool)  # further rows can only narrow the range
    return np.all([_bounded_states(stage) for stage in stages.distinct], axis=0)


def _bounded_states(stage: Stage) -> np.ndarray:
    def directions(limits: np.ndarray) -> np.ndarray:  # along a ray, fixed amounts do not matter
        return np.where(np.isfinite(limits), 0, limits)

    program = Program()
    columns = program.add_columns(len(stage.lower), directions(stage.lower), directions(stage.upper))
    program.add_rows(stage.matrix, directions(stage.row_lower), directions(stage.row_upper))
    program.set_bounds(columns[: len(stage.after)], 0, 0)
    reach = _range_after(program, stage)
    return np.isfinite(reach.lower) & np.isfinite(reach.upper)


def ranges_after(stages: Sequence[Variants], dynamics: Dynamics, returns: Sequence[np.ndarray]) -> list[StateRange]:
    """Return the range of the states after each of some first stages. `returns` has each period's outcomes."""
    before = StateRange(dynamics.initial, dynamics.initial, float(dynamics.total_money(dynamics.initial)))
    ranges = []
    for period, variants in enumerate(stages):
        lower, upper, total = zip(*(_range_from(before, stage) for stage in variants.distinct), strict=True)
        ranges.append(StateRange(np.min(lower, axis=0), np.max(upper, axis=0), max(total)))
        before = range_on_arrival(ranges[-1], dynamics, returns[period], period + 1)
    return ranges


def _range_from(before: StateRange, stage: Stage) -> StateRange:
    """Return the range of the states that a stage can lead to, from any state in the range `before`."""
    program = Program()
    columns = program.add_columns(len(stage.lower), stage.lower, stage.upper)
    program.add_rows(stage.matrix, stage.row_lower, stage.row_upper)
    program.set_bounds(columns[: len(stage.after)], before.lower, before.upper)
    program.add_rows(selection(columns[None, stage.money], len(columns)), -np.inf, before.total + ZERO)
    return _range_after(program, stage)


def range_on_arrival(after: StateRange, dynamics: Dynamics, returns: np.ndarray, date: int) -> StateRange:
    """Return the range of the states at a date, from the range after the last decision and the period's outcomes."""
    growth = np.maximum(dynamics.growth(returns, date), LP_TOLERANCE)  # so that no infinite limit is multiplied by 0
    flow = np.broadcast_to(dynamics.flow(returns, date), growth.shape)  # (outcomes, states)
    owned = after.total - dynamics.total_money(after.lower)  # money's lower limits are 0, or what may be owed
    total = growth[:, dynamics.money].max() * owned + dynamics.total_money(flow).max()
    lower, upper = (growth * after.lower + flow).min(axis=0), (growth * after.upper + flow).max(axis=0)
    return StateRange(lower, upper, float(total))


def _range_after(program: Program, stage: Stage) -> StateRange:
    """Find the range of the states after the decision, by maximising and minimising them over a stage's LP."""

    def highest(columns: np.ndarray, sign: float = 1.0) -> float:
        costs = np.zeros(program.width)
        costs[columns] = sign
        program.set_costs(np.arange(program.width), costs)
        try:
            solution = program.solve()
        except Unbounded:
            return np.inf
        return 0.0 if solution is None else float(costs @ solution.x)  # an infeasible stage is found out when solved

    money, others = np.split(stage.after, [stage.money.stop])
    total = highest(money)
    owed = np.array([0.0 if stage.lower[column] == 0 else max(highest(column, -1), 0.0) for column in money])
    return StateRange(
        np.r_[-owed, [-highest(column, -1) for column in others]],
        np.r_[np.full(len(money), total + owed.sum()), [highest(column) for column in others]],
        total,
    )
