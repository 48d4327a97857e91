"""A sweep's tables as text, its warnings, and its files.

Throughout, `table` is the sweep's table of numbers: it has a row for each case, indexed by the values that were set.
"""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from ...scenarios.errors import counted, never_a_formula, some_of
from ..studies.sweep import OUTPUT, Case, labels_of, weights_of
from .report import as_text, render_page, write_folder

_COLUMNS = {  # the heading and the format of each column; money has the format None
    "expected_return": ("return a year", ".1%"),
    "volatility": ("volatility", ".1%"),
    "spending": ("spend today", None),
    "traded": ("trade today", None),
    "final_wealth_5%": ("final wealth, low", None),
    "final_wealth_mean": ("mean", None),
    "final_wealth_95%": ("high", None),
    "final_wealth_tail": ("mean of worst 5%", None),
    "chance_below_goal": ("below the goal", ".1%"),
    "certainty_equivalent": ("certainty equivalent", ".4f"),
    "gap_bp": ("gap, bp", ".2f"),
}
_LEAST_WEIGHT = 0.0005  # a smaller one would print as 0.0%


def cases_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return each case's risk and return as text. The status is shown only if some case did not converge."""
    money = ",.0f" if table.get("final_wealth_mean", pd.Series()).max() >= 1000 else ",.2f"
    columns = {} if (table["status"] == "converged").all() else {"status": table["status"].tolist()}
    for name, (heading, form) in _COLUMNS.items():
        if name in table:
            columns[heading] = [as_text(value, form or money, "-") for value in table[name]]
    for name in (name for name in table if name.startswith(OUTPUT)):
        form = ",.0f" if table[name].abs().max() >= 1000 else ",.4g"
        columns[name.removeprefix(OUTPUT)] = [as_text(value, form, "-") for value in table[name]]
    return pd.DataFrame(columns, labels_of(table))


def weights_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return today's weights as text, with a row for each asset that some case holds, largest first, and for cash."""
    weights = weights_of(table).dropna(how="all")
    sizes = weights.abs().max().drop("cash", errors="ignore").sort_values(ascending=False, kind="stable")
    held = weights.filter([*sizes.index[sizes >= _LEAST_WEIGHT], "cash"])
    text = held.map(as_text, form=".1%", missing="-")
    return text.T.rename_axis(index=f"weight, by {weights.index.name}", columns=None)


def case_warnings(table: pd.DataFrame, cases: Sequence[Case]) -> list[str]:
    """Return each warning once, and then the reason for each failure.

    A warning names the cases that gave it, unless all the solved cases did.
    """
    labels = labels_of(table)
    labels_by_warning: dict[str, list[str]] = {}
    failures = []
    for label, case in zip(labels, cases, strict=True):
        for warning in case.warnings:
            labels_by_warning.setdefault(warning, []).append(label)
        if "reason" in case.row:
            one_line = re.sub(r"\n\s*", "; ", case.row["reason"].replace(":\n ", ":")).removesuffix(".")
            failures.append(f"with {labels.name} = {label}: {one_line}")
    solved = len(cases) - len(failures)
    return [
        warning if len(affected) == solved else f"with {labels.name} = {some_of(affected)}: {warning}"
        for warning, affected in labels_by_warning.items()
    ] + failures


def write_sweep(
    table: pd.DataFrame, warnings: Sequence[str], folder: Path, report: bool, sources: Mapping[str, str]
) -> None:
    """Write a sweep's files. `sources` are the texts of the input files, by name, for the report to quote."""
    writer = partial(table.reset_index().map(never_a_formula).to_csv, index=False)
    write_folder(folder, {"sweep.csv": writer}, _page(table, warnings, sources) if report else None)


def _page(table: pd.DataFrame, warnings: Sequence[str], sources: Mapping[str, str]) -> str:
    from .study_plots import sweep_plots

    about_cases = (
        "Return and volatility are yearly, for the portfolio after today's trades. Final wealth has a 5% chance of "
        "being below the low figure, and 5% above the high one. Compare certainty equivalents only under one utility. "
        "An output's last figure is its mean at the last date that has the output."
    )
    if "final_wealth_tail" in table:
        about_cases += " Here a certainty equivalent is nested, so it cannot be compared between two risk measures."
    solved = int((table["status"] == "converged").sum())
    return render_page(
        title="How the advice changes",
        lead={"Varied": ", ".join(table.index.names), "Solved": f"{solved} of {counted(len(table), 'case')}."},
        warnings=warnings,
        first_tables=[("Risk and return", cases_table(table), about_cases)],
        figures=sweep_plots(table),
        last_tables=[("Weights after today's trades", weights_table(table), "")],
        sources=sources,
    )
