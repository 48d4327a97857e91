"""The pension fund's rules, and its economy as a tree of yields, inflation and returns. All numbers are invented."""

import numpy as np
from hedgetree.scenarios import Tree

YEARS = [1, 1, 2, 2, 4]  # the length of each period, as in the example's problem.toml
ASSETS = ["us_equity", "world_equity", "emerging_equity", "property", "credit", "long_bonds", "linkers"]

# These are the rules of examples/pension-fund, for the other statements of the fund. Today's wealth is 1.
WEIGHTS, LIABILITY, COST = np.array([0.25, 0.12, 0.05, 0.08, 0.2, 0.2, 0.1]), 1.05, 0.002
BENEFITS, MOST_CONTRIBUTION, COST_OF_CONTRIBUTING = 0.045, 0.03, 1.3
DISCOUNT, PENALTIES = 1.045 ** -np.cumsum([0, *YEARS]), {1.0: 0.15, 0.9: 0.5, 0.8: 1.5}
GROUPS = {  # each has its assets' places, and its least and greatest weight
    "equity": ([0, 1, 2], 0.1, 0.6),
    "bonds": ([4, 5, 6], 0.3, 1),
    "emerging": ([2], 0, 0.1),
    "property": ([3], 0, 0.15),
}

USUAL_YIELD, USUAL_INFLATION = 0.04, 0.025
PREMIUMS, RISKS = np.array([0.045, 0.048, 0.06, 0.04]), np.array([0.16, 0.175, 0.23, 0.19])  # of the first four assets

# The shocks are to the yield, inflation, the first four assets and the credit spread.
CORRELATIONS = np.array(
    [
        [1.00, 0.40, 0.10, 0.10, 0.00, 0.00, 0.00],
        [0.40, 1.00, -0.15, 0.00, 0.00, 0.00, 0.00],
        [0.10, -0.15, 1.00, 0.80, 0.70, 0.65, 0.50],
        [0.10, 0.00, 0.80, 1.00, 0.75, 0.55, 0.45],
        [0.00, 0.00, 0.70, 0.75, 1.00, 0.50, 0.45],
        [0.00, 0.00, 0.65, 0.55, 0.50, 1.00, 0.40],
        [0.00, 0.00, 0.50, 0.45, 0.45, 0.40, 1.00],
    ]
)


def draw_shocks(random, count):
    """Draw one node's shocks. Their means and variances are exact, and so are the correlations of enough shocks."""
    draws = random.standard_normal((count, len(CORRELATIONS)))
    draws -= draws.mean(axis=0)
    covariance = draws.T @ draws / count
    spread = np.linalg.cholesky(covariance) if count > len(CORRELATIONS) else np.diag(draws.std(axis=0))
    return (np.linalg.cholesky(CORRELATIONS) @ np.linalg.solve(spread, draws.T)).T


def surprise(shock, volatility, persistence, years):
    """Return the unexpected move, over some years, of a rate that reverts to its mean."""
    return shock * volatility * np.sqrt((1 - persistence ** (2 * years)) / (1 - persistence**2))


def draw_tree(branching, seed=0):
    random, probabilities, returns = np.random.default_rng(seed), [], []
    bond_yield, inflation = np.array([USUAL_YIELD]), np.array([USUAL_INFLATION])  # at each node of a date
    for branches, years in zip(branching, YEARS, strict=True):
        nodes = len(bond_yield)
        shocks = np.vstack([draw_shocks(random, branches) for _ in range(nodes)])
        bond_yield, inflation = bond_yield.repeat(branches), inflation.repeat(branches)
        higher_yield = surprise(shocks[:, 0], 0.008, 0.9, years)
        higher_inflation = surprise(shocks[:, 1], 0.011, 0.6, years)

        # These are logarithms of growth. A bond earns its yield, and loses its duration times any rise in yields.
        earned, indexation = years * bond_yield, (1 + years**0.5) * higher_inflation
        bills = earned - 0.01 * years
        risky = bills[:, None] + years * (PREMIUMS - RISKS**2 / 2) + years**0.5 * RISKS * shocks[:, 2:6]
        credit = earned + 0.007 * years - 6 * higher_yield + 0.035 * years**0.5 * shocks[:, 6]
        long_bonds = earned - 16 * higher_yield
        linkers = earned - 0.003 * years - 10 * higher_yield + indexation
        liability = earned + 0.003 * years - 14 * higher_yield + indexation
        growth = np.column_stack([risky, credit, long_bonds, linkers, bills, liability])

        probabilities.append(np.full((nodes, branches), 1 / branches))
        returns.append(np.expm1(growth).reshape(nodes, branches, -1))
        bond_yield = USUAL_YIELD + 0.9**years * (bond_yield - USUAL_YIELD) + higher_yield
        inflation = USUAL_INFLATION + 0.6**years * (inflation - USUAL_INFLATION) + higher_inflation
    return Tree.from_branching(ASSETS, probabilities, returns, series=["bills", "liability"])
