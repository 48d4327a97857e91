"""The pictures of a backtest and of a sweep."""

import math
from copy import copy

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, Formatter, LogLocator, MaxNLocator, PercentFormatter

from ..solving.outlook import PLAIN_TAIL
from ..studies.sweep import labels_of, weights_of
from .drawing import BLUE, COLOURS, MONEY, allocation, canvas, finished, shortened, styled

_LABELS_ACROSS_AND_UP = np.array([6, 12])  # so many labels fit beside and above each other on a frontier
_MAX_LABELS = 8  # the number of cases that can be named along an axis
_MAX_LEVEL_CHARACTERS = 30  # labels with more characters than this in all are slanted


@styled()
def backtest_plots(wealth: pd.DataFrame, weights: pd.DataFrame, differences: pd.DataFrame) -> dict[str, Figure]:
    """Return the figures of a backtest, by name. The arguments are the `Backtest`'s tables of the same names."""
    allocation_figure, axes = allocation("hedgetree's allocation", weights.reindex(wealth.index).ffill(), "")
    _label_dates(axes)
    return {
        "wealth": _wealth(wealth),
        "differences": _differences(differences.xs("certainty_equivalent", level="measure")),
        "drawdown": _policy_lines("Drawdown", wealth / wealth.cummax() - 1, "below the peak", PercentFormatter(1, 0)),
        "allocation": allocation_figure,
    }


def _wealth(wealth: pd.DataFrame) -> Figure:
    """Plot each policy's wealth. If that spans more than a factor of 10, a log scale keeps the lower lines apart."""
    figure = _policy_lines("Wealth by policy", wealth, "wealth", MONEY)
    if 0 < 10 * wealth.min(axis=None) < wealth.max(axis=None):
        axes = figure.axes[0]
        axes.set(yscale="log", ylabel="wealth, on a log scale")
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=MONEY)
        axes.minorticks_off()
    return figure


def _label_dates(axes: Axes) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=6)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _policy_lines(caption: str, table: pd.DataFrame, y_label: str, formatter: Formatter) -> Figure:
    """Plot a line over time for each policy. hedgetree's line is bold, and lies on top."""
    figure, axes = canvas(caption, "", y_label)
    for (policy, values), colour in zip(table.items(), COLOURS, strict=False):
        width, layer = (2.2, 4) if policy == "hedgetree" else (1, 3)
        axes.plot(values, color=colour, label=policy, linewidth=width, zorder=layer)
    axes.margins(x=0)
    _label_dates(axes)
    return finished(figure, formatter)


def _differences(leads: pd.DataFrame) -> Figure:
    """Plot hedgetree's lead over each other policy, with its 95% interval."""
    figure, axes = canvas("How sure the differences are", "hedgetree's lead in certainty equivalent, a year", "", 0.22)
    places = np.arange(len(leads))
    axes.hlines(places, leads["low"], leads["high"], color=BLUE, label="95% interval")
    axes.plot(leads["difference"], places, "o", color=BLUE, label="observed")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(places, [f"over {policy}" for policy in leads.index])
    axes.set_ylim(len(places) - 0.5, -0.5)
    axes.xaxis.set(major_locator=AutoLocator(), major_formatter=PercentFormatter(1))
    return finished(figure)


@styled()
def sweep_plots(table: pd.DataFrame) -> dict[str, Figure]:
    """Return the figures of a sweep, by name. They show only the cases that were solved."""
    if "final_wealth_mean" not in table:
        return {}
    table = table[table["final_wealth_mean"].notna()]
    figures = {"weights": _weights(table), "final wealth": _final_wealth(table)}
    if "volatility" in table:
        figures["frontier"] = _todays_frontier(table[table["volatility"].notna()])
    if "final_wealth_tail" in table:
        figures["final frontier"] = _final_frontier(table)
    if "spending" in table:
        figures["spending"] = _spending(table)
    return figures


