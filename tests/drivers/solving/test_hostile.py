"""A quick slice of `make hostile`, and the guard that stands behind it."""

import hostile
import numpy as np
import pytest
import stored_cases
from hedgetree.drivers import Options, SolverError, solve
from hedgetree.drivers.convergence.bounds import Proof
from hedgetree.drivers.portfolio.compiling import compile_problem
from hedgetree.drivers.simulation.valuation import mean_and_upper_limit
from hedgetree.models import Problem
from hedgetree.models.utility import Utility
from hedgetree.scenarios import InputError, ReturnModel, example_prices, period_returns
from reference import optimum
from support import assert_proves, small_problem


@pytest.mark.parametrize("seed", range(16))
def test_value_bound_and_todays_trades_against_the_references(seed):
    regret = hostile.check(hostile.draw(seed))
    assert regret is None or regret <= 1


@pytest.mark.parametrize("name", stored_cases.names("solve"))
def test_problems_that_once_failed(name):
    regret = hostile.check(stored_cases.load(name))
    assert regret is None or regret <= 1


def test_the_hub_finds_its_way_off_a_subsistence_floor():
    returns = period_returns(example_prices()[["AAPL", "KO", "XOM"]], "year")
    given = {"holdings": 100_000 / 3, "cash_flows": -8000, "buy_cost": 0.002, "sell_cost": 0.002, "risk_free": 0.02}
    scenarios, utility = ReturnModel(returns).tree([5, 5, 5]), hostile.Subsistence(4, 0.8)
    problem = Problem(scenarios=scenarios, utility=utility, period="year", **given)
    assert_proves(solve(problem, Options(max_iterations=150)), optimum(problem), slack=3e-6)


def test_rounding_in_an_lp_that_is_scaled_by_the_floor_proves_no_bound():
    """There, all wealth from 10⁻⁴ above the floor up to infinity differs by 10⁻¹¹ in scaled utility."""
    model = compile_problem(small_problem([2], utility=hostile.Subsistence(4, 0.8)))
    slopes, duals = np.ones(5), np.zeros(0)
    assert Proof.from_scaled(model, 0.8001, 0.800002, slopes, duals).bound == np.inf
    assert Proof.from_scaled(model, 0.8301, 0.83, slopes, duals).bound == pytest.approx(0.8301, abs=1e-8)


def test_a_utility_whose_slope_is_not_its_derivative_is_refused():
    class Wrong(Utility):
        floor = 0.6

        def __call__(self, wealth):
            return (wealth - 0.6) ** -1.5 / -1.5

        def slope(self, wealth):
            return (wealth - 0.6) ** -1.5

    with pytest.raises(InputError, match="not its derivative"):
        solve(small_problem([2], utility=Wrong()))


@pytest.mark.parametrize("seed", range(6))
def test_the_95_percent_limit_is_below_the_policys_true_value(seed):
    assert hostile.limit_holds(hostile.draw_sampled(seed))


@pytest.mark.parametrize(("shape", "least"), [(0.1, 0.9), (0.5, 0.935), (5, 0.94)])
def test_the_upper_limit_of_skewed_residuals_covers_their_mean_about_95_times_in_100(shape, least):
    """A shape of 0.1 has a skew of 6.3, which Johnson's correction makes up for only in part."""
    samples = np.random.default_rng(0).gamma(shape, 1 / shape, (3000, 128))
    covered = np.mean([mean_and_upper_limit(sample)[2] >= 1 for sample in samples])
    assert least <= covered <= 0.965


def test_a_debt_is_foreseen_where_utility_has_no_floor():
    """With exponential utility, only the ban on borrowing stops a retiree from falling short on a rare path."""
    assert hostile.limit_holds(stored_cases.load("limit-debt-without-a-floor"))


def test_a_bound_below_the_value_is_an_error_and_no_result(tmp_path):
    problem, path = small_problem([4, 3]), tmp_path / "checkpoint.npz"
    solve(problem, Options(method="adp"), checkpoint=path)
    with np.load(path) as stored:
        arrays = dict(stored)
    arrays["run/proved bound"] = 0.99 * arrays["run/proved bound"]
    np.savez(path, **arrays)
    with pytest.raises(SolverError, match=r"failed its final check.*above the bound"):
        solve(problem, Options(method="adp"), checkpoint=path, resume=True)
