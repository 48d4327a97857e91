import pyomo.environ as pyo
from hedgetree.models import LogUtility, PowerUtility


def edit(stage):
    stage.grant = pyo.Var(bounds=(0, 0.1 if stage.markov_state == "calm" else 0.05))
    stage.other_costs += stage.length * stage.grant
    stage.add_utility(stage.grant, LogUtility(), weight=0.05 * stage.length)
    stage.report("grant", stage.grant)


def edit_horizon(horizon):
    horizon.add_utility(horizon.wealth, PowerUtility(3))
    horizon.report("left", horizon.wealth)
