"""Whatever an edit says is honoured, in the plan, the orders and the kept policy; or else it is refused by name."""

import signal
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Infeasible, Options, Policy, read_problem, solve
from hedgetree.models import Group, Limits, MeanCVaR, PiecewiseUtility, PowerUtility, Problem
from hedgetree.scenarios import InputError, Lattice, Tree
from reference import Extras, optimum
from support import METHODS, ROOT, hedgetree, small_problem, started, summary, write_problem

LINEAR = PiecewiseUtility([[0, 0], [1, 1]])
UP_AND_DOWN = Tree.from_branching(["up", "down"], [np.full((1, 2), 0.5)], [np.array([[[0.1, -0.1], [-0.02, 0.02]]])])


def long_short(stage):
    stage.cash.setlb(-0.25)
    stage.holding["down"].setlb(-0.5)


@pytest.mark.parametrize("method", METHODS)
def test_loans_and_short_sales_reach_their_bounds_and_the_orders(method):
    given = {"utility": LINEAR, "cash": 1000, "sell_cost": 0.01, "prices": {"up": 5, "down": 10}, "edits": [long_short]}
    result = solve(Problem(scenarios=UP_AND_DOWN, **given), Options(method=method))
    assert result.first_stage.to_dict() == pytest.approx({"up": 1745, "down": -500, "cash": -250}, abs=0.5)
    assert result.orders.set_index("side")["shares"].to_dict() == pytest.approx({"sell": 50, "buy": 349}, abs=0.1)


def test_a_loan_without_a_limit_is_named():
    def unlimited(stage):
        stage.cash.domain = pyo.Reals

    with pytest.raises(InputError, match=r"nothing limits cash in period 0"):
        solve(Problem(scenarios=UP_AND_DOWN, utility=LINEAR, cash=1000, edits=[unlimited]))


def test_a_kept_policy_takes_short_holdings(tmp_path):
    lattice = Lattice(UP_AND_DOWN.assets, (np.full(2, 0.5),) * 2, (UP_AND_DOWN.returns[1:],) * 2)
    solve(Problem(scenarios=lattice, utility=LINEAR, cash=1000, edits=[long_short])).policy.save(tmp_path / "kept.npz")
    trades = Policy.load(tmp_path / "kept.npz").trades(1, {"up": 2000, "down": -700}, -100)
    assert trades.to_dict() == pytest.approx({"up": -50, "down": 200, "cash": -150})


def test_the_long_short_example_says_what_is_owed(tmp_path):
    path = ROOT / "examples" / "long-short" / "problem.toml"
    printed = hedgetree("solve", path, "--out", tmp_path).stdout
    today = pd.Series(summary(tmp_path)["first_stage"]) / read_problem(path)[0].wealth
    assert today["GE"] == pytest.approx(-0.1, abs=2e-3)
    assert today.drop("cash").min() >= -0.1 - 1e-6
    assert "short in" in printed
    assert "short in" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("method", ["ef", "adp"])
def test_income_by_a_variable_times_a_fixed_one_under_cvar(method):
    def wage(stage):
        stage.hours, stage.rate = pyo.Var(bounds=(0, 2 * (stage.period > 0))), pyo.Var()
        stage.rate.fix(0.25)
        stage.other_costs += -stage.rate * stage.hours

    problem = small_problem([4, 3, 3], utility=MeanCVaR(0.7, 0.2), of="final_wealth", edits=[wage])
    best = optimum(problem, extras=Extras(income=0.5))
    assert solve(problem, Options(method=method)).certainty_equivalent == pytest.approx(best, rel=1e-4)


def test_a_domain_with_steps_is_refused_by_name():
    def fifths(stage):
        stage.share = pyo.Var(within=pyo.RangeSet(0, 70, 20))
        stage.stepped = pyo.Constraint(expr=100 * stage.holding["up"] == stage.share)

    problem = Problem(scenarios=UP_AND_DOWN, utility=LINEAR, cash=100, edits=[fifths])
    with pytest.raises(InputError, match="share"):
        solve(problem, Options(method="ef"))


