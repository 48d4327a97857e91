"""Exported models, in plain HiGHS."""

import dataclasses

import highspy
import pytest
from hedgetree.drivers import Options, read_problem, solve
from hedgetree.drivers.output.export import export
from hedgetree.models import MeanCVaR
from hedgetree.models.data import ProblemData
from hedgetree.scenarios import InputError
from plans import case_with
from reference import optimum
from support import CASES, ROOT, hedgetree, small_problem


def highs_optimum(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_exported_birge_and_louveaux(ending, tmp_path):
    path = tmp_path / f"model.{ending}"
    assert hedgetree("export", CASES / "birge-louveaux" / "problem.toml", "--out", path).stdout.startswith("Wrote")
    assert highs_optimum(path) == pytest.approx(-1.514084643, abs=1e-8)
    assert "holding(root,stock)" in path.read_text()


@pytest.mark.parametrize("name", ["sector-caps", "pension", "drawdown", "cardinality"])
def test_exported_examples(name, tmp_path):
    problem = read_problem(ROOT / "examples" / name / "problem.toml")[0]
    export(problem, tmp_path / "model.lp")
    result, terms = solve(problem, Options(method="adp", gap_bp=0.1)), ProblemData.of(problem).objective.total
    assert highs_optimum(tmp_path / "model.lp") == pytest.approx(
        result.objective, abs=1e-4 * terms * problem.utility.slope(result.certainty_equivalent)
    )


@pytest.mark.parametrize("feature", ["all", "a liability", "floors and caps"])
def test_exported_plans_for_a_lifetime(feature, tmp_path):
    problem, _, rule = case_with(feature)[1:4]
    export(problem, tmp_path / "model.mps")
    terms = ProblemData.of(problem).objective.total
    best = optimum(problem, rule.constraints, rule.extras)
    assert highs_optimum(tmp_path / "model.mps") == pytest.approx(
        terms * problem.utility(best), abs=2e-5 * terms * best**-2
    )


def test_awkward_names_stay_apart_and_cvar_exports(tmp_path):
    problem = small_problem([6, 5], utility=MeanCVaR(0.5, 0.2), of="final_wealth")
    renamed = dataclasses.replace(problem.scenarios, assets=("a b", "a_b", "x >= 1 \\ end", "日本"))
    export(dataclasses.replace(problem, scenarios=renamed), tmp_path / "model.lp")
    assert highs_optimum(tmp_path / "model.lp") == pytest.approx(optimum(problem), abs=1e-6)
    with pytest.raises(InputError, match="growth"):
        export(small_problem([2], of="growth"), tmp_path / "model.lp")
