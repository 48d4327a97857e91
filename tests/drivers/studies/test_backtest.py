"""The walk-forward test."""

import dataclasses
import signal

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, backtest, solve
from hedgetree.drivers.studies.scoring import block_resamples
from hedgetree.scenarios import InputError, ReturnModel, example_prices, period_returns
from support import HISTORY, hedgetree, small_problem, started, write_problem

ASSETS = ["AAPL", "KO", "UNH", "XOM"]
START = "2022-06-30"
OPTIONS = Options(method="adp")


def fit(past):
    return ReturnModel(past).tree([6, 5])


def run(returns=HISTORY, **changes):
    return backtest(small_problem([6, 5], **changes), returns, START, fit, OPTIONS)


def test_simple_policies_by_hand_and_the_first_trade_by_a_solve():
    test, prices = run(), example_prices()[ASSETS].loc[START:]
    assert list(test.wealth) == ["hedgetree", "hold", "equal", "myopic", "forecast"]
    assert list(test.wealth.index) == list(prices.index)
    assert test.wealth["hold"].to_numpy() == pytest.approx(25_000 * (prices / prices.iloc[0]).sum(axis=1).to_numpy())

    held, growth = np.full(4, 25_000.0), (prices / prices.shift()).to_numpy()[1:]
    for step, factors in enumerate(growth, 1):
        each = held.mean()
        for _ in range(20):
            each = (held.sum() - 0.005 * np.abs(each - held).sum()) / 4
        held = each * factors
        assert test.wealth["equal"].iloc[step] == pytest.approx(held.sum())

    today = solve(dataclasses.replace(small_problem([1, 1]), scenarios=fit(HISTORY[ASSETS].loc[:START])), OPTIONS)
    assert test.wealth["hedgetree"].iloc[1] == pytest.approx(today.first_stage @ np.append(growth[0], 1.02 ** (1 / 12)))
    returns = test.wealth["hold"].pct_change().dropna()
    assert test.measures.loc["hold", "certainty_equivalent"] == pytest.approx(((1 + returns) ** -4).mean() ** -3 - 1)
    assert test.measures.loc["hold", ["turnover", "costs_paid"]].tolist() == [0, 0]
    lead = test.differences.loc[("hold", "return")]
    assert lead["low"] < lead["difference"] == pytest.approx(-test.measures["return"].diff()["hold"])


def test_the_future_changes_no_earlier_decision():
    changed = HISTORY.copy()
    changed.loc["2022-10":] *= -2
    first, second = run(), run(changed)
    pd.testing.assert_frame_equal(first.wealth.loc[:"2022-09"], second.wealth.loc[:"2022-09"])
    pd.testing.assert_frame_equal(first.weights.loc[:"2022-09"], second.weights.loc[:"2022-09"])
    assert (first.wealth.iloc[-1] != second.wealth.iloc[-1]).all()


def test_cash_flows_move_wealth_but_are_no_return():
    flat = HISTORY.copy()
    flat.loc["2022-07":] = 0
    test = run(flat, cash_flows=-3000, buy_cost=0, sell_cost=0, risk_free=0)
    assert test.wealth.iloc[-1].to_numpy() == pytest.approx(100_000 - 6 * 3000)
    assert test.measures["return"].to_numpy() == pytest.approx(0, abs=1e-9)


def test_the_horizon_may_shrink_as_the_test_goes_on():
    flat = HISTORY[["AAPL", "KO"]].copy()
    flat.loc["2022-10":] = 0

    def until_the_end(past):
        return ReturnModel(past).tree([3] * (len(flat) - len(past)))

    problem = small_problem([3, 3], ["AAPL", "KO"], cash_flows=[-3000, 1000], buy_cost=0, sell_cost=0, risk_free=0)
    test = backtest(problem, flat, "2022-09-30", until_the_end, OPTIONS)
    assert test.wealth["hedgetree"].to_numpy() == pytest.approx([50_000, 47_000, 48_000, 48_000])


def test_the_bootstrap_interval_covers_at_about_its_rate():
    random = np.random.default_rng(0)
    series = random.standard_normal((400, 120))
    low, high = np.quantile(series[:, block_resamples(120, 400, random)].mean(axis=2), [0.025, 0.975], axis=1)
    assert 0.9 <= np.mean((low < 0) & (high > 0)) <= 0.98


@pytest.mark.parametrize("start", ["1990-03-01", "2030-01-01", "soon", "01/10/2020"])
def test_a_start_without_history_on_both_sides(start):
    with pytest.raises(InputError, match="start"):
        backtest(small_problem([2]), HISTORY, start, fit)


def test_the_command_resumes_after_a_signal_on_two_ranks(tmp_path):
    path = write_problem(tmp_path, ("risk_free", 'benchmark = "index.csv"\nrisk_free'))
    example_prices(index=True).to_csv(tmp_path / "index.csv")
    arguments = "backtest", path, "--start", "2020-12-31", "--out", tmp_path / "out"
    process = started(*arguments, ranks=2, lines=4)
    process.send_signal(signal.SIGTERM)
    process.communicate(timeout=100)
    early = pd.read_csv(tmp_path / "out" / "wealth.csv")
    assert (process.returncode, 5 <= len(early) < 25) == (4, True)

    done = hedgetree(*arguments, "--resume", ranks=2)
    whole = pd.read_csv(tmp_path / "out" / "wealth.csv")
    assert done.stderr.count("/24 ") == 25 - len(early)
    assert whole["date"].iloc[[0, -1]].tolist() == ["2020-12-31", "2022-12-28"]
    pd.testing.assert_frame_equal(whole[: len(early)], early)
    assert "appraisal ratio" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_gap_in_one_assets_prices_removes_no_gain_or_loss(tmp_path):
    path = write_problem(tmp_path, extra='[solve]\nmethod = "adp"\n')
    prices = example_prices()[["AAPL", "KO", "UNH"]].loc[:"2020-05-31"].copy()
    held = 30_000 * (prices.iloc[-1] / prices.loc["2019-12"].iloc[0]).sum()
    prices.loc["2020-02", "AAPL"] = np.nan
    prices.to_csv(tmp_path / "prices.csv")
    hedgetree("backtest", path, "--start", "2019-12-31", "--out", tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "wealth.csv")["hold"].iloc[-1] == pytest.approx(held)

    problem = small_problem([6, 5], ["AAPL", "KO", "UNH"])
    with pytest.raises(InputError, match="2020"):
        backtest(problem, period_returns(prices), "2019-12-31", fit, OPTIONS)
