import pyomo.environ as pyo


def edit(stage):
    if stage.period == 0:  # Today's wealth is 1, so a binary variable is a large enough cap on a holding.
        stage.held = pyo.Var(stage.assets, within=pyo.Binary)
        stage.only_if_held = pyo.Constraint(stage.assets, rule=lambda _, a: stage.holding[a] <= stage.held[a])
        stage.at_most = pyo.Constraint(expr=sum(stage.held.values()) <= 3)
