"""Series, Markov states and stated assumptions, before any solver."""

import numpy as np
import pandas as pd
import pytest
import reference
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import (
    Assumptions,
    InputError,
    InputWarning,
    ReturnModel,
    period_returns,
    read_scenarios,
    reduce_paths,
    scenario_table,
)
from plans import REGIMES
from support import HISTORY

MEANS, VOLATILITIES = {"stocks": 0.07, "bonds": 0.03, "gold": 0.04}, {"stocks": 0.18, "bonds": 0.06, "gold": 0.2}
MATRIX = [[1, 0.2, 0], [0.2, 1, -0.3], [0, -0.3, 1]]
PAIRS = {"stocks": {"bonds": 0.2}, "gold": {"bonds": -0.3}}


def moments(returns):
    return returns.mean(axis=0), returns.std(axis=0), np.corrcoef(returns.T)


def history_with_series():
    random, returns = np.random.default_rng(1), HISTORY[["KO", "XOM"]]
    return returns.assign(
        pay=4000 * (1 + returns["XOM"]) + random.normal(0, 100, len(returns)), vix=random.uniform(10, 40, len(returns))
    )


@pytest.mark.parametrize(
    "correlations", [MATRIX, PAIRS, [PAIRS, MATRIX], pd.DataFrame(MATRIX, list(MEANS), list(MEANS))]
)
@pytest.mark.parametrize(("period", "year"), [("year", 1), ("month", 12)])
def test_assumptions_have_their_moments(correlations, period, year):
    market = Assumptions(MEANS, VOLATILITIES, correlations, period=period)
    for returns in (market.lattice(2).returns[1], market.tree([3, 5]).returns[-5:]):
        mean, spread, correlation = moments(returns)
        assert (1 + mean) ** year - 1 == pytest.approx(list(MEANS.values()))
        of_a_year = np.sqrt(((1 + mean) ** 2 + spread**2) ** year - (1 + mean) ** (2 * year))
        assert of_a_year == pytest.approx(list(VOLATILITIES.values()))
        assert correlation == pytest.approx(np.array(MATRIX), abs=1e-9)


def test_assumptions_are_near_lognormal_whatever_the_seed():
    variance = np.log1p((0.18 / 1.07) ** 2)
    exact = 1.07 * np.exp(-5 * variance / 2)  # the certainty equivalent at a risk aversion of 5
    for seed in range(5):
        gross = 1 + Assumptions(MEANS, VOLATILITIES, PAIRS, period="year").lattice(1, seed=seed).returns[0][:, 0]
        assert (gross**-4).mean() ** -0.25 == pytest.approx(exact, abs=1.5e-3)


def test_assumptions_by_period_with_series():
    means = [{"stocks": 0.09, "cpi": 0.02}, {"stocks": 0.05, "cpi": 0.04}]
    volatilities = {"stocks": [0.1, 0.2], "cpi": 0, "pay": 0.25}
    pairs = [{"stocks.pay": 0.5}, {"stocks.pay": -0.1}]
    lattice = Assumptions(
        means, volatilities, pairs, period="year", series=["cpi"], amounts={"pay": [5e4, -2e4]}
    ).lattice(2)
    assert (lattice.assets, lattice.series) == (("stocks",), ("cpi", "pay"))
    returns = np.array(lattice.returns)
    assert returns.mean(axis=1) == pytest.approx(np.array([[0.09, 0.02, 5e4], [0.05, 0.04, -2e4]]))
    assert returns.std(axis=1) == pytest.approx(np.array([[0.1, 0, 12_500], [0.2, 0, 5000]]))
    assert [np.corrcoef(drawn[:, 0], drawn[:, 2])[0, 1] for drawn in returns] == pytest.approx([0.5, -0.1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"expected_returns": MEANS | {"stocks": 7}}, "'stocks' must be between -1 and 1; write 0.07"),
        ({"volatilities": VOLATILITIES | {"gold": 20}}, "'gold' must be from 0 to 1.5"),
        ({"volatilities": {"stocks": 0.1, "bonds": 0.1}}, "'gold' has none"),
        ({"volatilities": VOLATILITIES | {"bond": 0.1}}, "did you mean 'bonds'"),
        ({"volatilities": VOLATILITIES | {"gold": [0.1, 0.2]}}, "'gold': 2 are listed for 3 periods"),
        ({"correlations": [[1, 0], [0, 1]]}, "3 rows of 3 numbers, in the order stocks, bonds, gold"),
        ({"correlations": {"stocks": {"bonds": 20}}}, "'stocks' with 'bonds' is 20"),
        ({"correlations": {"stocks": {"bonds": 0.1}, "bonds": {"stocks": 0.2}}}, "other way round"),
        ({"correlations": {"stocks": {"bond": 0.1}}}, "did you mean 'bonds'"),
        ({"correlations": [0, -0.6, 0]}, "period 2: the correlations among stocks, bonds, gold are impossible"),
    ],
)
def test_bad_assumptions_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Assumptions(**{"expected_returns": MEANS, "volatilities": VOLATILITIES} | changes, period="year").lattice(3)


