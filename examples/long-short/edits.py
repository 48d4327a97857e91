import pyomo.environ as pyo

LOAN, SHORT = 0.3, 0.1  # the most that may be owed, in cash and in each asset, as shares of wealth before trading
SPREAD, LENDING_FEE = 0.02 / 12, 0.005 / 12  # monthly: the extra interest on a loan, and the fee on a short position


def edit(stage):
    # A lower bound below 0 allows borrowing or shorting. It is a multiple of initial wealth, and keeps the LP bounded.
    stage.cash.setlb(-1)
    for holding in stage.holding.values():
        holding.setlb(-1)

    stage.loan = pyo.Var(within=pyo.NonNegativeReals)
    stage.short = pyo.Var(stage.assets, within=pyo.NonNegativeReals)
    stage.borrowed = pyo.Constraint(expr=stage.loan >= -stage.cash)
    stage.sold_short = pyo.Constraint(stage.assets, rule=lambda _, a: stage.short[a] >= -stage.holding[a])
    stage.max_loan = pyo.Constraint(expr=stage.loan <= LOAN * stage.wealth)
    stage.max_short = pyo.Constraint(stage.assets, rule=lambda _, a: stage.short[a] <= SHORT * stage.wealth)
    stage.other_costs += SPREAD * stage.loan + LENDING_FEE * sum(stage.short.values())
