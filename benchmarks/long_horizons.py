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


ROWS = [
    Row("20 stocks × 12 months × 395", DEMO, 1),
    Row("20 stocks × 48 months × 395", "stocks:20,48,395", 8),
    Row("a saver with costs, 5 assets × 30 years", "saver:5,30,44", 3),
    *(Row(f"`{name}`", f"case:{name}", years) for name, years in (("saver-20-cautious", 20), ("saver-40", 40))),
    *(Row(f"`retiree-{years}`", f"case:retiree-{years}", years) for years in (20, 30)),
    Row("the retirement template", "template:retirement", 30),
    Row("the pension template", "template:pension", 10),
    Row("the 80-year life cycle", "example:life-cycle", 10),
    Row("500 assets × 12 months × 600", "factors:500,12,600", 1),
]
ON_ONE_RANK = [ROWS[1], ROWS[2], ROWS[9]]
ON_THE_BASELINE = ROWS[:3]


def times_table(bench: Bench) -> list[list[str]]:
    table = [["problem", "gap", "time of ph-adp", "memory", "time of ph-adp ÷ time of adp"]]
    for row in ROWS:
        direct = bench.time(row.instance, "adp", 2, row.gap_bp)
        hedged = bench.time(row.instance, "ph-adp", 2, row.gap_bp)
        memory = f"{bench.rows[-1].get('megabytes', 0):,.0f} MB"
        table.append([row.label, f"{row.gap_bp:g} bp", f"{hedged:.1f} s", memory, f"{hedged / direct:.2f}"])
    return table


def ratios_table(bench: Bench, seeds: int) -> list[list[str]]:
    """Return how the cost of a solve changes with Markov states, with the horizon and with a second rank."""
    markov = bench.time("markov:20,12,3", "ph-adp", 2) / measured(bench, DEMO, "ph-adp")
    ratios = {"20 stocks × 12 months: time with three Markov states ÷ time with one": markov}
    for years in (4, 40):
        bench.time(f"saver:5,{years},44", "ph-adp", 2, years)
    short, long = bench.rows[-2:]
    for what, key in (("time", "seconds"), ("memory", "megabytes")):
        ratios[f"the saver at 1 bp a year: {what} for 40 years ÷ {what} for 4"] = long[key] / short[key]
    for row in ON_ONE_RANK:
        on_two = [measured(bench, row.instance, "ph-adp")]
        on_two += [bench.time(row.instance, "ph-adp", 2, row.gap_bp, seed=seed) for seed in range(1, seeds)]
        on_one = [bench.time(row.instance, "ph-adp", 1, row.gap_bp, seed=seed) for seed in range(seeds)]
        gain = statistics.median(one / two for one, two in zip(on_one, on_two, strict=True))
        ratios[f"{row.label}: time on one rank ÷ time on two"] = gain
    return [["comparison", "ratio"], *([what, f"{ratio:.2f}"] for what, ratio in ratios.items())]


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
    """Print how much faster this source is than the commit, whose runs are stopped at ten times our time."""
    with earlier_source(commit) as source:
        print(f"A small command takes {command_seconds / small_command(source):.2f} of the baseline's time.")
        baseline = Bench(CAP, None, repeat_below=0, source=source)
        jobs = [(row.instance, "ph-adp", row.gap_bp) for row in ON_THE_BASELINE]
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
    parser.add_argument("--out", type=Path, default=HERE.parent / "docs" / "reference")
    arguments, bench = parser.parse_args(), Bench(CAP, None, repeat_below=2)
    tables = times_table(bench), ratios_table(bench, arguments.seeds)
    backtest, command = bench.time(DEMO, "backtest", 2, 3), small_command(None)
    whole = (
        f"The ten-year backtest of 20 stocks, which makes 120 solves to 3 bp, takes {backtest:.0f} s.\n"
        f"A whole command on 20 scenarios takes {command:.1f} s, nearly all of it in imports and the report."
    )
    text = "\n\n".join([*map(markdown, tables), whole])
    replace_between(arguments.out / "benchmarks.md", MARKS, text)
    if arguments.baseline:
        bench.time("tree:20,10,10,5", "adp", 2)
        against_baseline(bench, arguments.baseline, command)


if __name__ == "__main__":
    main()
