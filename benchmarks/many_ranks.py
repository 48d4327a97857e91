"""Count what each of many ranks does on a lattice. Counts and processor time hold even when ranks share cores."""

import json
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path

from bench import HERE, SEEDS, launch
from write_up import markdown, replace_between

MARKS = "<!-- measured: written by benchmarks/many_ranks.py -->", "<!-- end of many ranks -->"
JOB = {"instance": "stocks:20,12,395", "gap_bp": 1}


def count(instance: str, gap_bp: float, seed: int) -> None:
    import instances
    import scipy.optimize  # noqa: F401  (so that importing it is not counted)
    from hedgetree.drivers import Options, solve
    from hedgetree.drivers.runtime.ranks import launched_ranks

    problem, ranks = instances.make(instance, None, seed), launched_ranks()
    gather, deal, shares, sent, waiting = ranks.gather, ranks.deal, [], [], []

    def counted(work: Callable) -> list:
        def timed() -> object:
            began, outcome = time.process_time(), work()
            shares.append(time.process_time() - began)
            sent.append(len(pickle.dumps(outcome)))
            return outcome

        began, outcomes = time.process_time(), gather(timed)
        waiting.append(time.process_time() - began - shares[-1])
        return outcomes

    def dealt(work: Callable) -> list:
        items = deal(work)
        sent.append(len(pickle.dumps(items)) * (ranks.size - 1) / ranks.size)
        return items

    ranks.gather, ranks.deal, began = counted, dealt, time.process_time()
    result = solve(problem, Options(method="adp", gap_bp=gap_bp, seed=seed))
    alike = time.process_time() - began - sum(waiting) - sum(shares)  # what every rank repeats
    by_rank = gather(lambda: (shares, alike, sum(sent)))
    if ranks.rank == 0:
        figures = {
            "passes": result.iterations,
            "exchanges": len(shares),
            "busiest": max(sum(own) + repeated for own, repeated, _ in by_rank),
            "repeated": alike,
            "path": alike + sum(map(max, zip(*(own for own, _, _ in by_rank), strict=True))),
            "megabytes": sum(size for _, _, size in by_rank) / 1e6,
        }
        print("\n" + json.dumps(figures))


def main() -> None:
    times = ["time of the busiest rank", "time that every rank repeats", "critical path"]
    table = [["ranks", "passes", "exchanges", "sent by all", *times]]
    for ranks in (1, 2, 4, 8, 16):
        runs = [launch(Path(__file__).resolve(), JOB | {"seed": seed}, ranks) for seed in SEEDS]
        run = sorted(runs, key=lambda run: run["path"])[len(runs) // 2]
        counts = [str(number) for number in (ranks, run["passes"], run["exchanges"])]
        table.append(
            [*counts, f"{run['megabytes']:.0f} MB", *(f"{run[k]:.1f} s" for k in ("busiest", "repeated", "path"))]
        )
        print(table[-1], flush=True)
    replace_between(HERE.parent / "docs" / "reference" / "benchmarks.md", MARKS, markdown(table))


if __name__ == "__main__":
    count(**json.loads(sys.argv[1])) if sys.argv[1:] else main()
