"""Savers and retirees over decades: wealth far from today's, and withdrawals near the edge of what can be paid."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Infeasible, Options, Policy, read_problem, solve
from hedgetree.models import CustomUtility, ExponentialUtility, Limits, LogUtility, PowerUtility, Problem
from hedgetree.scenarios import Lattice
from reference import optimum
from support import CASES, EXPECTED, GRID_WEIGHTS, hedgetree, small_problem, summary

COIN = Lattice(("stock",), (np.array([0.02, 0.58, 0.4]),) * 3, (np.array([[-0.45], [0.2], [-0.05]]),) * 3)


@pytest.mark.parametrize(
    ("name", "method", "ranks"),
    [
        ("saver-40", "ph-adp", 1),
        ("saver-20-cautious", "adp", 2),
        ("retiree-30", "adp", 1),
        ("retiree-20", "ph-adp", 2),
    ],
)
def test_against_a_grid_over_wealth(name, method, ranks, tmp_path):
    path = CASES / name / "problem.toml"
    problem = read_problem(path)[0]
    arguments = "--method", method, "--gap-bp", problem.periods, "--out", tmp_path, "--no-report"
    hedgetree("solve", path, *arguments, ranks=ranks)
    written, bound = summary(tmp_path), pd.read_csv(tmp_path / "iterations.csv")["bound"].iloc[-1]
    assert bound >= EXPECTED[name]
    assert written["certainty_equivalent"] == pytest.approx(EXPECTED[name], rel=written["gap_bp"] / 1e4)
    today = pd.Series(written["first_stage"])
    assert np.abs(today / problem.wealth - GRID_WEIGHTS[name]).sum() <= 0.05
    growth = np.c_[1 + problem.scenarios.returns[0], np.full(len(problem.scenarios.returns[0]), 1 + problem.risk_free)]
    policy = Policy.load(tmp_path / "policy.npz")
    for later in growth * today.to_numpy():
        assert policy.trades(1, pd.Series(later[:-1], problem.assets), later[-1] + problem.cash_flows).notna().all()


@pytest.mark.parametrize("cuts", ["cuts", "plain-cuts"])
@pytest.mark.parametrize("gamma", [2, 12])
@pytest.mark.parametrize("final", [1e-3, 1e4])
def test_precision_from_a_thousandth_to_ten_thousand_times_wealth(final, gamma, cuts):
    """The first period has no risk, and ends with a flow that leaves `final`. Then it is Samuelson's problem."""
    lattice = Lattice(COIN.assets, (np.ones(1), *COIN.probabilities), (np.zeros((1, 1)), *COIN.returns))
    given = {"of": "final_wealth", "cash": 1000, "cash_flows": [1000 * (final - 1), 0, 0, 0]}
    problem = Problem(scenarios=lattice, utility=PowerUtility(gamma), **given)
    growth = 1 + np.linspace(0, 1, 100_001)[:, None] * COIN.returns[0][:, 0]
    best = final * ((growth ** (1 - gamma) @ COIN.probabilities[0]) ** (1 / (1 - gamma))).max() ** 3
    result = solve(problem, Options(method="adp", value_function=cuts))
    assert result.status == "converged"
    assert best * (1 - 1e-4) <= result.certainty_equivalent <= best * (1 + 1e-6)
    assert result.history["bound"].iloc[-1] >= best * (1 - 1e-8)


@pytest.mark.parametrize(
    ("utility", "built_in"),
    [
        (ExponentialUtility(9), None),
        (PowerUtility(15), None),
        (CustomUtility(lambda w: np.log(w - 0.2), lambda w: 1 / (w - 0.2), 0.2), LogUtility(-0.2)),
    ],
    ids=["exponential", "power", "habit"],
)
def test_a_small_lattice_with_a_rare_crash_is_valued_without_sampling(utility, built_in):
    problem = Problem(scenarios=COIN, utility=utility, holdings=70, cash=30, cash_flows=-20, sell_cost=0.01)
    first, second = (solve(problem, Options(method="adp", seed=seed)) for seed in (1, 2))
    assert (first.standard_error, first.certainty_equivalent) == (0, second.certainty_equivalent)
    assert -1e-4 <= first.certainty_equivalent / optimum(problem, utility=built_in) - 1 <= 1e-6


@pytest.mark.parametrize("shape", [[5, 4, 3], (3, 6)])
@pytest.mark.parametrize(("before", "after"), [("cuts", "plain-cuts"), ("plain-cuts", "cuts")])
def test_resuming_with_the_other_kind_of_cuts(before, after, shape, tmp_path):
    problem, path = small_problem(shape, cash_flows=-22_000, utility=PowerUtility(7)), tmp_path / "checkpoint.npz"
    solve(problem, Options(value_function=before, max_iterations=2), checkpoint=path)
    result, best = solve(problem, Options(value_function=after), checkpoint=path, resume=True), optimum(problem)
    assert best * (1 - 1e-4) <= result.certainty_equivalent <= best + 1e-6 <= result.history["bound"].iloc[-1] + 2e-6


def test_todays_trades_are_right_at_a_wide_gap_beside_large_deposits():
    problem = Problem(scenarios=COIN, utility=PowerUtility(4), of="final_wealth", cash=100, cash_flows=5000)
    assert solve(problem, Options(gap_bp=500)).first_stage["stock"] == pytest.approx(100, abs=0.5)


def test_advice_under_tight_limits_can_be_followed_in_every_outcome():
    limits = Limits(max_weight=0.27, max_turnover=0.07)
    problem = small_problem((2, None), ["AAPL", "AMD", "BBY", "KO"], utility=PowerUtility(2), edits=[limits])
    result = solve(problem)
    wealth = result.policy.simulate(np.repeat(problem.scenarios.returns[0][:, None], 2, axis=1))
    assert result.status == "converged"
    assert wealth.shape == (395, 3)


@pytest.mark.parametrize("shape", [[4, 3, 3], (9, 5)])
def test_withdrawals_that_cannot_be_paid_get_three_lines_with_what_can(shape):
    problem = small_problem(shape, holdings={}, cash=100_000, risk_free=0, buy_cost=0.3, cash_flows=-40_000)
    with pytest.raises(Infeasible) as raised:
        solve(problem)
    first, second, _ = str(raised.value).splitlines()
    most = float(re.search(r": ([\d,.]+) a month", second)[1].replace(",", ""))
    assert "period 3" in first
    assert 0.9999 <= most / (100_000 / problem.periods) <= 1
    assert solve(dataclasses.replace(problem, cash_flows=-0.9999 * most)).status == "converged"
