"""Nested risk measures, against published values, closed forms and a separate cvxpy model."""

import json
from dataclasses import replace

import hostile_nested
import numpy as np
import pytest
from hedgetree.drivers import Options, Policy, evaluate, information_values, read_problem, solve, sweep
from hedgetree.drivers.portfolio.compiling import compile_problem
from hedgetree.drivers.stage_problems.inner_lp import inner_decisions
from hedgetree.drivers.values.hulls import Hull
from hedgetree.drivers.values.utility_cuts import UtilityCuts
from hedgetree.models import (
    ExponentialUtility,
    LinearUtility,
    MeanCVaR,
    NestedCVaR,
    NestedEntropic,
    PowerUtility,
    Problem,
    RiskMeasure,
)
from hedgetree.scenarios import InputError, Lattice
from support import ROOT, hedgetree, small_problem, summary

METHODS = ("ef", "adp", "ph-adp")
BIRGE_LOUVEAUX = ROOT / "tests" / "cases" / "birge-louveaux" / "problem.toml"


def lattice(periods, chances=(0.3, 0.4, 0.3), returns=((0.3, 0.02), (0.08, 0.06), (-0.12, 0.01))):
    return Lattice(
        assets=("a", "b"), probabilities=[np.array(chances)] * periods, returns=[np.array(returns)] * periods
    )


def two_outcomes(periods, cost=0.0):
    """A mix of 4/11 in the first asset earns 5.2727% in both outcomes."""
    scenarios = lattice(periods, (0.2, 0.8), ((0.11, 0.02), (0.04, 0.06)))
    costs = {"buy_cost": cost, "sell_cost": cost}
    return Problem(
        scenarios=scenarios, utility=LinearUtility(), of="final_wealth", cash=1, risk=NestedCVaR(0.5, 0.2), **costs
    )


def investor(periods=4, **changes):
    stated = {"utility": PowerUtility(3), "cash": 1000, "buy_cost": 0.005, "sell_cost": 0.005}
    return Problem(scenarios=lattice(periods), **stated | {"risk": NestedCVaR(0.2, 0.3)} | changes)


def brackets(result, optimum):
    return result.status == "converged" and result.objective - 1e-6 <= optimum <= result.bound + 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_birge_and_louveauxs_investor_holds_only_bonds(method):
    problem, _ = read_problem(BIRGE_LOUVEAUX, {"objective.risk": {"weight": 0.5, "tail": 0.5}})
    result = solve(problem, Options(method=method))
    assert result.objective == pytest.approx(-6.850773, abs=1e-5)
    assert result.first_stage["bond"] == pytest.approx(55)


@pytest.mark.parametrize("method", METHODS)
def test_the_reference_with_costs_matches(method):
    assert brackets(solve(two_outcomes(8, 0.005), Options(method=method)), 1.5002589)


@pytest.mark.parametrize("method", ["adp", "ph-adp"])
def test_hulls_prove_the_closed_form_on_a_large_lattice(method):
    result = solve(two_outcomes(20), Options(method=method))
    assert not result.exact
    assert brackets(result, (11.58 / 11) ** 20)
    assert result.first_stage["a"] == pytest.approx(4 / 11, abs=1e-3)


def test_a_weight_of_zero_is_the_expectation_and_a_tiny_weight_is_next_to_it():
    plain = solve(investor(risk=None), Options(method="ef", gap_bp=0.01)).objective
    assert solve(investor(risk=NestedCVaR(0, 0.1)), Options(method="ef", gap_bp=0.01)).objective == plain
    assert brackets(solve(investor(risk=NestedCVaR(1e-7, 0.1)), Options(method="adp")), plain)


