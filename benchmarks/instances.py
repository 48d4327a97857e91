"""The problems that are timed: power utility of wealth with γ = 5, costs of 0.5%, and an equal start."""

import numpy as np
import pandas as pd
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import ReturnModel, example_prices, period_returns


def make(name: str, weekly_returns: str | None) -> Problem:
    """`tree:20,10,10,5` has that branching; `stocks:`, `industries:` and `factors:` take assets,periods,outcomes."""
    kind, sizes = name.split(":")
    numbers = [int(size) for size in sizes.split(",")]
    if kind == "tree":
        scenarios = ReturnModel(period_returns(example_prices()).iloc[:, :15]).tree(numbers)
    else:
        assets, periods, outcomes = numbers
        scenarios = ReturnModel(_history(kind, assets, weekly_returns).iloc[:, :assets]).lattice(periods, outcomes)
    return Problem(
        scenarios=scenarios, utility=PowerUtility(5), holdings=1.0, buy_cost=0.005, sell_cost=0.005, risk_free=0.02
    )


def _history(kind: str, assets: int, weekly_returns: str | None) -> pd.DataFrame:
    if kind == "stocks":
        return period_returns(example_prices())
    if kind == "industries":
        weeks = pd.read_csv(weekly_returns, index_col=0)
        whole = len(weeks) // 4 * 4
        return (1 + weeks[:whole]).groupby(np.arange(whole) // 4).prod() - 1
    random = np.random.default_rng(0)
    loadings = np.column_stack([random.normal(1, 0.3, assets), random.normal(0, 0.5, (assets, 4))])
    factors = random.standard_normal((1000, 5)) * [0.045, 0.02, 0.02, 0.02, 0.02]
    own = random.standard_normal((1000, assets)) * random.uniform(0.04, 0.09, assets)
    means = 0.002 + 0.005 * loadings[:, 0] + random.normal(0, 0.001, assets)
    return pd.DataFrame(means + factors @ loadings.T + own).add_prefix("A")
