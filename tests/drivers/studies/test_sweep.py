"""Changing keys from outside the problem file, and sweeping over them."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, read_problem, solve, sweep
from hedgetree.drivers.inputs.changes import parse_ranges, parse_settings
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import InputError, Lattice
from support import hedgetree, summary, write_problem


def test_values_are_toml_or_else_text():
    texts = ["periods=3", "market.assets=[KO, BRK.B]", "period=week", "costs.buy={ KO = 0.01 }", "lots="]
    assert parse_settings(texts) == {
        "scenarios.periods": 3,
        "market.assets": ["KO", "BRK.B"],
        "market.period": "week",
        "costs.buy": {"KO": 0.01},
        "portfolio.lots": None,
    }
    assert parse_ranges(['branching=[2,3], [4],"a,b"']) == {"scenarios.branching": ["[2,3]", "[4]", '"a,b"']}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective.risk_aversoin": 1}, "did you mean 'objective.risk_aversion'"),
        ({"gap_bp": 1}, "write solve.gap_bp or backtest.gap_bp"),
        ({"costs.buy": "dear"}, "costs.buy as it was set: 'dear' should be a valid number"),
        ({"costs.buy.KO": 0.1}, "costs.buy is no table"),
    ],
)
def test_bad_changes(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_problem(write_problem(tmp_path), changes)


def test_a_change_replaces_what_it_excludes(tmp_path):
    problem, _ = read_problem(write_problem(tmp_path), {"utility": "log", "periods": 4})
    assert (repr(problem.utility), problem.periods) == ("LogUtility(0.0)", 4)
    with pytest.raises(InputError, match="exclude each other"):
        parse_ranges(["overall_return=0.05,0.07", "overall_sharpe=0.1"])


def test_set_is_as_good_as_editing_the_file_and_is_recorded(tmp_path):
    path = write_problem(tmp_path)
    hedgetree("solve", path, "--out", tmp_path, "--set", "objective.risk_aversion=9", "--set", "solve.method=ef")
    assert "objective.risk_aversion = 9" in (tmp_path / "report.html").read_text()
    path.write_text(path.read_text().replace("risk_aversion = 5", "risk_aversion = 9"))
    edited = solve(read_problem(path)[0], Options(method="ef"))
    assert summary(tmp_path)["first_stage"] == pytest.approx(edited.first_stage.to_dict())


def test_a_frontier_has_the_closed_form_of_one_stock():
    scenarios = Lattice(("stock",), (np.array([0.5, 0.5]),), (np.array([[0.2], [-0.15]]),))
    problem, aversions = Problem(scenarios=scenarios, utility=PowerUtility(1), cash=1, period="year"), [2, 4, 8]

    def make(aversion):
        return dataclasses.replace(problem, utility=PowerUtility(aversion)), Options(method="ef", gap_bp=0.001)

    table = sweep(make, [-1, *aversions])
    ratio = (0.2 / 0.15) ** (1 / np.array(aversions))
    share = (ratio - 1) / (0.2 + 0.15 * ratio)
    assert table["status"].tolist() == ["refused", *["converged"] * 3]
    shown = table.loc[aversions, ["weight stock", "expected_return", "volatility"]].to_numpy()
    assert shown == pytest.approx(np.outer(share, [1, 0.025, 0.175]), rel=0.01)
    with pytest.raises(InputError, match="above 0"):
        sweep(make, [-1])


def test_ranks_share_the_cases_and_failed_ones_do_not_lose_the_others(tmp_path):
    over = ("--over", "limits.min_weight=0,0.6,0.3,=<b>", "--method", "ef")
    hedgetree("sweep", write_problem(tmp_path), *over, "--out", tmp_path, ranks=2, status=4)
    table = pd.read_csv(tmp_path / "sweep.csv", index_col=0)
    assert list(table.index) == ["0", "0.6", "0.3", "'=<b>"]
    assert table["status"].isin(["converged"]).tolist() == [True, False, True, False]
    assert table.filter(like="weight ").iloc[2].drop("weight cash").min() == pytest.approx(0.3)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<svg") == 3
    assert "<b>" not in page
