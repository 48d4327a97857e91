"""From quotes to returns, and from returns to trees and lattices."""

import numpy as np
import pandas as pd
import pytest
from hedgetree.scenarios import (
    InputError,
    InputWarning,
    ReturnModel,
    example_prices,
    period_returns,
    read_scenarios,
    reduce_paths,
    scenario_table,
)
from hedgetree.scenarios.estimates import degrees_of_freedom
from hedgetree.scenarios.quality import quality, scenario_warnings
from support import HISTORY, random_tree


def daily(seed=0):
    dates = pd.bdate_range("2020-01-01", "2022-12-30")
    steps = np.random.default_rng(seed).normal(0, 0.01, (len(dates), 3))
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates, ["A", "B", "C"])


@pytest.mark.filterwarnings("error")
def test_a_period_runs_from_last_quote_to_last_quote_over_holidays():
    prices = daily()
    prices.loc["2021-03-31", "A"] = np.nan
    returns = period_returns(prices)
    assert len(returns) == 35
    assert returns.loc["2021-03-31", "A"] == pytest.approx(prices["A"]["2021-03-30"] / prices["A"]["2021-02-26"] - 1)
    assert period_returns(prices, "day").loc["2021-03-31", "A"] == 0
    compounded = period_returns(daily().pct_change().loc["2020-02":], returns=True)
    pd.testing.assert_frame_equal(compounded, period_returns(daily()))


@pytest.mark.parametrize(
    ("missing", "shape", "message"),
    [
        (slice(None, "2020-12-15"), (24, 3), r"11 of 35 months .* B \(11\); the history starts in 2021-01"),
        (slice("2021-05-01", "2021-05-31"), (33, 3), "2 of 35 months were left out"),
        (slice("2022-06-01", None), (35, 2), "no quotes in the last two months: B"),
    ],
    ids=["late listing", "gap", "delisting"],
)
def test_what_is_dropped_is_reported(missing, shape, message):
    prices = daily()
    prices.loc[missing, "B"] = np.nan
    with pytest.warns(InputWarning, match=message):
        assert period_returns(prices).shape == shape


def test_an_unfinished_period_a_split_and_a_short_history():
    with pytest.warns(InputWarning, match="to 2022-12-14, is unfinished"):
        assert period_returns(daily().loc[:"2022-12-14"]).index[-1] == pd.Timestamp("2022-11-30")
    prices = daily()
    prices.loc["2021-06-07":, "C"] /= 4
    with pytest.warns(InputWarning, match="split: C on 2021-06-07"):
        period_returns(prices)
    with pytest.raises(InputError, match=r"5 complete months.*shorter period"):
        period_returns(daily().loc[:"2020-06"])
    with pytest.raises(InputError, match="too far for period"):
        period_returns(daily().resample("ME").last(), "week")


@pytest.mark.parametrize("model", ["history", "student"])
def test_every_node_has_the_historys_moments(model):
    history = HISTORY.iloc[:, :5]
    tree = ReturnModel(history, model=model).tree([9, 3], seed=2)
    for node in range(tree.decisions):
        outcomes = tree.returns[tree.parent == node]
        assert outcomes.mean(axis=0) == pytest.approx(history.mean().to_numpy())
        assert outcomes.std(axis=0) == pytest.approx(history.std(ddof=0).to_numpy())
    assert np.cov(tree.returns[1:10].T, ddof=0) == pytest.approx(history.cov(ddof=0).to_numpy())


def test_the_default_lattice_is_the_history_itself():
    assert ReturnModel(HISTORY).lattice(2, seed=7).returns[1] == pytest.approx(HISTORY.to_numpy())


def test_the_student_model_finds_fat_tails():
    random = np.random.default_rng(0)
    sample = 0.02 * random.standard_normal((5000, 4)) / np.sqrt(random.chisquare(5, (5000, 1)) / 5)
    model = ReturnModel(pd.DataFrame(sample, columns=list("ABCD")), model="student")
    assert degrees_of_freedom(sample, model.covariance) == pytest.approx(5, abs=0.7)
    assert pd.DataFrame(model.lattice(1, 20_000).returns[0]).kurt().min() > 2


def test_shrinkage_with_more_assets_than_observations_and_own_means():
    short = HISTORY.tail(12)
    with pytest.warns(InputWarning, match="covariance_shrinkage"):
        ReturnModel(short)
    model = ReturnModel(short, covariance_shrinkage="auto", mean_shrinkage=1, expected_returns={"KO": 0.03})
    outcomes = pd.DataFrame(model.lattice(1).returns[0], columns=short.columns)
    assert np.linalg.eigvalsh(outcomes.cov()).min() > 1e-4
    assert outcomes.std(ddof=0).to_numpy() == pytest.approx(short.std(ddof=0).to_numpy())
    assert outcomes.mean()["KO"] == pytest.approx(0.03)
    assert outcomes.mean().drop("KO").to_numpy() == pytest.approx(short.to_numpy().mean())


