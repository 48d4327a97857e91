"""Limits and edits reach every method, and agree with the separate model."""

import dataclasses
import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Infeasible, Options, read_problem, solve
from hedgetree.models import CustomUtility, Group, Limits, PowerUtility
from hedgetree.scenarios import InputError
from reference import expected_utility, optimum, plain_data, replay, turnover_up_to, violation
from support import METHODS, ROOT, hedgetree, small_problem, summary, write_problem

SHAPE = [5, 4, 3]


def total(nodes):
    return cp.sum(nodes.holding, axis=1) + nodes.cash


def drawdown_rules(nodes):
    """No state: each decision's wealth is compared with that of every ancestor."""
    parent, pairs = nodes.data.tree.parent, []
    for node in range(nodes.cash.shape[0]):
        ancestor = node
        while (ancestor := parent[ancestor]) >= 0:
            pairs.append((node, ancestor))
    later, earlier = np.array(pairs).T
    return [nodes.wealth[later] >= 0.94 * nodes.wealth[earlier]]


def funded_rules(nodes):
    count = nodes.cash.shape[0]
    return [nodes.wealth[:count] >= 190_000 * (3 - nodes.data.depth[:count]) / 600_000]


def example(name):
    return read_problem(ROOT / "examples" / name / "problem.toml")[0]


def limited(**limits):
    return small_problem(SHAPE, edits=[Limits(**limits)])


