"""Expected returns from history, priors and views."""

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, read_problem, solve
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import InputError, ReturnModel
from support import HISTORY, write_problem

PAST = HISTORY[["AAPL", "KO", "UNH", "XOM", "GE"]]
COVARIANCE, RATE = PAST.cov(ddof=0).to_numpy(), 0.002


def test_automatic_shrinkage_is_that_of_james_and_stein():
    """With independent noise of known variance, the share is (n − 3) · σ²/T over the means' sum of squares."""
    random, (periods, assets) = np.random.default_rng(0), (400, 6)
    scores = np.linalg.qr(np.column_stack([np.ones(periods), random.standard_normal((periods, assets))]))[0][:, 1:]
    means = np.linspace(0, 0.01, assets)
    model = ReturnModel(pd.DataFrame(means + 0.05 * np.sqrt(periods - 1) * scores), mean_shrinkage="auto")
    assert model.mean_shrinkage == pytest.approx(3 * 0.05**2 / periods / ((means - means.mean()) ** 2).sum())


def test_equal_sharpe_ratios_keep_the_past_mean_of_equal_weights():
    mean = ReturnModel(PAST, mean_prior="equal_sharpe", mean_shrinkage=1, risk_free=RATE).mean
    assert np.ptp((mean - RATE) / PAST.std(ddof=0)) < 1e-12
    assert mean.mean() == pytest.approx(PAST.mean(axis=None))


def test_the_means_that_reference_weights_imply_make_them_the_best_mix():
    weights = {"AAPL": 10, "KO": 40, "UNH": 20, "XOM": 30}
    settings = {"mean_prior": "reference", "mean_shrinkage": 1, "reference_weights": weights, "overall_return": 0.004}
    model = ReturnModel(PAST, risk_free=RATE, **settings)
    assert model.mean @ [0.1, 0.4, 0.2, 0.3, 0] == pytest.approx(0.004)
    problem = Problem(scenarios=model.lattice(1), utility=PowerUtility(3), cash=1, risk_free=(1 + RATE) ** 12 - 1)
    held = solve(problem, Options(method="ef", gap_bp=0.001)).first_stage.drop("cash")
    assert (held / held.sum()).tolist() == pytest.approx([0.1, 0.4, 0.2, 0.3, 0], abs=0.02)


def test_a_files_level_is_a_years(tmp_path):
    problem, _ = read_problem(write_problem(tmp_path), {"overall_sharpe": 0.4, "periods": 1, "risk_free": 0.03})
    equally = problem.scenarios.returns[0].mean(axis=1)
    assert np.sqrt(12) * (equally.mean() - (1.03 ** (1 / 12) - 1)) / equally.std() == pytest.approx(0.4)
    problem, _ = read_problem(write_problem(tmp_path), {"overall_return": 0.07, "periods": 1})
    assert (1 + problem.scenarios.returns[0].mean()) ** 12 == pytest.approx(1.07)


def test_views_give_black_and_littermans_posterior():
    views, confidence = {"KO": 0.002, "GE": 0.02}, {"KO": 0.5, "GE": 0.2}
    picks = np.eye(5)[[1, 4]]
    precision = np.diag([1, 0.25] / np.diag(COVARIANCE)[[1, 4]])
    inverse = np.linalg.inv(COVARIANCE)
    posterior = np.linalg.solve(
        inverse + picks.T @ precision @ picks, inverse @ PAST.mean() + picks.T @ precision @ [0.002, 0.02]
    )
    assert ReturnModel(PAST, expected_returns=views, confidence=confidence).mean == pytest.approx(posterior)
    assert ReturnModel(PAST, expected_returns=views, confidence=0).mean == pytest.approx(PAST.mean().to_numpy())
    assert ReturnModel(PAST, expected_returns=views, confidence=1).mean[[1, 4]] == pytest.approx([0.002, 0.02])
    assert ReturnModel(PAST, expected_returns=views).mean[0] == pytest.approx(PAST["AAPL"].mean())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mean_prior": "sharpe"}, "did you mean 'equal_sharpe'"),
        ({"reference_weights": {"KO": -1}}, "0 or more"),
        ({"reference_weights": {"K0": 1}}, "unknown asset 'K0'"),
        ({"overall_return": 7}, "out of range"),
        ({"overall_return": 0.01, "overall_sharpe": 0.1}, "exclude each other"),
        ({"expected_returns": {"KO": 0.01}, "confidence": {"GE": 0.5}}, "'GE' has no expected return"),
        ({"expected_returns": {"KO": 0.01}, "confidence": 50}, "from 0 to 1"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        ReturnModel(PAST, **settings)