def test_reduced_paths_keep_their_moments_and_their_momentum():
    shocks = np.random.default_rng(0).normal(0.01, 0.05, (4000, 2, 2))
    shocks[:, 1] += 0.8 * shocks[:, 0]
    tree = reduce_paths(shocks, ["A", "B"], [12, 6])
    first, second = tree.level(1), tree.level(2)
    assert tree.reach[second] @ tree.returns[second] == pytest.approx(shocks[:, 1].mean(axis=0))
    assert np.cov(tree.returns[first, 0], aweights=tree.reach[first], ddof=0) == pytest.approx(shocks[:, 0, 0].var())
    joint = np.cov(tree.returns[tree.parent[second], 0], tree.returns[second, 0], aweights=tree.reach[second])
    assert joint[0, 1] / joint[0, 0] == pytest.approx(0.8, abs=0.15)


def test_doubts_and_dominated_nodes():
    model = ReturnModel(HISTORY.iloc[:, :5])
    assert "know the future" in scenario_warnings(model.tree([9, 1]))[0]
    assert "thin: 3 outcomes in period 2" in scenario_warnings(model.tree([9, 3]))[0]
    assert scenario_warnings(model.lattice(3)) == []
    tree = model.tree([9, 9])
    tree.returns[tree.parent == 4, 2] = 1
    table = quality(tree, model)
    assert table["dominated nodes"].tolist() == [0, 1]
    assert table["mean error"].tolist() == pytest.approx([0, 1 - HISTORY.iloc[:, 2].mean()])


@pytest.mark.parametrize("seed", range(5))
def test_a_tree_file_round_trip_in_any_order_and_dialect(seed, tmp_path):
    tree = random_tree(np.random.default_rng(seed), 3, 3)
    rows = scenario_table(tree).sample(frac=1, random_state=seed)
    rows.to_csv(tmp_path / "tree.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    read = scenario_table(read_scenarios(tmp_path / "tree.csv"))
    pd.testing.assert_frame_equal(*(t.sort_values("node", ignore_index=True) for t in (read, rows)))


def test_a_lattice_file_round_trip(tmp_path):
    table = scenario_table(ReturnModel(HISTORY).lattice(3, 7))
    table.to_excel(tmp_path / "lattice.xlsx", index=False)
    pd.testing.assert_frame_equal(scenario_table(read_scenarios(tmp_path / "lattice.xlsx")), table)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,root,0.5,0\nb,root,0.4,0", "line 2: the probabilities of parent 'root' sum to 0.9"),
        ("a,root,1,0\nb,c,1,0\nc,b,1,0", "line 3: node 'b' is in or under a cycle"),
        ("a,root,1,NaN", "line 2: the return of 'X' is missing or NaN"),
        ("a,root,1,-5", "line 2: the return of 'X' is below -1"),
        ("a,root,1,0\nb,z,1,0", "line 3: parent 'z' is not a node"),
        ("a,root,0.5,0\na,root,0.5,0", "line 3: node 'a' appears twice"),
        ("a,root,0.5,0\nb,root,0.5,0\nc,a,1,0", "line 3: node 'b' has no children"),
        ("a,root,1.5,0\nb,root,-0.5,0", "line 3: the probability must be above 0"),
        ("=1+1,root,1,0", "line 2: '=1\\+1' cannot name a node"),
        ("", "there are no rows"),
    ],
)
def test_bad_trees_name_the_line(rows, message, tmp_path):
    (tmp_path / "tree.csv").write_text(f"node,parent,probability,X\n{rows}\n")
    with pytest.raises(InputError, match=f"tree.csv: {message}"):
        read_scenarios(tmp_path / "tree.csv")


@pytest.mark.parametrize("model", ["history", "student"])
def test_wide_yearly_outcomes_keep_their_moments_and_lose_less_than_everything(model):
    fitted = ReturnModel(period_returns(example_prices(), "year"), model=model)
    outcomes = fitted.lattice(1, 300).returns[0]
    assert outcomes.min() > -0.99
    assert outcomes.mean(axis=0) == pytest.approx(fitted.mean)
    assert outcomes.std(axis=0) == pytest.approx(np.sqrt(np.diag(fitted.covariance)), rel=0.02)


def test_volatility_that_cannot_be_kept_is_reported():
    with pytest.warns(InputWarning, match=r"2 outcomes keep only a part of the volatility of wild \(\d+%\)"):
        ReturnModel(pd.DataFrame({"wild": [-0.5] * 9 + [9.0]})).tree([2])
    paths = np.random.default_rng(0).normal(0, [0.2, 0.01], (400, 1, 2))
    with pytest.warns(InputWarning, match=r"part of the paths' volatility of calm \("):
        reduce_paths(paths, ["lively", "calm"], [2])