@pytest.mark.parametrize("method", METHODS)
def test_entropic_risk_of_final_wealth_is_exponential_utility(method):
    sure = solve(
        investor(utility=ExponentialUtility(3), of="final_wealth", risk=None), Options(method="ef", gap_bp=0.01)
    )
    nested = investor(utility=LinearUtility(), of="final_wealth", risk=NestedEntropic(3))
    assert brackets(solve(nested, Options(method=method)), sure.certainty_equivalent)


def test_over_one_period_nested_cvar_is_the_cvar_utility():
    whole = solve(investor(1, utility=MeanCVaR(0.1, 0.4), of="final_wealth", risk=None), Options(method="ef"))
    nested = solve(investor(1, utility=LinearUtility(), risk=NestedCVaR(0.1, 0.4)))
    assert brackets(nested, whole.certainty_equivalent)


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 7, 8, 9, 32, 42, 56, 69, 207, 258, 378, 691])
def test_hostile_models_agree_with_cvxpy(seed):
    assert hostile_nested.check(hostile_nested.draw(seed)) in (0, None)


def test_poor_corners_do_not_spoil_the_value_of_a_rich_one():
    """At the median corner's point, a certainty equivalent of 1 is within rounding of an infinite one."""
    model = compile_problem(small_problem((2, 3), ["KO"], cash_flows=100, risk=NestedCVaR(0.5, 0.5)))
    function, money = UtilityCuts(model, [1, 1]), np.array([1e-4, 2e-4, 3e-4, 1.0])
    function.hulls[1] = Hull(np.zeros(4, int), np.column_stack([0 * money, money]), money, money, money)
    found = inner_decisions(function, 1, np.zeros(1, int), np.array([[0.0, 1.0]]))
    assert function.value(found.amount[0], found.point[0]) == pytest.approx(1, rel=1e-9)


def nested_value(policy, problem, period, held, cash):
    """The value of a kept policy with linear utility of final wealth, by asking it at every node."""
    if period == problem.periods:
        return held.sum() + cash
    trades = policy.trades(period, dict(zip("ab", np.maximum(held, 0), strict=True)), cash)
    held, cash = held + trades[["a", "b"]].to_numpy(), cash + trades["cash"]
    chances, returns = problem.scenarios.outcomes(period)
    values = np.array([nested_value(policy, problem, period + 1, held * (1 + outcome), cash) for outcome in returns])
    return 0.5 * chances @ values + 0.5 * values.min()  # each outcome fills the tail of 0.2


def test_the_saved_policy_reaches_the_value_that_was_proved(tmp_path):
    problem = two_outcomes(6, 0.005)
    with hostile_nested.as_if_large():
        result = solve(problem, Options(method="adp", max_iterations=1))
    result.policy.save(tmp_path / "policy.npz")
    reached = nested_value(Policy.load(tmp_path / "policy.npz"), problem, 0, np.zeros(2), 1.0)
    assert result.objective - 1e-8 <= reached <= result.bound


def test_holdings_far_richer_than_the_lattices_waste_nothing():
    with hostile_nested.as_if_large():
        policy = solve(investor(cash_flows=50), Options(method="adp", gap_bp=20)).policy
    trades = policy.trades(2, {"a": 9000}, 0)
    assert trades.sum() == pytest.approx(-0.005 * trades[["a", "b"]].abs().sum())


def test_a_run_that_is_cut_short_has_a_true_gap_and_resumes(tmp_path):
    problem, checkpoint = investor(10), tmp_path / "checkpoint.npz"
    short = solve(problem, Options(method="adp", gap_bp=0.01, max_iterations=1), checkpoint=checkpoint)
    whole = solve(problem, Options(method="adp"), checkpoint=checkpoint, resume=True)
    assert (short.status, whole.status, short.standard_error) == ("limit", "converged", 0)
    assert short.objective <= whole.bound <= short.bound
    with pytest.raises(InputError, match="objective"):
        solve(replace(problem, risk=NestedCVaR(0.3, 0.3)), Options(method="adp"), checkpoint=checkpoint, resume=True)


