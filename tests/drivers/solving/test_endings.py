"""Runs that end before they converge, and objectives at the ends of what a certainty equivalent can state."""

import dataclasses
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Infeasible, Options, information_values, read_problem, solve
from hedgetree.models import PiecewiseUtility, PowerUtility, Problem
from hedgetree.scenarios import Assumptions, InputError
from scipy.optimize import minimize_scalar
from support import METHODS, ROOT, hedgetree, small_problem

STOCKS = Assumptions({"stocks": 0.07}, {"stocks": 0.17}, period="year")
WITH_A_LIABILITY = Assumptions(
    {"stocks": 0.07, "bonds": 0.03, "owed": 0.035},
    {"stocks": 0.17, "bonds": 0.06, "owed": 0.08},
    {"bonds": {"owed": 0.8}},
    period="year",
    series=["owed"],
)


def stay_funded(stage):
    liability = stage.carry("liability", 1.1, growth="owed")
    stage.stays = pyo.Constraint(expr=liability.after == liability.before)
    stage.paid_in = pyo.Var(within=pyo.NonNegativeReals)
    stage.other_costs -= stage.paid_in
    stage.funded = pyo.ConstraintList()
    for outcome in stage.outcomes:
        stage.funded.add(outcome.wealth >= 0.95 * outcome.before(liability))
    stage.cost = pyo.Objective(expr=100 * stage.paid_in, sense=pyo.minimize)


@pytest.mark.parametrize("iterations", [1, 10])
@pytest.mark.parametrize("method", METHODS[1:])
def test_a_run_that_is_cut_short_asks_for_no_fortune(method, iterations):
    linear, tree = PiecewiseUtility([[0, 0], [100, 1]]), WITH_A_LIABILITY.tree([5, 4, 4])
    problem = Problem(scenarios=tree, utility=linear, of="final_wealth", cash=100, edits=[stay_funded])
    assert solve(problem, Options(method=method, max_iterations=iterations)).first_stage.sum() < 200


def test_a_run_that_ends_short_of_its_gap_gives_the_figure():
    result = solve(small_problem([6, 5, 4]), Options(method="ph", gap_bp=0.001, max_iterations=6))
    said = " ".join(result.warnings)
    assert result.status == "limit"
    assert f"reached its limit on iterations: the gap is {result.gap_bp:,.2f} bp, against a target of 0.001 bp" in said


def test_a_run_that_ends_within_its_gap_names_the_test_of_todays_trades():
    problem = Problem(scenarios=STOCKS.lattice(25, 8), utility=PowerUtility(8), of="spending", cash=100, cash_flows=4)
    result = solve(problem, Options(gap_bp=5000, max_iterations=1))
    loss, limit = result.history.iloc[-1][["todays_loss_bp", "todays_limit_bp"]]
    assert (result.status, result.gap_bp < 5000, loss > limit) == ("limit", True, True)
    assert f"today's trades may lose up to {loss:,.3f} bp" in " ".join(result.warnings)


