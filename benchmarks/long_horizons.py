"""Time long lattices against Y, Clarabel's time on the 10,000-scenario tree, and write their table.

With --baseline, also time an earlier commit. Those ratios are printed, and are not for the docs.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from bench import HERE, Bench
from write_up import markdown, replace_between

MARKS = "<!-- measured: written by benchmarks/long_horizons.py -->", "<!-- end of long horizons -->"
DEMO, CAP = "stocks:20,12,395", 600
SMALL_PROBLEM = """
market = { prices = "prices.csv", assets = ["AAPL", "KO", "UNH"] }
portfolio = { equal = 90000 }
costs = { buy = 0.005, sell = 0.005 }
objective = { risk_aversion = 5 }
scenarios = { branching = [5, 4] }
"""


class Row(NamedTuple):
    label: str
    instance: str
    gap_bp: float
    most_y: float | None = None  # its target; without one, it is to be four times as fast as the baseline


ROWS = [
    Row("20 stocks × 12 months × 395", DEMO, 1),
    Row("20 stocks × 48 months × 395", "stocks:20,48,395", 8),
    Row("a saver with costs, 5 assets × 30 years", "saver:5,30,44", 3),
    *(Row(f"`{name}`", f"case:{name}", years, 1) for name, years in (("saver-20-cautious", 20), ("saver-40", 40))),
    *(Row(f"`retiree-{years}`", f"case:retiree-{years}", years, 1) for years in (20, 30)),
    Row("the retirement template", "template:retirement", 30, 1),
    Row("the pension template", "template:pension", 10, 1),
    Row("the 80-year life cycle", "example:life-cycle", 10, 4),
    Row("500 assets × 12 months × 600", "factors:500,12,600", 1, 4),
]
ON_ONE_RANK = [ROWS[1], ROWS[2], ROWS[9]]


def verdict(ratio: float, most: float) -> str:
    return f"{ratio:.2f}" if ratio <= most else f"**{ratio:.2f}**"


def against_y(bench: Bench, y: float) -> list[list[str]]:
    table = [["instance", "gap", "ph-adp", "memory", "in Y", "target", "ph-adp to adp"]]
    for row in ROWS:
        plain, hedged = (bench.time(row.instance, method, 2, row.gap_bp) for method in ("adp", "ph-adp"))
        figures = [f"{row.gap_bp:g} bp", f"{hedged:.1f} s", f"{bench.rows[-1].get('megabytes', 0):,.0f} MB"]
        in_y = [verdict(hedged / y, row.most_y), f"{row.most_y:g} Y"] if row.most_y else [f"{hedged / y:.2f}", ""]
        table.append([row.label, *figures, *in_y, verdict(hedged / plain, 1.3)])
    return table


def growth(bench: Bench, seeds: int) -> list[list[str]]:
    def line(what: str, ratio: float, most: float) -> list[str]:
        return [what, verdict(ratio, most), f"at most {most:g}"]

    markov = bench.time("markov:20,12,3", "ph-adp", 2) / measured(bench, DEMO, "ph-adp")
    table = [["ratio", "measured", "target"], line("20 × 12: three Markov states to one", markov, 3)]
    for years in (4, 40):
        bench.time(f"saver:5,{years},44", "ph-adp", 2, years)
    short, long = bench.rows[-2:]
    for what, key, most in (("time", "seconds", 20), ("memory", "megabytes", 10)):
        table.append(line(f"the saver at 1 bp a year: {what} for 40 years to 4", long[key] / short[key], most))
    for row in ON_ONE_RANK:
        on_two = [measured(bench, row.instance, "ph-adp")]
        on_two += [bench.time(row.instance, "ph-adp", 2, row.gap_bp, seed=seed) for seed in range(1, seeds)]
        on_one = [bench.time(row.instance, "ph-adp", 1, row.gap_bp, seed=seed) for seed in range(seeds)]
        gain = statistics.median(one / two for one, two in zip(on_one, on_two, strict=True))
        shown = f"{gain:.2f}" if gain >= 1.7 else f"**{gain:.2f}**"
        table.append([f"{row.label}: one rank's time to two ranks'", shown, "at least 1.7"])
    return table


def measured(bench: Bench, instance: str, solver: str) -> float:
    return next(row["seconds"] for row in bench.rows if (row["instance"], row["solver"]) == (instance, solver))


def small_command(source: Path | None) -> float:
    """The median seconds of a whole solve of 20 scenarios, start-up and report included."""
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    seconds, hedgetree = [], Path(sys.executable).parent / "hedgetree"
    with tempfile.TemporaryDirectory() as folder:
        settings = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        subprocess.run([hedgetree, "init", "."], **settings)
        Path(folder, "small.toml").write_text(SMALL_PROBLEM)
        for _ in range(7):
            began = time.perf_counter()
            subprocess.run([hedgetree, "solve", "small.toml", "--out", "result"], **settings)
            seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def against_baseline(bench: Bench, commit: str, command_seconds: float) -> None:
    """The baseline is stopped at ten times our time, which is the aim."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "scenarios", "models", "drivers"], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(Path(folder, "hedgetree"), filter="data")
        print(f"A small command takes {command_seconds / small_command(Path(folder)):.2f} of the baseline's time.")
        baseline = Bench(CAP, None, repeat_below=0, source=Path(folder))
        jobs = [(row.instance, "ph-adp", row.gap_bp) for row in ROWS if not row.most_y]
        for instance, solver, gap_bp in [*jobs, ("tree:20,10,10,5", "adp", 1), (DEMO, "backtest", 3)]:
            ours = measured(bench, instance, solver)
            theirs = baseline.time(instance, solver, 2, gap_bp, cap=round(10 * ours) + 1)
            print(
                f"{instance} by {solver}: {'over 10' if theirs > 10 * ours else f'{theirs / ours:.1f}'} times as fast."
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", metavar="COMMIT", help="such as 5927146, release 1")
    parser.add_argument("--seeds", type=int, default=3, help="for the ratios of one rank to two")
    parser.add_argument("--out", type=Path, default=HERE.parent / "docs")
    arguments, bench = parser.parse_args(), Bench(CAP, None, repeat_below=2)
    y = statistics.median(bench.time("tree:20,10,10,5", "clarabel", 1) for _ in range(3))
    tables = against_y(bench, y), growth(bench, arguments.seeds)
    backtest, command = bench.time(DEMO, "backtest", 2, 3), small_command(None)
    whole = (
        f"The ten-year backtest of 20 stocks, 120 solves to 3 bp, takes {backtest:.0f} s, or {backtest / y:.0f} Y.\n"
        f"A whole command on 20 scenarios takes {command:.1f} s, nearly all of it in imports and the report."
    )
    text = "\n\n".join([f"Y was {y:.1f} s.", *map(markdown, tables), whole])
    replace_between(arguments.out / "benchmarks.md", MARKS, text)
    if arguments.baseline:
        bench.time("tree:20,10,10,5", "adp", 2)
        against_baseline(bench, arguments.baseline, command)


if __name__ == "__main__":
    main()
