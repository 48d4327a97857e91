"""A quick slice of `make hostile`, and the guard that stands behind it."""

import hostile
import numpy as np
import pytest
from hedgetree.drivers import Options, SolverError, solve
from support import small_problem


@pytest.mark.parametrize("seed", [*range(16), 35, 61, 148, 164, 165, 385, 1092, 1228, 1662, 1686, 2703, 2962])
def test_value_bound_and_todays_trades_against_the_references(seed):
    regret = hostile.check(hostile.draw(seed))
    assert regret is None or regret <= 1


@pytest.mark.parametrize("seed", [105, 229, 266])
def test_a_pyomo_solver_copes_with_steep_cuts_at_the_edge_of_what_can_be_withdrawn(seed):
    assert hostile.check(hostile.draw(seed, "pyomo:appsi_highs")) <= 1


def test_the_95_percent_limit_is_below_the_policys_true_value():
    """At a rate of 5%, over one miss in three comes one time in 140."""
    assert sum(hostile.limit_holds(hostile.draw_sampled(seed)) for seed in range(3)) >= 2


def test_a_debt_is_foreseen_where_utility_has_no_floor():
    """With exponential utility, only the ban on borrowing stops a retiree from falling short on a rare path."""
    assert hostile.limit_holds(hostile.draw_sampled(110))


def test_a_bound_below_the_value_is_an_error_and_no_result(tmp_path):
    problem, path = small_problem([4, 3]), tmp_path / "checkpoint.npz"
    solve(problem, Options(method="adp"), checkpoint=path)
    with np.load(path) as stored:
        arrays = dict(stored)
    arrays["run/proved bound"] = 0.99 * arrays["run/proved bound"]
    np.savez(path, **arrays)
    with pytest.raises(SolverError, match=r"failed its final check.*above the bound"):
        solve(problem, Options(method="adp"), checkpoint=path, resume=True)
