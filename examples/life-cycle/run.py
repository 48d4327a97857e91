"""Spending and investing from 20 to 100, on risky pay. Run it with:  mpiexec -n 2 python examples/life-cycle/run.py

The model and its figures are those of Cocco, Gomes and Maenhout (2005), for a high-school graduate, in thousands of
1992 dollars. Survival is an illustrative Gompertz curve, in place of their life table.
"""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
from hedgetree.drivers import Options, solve
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Lattice

AGES, LAST_WORKING_AGE = np.arange(20, 101), 65
REPLACEMENT = 0.68212  # the pension, as a share of the last level of pay
PERMANENT, TRANSITORY = np.sqrt(0.0106), np.sqrt(0.0738)  # standard deviations of the shocks to log pay
SURVIVAL = np.exp(-np.diff(np.exp((AGES - 88) / 10)))  # the chance of living through each year


def usual_pay(age):
    working = min(age, LAST_WORKING_AGE)
    pay = np.exp(0.530339 + 0.16818 * working - 0.00323371 * working**2 + 0.000019704 * working**3)
    return pay * (REPLACEMENT if age > LAST_WORKING_AGE else 1)


def year(age):
    """Return the probabilities and outcomes of the year that ends at this age, with three values for each shock."""
    normal = [(-np.sqrt(3), 1 / 6), (0, 2 / 3), (np.sqrt(3), 1 / 6)]
    of_pay = normal if age <= LAST_WORKING_AGE else [(0, 1)]
    probabilities, outcomes = [], []
    for (stock, p), (lasting, q), (passing, r) in itertools.product(normal, of_pay, of_pay):
        level = usual_pay(age) / usual_pay(age - 1) * np.exp(PERMANENT * lasting)
        probabilities.append(p * q * r)
        outcomes.append([0.06 + 0.157 * stock, level - 1, level * np.exp(TRANSITORY * passing) - 1])
    return np.array(probabilities), np.array(outcomes)


def earnings(stage):
    """Add pay as income. Its shocks last, so its level is a carried state, which `cash_flows` could not express."""
    level = stage.carry("level", initial=usual_pay(AGES[0]) / stage.initial_wealth, growth="level growth")
    pay = stage.carry("pay", growth="pay growth")  # the next pay is this year's level, grown by both shocks
    stage.level_stays = pyo.Constraint(expr=level.after == level.before)
    stage.pay_follows = pyo.Constraint(expr=pay.after == level.before)
    stage.other_costs -= pay.before


probabilities, outcomes = zip(*map(year, AGES[1:]), strict=True)
problem = Problem(
    scenarios=Lattice(("stocks",), probabilities, outcomes, series=("level growth", "pay growth")),
    utility=PowerUtility(10),
    of="spending",
    discount=(0.96 * SURVIVAL).tolist(),
    cash=usual_pay(AGES[0]),  # the first year's pay
    period="year",
    risk_free=0.02,
    edits=[earnings],
)

if __name__ == "__main__":
    result = solve(problem, Options(gap_bp=10), progress=print)
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0":
        print(f"Spend {result.spending:.2f} of {problem.wealth:.2f}. Spending by age:")
        print(result.outlook.spending.set_axis(AGES[:-1]).iloc[::10].round(1))
        result.write("result")
