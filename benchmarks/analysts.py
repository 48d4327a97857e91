"""Time analysts' own models by the default method on two ranks, each beside the run that it is measured against.

Each time is the median over some seeds, which draw both the scenarios and the solver's paths.
"""

import argparse
import math
import statistics
from pathlib import Path
from typing import NamedTuple

from bench import Bench, earlier_source
from write_up import markdown


class Rival(NamedTuple):
    label: str
    solver: str = "ph-adp"
    ranks: int = 2
    instance: str | None = None  # by default, the study's own
    gap_bp: float | None = None


class Study(NamedTuple):
    label: str
    instance: str
    gap_bp: float
    cap: int  # seconds
    rival: Rival | None = None


CLARABEL, ONE_RANK = Rival("Clarabel", "clarabel", ranks=1), Rival("one rank", ranks=1)
WITHOUT_THE_TERM = Rival("without the term", instance="stocks:8,12,60")
THE_TEMPLATE = Rival("the retirement template", instance="template:retirement", gap_bp=30)
STUDIES = [
    Study("the pension fund, 7,200 scenarios", "fund:30,8,5,3,2", 1, 120, CLARABEL),
    Study("the pension fund, 72,000 scenarios", "fund:50,12,8,5,3", 1, 600, CLARABEL),
    Study("the fund on `stage.outcomes`, 7,200 scenarios", "fund-on-outcomes:30,8,5,3,2", 1, 120),
    Study("8 stocks × 12 months × 60, with a linear term", "stocks-with-term:8,12,60", 1, 120, WITHOUT_THE_TERM),
    Study("the endowment over 20 years", "endowment:20", 20, 200, ONE_RANK),
    Study("the same over 30 years, with its rule as an equality", "strict-endowment:30", 30, 200),
    Study("the couple over 35 years", "couple:35", 35, 120, ONE_RANK),
    Study("the long-short book, 30 × 4 × 60", "book:30,4,60", 1, 120),
    Study("the long-short book, 100 × 6 × 200", "book:100,6,200", 1, 300),
    Study("the accounts template", "template:accounts", 30, 120, THE_TEMPLATE),
    Study("a retirement of 480 months", "monthly:480", 40, 300, THE_TEMPLATE),
    Study("18 stocks × 12 months × 395", "stocks:18,12,395", 1, 120),
    Study("18 stocks × 48 months × 395", "stocks:18,48,395", 8, 300, ONE_RANK),
    Study("500 assets × 12 months × 600", "factors:500,12,600", 1, 300, Rival("`adp`", "adp")),
]


def median_time(bench: Bench, study: Study, rival: Rival, seeds: list[int]) -> float:
    instance, gap_bp = rival.instance or study.instance, rival.gap_bp or study.gap_bp
    return statistics.median(bench.time(instance, rival.solver, rival.ranks, gap_bp, study.cap, seed) for seed in seeds)


def in_words(seconds: float, cap: int) -> str:
    return f"over {cap} s" if math.isinf(seconds) else f"{seconds:.{seconds < 10:d}f} s"


def row_of(study: Study, seeds: list[int], baseline: Path | None) -> list[str]:
    bench, ours = Bench(study.cap, None, repeat_below=0), Rival("")
    seconds = median_time(bench, study, ours, seeds)
    megabytes = max(row.get("megabytes", 0) for row in bench.rows)
    row = [
        study.label,
        f"{study.gap_bp:g} bp",
        in_words(seconds, study.cap),
        f"{megabytes:,.0f} MB" * bool(megabytes),
        "",
    ]
    if study.rival:
        row[-1] = f"{study.rival.label}: {in_words(median_time(bench, study, study.rival, seeds), study.cap)}"
    if baseline:
        earlier = Bench(study.cap, None, repeat_below=0, source=baseline)
        row.append(in_words(median_time(earlier, study, ours, seeds), study.cap))
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="the starts of some instances' names, such as book:30; by default, all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[41, 42, 43], help="keep these apart from any tuned on")
    parser.add_argument("--baseline", metavar="COMMIT", help="such as 56cd50c, release 2, which lacks some instances")
    arguments = parser.parse_args()
    table = [["problem", "gap", "time", "memory", "against", *["baseline"] * bool(arguments.baseline)]]
    with earlier_source(arguments.baseline) as baseline:
        chosen = (study for study in STUDIES if study.instance.startswith(tuple(arguments.only or [""])))
        table += [row_of(study, arguments.seeds, baseline) for study in chosen]
    print(markdown(table))


if __name__ == "__main__":
    main()
