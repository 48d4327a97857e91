"""The problems that are timed. All but the plans have power utility of wealth with γ = 5, and costs of 0.5%."""

import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from hedgetree.drivers import read_problem
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Lattice, ReturnModel, Tree, example_prices, period_returns

ROOT = Path(__file__).resolve().parent.parent


def make(name: str, weekly_returns: str | None) -> Problem:
    """A name is kind:details.

    | kind | details |
    | tree | its branching |
    | stocks, industries, factors, saver | assets,periods,outcomes |
    | markov | assets,periods,states |
    | case, template | its name |
    | example | life-cycle |
    """
    kind, details = name.split(":")
    if kind == "case":
        return read_problem(ROOT / "tests" / "cases" / details / "problem.toml")[0]
    if kind == "template":
        return _template(details)
    if kind == "example":
        return runpy.run_path(str(ROOT / "examples" / details / "run.py"))["problem"]
    sizes = [int(size) for size in details.split(",")]
    if kind == "saver":
        return _saver(*sizes)
    scenarios = _scenarios(kind, sizes, weekly_returns)
    return Problem(
        scenarios=scenarios, utility=PowerUtility(5), holdings=1.0, buy_cost=0.005, sell_cost=0.005, risk_free=0.02
    )


def _scenarios(kind: str, sizes: list[int], weekly_returns: str | None) -> Tree | Lattice:
    if kind == "tree":
        return ReturnModel(period_returns(example_prices()).iloc[:, :15]).tree(sizes)
    assets, periods, count = sizes
    model = ReturnModel(_history(kind, assets, weekly_returns).iloc[:, :assets])
    return model.markov_lattice(periods, "volatility", count) if kind == "markov" else model.lattice(periods, count)


def _template(name: str) -> Problem:
    from hedgetree.drivers.inputs.starter import write_starter  # not at the top, so that a baseline may lack it

    with tempfile.TemporaryDirectory() as folder:
        return read_problem(write_starter(Path(folder), [], {}, name))[0]


def _saver(assets: int, years: int, outcomes: int) -> Problem:
    """A fifth of today's wealth is added each year. The classes are two of stocks, property, bonds and gold."""
    means, volatilities = np.array([0.07, 0.075, 0.06, 0.035, 0.03]), np.array([0.16, 0.2, 0.17, 0.06, 0.16])
    market = np.array([0.9, 0.8, 0.65, 0.15, 0.05])  # each one's correlation with a common factor
    random = np.random.default_rng(0)
    shocks = market * random.standard_normal((2000, 1)) + np.sqrt(1 - market**2) * random.standard_normal((2000, 5))
    history = (1 + means) * np.exp(volatilities * shocks - volatilities**2 / 2) - 1
    return Problem(
        scenarios=ReturnModel(pd.DataFrame(history[:, :assets]).add_prefix("A")).lattice(years, outcomes),
        utility=PowerUtility(5),
        of="final_wealth",
        holdings=1.0,
        cash_flows=0.2 * assets,
        buy_cost=0.005,
        sell_cost=0.005,
        period="year",
        risk_free=0.01,
    )


def _history(kind: str, assets: int, weekly_returns: str | None) -> pd.DataFrame:
    if kind in ("stocks", "markov"):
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
