"""Autoregressions and simulated paths as Markov lattices, and the grid that a policy blends its decisions on."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, Policy, read_problem, solve
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Autoregression, InputError, InputWarning, lattice_from_paths
from hedgetree.scenarios.grid import Grid
from hedgetree.scenarios.lattice import chain_of
from hedgetree.scenarios.own_outcomes import process_of
from support import ROOT, hedgetree, write_problem

EXAMPLE = ROOT / "examples" / "predictable-returns" / "problem.toml"
TWO = {
    "today": {"dy": 0.1, "cpi": 0.03},
    "intercepts": {"stocks": 0.05, "bonds": 0.02, "dy": 0, "cpi": 0.01},
    "slopes": {"stocks": {"dy": 0.1}, "bonds": {"cpi": 0.5}, "dy": {"dy": 0.8, "cpi": 0.5}, "cpi": {"cpi": 0.6}},
    "volatilities": {"stocks": 0.16, "bonds": 0.06, "dy": 0.14, "cpi": 0.012},
    "correlations": {"stocks": {"dy": -0.8, "bonds": 0.1}, "bonds": {"cpi": -0.4}, "dy": {"cpi": 0.2}},
}


def drawn(periods, count, seed=0):
    """Paths of the example's process, written out here: the stock's returns and the predictor at each period's end."""
    random, dy, rows = np.random.default_rng(seed), np.full(count, -0.155 / 0.042), []
    for _ in range(periods):
        shocks = random.multivariate_normal([0, 0], [[0.006, -0.0051], [-0.0051, 0.0049]], count)
        gain, dy = np.expm1(0.227 + np.log(1.06) / 4 + 0.06 * dy + shocks[:, 0]), -0.155 + 0.958 * dy + shocks[:, 1]
        rows.append(np.column_stack([gain, dy]))
    return np.stack(rows, axis=1)


def saver(scenarios):
    return Problem(
        scenarios=scenarios, utility=PowerUtility(5), of="final_wealth", cash=1, risk_free=0.06, period="quarter"
    )


@pytest.mark.parametrize(("periods", "weight", "growth"), [(1, 0.2855, 0.065197), (10, 0.4134, 0.072257)])
def test_the_example_matches_an_independent_solution(periods, weight, growth):
    """The values come from dynamic programming with quadrature on the continuous process."""
    problem = read_problem(EXAMPLE, {"periods": periods})[0]
    result = solve(problem, Options(method="adp", gap_bp=0.02 * periods))
    assert result.first_stage["stocks"] / problem.wealth == pytest.approx(weight, abs=0.006)
    assert result.certainty_equivalent ** (4 / periods) - 1 == pytest.approx(growth, abs=0.4e-4)


@pytest.mark.parametrize("length", [1, 3])
def test_a_lattice_has_the_moments_of_the_process_from_its_first_state(length):
    lattice = Autoregression(**TWO, series=["cpi"]).lattice(2, lengths=[length, 1])
    chain, grid = chain_of(lattice), Grid.of(lattice.markov)
    outcomes = chain.outcomes_from(0, chain.today)
    chances = lattice.probabilities[0][outcomes]
    values = np.hstack([np.log1p(lattice.returns[0][outcomes]), grid.points[chain.destination[0][outcomes]]])

    random, predictors, total = np.random.default_rng(0), np.tile([0.1, 0.03], (400_000, 1)), 0
    correlation = np.array([[1, 0.1, -0.8, 0], [0.1, 1, 0, -0.4], [-0.8, 0, 1, 0.2], [0, -0.4, 0.2, 1]])
    for _ in range(length):
        shocks = random.multivariate_normal(np.zeros(4), correlation, len(predictors)) * [0.16, 0.06, 0.14, 0.012]
        step = [0.05, 0.02, 0, 0.01] + predictors @ [[0.1, 0, 0.8, 0], [0, 0.5, 0.5, 0.6]] + shocks
        total, predictors = total + step[:, [0, 1, 3]], step[:, 2:]
    truth = np.hstack([total, predictors])
    assert grid.points[chain.today] == pytest.approx([0.1, 0.03])
    assert (chances @ values - truth.mean(axis=0)) / truth.std(axis=0) == pytest.approx(0, abs=0.006)
    error = (np.cov(values.T, aweights=chances, ddof=0) - np.cov(truth.T)) / np.outer(*[truth.std(axis=0)] * 2)
    assert error == pytest.approx(0, abs=0.03)
    fresh = process_of(pickle.loads(pickle.dumps(lattice))).draw(100_000, 1, random)
    assert np.log1p(fresh.returns[:, 0]).std(axis=0) == pytest.approx(truth.std(axis=0)[:3], rel=0.01)


def test_a_blend_has_the_mean_of_its_value_and_keeps_to_the_periods_states():
    grid, random = (
        Grid.product("abc", [np.arange(4.0), np.array([0, 1, 5.0]), np.arange(3.0)]),
        np.random.default_rng(0),
    )
    values = random.uniform(0, [3, 5, 2], (50, 3))
    states, shares = grid.blend(values, range(36))
    assert shares.min() >= 0 and np.einsum("vk,vkp->vp", shares, grid.points[states]) == pytest.approx(values)
    assert set(grid.blend(values, [0, 35]).nearest) == {0, 35}


