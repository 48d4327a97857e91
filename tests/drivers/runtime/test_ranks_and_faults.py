"""Real mpiexec, real signals and a really killed rank."""

import os
import resource
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from hedgetree.drivers import Options, Policy, read_problem, solve
from hedgetree.scenarios import InputError, scenario_table
from reference import expected_utility, optimum, replay
from support import (
    BIN,
    ENDLESS,
    ENVIRONMENT,
    ROOT,
    hedgetree,
    random_tree,
    small_problem,
    started,
    summary,
    wait_for,
    write_problem,
)


def solved_on(ranks, path, *arguments):
    hedgetree("solve", path, "--out", path.parent / "out", "--no-report", *arguments, ranks=ranks)
    return summary(path.parent / "out")["certainty_equivalent"]


@pytest.mark.parametrize("method", ["ph", "ph-adp"])
def test_more_ranks_than_scenarios(method, tmp_path):
    path = write_problem(tmp_path, ("[5, 4]", "[2, 1]"))
    assert solved_on(3, path, "--method", method) == pytest.approx(optimum(read_problem(path)[0]), rel=1e-4)


def test_61_scenarios_on_7_ranks(tmp_path):
    path = write_problem(tmp_path, ("[5, 4]", "[61]\n[solve]\nhub_scenarios = 61\ngap_bp = 5"))
    assert solved_on(7, path) == pytest.approx(optimum(read_problem(path)[0]), rel=5e-4)


def test_an_uneven_tree_whose_nodes_span_ranks(tmp_path):
    scenario_table(random_tree(np.random.default_rng(4), 3, 3)).to_csv(tmp_path / "tree.csv", index=False)
    path = write_problem(tmp_path, ("branching = [5, 4]", 'file = "tree.csv"'), ('assets = ["AAPL", "KO", "UNH"]', ""))
    assert solved_on(3, path, "--method", "ph") == pytest.approx(optimum(read_problem(path)[0]), rel=1e-4)


def test_only_rank_0_speaks_and_a_rerun_gives_the_same_answer(tmp_path):
    path = write_problem(tmp_path, ("branching = [5, 4]", "periods = 4\noutcomes = 20"))
    runs = [hedgetree("solve", path, "--out", tmp_path / name, "--no-report", ranks=2) for name in "ab"]
    assert (runs[0].stdout.count("How sure"), runs[0].stderr.count("gap, bp")) == (1, 1)
    first, second = (summary(tmp_path / name) | {"seconds": 0} for name in "ab")
    assert first == second


def test_an_error_on_one_rank_ends_all_with_one_message(tmp_path):
    (tmp_path / "edits.py").write_text("from mpi4py import MPI\ndef edit(stage):\n    1 / (MPI.COMM_WORLD.rank - 1)\n")
    path = write_problem(tmp_path, extra='[model]\nedits = "edits.py"\n')
    message = hedgetree("solve", path, "--out", tmp_path / "out", ranks=3, status=2).stderr
    assert message.count("edits.py, line 3: ZeroDivisionError") == 1
    assert "MPI_Abort" not in message


def test_communicators_and_memory_stay_level_over_many_solves():
    """MPICH has about 2,000 communicators. With all but 20 taken, a leak soon shows."""
    script = """
import gc, warnings
from mpi4py import MPI
from hedgetree.drivers import Options, solve
from support import small_problem
warnings.simplefilter("ignore")
taken = []
try:
    while True:
        taken.append(MPI.COMM_WORLD.Dup())
except MPI.Exception:
    for comm in taken[-20:]:
        comm.Free()
objects = []
for solves in (10, 20):
    for _ in range(solves):
        solve(small_problem([3, 2, 2]), Options(method="ph", max_iterations=1), comm=MPI.COMM_WORLD)
    gc.collect()
    objects.append(len(gc.get_objects()))
assert objects[1] - objects[0] < 200, objects
"""
    subprocess.run(
        [BIN / "mpiexec", "-n", "2", sys.executable, "-c", script], cwd=ROOT / "tests", check=True, timeout=200
    )


def test_a_missing_mpi_library_names_the_extra(tmp_path):
    environment = ENVIRONMENT | {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    for ranks in (1, 2):
        done = hedgetree(
            "solve", write_problem(tmp_path), "--out", tmp_path / "out", ranks=ranks, status=2, env=environment
        )
        assert done.stderr.count("hedgetree[mpich]") == 1


def test_the_variables_of_a_slurm_step_neither_stop_init_nor_hide_an_error(tmp_path):
    inherited = ENVIRONMENT | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2", "SLURM_TASK_PID": "1"}
    hedgetree("init", tmp_path, env=inherited)
    assert "exists already" in hedgetree("init", tmp_path, env=inherited, status=2).stderr
    done = hedgetree("solve", tmp_path / "problem.toml", "--out", tmp_path, env=inherited, status=2)
    assert "cannot see each other" in done.stderr


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 2), (signal.SIGTERM, 2), (signal.SIGUSR2, 1)])
def test_a_signal_writes_the_best_policy_and_exits_4(number, ranks, tmp_path):
    process = started("solve", write_problem(tmp_path, ENDLESS), "--out", tmp_path, "--no-report", ranks=ranks, lines=1)
    process.send_signal(number)
    assert "Traceback" not in process.communicate(timeout=100)[1]
    assert (process.returncode, summary(tmp_path)["status"]) == (4, "interrupted")
    assert Policy.load(tmp_path / "policy.npz").periods == 8


