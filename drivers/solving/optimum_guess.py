"""Finding where a problem's solution lies, for models whose tangents are fixed beforehand."""

import contextlib
from typing import Any

import numpy as np

from ..lp.compiled import Compiled
from ..runtime.errors import Infeasible
from ..runtime.options import Options
from ..simulation.plan import hold
from .job import find_finished_answer


def states_at_the_optimum(model: Compiled, comm: Any = None) -> np.ndarray:
    """Return the optimal states after trading, (decision nodes, states), or those of no trades if there is no optimum.

    A model of an infeasible problem is worth having, to look for the cause in another solver.
    """
    after, options = hold(model), Options(method="ef") if model.integer else Options(method="adp", gap_bp=0.1)
    with contextlib.suppress(Infeasible):
        plan = find_finished_answer(model.problem, options, comm).plan
        assert plan is not None
        after[:, : plan.shape[1]] = plan / model.problem.wealth
    return after
