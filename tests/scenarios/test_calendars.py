"""Weeks, gaps and last rows; and the tables that other libraries give."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, Policy, read_problem, solve
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import InputError, InputWarning, Lattice, ReturnModel, period_returns
from support import write_problem


def walks(dates, names=("A", "B")):
    moves = np.random.default_rng(0).normal(0, 0.01, (len(dates), len(names)))
    return pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), dates, list(names))


def problem_on(prices, folder, changes):
    prices.to_csv(folder / "own.csv")
    return read_problem(write_problem(folder), {"prices": "own.csv", "assets": None, "periods": 1} | changes)[0]


@pytest.mark.parametrize(("frequency", "days"), [("D", 365), ("B", 252)])
def test_a_year_has_as_many_days_as_the_history(frequency, days, tmp_path):
    prices = walks(pd.date_range("2022-01-03", periods=200, freq=frequency))
    changes = {"period": "DAY", "risk_free": 0.05, "expected_returns": {"A": -0.1, "B": -0.1}, "equal": 0, "cash": 1}
    problem = problem_on(prices, tmp_path, changes)
    assert (1 + problem.scenarios.returns[0].mean()) ** days == pytest.approx(0.9)
    assert solve(problem, Options(method="ef")).certainty_equivalent ** days == pytest.approx(1.05, rel=1e-5)
    scenarios = ReturnModel(period_returns(prices, "day")).tree([5])
    assert Problem(scenarios=scenarios, utility=PowerUtility(2), cash=1, period="day").periods_a_year == days


def test_years_without_quotes_are_not_one_days_return():
    prices = walks(pd.bdate_range("2020-01-01", periods=30).append(pd.bdate_range("2023-01-02", periods=30)))
    with pytest.warns(InputWarning, match="days to 2023-01-02"):
        returns = period_returns(prices, "day")
    assert list(returns.index) == list(prices.index.delete([0, 30]))


def test_a_live_quote_after_monthly_bars_is_no_month():
    prices = walks(pd.date_range("2020-01-01", "2021-06-01", freq="MS").append(pd.DatetimeIndex(["2021-06-09"])))
    with pytest.warns(InputWarning, match="to 2021-06-09, is unfinished"):
        assert period_returns(prices).index[-1] == pd.Timestamp("2021-05-01")


def test_days_that_a_zone_has_shifted_are_pointed_out():
    prices = walks(pd.bdate_range("2022-01-03", periods=60))
    with pytest.warns(InputWarning, match="quotes of B fall on Sunday to Thursday"):
        period_returns(pd.concat([prices["A"], prices["B"].shift(-1, freq="D")], axis=1, sort=True), "day")


def test_a_stale_price_is_pointed_out(tmp_path):
    prices = walks(pd.bdate_range("2022-01-03", "2023-12-29"))
    prices.loc["2023-11-04":, "B"] = np.nan
    with pytest.warns(InputWarning, match=r"older than the others' for B \(56 days, from 2023-11-03\)"):
        problem_on(prices, tmp_path, {})


@pytest.mark.parametrize(
    ("start", "end"),
    [("1.3.2020", "31/12/2021"), ("2020-03", 2021), ("March 2020", "Dec 31, 2021"), ("20200301", "2021Q4")],
)
def test_a_problem_file_takes_any_plain_date(start, end, tmp_path):
    prices = walks(pd.date_range("2019-01-01", "2022-12-31"))
    history = problem_on(prices, tmp_path, {"start": start, "end": end, "period": "Daily"}).scenarios.history
    assert [date.date() for date in history.index[[0, -1]]] == [datetime.date(2020, 3, 2), datetime.date(2021, 12, 31)]
    with pytest.raises(InputError, match=r"market.end.*day or the month first"):
        problem_on(prices, tmp_path, {"end": "01/02/2021"})


def test_frames_of_yfinance_and_crsp():
    prices = walks(pd.date_range("2020-01-31", periods=24, freq="ME"))
    returns = period_returns(prices)
    fields = pd.concat({"Open": prices + 1, "Close": prices + 2, "Adj Close": prices, "Volume": 0 * prices}, axis=1)
    for frame in (fields, fields.swaplevel(axis=1), fields[["Adj Close"]], prices.set_axis(prices.index.date)):
        assert period_returns(frame).to_numpy().tolist() == returns.to_numpy().tolist()
    bars = pd.DataFrame(dict.fromkeys(("Open", "High", "Low"), prices["B"]) | {"Close": prices["A"]})
    assert period_returns(bars)["Close"].equals(returns["A"])

    model = ReturnModel(returns.set_axis([10107, 14593], axis=1), expected_returns={10107: 0.01})
    problem = Problem(scenarios=model.lattice(1), utility=PowerUtility(2), holdings={14593: 5.0})
    assert (problem.assets, problem.wealth, model.mean[0]) == (("10107", "14593"), 5, 0.01)


def test_a_saved_policy_keeps_its_days_a_year(tmp_path):
    falling = Lattice(("coin",), (np.full(2, 0.5),) * 3, (np.array([[0.01], [-0.02]]),) * 3)
    problem = Problem(scenarios=falling, utility=PowerUtility(2), cash=1, period="day", days_a_year=365, risk_free=0.5)
    solve(problem, Options(method="adp")).policy.save(tmp_path / "policy.npz")
    assert Policy.load(tmp_path / "policy.npz").simulate(1).iloc[0, -1] == pytest.approx(1.5 ** (3 / 365))


def test_a_frames_dates_stay_in_their_own_zone():
    prices = walks(pd.bdate_range("2024-03-18", "2024-04-30"))
    in_paris = prices.tz_localize("Europe/Paris")
    with_offsets = prices.set_axis([datetime.datetime.fromisoformat(str(day)) for day in in_paris.index])
    for zoned in (in_paris, with_offsets):  # summer time leaves the second with two offsets, as a saved download has
        assert period_returns(zoned, "day").index.tolist() == prices.index[1:].tolist()
        assert ReturnModel(zoned.pct_change().dropna()).lattice(1).history.index.tolist() == prices.index[1:].tolist()