@pytest.mark.parametrize(("method", "ranks"), [("ef", 1), ("ph", 2), ("adp", 2), ("ph-adp", 1)])
def test_a_time_limit_writes_a_policy_that_replays(method, ranks, tmp_path):
    path = write_problem(tmp_path, ("[5, 4]", "[8, 8, 8]"))
    hedgetree("solve", path, "--out", tmp_path, "--method", method, "--time-limit", 0, ranks=ranks, status=4)
    problem = read_problem(path)[0]
    wealth, _ = replay(problem, pd.read_csv(tmp_path / "policy.csv", index_col=0))
    assert summary(tmp_path)["status"] == "limit"
    assert summary(tmp_path)["objective"] == pytest.approx(expected_utility(problem, wealth))


def cut_count(path):
    with np.load(path) as arrays:
        return sum(arrays[name].sum() for name in arrays if name.endswith("/count"))


def test_resume_after_a_killed_rank_on_another_rank_count(tmp_path):
    path, out = write_problem(tmp_path, ENDLESS), tmp_path / "out"
    process = started("solve", path, "--out", out, ranks=2, lines=3)
    ranks = [child for child in psutil.Process(process.pid).children(recursive=True) if "solve" in child.cmdline()]
    ranks[-1].kill()
    process.communicate(timeout=100)
    assert process.returncode != 0
    learned, reached = cut_count(out / "checkpoint.npz"), np.load(out / "checkpoint.npz")["run/history"][-1]

    hedgetree("solve", path, "--out", out, "--resume", "--gap-bp", 1, "--no-report")
    log = pd.read_csv(out / "iterations.csv")
    assert cut_count(out / "checkpoint.npz") >= learned > 7
    assert (log.loc[log["iteration"] > reached[0], "bound"] <= reached[3]).all()

    write_problem(tmp_path, ENDLESS, ("buy = 0.005", "buy = 0.006"))
    assert "the costs or the rules changed" in hedgetree("solve", path, "--out", out, "--resume", status=2).stderr


@pytest.mark.parametrize("options", [{"method": "adp"}, {"method": "ph-adp"}, {"method": "ph"}])
def test_resuming_a_tree_goes_on_where_it_stopped(options, tmp_path):
    problem, path = small_problem([6, 5, 4]), tmp_path / "checkpoint.npz"
    whole = solve(problem, Options(gap_bp=0.05, **options))
    solve(problem, Options(gap_bp=0.05, max_iterations=whole.iterations - 1, **options), checkpoint=path)
    resumed = solve(problem, Options(gap_bp=0.05, **options), checkpoint=path, resume=True)
    assert resumed.status == "converged"
    assert resumed.iterations - (whole.iterations - 1) < 0.7 * whole.iterations
    assert resumed.certainty_equivalent == pytest.approx(whole.certainty_equivalent, rel=5e-6)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        solve(problem, checkpoint=path, resume=True)


def test_a_full_disk_leaves_earlier_results_whole(tmp_path):
    path, out = write_problem(tmp_path), tmp_path / "out"
    hedgetree("solve", path, "--out", out, "--method", "ef")
    results = {file.name: file.read_bytes() for file in out.iterdir() if file.name != "checkpoint.npz"}

    def room_for_all_but_the_report():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(results["report.html"]) // 2,) * 2)

    done = hedgetree("solve", path, "--out", out, "--method", "adp", status=1, preexec_fn=room_for_all_but_the_report)
    assert done.stderr.count("cannot be written") == 1
    assert "report.html cannot be written" in done.stderr
    assert {file.name: file.read_bytes() for file in out.iterdir() if file.name != "checkpoint.npz"} == results


@pytest.mark.parametrize("solver", ["appsi_highs", "scip_direct", "cbc", "glpk"])
def test_ctrl_c_under_a_pyomo_solver_writes_the_best_policy(solver, tmp_path):
    if solver in ("cbc", "glpk") and not shutil.which({"glpk": "glpsol"}.get(solver, solver)):
        pytest.skip(f"{solver} is not installed")
    path = write_problem(tmp_path, ("[5, 4]", "[5, 4, 4]"))
    flags = "--method", "ph", "--gap-bp", 0.001, "--solver", f"pyomo:{solver}", "--no-report"
    process = started("solve", path, "--out", tmp_path, *flags, ranks=1, lines=1)
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=100)[1]
    assert (process.returncode, summary(tmp_path)["status"]) == (4, "interrupted")


STUCK_EDIT = """
import pathlib, time

def edit(stage):
    pathlib.Path(__file__).with_name("compiling").touch()
    for _ in range(1200):
        time.sleep(0.1)
    raise RuntimeError("no signal has ended this")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_compiling_that_never_ends_is_reported_at_the_time_limit_and_ended_by_a_signal(ranks, tmp_path):
    (tmp_path / "edits.py").write_text(STUCK_EDIT)
    path = write_problem(tmp_path, extra='[model]\nedits = "edits.py"\n[solve]\ntime_limit = 1\n')
    process = started("solve", path, "--out", tmp_path / "out", ranks=ranks, lines=0)
    assert any("no policy yet at the time limit" in line for line in process.stderr)
    wait_for((tmp_path / "compiling").exists)
    process.send_signal(signal.SIGTERM)
    assert "interrupted before there was a policy" in process.communicate(timeout=100)[1]
    assert process.returncode == 4
