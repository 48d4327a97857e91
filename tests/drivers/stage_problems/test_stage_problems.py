"""The parts of a lattice's passes: cuts, the boundary, and the grouping of states."""

import dataclasses

import numpy as np
import pytest
from hedgetree.drivers import Options, solve
from hedgetree.drivers.adp.trial_points import cluster
from hedgetree.drivers.lp.program import Program
from hedgetree.drivers.portfolio.compiling import compile_problem
from hedgetree.drivers.stage_problems.bases import KnownBases
from hedgetree.drivers.stage_problems.boundary import Points
from hedgetree.drivers.stage_problems.stage_lp import StageLP
from hedgetree.drivers.stage_problems.stage_solver import StageSolver
from hedgetree.drivers.values.certainty_cuts import CertaintyCuts
from hedgetree.drivers.values.cut_table import height
from hedgetree.models import Limits, PowerUtility
from reference import optimum
from support import HISTORY, small_problem


def only_stage(problem):
    return StageSolver(CertaintyCuts(compile_problem(problem, 1e-4), [1]), 0, [0])


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_a_cut_is_above_the_optimum_from_every_state_and_near_it_at_its_own(tolerance):
    problem = small_problem((1, 30), cash_flows=5000)
    states = np.random.default_rng(0).dirichlet(np.ones(5), 6)
    held = [dict(zip(problem.assets, problem.wealth * state, strict=False)) for state in states]
    starts = zip(held, problem.wealth * states[:, -1], strict=True)
    best = np.array([optimum(dataclasses.replace(problem, holdings=own, cash=cash)) for own, cash in starts])
    found = only_stage(problem).decide(np.zeros(len(states), int), states, tolerance)
    assert (height(found.cut[:, None], states) >= best - 2e-7).all()
    assert (height(found.cut, states) - found.amount <= 4 * tolerance).all()
    assert (found.amount <= best + 2e-7).all()


def test_the_boundary_of_a_floor_on_final_wealth_is_what_the_safest_mix_needs():
    problem = small_problem((1, 30), ["AAPL"], buy_cost=0, sell_cost=0, edits=[Limits(min_final_wealth=20_000)])
    edge = 0.8 / 1.02 ** (1 / 12)  # all in cash
    cuts = only_stage(problem).feasibility_cuts(Points(np.zeros(2, int), np.array([[0.5, 0.1], [0.5, 0.4]])))
    assert cuts[0] == pytest.approx([1, 1, -edge])
    assert not cuts[1].any()


def test_groups_of_evenly_spread_points_are_nearly_as_tight_as_a_grid():
    random = np.random.default_rng(0)
    places = random.random((4000, 2))
    group = cluster(places, 64, random)
    assert group.max() == 63
    centres = np.array([places[group == number].mean(axis=0) for number in range(64)])
    assert ((places - centres[group]) ** 2).mean() < 1.15 / (12 * 8**2)


def test_like_points_make_one_group():
    assert not cluster(np.ones((50, 3)), 8, np.random.default_rng(0)).any()


@pytest.mark.parametrize("of_cash", [0.5, 2])
def test_the_first_basis_has_the_trades_that_are_best_for_one_tangent(of_cash):
    model = compile_problem(small_problem((1, 30)), 1e-4)
    stage, tangent = model.stages[0], np.array([[0.9, 0.999, 1, 1.011, of_cash, 0]])
    lp = StageLP(stage, np.full((1, 5), 0.2), np.zeros(1), model.hints)
    lp.add(np.zeros(1, int), tangent, np.ones(1))
    in_solution = lp.solve(np.zeros(1, int), KnownBases(stage)).columns[0, 5:] > 1e-9
    assert model.hints.starting_basis(stage, tangent)[0, 5:].tolist() == in_solution.tolist()


@pytest.mark.parametrize(("assets", "most_lps"), [(3, 55), (8, 70)])
def test_newtons_method_saves_most_of_the_lps(assets, most_lps, monkeypatch):
    """Each problem takes 32 LPs. Cutting planes, which take over in silence when Newton fails, need 103 and 158."""
    calls, really_solve = [], Program.solve
    monkeypatch.setattr(Program, "solve", lambda *given, **named: calls.append(1) or really_solve(*given, **named))
    names = list(HISTORY.columns[:assets])
    problem = small_problem((4, 40), names, utility=PowerUtility(30), buy_cost=1e-4, sell_cost=1e-4)
    result = solve(problem, Options(method="adp"))
    assert result.status == "converged"
    assert result.iterations <= 3
    assert 0 < len(calls) <= most_lps
