"""Timed runs, each in processes of its own, whose answers must agree."""

import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent
SEEDS = (41, 42, 43)  # tune on other seeds, so that these stay a fair test
_SHORT = 5  # seconds on two ranks, below which one rank is not timed
_PATIENCE = 6  # a baseline's run is stopped at so many times our time


@contextmanager
def earlier_source(commit: str) -> Iterator[Path]:
    """Yield a folder with the hedgetree of a commit."""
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
    """Times runs on some seeds, which draw both the scenarios and the solver's paths.

    Attributes:
        rows: For each job that has been timed, the run whose time was the median.
    """

    def __init__(
        self, cap: int, seeds: Sequence[int] = SEEDS, weekly_returns: str | None = None, source: Path | None = None
    ) -> None:
        self.cap, self.seeds, self.weekly_returns, self.source = cap, seeds, weekly_returns, source
        self.rows: list[dict] = []
        self._values: dict[tuple[str, int], list[float]] = defaultdict(list)  # by instance and seed

    def median(self, instance: str, solver: str, ranks: int, gap_bp: float = 1, cap: int | None = None) -> dict:
        """Return the run whose time is the median over the seeds. A run past the cap takes infinite seconds."""
        job = {"instance": instance, "solver": solver, "ranks": ranks, "gap_bp": gap_bp}
        if known := [row for row in self.rows if job.items() <= row.items()]:
            return known[0]
        runs, middle = [], len(self.seeds) // 2
        for seed in self.seeds:
            runs.append(self._run(job | {"cap": cap or self.cap, "seed": seed}))
            if sum(math.isinf(run["seconds"]) for run in runs) > middle:  # no other seed can change the median
                break
        self.rows.append(sorted(runs, key=lambda run: run["seconds"])[middle])
        return self.rows[-1]

    def time(self, instance: str, solver: str, ranks: int, gap_bp: float = 1, cap: int | None = None) -> float:
        return self.median(instance, solver, ranks, gap_bp, cap)["seconds"]

    def _run(self, job: dict) -> dict:
        """Run a job on one seed, and check its value against those that other solvers found on that seed."""
        known = self._values[job["instance"], job["seed"]]
        settings = job | {"optimum": max(known, default=0), "weekly_returns": self.weekly_returns}
        ranks = settings.pop("ranks")
        run = job | launch(HERE / "contestant.py", settings, ranks, self.source)
        print(run, flush=True)
        if value := run.get("value"):
            if any(abs(value - other) > 1.05e-4 * job["gap_bp"] * run["size"] for other in known):
                raise SystemExit(f"{job['solver']} disagrees on {job['instance']}: {value} against {known}")
            known.append(value)
        return run

    def gain_from_two_ranks(self, instance: str, gap_bp: float) -> str:
        """Return the default method's time on one rank over its time on two, or nothing if the solve is short."""
        if not _SHORT < (on_two := self.time(instance, "ph-adp", 2, gap_bp)) < math.inf:
            return ""
        return f"{self.time(instance, 'ph-adp', 1, gap_bp, cap=2 * self.cap) / on_two:.2f}"

    def compare_with(self, source: Path, instance: str, solver: str, gap_bp: float) -> None:
        """Print how much faster this hedgetree is on two ranks than the one in the folder `source`."""
        ours = self.time(instance, solver, 2, gap_bp)
        theirs = Bench(math.ceil(_PATIENCE * ours), self.seeds, source=source).time(instance, solver, 2, gap_bp)
        ratio = f"over {_PATIENCE}" if math.isinf(theirs) else f"{theirs / ours:.1f}"
        print(f"{instance} by {solver} is {ratio} times as fast as the baseline.", flush=True)
