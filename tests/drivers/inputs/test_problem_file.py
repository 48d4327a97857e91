"""Problem files, good and bad, and the commands that a new user starts with."""

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, read_problem, solve
from hedgetree.scenarios import InputError, Lattice, ReturnModel, example_prices, read_scenarios
from support import CASES, hedgetree, small_problem, summary, write_problem

POWER = 'utility = "power"\nrisk_aversion = 5'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "risk_aversion",
            "risk_aversoin",
            "line 16, objective.risk_aversoin: unknown key; did you mean 'risk_aversion'",
        ),
        ("[costs]", "[cost]", "line 10, cost: unknown key; did you mean 'costs'"),
        ("equal = 90000", "equal = 90000\nseed = 1", r"line 9, portfolio.seed: .*move it under \[scenarios\]"),
        ("equal = 90000", "equal = nan", "line 8, portfolio.equal: nan should be a finite number"),
        ("equal = 90000", 'equal = "a lot"', "line 8, portfolio.equal: 'a lot' should be a valid number"),
        ("equal = 90000", "equal = 0", "worth 0"),
        (
            "equal = 90000",
            "values = { APPL = 5 }",
            "line 8, portfolio.values: .*unknown asset 'APPL'; did you mean 'AAPL'",
        ),
        ("equal = 90000", "values = { KO = -5 }", "line 8, portfolio.values: 'KO' must be 0 or more"),
        ("equal = 90000", "equal = 1\nshares = { KO = 1 }", "line 9, portfolio.shares: equal and shares exclude"),
        ("equal = 90000", "equal = 1\ncash_flows = [1]", "line 9, portfolio.cash_flows: .*a list of 2"),
        ("equal = 90000", "equal = 90,000", r"not TOML.*line 8"),
        ("equal = 90000", "equal = 90000\nequal = 1", r"key is given for the second time \(at line 9.*keep only one"),
        ("equal = 90000", "equal = 90000\n[portfolio]", r"table is begun for the second time \(at line 9.*heading"),
        ('"KO"', '"IBM"', "line 4, market.assets: unknown asset 'IBM'"),
        ("buy = 0.005", "buy = 5", "line 11, costs.buy: 'AAPL' must be a fraction"),
        ("buy = 0.005", 'buy = { KO = "x" }', "line 11, costs.buy.KO: 'x' should be a valid number"),
        (
            POWER,
            'utility = "piecewise"\npoints = [[0, 0], [1, 1], [2, 3]]',
            r"line 16, objective.points: .*not concave at \[1",
        ),
        (
            POWER,
            'utility = "log"\nrisk_aversion = 5',
            "line 16, objective.risk_aversion: log utility does not use this",
        ),
        (POWER, 'utility = "powr"', "line 15, objective.utility: 'powr' is unknown; did you mean 'power'"),
        (POWER, 'utility = "power"', "line 15, objective.utility: power utility needs risk_aversion"),
        ("risk_aversion = 5", "risk_aversion = -1", "line 16, objective.risk_aversion: .*above 0"),
        ("branching = [5, 4]", "", "line 18, scenarios: give one of: branching, periods, file"),
        ("[5, 4]", "[100, 100, 100, 100, 100]", "line 19, scenarios.branching: 10,101,010,101 nodes.*exceed the limit"),
        ("[5, 4]", "[5, 0]", "line 19, scenarios.branching: 0 should be greater than or equal to 1"),
        ("branching = [5, 4]", "periods = 100000", "line 19, scenarios.periods: .*exceed the limit of 600"),
        ("[5, 4]", '[5]\n[solve]\nmethod = "phadp"', "line 21, solve.method: .*did you mean 'ph-adp'"),
        ("[5, 4]", "[5]\n[limits]\nmax_weight = 25", "line 20, limits: a weight limit is 25"),
    ],
)
def test_errors_name_the_line_and_the_cure(old, new, message, tmp_path):
    with pytest.raises(InputError, match=f"problem.toml.*{message}"):
        read_problem(write_problem(tmp_path, (old, new)))


def test_bad_input_exits_2_with_one_message_and_writes_nothing(tmp_path):
    path = write_problem(tmp_path, ('"prices.csv"', '"missing.csv"'))
    for ranks in (1, 2):
        done = hedgetree("solve", path, "--out", tmp_path / "out", ranks=ranks, status=2)
        assert (
            done.stderr
            == f"error: {tmp_path}/missing.csv: cannot be read (No such file or directory); check the path\n"
        )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_opens(encoding, tmp_path):
    path = write_problem(tmp_path, ('"prices.csv"', '"data\\new é.csv"'))
    (tmp_path / "data").mkdir()
    (tmp_path / "prices.csv").rename(tmp_path / "data" / "new é.csv")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert read_problem(path)[0].wealth == 90_000


