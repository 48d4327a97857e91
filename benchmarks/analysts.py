"""Time analysts' own models by the default method on two ranks, and write their table into the benchmarks page.

With --baseline, also time an earlier commit. Those ratios are printed, and are not for the docs.
"""

import argparse
from typing import NamedTuple

from bench import HERE, SEEDS, Bench, earlier_source
from write_up import markdown, replace_between, time_and_memory

MARKS = "<!-- measured: written by benchmarks/analysts.py -->", "<!-- end of analysts' models -->"
CAP = 400  # seconds


class Rival(NamedTuple):
    """A run that a study is measured against."""

    label: str
    solver: str = "ph-adp"
    ranks: int = 2
    instance: str | None = None  # by default, the study's own
    gap_bp: float | None = None


class Study(NamedTuple):
    label: str
    instance: str
    gap_bp: float
    rival: Rival | None = None


CLARABEL, ONE_RANK = Rival("Clarabel", "clarabel", ranks=1), Rival("one rank", ranks=1)
WITHOUT_THE_TERM = Rival("without the term", instance="stocks:8,12,60")
THE_TEMPLATE = Rival("the retirement template", instance="template:retirement", gap_bp=30)
STUDIES = [
    Study("the pension fund, 7,200 scenarios", "fund:30,8,5,3,2", 1, CLARABEL),
    Study("the pension fund, 72,000 scenarios", "fund:50,12,8,5,3", 1, CLARABEL),
    Study("the fund on `stage.outcomes`, 7,200 scenarios", "fund-on-outcomes:30,8,5,3,2", 1),
    Study("8 stocks × 12 months × 60, with a linear term", "stocks-with-term:8,12,60", 1, WITHOUT_THE_TERM),
    Study("the endowment over 20 years", "endowment:20", 20),
    Study("the same over 30 years, with its rule as an equality", "strict-endowment:30", 30),
    Study("the couple over 35 years", "couple:35", 35),
    Study("the long-short book, 30 × 4 × 60", "book:30,4,60", 1),
    Study("the long-short book, 100 × 6 × 200", "book:100,6,200", 1),
    Study("the accounts template", "template:accounts", 30, THE_TEMPLATE),
    Study("a retirement of 480 months", "monthly:480", 40, THE_TEMPLATE),
    Study("nested mean–CVaR, 5 stocks × 12 months × 20", "nested:5,12,20", 1, ONE_RANK),
    Study("nested mean–CVaR, 10 stocks × 12 months × 40", "nested:10,12,40", 10, ONE_RANK),
]
TREES = ("fund:", "fund-on-outcomes:")  # the other studies are lattices
ON_THE_BASELINE = ("fund-on-outcomes:", "stocks-with-term:", "couple:", "book:30,")  # these need only release 2


def row_of(bench: Bench, study: Study) -> list[str]:
    ours, against = bench.median(study.instance, "ph-adp", 2, study.gap_bp), ""
    if rival := study.rival:
        theirs = bench.median(rival.instance or study.instance, rival.solver, rival.ranks, rival.gap_bp or study.gap_bp)
        against = f"{rival.label}: {time_and_memory(theirs)}"
    gain = "" if study.instance.startswith(TREES) else bench.gain_from_two_ranks(study.instance, study.gap_bp)
    return [study.label, f"{study.gap_bp:g} bp", time_and_memory(ours), gain, against]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="print just the instances whose names start so, such as book:30")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="give other seeds while you tune")
    parser.add_argument("--baseline", metavar="COMMIT", help="such as 56cd50c, release 2")
    arguments = parser.parse_args()
    bench, starts = Bench(CAP, arguments.seeds), tuple(arguments.only or [""])
    chosen = [study for study in STUDIES if study.instance.startswith(starts)]
    header = ["problem", "gap", "ph-adp", "time on one rank ÷ time on two", "beside"]
    print(table := markdown([header, *(row_of(bench, study) for study in chosen)]), flush=True)
    if not arguments.only:
        replace_between(HERE.parent / "docs" / "reference" / "benchmarks.md", MARKS, table)
    if arguments.baseline:
        with earlier_source(arguments.baseline) as source:
            for study in chosen:
                if study.instance.startswith(ON_THE_BASELINE):
                    bench.compare_with(source, study.instance, "ph-adp", study.gap_bp)


if __name__ == "__main__":
    main()
