import pyomo.environ as pyo

LIABILITY = 100_000_000
PAID_A_YEAR = 0.04  # of the liability
FUNDING_FLOOR = 1.0


def edit(stage):
    # Each contribution buys rights of the same amount. Wages include inflation, so the state is nominal.
    initial = LIABILITY / stage.initial_wealth
    liability = stage.carry("liability", initial, growth="wages", flow="contributions", nominal=True)
    stage.other_costs += PAID_A_YEAR * liability.before
    stage.benefits_paid = pyo.Constraint(expr=liability.after == (1 - PAID_A_YEAR) * liability.before)

    stage.funding_floor = pyo.ConstraintList()
    for outcome in stage.outcomes:
        stage.funding_floor.add(outcome.wealth >= FUNDING_FLOOR * outcome.before(liability))
