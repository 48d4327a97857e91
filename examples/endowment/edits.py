"""An endowment with private equity, a smoothed spending rule, and returns that can be predicted in part.

All numbers are invented. Run it with:  mpiexec -n 2 python examples/endowment/run.py
"""

import itertools

import numpy as np
import pyomo.environ as pyo
from hedgetree.drivers import Options, solve
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Lattice, MarkovStates

UTILITY, DISCOUNT = PowerUtility(4), 0.97
SPENDING_RATE, SMOOTHING = 0.045, 0.7
CALLED, PAID_OUT = 0.3, 0.2  # a year: the share of commitments that funds call, and of holdings that they pay out
SECONDARY_DISCOUNT, MOST_COMMITMENT = 0.2, 0.12

# The market is in one of nine states, each with a log dividend yield, less its mean, and a real interest rate.
YIELDS = {"dear": -0.3, "fair": 0.0, "cheap": 0.3}
RATES = {"low rates": -0.005, "usual rates": 0.01, "high rates": 0.025}
# The shocks are to stocks, the dividend yield, the interest rate and private equity.
CORRELATIONS = np.array([[1, -0.8, 0, 0.7], [-0.8, 1, 0, -0.55], [0, 0, 1, 0], [0.7, -0.55, 0, 1]])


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


def perpetuity(horizon):
    """After the horizon, the endowment spends the usual share of its final wealth every year, for ever."""
    all_later_years = DISCOUNT**horizon.periods / (1 - DISCOUNT)
    horizon.add_utility(SPENDING_RATE * horizon.wealth, UTILITY, weight=all_later_years)


def market(years, outcomes=24, seed=0):
    """Return a lattice in which the dividend yield predicts stocks' returns, and both predictors revert to the mean."""
    draws = np.random.default_rng(seed).standard_normal((outcomes, len(CORRELATIONS)))
    draws -= draws.mean(axis=0)
    independent = np.linalg.solve(np.linalg.cholesky(draws.T @ draws / outcomes), draws.T)
    of_stocks, of_yield, of_rate, of_private = np.linalg.cholesky(CORRELATIONS) @ independent

    def nearest(values, levels):
        return np.abs(values[:, None] - list(levels.values())).argmin(axis=1)

    returns, transitions = [], []
    for state, (dividend_yield, rate) in enumerate(itertools.product(YIELDS.values(), RATES.values())):
        equity = rate + 0.035 + 0.08 * dividend_yield
        stocks, private = equity + 0.16 * of_stocks, equity + 0.015 + 0.22 * of_private
        bonds, bills = rate + 0.01 - 0.06 * of_rate, np.full(outcomes, rate)
        returns.append(np.expm1(np.column_stack([stocks, bonds, private, bills])))
        next_yield = nearest(0.88 * dividend_yield + 0.15 * of_yield, YIELDS)
        next_rate = nearest(0.01 + 0.75 * (rate - 0.01) + 0.01 * of_rate, RATES)
        transitions += [(state, next_state) for next_state in len(RATES) * next_yield + next_rate]

    names = tuple(f"{prices}, {rates}" for prices, rates in itertools.product(YIELDS, RATES))
    states = MarkovStates(names, (np.array(transitions),) * years, today="fair, usual rates")
    probabilities = (np.full(len(transitions), 1 / outcomes),) * years
    return Lattice(("stocks", "bonds", "private"), probabilities, (np.vstack(returns),) * years, ("bills",), states)


def endowment(scenarios):
    costs = {"stocks": 0.002, "bonds": 0.001}
    return Problem(
        scenarios=scenarios,
        utility=UTILITY,
        of="spending",
        discount=DISCOUNT,
        holdings={"stocks": 550e6, "bonds": 250e6, "private": 200e6},
        buy_cost=costs,
        sell_cost=costs,
        period="year",
        risk_free="bills",
        edits=[private_equity, smoothed_spending],
        horizon_edits=[perpetuity],
    )


if __name__ == "__main__":
    result = solve(endowment(market(years=10)), Options(yearly_gap_bp=1), progress=print)
    result.write("result")
