"""The files of the experiment of Fulga (2009): its two figures and its table, as pictures and as CSV."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..runtime.storage import write_together
from ..studies.paper import Experiment
from .drawing import BLUE, COLOURS, ORANGE, styled

_INVESTORS = {"U1": ("U1, less risk-averse", BLUE), "U2": ("U2, more risk-averse", ORANGE)}
_STEPSIZE_FORMULAS = {"harmonic": "8/(n+20)", "polynomial": "1/n^(2/3)"}


def write_experiment(experiment: Experiment, folder: Path) -> None:
    """Write each of the experiment's tables as CSV, and the three that the paper shows as PNG too."""
    with styled():
        figures = {"figure1": _wealth(experiment), "figure2": _final_wealth(experiment), "table1": _sharpe(experiment)}
    tables = zip(("figure1", "figure2", "table1", "beyond"), experiment, strict=True)
    writers = {folder / f"{name}.csv": table.to_csv for name, table in tables}
    writers |= {folder / f"{name}.png": partial(figure.savefig, dpi=130) for name, figure in figures.items()}
    write_together(writers)


def _wealth(experiment: Experiment) -> Figure:
    figure = Figure((11, 4.4), layout="constrained")
    figure.suptitle("Figure 1. Wealth of two investors, mean over the nine scenarios; stepsize 8/(n+20)")
    by_month, by_iteration = figure.subplots(1, 2)
    for utility, (label, colour) in _INVESTORS.items():
        wealth = experiment.wealth.xs((utility, "harmonic"))
        by_month.plot(wealth.T, color=colour, alpha=0.15, linewidth=0.8)
        by_month.plot(wealth.iloc[-1], color=colour, linewidth=2, label=label)
        by_iteration.plot(wealth.iloc[:, -1], color=colour, label=label)
    unit = "% of the initial investment"
    by_month.set(xlabel="month", ylabel=unit, title="Over time: each iteration faint, the last one bold")
    by_iteration.set(xlabel="iteration", ylabel=unit, title="Over iterations: final wealth")
    by_month.legend()
    by_iteration.legend()
    return figure


def _final_wealth(experiment: Experiment) -> Figure:
    figure = Figure((9, 4.4), layout="constrained")
    axes = figure.add_subplot(xlabel="scenario", ylabel="% of the initial investment")
    axes.set_title("Figure 2. Final wealth by scenario in the last four iterations; U1, stepsize 8/(n+20)")
    final = experiment.final_wealth.xs(("U1", "harmonic"))
    for place, (iteration, wealth) in enumerate(final.iterrows()):
        axes.bar(final.columns + 0.2 * place - 0.3, wealth, 0.2, color=COLOURS[place], label=f"iteration {iteration}")
    axes.set_xticks(final.columns)
    axes.grid(False, axis="x")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _sharpe(experiment: Experiment) -> Figure:
    figure = Figure((9, 2.6), layout="constrained")
    axes, sharpe = figure.add_subplot(), experiment.sharpe
    axes.set_title("Table 1. Sharpe ratio, a year, by scenario and stepsize rule")
    axes.axis("off")
    labels = [f"{utility}, {_STEPSIZE_FORMULAS[rule]}" for utility, rule in sharpe.index]
    cells = np.column_stack([labels, np.char.mod("%.2f", sharpe.to_numpy())]).tolist()
    header, widths = ["scenario", *map(str, sharpe.columns)], [2.2] + [1] * sharpe.shape[1]
    axes.table(cells, colLabels=header, colWidths=widths, cellLoc="center", bbox=axes.viewLim)
    return figure
