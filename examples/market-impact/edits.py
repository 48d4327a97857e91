from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

IMPACT = 0.05  # a trade of q times initial wealth moves its price by IMPACT × q, and so costs IMPACT × q²
SIZES = np.linspace(0, 1, 21) ** 2  # the cost is exact at these, and a little too high between them


def edit(stage):
    # A convex cost needs no integers: it lies above each of its chords, and the optimum keeps it on the highest.
    stage.impact = pyo.Var(stage.assets, within=pyo.NonNegativeReals)
    stage.impact_chords = pyo.ConstraintList()
    for asset in stage.assets:
        traded = stage.buy[asset] + stage.sell[asset]
        for low, high in pairwise(SIZES):
            stage.impact_chords.add(stage.impact[asset] >= IMPACT * ((low + high) * traded - low * high))
    stage.other_costs += sum(stage.impact.values())
