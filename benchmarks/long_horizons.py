"""Time long lattices, and write their tables into the benchmarks page.

With --baseline, also time an earlier commit. Those ratios are printed, and are not for the docs.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from bench import HERE, Bench, earlier_source
from write_up import markdown, replace_between, time_and_memory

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


ROWS = [
    Row("20 stocks × 12 months × 395", DEMO, 1),
    Row("18 stocks × 12 months × 395", "stocks:18,12,395", 1),
    Row("18 stocks × 48 months × 395", "stocks:18,48,395", 8),
    Row("a saver with costs, 5 assets × 30 years", "saver:5,30,44", 3),
    *(Row(f"`{name}`", f"case:{name}", years) for name, years in (("saver-20-cautious", 20), ("saver-40", 40))),
    *(Row(f"`retiree-{years}`", f"case:retiree-{years}", years) for years in (20, 30)),
    Row("the retirement template", "template:retirement", 30),
    Row("the pension template", "template:pension", 10),
    Row("the 80-year life cycle", "example:life-cycle", 10),
    Row("500 assets × 12 months × 600", "factors:500,12,600", 1),
]
ON_THE_BASELINE = ROWS[:4]


def times_table(bench: Bench) -> list[list[str]]:
    table = [["problem", "gap", "ph-adp", "time of ph-adp ÷ time of adp", "time on one rank ÷ time on two"]]
    for label, instance, gap_bp in ROWS:
        direct, hedged = (bench.median(instance, method, 2, gap_bp) for method in ("adp", "ph-adp"))
        ratios = f"{hedged['seconds'] / direct['seconds']:.2f}", bench.gain_from_two_ranks(instance, gap_bp)
        table.append([label, f"{gap_bp:g} bp", time_and_memory(hedged), *ratios])
    return table


def ratios_table(bench: Bench) -> list[list[str]]:
    """Return how the cost of a solve changes with Markov states and with the horizon."""
    markov = bench.time("markov:20,12,3", "ph-adp", 2) / bench.time(DEMO, "ph-adp", 2)
    ratios = {"20 stocks × 12 months: time with three Markov states ÷ time with one": markov}
    short, long = (bench.median(f"saver:5,{years},44", "ph-adp", 2, years) for years in (4, 40))
    for what, key in (("time", "seconds"), ("memory", "megabytes")):
        ratios[f"the saver at 1 bp a year: {what} for 40 years ÷ {what} for 4"] = long[key] / short[key]
    return [["comparison", "ratio"], *([what, f"{ratio:.2f}"] for what, ratio in ratios.items())]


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
    """Print how much faster this source is than the commit."""
    with earlier_source(commit) as source:
        print(f"A small command takes {command_seconds / small_command(source):.2f} of the baseline's time.")
        for row in ON_THE_BASELINE:
            bench.compare_with(source, row.instance, "ph-adp", row.gap_bp)
        bench.compare_with(source, "tree:20,10,10,5", "adp", 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", metavar="COMMIT", help="such as 56cd50c, release 2")
    parser.add_argument("--out", type=Path, default=HERE.parent / "docs" / "reference")
    arguments, bench = parser.parse_args(), Bench(CAP)
    tables = times_table(bench), ratios_table(bench)
    backtest, command = bench.time(DEMO, "backtest", 2, 3), small_command(None)
    whole = (
        f"The ten-year backtest of 20 stocks, which makes 120 solves to 3 bp, takes {backtest:.0f} s.\n"
        f"A whole command on 20 scenarios takes {command:.1f} s, nearly all of it in imports and the report."
    )
    text = "\n\n".join([*map(markdown, tables), whole])
    replace_between(arguments.out / "benchmarks.md", MARKS, text)
    if arguments.baseline:
        against_baseline(bench, arguments.baseline, command)


if __name__ == "__main__":
    main()
