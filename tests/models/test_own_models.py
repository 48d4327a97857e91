"""An analyst's own model: outputs, added utility terms, the horizon, no utility, and Markov states in edits."""

import dataclasses
import json
import runpy
import shutil

import hostile_models
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import (
    HubScenarios,
    Infeasible,
    Options,
    Policy,
    export,
    information_values,
    read_problem,
    solve,
    sweep,
)
from hedgetree.models import CustomUtility, Limits, LinearUtility, LogUtility, MeanCVaR, PowerUtility, Problem
from hedgetree.models.data import ProblemData
from hedgetree.scenarios import InputError, InputWarning, Lattice, scenario_table
from hostile_models import Design, Term
from support import METHODS, ROOT, hedgetree, small_problem, summary, write_problem

EXAMPLES = ROOT / "examples"
COIN = Lattice(("stock",), (np.array([0.5, 0.5]),) * 2, (np.array([[0.3], [-0.15]]),) * 2)


def pension_fund_on_a_tree(folder, branching):
    """The example's edits, on the tree of the benchmarks in place of its autoregression."""
    shutil.copytree(EXAMPLES / "pension-fund", folder, dirs_exist_ok=True)
    tree = runpy.run_path(ROOT / "benchmarks" / "pension_tree.py")["draw_tree"](branching)
    scenario_table(tree).to_csv(folder / "tree.csv", index=False)
    changes = "scenarios.autoregression=", "scenarios.states=", "scenarios.file=tree.csv", "solve.yearly_gap_bp="
    return folder / "problem.toml", *(f"--set={change}" for change in changes)


def with_everything(**options):
    """A Markov lattice with every feature at once."""
    drawn = (hostile_models.draw(seed) for seed in range(200))
    case = next(c for c in drawn if getattr(c.problem.scenarios, "markov", None) and c.problem.periods == 2)
    utility, other = PowerUtility(3), LogUtility()
    terms = Term("wealth", utility, utility, 0.5, "horizon"), Term("cash", other, other, 0.05, "always")
    design = Design(0.5, 0.5, 4.0, 0.1, 0.2, 0.01, terms, "y", (0.6, 0.5), 0.9, impact=True)
    changes = {"utility": utility, "of": "wealth", "bequest": 0, "cash_flows": 0, "lengths": [1, 3], "discount": 0.9}
    problem = dataclasses.replace(case.problem, **changes, **hostile_models.as_edits(design))
    return case._replace(problem=problem, utility=utility, design=design, options=Options(**options), earlier=None)


@pytest.mark.parametrize("seed", range(24))
def test_hostile_models_against_the_separate_model(seed):
    assert hostile_models.check(hostile_models.draw(seed)) in (0, None)


@pytest.mark.parametrize("solver", ["highs", "pyomo:appsi_highs"])
@pytest.mark.parametrize("method", METHODS)
def test_every_feature_at_once_by_every_method(method, solver):
    assert hostile_models.check(with_everything(method=method, solver=solver)) == 0


