"""The style and the parts that all pictures share."""

import html
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, MaxNLocator, PercentFormatter

BLUE, ORANGE, GREY = "#1f5fa8", "#d9701a", "#9aa3ad"
COLOURS = [BLUE, ORANGE, "#2e9464", "#c2415d", "#7d5bb5", "#3fb0c9", "#b5a020", "#8c5a3c"]
_LONGEST_NAME = 14  # in characters
_LONGEST_LABEL = 30  # more letters would not fit beside the y axis
_LEAST_WEIGHT = 1e-6  # an asset with less is not held, but for rounding error
_STYLE = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in an asset's name is text
}


def _money(amount: float, _position: int) -> str:
    """Format an amount for an axis, such as 1.5M."""
    units = ((1e9, "bn"), (1e6, "M"), (1e3, "k"))
    size, suffix = next(((size, suffix) for size, suffix in units if abs(amount) >= size), (1, ""))
    return f"{amount / size:,.4g}{suffix}"


MONEY = FuncFormatter(_money)


@contextmanager
def styled() -> Iterator[None]:
    """Apply our style inside a `with` block or a decorated function, and leave the user's own settings alone."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        yield


def canvas(
    caption: str, x_label: str, y_label: str, left: float = 0.15, right: float = 0.96, height: float = 3.2
) -> tuple[Figure, Axes]:
    """Return an empty figure and its axes. The caption becomes the figure's label, which the report prints above it.

    `left` and `right` place the axes, as shares of the width, and `height` is in inches. The margins are fixed, since
    measuring the text to fit them would take longer than drawing.
    """
    figure = Figure((5.2, height), label=caption)
    figure.subplots_adjust(left=left, right=right, bottom=0.52 / height, top=1 - 0.32 / height)
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    return figure, axes


def finished(figure: Figure, y_format: Formatter | None = None) -> Figure:
    """Put the legend in a row above the axes, set the format of the y axis if one is given, and return the figure."""
    axes = figure.axes[0]
    if y_format is not None:
        axes.yaxis.set_major_formatter(y_format)
    spacing = {"columnspacing": 0.9, "handlelength": 1.2, "handletextpad": 0.4}
    axes.legend(loc="lower right", bbox_to_anchor=(1.03, 0.98), ncols=5, **spacing)
    return figure


def shortened(name: str, longest: int = _LONGEST_NAME) -> str:
    """Cut a long name short, so that it fits the fixed margins."""
    return name if len(name) <= longest else name[: longest - 1] + "…"


def largest_assets(weights: pd.DataFrame, sizes: pd.Series, count: int, combine: str) -> pd.DataFrame:
    """Return the columns of the `count` assets with the largest `sizes`, then one column for the rest, and then cash.

    `combine` is "sum" or "mean", and says how the rest become one column. A single asset left over keeps its own.
    """
    sizes = sizes.drop("cash").sort_values(ascending=False, kind="stable")
    assets = sizes.index[sizes > _LEAST_WEIGHT]
    if len(assets) <= count + 1:
        return weights[[*assets, "cash"]]
    rest = weights[assets[count:]].agg(combine, axis=1).rename(f"{len(assets) - count} more, {combine}")
    return pd.concat([weights[assets[:count]], rest, weights["cash"]], axis=1)


def allocation(caption: str, weights: pd.DataFrame, x_label: str) -> tuple[Figure, Axes]:
    """Plot weights as stacked steps. Each row holds until the next one, so a last row must mark where the steps end."""
    table = largest_assets(weights, weights.abs().mean(), len(COLOURS) - 1, "sum")
    figure, axes = canvas(caption, x_label, "share of wealth", right=0.68)
    colours = [*COLOURS[: table.shape[1] - 1], "#d5d9de"]  # cash is pale grey
    owned, owed = table.clip(lower=0), table.clip(upper=0)  # short sales and loans are stacked below 0
    bands = axes.stackplot(table.index, owned.to_numpy().T, colors=colours, step="post", linewidth=0)
    if owed.any(axis=None):
        axes.stackplot(table.index, owed.to_numpy().T, colors=colours, step="post", linewidth=0)
        axes.axhline(0, color="black", linewidth=0.8)
    labels = [shortened(name) for name in table.columns]
    axes.legend(bands[::-1], labels[::-1], loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
    axes.set(xlim=(table.index[0], table.index[-1]), ylim=(owed.sum(axis=1).min(), max(owned.sum(axis=1).max(), 1)))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure, axes


def fan(caption: str, quantiles: pd.DataFrame, x_label: str, y_label: str) -> Figure:
    """Plot a fan chart: the median over time, inside bands that hold 50% and 90% of the outcomes."""
    figure, axes = canvas(caption, x_label, y_label[:_LONGEST_LABEL])
    if len(quantiles) == 1:  # a single date, such as the horizon, is drawn as a bar around that date
        date = quantiles.index[0]
        quantiles = quantiles.iloc[[0, 0]].set_axis([date - 0.15, date + 0.15])
        axes.set(xlim=(date - 1, date + 1), xticks=[date])
    for low, high, alpha in (("5%", "95%", 0.15), ("25%", "75%", 0.35)):
        band = quantiles.index, quantiles[low], quantiles[high]
        axes.fill_between(*band, color=BLUE, alpha=alpha, linewidth=0, label=f"{low} to {high}")
    axes.plot(quantiles["50%"], color=BLUE, label="median")
    if not np.allclose(quantiles["mean"], quantiles["50%"], atol=0.02 * np.ptp(axes.get_ylim())):
        axes.plot(quantiles["mean"], color=ORANGE, linestyle="--", linewidth=1.2, label="mean")
    axes.margins(x=0)
    return finished(figure, MONEY)


def svg(figure: Figure, name: str) -> str:
    """Return a figure as an <svg> element for an HTML page. The element scales with its box, and keeps text as text."""
    file = io.StringIO()
    with styled(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(file, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    # Of Matplotlib's opening tag, only the viewBox is kept. The groups' ids go, since each figure has the same ones.
    view_box, body = re.split(r'(viewBox="[^"]*")[^>]*', file.getvalue(), maxsplit=1)[1:]
    return f'<svg role="img" aria-label="{html.escape(name)}" {view_box}' + re.sub(r'<g id="[^"]*"', "<g", body)
