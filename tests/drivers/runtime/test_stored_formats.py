"""Files that earlier releases wrote still open whole."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hedgetree.drivers import Policy, read_problem, solve
from hedgetree.scenarios import InputError
from support import ROOT, every_path, hedgetree, summary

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


@pytest.mark.parametrize("folder", FORMATS[2:], ids=lambda folder: folder.name)
def test_a_plan_with_spending_series_and_markov_states(folder, tmp_path):
    stored, checkpoint = summary(folder / "everything"), shutil.copy(folder / "everything" / "checkpoint.npz", tmp_path)
    problem, options = read_problem(folder / "everything.toml")
    result = solve(problem, options, checkpoint=checkpoint, resume=True)
    assert stored["iterations"] <= result.iterations <= stored["iterations"] + 9
    assert result.certainty_equivalent == pytest.approx(stored["certainty_equivalent"], rel=1e-4)

    policy = Policy.load(folder / "everything" / "policy.npz")
    assert policy.trades(0, problem.holdings, problem.cash)["spending"] == pytest.approx(stored["spending"])
    assert policy.simulate(9).to_numpy() == pytest.approx(result.policy.simulate(9).to_numpy(), rel=0.03)


def test_a_checkpoint_of_the_old_automatic_shrinkage_resumes_as_its_refusal_says(tmp_path):
    path, stored = FORMATS[0] / "shrunk.toml", summary(FORMATS[0] / "shrunk")
    shutil.copy(FORMATS[0] / "shrunk" / "checkpoint.npz", tmp_path)
    command = "solve", path, "--out", tmp_path, "--resume", "--no-report"
    cure = re.search(r"--set (\S+)", hedgetree(*command, status=2).stderr)[1]
    hedgetree(*command, "--set", cure)
    assert summary(tmp_path)["iterations"] >= stored["iterations"]
    assert summary(tmp_path)["certainty_equivalent"] == pytest.approx(stored["certainty_equivalent"], rel=1e-4)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "policy.npz", kind="policy", format=99)
    with pytest.raises(InputError, match="format 99, from a later release"):
        Policy.load(tmp_path / "policy.npz")
