"""What the advice rests on, and what it gains over never trading."""

import dataclasses
import itertools

import numpy as np
import pytest
from hedgetree.drivers import Options, read_problem, solve
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.drivers.lp.compiling import compile_problem
from hedgetree.drivers.solving.never_trading import never_trading
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Lattice, ReturnModel
from scipy.stats import binom
from support import HISTORY

UP, DOWN = 0.2, -0.1


def one_stock(periods, **changes):
    scenarios = Lattice(("stock",), (np.array([0.5, 0.5]),) * periods, (np.array([[UP], [DOWN]]),) * periods)
    settings = {"of": "final_wealth", "holdings": 0.6, "cash": 0.4, "period": "year", "sell_cost": 0.01} | changes
    return Problem(scenarios=scenarios, utility=PowerUtility(2), **settings)


def test_never_trading_sells_only_for_withdrawals():
    finals = []
    for first, second in itertools.product((UP, DOWN), repeat=2):
        finals.append((0.6 * (1 + first) - 0.1 / 0.99) * (1 + second))
    held = solve(one_stock(2, cash_flows=[-0.5, 0]), Options(method="ef")).outlook.never_trading
    assert held == pytest.approx((1 / np.mean(1 / np.array(finals)), 0))


def test_on_a_large_lattice_it_is_within_its_error():
    ups = np.arange(26)
    exact = 1 / (binom.pmf(ups, 25, 0.5) @ (1 / (0.4 + 0.6 * (1 + UP) ** ups * (1 + DOWN) ** (25 - ups))))
    sure, error = never_trading(compile_problem(one_stock(25), 1e-4))
    assert abs(sure - exact) < 3 * error < 0.005 * exact


def test_it_is_absent_where_it_would_mislead():
    def fee(stage):
        stage.other_costs += 0.01

    for changes in ({"of": "spending"}, {"edits": [fee]}):
        assert never_trading(compile_problem(one_stock(2, **changes), 1e-4)) is None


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
