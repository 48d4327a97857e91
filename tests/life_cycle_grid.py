"""A life of spending with one stock and no costs, by Carroll's endogenous grid. It shares no code with the solver.

Money is in multiples of the level of pay, so cash on hand is the only state. There is no bequest, and no borrowing.
"""

import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np

SAVED = np.r_[0, np.geomspace(1e-4, 400, 1500)]


class Year(NamedTuple):
    """Arrays are by outcome."""

    probability: np.ndarray
    stock: np.ndarray  # gross return
    growth: np.ndarray  # of the level of pay
    pay: np.ndarray  # at the year's end, over the level then
    discount: float


def solve_by_grid(years, interest, aversion, cash):
    """Today's best spending out of `cash`, its share of stocks in the rest, and the certainty equivalent of all."""
    power, weight = 1 - aversion, 1.0
    grid = spending = equivalent = np.array([0, 1e4])  # in the last year, all is spent
    for year in reversed(years[:-1]):

        def arriving(share, year=year):
            gross = interest + share[:, None] * (year.stock - interest)
            return gross, SAVED[:, None] * gross / year.growth + year.pay

        low, high = np.zeros(len(SAVED)), np.ones(len(SAVED))
        for _ in range(30):
            gross, later = arriving(share := (low + high) / 2)
            marginal = year.probability * (year.growth * np.interp(later, grid, spending)) ** -aversion
            more = marginal @ (year.stock - interest) > 0
            low, high = np.where(more, share, low), np.where(more, high, share)
        future = year.discount * weight * (year.growth * np.interp(later, grid, equivalent)) ** power @ year.probability
        free = (year.discount * (marginal * gross).sum(axis=1)) ** (-1 / aversion)  # by Euler's equation
        # With less than the first of those at hand, all is spent.
        bound = free[0] * np.linspace(0.01, 1, 400, endpoint=False)
        spending, grid, weight = np.r_[bound, free], np.r_[bound, free + SAVED], 1 + year.discount * weight
        equivalent = ((spending**power + np.r_[np.full(len(bound), future[0]), future]) / weight) ** (1 / power)
    spent = np.interp(cash, grid, spending)
    return spent, np.interp(cash - spent, SAVED, share), np.interp(cash, grid, equivalent)


def life_cycle_example():
    """The names that its script defines."""
    return runpy.run_path(Path(__file__).parent.parent / "examples" / "life-cycle" / "run.py")


def years_of(problem):
    """Of the life-cycle example, whose columns are the stock, the growth of the level, and pay over the old level."""
    outcomes = zip(problem.scenarios.probabilities, problem.scenarios.returns, problem.discount, strict=True)
    return [Year(p, 1 + r[:, 0], 1 + r[:, 1], (1 + r[:, 2]) / (1 + r[:, 1]), discount) for p, r, discount in outcomes]
