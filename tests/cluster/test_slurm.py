"""The script of docs/guides/clusters.md, and an interactive shell, under a real Slurm."""

import os
import pty
import re
import subprocess

import numpy as np
import pandas as pd
from hedgetree.drivers import Policy
from support import ENDLESS, ROOT, summary, wait_for, write_problem


def run(slurm, *words, cwd=None):
    return subprocess.run(words, env=slurm, cwd=cwd, check=True, capture_output=True, text=True).stdout.strip()


def submit(slurm, folder):
    """The job's number, once it has saved a checkpoint."""
    script = re.search(r"#!/bin/bash\n.*?(?=```)", (ROOT / "docs" / "guides" / "clusters.md").read_text("utf-8"), re.S)[
        0
    ]
    (folder / "job.sh").write_text(script.replace("--ntasks=64", "--ntasks=2"))
    job = run(slurm, "sbatch", "--parsable", "job.sh", cwd=folder)
    wait_for((folder / "result" / "checkpoint.npz").exists)
    return job


def state(slurm, job):
    return run(slurm, "squeue", "--noheader", "--states=all", "--format=%T", "--jobs", job)


def test_a_requeued_job_goes_on_where_it_stopped(slurm, tmp_path):
    write_problem(tmp_path, ENDLESS)
    job, out = submit(slurm, tmp_path), tmp_path / "result"
    run(slurm, "scontrol", "requeuehold", job)
    wait_for(lambda: state(slurm, job) == "PENDING")
    assert summary(out)["status"] == "interrupted"
    before = pd.read_csv(out / "iterations.csv")

    write_problem(tmp_path, ENDLESS, ("gap_bp = 0.001", "gap_bp = 0.5"))
    run(slurm, "scontrol", "release", job)
    wait_for(lambda: state(slurm, job) == "COMPLETED")
    after = pd.read_csv(out / "iterations.csv")
    assert (summary(out)["status"], summary(out)["ranks"]) == ("converged", 2)
    assert np.allclose(after["bound"][: len(before) - 1], before["bound"][:-1])
    assert after["bound"].iloc[-1] <= before["bound"].iloc[-1]


def test_a_cancelled_job_writes_its_best_policy(slurm, tmp_path):
    write_problem(tmp_path, ENDLESS)
    job = submit(slurm, tmp_path)
    run(slurm, "scancel", job)
    wait_for(lambda: state(slurm, job) == "CANCELLED")
    assert summary(tmp_path / "result")["status"] == "interrupted"
    assert Policy.load(tmp_path / "result" / "policy.npz").periods == 8


def test_commands_in_an_interactive_shell_run_alone_and_are_heard(slurm, tmp_path):
    write_problem(tmp_path)
    solve = "hedgetree solve problem.toml --no-report --out"
    commands = [
        "hedgetree init plan",
        "hedgetree solve missing.toml --out none 2> error.txt",
        f"{solve} alone",
        f"srun --overlap --ntasks=2 {solve} together",
    ]
    ours, theirs = pty.openpty()
    typed = f"if [ -t 0 ]; then {'; '.join(commands)}; fi > log.txt 2>&1"  # only the first task has the terminal
    shell = ["srun", "--ntasks=2", "--pty", "bash", "-c", typed]
    subprocess.run(shell, env=slurm, cwd=tmp_path, stdin=theirs, stdout=theirs, check=True, timeout=120)
    for end in (ours, theirs):
        os.close(end)
    assert (tmp_path / "plan" / "problem.toml").exists()
    assert "missing.toml" in (tmp_path / "error.txt").read_text()
    assert [summary(tmp_path / name)["ranks"] for name in ("alone", "together")] == [1, 2]
