"""Periods of different lengths, from the scenarios to the answer."""

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Options, read_problem, solve
from hedgetree.models import LogUtility, PowerUtility, Problem
from hedgetree.scenarios import Assumptions, InputError, InputWarning, Lattice, ReturnModel
from support import HISTORY, write_problem

ASSUMED = Assumptions({"stocks": 0.07, "bonds": 0.03}, {"stocks": 0.18, "bonds": 0.06}, period="year")


def moments(scenarios, period):
    probability, returns = scenarios.outcomes(period)
    mean = probability @ returns
    return mean, probability @ (returns - mean) ** 2


def compounded(mean, variance, length):
    return (1 + mean) ** length - 1, ((1 + mean) ** 2 + variance) ** length - (1 + mean) ** (2 * length)


@pytest.mark.parametrize("length", [0.5, 4])
def test_assumed_returns_compound(length):
    expected = compounded(np.array([0.07, 0.03]), np.array([0.18, 0.06]) ** 2, length)
    for scenarios in (ASSUMED.lattice(2, lengths=[1, length]), ASSUMED.tree([3, 30], lengths=[1, length])):
        assert np.allclose(moments(scenarios, 1), expected)


def test_past_returns_compound():
    model = ReturnModel(HISTORY[["KO", "XOM"]])
    for scenarios in (model.lattice(2, 60, lengths=[1, 12]), model.tree([60, 60], lengths=[1, 12])):
        assert np.allclose(moments(scenarios, 1), compounded(*moments(scenarios, 0), 12), rtol=1e-6)


def test_a_markov_lattice_joins_consecutive_periods():
    """The history alternates, so two periods always give 1.1 × 0.95 and lead back to the same state."""
    history = pd.DataFrame({"stock": [0.1, -0.05] * 30, "signal": [0.0, 1.0] * 30})
    model = ReturnModel(history, series=["signal"], amounts=["signal"])
    lattice = model.markov_lattice(2, "signal", 2, lengths=[1, 2])
    assert lattice.returns[1][:, 0] == pytest.approx(0.045)
    assert np.ptp(lattice.markov.transitions[1], axis=1).max() == 0


def test_interest_inflation_flows_and_spending_follow_real_time():
    """With log utility and no risk, each period takes a share of all wealth in proportion to its weight."""
    lengths, times = np.array([1, 2, 4]), np.array([0, 1, 3, 7])
    worthless = Lattice(("stock",), (np.ones(1),) * 3, (np.full((1, 1), -0.5),) * 3)
    given = {"risk_free": 0.05, "inflation": 0.02, "discount": 0.9, "cash_flows": [1, 2, 0], "period": "year"}
    problem = Problem(scenarios=worthless, utility=LogUtility(), of="spending", cash=100, lengths=lengths, **given)
    real, weights = (1.05 / 1.02) ** times, lengths * 0.9 ** times[:-1]
    all_wealth = 100 + (lengths * [1, 2, 0] / real[1:]).sum()
    expected = all_wealth * weights / weights.sum() * real[:-1] / lengths
    result = solve(problem, Options(gap_bp=0.001))
    assert result.outlook.spending["mean"].to_numpy() == pytest.approx(expected, rel=2e-3)


def test_a_problem_file_states_lengths_for_its_history(tmp_path):
    problem = read_problem(write_problem(tmp_path, ("[5, 4]", "[5, 40]\nlengths = [1, 6]")))[0]
    assert moments(problem.scenarios, 1)[0] == pytest.approx(compounded(*moments(problem.scenarios, 0), 6)[0])
    for lengths, fault in {"[1]": "1 are listed for 2 periods", "[1, 0.5]": "whole numbers"}.items():
        with pytest.raises(InputError, match=rf"line \d+.*scenarios.lengths.*{fault}"):
            read_problem(write_problem(tmp_path, ("[5, 4]", f"[5, 4]\nlengths = {lengths}")))


def test_lengths_that_contradict_the_scenarios_are_pointed_out():
    given = {"utility": PowerUtility(2), "cash": 1, "lengths": [1, 3]}
    with pytest.raises(InputError, match=r"made for \[1, 2\]"):
        Problem(scenarios=ASSUMED.lattice(2, lengths=[1, 2]), **given)
    with pytest.warns(InputWarning, match="drawn for periods of one length"):
        Problem(scenarios=ASSUMED.lattice(2), **given)
