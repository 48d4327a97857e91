"""Random small problems against the separate model: no bound is below its optimum, and no value above."""

import dataclasses

import numpy as np
import pytest
from hedgetree.drivers import Infeasible, Options, solve
from hedgetree.models import ExponentialUtility, LogUtility, MeanCVaR, PiecewiseUtility, PowerUtility, Problem
from reference import expected_utility, optimum, replay
from support import METHODS, random_tree

KINDS = ("any", "one asset", "one period", "zero costs", "cash is best", "total loss", "bold", "timid", "cash flows")


def random_problem(kind, seed):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    assets = 1 if kind == "one asset" else random.integers(2, 5)
    tree = random_tree(random, assets, 1 if kind == "one period" else random.integers(2, 4))
    if kind == "cash is best":
        tree = dataclasses.replace(tree, returns=-np.abs(tree.returns))
    if kind == "total loss":
        tree.returns[random.integers(1, len(tree.parent), 3), random.integers(assets, size=3)] = -1
    wealth = 10.0 ** random.choice([1, 5, 10])
    shares = wealth * random.dirichlet(np.ones(assets + 1))
    utilities = [
        PowerUtility(np.exp(random.uniform(np.log(0.5), np.log(20)))),
        LogUtility(random.choice([0, 0.2])),
        ExponentialUtility(random.uniform(0.5, 20)),
        PiecewiseUtility([[0, -3], [0.95 * wealth, 0], [1.1 * wealth, 0.2], [2 * wealth, 0.5]]),
        MeanCVaR(random.uniform(0.1, 0.9), random.uniform(0.05, 0.5)),
    ]
    utility = {"bold": PowerUtility(0.5), "timid": PowerUtility(20)}.get(kind, utilities[seed % 5])
    costs = random.uniform(0, 0.02, (2, assets)) * (kind != "zero costs")
    return Problem(
        scenarios=tree,
        utility=utility,
        of="final_wealth" if isinstance(utility, MeanCVaR) or random.random() < 0.5 else "wealth",
        holdings=dict(zip(tree.assets, shares, strict=False)),
        cash=shares[-1],
        cash_flows=list(wealth * random.uniform(-0.45, 0.2, tree.periods)) if kind == "cash flows" else 0.0,
        buy_cost=dict(zip(tree.assets, costs[0], strict=True)),
        sell_cost=dict(zip(tree.assets, costs[1], strict=True)),
        risk_free=0.03,
    )


def check(problem, best, options):
    if best is None:
        with pytest.raises(Infeasible):
            solve(problem, options)
        return
    result = solve(problem, options)
    assert result.status == "converged"
    assert result.gap_bp <= options.gap_bp
    assert result.certainty_equivalent <= best + 1e-6
    assert result.certainty_equivalent + abs(result.certainty_equivalent) * result.gap_bp / 1e4 >= best - 1e-6
    wealth, _ = replay(problem, result.plan)
    assert result.objective == pytest.approx(expected_utility(problem, wealth), rel=1e-9, abs=1e-12)
    assert result.bound >= result.objective


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", KINDS)
def test_value_and_bound_bracket_the_optimum(kind, seed):
    problem = random_problem(kind, seed)
    best = optimum(problem)
    for method in METHODS:
        check(problem, best, Options(method=method))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "options",
    [Options(hedged_periods=2), Options(hub_scenarios=1000, method="ph"), Options(value_function="plain-cuts")],
    ids=["two hedged periods", "no bundles", "plain cuts"],
)
def test_variants_bracket_the_optimum(options, seed):
    problem = random_problem("any", 10 + seed)
    check(problem, optimum(problem), options)


def test_cash_that_beats_everything_is_all_that_is_held():
    problem = dataclasses.replace(random_problem("cash is best", 0), buy_cost=0, sell_cost=0, of="final_wealth")
    result = solve(problem, Options(method="adp"))
    assert result.first_stage["cash"] == pytest.approx(problem.wealth)
    assert result.certainty_equivalent == pytest.approx(1.03 ** (problem.periods / 12))
