"""`evaluate`, against closed forms and against simulators that are written out here."""

import dataclasses
import json

import hostile_evaluations
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Infeasible, Options, Policy, evaluate, read_problem, solve
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.models import Limits, MeanCVaR, PowerUtility, Problem
from hedgetree.scenarios import Assumptions, InputError, InputWarning, Lattice, ReturnModel
from support import HISTORY, ROOT, hedgetree, small_problem, write_problem

pytestmark = pytest.mark.filterwarnings("ignore::hedgetree.scenarios.InputWarning")
STOCK = Assumptions({"stock": 0.08}, {"stock": 0.2}, period="year")
ADP = Options(method="adp")


def merton(periods=4, **changes):
    given = {"utility": PowerUtility(4), "of": "final_wealth", "cash": 1000, "risk_free": 0.02}
    return Problem(scenarios=STOCK.lattice(periods), **given | changes)


def yearly_equivalent(weight, aversion=4):
    """That of a fixed weight in the lognormal stock, by quadrature."""
    points, chances = np.polynomial.hermite_e.hermegauss(40)
    variance = np.log1p((0.2 / 1.08) ** 2)
    growth = weight * 1.08 * np.exp(np.sqrt(variance) * points - variance / 2) + (1 - weight) * 1.02
    return (chances @ growth ** (1 - aversion) / chances.sum()) ** (1 / (1 - aversion))


def test_intervals_cover_the_closed_form():
    problem = merton(periods=2)
    result = solve(problem, Options(method="adp", gap_bp=0.01))
    truth, rival = yearly_equivalent(result.first_stage["stock"] / 1000) ** 2, yearly_equivalent(0.9) ** 2
    covered = np.zeros(2)
    for seed in range(100):
        table = evaluate(
            problem, Options(seed=seed), result=result, paths=100, rivals=[], rules={"bold": lambda now: {"stock": 0.9}}
        ).table
        own, other = table.loc["hedgetree"], table.loc["bold"]
        covered += own.low <= truth <= own.high, other.behind_low <= 1e4 * (1 - rival / truth) <= other.behind_high
    assert covered.min() >= 90 and covered.max() < 100


def test_rivals_do_what_their_names_say():
    problem = merton(holdings={"stock": 800}, cash=200, buy_cost=0.01, sell_cost=0.02, cash_flows=-100)
    returns = np.random.default_rng(0).normal(0.08, 0.2, (30, 4, 1))
    options = Options(method="adp", gap_bp=0.1)  # the decisions along the paths are as exact as the gap calls for
    judged = evaluate(problem, options, paths=returns)
    wealth = judged.paths["wealth"].unstack()
    for rule, weight in {"never trading": None, **judged.mixes["stock"]}.items():
        stock, cash = np.full(30, 800.0), np.full(30, 200.0)
        for gain in returns[..., 0].T:
            if weight is None:
                bought = np.minimum(cash, 0) / 0.98
            else:
                price = np.where(weight * (stock + cash) > stock, 1.01, 0.98)
                bought = (weight * cash - (1 - weight) * stock) / (1 - weight + weight * price)
            cash = 1.02 * (cash - bought * np.where(bought > 0, 1.01, 0.98)) - 100
            stock = (stock + bought) * (1 + gain)
        assert wealth.loc[rule][4].to_numpy() == pytest.approx(stock + cash)
        assert judged.table.loc[rule, "certainty_equivalent"] == pytest.approx(
            np.mean(((stock + cash) / 1000) ** -3) ** (-1 / 3)
        )
    policy = solve(problem, options).policy
    assert wealth.loc["hedgetree"].to_numpy() == pytest.approx(policy.simulate(returns).to_numpy(), rel=3e-3)


