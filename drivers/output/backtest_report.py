"""The result of a backtest, with its verdict, its tables and its files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...models import Problem
from ..runtime.options import Options
from .report import as_text, formatted, html_summary, problem_facts, render_page, write_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_BOOTSTRAP_PERIODS = 24  # with fewer, the bootstrap's intervals are too narrow
_MEASURES = {  # the heading and the format of each measure
    "return": ("return a year", ".1%"),
    "volatility": ("volatility", ".1%"),
    "sharpe": ("Sharpe ratio", ".2f"),
    "drawdown": ("worst drawdown", ".1%"),
    "turnover": ("turnover a year", ".0%"),
    "costs": ("costs a year", ".2%"),
    "certainty_equivalent": ("certainty equivalent a year", ".1%"),
    "costs_paid": ("costs paid", ",.0f"),
    "beta": ("beta", ".2f"),
    "jensen_alpha": ("Jensen's alpha", ".1%"),
    "treynor": ("Treynor ratio", ".3f"),
    "appraisal_ratio": ("appraisal ratio", ".2f"),
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`. In a notebook, it shows as a verdict with the measures.

    Attributes:
        status: "converged" if the test reached the last date, or else "interrupted".
        wealth: The money before trading, with a row for each date and a column for each policy.
        weights: hedgetree's weights after trading, with a row for each date.
        measures: The return, volatility, Sharpe ratio and other measures, with a row for each policy.
        differences: hedgetree's measure minus that of each other policy, with a row for each policy and measure. A 95%
            interval runs from `low` to `high`.
        warnings: Reasons to doubt the result, as sentences.
        problem: The problem at the first date.
        options: The options of each solve.
    """

    status: str
    wealth: pd.DataFrame
    weights: pd.DataFrame
    measures: pd.DataFrame
    differences: pd.DataFrame
    warnings: tuple[str, ...]
    problem: Problem
    options: Options

    def _repr_html_(self) -> str:
        return html_summary(verdict(self), self.warnings, [measures_table(self)])

    def write(self, folder: str | os.PathLike[str], report: bool = True) -> None:
        """Write the files of `hedgetree backtest`: all of them, or on failure none. Under mpiexec, call it on one rank.

        Args:
            folder: The folder to write to. It is made if it does not exist.
            report: Whether to write report.html too.
        """
        write_backtest(self, Path(folder), report, {})

    def plots(self) -> dict[str, "Figure"]:
        """Return the report's Matplotlib figures: "wealth", "differences", "drawdown" and "allocation"."""
        from .study_plots import backtest_plots

        return backtest_plots(self.wealth, self.weights, self.differences)


def verdict(test: Backtest) -> dict[str, str]:
    """Say how hedgetree did, which policy did best, and how sure that is, as sentences by label."""
    equivalents = test.measures["certainty_equivalent"]
    winner = equivalents.idxmax()
    best = f"For this investor, {winner} did best, with a certainty equivalent of {equivalents[winner]:.1%} a year"
    if winner != "hedgetree":
        best += f" against hedgetree's {equivalents['hedgetree']:.1%}"
    return {"Outcome": _outcome(test), "Best": f"{best}.", "How sure": _assurance(test)}


def _outcome(test: Backtest) -> str:
    wealth, measures, flows = test.wealth["hedgetree"], test.measures.loc["hedgetree"], test.problem.cash_flows
    remarks = {
        " Wealth includes the cash flows, and the return does not.": isinstance(flows, str) or np.any(flows),
        " All amounts are in money of the first date.": test.problem.inflation,
        " The money ran out.": wealth.iloc[-1] <= 0,
        " The test was interrupted at that date.": test.status == "interrupted",
    }
    return (
        f"From {wealth.index[0].date()} to {wealth.index[-1].date()}, hedgetree turned {wealth.iloc[0]:,.0f} into "
        f"{wealth.iloc[-1]:,.0f}: {measures['return']:.1%} a year, after {measures['costs_paid']:,.0f} of costs."
    ) + "".join(remark for remark, applies in remarks.items() if applies)


def _assurance(test: Backtest) -> str:
    """Sort the other policies by whether the 95% interval of hedgetree's lead lies above 0, below 0, or around it."""
    if len(test.wealth) <= _MIN_BOOTSTRAP_PERIODS:
        return f"Not at all: intervals from fewer than {_MIN_BOOTSTRAP_PERIODS} periods are too narrow to trust."
    lead = test.differences.xs("certainty_equivalent", level="measure")
    is_ahead, is_behind = lead["low"] > 0, lead["high"] < 0
    groups = {"ahead of": is_ahead, "behind": is_behind, "not distinguishable from": ~(is_ahead | is_behind)}
    standing = "; ".join(f"{words} {', '.join(lead.index[rows])}" for words, rows in groups.items() if rows.any())
    return f"With 95% confidence, hedgetree is {standing}."


def measures_table(test: Backtest) -> pd.DataFrame:
    """Return the measures as text, with a row for each measure and a column for each policy."""
    table = formatted(test.measures, {name: form for name, (_, form) in _MEASURES.items()}, "n/a")
    return table.rename(columns=lambda name: _MEASURES[name][0]).T.rename_axis("measure")


def differences_table(test: Backtest) -> pd.DataFrame:
    """Return the differences and their intervals as text, with a column for each of the other policies."""
    columns: dict[str, dict[str, str]] = {}
    for (rival, name), values in test.differences.iterrows():
        heading, form = _MEASURES[name]
        columns.setdefault(f"minus {rival}", {})[heading] = "{} ({} to {})".format(*(as_text(x, form) for x in values))
    return pd.DataFrame(columns).rename_axis("hedgetree")


def write_backtest(test: Backtest, folder: Path, report: bool, sources: Mapping[str, str]) -> None:
    """Write a backtest's files. `sources` are the texts of the input files, by name, for the report to quote."""
    writers = {f"{name}.csv": getattr(test, name).to_csv for name in ("wealth", "weights", "measures", "differences")}
    write_folder(folder, writers, _page(test, sources) if report else None)


def _page(test: Backtest, sources: Mapping[str, str]) -> str:
    about_policies = (
        "hedgetree is compared with four simpler policies, which pay the same costs and have the same cash flows. "
        "'hold' never trades; 'equal' rebalances to equal weights; 'myopic' optimises one period ahead; and 'forecast' "
        "plans all periods on mean returns. A certainty equivalent is the sure return that you would find as good."
    )
    about_differences = "Each difference is followed by its 95% interval, which comes from a block bootstrap."
    return render_page(
        title="Did it pay?",
        lead=verdict(test),
        warnings=test.warnings,
        first_tables=[("Measures", measures_table(test), about_policies)],
        figures=test.plots(),
        last_tables=[("Differences", differences_table(test), about_differences)],
        facts=problem_facts(test.problem, test.options),
        sources=sources,
    )
