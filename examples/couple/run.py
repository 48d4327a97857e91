"""A couple of 65 with three accounts. At the first death, their income falls and their brackets halve.

They may buy an annuity today. All numbers are invented, and are after inflation.
Run it with the number of years:  python examples/couple/run.py 35
"""

import dataclasses
import sys

import numpy as np
import pyomo.environ as pyo
from hedgetree.drivers import Options, solve
from hedgetree.models import Account, Income, PowerUtility, Problem, Tax
from hedgetree.scenarios import Assumptions, Lattice, MarkovStates

JOINT_BRACKETS = [(0, 0.10), (23_850, 0.12), (96_950, 0.22), (206_700, 0.24), (394_600, 0.32)]
JOINT = Tax(
    brackets=JOINT_BRACKETS,
    deduction=30_000,
    yields={"stocks": 0.015, "bonds": 0.04},
    gains_rate=0.15,
    gain_share={"stocks": 0.4, "bonds": 0},
    heirs_rate=0.24,
)
SINGLE = dataclasses.replace(JOINT, brackets=[(start / 2, rate) for start, rate in JOINT_BRACKETS], deduction=15_000)
ANNUITY_PRICE = 23.5  # of 1 a year from next year on, for as long as either lives


def edit(stage):
    if stage.markov_state == "one":
        stage.incomes["pension"] *= 2 / 3
        stage.tax_rules = SINGLE

    # The annuity is bought today with untaxed money from the IRA, and its payments are income.
    annuity = stage.carry("annuity")
    stage.premium = pyo.Var(bounds=(0, None if stage.period == 0 else 0))
    stage.bought = pyo.Constraint(expr=annuity.after == annuity.before + stage.premium / ANNUITY_PRICE)
    stage.from_the_ira = pyo.Constraint(expr=stage.premium <= stage.accounts["ira"].withdrawal)
    stage.other_costs += stage.premium - annuity.before
    stage.other_income += annuity.before - stage.premium
    stage.report("annuity premium", stage.premium)


def lives_and_markets(both_live, outcomes, seed):
    """Make a lattice whose states say who lives. `both_live` is that chance by date, given that someone does."""
    market = Assumptions({"stocks": 0.055, "bonds": 0.018}, {"stocks": 0.17, "bonds": 0.06}, 0.1, period="year")
    year, stays = market.lattice(1, outcomes, seed), both_live[1:] / both_live[:-1]
    moves = np.repeat([[0, 0], [0, 1], [1, 1]], outcomes, axis=0)  # from both to both, both to one, and one to one
    chances = tuple(np.kron([stay, 1 - stay, 1], year.probabilities[0]) for stay in stays)
    markov = MarkovStates(("both", "one"), (moves,) * len(stays), today="both")
    return Lattice(year.assets, chances, (np.tile(year.returns[0], (3, 1)),) * len(stays), markov=markov, period="year")


def couple(years, outcomes=10, seed=0):
    ages = 65 + np.arange(years + 1)
    one_lives = np.exp(np.exp((65 - 89) / 9.5) - np.exp((ages - 89) / 9.5))  # Gompertz's law, for each of the two
    someone_lives = 1 - (1 - one_lives) ** 2
    required = (ages >= 73) / np.maximum(26.5 - 0.85 * (ages - 73), 6)
    return Problem(
        scenarios=lives_and_markets(one_lives**2 / someone_lives, outcomes, seed),
        utility=PowerUtility(4),
        of="spending",
        discount=0.98,
        survival=someone_lives[1:] / someone_lives[:-1],  # the last death is taken to be independent of the state
        bequest=16,
        holdings={"stocks": 300_000, "bonds": 200_000},
        accounts={
            "ira": Account("deferred", {"stocks": 550_000, "bonds": 450_000}, required=required),
            "roth": Account("exempt", {"stocks": 150_000, "bonds": 50_000}),
        },
        incomes={"pension": Income(48_000, taxed=0.85)},
        tax=JOINT,
        edits=[edit],
    )


if __name__ == "__main__":
    result = solve(couple(int(sys.argv[1]) if sys.argv[1:] else 35), Options(yearly_gap_bp=1))
    print(result, f"Spend {result.spending:,.0f}.", result.outputs.round().to_string(), sep="\n")