def test_the_best_fixed_mix_of_a_saver_is_that_of_a_search_by_hand():
    problem = merton(periods=8, cash=100, cash_flows=40, utility=PowerUtility(8))
    judged, growth = (
        evaluate(problem, ADP, paths=100, rivals=["best fixed mix", "myopic"]),
        1 + problem.scenarios.sample(40_000)[..., 0],
    )
    weights, wealth = np.linspace(0.2, 0.6, 41)[:, None], 100
    for of_period in growth.T:
        wealth = wealth * (weights * of_period + (1 - weights) * 1.02) + 40
    assert judged.mixes.loc["best fixed mix", "stock"] == pytest.approx(
        weights[(wealth**-7.0).mean(axis=1).argmin(), 0], abs=0.03
    )
    one_period = solve(dataclasses.replace(problem, scenarios=STOCK.lattice(1)), Options(method="adp", gap_bp=0.001))
    assert judged.paths.loc[("myopic", 0, 0), "weight stock"] == pytest.approx(
        one_period.first_stage["stock"] / 100, abs=0.005
    )


def test_timing_beats_a_fixed_mix_on_the_continuous_process():
    problem, options = read_problem(
        ROOT / "examples" / "predictable-returns" / "problem.toml", {"periods": 10, "solve.gap_bp": 1}
    )
    judged = evaluate(problem, options, paths=400, rivals=["today's mix"])
    own = judged.table.loc["hedgetree"]
    assert own.low < 1.072257**2.5 < own.high and judged.table.loc["today's mix", "behind_low"] > 0
    assert judged.paths.loc["hedgetree", "predictor dy"].nunique() > 3000  # none is rounded to the grid


def test_a_rule_on_every_outcome_is_judged_in_the_outcome_that_came(tmp_path):
    problem, options = read_problem(
        write_starter(tmp_path, [], {}, "pension"), {"periods": 3, "coverage": None, "method": "adp"}
    )
    returns = np.random.default_rng(0).normal([0, 0, 0.02, 0.04], [0.4, 0.15, 0.02, 0.02], (60, 3, 4)).clip(-0.9)
    judged = evaluate(problem, options, paths=returns, rivals=["never trading"])
    for rule, paths in judged.paths.groupby("rule"):
        owed = 100e6 * np.cumprod(0.96 * (1 + returns[..., 3]), axis=1)
        short = owed - paths["wealth"].unstack().to_numpy()[:, 1:]
        assert 0.1 < judged.table.loc[rule, "broken"] == np.mean((short > 100).any(axis=1))
        assert (paths["broken"].unstack().to_numpy()[:, :3] == "funding_floor").tolist() == (short > 100).tolist()
        assert judged.breaks.loc[(rule, "funding_floor", "broken"), "worst_amount"] == pytest.approx(
            short.max(), rel=1e-6
        )


def test_a_policy_makes_its_best_effort_and_says_what_it_breaks():
    limits = Limits(min_spending=200, min_final_wealth=100)
    policy = solve(merton(of="spending", edits=[limits], buy_cost=0.01, sell_cost=0.01), ADP).policy
    assert policy.trades(1, {"stock": 100}, 800, best_effort=True).attrs["broken"] == {}
    for period, cash, spent, broken in [
        (1, 400, 200, {"later rules": np.nan}),
        (3, 151, 200, {"min_final_wealth": 49}),
        (3, 51, 150, {"min_spending": 50, "min_final_wealth": 100}),
        (2, -199, 0, {"min_spending": 200, "paying what is owed": 100}),
    ]:
        with pytest.raises(Infeasible, match="best_effort=True"):
            policy.trades(period, {"stock": 100}, cash)
        with pytest.warns(InputWarning, match=next(iter(broken))):
            trades = policy.trades(period, {"stock": 100}, cash, best_effort=True)
        assert trades["spending"] == pytest.approx(spent, abs=0.01)
        assert trades.attrs["broken"] == pytest.approx(broken, abs=0.01, nan_ok=True)
    assert policy.simulate(np.full((1, 4, 1), -1.0), best_effort=True).shape == (1, 5)