def test_a_rule_whose_name_starts_like_the_models_own_is_still_a_rule():
    def cap(stage):
        stage.inventory_cap = pyo.Constraint(expr=stage.holding["up"] <= 0.5)

    result = solve(Problem(scenarios=UP_AND_DOWN, utility=LINEAR, cash=100, edits=[cap]), Options(method="ef"))
    assert result.shadow_prices["inventory_cap"] == pytest.approx(100 * 0.04 / 1.02)


def test_a_kept_policy_keeps_amounts_and_integers_from_other_holdings():
    def one_purchase(stage):
        if stage.period == 0:
            stage.bought = pyo.Var(stage.assets, within=pyo.Binary)
            stage.most = pyo.Constraint(stage.assets, rule=lambda _, a: stage.buy[a] <= 0.2 * stage.bought[a])
            stage.one = pyo.Constraint(expr=sum(stage.bought.values()) <= 1)

    policy = solve(small_problem((2, 12), holdings={}, cash=1000, edits=[one_purchase]), Options(method="adp")).policy
    assert sorted(policy.trades(0, {}, 5000)[:-1]) == pytest.approx([0, 0, 0, 200], abs=1e-3)


def test_a_clash_leaves_out_bystanders():
    groups = {"needed": Group(["AAPL", "KO"], min_weight=0.5), "other": Group(["UNH", "XOM"], max_weight=0.3)}
    with pytest.raises(Infeasible) as raised:
        solve(small_problem([5], edits=[Limits(max_weight=0.2, groups=groups)]))
    assert str(raised.value).splitlines()[1:-1] == ["  period 0: max_weight[AAPL], max_weight[KO], min_group[needed]"]


@pytest.mark.parametrize("owed", [1, 3000, 12_400, 99_000])
def test_orders_in_lots_pay_what_is_owed(owed):
    prices = {"AAPL": 130, "KO": 62, "UNH": 50, "XOM": 110}
    problem = small_problem([6], utility=PowerUtility(2), cash=-owed, lots=100, prices=prices)
    orders = solve(problem, Options(method="ef")).orders
    assert orders["amount"] @ np.where(orders["side"] == "sell", 1, -1) - orders["cost"].sum() >= owed - 1e-3
    assert (orders.query("side == 'sell'")["amount"] <= 25_000 + 1e-6).all()


FEES = """
import pyomo.environ as pyo

def edit(stage):
    stage.trades = pyo.Var(stage.assets, within=pyo.Binary)
    stage.most = pyo.Constraint(stage.assets, rule=lambda _, a: stage.buy[a] + stage.sell[a] <= 2 * stage.trades[a])
    stage.other_costs += 0.0004 * sum(stage.trades.values())
"""


@pytest.mark.parametrize("status", ["limit", "interrupted"])
def test_a_hard_integer_program_stops_with_its_incumbent_and_gap(status, tmp_path):
    (tmp_path / "edits.py").write_text(FEES)
    many = ('assets = ["AAPL", "KO", "UNH"]', ""), ("[5, 4]", "[6, 5, 4]"), ("0.005", "0.0002")
    path = write_problem(tmp_path, *many, extra='[model]\nedits = "edits.py"\n')
    arguments = "solve", path, "--method", "ef", "--gap-bp", 0.001, "--out", tmp_path, "--no-report"
    if status == "limit":
        hedgetree(*arguments, "--time-limit", 4, status=4)
    else:
        process = started(*arguments, ranks=1, lines=0)
        while "thin" not in process.stderr.readline():  # the last that it says before it solves
            assert process.poll() is None
        time.sleep(4)
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=100)
    written = summary(tmp_path)
    assert written["status"] == status
    assert written["gap_bp"] > 0.001