def best_of_one_period(returns, objective):
    """Return the highest mean of a function of growth, over the share in stocks."""
    return -minimize_scalar(lambda share: -objective(1 + share * returns), bounds=(0, 1), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize(("aversion", "years"), [(8, 20), (10, 40)])
@pytest.mark.parametrize(("method", "lattice"), [*((method, False) for method in METHODS), ("adp", True)])
def test_a_huge_bequest_weight_gives_the_closed_form(method, lattice, aversion, years):
    """With no costs, the value at each date is K^γ U(W), where K is 1 / the share of wealth that is spent."""
    scenarios, power = STOCKS.lattice(3, 4), 1 - aversion
    wealth_per_spending = years
    for chances, returns in zip(scenarios.probabilities[::-1], scenarios.returns[::-1], strict=True):
        best = -best_of_one_period(returns[:, 0], lambda growth, chances=chances: -chances @ growth**power)
        wealth_per_spending = 1 + wealth_per_spending * best ** (1 / aversion)
    equivalent = (wealth_per_spending**aversion / (3 + years**aversion)) ** (1 / power)

    given = {"utility": PowerUtility(aversion), "of": "spending", "cash": 1000, "bequest": float(years) ** aversion}
    result = solve(Problem(scenarios=scenarios if lattice else scenarios.expand(), **given), Options(method=method))
    assert result.status == "converged"
    assert 1 - 1e-7 <= equivalent / result.certainty_equivalent <= 1 + result.gap_bp / 1e4 + 1e-7
    assert result.spending == pytest.approx(1000 / wealth_per_spending, rel=0.01)
    weight, utility = 3 + given["bequest"], given["utility"]
    assert result.objective == pytest.approx(weight * utility(result.certainty_equivalent))


def earn_on_the_mean(stage):
    mean = sum(outcome.probability * outcome.wealth for outcome in stage.outcomes)
    stage.earns = pyo.Objective(expr=0.3 * mean, sense=pyo.maximize)


@pytest.mark.parametrize("method", METHODS)
def test_an_objective_above_all_utility_is_solved_without_a_certainty_equivalent(method, tmp_path):
    tree, utility = STOCKS.tree([9]), PowerUtility(5)
    problem = Problem(scenarios=tree, utility=utility, of="final_wealth", cash=100, edits=[earn_on_the_mean])
    best = best_of_one_period(tree.returns[1:, 0], lambda growth: tree.reach[1:] @ (utility(growth) + 0.3 * growth))
    for _ in range(2):
        result = solve(problem, Options(method=method), checkpoint=tmp_path / "checkpoint.npz", resume=True)
        assert (result.status, result.certainty_equivalent) == ("converged", None)
        assert result.objective - 1e-8 <= best <= result.bound + 1e-8
        assert result.gap_bp == pytest.approx(1e4 * (result.bound - result.objective))
    result.write(tmp_path, report=method == "ef")
    assert json.loads((tmp_path / "result.json").read_text())["certainty_equivalent"] is None
    with pytest.raises(InputError):
        information_values(result)


def test_the_same_on_a_lattice_that_is_valued_by_sampling():
    given = {"utility": PowerUtility(5), "of": "final_wealth", "cash": 100, "edits": [earn_on_the_mean]}
    problem = Problem(scenarios=STOCKS.lattice(7, 5), **given)
    result = solve(problem, Options(method="adp"))
    assert (result.status, result.exact, result.certainty_equivalent) == ("converged", False, None)
    wealth = result.policy.simulate(400).to_numpy()[:, 1:] / 100
    by_path = given["utility"](wealth[:, -1]) + 0.3 * wealth.sum(axis=1)
    assert result.objective == pytest.approx(by_path.mean(), abs=4 * by_path.std() / np.sqrt(400))


def test_an_infeasible_rule_on_outcomes_is_said_to_hang_on_the_sample(tmp_path):
    hedgetree("init", tmp_path, "--template", "pension")
    thin = {"portfolio.values": {"stocks": 40e6, "bonds": 30e6, "linkers": 30e6}, "scenarios.periods": 2}
    with pytest.raises(Infeasible, match="hangs on the worst sampled outcome"):
        solve(*read_problem(tmp_path / "problem.toml", thin))


@pytest.mark.parametrize("method", ["ph-adp", "ef"])
def test_a_small_shadow_price_is_the_slope_of_the_optimum(method):
    problem = read_problem(ROOT / "examples" / "sector-caps" / "problem.toml")[0]

    def with_todays_cap_moved(by):
        def edit(stage):
            if stage.period == 0:
                cap = stage.sector_cap["technology"]
                cap.set_value(cap.body <= cap.upper + by)

        moved = dataclasses.replace(problem, edits=[*problem.edits, edit])
        return solve(moved, Options(method="ef", gap_bp=0.001)).certainty_equivalent

    slope = 1e4 * (with_todays_cap_moved(0.001) / with_todays_cap_moved(0) - 1) / 0.1
    assert solve(problem, Options(method=method)).shadow_prices["sector_cap[technology]"] == pytest.approx(slope, 0.2)
