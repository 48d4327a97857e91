"""Our models in mpi-sppy's own driver, by the commands in the docs."""

import re
import subprocess

import numpy as np
import pytest
from hedgetree.drivers import Options, read_problem, solve
from reference import optimum
from support import ENVIRONMENT, ROOT, summary, write_problem

PAGE = (ROOT / "docs" / "guides" / "mpi-sppy.md").read_text("utf-8")
WITH_ADP, WITH_SPOKES = re.findall(r"^(mpiexec [^`]*?generic_cylinders.*?)\n```", PAGE, re.S | re.M)
DRIVER = "python -m mpi4py -m mpisppy.generic_cylinders --module-name hedgetree.drivers.hedging.cylinders"
DRIVER += " --problem problem.toml"
HUB = f"{DRIVER} --solver-name appsi_highs --linearize-proximal-terms --default-rho 0.3 --max-iterations 25"


def run(command, folder, fails=False):
    options = {"env": ENVIRONMENT, "stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
    done = subprocess.run(command, shell=True, cwd=folder, timeout=280, **options)
    assert (done.returncode != 0) == fails, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr if fails else done.stdout


def test_generic_cylinders_brackets_the_optimum(tmp_path):
    path = write_problem(tmp_path, ("[5, 4]", "[3, 2]"), extra="[limits]\nmax_weight = 0.6\n")
    printed = run(WITH_SPOKES, tmp_path)
    bound, value = map(float, re.findall(r"\] +\d+ +[A-Z* ]*? +(-?\d+\.\d+) +(-?\d+\.\d+) ", printed)[-1])
    best = solve(read_problem(path)[0], Options(method="ef", gap_bp=0.01)).objective
    assert value - 1e-4 <= best <= bound + 1e-4  # it prints four decimals
    assert bound - value < 0.02


@pytest.mark.parametrize(
    "scenarios", ["periods = 3\noutcomes = 8", "branching = [3, 2, 2]\n[solve]\nhedged_periods = 2"]
)
def test_generic_cylinders_with_our_extension(scenarios, tmp_path):
    path = write_problem(tmp_path, ("branching = [5, 4]", scenarios))
    assert run(WITH_ADP, tmp_path).count("How sure") == 1
    found = summary(tmp_path / "result")
    assert found["status"] == "converged"
    assert found["certainty_equivalent"] == pytest.approx(optimum(read_problem(path)[0]), rel=1e-4)


def test_the_extensive_form_is_right_when_utility_is_tiny(tmp_path):
    path = write_problem(tmp_path, ('"power"\nrisk_aversion = 5', '"exponential"\nrisk_aversion = 20'))
    run(f"{DRIVER} --EF --EF-solver-name appsi_highs --solution-base-name today", tmp_path)
    problem, today = read_problem(path)[0], np.loadtxt(tmp_path / "today.csv", delimiter=",", usecols=1)
    assert optimum(problem, today=problem.wealth * today[:3]) == pytest.approx(optimum(problem), rel=1e-4)


def test_the_fixer_runs(tmp_path):
    write_problem(tmp_path, ("[5, 4]", "[2, 2]"), extra="[limits]\nmax_weight = 0.2\n")
    assert re.search(r"[1-9]\S* (vars )?fixed|fixed.* [1-9]", run(f"{HUB} --fixer --verbose", tmp_path))


def test_what_mpi_sppy_cannot_do_gets_one_line(tmp_path):
    write_problem(tmp_path, ("[5, 4]", "[2, 2]"))
    assert "need a solver of quadratic programs" in run(f"mpiexec -n 2 {HUB} --fwph", tmp_path, fails=True)
    assert run(f"mpiexec -n 2 {HUB} --adp --lagrangian", tmp_path, fails=True).count("leave the spokes out") == 1


BESIDE_A_SPOKE = """
from hedgetree.drivers import AdpExtension, HubScenarios, read_problem
from mpisppy.cylinders.hub import PHHub
from mpisppy.cylinders.lagrangian_bounder import LagrangianOuterBound
from mpisppy.opt.ph import PH
from mpisppy.phbase import PHBase
from mpisppy.spin_the_wheel import WheelSpinner

scenarios = HubScenarios(*read_problem("problem.toml"))
settings = {"solver_name": "appsi_highs", "defaultPHrho": 1, "PHIterLimit": 50, "convthresh": 0, "verbose": False}
settings |= {"display_progress": False, "iter0_solver_options": {}, "iterk_solver_options": {}}
given = {"options": settings, "all_scenario_names": scenarios.names, "scenario_creator": scenarios.create}
hub = {"hub_class": PHHub, "opt_class": PH, "opt_kwargs": given | {"extensions": AdpExtension}}
WheelSpinner(hub, [{"spoke_class": LagrangianOuterBound, "opt_class": PHBase, "opt_kwargs": given}]).spin()
"""


def test_our_extension_refuses_to_run_beside_a_spoke(tmp_path):
    write_problem(tmp_path)
    (tmp_path / "wheel_of_two.py").write_text(BESIDE_A_SPOKE)
    assert "cannot run beside a spoke" in run("mpiexec -n 2 python wheel_of_two.py", tmp_path, fails=True)


def test_generic_cylinders_takes_a_block_at_the_horizon():
    printed = run(f"{DRIVER} --EF --EF-solver-name appsi_highs", ROOT / "examples" / "college-fund")
    assert 55_000 * float(re.search(r"EF objective: (\S+)", printed)[1]) == pytest.approx(-1514.08, abs=0.1)
