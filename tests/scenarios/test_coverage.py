"""Coverage, which makes a rule on every outcome hold with a stated probability whatever the seed."""

import numpy as np
import pytest
from hedgetree.drivers import Options, read_problem, solve
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.scenarios import Assumptions, Autoregression, ReturnModel
from support import HISTORY

MEANS, RISKS = np.array([0.07, 0.04, 0.03]), np.array([0.2, 0.07, 0.02])
MARKET = Assumptions(dict(zip("abc", MEANS, strict=True)), dict(zip("abc", RISKS, strict=True)), 0.3, period="year")


def lognormal(count, means, risks, correlation):
    covariance = np.log1p(correlation * np.outer(risks / (1 + means), risks / (1 + means)))
    return np.expm1(
        np.random.default_rng(9).multivariate_normal(np.log1p(means) - np.diag(covariance) / 2, covariance, count)
    )


def chances_of_worse(outcomes, draws):
    """For many mixes, the share of the draws that are worse than the worst outcome."""
    mixes = np.random.default_rng(0).dirichlet(np.full(outcomes.shape[1], 0.5), 100).T
    return (draws @ mixes < (outcomes @ mixes).min(axis=0)).mean(axis=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["lattice", "tree"])
def test_every_mix_is_covered_and_the_moments_stay(shape, seed):
    scenarios = (
        MARKET.lattice(2, seed=seed, coverage=0.99) if shape == "lattice" else MARKET.tree([20, 4], seed, coverage=0.99)
    )
    probability, returns = scenarios.outcomes(0)
    chances = chances_of_worse(returns, lognormal(60_000, MEANS, RISKS, 0.3 + 0.7 * np.eye(3)))
    assert chances.min() > 0.006 and chances.max() < 0.015
    assert probability @ returns == pytest.approx(MEANS, abs=1e-7)
    assert np.cov(returns.T, aweights=probability, ddof=0) == pytest.approx(
        (0.3 + 0.7 * np.eye(3)) * np.outer(RISKS, RISKS), abs=1e-6
    )


def test_fitted_models_and_autoregressions_are_covered_too():
    history = HISTORY[["AAPL", "KO", "XOM", "UNH", "JPM", "PG"]]
    sampled = ReturnModel(history).lattice(1, outcomes=12, coverage=0.98).returns[0]
    assert chances_of_worse(sampled, history.to_numpy()).max() < 0.03
    assert len(ReturnModel(history).lattice(1, coverage=0.98).returns[0]) == len(history)  # nothing worse can happen

    market = Autoregression({"x": 0}, {"a": 0.05, "x": 0}, {"a": {"x": 1}}, {"a": 0.2, "x": 0.01}, period="year")
    assert market.lattice(1, outcomes=4, coverage=0.999).outcomes(0).returns.min() == pytest.approx(
        np.expm1(0.05 - 3.09 * 0.2), abs=0.01
    )


def test_a_thin_pension_gets_the_same_advice_from_any_seed_and_says_how_often_its_floor_breaks(tmp_path):
    path, weights = write_starter(tmp_path, [], {}, "pension"), []
    values = {"stocks": 42e6, "bonds": 34e6, "linkers": 30e6}
    for seed in range(3):
        result = solve(read_problem(path, {"seed": seed, "periods": 1, "values": values})[0], Options(method="adp"))
        weights.append(result.first_stage / result.first_stage.sum())
    assert np.ptp(weights, axis=0).max() < 0.01

    correlation = np.array([[1, 0.1, 0, 0], [0.1, 1, 0, -0.3], [0, 0, 1, 0.85], [0, -0.3, 0.85, 1]])
    draws = 1 + lognormal(
        200_000, np.array([0.07, 0.042, 0.037, 0.025]), np.array([0.17, 0.07, 0.018, 0.015]), correlation
    )
    surplus = draws[:, :3] @ result.first_stage[:3] + 1.03 * result.first_stage["cash"] - 96e6 * draws[:, 3]
    chance, missed = result.outlook.todays_risks.loc["funding_floor"]
    assert 0.005 < np.mean(surplus < 0) < 0.015 and chance == pytest.approx(np.mean(surplus < 0), abs=0.002)
    assert missed == pytest.approx(-surplus[surplus < 0].mean(), rel=0.15)
    assert "break funding_floor with a chance of" in result._repr_html_()