def _label_cases(axes: Axes, table: pd.DataFrame) -> None:
    """Name the cases along the x axis: all of them, or evenly spaced ones if there are many."""
    labels = labels_of(table)
    places = np.arange(len(table))[:: math.ceil(len(table) / _MAX_LABELS)]
    texts = [shortened(label) for label in labels[places]]
    axes.set_xticks(places, texts)
    axes.set(xlim=(-0.5, len(table) - 0.5), xlabel=labels.name)
    axes.grid(False, axis="x")
    if len(texts) * max(map(len, texts)) > _MAX_LEVEL_CHARACTERS:
        axes.set_xticks(places, texts, rotation=25, horizontalalignment="right", size=8)
        axes.figure.subplots_adjust(bottom=0.27)


def _weights(table: pd.DataFrame) -> Figure:
    """Plot each case's weights as a stacked bar. The bars are the steps of an allocation, parted by white lines."""
    weights = weights_of(table)
    steps = pd.concat([weights, weights.tail(1)]).set_axis(np.arange(len(table) + 1) - 0.5)
    figure, axes = allocation("Weights after today's trades", steps, "")
    axes.vlines(steps.index[1:-1], *axes.get_ylim(), color="white", linewidth=min(30 / len(table), 6))
    _label_cases(axes, table)
    return figure


def _todays_frontier(table: pd.DataFrame) -> Figure:
    figure, axes = canvas("Risk and return of today's portfolio", "volatility", "expected return a year")
    _draw_frontier(axes, table[["volatility", "expected_return"]], PercentFormatter(1))
    return figure


def _final_frontier(table: pd.DataFrame) -> Figure:
    figure, axes = canvas("The frontier of final wealth", f"mean of the worst {PLAIN_TAIL:.0%}", "mean")
    _draw_frontier(axes, table[["final_wealth_tail", "final_wealth_mean"]], MONEY)
    return figure


def _draw_frontier(axes: Axes, table: pd.DataFrame, formatter: Formatter) -> None:
    """Plot each case's second column against its first. A line joins the cases if only one key was varied."""
    points = table.set_axis(labels_of(table))
    axes.plot(*points.to_numpy().T, marker="o", color=BLUE, linestyle="-" if table.index.nlevels == 1 else "none")
    # A case shares the label of the first case that is near enough for their labels to overlap.
    places = ((points - points.min()) / (points.max() - points.min() + 1e-4) * _LABELS_ACROSS_AND_UP).to_numpy()
    leaders: list[int] = []
    for case, place in enumerate(places):
        leaders.append(next((other for other in leaders if np.abs(places[other] - place).max() < 1), case))
    middle = points.iloc[:, 0].agg(["min", "max"]).mean()
    for _, group in points.groupby(np.array(leaders)):
        label = shortened(group.index[0]) + (f" and {len(group) - 1} more" if len(group) > 1 else "")
        offset, side = ((6, -11), "left") if group.iloc[:, 0].mean() <= middle else ((-6, 5), "right")
        axes.annotate(label, tuple(group.mean()), xytext=offset, textcoords="offset points", size=9, ha=side)
    axes.margins(0.18)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_locator=MaxNLocator(6, steps=[1, 2, 5, 10]), major_formatter=copy(formatter))


def _final_wealth(table: pd.DataFrame) -> Figure:
    figure, axes = canvas("Final wealth under each policy", "", "final wealth")
    places, low, high = np.arange(len(table)), table["final_wealth_5%"], table["final_wealth_95%"]
    axes.bar(places, high - low, 0.5, bottom=low, color=BLUE, alpha=0.25, label="5% to 95%")
    axes.plot(places, table["final_wealth_mean"].to_numpy(), "o", color=BLUE, label="mean")
    axes.use_sticky_edges = False
    _label_cases(axes, table)
    return finished(figure, MONEY)


def _spending(table: pd.DataFrame) -> Figure:
    figure, axes = canvas("Spending today", "", "spending today")
    axes.bar(np.arange(len(table)), table["spending"].fillna(0), 0.5, color=BLUE, alpha=0.75)
    axes.yaxis.set_major_formatter(MONEY)
    _label_cases(axes, table)
    return figure
