"""The look that all pictures share."""

import html
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

BLUE, ORANGE, GREY = "#1f5fa8", "#d9701a", "#9aa3ad"
COLOURS = [BLUE, ORANGE, "#2e9464", "#c2415d", "#7d5bb5", "#3fb0c9", "#b5a020", "#8c5a3c"]
MONEY = FuncFormatter(
    lambda x, _: next(
        f"{x / u:,.4g}{s}" for u, s in ((1e9, "bn"), (1e6, "M"), (1e3, "k"), (1, "")) if abs(x) >= u or u == 1
    )
)
_STYLE = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in an asset's name is text
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        yield


def canvas(x: str, y: str, height: float = 3.2, left: float = 0.15, right: float = 0.96) -> tuple[Figure, Axes]:
    """Margins are fixed, since measuring text to fit them would take longer than drawing."""
    figure = Figure((5.2, height))
    figure.subplots_adjust(left=left, right=right, bottom=0.52 / height, top=1 - 0.32 / height)
    axes = figure.add_subplot(xlabel=x, ylabel=y)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(5))
    return figure, axes


def legend_above(axes: Axes) -> None:
    axes.legend(
        loc="lower right", bbox_to_anchor=(1.03, 0.98), ncols=5, columnspacing=0.9, handlelength=1.2, handletextpad=0.4
    )


def short(name: str) -> str:
    return name if len(name) <= 14 else name[:13] + "…"


def largest(weights: pd.DataFrame, sizes: pd.Series, most: int, rest_by: str) -> pd.DataFrame:
    """The columns of the largest assets, then the "sum" or the "mean" of the rest, then cash."""
    assets = sizes.drop("cash").sort_values(ascending=False, kind="stable")
    assets = assets[assets > 1e-6].index
    shown, rest = (assets, assets[:0]) if len(assets) <= most + 1 else (assets[:most], assets[most:])
    others = [weights[rest].agg(rest_by, axis=1).rename(f"{len(rest)} more, {rest_by}")] if len(rest) else []
    return pd.concat([weights[shown], *others, weights["cash"]], axis=1)


def allocation(weights: pd.DataFrame, x: str) -> tuple[Figure, Axes]:
    """Each row holds until the next, so the index needs one entry more than there are decisions."""
    table = largest(weights, weights.abs().mean(), len(COLOURS) - 1, "sum")
    figure, axes = canvas(x, "share of wealth", right=0.7)
    colours = [*COLOURS[: table.shape[1] - 1], "#d5d9de"]
    owned, owed = table.clip(lower=0), table.clip(upper=0)  # short sales and loans are stacked below 0
    bands = axes.stackplot(table.index, owned.to_numpy().T, colors=colours, step="post", linewidth=0)
    if owed.any(axis=None):
        axes.stackplot(table.index, owed.to_numpy().T, colors=colours, step="post", linewidth=0)
        axes.axhline(0, color="black", linewidth=0.8)
    labels = [short(name) for name in table.columns]
    axes.legend(bands[::-1], labels[::-1], loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
    axes.set(xlim=(table.index[0], table.index[-1]), ylim=(owed.sum(axis=1).min(), max(owned.sum(axis=1).max(), 1)))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure, axes


def svg(figure: Figure, name: str) -> str:
    """For use inside HTML: it scales with its box, and its text is text."""
    text = io.StringIO()
    with styled(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    box = re.search(r'viewBox="[^"]*"', text.getvalue())
    assert box is not None
    body = text.getvalue()[text.getvalue().index(">", box.end()) :]
    return f'<svg role="img" aria-label="{html.escape(name)}" {box[0]}' + re.sub(r'<g id="[^"]*"', "<g", body)
