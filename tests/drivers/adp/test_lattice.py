"""Long horizons, the estimated gap, and the policy that users keep."""

import dataclasses
import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Infeasible, Options, Policy, read_problem, solve
from hedgetree.drivers.adp.forward_pass import ForwardPass
from hedgetree.drivers.portfolio.compiling import compile_problem
from hedgetree.drivers.simulation.paths import GivenPaths
from hedgetree.drivers.simulation.simulator import simulate
from hedgetree.drivers.solving.methods import side_run
from hedgetree.drivers.stage_problems.stage_solver import StageSolvers
from hedgetree.models import U2, CustomUtility, ExponentialUtility, Limits, MeanCVaR, PiecewiseUtility
from hedgetree.scenarios import InputError, ReturnModel
from reference import optimum
from support import HISTORY, METHODS, assert_proves, every_path, hedgetree, small_problem, summary, write_problem


def true_value(problem, policy):
    """By running the policy on every path. The outcomes are equally likely, and γ is 5."""
    wealth = policy.simulate(every_path(problem.scenarios)).to_numpy()[:, 1:] / problem.wealth
    return (wealth**-4).mean() ** -0.25


@pytest.mark.parametrize("assets", [4, 14], ids=["by Newton's method", "by cutting planes"])
def test_a_stage_with_many_rules_gives_the_optimum(assets):
    """Such stages start from each other's bases. The rules are 80 ways to say that no weight is over a third."""
    names = list(HISTORY.columns[:assets])

    def edit(stage):
        invested, stage.rules = sum(stage.holding.values()) + stage.cash, pyo.ConstraintList()
        for number in range(80):
            stage.rules.add(stage.holding[names[number % assets]] <= (1 / 3 + number // assets / 100) * invested)

    problem = small_problem((3, 5), names, edits=[edit])
    best = solve(dataclasses.replace(problem, edits=[Limits(max_weight=1 / 3)]), Options(method="ef", gap_bp=0.01))
    assert_proves(solve(problem), best.certainty_equivalent, slack=1e-6)


def test_a_hub_of_many_assets_starts_from_the_relaxation_and_ends_at_the_optimum():
    history = pd.concat([HISTORY, HISTORY.shift(7).dropna().add_suffix(" later")], axis=1).dropna().iloc[:, :30]
    problem = dataclasses.replace(small_problem((2, 40)), scenarios=ReturnModel(history).lattice(2, 40))
    assert_proves(solve(problem), optimum(problem))


def test_guesses_keep_to_the_policys_own_paths_under_an_edits_rule():
    """Without costs, a guess copies a known decision's weights. The rule allows those only at that decision's state."""

    def slow_sales(stage):
        stage.gate = pyo.Constraint(expr=stage.sell["KO"] <= 0.1 * stage.holding_before["KO"])

    problem = small_problem((6, 8), ["KO", "UNH"], holdings={"KO": 1e5}, buy_cost=0, sell_cost=0, edits=[slow_sales])
    method, run = side_run(compile_problem(problem), gap_bp=1, iterations=1)
    method.start(run)
    solvers, today = StageSolvers(method.passes.function), method.passes.first_stages().prove()
    one_path = GivenPaths.drawn(run.model, np.zeros((1, 6), int))
    visits = simulate(run.model, ForwardPass(solvers, today, 1e-6, margin=0).decide, one_path)
    for date, visited in enumerate(visits[1:], 1):
        assert visited.after[0, 0] == pytest.approx(0.9 * visited.before[0, 0])
        assert solvers[date, 0].warm_starts.guess(visited.row, visited.before) == pytest.approx(visited.after)


def test_todays_best_decision_has_no_regret():
    """Measured from the bound, it had the LP's rounding as regret, which is more than a plan of 480 months allows."""
    method, run = side_run(compile_problem(small_problem((3, 10), of="spending")), gap_bp=1, iterations=1)
    method.start(run)
    today = method.passes.first_stages()
    assert today.regret(today.prove()) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("cuts", ["cuts", "plain-cuts"])
@pytest.mark.parametrize("method", METHODS)
def test_a_small_lattice_gives_its_trees_optimum(method, cuts):
    problem = small_problem((3, 7))
    best, result = optimum(problem), solve(problem, Options(method=method, value_function=cuts))
    assert result.status == "converged"
    assert result.certainty_equivalent == pytest.approx(best, rel=1e-4)
    assert result.bound >= 3 * problem.utility(best - 1e-6)
    if result.policy is not None:
        assert result.value_function == {"cuts": "homogeneous cuts", "plain-cuts": "plain cuts"}[cuts]
        assert best * (1 - 1e-4) <= true_value(problem, result.policy) <= best + 1e-6


@pytest.mark.parametrize(
    "utility", [ExponentialUtility(4), PiecewiseUtility([[0, -3], [95_000, 0], [200_000, 1]]), U2], ids=repr
)
@pytest.mark.parametrize("of", ["wealth", "final_wealth"])
def test_other_utilities_with_savings(utility, of):
    problem = small_problem((3, 6), utility=utility, of=of, cash_flows=2000)
    assert solve(problem).certainty_equivalent == pytest.approx(optimum(problem), rel=1e-4)


@pytest.mark.parametrize("method", ["adp", "ph-adp"])
def test_states_that_differ_only_in_wealth_are_told_apart(method):
    kinked = PiecewiseUtility([[0, -3], [24_000, 0], [27_000, 0.2], [50_000, 0.5]])
    problem = small_problem((3, 5), ["KO"], utility=kinked)
    result = solve(problem, Options(method=method, max_iterations=200))
    assert (result.status, result.certainty_equivalent) == ("converged", pytest.approx(optimum(problem), rel=1e-4))


def test_homogeneous_cuts_pass_through_the_origin(tmp_path):
    solve(small_problem((4, 10))).policy.save(tmp_path / "policy.npz")
    planes = np.load(tmp_path / "policy.npz")["function/cuts/2/planes"]
    assert len(planes) > 3
    assert np.abs(planes[:, -1]).max() < 1e-9


def test_the_reported_gap_covers_the_true_one_at_its_rate():
    """Runs are cut short, so that gaps are wide; at a rate of 5%, over 2 misses in 8 come one time in 170."""
    problem, misses, errors = small_problem((3, 55), ["AAPL", "KO"], buy_cost=0.02, sell_cost=0.02), 0, []
    for seed in range(8):
        result = solve(problem, Options(method="adp", seed=seed, max_iterations=1, gap_bp=0.001))
        true, bound = true_value(problem, result.policy), result.history["bound"].iloc[-1]
        misses += 1e4 * (bound / true - 1) > result.gap_bp
        errors.append((result.objective - 3 * problem.utility(true)) / result.standard_error)
    assert misses <= 2
    assert abs(np.mean(errors)) < 1.2
    assert 0.3 < np.std(errors) < 2


def test_without_costs_a_long_lattice_keeps_the_one_period_weights():
    problem = small_problem((24, None), buy_cost=0, sell_cost=0)
    weights = cp.Variable(5, nonneg=True)
    growth = np.column_stack([1 + problem.scenarios.returns[0], np.full(395, 1.02 ** (1 / 12))])
    cp.Problem(cp.Minimize(cp.sum(cp.power(growth @ weights, -4))), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    result = solve(problem, Options(method="adp", gap_bp=0.1, paths=30))
    assert result.first_stage.to_numpy() / problem.wealth == pytest.approx(weights.value, abs=0.02)
    for period, held in [(5, 1e6), (23, 0.01)]:
        after = result.policy.trades(period, {"KO": held}) / held + [0, 1, 0, 0, 0]
        assert after.to_numpy() == pytest.approx(weights.value, abs=0.02)


def test_a_saved_policy_trades_and_simulates_the_same(tmp_path):
    problem = small_problem((5, 30), edits=[Limits(max_weight=0.4)], cash_flows=500)
    result = solve(problem)
    result.policy.save(tmp_path / "kept")
    loaded = Policy.load(tmp_path / "kept")
    today = loaded.trades(0, 25_000.0) + np.r_[[25_000] * 4, 0]
    assert today.to_numpy() == pytest.approx(result.first_stage.to_numpy())

    trades = loaded.trades(3, {"KO": 50_000}, cash=1000)
    pd.testing.assert_series_equal(trades, result.policy.trades(3, {"KO": 50_000}, cash=1000))
    assert trades.sum() == pytest.approx(-0.005 * trades.drop("cash").abs().sum())
    assert 50_000 + trades["KO"] <= 0.4 * (51_000 + trades.sum()) + 1e-4
    pd.testing.assert_frame_equal(loaded.simulate(5, seed=1), result.policy.simulate(5, seed=1))
    with pytest.raises(InputError, match="periods 0 to 4"):
        loaded.trades(5, {"KO": 1})


def test_a_policy_says_when_it_cannot_pay():
    policy = solve(small_problem((3, 6), cash_flows=-20_000)).policy
    with pytest.raises(Infeasible, match="period 1"):
        policy.trades(1, {"KO": 1000})


def test_a_custom_utility_is_passed_again_on_loading(tmp_path):
    utility = CustomUtility(np.sqrt, lambda w: 0.5 / np.sqrt(w))
    solve(small_problem((2, 6), utility=utility)).policy.save(tmp_path / "policy.npz")
    with pytest.raises(InputError, match="pass that utility to load"):
        Policy.load(tmp_path / "policy.npz")
    assert Policy.load(tmp_path / "policy.npz", utility).simulate(2).shape == (2, 3)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, Options(method="ef"), r"10\^24 scenarios.*use the method ph-adp or adp"),
        ({}, Options(method="ph"), "use the method ph-adp or adp"),
        ({"of": "growth"}, Options(), "growth.*use a tree"),
        ({"utility": MeanCVaR(), "of": "final_wealth"}, Options(), "CVaR.*use a tree"),
        ({}, Options(value_function="separable"), "separable.*use a tree"),
    ],
)
def test_refusals_name_what_to_use(changes, options, message):
    with pytest.raises(InputError, match=message):
        solve(small_problem((12, 100), **changes), options)


def test_ranks_share_their_cuts(tmp_path):
    path = write_problem(tmp_path, ("branching = [5, 4]", "periods = 3\noutcomes = 55"))
    hedgetree("solve", path, "--out", tmp_path / "out", "--no-report", ranks=2)
    problem, written = read_problem(path)[0], summary(tmp_path / "out")
    assert written["standard_error"] > 0
    true = true_value(problem, Policy.load(tmp_path / "out" / "policy.npz"))
    assert written["certainty_equivalent"] == pytest.approx(true, rel=2e-5)
    assert 3 * problem.utility(true) <= written["bound"] <= 3 * problem.utility(1.0001 * true)


def test_default_advice_does_not_hang_on_the_seed():
    assets = ["AAPL", "AMD", "BAC", "BBY", "CVX", "GE", "HD", "JNJ", "JPM", "KO", "LLY", "MRK", "MSFT", "PEP", "PFE"]
    results = [solve(small_problem((6, None), assets, seed), Options(seed=seed)) for seed in range(4)]
    weights = [result.first_stage / result.first_stage.sum() for result in results]
    assert np.mean([(a - b).abs().sum() for a, b in itertools.combinations(weights, 2)]) <= 0.10
