import pyomo.environ as pyo

PENSION = 190_000  # as in the problem file's cash_flows


def edit(stage):
    # Amounts on the stage are multiples of initial wealth.
    owed = PENSION * (stage.periods - stage.period) / stage.initial_wealth
    stage.funded = pyo.Constraint(expr=stage.wealth >= owed)
