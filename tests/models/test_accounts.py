"""Accounts, incomes, tax and survival, against a published plan, sums by hand, and a separate cvxpy model."""

import dataclasses
import json
import runpy

import hostile_accounts
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Infeasible, Options, Policy, backtest, evaluate, read_problem, solve
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.models import Account, Income, Limits, LinearUtility, MeanCVaR, PowerUtility, Problem, Tax
from hedgetree.scenarios import InputError, Lattice
from support import HISTORY, METHODS, ROOT, hedgetree, small_problem

BRACKETS = [(0, 0.1), (12400, 0.12), (50400, 0.22), (105700, 0.24), (201775, 0.32), (256225, 0.35), (640600, 0.37)]
DIVISORS = np.array([24.6, 23.7, 22.9, 22.0, 21.1, 20.2, 19.4, 18.5, 17.7, 16.8])
ADP = Options(method="adp")


def coin(periods, returns=(0.25, -0.11)):
    return Lattice(("stock",), (np.full(len(returns), 1 / len(returns)),) * periods, (np.c_[list(returns)],) * periods)


def retiree(periods=10, **changes):
    accounts = {"ira": Account("deferred", cash=600e3, required=1 / DIVISORS), "roth": Account("exempt", cash=100e3)}
    given = {"utility": PowerUtility(4), "of": "spending", "discount": 0.96, "period": "year", "risk_free": 0.02}
    given |= {"scenarios": coin(periods), "accounts": accounts, "tax": Tax(brackets=BRACKETS, deduction=18150)}
    return Problem(**given | changes)


def test_the_taxed_plan_has_its_known_optimum_and_keeps_exempt_money_where_it_is():
    result = solve(retiree(), Options(gap_bp=0.5))
    assert 700e3 * result.certainty_equivalent == pytest.approx(73_934.8, abs=4)
    assert result.spending == pytest.approx(74_665, rel=2e-3)
    assert result.first_stage["stock"] / result.first_stage.sum() == pytest.approx(0.384, abs=0.01)
    # The 12% bracket is filled, and the exempt account pays the rest.
    assert result.outputs[["tax", "ira withdrawal", "taxable value"]].tolist() == pytest.approx(
        [5800, 68550, 0], abs=30
    )
    assert result.outlook.marginal_rate["50%"][0] == 0.12
    assert result.outlook.income_by_rate.loc[0, :0.22].tolist() == pytest.approx([18150, 12400, 38000, 0], abs=30)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [6, 19])
def test_every_method_matches_the_separate_model(seed, method):
    case = hostile_accounts.draw(seed)
    assert hostile_accounts.check(case._replace(options=Options(method=method), earlier=None)) == 0


@pytest.mark.parametrize("seed", [3, 4, 5, 7, 8, 11, 12, 17, 30, 35, 46, 64, 79, 106, 114])
def test_hostile_plans(seed):
    assert hostile_accounts.check(hostile_accounts.draw(seed)) in (0, None)


@pytest.mark.parametrize(
    "changes", [{"of": "spending", "bequest": 2}, {"utility": MeanCVaR(0.5, 0.25), "of": "final_wealth"}]
)
def test_no_tax_gives_the_untaxed_optimum(changes):
    whole = dataclasses.replace(
        small_problem([4, 3], assets=("AAPL", "KO"), **changes), holdings={"AAPL": 900}, cash=100
    )
    accounts = {"a": Account("deferred", {"AAPL": 600}, required=0.3), "b": Account("exempt", {"AAPL": 300}, 60)}
    split = dataclasses.replace(whole, holdings={}, cash=40, accounts=accounts, tax=Tax())
    expected, found = (solve(each, Options(method="ef", gap_bp=0.01)) for each in (whole, split))
    assert found.certainty_equivalent == pytest.approx(expected.certainty_equivalent, rel=2e-6)


def test_tax_is_what_a_return_would_say():
    """All is sold and spent at once: 1,000 of stock with 40% gain, 200 of cash, 500 deferred, and a pension of 300."""
    tax = Tax(brackets=[(0, 0.1), (400, 0.3)], deduction=100, yields=0.02, gains_rate=0.15, gain_share=0.4)
    stated = {"holdings": {"stock": 1000}, "cash": 204, "incomes": {"pension": Income(300, taxed=0.5)}, "tax": tax}
    result = solve(retiree(1, accounts={"ira": Account("deferred", cash=500)}, **stated), Options(method="ef"))
    income = 500 + 150 + 20 + 4
    due = 0.1 * 400 + 0.3 * (income - 500) + 0.15 * 400
    assert result.outputs[["ordinary income", "tax"]].tolist() == pytest.approx([income, due])
    assert result.spending == pytest.approx(1000 + 204 + 500 + 300 - due)


