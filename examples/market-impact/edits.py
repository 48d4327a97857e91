import numpy as np
import pyomo.environ as pyo

IMPACT = 0.05  # a trade of q times initial wealth moves its price by IMPACT × q, and so costs IMPACT × q²
SIZES = (np.linspace(0, 1.4, 29) ** 2).tolist()  # the cost is exact at these, and a little too high between them


def edit(stage):
    stage.traded, stage.impact = pyo.Var(stage.assets, bounds=(0, SIZES[-1])), pyo.Var(stage.assets)
    stage.trades = pyo.Constraint(stage.assets, rule=lambda _, a: stage.traded[a] == stage.buy[a] + stage.sell[a])
    # With "LB", the impact is at least the curve. A convex curve then needs no integers.
    stage.impact_curve = pyo.Piecewise(
        stage.assets,
        stage.impact,
        stage.traded,
        pw_pts=SIZES,
        f_rule=[IMPACT * q**2 for q in SIZES],
        pw_constr_type="LB",
    )
    stage.other_costs += sum(stage.impact.values())
    stage.report("market impact", sum(stage.impact.values()))
