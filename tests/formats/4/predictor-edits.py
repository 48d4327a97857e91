import pyomo.environ as pyo


def edit(stage):
    stage.liking = pyo.Objective(expr=0.002 * stage.cash, sense=pyo.maximize)
