"""The pictures of a sweep."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .drawing import BLUE, MONEY, allocation, canvas, legend_above, short, styled
from .sweep_wording import labels_of, weights_of

_LABELLED, _CHARACTERS = 8, 30  # cases, and their labels' letters, that fit along an axis


def sweep_plots(table: pd.DataFrame) -> dict[str, Figure]:
    """Of the cases that were solved."""
    if "final_wealth_mean" not in table:
        return {}
    table = table[table["final_wealth_mean"].notna()]
    with styled():
        figures = {"weights": _weights(table), "final wealth": _final_wealth(table)}
        if "volatility" in table:
            figures["frontier"] = _frontier(table[table["volatility"].notna()])
        if "spending" in table:
            figures["spending"] = _spending(table)
        return figures


def _name_cases(axes: Axes, table: pd.DataFrame) -> None:
    labels = labels_of(table)
    places = np.arange(len(table))[:: math.ceil(len(table) / _LABELLED)]
    texts = [short(label) for label in labels[places]]
    axes.set_xticks(places, texts)
    axes.set(xlim=(-0.5, len(table) - 0.5), xlabel=labels.name)
    axes.grid(False, axis="x")
    if len(texts) * max(map(len, texts)) > _CHARACTERS:
        axes.set_xticks(places, texts, rotation=25, horizontalalignment="right", size=8)
        axes.figure.subplots_adjust(bottom=0.27)


def _weights(table: pd.DataFrame) -> Figure:
    weights = weights_of(table)
    steps = pd.concat([weights, weights.tail(1)]).set_axis(np.arange(len(table) + 1) - 0.5)
    figure, axes = allocation(steps, "")
    axes.vlines(steps.index[1:-1], *axes.get_ylim(), color="white", linewidth=min(30 / len(table), 6))
    _name_cases(axes, table)
    return figure


def _frontier(table: pd.DataFrame) -> Figure:
    """Cases that fall on one spot share a label."""
    figure, axes = canvas("volatility", "expected return a year")
    points = table[["volatility", "expected_return"]].set_axis(labels_of(table))
    line = "-" if table.index.nlevels == 1 else "none"
    axes.plot(*points.to_numpy().T, marker="o", color=BLUE, linestyle=line)
    spots = ((points - points.min()) / (points.max() - points.min() + 1e-4) * [7, 12]).round()
    for _, near in points.groupby([spots[name].to_numpy() for name in spots]):
        label = short(near.index[0]) + (f" and {len(near) - 1} more" if len(near) > 1 else "")
        is_left = near["volatility"].mean() <= points["volatility"].agg(["min", "max"]).mean()
        offset, side = ((6, -11), "left") if is_left else ((-6, 5), "right")
        axes.annotate(label, tuple(near.mean()), xytext=offset, textcoords="offset points", size=9, ha=side)
    axes.margins(0.18)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_locator=MaxNLocator(6, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1))
    return figure


def _final_wealth(table: pd.DataFrame) -> Figure:
    figure, axes = canvas("", "final wealth")
    places, low, high = np.arange(len(table)), table["final_wealth_5%"], table["final_wealth_95%"]
    axes.bar(places, high - low, 0.5, bottom=low, color=BLUE, alpha=0.25, label="5% to 95%")
    axes.plot(places, table["final_wealth_mean"].to_numpy(), "o", color=BLUE, label="mean")
    axes.use_sticky_edges = False
    axes.yaxis.set_major_formatter(MONEY)
    legend_above(axes)
    _name_cases(axes, table)
    return figure


def _spending(table: pd.DataFrame) -> Figure:
    figure, axes = canvas("", "spending today")
    axes.bar(np.arange(len(table)), table["spending"].fillna(0), 0.5, color=BLUE, alpha=0.75)
    axes.yaxis.set_major_formatter(MONEY)
    _name_cases(axes, table)
    return figure