RULES = {
    "max_weight": (limited(max_weight=0.3), lambda n: [n.holding[:, a] <= 0.3 * total(n) for a in range(4)]),
    "min_weight": (limited(min_weight={"KO": 0.4}), lambda n: [n.holding[:, 1] >= 0.4 * total(n)]),
    "groups": (
        limited(groups={"growth": Group(["AAPL", "UNH"], max_weight=0.3), "oil": Group(["XOM"], min_weight=0.35)}),
        lambda n: [n.holding[:, 0] + n.holding[:, 2] <= 0.3 * total(n), n.holding[:, 3] >= 0.35 * total(n)],
    ),
    "min_cash": (limited(min_cash=0.25), lambda n: [n.cash >= 0.25 * total(n)]),
    "max_turnover": (limited(max_turnover=0.05), turnover_up_to(0.05)),
    "sector-caps": (
        example("sector-caps"),
        lambda n: [n.holding[:, a] + n.holding[:, a + 1] <= 0.35 * total(n) for a in (0, 2, 4)],
    ),
    "pension": (example("pension"), funded_rules),
    "drawdown": (example("drawdown"), drawdown_rules),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_binds_and_holds_everywhere_by_all_methods(name):
    problem, rules = RULES[name]
    best = optimum(problem, rules)
    assert best < optimum(problem) * (1 - 2e-4)
    for method in METHODS:
        result = solve(problem, Options(method=method))
        assert result.status == "converged", method
        assert best * (1 - 1e-4) <= result.certainty_equivalent <= best * (1 + 2e-6), method
        assert violation(problem, result.plan, rules) < 1e-6, method


def wealth_floor(stage):
    stage.floor = pyo.Constraint(expr=stage.wealth >= 0.96)


@pytest.mark.parametrize("method", ["adp", "ph-adp"])
@pytest.mark.parametrize(
    ("changes", "rules", "kind"),
    [
        ({"edits": [Limits(max_weight=0.3)]}, RULES["max_weight"][1], "homogeneous cuts"),
        ({"edits": [wealth_floor]}, lambda n: [n.wealth[: n.cash.shape[0]] >= 0.96], "certainty-equivalent cuts"),
        ({"cash_flows": -30_000}, None, "certainty-equivalent cuts"),
    ],
    ids=["scales", "floor", "withdrawals"],
)
def test_rules_on_a_lattice_and_the_kind_of_cuts(method, changes, rules, kind):
    problem = small_problem((3, 6), **changes)
    best, result = optimum(problem, rules), solve(problem, Options(method=method))
    assert (result.status, result.value_function) == ("converged", kind)
    assert result.certainty_equivalent == pytest.approx(best, rel=1e-4)
    assert result.bound >= 3 * problem.utility(best - 1e-6)


def test_objective_terms_count_in_the_value():
    def dislike_apple(stage):
        stage.dislike = pyo.Objective(expr=0.004 * stage.holding["AAPL"] + 0.001, sense=pyo.minimize)

    problem, objectives = small_problem(SHAPE, edits=[dislike_apple]), []
    for method in METHODS:
        result = solve(problem, Options(method=method))
        reach = plain_data(problem).reach[: len(result.plan)]
        penalty = reach @ (0.004 * result.plan["AAPL"] / problem.wealth + 0.001)
        assert result.objective == pytest.approx(expected_utility(problem, replay(problem, result.plan)[0]) - penalty)
        objectives.append((result.objective, result.bound))
    assert max(value for value, _ in objectives) <= min(bound for _, bound in objectives) + 1e-9


@pytest.mark.parametrize("shape", [SHAPE, (3, 6)])
def test_a_custom_utility_gives_the_optimum_of_the_built_in_one(shape):
    custom = CustomUtility(lambda w: -(w**-3.0), lambda w: 3 * w**-4.0)
    best = optimum(small_problem(shape, utility=PowerUtility(4)))
    for method in METHODS:
        result = solve(small_problem(shape, utility=custom), Options(method=method))
        assert result.certainty_equivalent == pytest.approx(best, rel=1e-4)
    with pytest.raises(InputError, match="not concave"):
        CustomUtility(lambda w: w**2, lambda w: 2 * w)


@pytest.mark.parametrize("method", ["ef", "ph-adp", "ph", "adp"])
def test_cardinality_against_every_subset(method):
    problem = example("cardinality")
    if method == "ph":  # an integer program for each scenario at each iteration
        problem = dataclasses.replace(problem, scenarios=small_problem([8, 2], problem.assets).scenarios)
    sold = itertools.combinations(range(6), 3)
    best = max(optimum(problem, lambda n, out=out: [n.holding[0, list(out)] == 0]) for out in sold)
    result = solve(problem, Options(method=method, max_iterations=60))
    replay(problem, result.plan)
    assert (result.first_stage.drop("cash") > 1e-3).sum() <= 3
    assert best * (1 - 1e-4) <= result.certainty_equivalent <= best + 1e-6
    assert result.certainty_equivalent * (1 + result.gap_bp / 1e4) >= best - 1e-6
    assert (result.status == "converged") == (result.gap_bp <= 1)


def fee_and_minimum(stage):
    stage.trades = pyo.Var(stage.assets, within=pyo.Binary)
    size = {a: stage.buy[a] + stage.sell[a] for a in stage.assets}
    stage.at_least = pyo.Constraint(stage.assets, rule=lambda _, a: size[a] >= 0.05 * stage.trades[a])
    stage.at_most = pyo.Constraint(stage.assets, rule=lambda _, a: size[a] <= 2 * stage.trades[a])
    stage.other_costs += 0.0005 * sum(stage.trades.values())


def test_a_fixed_fee_comes_out_of_cash():
    problem = small_problem([6, 2], holdings=0.0, cash=100_000, edits=[fee_and_minimum])
    result = solve(problem, Options(method="ef"))
    fees = problem.wealth - result.orders["cost"].sum() - result.first_stage.sum()
    assert len(result.orders) > 0
    assert fees == pytest.approx(50 * len(result.orders))
    assert result.orders["amount"].min() >= 5000 - 1e-3


@pytest.mark.parametrize("method", ["adp", "ph-adp"])
def test_integers_in_learned_periods_are_refused(method):
    with pytest.raises(InputError, match=r"'trades\[AAPL\]' is an integer variable in period 1.*method ef"):
        solve(small_problem([3, 2], edits=[fee_and_minimum]), Options(method=method))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda s: s.add_component("square", pyo.Constraint(expr=s.cash**2 <= 1)),
            "'square' of period 0 is not linear",
        ),
        (lambda s: s.add_component("risk", pyo.Objective(expr=s.cash / s.wealth)), "objective 'risk'.*not linear"),
        (lambda s: [setattr(s, "cap", pyo.Constraint(expr=h <= 1)) for h in s.holding.values()], "has 'cap' already"),
        (lambda s: setattr(s, "cap", s.cash <= 0.1), "cap is a bare relation"),
        (lambda s: s.cash <= 0.1, "returns is a bare relation"),
        (lambda s: s.holding.__setitem__("KO", 0), "assigns to holding.KO., which has no effect"),
        (lambda s: s.period and s.carry("late"), "state 'late' is not in both"),
        (lambda s: s.add_component("free", pyo.Objective(expr=s.carry("x").after)), "unbounded"),
    ],
)
def test_edits_that_no_method_can_solve_are_refused_by_name(edit, message):
    with pytest.raises(InputError, match=message):
        solve(small_problem([3, 2], edits=[edit]), Options(method="ef"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [[4, 3, 2], (3, 5)])
def test_infeasibility_names_the_rules_and_the_period(method, shape):
    def late_demand(stage):
        if stage.period == 2:
            stage.reserve = pyo.Constraint(expr=stage.cash >= 0.5 * stage.wealth)

    problem = small_problem(shape, edits=[Limits(min_weight={"KO": 0.7}, max_weight={"XOM": 0.9}), late_demand])
    with pytest.raises(Infeasible, match=r"period 2: .*min_weight\[KO\].*reserve") as raised:
        solve(problem, Options(method=method))
    assert "XOM" not in str(raised.value)
    with pytest.raises(Infeasible, match=r"period 2: the withdrawal of 90,000"):
        solve(small_problem(shape, cash_flows=[-50_000, -90_000, 0]), Options(method=method))


@pytest.mark.parametrize("method", METHODS)
def test_shadow_prices_match_a_finite_difference(method):
    def capped(amount):
        return lambda stage: (
            stage.period or stage.add_component("cap", pyo.Constraint(expr=stage.holding["UNH"] <= amount))
        )

    problem = small_problem(SHAPE)
    tight, loose = (optimum(problem, lambda n, cap=cap: [n.holding[0, 2] <= cap]) for cap in (0.09, 0.11))
    result = solve(
        dataclasses.replace(problem, edits=[capped(0.1), Limits(max_weight=0.99)]), Options(method=method, gap_bp=0.05)
    )
    assert list(result.shadow_prices.index) == ["cap"]
    assert result.shadow_prices["cap"] == pytest.approx(1e4 * (loose / tight - 1) / 2, rel=0.05)


def test_an_edit_file_reaches_two_ranks_and_leaves_no_cache(tmp_path):
    problem = ROOT / "examples" / "drawdown" / "problem.toml"
    hedgetree("solve", problem, "--out", tmp_path, "--no-report", ranks=2)
    assert summary(tmp_path)["certainty_equivalent"] == pytest.approx(optimum(*RULES["drawdown"]), rel=1e-4)
    assert not (problem.parent / "__pycache__").exists()


def test_an_infeasible_file_exits_3_and_a_broken_edit_shows_its_line(tmp_path):
    path = write_problem(tmp_path, extra="[limits]\nmin_weight = 0.3\nmin_cash = 0.2\n")
    message = hedgetree("solve", path, "--out", tmp_path / "out", ranks=2, status=3).stderr
    assert message.count("period 0: min_weight[AAPL], min_weight[KO], min_weight[UNH], min_cash") == 1

    (tmp_path / "edits.py").write_text("def edit(stage):\n    pass\n    stage.holding['IBM']\n")
    path = write_problem(tmp_path, extra='[model]\nedits = "edits.py"\n')
    assert "edits.py, line 3: KeyError" in hedgetree("solve", path, "--out", tmp_path / "out", status=2).stderr
