"""The problems that are timed. All but the plans have power utility of wealth with γ = 5, and costs of 0.5%."""

import dataclasses
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pension_tree
import pyomo.environ as pyo
import studies
from hedgetree.drivers import read_problem
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Assumptions, Lattice, ReturnModel, Tree, example_prices, period_returns

ROOT = Path(__file__).resolve().parent.parent


def make(name: str, weekly_returns: str | None = None, seed: int = 0) -> Problem:
    """Make the problem that is named kind:details, on the scenarios of a seed.

    | kind | details |
    | tree, fund, fund-on-outcomes | its branching |
    | stocks, stocks-with-term, nested, industries, factors, saver, book | assets,periods,outcomes |
    | markov | assets,periods,states |
    | endowment, strict-endowment, couple, monthly | periods |
    | case, template | its name |
    | example | life-cycle |
    """
    kind, details = name.split(":")
    if kind == "case":  # it has its own scenarios, on which the optimum is known
        return read_problem(ROOT / "tests" / "cases" / details / "problem.toml")[0]
    if kind == "template":
        return _template(details, seed)
    if kind == "example":
        return runpy.run_path(str(ROOT / "examples" / details / "run.py"))["problem"]
    sizes = [int(size) for size in details.split(",")]
    plans = {
        "saver": lambda: _saver(*sizes, seed),
        "monthly": lambda: _monthly_retirement(*sizes, seed),
        "fund": lambda: _fund(sizes, seed),
        "fund-on-outcomes": lambda: studies.fund_on_outcomes(sizes, seed),
        "endowment": lambda: studies.endowment(*sizes, seed),
        "strict-endowment": lambda: studies.endowment(*sizes, seed, must_follow_rule=True),
        "couple": lambda: studies.couple(*sizes, seed),
        "book": lambda: studies.book(*sizes, seed),
        "stocks-with-term": lambda: dataclasses.replace(make(f"stocks:{details}", seed=seed), edits=[_prefer_cash]),
        "nested": lambda: _under_nested_risk(make(f"stocks:{details}", seed=seed)),
    }
    if kind in plans:
        return plans[kind]()
    scenarios = _scenarios(kind, sizes, weekly_returns, seed)
    return Problem(
        scenarios=scenarios, utility=PowerUtility(5), holdings=1.0, buy_cost=0.005, sell_cost=0.005, risk_free=0.02
    )


def _scenarios(kind: str, sizes: list[int], weekly_returns: str | None, seed: int) -> Tree | Lattice:
    if kind == "tree":
        return ReturnModel(period_returns(example_prices()).iloc[:, :15]).tree(sizes, seed=seed)
    assets, periods, count = sizes
    model = ReturnModel(_history(kind, assets, weekly_returns).iloc[:, :assets])
    if kind == "markov":
        return model.markov_lattice(periods, "volatility", count)  # it takes the whole history, so it has no seed
    return model.lattice(periods, count, seed=seed)


def _prefer_cash(stage: pyo.Block) -> None:
    stage.preference = pyo.Objective(expr=1e-9 * stage.cash, sense=pyo.maximize)


def _under_nested_risk(problem: Problem) -> Problem:
    from hedgetree.models import NestedCVaR  # not at the top, so that a baseline may lack it

    return dataclasses.replace(problem, risk=NestedCVaR(weight=0.1, tail=0.2))


def _fund(branching: list[int], seed: int) -> Problem:
    example = read_problem(ROOT / "examples" / "pension-fund" / "problem.toml")[0]
    return dataclasses.replace(example, scenarios=pension_tree.draw_tree(branching, seed))


def _template(name: str, seed: int) -> Problem:
    from hedgetree.drivers.inputs.starter import write_starter  # not at the top, so that a baseline may lack it

    with tempfile.TemporaryDirectory() as folder:
        file = write_starter(Path(folder), [], {}, name)
        text = file.read_text("utf-8").replace("\n[scenarios]\n", f"\n[scenarios]\nseed = {seed}\n")
        file.write_text(text, "utf-8")
        return read_problem(file)[0]


def _monthly_retirement(months: int, seed: int) -> Problem:
    market = Assumptions({"stocks": 0.07, "bonds": 0.04}, {"stocks": 0.17, "bonds": 0.07}, 0.1, period="month")
    plan = {"of": "spending", "discount": 0.97, "period": "month", "risk_free": 0.03, "inflation": 0.025}
    money = {"cash": 600_000, "cash_flows": 1500, "buy_cost": 0.001, "sell_cost": 0.001}
    return Problem(scenarios=market.lattice(months, seed=seed), utility=PowerUtility(4), **plan, **money)


def _saver(assets: int, years: int, outcomes: int, seed: int) -> Problem:
    """A fifth of today's wealth is added each year. The classes are two of stocks, property, bonds and gold."""
    means, volatilities = np.array([0.07, 0.075, 0.06, 0.035, 0.03]), np.array([0.16, 0.2, 0.17, 0.06, 0.16])
    market = np.array([0.9, 0.8, 0.65, 0.15, 0.05])  # each one's correlation with a common factor
    random = np.random.default_rng(0)
    shocks = market * random.standard_normal((2000, 1)) + np.sqrt(1 - market**2) * random.standard_normal((2000, 5))
    history = (1 + means) * np.exp(volatilities * shocks - volatilities**2 / 2) - 1
    return Problem(
        scenarios=ReturnModel(pd.DataFrame(history[:, :assets]).add_prefix("A")).lattice(years, outcomes, seed=seed),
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
