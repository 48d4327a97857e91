"""The pictures of a plan with accounts or tax."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..solving.answer import Answer
from .drawing import COLOURS, GREY, MONEY, canvas, shortened
from .household_wording import by_account

_VISIBLE = 0.003  # a band that never has this share of the tallest bar is left out of the legend


def household_plots(result: Answer, time: str) -> dict[str, Figure]:
    """Return the figures of balances, withdrawals and income by bracket, where they apply. `time` labels the x axis."""
    outlook, figures = result.outlook, {}

    def means(figure: str) -> pd.DataFrame:
        outputs = by_account(result.problem, figure)
        return pd.DataFrame({name: outlook.outputs[output]["mean"] for name, output in outputs.items()})

    def bars(caption: str, table: pd.DataFrame, colours: list) -> Figure:
        return _stacked_bars(caption, table, outlook.times.to_numpy(), time, colours)

    if result.problem.accounts:
        figures["balances"] = bars("Mean balance of each account, after each decision", means("value"), COLOURS)
        figures["withdrawals"] = bars("Mean withdrawal from each account", means("withdrawal"), COLOURS)
    if (by_rate := outlook.income_by_rate) is not None:
        table = by_rate.rename(columns=lambda rate: f"at {100 * rate:g}%" if rate else "untaxed")
        figures["income by bracket"] = bars("Mean ordinary income, by bracket", table, [GREY, *COLOURS])
    return figures


def _stacked_bars(caption: str, table: pd.DataFrame, times: np.ndarray, x_label: str, colours: list) -> Figure:
    """Plot a bar for each period, with a band for each column. Amounts below 0 are stacked downward."""
    figure, axes = canvas(caption, x_label, "money", right=0.76)
    up, down, tallest = np.zeros(len(table)), np.zeros(len(table)), table.abs().sum(axis=1).max()
    for (name, column), colour in zip(table.items(), cycle(colours)):
        label = shortened(str(name), 10) if column.abs().max() >= _VISIBLE * tallest else None
        bottom = np.where(column < 0, down, up)
        axes.bar(times[:-1], column, 0.9 * np.diff(times), bottom, align="edge", color=colour, label=label)
        up, down = up + column.clip(lower=0), down + column.clip(upper=0)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, reverse=True)
    axes.set(xlim=(0, times[-1]), ylim=(1.05 * down.min(), 1.05 * up.max() or 1))
    axes.yaxis.set_major_formatter(MONEY)
    return figure
