"""Any of Pyomo's solvers reaches the same proved gap, and the compiled scenarios are the Pyomo ones."""

import dataclasses

import hostile
import numpy as np
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import Infeasible, Options, read_problem, solve
from hedgetree.drivers.ph.compiled_scenarios import CompiledScenarios
from hedgetree.drivers.ph.penalty import PHTerms
from hedgetree.drivers.ph.pyomo_scenarios import PyomoScenarios
from hedgetree.drivers.pyomo_solvers.solver import solve_model
from hedgetree.drivers.runtime.ranks import Communicator
from hedgetree.drivers.runtime.signals import Interruption
from hedgetree.drivers.solving.job import Job
from hedgetree.drivers.solving.methods import Controls
from hedgetree.models import ExponentialUtility, Limits, MeanCVaR
from hedgetree.scenarios import InputError
from reference import optimum, turnover_up_to
from support import METHODS, ROOT, assert_proves, hedgetree, small_problem, summary, write_problem

NEEDS_SCIP = pytest.mark.skipif("scip_direct" not in pyo.SolverFactory, reason="Pyomo 6.10.0 has no such interface")
SOLVERS = ["pyomo:appsi_highs", pytest.param("pyomo:scip_direct", marks=NEEDS_SCIP)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_a_tree(method, solver):
    problem = small_problem([3, 2], cash_flows=-5000, edits=[Limits(max_turnover=0.2)])
    assert_proves(solve(problem, Options(method=method, solver=solver)), optimum(problem, turnover_up_to(0.2)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_lattice_under_mpiexec(solver, tmp_path):
    path = write_problem(tmp_path, ("branching = [5, 4]", "periods = 3\noutcomes = 8"))
    hedgetree("solve", path, "--out", tmp_path, "--solver", solver, "--no-report", ranks=2)
    found, best = summary(tmp_path), optimum(read_problem(path)[0])
    assert found["gap_bp"] <= 1
    assert best / (1 + found["gap_bp"] / 1e4) - 1e-7 <= found["certainty_equivalent"] <= best + 1e-7


def test_two_hedged_periods_under_mpiexec_with_the_solver_in_the_file(tmp_path):
    table = '[3, 2, 2]\n[solve]\nhedged_periods = 2\nsolver = "pyomo:appsi_highs"'
    path = write_problem(tmp_path, ("[5, 4]", table))
    hedgetree("solve", path, "--out", tmp_path, "--no-report", ranks=2)
    assert summary(tmp_path)["certainty_equivalent"] == pytest.approx(optimum(read_problem(path)[0]), rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_integers_today(solver):
    problem = read_problem(ROOT / "examples" / "cardinality" / "problem.toml")[0]
    problem = dataclasses.replace(problem, scenarios=problem.scenarios.expand(2))
    best = solve(problem, Options(method="ef", gap_bp=0.01)).certainty_equivalent
    assert_proves(solve(problem, Options(method="adp", solver=solver)), best, slack=2e-6)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_hostile_problems(seed):
    regret = hostile.check(hostile.draw(seed, "pyomo:appsi_highs"))
    assert regret is None or regret <= 1


def test_shadow_prices_are_those_of_the_compiled_model():
    problem = small_problem([4, 3], edits=[Limits(max_weight=0.3)])
    own, other = (solve(problem, Options(method="ef", gap_bp=0.01, solver=s)) for s in ("highs", SOLVERS[0]))
    assert len(own.shadow_prices)
    assert other.shadow_prices.to_dict() == pytest.approx(own.shadow_prices.to_dict(), rel=0.05)


@pytest.mark.parametrize("method", ["ef", "ph-adp"])
def test_a_clash_is_explained_as_ever(method):
    with pytest.raises(Infeasible, match="min_cash"):
        solve(
            small_problem([3, 2], edits=[Limits(min_cash=0.5, min_weight=0.2)]),
            Options(method=method, solver=SOLVERS[0]),
        )


def test_a_missing_solver_is_named_with_those_that_are_there(tmp_path):
    done = hedgetree("solve", write_problem(tmp_path), "--out", tmp_path, "--solver", "pyomo:nosuch", ranks=2, status=2)
    assert done.stderr.count("Pyomo finds no solver 'nosuch'") == 1
    assert "pyomo:appsi_highs" in done.stderr
    with pytest.raises(InputError, match="pyomo:cbc"):
        Options(solver="cbc")


@pytest.mark.parametrize(
    ("shape", "changes", "options"),
    [
        ([4, 3, 2], {}, {}),
        ((4, 6), {"cash_flows": -15_000}, {}),
        ((3, 6), {"utility": ExponentialUtility(4), "cash_flows": 50_000}, {"value_function": "plain-cuts"}),
        ([3, 2, 2], {"edits": [Limits(max_weight=0.4, max_turnover=0.5)]}, {"hedged_periods": 2}),
        ([3, 3], {"utility": MeanCVaR(0.5, 0.3), "of": "final_wealth"}, {"method": "ph"}),
    ],
    ids=["tree", "retiree", "plain cuts", "two periods", "cvar"],
)
def test_the_same_terms_and_cuts_give_each_scenario_the_same_optimum(shape, changes, options):
    """Both solutions are valued in the Pyomo model, so the compiled one must also meet all its rows."""
    options = Options(gap_bp=0.01, max_iterations=5, **options)
    job = Job(small_problem(shape, **changes), options, Communicator(), Interruption(), Controls())
    job.run_to_the_end()  # for some cuts
    hedging = job.method.hedging(PyomoScenarios)
    bundles, random = hedging.bundles, np.random.default_rng(0)
    size = (bundles.count, bundles.periods, len(job.run.model.dynamics.initial))
    terms = PHTerms(
        price=random.normal(0, 0.02, size) * bundles.shared[..., None],
        consensus=random.dirichlet(np.ones(size[2]), size[:2]),
        rho=random.uniform(0.1, 1, size),
        finest=np.full(size, 0.01),
        farthest=np.ones(size),
        reference=job.run.bounds.estimate,
    )
    compiled = CompiledScenarios(hedging.passes, bundles).solve(terms)  # (scenarios, periods, states)

    def optimum_in_pyomo(scenario, given=None):
        model, solver = hedging.create(bundles.names[scenario]), pyo.SolverFactory("appsi_highs")
        subproblem = hedging.solver.subproblem(model)
        hedging.solver.impose(model, terms)
        model.given = pyo.ConstraintList()
        for variables, values in zip(subproblem.after, () if given is None else given.tolist(), strict=False):
            for variable, value in zip(variables, values, strict=True):
                model.given.add((value - 1e-8, variable, value + 1e-8))

        def solved():
            return pyo.check_optimal_termination(solve_model(solver, model))

        assert solved() and subproblem.refine(solved, 1e-8)
        return subproblem.value(), subproblem.states_after()

    for scenario in range(bundles.count):
        value, after = optimum_in_pyomo(scenario)
        assert optimum_in_pyomo(scenario, given=compiled[scenario])[0] == pytest.approx(value, abs=2e-5)
        assert after[bundles.hedged(scenario)] == pytest.approx(compiled[scenario, bundles.hedged(scenario)], abs=0.02)
