"""Blended cuts against a search over a fine grid, and against the extensive form."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Options, Policy, solve
from hedgetree.drivers.values.blended_cuts import BlendedCutTable
from hedgetree.drivers.values.cut_table import Cuts, height, height_of_each
from hedgetree.models import PowerUtility, Problem
from hedgetree.models.curves import PowerCurve
from hedgetree.scenarios import Assumptions

MARKET = Assumptions({"A": 0.08, "B": 0.04}, {"A": 0.2, "B": 0.07}, 0.1, period="year")


@pytest.mark.parametrize(("risk_aversion", "spread"), [(1, 1.0), (5, 0.4), (25, 1.5)])
def test_the_lowest_blend_is_the_most_value_below_all_cuts(risk_aversion, spread):
    random, curve = np.random.default_rng(risk_aversion), PowerCurve(risk_aversion, 0.0)
    cuts = Cuts(random.uniform([0.9, 0.9, 0], [1.1, 1.1, 0.02], (60, 3)), np.exp(random.uniform(-spread, spread, 60)))
    table, states = BlendedCutTable(2, curve), np.exp(random.uniform(-spread, spread, (40, 1))) * [0.3, 0.7]
    table.extend(cuts)
    found = table.lowest(np.zeros(1, int), states)
    for heights, amount, point in zip(
        height_of_each(cuts.coefficients, states), height(found.coefficients, states), found.points, strict=True
    ):
        equivalents = point * np.exp(np.outer([-1, 1], np.geomspace(1e-8, 1, 2000)).ravel())
        others = ((heights - equivalents[:, None]) * (cuts.points / point) ** -risk_aversion).min(axis=1)
        assert (curve.scaled(equivalents, point) + others).max() == pytest.approx(amount - point, abs=1e-6 * point)


def with_a_price_on_stocks(price, periods):
    def edit(stage):
        stage.dislike = pyo.Objective(expr=price * stage.holding["A"], sense=pyo.minimize)

    costs = {"buy_cost": 0.005, "sell_cost": 0.005}
    scenarios = MARKET.lattice(periods, outcomes=6, seed=1)
    return Problem(scenarios=scenarios, utility=PowerUtility(4), holdings=1.0, period="year", edits=[edit], **costs)


@pytest.mark.parametrize("price", [1e-9, 0.02, -0.05])
def test_the_bound_and_the_value_bracket_the_optimum_of_the_whole_tree(price):
    problem = with_a_price_on_stocks(price, periods=4)
    whole = solve(dataclasses.replace(problem, scenarios=problem.scenarios.expand()), Options(method="ef", gap_bp=0.01))
    result = solve(problem, Options(gap_bp=0.2))
    assert (result.status, result.value_function) == ("converged", "blended cuts")
    assert result.objective <= whole.bound and whole.objective <= result.bound


def test_a_kept_policy_decides_alike_after_it_is_read_back(tmp_path):
    policy = solve(with_a_price_on_stocks(0.02, periods=4), Options(method="adp")).policy
    policy.save(tmp_path / "policy.npz")
    state = {"period": 2, "holdings": {"A": 0.2, "B": 2.5}, "cash": 0.1}
    assert dict(Policy.load(tmp_path / "policy.npz").trades(**state)) == pytest.approx(dict(policy.trades(**state)))


def test_a_checkpoint_of_plain_cuts_goes_on_with_those_cuts(tmp_path):
    problem, file = with_a_price_on_stocks(0.02, periods=3), tmp_path / "run.npz"
    solve(problem, Options(method="adp", value_function="plain-cuts", max_iterations=1), checkpoint=file)
    assert solve(problem, Options(method="adp"), checkpoint=file, resume=True).value_function == "plain cuts"
