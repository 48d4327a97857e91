"""Our models in mpi-sppy's own driver, by the commands in the docs."""

import re
import subprocess

import pytest
from hedgetree.drivers import Options, read_problem, solve
from reference import optimum
from support import ENVIRONMENT, ROOT, summary, write_problem

PAGE = (ROOT / "docs" / "mpi-sppy.md").read_text("utf-8")
WITH_ADP, WITH_SPOKES = re.findall(r"^(mpiexec [^`]*?generic_cylinders.*?)\n```", PAGE, re.S | re.M)


def run(command, folder):
    options = {"env": ENVIRONMENT, "stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
    done = subprocess.run(command, shell=True, cwd=folder, timeout=280, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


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
