"""The measurements as tables and a plot. In an existing page, only the part between the marks is replaced."""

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
TEN, HUNDRED = "tree:20,10,10,5", "tree:25,20,20,10"


def write_up(runs: pd.DataFrame, folder: Path) -> None:
    sizes = runs["instance"].map(lambda name: [int(size) for size in name.split(":")[1].split(",")])
    runs = runs.assign(sizes=sizes, rho=runs["solver"].str[6:], solver=runs["solver"].str.split().str[0])
    is_tree = runs["instance"].str.startswith("tree")
    trees = runs[is_tree].assign(scenarios=sizes[is_tree].map(math.prod))
    alone = (trees["solver"] == "adp") & (trees["ranks"] == 1)
    best = (
        trees[~alone].sort_values(["seconds", "cap"]).drop_duplicates(["instance", "solver"]).sort_values("scenarios")
    )
    parts = {"Trees": _trees(best), "Lattices": _lattices(runs[~is_tree])}
    if HUNDRED in set(runs["instance"]):
        parts = {"Against the targets": _targets(runs)} | parts
    text = "\n\n".join(f"## {heading}\n\n{markdown(rows)}" for heading, rows in parts.items())
    replace_between(folder / "benchmarks.md", MARKS, text)
    with styled():
        _plot(best, runs[~is_tree & (runs["ranks"] == 2)]).savefig(folder / "benchmarks.png", dpi=110)


def replace_between(page: Path, marks: tuple[str, str], text: str) -> None:
    old = page.read_text("utf-8") if page.exists() else "".join(marks)
    new = "\n\n".join([marks[0], text, marks[1]])
    page.write_text(re.sub(".*?".join(marks), lambda _: new, old, flags=re.S), "utf-8")


def markdown(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])


def _cell(run: pd.Series) -> str:
    if math.isinf(run["seconds"]):
        return f"over {run['cap']} s"
    return f"{run['seconds']:.{2 if run['seconds'] < 10 else 0}f} s, {run['megabytes']:,.0f} MB"


def _trees(best: pd.DataFrame) -> list[list[str]]:
    rows = [["scenarios", *SOLVERS.values()]]
    for scenarios, group in best.groupby("scenarios"):
        cells = {
            run["solver"]: _cell(run) + f" (ρ = {run['rho']})" * (run["solver"] == "stock")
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
                _cell(run),
            ]
        )
    return rows


def _targets(runs: pd.DataFrame) -> list[list[str]]:
    def of(instance: str, solver: str, ranks: int = 2, column: str = "seconds") -> float:
        return runs.query("instance == @instance and solver == @solver and ranks == @ranks")[column].min()

    def row(what: str, ratio: float, target: float, at_least: bool, prefix: str = "") -> list[str]:
        met = ratio >= target if at_least else ratio <= target
        shown = f"{prefix}{ratio:.{0 if ratio >= 20 else 2}f}"
        return [what, f"at {'least' if at_least else 'most'} {target:g}", shown, "yes" if met else "**no**"]

    rows = [["ratio", "target", "measured", "met"]]
    for count, tree in ((27, "tree:3,3,3"), (256, "tree:4,4,4,4")):
        stock, cap = of(tree, "stock"), of(tree, "stock", column="cap")
        for method, target in (("ph", 10), ("ph-adp", 30)):
            what = f"{count} scenarios: stock mpi-sppy's time to {method}'s"
            rows.append(row(what, min(stock, cap) / of(tree, method), target, True, "over " if stock > cap else ""))
    clarabel, memory = of(TEN, "clarabel", 1), of(HUNDRED, "adp", column="megabytes")
    long = next(name for name in runs["instance"] if name.endswith(":49,12,100"))
    for what, ratio, target in (
        ("10,000 scenarios: adp's time to Clarabel's", of(TEN, "adp") / clarabel, 1),
        ("10,000 scenarios: ph-adp's time to Clarabel's", of(TEN, "ph-adp") / clarabel, 2),
        ("100,000 scenarios: adp's time to Clarabel's", of(HUNDRED, "adp") / of(HUNDRED, "clarabel", 1), 0.5),
        ("100,000 scenarios: adp's memory to Clarabel's", memory / of(HUNDRED, "clarabel", 1, "megabytes"), 0.5),
        ("49 × 12 × 100 lattice: time to Clarabel's on 10,000 scenarios", of(long, "ph-adp") / clarabel, 3),
        ("49 × 12 × 100 lattice: memory to 1 GB", of(long, "ph-adp", column="megabytes") / 1000, 1),
        ("adp's time on 100,000 scenarios to that on 10,000", of(HUNDRED, "adp") / of(TEN, "adp"), 12),
        ("adp's memory on 100,000 scenarios to that on 10,000", memory / of(TEN, "adp", column="megabytes"), 10),
    ):
        rows.append(row(what, ratio, target, False))
    for what, instance, solver in (
        ("100,000 scenarios", HUNDRED, "adp"),
        ("100 × 24 × 200 lattice", "factors:100,24,200", "ph-adp"),
    ):
        rows.append(
            row(f"{what}: one rank's time to two ranks'", of(instance, solver, 1) / of(instance, solver), 1.7, True)
        )
    return rows


def _plot(trees: pd.DataFrame, lattices: pd.DataFrame) -> Figure:
    figure = Figure((11, 4), layout="constrained")
    by_scenarios, by_assets, by_periods = figure.subplots(1, 3, width_ratios=[2.2, 1, 1])
    for (solver, label), colour in zip(SOLVERS.items(), COLOURS, strict=False):
        own = trees[trees["solver"] == solver]
        capped, style = own["seconds"] > own["cap"], "-o" if label == solver else "--s"
        by_scenarios.plot(
            own["scenarios"][~capped], own["seconds"][~capped], style, color=colour, label=label, markersize=4
        )
        by_scenarios.plot(own["scenarios"][capped], own["cap"][capped], "^", color=colour)
    by_scenarios.set(xscale="log", yscale="log", xlabel="scenarios", ylabel="seconds to 1 bp")
    by_scenarios.set_title("Trees of 15 assets (▲ stopped at the cap)")
    for axis in (by_scenarios.xaxis, by_scenarios.yaxis):
        axis.set(major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter())
    figure.legend(loc="outside lower left", ncols=len(SOLVERS))
    table = pd.DataFrame(lattices["sizes"].tolist(), lattices.index, ["assets", "periods", "outcomes"]).join(
        lattices["seconds"]
    )
    for axes, varied, fixed, size in ((by_assets, "assets", "periods", 12), (by_periods, "periods", "assets", 49)):
        own = table[(table[fixed] == size) & (table["outcomes"] == 100)].sort_values(varied)
        axes.plot(own[varied], own["seconds"], "-o", color=COLOURS[1], markersize=4)
        axes.set(xlabel=varied, title=f"Lattices of {size} {fixed}", xlim=(0, None), ylim=(0, None))
    return figure
