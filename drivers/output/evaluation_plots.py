"""The pictures of an evaluation."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, MaxNLocator, PercentFormatter

from ..evaluation.scores import SOLVED
from ..evaluation.study import Findings
from ..solving.outlook import QUANTILES
from ..studies.sweep import OUTPUT, WEIGHT
from .drawing import BLUE, COLOURS, MONEY, ORANGE, canvas, fan, finished, largest_assets, shortened, styled
from .household_wording import shown_together

_LONGEST_RULE = 18  # characters
_MOST_ASSETS = 11
_OUTLIER = 30  # a rule that is so many times as far behind as the median rule is drawn as an arrow


@styled()
def evaluation_plots(found: Findings) -> dict[str, Figure]:
    """Return the figures of an evaluation by name, in the report's order."""
    figures = {"behind": _behind(found.table.drop(SOLVED))} if found.table["behind_bp"].notna().sum() > 1 else {}
    figures["final wealth"] = _final_wealth(found.paths)
    time = f"{found.problem.period}s from today"
    if found.table["broken"].any():
        figures["broken"] = _broken(found.paths, time)
    if found.seeds is not None:
        figures["seeds"] = _seeds(found.seeds)
    by_time = found.paths.loc[SOLVED].groupby("time")
    for column in found.paths.filter(regex=f"^({OUTPUT}|wealth$|spending$)"):
        quantiles = by_time[column].quantile(list(QUANTILES)).unstack().rename(columns="{:.0%}".format)
        name = column.removeprefix(OUTPUT)
        table = quantiles.assign(mean=by_time[column].mean()).dropna()
        if len(table) and (name not in shown_together(found.problem) or name.endswith(" value")):
            figures[column] = fan(f"{name[:1].upper()}{name[1:]} under hedgetree, on these paths", table, time, name)
    return figures


def _rows(caption: str, x_label: str, labels: list[str]) -> tuple[Figure, Axes, np.ndarray]:
    """Return a figure with a row for each label, from the top down, and the places of those rows."""
    left, places = 0.06 + 0.016 * max(map(len, labels)), np.arange(len(labels))
    figure, axes = canvas(caption, x_label, "", left, height=max(1.0 + 0.3 * len(labels), 2.2))
    axes.set_yticks(places, labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.xaxis.set_major_locator(AutoLocator())
    return figure, axes, places


def _behind(rivals: pd.DataFrame) -> Figure:
    """Plot how far each rule is behind. One that is far off the scale of the others gets an arrow and its figure."""
    names = [shortened(name, _LONGEST_RULE) for name in rivals.index]
    figure, axes, places = _rows("How far each rule is behind hedgetree", "basis points behind", names)
    behind, size = rivals["behind_bp"], rivals[["behind_bp", "behind_high"]].abs().max(axis=1)
    is_shown = ((size <= _OUTLIER * max(size.median(), 1)) & (rivals["objective"] > -np.inf)).to_numpy()
    axes.hlines(
        places[is_shown], rivals["behind_low"][is_shown], rivals["behind_high"][is_shown], BLUE, label="95% interval"
    )
    axes.plot(behind[is_shown], places[is_shown], "o", color=BLUE, label="observed")
    axes.axvline(0, color="black", linewidth=0.8)
    for place in places[~is_shown]:
        text = "ruined" if rivals["objective"].iloc[place] == -np.inf else f"{behind.iloc[place]:,.0f}"
        axes.annotate(f"{text} →", (1, place), xycoords=axes.get_yaxis_transform(), ha="right", va="center", color=BLUE)
    return finished(figure)


def _final_wealth(paths: pd.DataFrame) -> Figure:
    final = paths.xs(paths.index.get_level_values("period").max(), level="period")["wealth"].groupby("rule", sort=False)
    names = [shortened(name, _LONGEST_RULE) for name in final.mean().index]
    figure, axes, places = _rows("Final wealth under each rule", "final wealth", names)
    for low, high, alpha in ((0.05, 0.95, 0.15), (0.25, 0.75, 0.35)):
        start, width = final.quantile(low), final.quantile(high) - final.quantile(low)
        axes.barh(places, width, 0.55, start, color=BLUE, alpha=alpha, label=f"{low:.0%} to {high:.0%}")
    axes.plot(final.median(), places, "|", color=BLUE, markersize=13, markeredgewidth=2, label="median")
    axes.plot(final.min(), places, "x", color=ORANGE, label="worst")
    axes.use_sticky_edges = False
    axes.xaxis.set(major_locator=MaxNLocator(5), major_formatter=MONEY)
    return finished(figure)


def _broken(paths: pd.DataFrame, time: str) -> Figure:
    """Plot the share of paths on which each rule has broken a limit by the end of each period."""
    figure, axes = canvas("Paths on which a limit has been broken", time, "share of paths", right=0.68)
    so_far = (
        (paths["broken"] != "")
        .groupby(["rule", "path"], sort=False)
        .cummax()
        .groupby(["rule", "period"], sort=False)
        .mean()
    )
    times = paths["time"].groupby("period").first().to_numpy()
    for number, (rule, shares) in enumerate(so_far.groupby("rule", sort=False)):
        style = {"linewidth": 2.2, "zorder": 4} if rule == SOLVED else {"linewidth": 1}
        by_end = np.r_[0, shares.iloc[:-2], shares.iloc[-1]]  # the horizon's own limits count in the last period
        axes.plot(times, by_end, color=COLOURS[number % len(COLOURS)], label=shortened(str(rule), 16), **style)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
    axes.margins(x=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _seeds(seeds: pd.DataFrame) -> Figure:
    weights = seeds.filter(regex=f"^{WEIGHT}").dropna().rename(columns=lambda name: name.removeprefix(WEIGHT))
    table = largest_assets(weights, weights.abs().max(), _MOST_ASSETS, "sum")
    figure, axes, places = _rows("Today's weights, by seed", "share of wealth", list(map(shortened, table.columns)))
    axes.hlines(places, table.min(), table.max(), ORANGE, label="range")
    axes.plot(table.to_numpy().ravel(), np.tile(places, len(table)), "o", color=BLUE, alpha=0.5, label="a seed")
    axes.xaxis.set(major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1))
    return finished(figure)
