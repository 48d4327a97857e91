"""Separable slopes, the paper's Steps 1 to 4, its experiment, and its measures."""

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, performance, read_problem, solve
from hedgetree.drivers.runtime.options import STEPSIZES
from hedgetree.drivers.values.slopes import restore_concavity
from hedgetree.models import U1, U2, U3, PiecewiseUtility, Problem
from reference import optimum, replay
from scipy.optimize import isotonic_regression
from support import CASES, EXPECTED, hedgetree, random_tree, small_problem, summary, write_problem

VARIANTS = {
    "adp": Options(method="adp", value_function="separable"),
    "ph-adp": Options(value_function="separable"),
    "steps 1 to 4": Options(value_function="separable", hedged_periods=10),
}


def test_the_papers_formulas():
    assert [U1(1.1), U2(1.1), U3(1.1)] == pytest.approx([np.log(1.11), -0.1 / 1.1**4, -100 / 1.1**3])
    assert [STEPSIZES["harmonic"](12), STEPSIZES["polynomial"](8)] == pytest.approx([0.25, 0.25])


def test_projection_is_the_nearest_falling_sequence():
    random = np.random.default_rng(0)
    slopes, changed = -np.sort(random.normal(size=(300, 7))), random.integers(7, size=300)
    slopes[np.arange(300), changed] += random.normal(0, 2, 300)
    nearest = [isotonic_regression(row, increasing=False).x for row in slopes]
    assert restore_concavity(slopes, changed) == pytest.approx(np.array(nearest))


@pytest.mark.parametrize("variant", VARIANTS)
def test_slopes_solve_a_separable_problem(variant):
    """Under a linear utility each unit of money is on its own."""
    tree = random_tree(np.random.default_rng(4), assets=3, periods=3)
    linear = PiecewiseUtility([[0, 0], [1, 1]])
    problem = Problem(scenarios=tree, utility=linear, holdings=10.0, cash=5, buy_cost=0.01, sell_cost=0.01)
    result = solve(problem, VARIANTS[variant])
    replay(problem, result.plan)
    assert result.certainty_equivalent == pytest.approx(optimum(problem), rel=1e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_slopes_lose_little_on_the_fan_and_prove_nothing(variant):
    result = solve(read_problem(CASES / "fan-9" / "problem.toml")[0], VARIANTS[variant])
    assert (result.status, result.bound, result.gap_bp) == ("converged", None, None)
    assert 0 <= EXPECTED["fan-9"] / result.certainty_equivalent - 1 <= 25e-4


def test_a_stepsize_from_python_and_n_max():
    asked = []
    options = Options(
        value_function="separable", hedged_periods=2, max_iterations=6, stepsize=lambda n: asked.append(n) or 0.5
    )
    result = solve(small_problem([3, 3]), options)
    assert (result.status, result.iterations, asked) == ("limit", 6, [1, 2, 3, 4, 5, 6])


def test_steps_1_to_4_under_mpiexec(tmp_path):
    extra = '[solve]\nvalue_function = "separable"\nhedged_periods = 2\nepsilon = 0.01\n'
    path = write_problem(tmp_path, ('utility = "power"\nrisk_aversion = 5', 'utility = "U2"'), extra=extra)
    hedgetree("solve", path, "--out", tmp_path / "out", "--no-report", ranks=2)
    best = solve(read_problem(path)[0], Options(method="ef")).certainty_equivalent
    assert summary(tmp_path / "out")["certainty_equivalent"] == pytest.approx(best, rel=25e-4)


def test_the_experiment_writes_its_figures(tmp_path):
    printed = hedgetree("paper", "--out", tmp_path, "--max-iterations", 5, ranks=2).stdout
    assert "not comparable" in printed
    for name in ("figure1", "figure2", "table1"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    wealth, final = (pd.read_csv(tmp_path / f"figure{n}.csv", index_col=[0, 1, 2]) for n in (1, 2))
    assert wealth.shape == (6 * 5, 11)
    assert final.mean(axis=1).to_numpy() == pytest.approx(wealth.loc[final.index, "10"].to_numpy())
    assert pd.read_csv(tmp_path / "table1.csv", index_col=[0, 1]).shape == (6, 9)
    assert (pd.read_csv(tmp_path / "beyond.csv")["loss_bp"] > -0.1).all()


def test_measures_of_a_series_with_known_alpha_and_beta():
    market, noise = np.array([0.03, -0.01, 0.03, -0.01]), np.array([0.01, 0.01, -0.01, -0.01])
    rate = 1.1 ** (1 / 12) - 1
    fund = rate + 0.002 + 1.5 * (market - rate) + noise
    row = performance(pd.DataFrame({"fund": fund}), "month", 0.1, pd.Series(market)).loc["fund"]
    excess = fund.mean() - rate
    assert row.to_dict() == pytest.approx(
        {
            "return": np.prod(1 + fund) ** 3 - 1,
            "volatility": np.sqrt(12 * 4 / 3 * (0.03**2 + 0.01**2)),
            "sharpe": 12 * excess / np.sqrt(12 * 4 / 3 * (0.03**2 + 0.01**2)),
            "drawdown": -fund[3],
            "beta": 1.5,
            "jensen_alpha": 0.024,
            "treynor": 12 * excess / 1.5,
            "appraisal_ratio": np.sqrt(12) * 0.002 / np.sqrt(4 * 0.01**2 / 2),
        }
    )
