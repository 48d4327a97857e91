"""Reading the tax brackets off some decisions: how much income each rate takes, and the rate on the last unit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..lp.compiled import Compiled
from ..portfolio.columns import bracket_columns
from ..simulation.simulator import Visits
from ..simulation.valuation import outputs_of

AT_THE_EDGE = 1e-4  # of initial wealth; decisions are no more exact, so a bracket with less is not reached


class Brackets(NamedTuple):
    """The income of some decisions of one date, in money. The first rate is 0."""

    income: pd.DataFrame  # a row for each decision, and a column for each rate
    marginal_rate: np.ndarray  # (decisions,)

    @classmethod
    def of(cls, model: Compiled, period: int, visited: Visits) -> "Brackets":
        columns, unit = bracket_columns(model.stages[period]), model.problem.wealth
        taxed = unit * visited.decisions[:, list(columns.values())]
        untaxed = np.maximum(outputs_of(model, period, visited)["ordinary income"] - taxed.sum(axis=1), 0)
        marginal_rate = ((taxed > AT_THE_EDGE * unit) * list(columns)).max(axis=1, initial=0)
        return cls(pd.DataFrame(np.column_stack([untaxed, taxed]), columns=[0.0, *columns]), marginal_rate)