def test_a_policy_with_a_measure_of_ones_own_needs_that_measure_again(tmp_path):
    result = solve(investor(risk=hostile_nested.OwnCVaR()), Options(method="adp"))
    result.policy.save(path := tmp_path / "policy.npz")
    for wrong in (None, NestedCVaR(0.5, 0.5)):
        with pytest.raises(InputError, match="risk measure of your own"):
            Policy.load(path, risk=wrong)
    kept = Policy.load(path, risk=hostile_nested.OwnCVaR())
    assert kept.trades(1, {"a": 700}, 300).to_numpy() == pytest.approx(
        result.policy.trades(1, {"a": 700}, 300).to_numpy()
    )


def test_the_nested_value_stands_beside_the_plain_figures(tmp_path):
    problem = investor(
        2, utility=LinearUtility(), of="final_wealth", buy_cost=0, sell_cost=0, risk=NestedCVaR(0.01, 0.3)
    )
    result = solve(problem)
    result.write(tmp_path)
    figures = json.loads((tmp_path / "result.json").read_text())["nested_risk"]
    assert figures == pytest.approx({"final_wealth_mean": 1000 * 1.086**2, "final_wealth_tail": 774.4, "tail": 0.05})
    assert "The nested value is that of a sure 1,170 at the end" in (tmp_path / "report.html").read_text()
    assert "cannot estimate the nested value" in evaluate(problem, paths=50)._repr_html_()


def test_a_greater_weight_trades_the_mean_for_the_tail():
    table = sweep(lambda weight: investor(utility=LinearUtility(), risk=NestedCVaR(weight, 0.3)), [0, 0.5])
    assert table["final_wealth_mean"].diff().iloc[1] < 0 < table["final_wealth_tail"].diff().iloc[1]


class Convex(RiskMeasure):
    def gain(self, excess, period):
        return excess + excess**2

    def slope(self, excess, period):
        return 1 + 2 * excess


class WrongSlope(hostile_nested.OwnCVaR):
    def slope(self, excess, period):
        return np.ones_like(excess)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk": NestedCVaR(50, 0.05)}, "risk.weight: give numbers from 0 to 1"),
        ({"risk": NestedCVaR(0.5, 0)}, "risk.tail"),
        ({"risk": NestedCVaR([0.5, 0.5], 0.1)}, "a list of 4"),
        ({"risk": NestedEntropic(-1)}, "risk.aversion"),
        ({"risk": 0.5}, "give a risk measure"),
        ({"risk": Convex()}, "never above the excess"),
        ({"risk": WrongSlope()}, "its derivative"),
        ({"of": "growth"}, "not concave"),
        ({"utility": MeanCVaR(), "of": "final_wealth"}, "a tail of its own"),
    ],
)
def test_a_bad_measure_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        investor(**changes)


@pytest.mark.parametrize("options", [{"method": "ph"}, {"hedged_periods": 2}, {"value_function": "separable"}])
def test_methods_that_need_an_expectation_say_why(options):
    with pytest.raises(InputError, match="nested risk"):
        solve(replace(investor(), scenarios=lattice(3).expand()), Options(**options))


def test_the_cvar_utility_on_a_lattice_points_to_nested_risk():
    with pytest.raises(InputError, match=r"objective\.risk"):
        solve(investor(utility=MeanCVaR(), of="final_wealth", risk=None))


def test_information_values_are_refused():
    with pytest.raises(InputError, match="nested value"):
        information_values(solve(investor(2)))


def test_ranks_prove_the_same_optimum_by_hulls(tmp_path):
    example = ROOT / "examples" / "nested-risk" / "problem.toml"
    hedgetree("solve", example, "--out", tmp_path, "--no-report", ranks=3)
    alone, together = solve(*read_problem(example)), summary(tmp_path)
    assert together["status"] == "converged"
    assert max(alone.objective, together["objective"]) <= min(alone.bound, together["bound"])
