"""Time hedgetree and its peers side by side, check that they agree, and write the table and the plot."""

import argparse
from pathlib import Path

import pandas as pd
from bench import HERE, SEEDS, Bench
from write_up import write_up

RHOS = (0.1, 0.3, 1.0)
TREES = {27: "3,3,3", 256: "4,4,4,4", 1000: "10,10,10", 10_000: "20,10,10,5", 100_000: "25,20,20,10"}


def best_rho(cap: int) -> float:
    """Return the ρ with which stock mpi-sppy is fastest on the smallest tree, on a seed that is kept for tuning."""
    bench, name = Bench(cap, seeds=[0]), f"tree:{TREES[27]}"
    bench.time(name, "clarabel", 1)  # stock mpi-sppy must be told the optimum
    return min(RHOS, key=lambda rho: bench.time(name, f"stock {rho}", 2))


def run_trees(bench: Bench, trees: dict[int, str], rho: float) -> None:
    for scenarios, branching in trees.items():
        name = f"tree:{branching}"
        bench.time(name, "clarabel", 1, cap=5 * bench.cap)
        for method in ("adp", "ph-adp", "ph", "ef")[: 2 if scenarios > 1000 else 4]:
            bench.time(name, method, 2, cap=5 * bench.cap)
        if scenarios <= 10_000:
            bench.time(name, "highs", 1)
        if scenarios <= 256:
            bench.time(name, f"stock {rho}", 2)
        if scenarios > 10_000:
            bench.time(name, "adp", 1, cap=5 * bench.cap)


def run_lattices(bench: Bench) -> None:
    source = "industries" if bench.weekly_returns else "factors"
    for assets, periods in ((49, 12), (12, 12), (25, 12), (49, 6), (49, 24)):
        bench.time(f"{source}:{assets},{periods},100", "ph-adp", 2, cap=5 * bench.cap)
    for ranks in (2, 1):
        bench.time("factors:100,24,200", "ph-adp", ranks, gap_bp=5, cap=5 * bench.cap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--weekly-returns", type=Path, help="a CSV of 49 industries; by default a factor model stands in"
    )
    parser.add_argument("--cap", type=int, default=60, help="seconds that HiGHS and stock mpi-sppy may take")
    parser.add_argument("--out", type=Path, default=HERE.parent / "docs" / "reference")
    parser.add_argument("--tiny", action="store_true", help="only check that it all runs")
    arguments = parser.parse_args()
    weekly_returns = arguments.weekly_returns and str(arguments.weekly_returns.resolve())
    bench = Bench(arguments.cap, [0] if arguments.tiny else SEEDS, weekly_returns)
    if arguments.tiny:
        run_trees(bench, {4: "2,2"}, RHOS[1])
        bench.time("factors:4,3,10", "ph-adp", 2)
    else:
        run_trees(bench, TREES, best_rho(arguments.cap))
        run_lattices(bench)
    write_up(pd.DataFrame(bench.rows), arguments.out)


if __name__ == "__main__":
    main()
