"""The last check before a result is given out. It should never fail: if it does, the solver is at fault."""

import math

from ..convergence.bounds import Bounds
from ..lp.compiled import Compiled
from ..runtime.errors import SolverError
from ..simulation.plan import broken_rule, value_of_plan

_ROUNDING = 1e-6  # of wealth


def verify(model: Compiled, bounds: Bounds) -> None:
    """The policy meets the model's own rows, has its value under the exact utility, and is not above the bound."""
    incumbent = bounds.incumbent
    assert incumbent is not None
    allowance = _ROUNDING * max(abs(incumbent.value), bounds.money_value, 1e-3)
    if rule := broken_rule(model, incumbent.plan):
        _refuse(f"its decisions break {rule}")
    if model.lists_every_node:
        exact = value_of_plan(model, incumbent.plan)
        if not abs(exact - incumbent.value) <= allowance:
            _refuse(f"its value is {exact:.9g} by the exact utility, and not {incumbent.value:.9g}")
    surely = min(incumbent.lowest, incumbent.value - 4 * incumbent.error)  # an estimate has sampling error
    if not surely <= bounds.bound + allowance or not math.isfinite(incumbent.value):
        _refuse(f"its value, {incumbent.value:.9g}, is above the bound of {bounds.bound:.9g}")
    if incumbent.value > model.richest_reference and not model.has_rewards:
        _refuse(f"the utility's derivative vanishes past {model.richest_reference:.3g} times initial wealth")


def _refuse(fault: str) -> None:
    raise SolverError(
        f"the answer failed its final check, so none is given: {fault}. Another method may solve this problem, "
        "with a fresh start in place of --resume; if it has edits, scale their constraints near 1"
    )
