"""Timed runs, each in processes of its own, whose answers must agree."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent


@contextmanager
def earlier_source(commit: str | None) -> Iterator[Path | None]:
    """Yield a folder with the hedgetree of a commit, or None if no commit is given."""
    if commit is None:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "scenarios", "models", "drivers"], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(Path(folder, "hedgetree"), filter="data")
        yield Path(folder)


def launch(script: Path, job: dict, ranks: int, source: Path | None = None) -> dict:
    """What the script prints last, as JSON. `source` is a folder with another hedgetree to use."""
    launcher = [str(Path(sys.executable).parent / "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | ({"PYTHONPATH": str(source)} if source else {})
    with tempfile.TemporaryDirectory() as folder:  # for mpi-sppy's logs
        done = subprocess.run(
            [*launcher, sys.executable, script, json.dumps(job)],
            cwd=folder,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
    if abs(done.returncode) == 14:  # the alarm
        return {"seconds": float("inf")}
    if done.returncode:
        raise SystemExit(f"{job} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


class Bench:
    def __init__(self, cap: int, weekly_returns: str | None, repeat_below: float, source: Path | None = None) -> None:
        self.cap, self.weekly_returns, self.repeat_below, self.source = cap, weekly_returns, repeat_below, source
        self.rows: list[dict] = []

    def time(
        self, instance: str, solver: str, ranks: int, gap_bp: float = 1, cap: int | None = None, seed: int = 0
    ) -> float:
        """Seconds, or infinity past the cap. Short runs are the median of three."""
        alike = (row for row in self.rows if (row["instance"], row["seed"]) == (instance, seed))
        known = [row["value"] for row in alike if row.get("value")]
        job = {"solver": solver, "instance": instance, "gap_bp": gap_bp, "cap": cap or self.cap, "seed": seed}
        job |= {"optimum": max(known, default=0), "weekly_returns": self.weekly_returns}
        runs = [launch(HERE / "contestant.py", job, ranks, self.source)]
        if runs[0]["seconds"] < self.repeat_below:
            runs += [launch(HERE / "contestant.py", job, ranks, self.source) for _ in range(2)]
        row = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2] | job | {"ranks": ranks}
        print(
            {key: row.get(key) for key in ("instance", "solver", "ranks", "seconds", "megabytes", "value")}, flush=True
        )
        if row.get("value") and any(abs(row["value"] - other) > 1.05e-4 * gap_bp * row["size"] for other in known):
            raise SystemExit(f"{solver} disagrees on {instance}: {row['value']} against {known}")
        self.rows.append(row)
        return row["seconds"]