def test_an_impossible_correlation_names_the_assets_in_it_and_no_others():
    names, pairs = ["cash fund", "us", "gold", "europe", "asia"], {"us": {"europe": 0.9, "asia": 0.8, "gold": 0.1}}
    with pytest.raises(
        InputError, match=r"among us, europe, asia are impossible.*europe with asia must be from 0.46 to 0.98"
    ):
        Assumptions(dict.fromkeys(names, 0.05), dict.fromkeys(names, 0.1), pairs, period="year")


@pytest.mark.parametrize("model", ["history", "student"])
def test_series_are_drawn_with_the_assets_and_not_shrunk(model):
    history = history_with_series()[["pay", "KO", "vix", "XOM"]]
    fitted = ReturnModel(history, model=model, mean_shrinkage=1, series=["pay", "vix"])
    lattice, past = fitted.lattice(2, 30), moments(history[["KO", "XOM", "pay", "vix"]].to_numpy())
    mean, spread, correlation = moments(lattice.returns[1])
    assert (lattice.assets, lattice.series) == (("KO", "XOM"), ("pay", "vix"))
    assert mean == pytest.approx([past[0][:2].mean()] * 2 + list(past[0][2:]))
    assert (spread, correlation) == (pytest.approx(past[1]), pytest.approx(past[2]))


def test_amounts_are_summed_and_levels_are_the_last():
    dates = pd.date_range("2000-01-31", periods=48, freq="ME")
    table = pd.DataFrame({"stock": 1.01 ** np.arange(48), "pay": -100.0, "spread": np.arange(48) - 20.0}, dates)
    first = period_returns(table, "quarter", amounts=["pay"], levels=["spread"]).iloc[0]
    assert first.to_dict() == pytest.approx({"stock": 1.01**3 - 1, "pay": -300, "spread": -15})


def test_money_does_not_decide_how_paths_are_clustered():
    random = np.random.default_rng(0)
    paths = np.stack([random.normal(0.05, 0.15, (4000, 1)), random.normal(-5e4, 1e4, (4000, 1))], axis=-1)
    tree = reduce_paths(paths, ["stock"], [8], series=["benefits"])
    deviations = tree.returns[1:] - tree.probability[1:] @ tree.returns[1:]
    assert tree.probability[1:] @ tree.returns[1:] == pytest.approx(paths.mean(axis=(0, 1)))
    assert np.sqrt(tree.probability[1:] @ deviations**2) == pytest.approx(paths.std(axis=(0, 1)))