def test_survival_weighs_spending_and_a_bequest_at_any_death():
    """With log utility and no returns, each decision spends its share of the weight that remains."""
    stated = {"accounts": {}, "tax": None, "cash": 100, "risk_free": 0, "discount": 1, "survival": [0.8, 0.5, 0.1]}
    problem = retiree(scenarios=coin(2, [0.0]), utility=PowerUtility(1), bequest=3, **stated)
    spending = solve(problem, Options(method="ef", gap_bp=0.001)).spending
    assert spending == pytest.approx(100 / (1 + 3 * 0.2 + 0.8 + 3 * 0.8), rel=1e-3)


def test_heirs_pay_on_deferred_money_alone():
    def converted(heirs_rate):
        tax = Tax(brackets=[(0, 0.1), (50_000, 0.3)], heirs_rate=heirs_rate)
        accounts = {"ira": Account("deferred", cash=600e3), "roth": Account("exempt")}
        stated = {"utility": LinearUtility(), "of": "final_wealth", "discount": 1, "risk_free": 0, "cash": 10e3}
        result = solve(retiree(scenarios=coin(1, [0.0]), accounts=accounts, tax=tax, **stated), Options(method="ef"))
        return result.outputs["ordinary income"], result.certainty_equivalent * 610e3

    assert converted(0.2) == pytest.approx((50e3, 610e3 - 0.1 * 50e3 - 0.2 * 550e3))
    assert converted(0.05) == pytest.approx((0, 610e3 - 0.05 * 600e3), abs=0.01)


def test_a_kept_policy_takes_holdings_by_account(tmp_path):
    problem = retiree(
        3,
        incomes={"pension": Income(20e3, start=1)},
        bequest=4,
        survival=0.9,
        tax=Tax(brackets=BRACKETS, heirs_rate=0.3),
    )
    solved = solve(problem, ADP).policy
    solved.save(tmp_path / "policy.npz")
    holdings = {"ira": {"stock": 300e3, "cash": 50e3}, "taxable": {"stock": 10e3}}
    trades = Policy.load(tmp_path / "policy.npz").trades(1, holdings, cash=5e3)
    assert trades.to_numpy() == pytest.approx(solved.trades(1, holdings, cash=5e3).to_numpy(), abs=1e-3)
    assert trades["ira value"] == pytest.approx(350e3 + trades["ira stock"] + trades["ira cash"])
    assert trades["stock"] + trades["cash"] == pytest.approx(20e3 - trades["tax"] - trades["spending"])
    assert trades["ira withdrawal"] >= 350e3 / DIVISORS[1] - 0.01
    with pytest.raises(InputError, match="by account, from taxable, ira, roth"):
        solved.trades(1, {"stock": 1000})


def test_the_usual_order_empties_one_account_after_another_and_is_behind():
    problem = retiree(6, cash=150e3, tax=Tax(brackets=BRACKETS, deduction=18150, yields=0.03))
    judged = evaluate(problem, ADP, paths=30, rivals=["usual order", "today's mix"])
    usual = judged.paths.loc["usual order"].dropna(subset="spending")
    assert (usual["output conversion"] < 0.01).all() and judged.table.loc["usual order", "behind_low"] > 0
    assert (usual[["output roth withdrawal", "output ira value"]].min(axis=1) < 0.01).all()
    required = (usual["output ira value"] + usual["output ira withdrawal"]) / DIVISORS[usual.index.get_level_values(1)]
    assert (np.minimum(usual["output ira withdrawal"] - required, usual["output taxable value"]) < 0.01).all()
    held = judged.paths.loc["today's mix", "weight stock"].dropna()
    assert held.to_numpy() == pytest.approx(judged.mixes.loc["today's mix", "stock"], abs=1e-6)


def test_limits_apply_to_totals_and_a_clash_names_the_required_withdrawal():
    result = solve(retiree(2, bequest=1, edits=[Limits(max_weight=0.1)]), ADP)
    assert result.accounts["stock"].sum() == pytest.approx(0.1 * result.first_stage.sum())

    def edit(stage):
        stage.low_income = pyo.Constraint(expr=stage.ordinary_income <= 0.01)

    with pytest.raises(Infeasible, match=r"required_withdrawal\[ira\], low_income"):
        solve(retiree(2, edits=[edit]), ADP)


def test_the_couple_has_half_the_brackets_after_a_death():
    example = runpy.run_path(ROOT / "examples" / "couple" / "run.py")
    policy = solve(example["couple"](3, outcomes=4), Options(method="adp", gap_bp=30)).policy
    for state, pension, rules in (("both", 48_000, example["JOINT"]), ("one", 32_000, example["SINGLE"])):
        trades = policy.trades(1, {"ira": {"bonds": 500e3}}, states={"annuity": 0}, state=state)
        starts, rates = np.array(rules.brackets).T
        above = np.maximum(trades["ordinary income"] - rules.deduction - starts, 0)
        assert trades[["income received", "tax"]].tolist() == pytest.approx(
            [pension, above @ np.diff(rates, prepend=0)]
        )


