"""The endowment's private equity, its smoothed spending rule, and what it is worth after the horizon."""

import pyomo.environ as pyo
from hedgetree.models import PowerUtility

UTILITY, DISCOUNT = PowerUtility(4), 0.97  # as in problem.toml
SPENDING_RATE, SMOOTHING = 0.045, 0.7
CALLED, PAID_OUT = 0.3, 0.2  # a year: the share of commitments that funds call, and of holdings that they pay out
SECONDARY_DISCOUNT, MOST_COMMITMENT = 0.2, 0.12


def edit(stage):
    private_equity(stage)
    smoothed_spending(stage)


def private_equity(stage):
    """Private equity cannot be bought at will: the endowment commits money, which the funds call over the years."""
    unfunded = stage.carry("unfunded commitments", initial=0.10)
    stage.commitment = pyo.Var(within=pyo.NonNegativeReals)
    stage.secondary_sale = pyo.Var(within=pyo.NonNegativeReals)
    called, paid_out = CALLED * unfunded.before, PAID_OUT * stage.holding_before["private"]
    stage.calls = pyo.Constraint(expr=stage.buy["private"] == called)
    stage.payouts = pyo.Constraint(expr=stage.sell["private"] == paid_out + stage.secondary_sale)
    stage.still_unfunded = pyo.Constraint(expr=unfunded.after == unfunded.before - called + stage.commitment)
    stage.most_commitment = pyo.Constraint(expr=stage.commitment <= MOST_COMMITMENT * stage.wealth)
    stage.other_costs += SECONDARY_DISCOUNT * stage.secondary_sale
    stage.report("commitment", stage.commitment)
    stage.report("secondary sale", stage.secondary_sale)


def smoothed_spending(stage):
    last = stage.carry("last spending", initial=SPENDING_RATE)
    allowed = SMOOTHING * last.before + (1 - SMOOTHING) * SPENDING_RATE * stage.wealth
    stage.spending_rule = pyo.Constraint(expr=stage.spending <= allowed)
    stage.remembered = pyo.Constraint(expr=last.after == stage.spending)


def edit_horizon(horizon):
    """After the horizon, the endowment spends the usual share of its final wealth every year, for ever."""
    all_later_years = DISCOUNT**horizon.periods / (1 - DISCOUNT)
    horizon.add_utility(SPENDING_RATE * horizon.wealth, UTILITY, weight=all_later_years)
