"""The fund's liability, its sponsor and its objective: discounted final wealth, less contributions and penalties."""

import pyomo.environ as pyo

LIABILITY = 1_050_000_000
BENEFITS, MOST_CONTRIBUTION = 0.045, 0.03  # shares of the liability, a year
COST_OF_CONTRIBUTING = 1.3  # the sponsor has other uses for its money
DISCOUNT_RATE = 0.045
PENALTIES = {1.0: 0.15, 0.9: 0.5, 0.8: 1.5}  # below each funding ratio, a further penalty a year on the shortfall


def edit(stage):
    # Amounts are multiples of initial wealth. Between decisions, the liability grows by the series of the same name.
    liability = stage.carry("liability", LIABILITY / stage.initial_wealth, growth="liability")
    benefits = (1 - (1 - BENEFITS) ** stage.length) * liability.before
    stage.benefits_paid = pyo.Constraint(expr=liability.after == liability.before - benefits)

    stage.contribution = pyo.Var(within=pyo.NonNegativeReals)  # a year; all of a period's is paid at its start
    stage.most_contribution = pyo.Constraint(expr=stage.contribution <= MOST_CONTRIBUTION * liability.before)
    paid_in = stage.length * stage.contribution
    stage.other_costs += benefits - paid_in

    cost = COST_OF_CONTRIBUTING * paid_in + penalty(stage, liability.before)
    stage.cost = pyo.Objective(expr=discount(stage) * cost, sense=pyo.minimize)
    stage.report("contribution a year", stage.contribution)
    stage.report("funding ratio", stage.wealth, per=liability.before)


def edit_horizon(horizon):
    liability = horizon.carried["liability"]
    worth = horizon.wealth - penalty(horizon, liability)
    horizon.worth = pyo.Objective(expr=discount(horizon) * worth, sense=pyo.maximize)
    horizon.report("funding ratio", horizon.wealth, per=liability)


def penalty(block, liability):
    """Return the penalty for the period that has just ended, on a stage or at the horizon."""
    if block.period == 0:
        return 0
    block.shortfall = pyo.Var(list(PENALTIES), within=pyo.NonNegativeReals)
    block.falls_short = pyo.Constraint(
        list(PENALTIES), rule=lambda _, ratio: block.shortfall[ratio] >= ratio * liability - block.wealth
    )
    years = block.times[block.period] - block.times[block.period - 1]
    return years * sum(price * block.shortfall[ratio] for ratio, price in PENALTIES.items())


def discount(block):
    return (1 + DISCOUNT_RATE) ** -block.times[block.period]