def test_the_template_speaks_of_withdrawals_conversions_and_tax_on_two_ranks(tmp_path):
    path = write_starter(tmp_path, [], {}, "accounts")
    shown = hedgetree("solve", path, "--out", tmp_path, "--set", "periods=3", "--set", "outcomes=8", ranks=2).stdout
    summary, report = json.loads((tmp_path / "result.json").read_text()), (tmp_path / "report.html").read_text("utf-8")
    assert f"{summary['outputs']['tax']:,.0f} is due" in shown and "Withdraw" in shown and "Convert" in shown
    assert f"marginal rate is {summary['marginal_rate']:.0%}" in " ".join(shown.split())
    assert sum(money["stocks"] for money in summary["accounts"].values()) == pytest.approx(
        summary["first_stage"]["stocks"]
    )
    assert "Mean ordinary income, by bracket" in report and "Mean balance of each account" in report
    assert set(pd.read_csv(tmp_path / "orders.csv")["account"]) <= {"taxable", "ira", "roth"}


EXPORT = "Account Number,Symbol,Quantity,Current Value\nZ1,KO,100,\nZ1,Cash,,500\n77,KO,1000,\n77,XOM,10,\n"
PLAN = """
[market]
prices = "prices.csv"
period = "year"
[portfolio]
file = "export.csv"
account = "z1"
lots = 10
[accounts.ira]
kind = "deferred"
file = "export.csv"
account = 77
[income.pension]
amount = 1000
from = 1
[tax]
brackets = [[0, 0.1], [5000, 0.3]]
[objective]
of = "spending"
risk_aversion = 3
[scenarios]
periods = 3
"""


@pytest.fixture
def plan(tmp_path):
    prices = 50 * (1 + HISTORY[["KO", "XOM"]]).cumprod()
    (50 * prices / prices.iloc[-1]).to_csv(tmp_path / "prices.csv")
    (tmp_path / "export.csv").write_text(EXPORT)
    (tmp_path / "plan.toml").write_text(PLAN)
    return tmp_path / "plan.toml"


def test_accounts_are_read_from_one_export_and_each_pays_for_its_own_lots(plan):
    problem = read_problem(plan)[0]
    assert (problem.holdings.to_dict(), problem.cash) == ({"KO": pytest.approx(5000)}, 500)
    assert problem.accounts["ira"].holdings.to_dict() == pytest.approx({"KO": 50_000, "XOM": 500})
    result = solve(problem, Options(method="adp", gap_bp=30))
    orders = result.orders.set_index("account").loc[["ira"]]
    assert (orders["shares"] % 10 == 0).all()
    assert orders["amount"] @ np.where(orders["side"] == "sell", 1, -1) >= result.outputs["ira withdrawal"] - 0.01
    with pytest.raises(InputError, match="evaluate --history"):
        backtest(dataclasses.replace(problem, of="wealth"), HISTORY, "2020-12-31", lambda past: problem.scenarios)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[5000, 0.3]", "[5000, 0.05]", r"line 17, tax.brackets: the rate falls from 0.1 to 0.05 .* not convex"),
        ("[5000, 0.3]", "[5000, 30]", "write 0.1 for 10%"),
        ("[tax]", "[tax]\ngain_share = { KO = -0.2 }", "tax.gain_share: .*buying and selling the same asset at once"),
        ("[tax]", "[tax]\nyields = { K0 = 0.02 }", "tax.yields: unknown asset 'K0'"),
        ('"deferred"', '"defered"', "line 10, accounts.ira.kind: .*did you mean 'deferred'"),
        ("account = 77", "account = 78", "no row is of the account '78'.*Z1"),
        ("account = 77", "", "accounts.ira.file: another account reads the same rows"),
        ("account = 77", "account = 77\nrequired = [0.1]", "accounts.ira.required: .*a list of 3"),
        ("account = 77", "account = 77\nrequierd = 0.1", "unknown key; did you mean 'required'"),
        ("from = 1", "from = -1", "line 15, income.pension.from: give the number of a decision"),
        ("[income.pension]", "[income]", r"write \[income.NAME\]"),
        ("[accounts.ira]", '[accounts."=ira"]', "cannot head a column"),
        ("risk_aversion = 3", "risk_aversion = 3\nsurvival = 99", "objective.survival: .*write 0.99"),
    ],
)
def test_a_wrong_plan_is_refused_with_its_place_and_cure(old, new, message, plan):
    plan.write_text(PLAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_problem(plan)
