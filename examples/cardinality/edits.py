import pyomo.environ as pyo


def edit(stage):
    if stage.period == 0:  # no holding can exceed today's wealth, which is 1
        stage.held = pyo.Var(stage.assets, within=pyo.Binary)
        stage.only_if_held = pyo.Constraint(stage.assets, rule=lambda _, a: stage.holding[a] <= stage.held[a])
        stage.at_most = pyo.Constraint(expr=sum(stage.held.values()) <= 3)
