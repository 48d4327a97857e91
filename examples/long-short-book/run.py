"""A 130/30 book with forecasts that fade, market impact, a locked position and a limit on active risk.

All numbers are invented. Run it with:  mpiexec -n 2 python examples/long-short-book/run.py
"""

import numpy as np
import pyomo.environ as pyo
from hedgetree.drivers import Options, solve
from hedgetree.models import Limits, PowerUtility, Problem
from hedgetree.scenarios import Lattice

MOST_SHORT, LENDING_FEE = 0.3, 0.005 / 12
IMPACT = 0.01  # a trade of q, as a multiple of initial wealth, costs IMPACT × q^1.5
TRADE_SIZES = [0, *np.geomspace(0.002, 0.15, 7).tolist(), 1]  # the cost is exact at these, and no trade is larger
ACTIVE_RISK = 0.0046  # the most that the month's return may differ from the index's, on average


def shorting(stage):
    for holding in stage.holding.values():
        holding.setlb(-MOST_SHORT)
    stage.short = pyo.Var(stage.assets, within=pyo.NonNegativeReals)
    stage.is_short = pyo.Constraint(stage.assets, rule=lambda _, stock: stage.short[stock] >= -stage.holding[stock])
    short, invested = sum(stage.short.values()), sum(stage.holding.values()) + stage.cash
    stage.most_short = pyo.Constraint(expr=short <= MOST_SHORT * invested)
    stage.other_costs += LENDING_FEE * short
    stage.report("short book", short, per=invested)


def market_impact(stage):
    stage.traded, stage.impact = pyo.Var(stage.assets, bounds=(0, TRADE_SIZES[-1])), pyo.Var(stage.assets)
    stage.trades = pyo.Constraint(stage.assets, rule=lambda _, a: stage.traded[a] == stage.buy[a] + stage.sell[a])
    stage.impact_curve = pyo.Piecewise(
        stage.assets, stage.impact, stage.traded, pw_pts=TRADE_SIZES, f_rule=impact_of, pw_constr_type="LB"
    )
    stage.other_costs += sum(stage.impact.values())
    stage.report("market impact", sum(stage.impact.values()))


def impact_of(_, stock, size):
    return IMPACT * size**1.5


def active_risk(stage):
    """Limit the mean absolute deviation from an index of equal weights, which is the linear form of tracking error."""
    stage.tilt, invested = pyo.Var(stage.assets), sum(stage.holding.values()) + stage.cash
    stage.is_tilt = pyo.Constraint(
        stage.assets, rule=lambda _, a: stage.tilt[a] == stage.holding[a] - invested / len(stage.assets)
    )
    outcomes = list(stage.outcomes)
    means = {a: sum(outcome.probability * outcome.returns[a] for outcome in outcomes) for a in stage.assets}
    stage.behind, stage.falls_behind = pyo.Var(range(len(outcomes)), within=pyo.NonNegativeReals), pyo.ConstraintList()
    for k, outcome in enumerate(outcomes):
        surprise = sum((outcome.returns[a] - means[a]) * stage.tilt[a] for a in stage.assets)
        stage.falls_behind.add(stage.behind[k] >= -surprise)
    deviation = 2 * sum(outcome.probability * stage.behind[k] for k, outcome in enumerate(outcomes))
    stage.active_risk = pyo.Constraint(expr=deviation <= ACTIVE_RISK * invested)


def market(stocks, months, outcomes, seed=0):
    """Return a lattice with the risks of three factors, in which each stock's forecast halves every two months."""
    random = np.random.default_rng(seed)
    loadings = np.column_stack([random.normal(0.045, 0.01, stocks), random.normal(0, 0.015, (stocks, 2))])
    own_risk = random.uniform(0.03, 0.07, stocks)
    covariance = loadings @ loadings.T + np.diag(own_risk**2)
    usual, forecast = 0.006 * covariance.mean(axis=1) / covariance.mean(), 0.15 * own_risk * random.normal(size=stocks)
    draws = random.standard_normal((outcomes, stocks))
    draws -= draws.mean(axis=0)
    independent = np.linalg.solve(np.linalg.cholesky(draws.T @ draws / outcomes), draws.T)
    surprises = (np.linalg.cholesky(covariance) @ independent).T
    returns = tuple(usual + forecast * 0.5 ** (month / 2) + surprises for month in range(months))
    return Lattice(tuple(f"S{k}" for k in range(stocks)), (np.full(outcomes, 1 / outcomes),) * months, returns)


def book(scenarios):
    return Problem(
        scenarios=scenarios,
        utility=PowerUtility(3),
        of="final_wealth",
        holdings=500e6 / len(scenarios.assets),
        buy_cost=0.0005,
        sell_cost=0.0005,
        edits=[shorting, market_impact, active_risk, Limits(max_turnover=0.5, max_cash=0.01, locked=["S3"])],
    )


if __name__ == "__main__":
    result = solve(book(market(stocks=15, months=4, outcomes=30)), Options(), progress=print)
    result.write("result")