def test_every_feature_at_once_is_exported(tmp_path):
    import highspy

    case, solver = with_everything(), highspy.Highs()
    export(case.problem, tmp_path / "model.lp")
    solver.silent(), solver.readModel(str(tmp_path / "model.lp")), solver.run()
    assert solver.getObjectiveValue() == pytest.approx(hostile_models.optimum(case), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_the_college_fund_has_birge_and_louveauxs_optimum(method):
    result = solve(read_problem(EXAMPLES / "college-fund" / "problem.toml")[0], Options(method=method, gap_bp=0.01))
    assert result.certainty_equivalent is None
    assert result.gap_bp == pytest.approx(1e4 * (result.bound - result.objective), abs=1e-6)
    assert 55_000 * result.objective == pytest.approx(-1514.08, abs=0.1)
    assert result.first_stage.to_numpy() == pytest.approx([41_479, 13_521, 0], abs=30)
    assert result.outlook.outputs["shortfall"]["mean"].to_dict() == pytest.approx({3: 12_160 / 8}, abs=5)
    assert result.outlook.times.tolist() == [0, 5, 10, 15]


@pytest.mark.parametrize(("method", "ranks"), [("ef", 1), ("adp", 2), ("ph-adp", 2)])
def test_the_pension_fund_shows_its_decisions_everywhere(method, ranks, tmp_path):
    """The optimum is that of the same fund stated on `stage.outcomes`, with a piecewise utility."""
    fund, best = pension_fund_on_a_tree(tmp_path, [8, 4, 3, 2, 2]), 0.75327553
    shown = hedgetree("solve", *fund, "--method", method, "--out", tmp_path, ranks=ranks).stdout
    found = summary(tmp_path)
    assert best - 1e-4 <= found["objective"] <= best + 1e-8 <= found["bound"] + 2e-8
    assert found["outputs"] == pytest.approx({"contribution a year": 31.5e6, "funding ratio": 1000 / 1050}, rel=5e-3)
    assert "contribution a year" in shown and "most_contribution" in shown and "10 years" in shown
    assert pd.read_csv(tmp_path / "policy.csv")["funding ratio"][0] == pytest.approx(1000 / 1050)
    outlook = pd.read_csv(tmp_path / "outlook.csv", index_col="time")
    assert outlook["output funding ratio 50%"].dropna().index.tolist() == [0, 1, 2, 4, 6, 10]
    assert "Outputs over time" in (tmp_path / "report.html").read_text("utf-8")


def test_a_block_at_the_horizon_leaves_the_hubs_scenarios_bundled():
    problem = read_problem(EXAMPLES / "college-fund" / "problem.toml")[0]
    assert len(HubScenarios(problem, Options(method="ph")).names) == problem.scenarios.count / 2


def test_a_perpetuity_at_the_horizon_is_a_bequest():
    """With γ = 4, weight × U(0.045 W) is weight × 0.045⁻³ × U(W), plus a constant."""
    problem = read_problem(EXAMPLES / "endowment" / "problem.toml", {"periods": 2, "outcomes": 6})[0]
    as_bequest = dataclasses.replace(problem, horizon_edits=[], bequest=0.045**-3 / 0.03)
    stated, expected = (solve(each, Options(method="adp", gap_bp=0.02)) for each in (problem, as_bequest))
    assert stated.value_function == "homogeneous cuts"  # a term of the problem's own utility keeps the quick cuts
    assert stated.spending == pytest.approx(expected.spending, rel=2e-3)
    constant = 0.97**2 / 0.03 * problem.utility(0.045)
    assert stated.objective == pytest.approx(expected.objective + constant, rel=1e-5)
    assert list(stated.outputs.index) == ["commitment", "secondary sale"]


def test_the_long_short_book_keeps_its_limits():
    example = runpy.run_path(EXAMPLES / "long-short-book" / "run.py")
    result = solve(example["book"](example["market"](stocks=6, months=2, outcomes=8)), Options(method="ef"))
    money = result.plan.iloc[:, :7]
    traded = np.abs(money.iloc[0, :6] / 500e6 - 1 / 6)
    sizes = np.array(example["TRADE_SIZES"])
    assert traded["S3"] < 1e-9 < traded.max()
    assert (money["cash"] <= 0.01 * money.sum(axis=1) + 1).all()
    assert result.outputs["market impact"] == pytest.approx(5e6 * np.interp(traded, sizes, sizes**1.5).sum(), rel=1e-5)


def test_an_added_term_has_the_closed_form():
    """ln W₁ + 2 ln W₂, stated without a utility, holds the Kelly share of 0.5 / 0.15 − 0.5 / 0.3, capped at 1."""
    coin = dataclasses.replace(COIN, returns=(np.array([[0.3], [-0.25]]),) * 2)
    share = 0.5 / 0.25 - 0.5 / 0.3
    growth = np.log1p(share * np.array([0.3, -0.25])).mean()
    problem = Problem(
        scenarios=coin,
        utility=None,
        cash=100,
        edits=[lambda stage: stage.add_utility(stage.wealth, LogUtility())],
        horizon_edits=[lambda horizon: horizon.add_utility(horizon.wealth, LogUtility(), weight=2)],
    )
    for method in METHODS:
        result = solve(problem, Options(method=method, gap_bp=0.01))
        assert result.objective == pytest.approx(5 * growth, abs=2e-6)
        assert result.first_stage["stock"] == pytest.approx(100 * share, abs=0.5)


def test_linear_utility_holds_the_best_mean():
    result = solve(Problem(scenarios=COIN, utility=LinearUtility(), of="final_wealth", cash=100))
    assert result.certainty_equivalent == pytest.approx(1.075**2)


@pytest.mark.parametrize("constant", [-50, 50])
def test_an_objective_that_no_wealth_is_worth_is_solved(constant):
    def edit(stage):
        stage.windfall = pyo.Objective(expr=constant + 0 * stage.cash, sense=pyo.maximize)

    problem = Problem(scenarios=COIN, utility=PowerUtility(0.5 if constant < 0 else 3), cash=100)
    result, plain = (solve(dataclasses.replace(problem, edits=edits), Options(gap_bp=0.01)) for edits in ([edit], []))
    assert result.certainty_equivalent is None
    assert result.objective == pytest.approx(plain.objective + 2 * constant, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_rules_that_leave_nothing_are_refused_though_the_objective_has_a_cost(method):
    def edit(stage):
        stage.fee = pyo.Objective(expr=0.01 + 0 * stage.cash, sense=pyo.minimize)

    edits = [edit, Limits(max_weight=0.5, max_cash=0.3)]  # so all must be spent today
    problem = Problem(scenarios=COIN, utility=LogUtility(), of="spending", cash=100, edits=edits)
    with pytest.raises(Infeasible, match="max_cash, max_weight"):
        solve(problem, Options(method=method, max_iterations=5))


def test_a_rare_ruin_leaves_log_utility_worth_nothing():
    objective = ProblemData.of(Problem(scenarios=COIN, utility=LogUtility(), of="final_wealth", cash=1)).objective
    assert objective.value(np.array([2.0, 0.0]), np.array([0.9999, 0.0001]), reward=0) == 0
    assert objective.measure.objective(0.0)[0] == -np.inf


def test_a_final_rule_at_the_horizon_equals_one_on_the_outcomes_under_cvar():
    def floor(horizon):
        horizon.floor = pyo.Constraint(expr=horizon.wealth >= 0.97)

    problem = small_problem([5, 4], utility=MeanCVaR(0.1, 0.2), of="final_wealth")
    expected = solve(dataclasses.replace(problem, edits=[Limits(min_final_wealth=97_000)]), Options(method="ef"))
    assert expected.objective < solve(problem, Options(method="ef")).objective - 1e-3
    for method in ("ef", "adp", "ph-adp"):
        result = solve(dataclasses.replace(problem, horizon_edits=[floor]), Options(method=method))
        assert result.objective == pytest.approx(expected.objective, rel=1e-4)


def test_a_saved_policy_keeps_everything_and_asks_only_for_a_custom_function(tmp_path):
    root = CustomUtility(np.sqrt, lambda amount: 0.5 / np.sqrt(amount), 0)
    case = with_everything()
    edits = hostile_models.as_edits(
        case.design._replace(terms=(*case.design.terms, Term("cash", root, None, 1, "later")))
    )
    problem = dataclasses.replace(case.problem, **edits)
    policy = solve(problem, Options(method="adp")).policy
    policy.save(tmp_path / "policy.npz")
    for wrong in (None, CustomUtility(np.log, lambda amount: 1 / amount, 0)):
        with pytest.raises(InputError, match="a utility of your own"):
            Policy.load(tmp_path / "policy.npz", wrong)
    loaded, state = Policy.load(tmp_path / "policy.npz", root), problem.scenarios.markov.transitions[1][0][0]
    asked = 1, {"A": 0.4 * problem.wealth}, 0.5 * problem.wealth, {"owed": 0.45}, "xyz"[state]
    trades = loaded.trades(*asked)
    pd.testing.assert_series_equal(trades, policy.trades(*asked), atol=1e-6 * problem.wealth)
    assert trades[["wealth before", "funding"]].tolist() == pytest.approx([0.9 * problem.wealth, 2])
    assert loaded.simulate(5).shape == (5, 3)


def test_a_sweep_has_the_outputs():
    problem = read_problem(EXAMPLES / "college-fund" / "problem.toml")[0]
    table = sweep(lambda cash: (dataclasses.replace(problem, cash=cash), Options(method="ef")), [55_000, 70_000])
    assert table["output shortfall last"].tolist() == pytest.approx([1520, 0], abs=0.1)


def test_an_infeasible_model_is_explained_in_the_analysts_names():
    def edit_horizon(horizon):
        horizon.promises = pyo.ConstraintList()
        horizon.promises.add(horizon.wealth >= 0)
        horizon.promises.add(horizon.wealth >= 1.2)

    with pytest.raises(Infeasible, match=r"the horizon: promises\n"):
        solve(Problem(scenarios=COIN, utility=PowerUtility(2), cash=100, horizon_edits=[edit_horizon]))


def test_an_outputs_name_stays_text(tmp_path):
    name = '<b>"cash", $x$</b>'
    problem = Problem(scenarios=COIN, utility=LogUtility(), cash=100, edits=[lambda s: s.report(name, s.wealth)])
    solve(problem, Options(method="ef")).write(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["outputs"] == {name: 100}
    assert pd.read_csv(tmp_path / "policy.csv")[name][0] == 100
    assert "<b>" not in (tmp_path / "report.html").read_text("utf-8")


MISTAKES = {
    "stage.report('x', stage.cash * stage.wealth)": "the output 'x' is not linear",
    "stage.report('x', stage.holding)": "give one number, variable or linear expression",
    "stage.report(stage.cash, 'x')": "give plain text first",
    "stage.report('cash', stage.cash)": "another name",
    "stage.report('=1+1', stage.cash)": "give plain text first",
    "stage.period and stage.report('x', stage.cash)": "the output 'x' is missing in period 0",
    "stage.report('x', stage.cash, money=stage.period)": "money only at times",
    "stage.add_utility(stage.cash, LogUtility(), weight=-1)": "not concave",
    "stage.add_utility(stage.cash, CustomUtility(np.exp, np.exp))": "concave",
    "stage.add_utility(stage.cash**2, LogUtility())": "is not linear",
    "stage.add_utility(stage.cash, np.log)": "CustomUtility",
    "stage.add_utility(stage.cash, LogUtility(), np.random.default_rng().random())": "changes from one run",
    "stage.rule = pyo.Constraint(expr=stage.cash * stage.wealth <= 1)": "constraint 'rule' of period 0 is not linear",
    "stage.gain = pyo.Objective(expr=pyo.log(stage.cash))": "add a concave term by add_utility",
    "stage.other_costs += stage.cash**2": "other_costs of period 0 is not linear",
    "stage.curve = pyo.Piecewise(stage.y, stage.x, pw_pts=[0, 1, 2], f_rule=[0, 1, 3], pw_constr_type='EQ')": '"LB"',
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_refused_with_its_file_and_line(line, tmp_path):
    imports = "import numpy as np, pyomo.environ as pyo; from hedgetree.models import *"
    variables = "stage.x, stage.y = pyo.Var(bounds=(0, 2)), pyo.Var()"
    (tmp_path / "edits.py").write_text(f"{imports}\ndef edit(stage):\n    {variables}\n    {line}\n    pass\n")
    edit = runpy.run_path(str(tmp_path / "edits.py"))["edit"]
    with pytest.raises(InputError, match=r"edits\.py, line 4: ") as refusal:
        solve(Problem(scenarios=COIN, utility=PowerUtility(2), cash=100, edits=[edit]))
    assert MISTAKES[line] in str(refusal.value)


@pytest.mark.parametrize("solver", ["highs", "pyomo:appsi_highs"])
def test_an_older_edit_may_use_the_names_that_stages_have_gained(solver):
    def edit(stage):
        for name in ("length", "times", "report", "add_utility", "markov_state", "term", "locked"):
            setattr(stage, name, pyo.Var(bounds=(0.1, 1)))
        stage.cap = pyo.Constraint(expr=stage.holding["stock"] <= stage.wealth - stage.length - stage.report)

    problem = Problem(scenarios=COIN, utility=LogUtility(), cash=100, edits=[edit])
    assert solve(problem, Options(solver=solver)).first_stage["stock"] == pytest.approx(80, abs=0.1)


@pytest.mark.parametrize("shape", [[3, 3], (2, 6)], ids=["tree", "lattice"])
@pytest.mark.parametrize("of", ["wealth", "spending"])
def test_a_horizon_that_only_reports_changes_no_figure(of, shape):
    problem = small_problem(shape, of=of, cash_flows=-2000, goal=40_000, bequest=2 * (of == "spending"))
    reporting = dataclasses.replace(problem, horizon_edits=[lambda horizon: horizon.report("left", horizon.wealth)])
    plain, result = (solve(each, Options(method="adp", gap_bp=0.001)) for each in (problem, reporting))
    assert result.certainty_equivalent == pytest.approx(plain.certainty_equivalent, rel=1e-6)
    assert result.outlook.never_trading == pytest.approx(plain.outlook.never_trading, rel=1e-4)
    assert result.outlook.outputs["left"].to_numpy() == pytest.approx(plain.outlook.wealth[-1:].to_numpy(), rel=5e-3)


def test_linear_utility_with_terms_has_a_gap_in_money_even_at_an_objective_of_zero():
    def edit_horizon(horizon):
        horizon.owed = pyo.Objective(expr=1.075**2 + 0 * horizon.wealth, sense=pyo.minimize)

    given = {"utility": LinearUtility(), "of": "final_wealth", "cash": 100, "horizon_edits": [edit_horizon]}
    result = solve(Problem(scenarios=COIN, **given))
    assert (result.status, result.certainty_equivalent) == ("converged", None)
    assert result.objective == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_state_that_nothing_holds_is_named_as_unbounded(method):
    def edit_horizon(horizon):
        horizon.surplus = pyo.Objective(expr=horizon.wealth - horizon.carried["owed"], sense=pyo.maximize)

    edits = {"edits": [lambda stage: stage.carry("owed", 0.5)], "horizon_edits": [edit_horizon]}
    with pytest.raises(InputError, match="nothing limits owed_after"):
        solve(Problem(scenarios=COIN, utility=None, cash=100, **edits), Options(method=method))


@pytest.mark.parametrize("solver", ["highs", "pyomo:appsi_highs"])
def test_only_limits_have_shadow_prices(solver):
    def edit(stage):
        stage.gift, stage.fee = pyo.Var(bounds=(0, 1)), pyo.Var()
        curve = {"pw_pts": [0, 0.5, 2], "f_rule": [0, 0.001, 0.01], "pw_constr_type": "LB"}
        stage.curve = pyo.Piecewise(stage.fee, stage.buy["stock"], unbounded_domain_var=True, **curve)
        stage.other_costs += stage.gift + stage.fee
        stage.holding["stock"].setub(0.7)

    result = solve(Problem(scenarios=COIN, utility=LogUtility(), cash=100, edits=[edit]), Options(solver=solver))
    assert list(result.shadow_prices.index) == ["holding[stock] bounds"]


def test_the_value_of_foresight_counts_the_horizons_terms():
    """With foresight, each period makes 30% or nothing."""
    edits = [lambda horizon: horizon.add_utility(horizon.wealth, LogUtility(), weight=3)]
    result = solve(Problem(scenarios=COIN, utility=LogUtility(), of="final_wealth", cash=100, horizon_edits=edits))
    assert information_values(result)["evpi_bp"] == pytest.approx(1e4 * (1.3 / (1.3 * 0.85) - 1), abs=2)


def test_edits_that_would_do_nothing_are_pointed_out(tmp_path):
    path = write_problem(tmp_path, extra='[model]\nedits = "edits.py"')
    (tmp_path / "edits.py").write_text("def edit(stage): pass\ndef edit_horizion(horizon): pass")
    with pytest.warns(InputWarning, match="did you mean edit_horizon"):
        read_problem(path)
    (tmp_path / "edits.py").write_text("def edit_horizon(horizon): horizon.other_costs = 0.1 * horizon.wealth")
    with pytest.raises(InputError, match="other_costs has no effect"):
        solve(*read_problem(path))


def test_a_backtest_warns_that_it_forgets_a_loan(tmp_path):
    path = write_problem(tmp_path, ("[5, 4]", "[4]"), extra='[model]\nedits = "edits.py"')
    lines = ["debt = stage.carry('debt')", "debt.after.fix(0.1)", "stage.other_costs -= debt.after"]
    (tmp_path / "edits.py").write_text(f"def edit(stage): {'; '.join(lines)}")
    warned = hedgetree("backtest", path, "--start", "2022-08-31", "--out", tmp_path).stderr
    assert "(debt) start afresh" in warned and "the edits brought in" in warned