def test_a_rival_takes_an_edits_decisions_from_the_stage_problem_and_pays_only_its_own_fees():
    def edit(stage):
        stage.gift, stage.fee = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
        stage.charged = pyo.Constraint(expr=stage.fee >= 0.02 * stage.buy["stock"])
        stage.other_costs += stage.gift + stage.fee
        stage.add_utility(stage.gift, PowerUtility(4), 1e-3)
        stage.report("gift", stage.gift), stage.report("fee", stage.fee)

    today = evaluate(merton(periods=3, edits=[edit]), ADP, paths=10, rivals=["never trading"]).paths.xs(
        (0, 0), level=[1, 2]
    )
    assert today["output gift"].tolist() == pytest.approx([today["output gift"].max()] * 2, rel=0.02)
    assert (
        today["output gift"].min() > 50
        and today.loc["never trading", "output fee"] == 0 < today.loc["hedgetree", "output fee"]
    )


def test_runs_of_history_are_a_spending_plans_backtest():
    history = pd.DataFrame(
        {"stock": np.random.default_rng(0).normal(0.08, 0.2, 40)}, pd.date_range("1980", periods=40, freq="YE")
    )
    problem = dataclasses.replace(merton(of="spending"), scenarios=STOCK.lattice(3, lengths=[1, 2, 2]), bequest=1)

    def rule(now):
        return {"stock": 1, "spending": 0.1 * now.wealth}

    judged = evaluate(problem, ADP, history=history, rivals=["fixed withdrawal"], rules={"a tenth": rule})
    final = judged.paths.loc["a tenth"].xs(3, level="period")["wealth"]
    expected = 1000 * 0.9 * 0.8 * 0.8 * (1 + history["stock"]).rolling(5).apply(np.prod).dropna()
    assert final.index[0] == "1980-12-31" and final.to_numpy() == pytest.approx(expected.to_numpy())
    assert "worth only 8.0 independent paths" in judged.warnings[0]
    assert judged.paths.loc["fixed withdrawal", "spending"].median() == judged.paths["spending"].iloc[0]


def test_runs_of_history_start_in_their_own_markov_states():
    history = HISTORY[["KO", "XOM"]]
    problem = Problem(
        scenarios=ReturnModel(history).markov_lattice(2, "volatility", 2), utility=PowerUtility(10), cash=1
    )
    judged = evaluate(problem, ADP, history=history, rivals=[], rules={"wary": lambda now: {"KO": now.state == "low"}})
    held = judged.paths.loc["wary"].xs(0, level="period")["weight KO"]
    assert held.tolist() == (problem.scenarios.markov.transitions[0][:-1, 0] == 0).tolist()
    assert judged.paths.loc["hedgetree"].xs(0, level="period")["weight KO"].nunique() == 2


@pytest.mark.parametrize("changes", [{}, {"utility": MeanCVaR(0.5, 0.25), "of": "final_wealth"}, {"of": "growth"}])
def test_a_trees_solution_is_worth_as_much_on_its_own_paths(changes):
    problem = small_problem([5, 4], assets=("AAPL", "KO"), **changes)
    result, tree = solve(problem, Options(method="ef", gap_bp=0.1)), problem.scenarios
    judged = evaluate(problem, result=result, paths=tree.returns[tree.paths(2)[:, 1:]])
    assert judged.table.loc["hedgetree", "certainty_equivalent"] == pytest.approx(result.certainty_equivalent, abs=3e-5)
    assert judged.table["behind_bp"].min() > -0.5 and "value functions" in judged.how


def test_scenarios_with_no_process_say_so():
    coin = Lattice(("stock",), (np.array([0.5, 0.5]),) * 2, (np.array([[0.3], [-0.15]]),) * 2)
    with pytest.warns(InputWarning, match="outcomes that the policy has seen"):
        judged = evaluate(dataclasses.replace(merton(), scenarios=coin), paths=20, rivals=[], seeds=2)
    assert "own outcomes" in judged.source and "take no seed" in judged.warnings[-1]


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 15, 28, 206])
def test_hostile_problems(seed):
    assert hostile_evaluations.check(hostile_evaluations.draw(seed)) in (0, None)