def test_a_states_outcomes_are_the_periods_that_began_in_it():
    history = history_with_series()
    lattice = ReturnModel(history, series=["pay", "vix"]).markov_lattice(4, "vix", 3)
    state = pd.qcut(history["vix"], 3, ["low", "middle", "high"])
    table = scenario_table(lattice).query("period == 4")
    assert lattice.markov.today == state.iloc[-1]
    assert list(table["state"]) == list(state.iloc[:-1])
    assert list(table["next_state"]) == list(state.iloc[1:])
    assert table[history.columns].to_numpy() == pytest.approx(history.iloc[1:].to_numpy())
    assert table.groupby("state")["probability"].sum().to_numpy() == pytest.approx(1)


def test_volatility_knows_nothing_of_the_period_that_it_starts():
    history = HISTORY[["KO", "XOM"]]
    table = scenario_table(ReturnModel(history).markov_lattice(1, "volatility", 2))
    volatility = history.mean(axis=1).rolling(6).std().dropna()
    assert list(table["state"] == "high") == list(volatility.iloc[:-1] > volatility.median())
    assert table[["KO", "XOM"]].to_numpy() == pytest.approx(history.iloc[6:].to_numpy())


def test_signals_that_make_poor_states():
    history = HISTORY[["KO"]].assign(flag=np.arange(len(HISTORY)) % 7 > 0, trend=np.arange(len(HISTORY)))
    model = ReturnModel(history, series=["flag", "trend"])
    assert len(model.markov_lattice(1, "flag", 2).markov.names) == 2
    with pytest.raises(InputError, match="use fewer states"):
        model.markov_lattice(1, "flag", 3)
    with pytest.warns(InputWarning, match="eras"):
        model.markov_lattice(1, "trend", 2)
    with pytest.raises(InputError, match="signal 'KO' is not a series"):
        model.markov_lattice(1, "KO", 2)


def test_a_markov_lattice_expands_samples_and_survives_a_file(tmp_path):
    scenario_table(REGIMES).to_csv(tmp_path / "regimes.csv", index=False)
    lattice = read_scenarios(tmp_path / "regimes.csv", series=REGIMES.series, state="calm")
    tree, separate = (
        lattice.expand(),
        reference.plain_data(Problem(scenarios=REGIMES, utility=PowerUtility(2), cash=1)).tree,
    )
    for array, other in zip(tree.arrays(), separate.arrays(), strict=True):
        assert array == pytest.approx(other)
    assert lattice.widths == tree.widths == [1, 3, 8, 21]
    assert np.dot(*lattice.outcomes(2)) == pytest.approx(np.dot(*tree.outcomes(2)))
    assert lattice.sample(40_000)[:, 2, 0].mean() == pytest.approx(np.dot(*tree.outcomes(2))[0], abs=0.004)
    assert lattice.worst_path() == pytest.approx(tree.worst_path())


MARKOV_FILE = """period,state,next_state,probability,stock
1,up,up,0.7,0.1
1,up,down,0.3,-0.1
1,down,up,1,0.05
2,up,up,1,0.1
2,down,,1,-0.1
"""


@pytest.mark.parametrize(
    ("old", "new", "keywords", "message"),
    [
        ("", "", {"state": None}, "period 1 starts from up, down; name today's"),
        ("", "", {"state": "Upp"}, "did you mean 'up'"),
        ("0.7", "0.6", {}, "line 2: the probabilities of period '1' and state 'up' sum to 0.9"),
        ("1,up,down", "1,up,dwn", {}, "line 3: next_state 'dwn' has no outcomes in the period after"),
        ("1,down,up", "1,,up", {}, "line 4: the state is missing"),
        ("down", "=down", {}, "formula"),
        ("", "", {"series": ["pay"]}, "unknown series 'pay'"),
        ("-0.1\n1,down", "-5000\n1,down", {}, "line 3: .* list it in market.series"),
    ],
)
def test_faults_in_a_markov_file(old, new, keywords, message, tmp_path):
    (tmp_path / "states.csv").write_text(MARKOV_FILE.replace(old, new) if old else MARKOV_FILE)
    with pytest.raises(InputError, match=message):
        read_scenarios(tmp_path / "states.csv", **{"state": "up"} | keywords)
