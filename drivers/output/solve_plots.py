"""The pictures of a solve."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, MaxNLocator, PercentFormatter

from ...models.data import ProblemData
from ..solving.answer import Answer
from .drawing import BLUE, GREY, MONEY, ORANGE, allocation, canvas, largest, legend_above, short, styled


def solve_plots(result: Answer) -> dict[str, Figure]:
    outlook, x = result.outlook, f"{result.problem.period}s from today"
    invested = outlook.weights[outlook.weights.any(axis=1)]  # a last decision may spend everything
    with styled():
        figures = {"weights": _weights(result), "wealth": _fan(outlook.wealth, x, "wealth")}
        if outlook.spending is not None:
            figures["spending"] = _fan(outlook.spending, x, f"spending a {result.problem.period}")
            figures["spending"].axes[0].set_ylim(bottom=0)
        shown = invested if len(invested) else outlook.weights
        figures["allocation"] = allocation(shown.reindex(range(shown.index[-1] + 2)).ffill().fillna(0), x)[0]
        for name, table in outlook.carried.items():
            unit, y = (result.problem.wealth, "money") if name in outlook.money_states else (1, "in the edit's units")
            figures[f"state {name}"] = _fan(unit * table, x, y)
        return figures | {"final wealth": _final_wealth(result), "convergence": _convergence(result)}


def _weights(result: Answer) -> Figure:
    problem, after = result.problem, result.first_stage
    both = pd.DataFrame(
        [np.append(ProblemData.of(problem).held, problem.cash) / problem.wealth, after.to_numpy() / (after.sum() or 1)],
        columns=after.index,
    )
    table = largest(both, both.abs().max() + both.diff().iloc[1].abs(), 19, "mean")  # what is large, or is traded
    table = table[[*table.iloc[1, :-2].sort_values(ascending=False, kind="stable").index, *table.columns[-2:]]]
    labels, places = [short(name) for name in table.columns], np.arange(table.shape[1])
    left = 0.06 + 0.017 * max(map(len, labels))
    figure, axes = canvas("share of wealth", "", height=max(1.0 + 0.2 * len(places), 2.2), left=left)
    axes.barh(places - 0.2, table.iloc[0], 0.4, color=GREY, label="before")
    axes.barh(places + 0.2, table.iloc[1], 0.4, color=BLUE, label="after")
    axes.set_yticks(places, labels)
    axes.set_ylim(len(places) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.xaxis.set(major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1))
    legend_above(axes)
    return figure


def _fan(quantiles: pd.DataFrame, x: str, y: str) -> Figure:
    figure, axes = canvas(x, y)
    for low, high, alpha in (("5%", "95%", 0.15), ("25%", "75%", 0.35)):
        axes.fill_between(
            quantiles.index,
            quantiles[low],
            quantiles[high],
            color=BLUE,
            alpha=alpha,
            linewidth=0,
            label=f"{low} to {high}",
        )
    axes.plot(quantiles["50%"], color=BLUE, label="median")
    axes.margins(x=0)
    axes.yaxis.set_major_formatter(MONEY)
    legend_above(axes)
    return figure


def _final_wealth(result: Answer) -> Figure:
    final = result.outlook.final_wealth.sort_index()
    ends = np.quantile(final.index, [0.001, 0.999], weights=final.to_numpy(), method="inverted_cdf")
    ends += np.array([-1, 1]) * 0.005 * result.problem.wealth
    shares, edges = np.histogram(np.clip(final.index, *ends), 30, tuple(ends), weights=final.to_numpy())
    figure, axes = canvas("final wealth", "probability")
    axes.stairs(shares, edges, fill=True, color=BLUE, alpha=0.75)
    axes.axvline(result.problem.wealth, color=ORANGE, label="today's wealth")
    if result.problem.goal is not None:
        axes.axvline(result.problem.goal, color="black", linestyle="--", linewidth=1, label="goal")
    axes.xaxis.set(major_locator=AutoLocator(), major_formatter=MONEY)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend_above(axes)
    return figure


def _convergence(result: Answer) -> Figure:
    history, worth = result.history, result.certainty_equivalent
    final, size = (result.objective, 1.0) if worth is None else (worth, max(abs(worth), 1e-12))
    figure, axes = canvas("iteration", "bp from the final value")
    distances = 1e4 * (history[["bound", "value"]] - final) / size
    for column, label, colour in (("bound", "bound", ORANGE), ("value", "policy", BLUE)):
        measured = distances[column].dropna()  # an iteration without a figure would break the line
        if not measured.empty:
            axes.plot(measured, marker="o", markersize=3, color=colour, label=label)
    extent = np.nan_to_num([distances.min(axis=None), distances.max(axis=None)])
    ticks = [
        t
        for t in (0, *(sign * 10**k for k in range(6) for sign in (1, -1)))
        if min(2 * extent[0], -1) <= t <= max(2 * extent[1], 1)
    ]
    axes.set_yscale("symlog", linthresh=1)
    axes.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set(ylim=(min(2 * extent[0], -1.2), max(2 * extent[1], 1.2)), xlim=(0, 1.04 * history.index.max() + 0.5))
    axes.minorticks_off()
    legend_above(axes)
    return figure