def test_the_command_gives_the_same_on_two_ranks_and_from_a_kept_policy(tmp_path):
    path = write_problem(tmp_path, ("branching = [5, 4]", 'periods = 3\noutcomes = 12\nmodel = "student"'))
    hedgetree("solve", path, "--out", tmp_path / "one", "--no-report")
    hedgetree("evaluate", path, "--out", tmp_path / "one", "--result", tmp_path / "one", "--paths", 61)
    shown = hedgetree("evaluate", path, "--out", tmp_path / "two", "--paths", 61, "--seeds", 2, ranks=2)
    one, two = (pd.read_csv(tmp_path / name / "evaluation.csv", index_col=0) for name in ("one", "two"))
    assert list(two.index) == ["hedgetree", "never trading", "today's mix", "best fixed mix", "myopic"]
    assert list(two.columns[:8]) == [
        "objective",
        "certainty_equivalent",
        "low",
        "high",
        "behind_bp",
        "behind_low",
        "behind_high",
        "broken",
    ]
    assert one.loc["never trading", "low"] == pytest.approx(two.loc["never trading", "low"], rel=1e-12)
    assert one["certainty_equivalent"].to_numpy() == pytest.approx(two["certainty_equivalent"].to_numpy(), rel=1e-3)
    assert len(pd.read_csv(tmp_path / "two" / "paths.csv")) == 5 * 61 * 4 and "100%" in shown.stderr
    seeds = pd.read_csv(tmp_path / "two" / "seeds.csv")
    solved = json.loads((tmp_path / "one" / "result.json").read_text())["certainty_equivalent"]
    assert seeds["certainty_equivalent"][0] == pytest.approx(solved) != seeds["certainty_equivalent"][1]
    assert "Another seed" in shown.stdout and (tmp_path / "one" / "evaluation.html").exists()


def test_a_policy_of_release_1_is_evaluated():
    policy = Policy.load(next((ROOT / "tests" / "formats" / "1").rglob("policy.npz")))
    problem = dataclasses.replace(policy._model.problem, edits=[])  # noqa: SLF001
    assert evaluate(problem, result=policy, paths=10).table["objective"].notna().all()
    with pytest.raises(InputError, match="solved with other assets"):
        evaluate(merton(), result=policy)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path,period,stok\n1,1,0\n1,2,0\n2,1,0\n2,2,0", "no column 'stock'.*did you mean 'stok'"),
        ("path,period,stock\n1,1,0\n1,2,0\n2,1,0", "path '2' lacks period 2"),
        ("path,period,stock\n1,1,0\n1,2,\n2,1,0\n2,2,0", "line 3.*missing"),
        ("path,period,stock\n1,1,0\n1,2,0", "there are 1 paths"),
        ("date,stock\n2020-01-01,0", "write path,period"),
    ],
)
def test_a_wrong_file_of_paths_is_refused(text, message, tmp_path):
    (tmp_path / "paths.csv").write_text(text)
    with pytest.raises(InputError, match=f"paths.csv.*{message}"):
        evaluate(merton(2), paths=tmp_path / "paths.csv")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda now: 1 / 0, r"test_evaluate.py, line \d+: ZeroDivisionError"),
        (lambda now: {"stock": 60}, "0.6 for 60%"),
        (lambda now: {"stok": 1}, "did you mean"),
        (lambda now: 0.6, "return weights by asset"),
    ],
)
def test_a_wrong_rule_is_refused(rule, message):
    with pytest.raises(InputError, match=message):
        evaluate(merton(1), ADP, paths=2, rivals=[], rules={"mine": rule})


def test_users_text_stays_text(tmp_path):
    paths = pd.DataFrame({"path": ["=1+1", "b"], "period": 1, "stock": [0.1, -0.1]})
    evaluate(merton(1), ADP, paths=paths, rivals=[], rules={"<b>bold</b>": lambda now: None}).write(tmp_path)
    assert "<b>bold" not in (tmp_path / "report.html").read_text("utf-8")
    assert pd.read_csv(tmp_path / "paths.csv")["path"][0] == "'=1+1"
