"""The pictures of a solve."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, MaxNLocator, PercentFormatter

from ...models.problem import money_by_account
from ..solving.answer import Answer
from .drawing import (
    BLUE,
    COLOURS,
    GREY,
    MONEY,
    ORANGE,
    allocation,
    canvas,
    fan,
    finished,
    largest_assets,
    shortened,
    styled,
)
from .household_plots import household_plots
from .household_wording import shown_together

_MAX_BARS = 19  # the picture of the weights names this many assets, and gives the others one bar
_HISTOGRAM_BINS = 30


@styled()
def solve_plots(result: Answer) -> dict[str, Figure]:
    """Return the figures of a solve by name, in the report's order."""
    outlook, period = result.outlook, result.problem.period
    time = f"{period}s from today"

    def in_time(table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(index=outlook.times)

    figures = {"weights": _weights(result)} | household_plots(result, time)
    for name, table in outlook.outputs.items():
        if name not in shown_together(result.problem):
            figures[f"output {name}"] = fan(name[:1].upper() + name[1:], in_time(table), time, name)
    figures["wealth"] = fan("Wealth under the policy", in_time(outlook.wealth), time, "wealth")
    if outlook.spending is not None:
        spending = in_time(outlook.spending)
        if outlook.times.diff().iloc[-1] > 1:  # a long last period's spending goes on up to the horizon
            spending.loc[outlook.times.iloc[-1]] = spending.iloc[-1]
        figures["spending"] = fan("Spending under the policy", spending, time, f"spending a {period}")
        figures["spending"].axes[0].set_ylim(bottom=0)

    invested = outlook.weights[outlook.weights.any(axis=1)]  # the last decision may spend everything
    weights = invested if len(invested) else outlook.weights
    steps = weights.reindex(range(weights.index[-1] + 2)).ffill().fillna(0)
    figures["allocation"] = allocation("The glide path: mean allocation over time", in_time(steps), time)[0]

    for name, table in outlook.weights_by_predictor.items():
        figures[f"predictor {name}"] = _against_predictor(name, table, result)
    for name, table in outlook.carried.items():
        scale, unit = (result.problem.wealth, "money") if name in outlook.money_states else (1, "in the edit's units")
        figures[f"state {name}"] = fan(f"The state '{name}', after each decision", scale * in_time(table), time, unit)
    return figures | {"final wealth": _final_wealth(result), "convergence": _convergence(result)}


def _weights(result: Answer) -> Figure:
    """Plot the weights before and after today's trades, for the assets that are largest or are traded most."""
    problem, money = result.problem, result.first_stage
    before = money_by_account(problem).sum(axis=0) / problem.wealth
    after = money.to_numpy() / (money.sum() or 1)
    both = pd.DataFrame([before, after], ["before", "after"], money.index)
    table = largest_assets(both, both.abs().max() + np.abs(after - before), _MAX_BARS, "mean")
    is_asset = table.columns.isin(problem.assets)  # cash, and any mean of the other assets, stay at the bottom
    by_weight = table.loc["after", is_asset].sort_values(ascending=False, kind="stable").index
    table = table[[*by_weight, *table.columns[~is_asset]]]

    labels, places = [shortened(name) for name in table.columns], np.arange(table.shape[1])
    # The margin and the figure grow with the labels, which are not measured.
    left, height = 0.06 + 0.017 * max(map(len, labels)), max(1.0 + 0.2 * len(places), 2.2)
    figure, axes = canvas("Weights before and after today's trades", "share of wealth", "", left, height=height)
    axes.barh(places - 0.2, table.loc["before"], 0.4, color=GREY, label="before")
    axes.barh(places + 0.2, table.loc["after"], 0.4, color=BLUE, label="after")
    axes.set_yticks(places, labels)
    axes.set_ylim(len(places) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.xaxis.set(major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1))
    return finished(figure)


def _against_predictor(name: str, weights: pd.DataFrame, result: Answer) -> Figure:
    """Plot each of the largest assets' mean weight against a predictor, with a line at today's value."""
    table = largest_assets(weights, weights.abs().max(), len(COLOURS) - 1, "sum")
    figure, axes = canvas(f"The mean mix against {name}", name, "share of wealth", right=0.68)
    for asset, colour in zip(table, [*COLOURS[: table.shape[1] - 1], GREY], strict=True):
        axes.plot(table[asset], marker="o", markersize=3, color=colour, label=shortened(asset))
    markov = getattr(result.problem.scenarios, "markov", None)
    assert markov and markov.predictors
    axes.axvline(
        markov.predictors[name][markov.names.index(markov.today)],
        color="black",
        linestyle="--",
        linewidth=1,
        label="today",
    )
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _final_wealth(result: Answer) -> Figure:
    """Plot a histogram of final wealth. The outer 0.1% on each side is counted in the end bars."""
    distribution = result.outlook.final_wealth.sort_index()
    amounts, probabilities = distribution.index, distribution.to_numpy()
    ends = np.quantile(amounts, [0.001, 0.999], weights=probabilities, method="inverted_cdf")
    # The bars are kept wide enough to be seen on an axis that reaches today's wealth, even if the outcome is sure.
    narrowest = max(np.abs(ends - result.problem.wealth).max() / 2, 0.01 * result.problem.wealth)
    ends += np.array([-1, 1]) * max(narrowest - np.ptp(ends), 0.01 * result.problem.wealth) / 2
    heights, edges = np.histogram(np.clip(amounts, *ends), _HISTOGRAM_BINS, tuple(ends), weights=probabilities)
    figure, axes = canvas("Final wealth", "final wealth", "probability")
    axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.75)
    axes.axvline(result.problem.wealth, color=ORANGE, label="today's wealth")
    if result.problem.goal is not None:
        axes.axvline(result.problem.goal, color="black", linestyle="--", linewidth=1, label="goal")
    axes.xaxis.set(major_locator=AutoLocator(), major_formatter=MONEY)
    return finished(figure, PercentFormatter(1))


def _convergence(result: Answer) -> Figure:
    """Plot the bound and the policy's value by iteration, in basis points from the final value, on a log scale."""
    history, equivalent = result.history, result.certainty_equivalent
    caption = "Value and bound" if equivalent is None else "Value and bound, as certainty equivalents"
    final, scale = (result.objective, 1.0) if equivalent is None else (equivalent, max(abs(equivalent), 1e-12))
    figure, axes = canvas(caption, "iteration", "bp from the final value")
    distances = 1e4 * (history[["bound", "value"]] - final) / scale
    for column, label, colour in (("bound", "bound", ORANGE), ("value", "policy", BLUE)):
        measured = distances[column].dropna()  # an iteration without a number would break the line
        if not measured.empty:
            axes.plot(measured, marker="o", markersize=3, color=colour, label=label)
    bottom, top = 2 * np.nan_to_num([distances.min(axis=None), distances.max(axis=None)])
    # The scale is linear within 1 bp of the final value, and logarithmic beyond that.
    powers_of_ten = [sign * 10**power for power in range(6) for sign in (1, -1)]
    ticks = [tick for tick in (0, *powers_of_ten) if min(bottom, -1) <= tick <= max(top, 1)]
    axes.set_yscale("symlog", linthresh=1)
    axes.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set(ylim=(min(bottom, -1.2), max(top, 1.2)), xlim=(0, 1.04 * history.index.max() + 0.5))
    axes.minorticks_off()
    return finished(figure)
