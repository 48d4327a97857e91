"""Under Debian's Open MPI, whose mpiexec kills its ranks soon after Ctrl-C."""

import signal
import subprocess

import pytest
from hedgetree.drivers import Policy, read_problem
from reference import optimum
from support import BIN, ENDLESS, ENVIRONMENT, hedgetree, summary, wait_for, write_problem

OPEN_MPI = ENVIRONMENT | {
    "MPI4PY_LIBMPI": "libmpi.so.40",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def start(path):
    words = ["mpiexec.openmpi", "--oversubscribe", "-n", "2", BIN / "hedgetree", "solve", path, "--out", path.parent]
    return subprocess.Popen(words, env=OPEN_MPI, stdin=subprocess.DEVNULL)


def test_a_tree_gives_its_optimum(tmp_path):
    path = write_problem(tmp_path)
    assert start(path).wait(100) == 0
    assert summary(tmp_path)["ranks"] == 2
    assert summary(tmp_path)["certainty_equivalent"] == pytest.approx(optimum(read_problem(path)[0]), rel=1e-4)


def test_sigusr2_stops_it_with_the_best_policy(tmp_path):
    process = start(write_problem(tmp_path, ENDLESS))
    wait_for((tmp_path / "checkpoint.npz").exists)
    process.send_signal(signal.SIGUSR2)
    assert (process.wait(100), summary(tmp_path)["status"]) == (4, "interrupted")
    assert Policy.load(tmp_path / "policy.npz").periods == 8


def test_after_ctrl_c_the_checkpoint_gives_the_best_policy(tmp_path):
    process = start(path := write_problem(tmp_path, ENDLESS))
    wait_for((tmp_path / "checkpoint.npz").exists)
    process.send_signal(signal.SIGINT)
    process.wait(100)
    hedgetree("solve", path, "--out", tmp_path, "--resume", "--time-limit", 0, status=4)
    assert summary(tmp_path)["gap_bp"] < 10
    assert Policy.load(tmp_path / "policy.npz").periods == 8
