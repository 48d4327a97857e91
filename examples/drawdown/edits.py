import pyomo.environ as pyo


def edit(stage):
    peak = stage.carry("peak", initial=1.0)
    stage.peak_stays = pyo.Constraint(expr=peak.after >= peak.before)
    stage.peak_rises = pyo.Constraint(expr=peak.after >= stage.wealth)
    stage.drawdown = pyo.Constraint(expr=stage.wealth >= 0.94 * peak.before)