def test_a_fit_finds_the_coefficients_within_its_standard_errors():
    distances = []
    for path in drawn(2000, 30):
        fit = Autoregression.fit(pd.DataFrame(path, columns=["stocks", "dy"]), ["dy"])
        distances.append((fit.estimates["estimate"] - [0.24157, 0.06, -0.155, 0.958]) / fit.estimates["standard_error"])
    assert np.std(distances, axis=0) == pytest.approx(1, abs=0.3) and np.abs(np.mean(distances, axis=0)).max() < 0.7
    assert Grid.of(fit.lattice(2).markov).points[chain_of(fit.lattice(2)).today] == pytest.approx(path[-1, 1])


def test_a_fit_to_noise_is_warned_of():
    noise = np.random.default_rng(1).normal(0, 0.05, (200, 2))
    with pytest.warns(InputWarning, match="timing the market on noise"):
        Autoregression.fit(pd.DataFrame(noise, columns=["stocks", "x"]), ["x"])


def test_simulated_paths_give_about_the_same_plan_as_their_process():
    lattice = lattice_from_paths(drawn(10, 40_000), ["stocks"], ["dy"], ["dy"])
    result = solve(saver(lattice), Options(method="adp"))
    assert result.first_stage["stocks"] == pytest.approx(0.4134, abs=0.04)
    assert result.certainty_equivalent**0.4 - 1 == pytest.approx(0.072257, abs=8e-4)


def test_a_regime_in_simulated_paths_keeps_its_own_risk():
    random = np.random.default_rng(0)
    is_calm = random.random((4000, 3)) < 0.7
    gains = random.normal(0.01, np.where(np.roll(is_calm, 1, axis=1), 0.02, 0.1))
    lattice = lattice_from_paths(np.stack([gains, is_calm], axis=2), ["stocks"], ["calm"], ["calm"])
    assert lattice.markov.names == ("calm 0", "calm 1")
    assert [returns[0, :, 0].std() for _, returns in lattice.branchings(1)] == pytest.approx([0.1, 0.02], rel=0.06)


def test_a_kept_policy_takes_any_value_of_the_predictor(tmp_path):
    """In the last period and with no costs, the best weight is about (premium + σ²/2) / (γσ²)."""
    solve(read_problem(EXAMPLE, {"periods": 3})[0]).policy.save(tmp_path / "policy.npz")
    policy = Policy.load(tmp_path / "policy.npz")
    for dy in (-3.8, -3.71, -3.555):
        bought = policy.trades(2, {}, 1000, predictors={"dy": dy})["stocks"]
        assert bought / 1000 == pytest.approx(max(0.227 + 0.06 * dy + 0.003, 0) / 0.03, abs=0.015)
    paths = drawn(3, 4)
    at_decisions = np.hstack([np.full((4, 1, 1), -3.690476), paths[:, :-1, 1:]])
    assert policy.simulate(paths[..., :1], predictors=at_decisions).shape == (4, 4)
    with pytest.warns(InputWarning, match="'dy' lies outside the grid"):
        policy.trades(1, {}, 1000, predictors={"dy": 0.03})
    with pytest.raises(InputError, match="give their values as predictors"):
        policy.trades(1, {}, 1000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios.autoregression.slopes.dy.dy": 1.01}, r"slopes.*explode.*smaller than 1"),
        ({"states": 1000}, "1,000 Markov states.*set states to at most 250"),
        ({"scenarios.autoregression.today.dy": 36.9}, "same units"),
        ({"scenarios.autoregression.slopes.dy.stocks": 0.1}, "'stocks' is no predictor"),
        ({"scenarios.autoregression.slopes.stoks.dy": 0.1}, "did you mean 'stocks'"),
        ({"scenarios.autoregression.volatilities.dy": None}, "'dy' has none"),
        ({"scenarios.autoregression.slope": 1}, "did you mean 'slopes'"),
        ({"branching": [3, 3]}, "goes with periods"),
        ({"coverage": 99}, "give a probability from"),
    ],
)
def test_a_wrong_autoregression_is_refused_with_the_cure(changes, message):
    with pytest.raises(InputError, match=f"problem.toml.*{message}"):
        read_problem(EXAMPLE, changes)


def test_a_backtest_fits_its_predictors_on_the_past_alone(tmp_path):
    path = write_problem(
        tmp_path,
        ('prices = "prices.csv"\nassets = ["AAPL", "KO", "UNH"]', 'returns = "returns.csv"'),
        ("branching = [5, 4]", 'periods = 2\nstates = 5\npredictors = ["dy"]'),
    )
    history = pd.DataFrame(
        drawn(120, 1)[0], pd.date_range("2010-01-31", periods=120, freq="ME", name="date"), ["stocks", "dy"]
    )
    weights = []
    for last_return in (0.2, -0.2):
        history.iloc[-2] = last_return, history["dy"].iloc[-3] - last_return
        history.to_csv(tmp_path / "returns.csv")
        hedgetree("backtest", path, "--start", "2019-08-31", "--out", tmp_path / "out", "--no-report")
        weights.append(pd.read_csv(tmp_path / "out" / "weights.csv")["stocks"])
    assert weights[0][:-1].tolist() == weights[1][:-1].tolist() and weights[0].iloc[-1] < weights[1].iloc[-1]
    shown = hedgetree("solve", path, "--out", tmp_path / "solved").stdout
    assert "slope in dy" in shown and "The mean mix against dy" in (tmp_path / "solved" / "report.html").read_text(
        "utf-8"
    )
