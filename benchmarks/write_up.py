"""Write the measurements as tables and a plot. In an existing page, only the part between the marks is replaced."""

import math
import re
from pathlib import Path

import pandas as pd
from hedgetree.drivers.output.drawing import COLOURS, styled
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

MARKS = "<!-- measured: written by benchmarks/run.py -->", "<!-- end of measured -->"
SOLVERS = {
    "adp": "adp",
    "ph-adp": "ph-adp",
    "ph": "ph",
    "ef": "ef",
    "clarabel": "Clarabel",
    "highs": "HiGHS",
    "stock": "stock mpi-sppy",
}


def write_up(runs: pd.DataFrame, folder: Path) -> None:
    sizes = runs["instance"].map(lambda name: [int(size) for size in name.split(":")[1].split(",")])
    runs = runs.assign(sizes=sizes, rho=runs["solver"].str[6:], solver=runs["solver"].str.split().str[0])
    is_tree = runs["instance"].str.startswith("tree")
    trees = runs[is_tree].assign(scenarios=sizes[is_tree].map(math.prod))
    on_one_rank = (trees["solver"] == "adp") & (trees["ranks"] == 1)
    compared = trees[~on_one_rank].sort_values("scenarios")
    paragraphs = ["## Trees", markdown(_trees(compared))]
    if on_one_rank.any():
        paragraphs.append(_gain_from_two_ranks(trees))
    paragraphs += ["## Lattices", markdown(_lattices(runs[~is_tree]))]
    text = "\n\n".join(paragraphs)
    replace_between(folder / "benchmarks.md", MARKS, text)
    with styled():
        _plot(compared, runs[~is_tree & (runs["ranks"] == 2)]).savefig(folder / "benchmarks.png", dpi=110)


def replace_between(page: Path, marks: tuple[str, str], text: str) -> None:
    old = page.read_text("utf-8") if page.exists() else "".join(marks)
    new = "\n\n".join([marks[0], text, marks[1]])
    page.write_text(re.sub(".*?".join(marks), lambda _: new, old, flags=re.S), "utf-8")


def markdown(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])


def time_and_memory(run: pd.Series | dict) -> str:
    if math.isinf(run["seconds"]):
        return f"over {run['cap']} s"
    decimals = (run["seconds"] < 10) + (run["seconds"] < 1)
    return f"{run['seconds']:.{decimals:d}f} s, {run['megabytes']:,.0f} MB"


def _trees(runs: pd.DataFrame) -> list[list[str]]:
    rows = [["scenarios", *SOLVERS.values()]]
    for scenarios, group in runs.groupby("scenarios"):
        cells = {
            run["solver"]: time_and_memory(run) + f" (ρ = {run['rho']})" * (run["solver"] == "stock")
            for _, run in group.iterrows()
        }
        rows.append([f"{scenarios:,} {group['sizes'].iloc[0]}", *(cells.get(solver, "not run") for solver in SOLVERS)])
    return rows


def _lattices(runs: pd.DataFrame) -> list[list[str]]:
    rows = [["returns", "assets", "periods", "outcomes", "gap", "ranks", "ph-adp"]]
    for _, run in runs.iterrows():
        rows.append(
            [
                run["instance"].split(":")[0],
                *map(str, run["sizes"]),
                f"{run['gap_bp']:g} bp",
                str(run["ranks"]),
                time_and_memory(run),
            ]
        )
    return rows


def _gain_from_two_ranks(trees: pd.DataFrame) -> str:
    on_largest = trees[(trees["solver"] == "adp") & (trees["scenarios"] == trees["scenarios"].max())]
    seconds = on_largest.set_index("ranks")["seconds"]
    return f"On the largest tree, `adp` is {seconds[1] / seconds[2]:.2f} times as fast on two ranks as on one."


def _plot(trees: pd.DataFrame, lattices: pd.DataFrame) -> Figure:
    figure = Figure((11, 4), layout="constrained")
    by_scenarios, by_assets, by_periods = figure.subplots(1, 3, width_ratios=[2.2, 1, 1])
    for (solver, label), colour in zip(SOLVERS.items(), COLOURS, strict=False):
        shown = trees[trees["solver"] == solver]
        capped, style = shown["seconds"] > shown["cap"], "-o" if label == solver else "--s"
        by_scenarios.plot(
            shown["scenarios"][~capped], shown["seconds"][~capped], style, color=colour, label=label, markersize=4
        )
        by_scenarios.plot(shown["scenarios"][capped], shown["cap"][capped], "^", color=colour)
    by_scenarios.set(xscale="log", yscale="log", xlabel="scenarios", ylabel="seconds to 1 bp")
    by_scenarios.set_title("Trees of 15 assets (▲ stopped at the cap)")
    for axis in (by_scenarios.xaxis, by_scenarios.yaxis):
        axis.set(major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter())
    figure.legend(loc="outside lower left", ncols=len(SOLVERS))
    table = pd.DataFrame(lattices["sizes"].tolist(), lattices.index, ["assets", "periods", "outcomes"]).join(
        lattices["seconds"]
    )
    for axes, varied, fixed, size in ((by_assets, "assets", "periods", 12), (by_periods, "periods", "assets", 49)):
        shown = table[(table[fixed] == size) & (table["outcomes"] == 100)].sort_values(varied)
        axes.plot(shown[varied], shown["seconds"], "-o", color=COLOURS[1], markersize=4)
        axes.set(xlabel=varied, title=f"Lattices of {size} {fixed}", xlim=(0, None), ylim=(0, None))
    return figure
