"""Exported models, in other solvers."""

import dataclasses
import re
import shutil
import subprocess

import highspy
import pyscipopt
import pytest
from hedgetree.drivers import Options, export, read_problem, solve
from hedgetree.models import ExponentialUtility, MeanCVaR, PowerUtility, Problem
from hedgetree.models.data import ProblemData
from hedgetree.scenarios import Assumptions, InputError
from plans import case_with
from reference import optimum
from support import CASES, ROOT, hedgetree, small_problem

STOCKS = "holding(root,stocks)"


def by_highs(path):
    """Each solver gives the file's optimum, and the share in stocks."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    solution = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    return highs.getObjectiveValue(), solution.get(STOCKS)


def by_scip(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return scip.getObjVal(), next(scip.getVal(own) for own in scip.getVars() if own.name == STOCKS)


def printed_by(program, *arguments, path):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    subprocess.run([program, *arguments, path.with_suffix(".txt")], check=True, capture_output=True)
    return path.with_suffix(".txt").read_text()


def by_cbc(path):
    text = printed_by("cbc", path, "solve", "solution", path=path)
    return float(text.split("Optimal - objective value")[1].split()[0]), float(text.split(STOCKS)[1].split()[0])


def by_glpk(path):
    text = printed_by("glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", path=path)
    return float(re.search(r"Objective:.* = (\S+)", text)[1]), float(text.split(STOCKS)[1].split()[1])


def recovered(path, value):
    offset, factor = re.search(r"objective = (\S+) \+ (\S+) \* this", path.read_text()).groups()
    return float(offset) + float(factor) * value


def highs_optimum(path):
    return recovered(path, by_highs(path)[0])


@pytest.mark.parametrize("ending", ["lp", "mps"])
@pytest.mark.parametrize("solver", [by_highs, by_scip, by_cbc, by_glpk])
@pytest.mark.parametrize(
    "aims",
    [
        {"utility": ExponentialUtility(20), "of": "final_wealth"},  # utility is near 1e-9
        {"utility": PowerUtility(8), "of": "spending", "bequest": 20.0**8},  # and here near 1e9
        {"utility": PowerUtility(4)},
    ],
    ids=["tiny", "huge", "plain"],
)
def test_every_solver_finds_the_same_decision_and_objective(aims, solver, ending, tmp_path):
    tree = Assumptions({"stocks": 0.08, "bonds": 0.035}, {"stocks": 0.17, "bonds": 0.07}, 0, period="year").tree([4, 3])
    problem = Problem(scenarios=tree, holdings={"stocks": 0.6, "bonds": 0.4}, buy_cost=0.002, risk_free=0.02, **aims)
    own, path = solve(problem, Options(method="ef", gap_bp=0.01)), tmp_path / f"model.{ending}"
    offset, factor = export(problem, str(path))
    value, stocks = solver(path)
    assert stocks == pytest.approx(own.first_stage["stocks"], abs=0.015)
    assert recovered(path, value) == pytest.approx(offset + factor * value, rel=1e-12, abs=0)
    assert recovered(path, value) == pytest.approx(own.objective, rel=3e-4, abs=0)


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_exported_birge_and_louveaux(ending, tmp_path):
    path = tmp_path / f"model.{ending}"
    assert hedgetree("export", CASES / "birge-louveaux" / "problem.toml", "--out", path).stdout.startswith("Wrote")
    assert by_highs(path)[0] == pytest.approx(-1.514084643 if ending == "lp" else 1.514084643, abs=1e-8)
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
