import pyomo.environ as pyo


def edit(stage):
    # The peak is a state, which must be at least its earlier value and at least the present wealth.
    peak = stage.carry("peak", initial=1.0)
    stage.peak_stays = pyo.Constraint(expr=peak.after >= peak.before)
    stage.peak_rises = pyo.Constraint(expr=peak.after >= stage.wealth)
    stage.drawdown = pyo.Constraint(expr=stage.wealth >= 0.94 * peak.before)