def test_shares_holdings_files_dotted_names_and_paths(tmp_path):
    path = write_problem(tmp_path, ("equal = 90000", "shares = { BRK.B = 10 }"), ('"KO"', '"BRK.B"'))
    example_prices().rename(columns={"KO": "BRK.B"}).to_csv(tmp_path / "prices.csv")
    assert read_problem(path)[0].wealth == pytest.approx(10 * example_prices()["KO"].iloc[-1])

    (tmp_path / "held.csv").write_text("asset,value\nKO,700\ncash,300\n")
    paths = pd.DataFrame({"path": np.repeat(range(4), 2), "period": [1, 2] * 4, "KO": np.linspace(-0.1, 0.1, 8)})
    paths.to_csv(tmp_path / "paths.csv", index=False)
    changes = (
        ("equal = 90000", 'file = "held.csv"'),
        ('assets = ["AAPL", "KO", "UNH"]', ""),
        ("[5, 4]", '[2, 2]\npaths = "paths.csv"'),
    )
    problem = read_problem(write_problem(tmp_path, *changes))[0]
    assert (problem.wealth, problem.cash, problem.scenarios.count) == (1000, 300, 4)


@pytest.mark.parametrize("seed", range(8))
def test_lots_never_overdraw_or_oversell(seed):
    random = np.random.default_rng(seed)
    prices = pd.Series(random.uniform(5, 900, 4), ["AAPL", "KO", "UNH", "XOM"])
    shares, lot = pd.Series(random.integers(0, 60, 4), prices.index), [1, 10][seed % 2]
    problem = small_problem(
        [6], seed=seed, holdings=shares * prices, cash=500, prices=prices, lots=lot, buy_cost=0.001, sell_cost=0.002
    )
    result = solve(problem, Options(method="ef"))
    orders = result.orders.set_index("asset")
    bought = (orders["shares"] * np.where(orders["side"] == "buy", 1, -1)).reindex(prices.index, fill_value=0)
    assert (bought % lot == 0).all()
    assert (shares + bought >= 0).all()
    left = 500 - bought @ prices - orders["cost"].sum()
    assert 0 <= left <= result.first_stage["cash"] + 2 * lot * prices.sum()


def test_coarse_lots_and_wrong_units_are_pointed_out():
    prices = dict.fromkeys(["AAPL", "KO", "UNH", "XOM"], 100.0)
    result = solve(small_problem([6], holdings=0.0, cash=1000, prices=prices, lots=100, sell_cost=0.5))
    assert result.orders.empty
    assert ["costs 50%" in result.warnings[0], "whole lots leave" in result.warnings[1]] == [True, True]
    with pytest.raises(InputError, match="look like prices"):
        ReturnModel(example_prices()["KO"])
    with pytest.raises(InputError, match="edits: give a list"):
        small_problem([2], edits=print)


def test_init_on_a_users_files_runs_as_it_is(tmp_path):
    dates = pd.bdate_range("2023-01-02", periods=260)
    for seed, name in enumerate(["Société <b>A", "B & C"]):
        prices = 50 * np.exp(np.random.default_rng(seed).normal(0.001, 0.01, 260).cumsum())
        pd.DataFrame({"Schluss": prices.round(2)}, dates.rename("Datum")).to_csv(
            tmp_path / f"{name}.csv", sep=";", decimal=","
        )
    hedgetree("init", "plan", "--prices", *sorted(tmp_path.glob("*.csv")), cwd=tmp_path)
    done = hedgetree("solve", "plan/problem.toml", "--out", "result", cwd=tmp_path)
    assert "gap, bp" in done.stderr
    assert "Société <b>A" in done.stdout + str(summary(tmp_path / "result")["first_stage"])
    assert "<b>A" not in (tmp_path / "result" / "report.html").read_text("utf-8")
    assert "exists already" in hedgetree("init", "plan", cwd=tmp_path, status=2).stderr


def test_init_writes_a_twelve_month_lattice_whose_comments_are_valid_keys(tmp_path):
    hedgetree("init", tmp_path)
    problem, options = read_problem(tmp_path / "problem.toml")
    assert (isinstance(problem.scenarios, Lattice), problem.periods, options.method) == (True, 12, "ph-adp")
    text = (tmp_path / "problem.toml").read_text()
    for key in ("assets", "cash_flows", "lots", "expected_returns", "confidence", "max_weight", "max_turnover"):
        assert f"# {key} =" in text
        text = text.replace(f"# {key} =", f"{key} =")
    (tmp_path / "problem.toml").write_text(text)
    assert len(read_problem(tmp_path / "problem.toml")[0].assets) == 2


def test_scenarios_writes_what_solve_would_use(tmp_path):
    path = write_problem(tmp_path)
    assert "dominated nodes" in hedgetree("scenarios", path, "--out", tmp_path / "tree.csv").stdout
    assert (read_scenarios(tmp_path / "tree.csv").returns == read_problem(path)[0].scenarios.returns).all()
    assert "is an input" in hedgetree("scenarios", path, "--out", tmp_path / "prices.csv", status=2).stderr


def test_compare_shows_every_method():
    done = hedgetree("compare", CASES / "birge-louveaux" / "problem.toml", "--gap-bp", 0.01)
    rows = [line.split() for line in done.stdout.splitlines() if "converged" in line]
    assert [row[0] for row in rows] == ["ef", "ph", "ph-adp", "adp"]
    assert [float(row[2]) for row in rows] == pytest.approx([-1.514084643] * 4, abs=4e-4)
