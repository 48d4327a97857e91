"""Published and independently computed optima."""

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, information_values, read_problem, solve
from hedgetree.models import LogUtility, Problem
from hedgetree.scenarios import Lattice
from reference import expected_utility, optimum, replay
from support import CASES, EXPECTED, METHODS, hedgetree, small_problem, summary

TREES = ("fan-9", "tree-27", "tree-256")


def case(name):
    return read_problem(CASES / name / "problem.toml")[0]


@pytest.mark.parametrize("method", METHODS)
def test_birge_and_louveaux(method):
    result = solve(case("birge-louveaux"), Options(method=method, gap_bp=0.01))
    assert result.status == "converged"
    assert result.objective == pytest.approx(-1.514084643, abs=4e-4)  # 0.01 bp of wealth, at a slope of 4
    assert result.bound >= -1.514084644
    published = {"stock": 41.479272, "bond": 13.520728, "cash": 0}
    assert result.first_stage.to_dict() == pytest.approx(published, abs=0.02)  # a shift of 0.02 costs 0.01 bp


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", TREES)
def test_written_policy_replays_to_the_optimum(name, method, tmp_path):
    ranks = 1 + (TREES.index(name) + METHODS.index(method)) % 3  # so that each tree and each method meets every count
    hedgetree("solve", CASES / name / "problem.toml", "--out", tmp_path, "--method", method, "--no-report", ranks=ranks)
    written, problem = summary(tmp_path), case(name)
    wealth, _ = replay(problem, pd.read_csv(tmp_path / "policy.csv", index_col="node"))
    assert (written["status"], written["method"], written["ranks"]) == ("converged", method, ranks)
    assert written["objective"] == pytest.approx(expected_utility(problem, wealth), rel=1e-10)
    assert -1e-4 <= written["certainty_equivalent"] / EXPECTED[name] - 1 <= 1e-6
    assert written["certainty_equivalent"] * (1 + written["gap_bp"] / 1e4) >= EXPECTED[name] - 1e-6


@pytest.mark.parametrize("method", ["ef", "ph-adp", "adp"])
@pytest.mark.parametrize("name", ["fan-9-growth", "tree-256-growth"])
def test_growth_reaches_the_stationary_point_and_claims_no_bound(name, method):
    problem = case(name)
    result = solve(problem, Options(method=method))
    assert (result.status, result.bound, result.gap_bp) == ("converged", None, None)
    assert any("local" in warning for warning in result.warnings)
    assert result.certainty_equivalent >= EXPECTED[name] * (1 - 1e-4)
    assert result.objective == pytest.approx(expected_utility(problem, replay(problem, result.plan)[0]), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_free_growth_is_the_one_period_optimum_at_every_node(method):
    free = {"buy_cost": 0, "sell_cost": 0}
    problem = small_problem([6, 5, 5], of="growth", **free)
    tree, result = problem.scenarios, solve(problem, Options(method=method, gap_bp=0.02))
    for node, money in enumerate(result.plan.to_numpy()):
        children = tree.parent == node
        step = Lattice(tree.assets, (tree.probability[children],), (tree.returns[children],))
        best = optimum(Problem(scenarios=step, utility=problem.utility, cash=1, risk_free=0.02))
        growth = ((1 + tree.returns[children]) @ money[:-1] + 1.02 ** (1 / 12) * money[-1]) / money.sum()
        assert (growth**-4).mean() ** -0.25 == pytest.approx(best, abs=5e-5)


def coin(periods):
    """A bet that doubles or halves, whose Kelly fraction is one half."""
    lattice = Lattice(("bet",), (np.array([0.5, 0.5]),) * periods, (np.array([[1.0], [-0.5]]),) * periods)
    return Problem(scenarios=lattice, utility=LogUtility(), of="final_wealth", cash=100)


@pytest.mark.parametrize("method", METHODS)
def test_kelly_fraction(method):
    result = solve(coin(4), Options(method=method, gap_bp=0.1))
    assert result.first_stage["bet"] == pytest.approx(50, abs=1)
    assert result.certainty_equivalent == pytest.approx(1.125**2, rel=1e-5)


def test_information_values_in_closed_form():
    # The mean says to stake everything, which earns nothing; foresight doubles on heads and sits out tails.
    values = information_values(solve(coin(3), Options(method="ef", gap_bp=0.01)))
    assert values["vss_bp"] == pytest.approx(1e4 * (1.125**0.5 - 1), abs=0.1)
    assert values["evpi_bp"] == pytest.approx(1e4 * ((2 / 1.125) ** 1.5 - 1), abs=0.5)


def test_perfect_information_of_birge_and_louveaux():
    # With foresight all goes into the better asset: 25% or 12% in each of three periods.
    final = 55 * np.array([1.25**k * 1.12 ** (3 - k) for k in range(4)])
    utility = np.array([1, 3, 3, 1]) / 8 @ np.minimum(final - 80, 4 * (final - 80))
    result = solve(case("birge-louveaux"), Options(method="ef"))
    expected = 1e4 * ((80 + utility) / (80 - 1.514084643 / 4) - 1)
    assert information_values(result)["evpi_bp"] == pytest.approx(expected, abs=0.01)
