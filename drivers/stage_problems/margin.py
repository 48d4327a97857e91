"""Keeping a policy a little inside the feasibility cuts.

Feasibility cuts describe the feasible states from outside, so a state that just meets them may still be infeasible. An
optimal decision goes right up to them. The policy therefore steps back from each optimal decision until every outcome
has a small share of wealth to spare. The cuts and the bound are those of the problem without this margin.
"""

import numpy as np

from ..lp.stage import FEASIBLE
from ..values.cut_table import height
from .expected_value import ExpectedValue
from .stage_lp import MarginLP

_ROUNDS, _CUTS_A_ROUND = 10, 6
_ENOUGH = 0.99  # of the margin that is wanted


def margin_after(period: int, periods: int, margin: float) -> float:
    """Return the margin for the outcomes of a period. It falls over time, so that each date may use up a part."""
    return margin * (periods - 1 - period) / max(periods - 1, 1)


def with_margin(future: ExpectedValue, decisions: np.ndarray, margin: float) -> np.ndarray:
    """Return the nearest decisions, (nodes, columns), whose outcomes have a share `margin` of wealth to spare.

    Where the rules leave less room than that, the decision keeps as much as it can.
    """
    if not (margin and future.has_feasibility_cuts):
        return decisions
    stage, states = future.stage, len(future.stage.after)
    wanted = margin * np.abs(decisions[:, : future.money_states]).sum(axis=1)
    at_first = _spare(future, decisions)
    if not len(short := np.flatnonzero(at_first < _ENOUGH * wanted)):
        return decisions
    lp, moved, lacking = MarginLP(stage, decisions[short]), decisions[short], np.arange(len(short))
    for _ in range(_ROUNDS):
        cuts = future.nearest_feasibility_cuts(moved[lacking][:, stage.after], _CUTS_A_ROUND)
        problems, cuts = np.repeat(lacking, cuts.shape[1]), cuts.reshape(-1, states + 1)
        lp.add(problems, cuts, _slope_in_money(future, cuts), wanted[short][problems])
        moved, shortfall = lp.solve()
        if not len(lacking := np.flatnonzero(_spare(future, moved) < _ENOUGH * wanted[short] - shortfall)):
            break
    moved = stage.mended(moved, decisions[short, :states])
    is_safer = stage.allows(moved) & (_spare(future, moved) > at_first[short])
    is_safer &= future.at(moved[:, stage.after]).shortfall <= FEASIBLE / 100  # the utility's floor counts there too
    decisions = decisions.copy()
    decisions[short[is_safer]] = moved[is_safer]
    return decisions


def _spare(future: ExpectedValue, decisions: np.ndarray) -> np.ndarray:
    """Return (nodes,) the money that each decision could lose before its worst outcome broke a feasibility cut."""
    after = decisions[:, future.stage.after]
    cuts = future.nearest_feasibility_cuts(after, _CUTS_A_ROUND)
    return (height(cuts, after[:, None]) / _slope_in_money(future, cuts)).min(axis=1)


def _slope_in_money(future: ExpectedValue, cuts: np.ndarray) -> np.ndarray:
    """A cut on carried states alone gets a small slope, and so a small margin."""
    return np.maximum(np.abs(cuts[..., : future.money_states]).max(axis=-1), 1e-3)
