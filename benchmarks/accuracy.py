"""The errors that the manual reports: of savers and retirees against grids, and of the outlook against plain paths."""

import itertools
import sys
import tempfile
from pathlib import Path

import instances
import numpy as np
import pandas as pd
from hedgetree.drivers import Options, solve
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Assumptions
from scipy.optimize import minimize

sys.path.append(str(instances.ROOT / "tests"))
from support import CASES, EXPECTED, GRID_WEIGHTS, hedgetree, summary

YEARS, RISK_AVERSION, INTEREST, GOAL = 30, 4, 0.01, 2.0
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def errors_against_the_grid(name: str, problem: Problem, method: str, ranks: int) -> tuple[float, float, float]:
    """The gap and the value's error, in basis points, and the distance of today's weights."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = "--method", method, "--gap-bp", problem.periods, "--out", folder, "--no-report"
        hedgetree("solve", CASES / name / "problem.toml", *arguments, ranks=ranks)
        written, bound = summary(Path(folder)), pd.read_csv(Path(folder) / "iterations.csv")["bound"].iloc[-1]
    assert written["status"] == "converged" and bound >= EXPECTED[name], (name, method, ranks)
    distance = np.abs(pd.Series(written["first_stage"]) / problem.wealth - GRID_WEIGHTS[name]).sum()
    return written["gap_bp"], 1e4 * abs(written["certainty_equivalent"] / EXPECTED[name] - 1), distance


def savers_and_retirees() -> None:
    for name in GRID_WEIGHTS:
        problem = instances.make(f"case:{name}", None)
        runs = itertools.product(("ph-adp", "adp"), (1, 2))
        gap, error, distance = np.max([errors_against_the_grid(name, problem, *run) for run in runs], axis=0)
        print(f"| `{name}` | {problem.periods} bp | {gap:.1f} bp | {error:.1f} bp | {distance:.3f} |")


def final_wealth_at_constant_weights(problem: Problem) -> np.ndarray:
    """Of a million paths. Each year has weights of its own, the best for that year's outcomes alone."""
    wealth, random = np.ones(1_000_000), np.random.default_rng(0)
    for returns, chances in zip(problem.scenarios.returns, problem.scenarios.probabilities, strict=True):
        wealth *= random.choice(best_growth(returns, chances), len(wealth), p=chances)
    return wealth


def best_growth(returns: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """By outcome, under the weights that are best for one year. `returns` is (outcomes, assets)."""

    def growth(weights: np.ndarray) -> np.ndarray:
        return 1 + INTEREST + (returns - INTEREST) @ weights

    best = minimize(
        lambda weights: chances @ growth(weights) ** (1 - RISK_AVERSION),
        x0=[0.3, 0.3],
        bounds=[(0, 1)] * 2,
        constraints={"type": "ineq", "fun": lambda weights: 1 - weights.sum()},
        tol=1e-14,
    )
    return growth(best.x)


def outlook() -> None:
    market = Assumptions({"stocks": 0.07, "bonds": 0.03}, {"stocks": 0.17, "bonds": 0.06}, 0.1, period="year")
    plan = {"of": "final_wealth", "period": "year", "risk_free": INTEREST, "goal": GOAL}
    problem = Problem(scenarios=market.lattice(YEARS), utility=PowerUtility(RISK_AVERSION), cash=1, **plan)
    wealth = final_wealth_at_constant_weights(problem)
    true_range, true_chance = [wealth.mean(), *np.quantile(wealth, QUANTILES)], np.mean(wealth < GOAL)
    outlooks = [solve(problem, Options(gap_bp=YEARS, seed=seed)).outlook for seed in range(10)]
    errors = pd.DataFrame([own.wealth.iloc[-1] / true_range - 1 for own in outlooks])
    mean, *quantiles = np.sqrt((errors**2).mean())
    print(f"| mean wealth | {mean:.1%} |")
    print(f"| its 5%, 25%, 50%, 75% and 95% quantiles | {min(quantiles):.1%} to {max(quantiles):.1%} |")
    error = np.sqrt(np.mean([(own.below_goal - true_chance) ** 2 for own in outlooks]))
    print(f"| a chance of {true_chance:.1%} of ending below a goal | {100 * error:.1f} points |")


if __name__ == "__main__":
    savers_and_retirees()
    outlook()
