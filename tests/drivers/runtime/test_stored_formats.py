"""Files that earlier releases wrote still open whole."""

import dataclasses
import pickle
import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Policy, read_problem, solve
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Assumptions, InputError, ReturnModel, example_prices, period_returns
from support import ROOT, every_path, summary

FORMATS = sorted((ROOT / "tests" / "formats").iterdir())


@pytest.mark.parametrize("name", ["tree", "lattice", "plain"])
@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_problems_and_checkpoints(folder, name, tmp_path):
    stored, checkpoint = summary(folder / name), shutil.copy(folder / name / "checkpoint.npz", tmp_path)
    result = solve(*read_problem(folder / f"{name}.toml"), checkpoint=checkpoint, resume=True)
    assert stored["iterations"] <= result.iterations <= stored["iterations"] + 9
    assert result.certainty_equivalent == pytest.approx(stored["certainty_equivalent"], rel=1e-4)
    result.write(tmp_path, report=False)
    assert stored.keys() <= summary(tmp_path).keys()


@pytest.mark.parametrize("name", ["lattice", "plain"])
@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_policies(folder, name):
    policy, stored = Policy.load(folder / name / "policy.npz"), summary(folder / name)
    after = policy.trades(0, {}, cash=1000) + np.array([0, 0, 1000])
    pd.testing.assert_series_equal(after, pd.Series(stored["first_stage"]), atol=1e-6)
    assert policy.simulate(3).shape == (3, 4)

    problem = read_problem(folder / f"{name}.toml")[0]
    wealth = policy.simulate(every_path(problem.scenarios)).to_numpy()[:, 1:] / problem.wealth
    chances = np.prod(np.meshgrid(*problem.scenarios.probabilities, indexing="ij"), axis=0).ravel()
    assert (chances @ wealth**-2).mean() ** -0.5 == pytest.approx(stored["certainty_equivalent"], rel=1e-4)


@pytest.mark.parametrize("name", ["4/household", "4/nested", "4/predictor"])
def test_accounts_nested_risk_and_predictors(name, tmp_path):
    folder = ROOT / "tests" / "formats" / name
    stored, checkpoint = summary(folder), shutil.copy(folder / "checkpoint.npz", tmp_path)
    result = solve(*read_problem(folder.with_suffix(".toml")), checkpoint=checkpoint, resume=True)
    assert stored["iterations"] <= result.iterations <= stored["iterations"] + 3
    assert result.certainty_equivalent == pytest.approx(stored["certainty_equivalent"], rel=1e-4)
    paths = Policy.load(folder / "policy.npz").simulate(9).to_numpy()
    assert paths == pytest.approx(result.policy.simulate(9).to_numpy(), rel=0.03, abs=1)


@pytest.mark.parametrize("name", ["3/everything", "4/everything", "4/own-model"])
def test_a_plan_with_spending_series_and_markov_states_or_an_analysts_own_model(name, tmp_path):
    folder = ROOT / "tests" / "formats" / name
    stored, checkpoint = summary(folder), shutil.copy(folder / "checkpoint.npz", tmp_path)
    problem, options = read_problem(folder.with_suffix(".toml"))
    result = solve(problem, options, checkpoint=checkpoint, resume=True)
    assert stored["iterations"] <= result.iterations <= stored["iterations"] + 9
    value = "certainty_equivalent" if stored["certainty_equivalent"] else "objective"
    assert getattr(result, value) == pytest.approx(stored[value], rel=1e-4)

    policy = Policy.load(folder / "policy.npz")
    decided = stored.get("outputs") or {"spending": stored["spending"]}
    assert policy.trades(0, problem.holdings, problem.cash)[list(decided)].to_dict() == pytest.approx(decided)
    assert policy.simulate(9).to_numpy() == pytest.approx(result.policy.simulate(9).to_numpy(), rel=0.03)


@pytest.mark.parametrize("name", ["1/shrunk", "1/pension", "1/coins", "3/assumed", "3/part-year"])
def test_a_checkpoint_resumes_on_its_own_scenarios_though_they_are_now_drawn_or_read_otherwise(name, tmp_path):
    folder = ROOT / "tests" / "formats" / name
    stored, checkpoint = summary(folder), shutil.copy(folder / "checkpoint.npz", tmp_path)
    problem, options = read_problem(folder.with_suffix(".toml"))
    for _ in range(2):  # the second resumes what this release has written
        result = solve(problem, options, checkpoint=checkpoint, resume=True)
        assert "a release that made other scenarios" in " ".join(result.warnings)
        assert result.iterations >= stored["iterations"]
        assert result.certainty_equivalent == pytest.approx(stored["certainty_equivalent"], rel=1e-4)
    with pytest.raises(InputError, match="the portfolio changed"):
        solve(dataclasses.replace(result.problem, cash=7), options, checkpoint=checkpoint, resume=True)


def test_a_program_resumes_release_1s_checkpoint_too(tmp_path):
    returns = period_returns(example_prices()[["AAPL", "MSFT", "JNJ", "UNH", "KO", "XOM"]], "year")
    stated, folder = read_problem(FORMATS[0] / "pension.toml")[0], FORMATS[0] / "pension"
    trees = [pickle.loads(pickle.dumps(ReturnModel(returns).tree([8, 7, 7], seed))) for seed in (0, 1)]
    problems = [dataclasses.replace(stated, scenarios=tree) for tree in trees]
    checkpoint = shutil.copy(folder / "checkpoint.npz", tmp_path)
    result = solve(problems[0], checkpoint=checkpoint, resume=True)
    assert result.certainty_equivalent == pytest.approx(summary(folder)["certainty_equivalent"], rel=1e-4)
    with pytest.raises(InputError, match="the scenarios changed"):
        solve(problems[1], checkpoint=checkpoint, resume=True)


def test_a_checkpoint_holds_its_scenarios_against_any_later_way_of_drawing(tmp_path):
    class DrawnOtherwise(Assumptions):
        def _outcomes(self, scores, moments):
            return super()._outcomes(scores, moments) + 0.01

    def problem(kind, mean=0.07):
        lattice = kind({"stocks": mean}, {"stocks": 0.2}, period="year").lattice(3, 5)
        return Problem(scenarios=lattice, utility=PowerUtility(3), cash=1)

    resume = partial(solve, checkpoint=tmp_path / "checkpoint.npz", resume=True)
    first, resumed = resume(problem(Assumptions)), resume(problem(DrawnOtherwise))
    assert resumed.certainty_equivalent == pytest.approx(first.certainty_equivalent, rel=1e-4)
    changed_in_place = problem(Assumptions)
    changed_in_place.scenarios.returns[1][0] = -0.5
    for other in (problem(DrawnOtherwise, mean=0.08), changed_in_place):
        with pytest.raises(InputError, match="the scenarios changed"):
            resume(other)


@pytest.mark.parametrize("folder", [FORMATS[0], FORMATS[-1]], ids=lambda folder: folder.name)
def test_a_damaged_policy_is_refused_or_reads_the_same(folder, tmp_path):
    whole, path = (folder / "lattice" / "policy.npz").read_bytes(), tmp_path / "policy.npz"
    for place in range(len(whole) - 1500, len(whole), 7):  # the archive's directory is at its end
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 64]) + whole[place + 1 :])
        try:
            assert Policy.load(path).periods == 3
        except InputError as error:
            assert "is damaged" in str(error)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "policy.npz", kind="policy", format=99)
    with pytest.raises(InputError, match="format 99, from a later release"):
        Policy.load(tmp_path / "policy.npz")
