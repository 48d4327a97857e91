"""What the advice rests on, and what it gains over never trading."""

import dataclasses
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Options, read_problem, solve
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.models import ExponentialUtility, Limits, PowerUtility, Problem
from hedgetree.scenarios import Lattice, ReturnModel
from scipy.stats import binom
from support import HISTORY, random_tree

UP, DOWN = 0.2, -0.1


def one_stock(periods, **changes):
    scenarios = Lattice(("stock",), (np.array([0.5, 0.5]),) * periods, (np.array([[UP], [DOWN]]),) * periods)
    settings = {"of": "final_wealth", "holdings": 0.6, "cash": 0.4, "period": "year", "sell_cost": 0.01} | changes
    return Problem(scenarios=scenarios, utility=PowerUtility(2), **settings)


def left_alone(problem, method="adp"):
    return solve(problem, Options(method=method)).outlook.never_trading


def test_never_trading_sells_only_for_withdrawals():
    finals = []
    for first, second in itertools.product((UP, DOWN), repeat=2):
        finals.append((0.6 * (1 + first) - 0.1 / 0.99) * (1 + second))
    held = left_alone(one_stock(2, cash_flows=[-0.5, 0]), "ef")
    assert held == pytest.approx((1 / np.mean(1 / np.array(finals)), 0))


def test_a_withdrawal_that_cannot_be_paid_is_ruin_under_any_utility():
    problem = one_stock(3, holdings=1.0, cash=0.0, cash_flows=[-0.45, -0.45, 0])  # two falls leave 0.40 for the second
    assert left_alone(dataclasses.replace(problem, utility=ExponentialUtility(1))) == (-np.inf, 0)


def test_on_a_large_lattice_it_is_within_its_error():
    ups = np.arange(26)
    exact = 1 / (binom.pmf(ups, 25, 0.5) @ (1 / (0.4 + 0.6 * (1 + UP) ** ups * (1 + DOWN) ** (25 - ups))))
    sure, error = left_alone(one_stock(25))
    assert abs(sure - exact) < 3 * error < 0.005 * exact


def benefits(stage):
    owed = stage.carry("owed", initial=0.5, growth=0.1)
    stage.other_costs += 0.6 * owed.before + 0.01 + 0.2 * stage.sell["stock"]
    stage.paid = pyo.Constraint(expr=owed.after == 0.4 * owed.before)


@pytest.mark.parametrize("method", ["ef", "adp"])
def test_it_makes_the_payments_of_edits(method):
    unpaid = 0.6 * (0.4 * 0.5 * 1.1) + 0.01 - (0.4 - 0.6 * 0.5 - 0.01)  # of the second, once cash has run out
    finals = [(0.6 * (1 + a) - unpaid / 0.79) * (1 + b) for a, b in itertools.product((UP, DOWN), repeat=2)]
    assert left_alone(one_stock(2, edits=[benefits]), method) == pytest.approx((1 / np.mean(1 / np.array(finals)), 0))


@pytest.mark.parametrize(("periods", "method"), [(3, "ef"), (3, "adp"), (25, "adp")])
def test_it_spends_the_plans_share_of_wealth(periods, method):
    """Samuelson's shares, for an investor who may buy the stock. The one who holds earns nothing on their cash."""
    weight = np.linspace(0, 1, 10_001)[:, None]
    growth = (1 / (1 / (1 + weight * [UP, DOWN])).mean(axis=1)).max()
    shares = [1 / sum(growth ** (-0.5 * later) for later in range(left)) for left in range(periods, 0, -1)]
    spending = shares * np.cumprod([1, *(1 - np.array(shares[:-1]))])
    held = left_alone(one_stock(periods, of="spending", holdings=0.0, cash=1.0, sell_cost=0), method)
    assert held.certainty_equivalent == pytest.approx(1 / np.mean(1 / spending), rel=2e-3)


@pytest.mark.parametrize("method", ["ef", "adp"])
def test_it_keeps_the_limits_on_spending(method):
    fixed = Limits(min_spending=0.1, max_spending=0.1)
    finals = np.array([0.2 + 0.6 * (1 + a) * (1 + b) for a, b in itertools.product((UP, DOWN), repeat=2)])
    held = left_alone(one_stock(2, of="spending", bequest=1, edits=[fixed]), method)
    assert held.certainty_equivalent == pytest.approx(3 / (2 / 0.1 + np.mean(1 / finals)))


def test_a_plan_that_only_sells_to_spend_gains_nothing():
    def invested(stage):
        stage.cash.fix(0)

    result = solve(one_stock(25, of="spending", holdings=1.0, cash=0.0, edits=[invested]), Options(method="adp"))
    sure, error = result.outlook.never_trading
    assert abs(sure - result.certainty_equivalent) < 3 * error < 0.01 * sure


def test_it_is_absent_where_edits_leave_it_open():
    def gift(stage):
        stage.gift = pyo.Var(bounds=(0, 0.01))
        stage.other_costs -= stage.gift

    def rewarded(stage):
        stage.reward = pyo.Objective(expr=0.01 * stage.cash, sense=pyo.maximize)

    def insured(stage):
        stage.other_costs += 0.01 * max(outcome.returns["stock"] for outcome in stage.outcomes)

    for changes in ({"edits": [gift]}, {"edits": [rewarded]}, {"edits": [benefits], "of": "spending"}):
        assert left_alone(one_stock(2, **changes)) is None
    uneven = random_tree(np.random.default_rng(0), 1, 2)
    tree = dataclasses.replace(uneven, assets=("stock",))
    assert left_alone(dataclasses.replace(one_stock(2, edits=[insured]), scenarios=tree)) is None


def test_past_means_bring_a_warning_and_what_init_writes_does_not(tmp_path):
    problem, _ = read_problem(write_starter(tmp_path, [], {}), {"periods": 1, "costs.buy": 0, "costs.sell": 0})
    assert solve(problem, Options(method="ef")).warnings == ()
    raw = solve(dataclasses.replace(problem, scenarios=ReturnModel(HISTORY).lattice(1)), Options(method="ef"))
    assert "more than markets pay" in raw.warnings[0]

    raw.write(tmp_path / "result")
    past = HISTORY["KO"]
    mean, margin = (1 + past.mean()) ** 12 - 1, 1.96 * 12 * past.sem()
    cells = (f"{value:.1%}" for value in (mean, past.std(ddof=0) * 12**0.5, mean, margin))
    assert "</td><td>".join(cells) in (tmp_path / "result" / "report.html").read_text()
