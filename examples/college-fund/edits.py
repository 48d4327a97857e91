import pyomo.environ as pyo

TUITION = 80_000
REWARD, PENALTY = 1, 4  # for each unit above the tuition, and for each unit below


def edit_horizon(horizon):
    horizon.surplus, horizon.shortfall = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    tuition = TUITION / horizon.initial_wealth
    horizon.goal = pyo.Constraint(expr=horizon.wealth - horizon.surplus + horizon.shortfall == tuition)
    horizon.score = pyo.Objective(expr=REWARD * horizon.surplus - PENALTY * horizon.shortfall, sense=pyo.maximize)
    horizon.report("surplus", horizon.surplus)
    horizon.report("shortfall", horizon.shortfall)
