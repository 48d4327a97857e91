"""The pictures of a backtest."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, Formatter, LogLocator, PercentFormatter

from ..studies.scoring import Scores
from .drawing import BLUE, COLOURS, MONEY, allocation, canvas, legend_above, styled


def backtest_plots(test: Scores) -> dict[str, Figure]:
    with styled():
        figure, axes = allocation(test.weights.reindex(test.wealth.index).ffill(), "")
        _label_dates(axes)
        return {
            "wealth": _wealth(test.wealth),
            "differences": _differences(test),
            "drawdown": _lines(test.wealth / test.wealth.cummax() - 1, "below the peak", PercentFormatter(1, 0)),
            "allocation": figure,
        }


def _wealth(wealth: pd.DataFrame) -> Figure:
    """On a log scale where one policy would otherwise flatten the others."""
    figure = _lines(wealth, "wealth", MONEY)
    if 0 < 10 * wealth.min(axis=None) < wealth.max(axis=None):
        axes = figure.axes[0]
        axes.set(yscale="log", ylabel="wealth, on a log scale")
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=MONEY)
        axes.minorticks_off()
    return figure


def _label_dates(axes: Axes) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=6)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _lines(table: pd.DataFrame, label: str, formatter: Formatter) -> Figure:
    figure, axes = canvas("", label)
    for (policy, values), colour in zip(table.items(), COLOURS, strict=False):
        own = policy == "hedgetree"
        axes.plot(values, color=colour, label=policy, linewidth=2.2 if own else 1, zorder=3 + own)
    axes.margins(x=0)
    axes.yaxis.set_major_formatter(formatter)
    _label_dates(axes)
    legend_above(axes)
    return figure


def _differences(test: Scores) -> Figure:
    table = test.differences.xs("certainty_equivalent", level="measure")
    figure, axes = canvas("hedgetree's lead in certainty equivalent, a year", "", left=0.22)
    places = np.arange(len(table))
    axes.hlines(places, table["low"], table["high"], color=BLUE, label="95% interval")
    axes.plot(table["difference"], places, "o", color=BLUE, label="as it came out")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(places, [f"over {policy}" for policy in table.index])
    axes.set_ylim(len(places) - 0.5, -0.5)
    axes.xaxis.set(major_locator=AutoLocator(), major_formatter=PercentFormatter(1))
    legend_above(axes)
    return figure
