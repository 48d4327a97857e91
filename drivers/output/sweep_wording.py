"""A sweep's table in plain words."""

import re
from collections.abc import Sequence

import pandas as pd

from ...scenarios.errors import some_of
from ..studies.sweep import WEIGHT, Case

_COLUMNS = {  # how each is headed and shown; None for money
    "expected_return": ("return a year", ".1%"),
    "volatility": ("volatility", ".1%"),
    "spending": ("spend today", None),
    "traded": ("trade today", None),
    "final_wealth_5%": ("final wealth, low", None),
    "final_wealth_mean": ("mean", None),
    "final_wealth_95%": ("high", None),
    "chance_below_goal": ("below the goal", ".1%"),
    "certainty_equivalent": ("certainty equivalent", ".4f"),
    "gap_bp": ("gap, bp", ".2f"),
}
_LEAST_WEIGHT = 0.0005


def labels_of(table: pd.DataFrame) -> pd.Index:
    """Each case's values, as one text."""
    labels = [", ".join(value or "unset" for value in case) for case in table.index]
    return pd.Index(labels, name=", ".join(key.split(".", 1)[-1] for key in table.index.names))


def _shown(values: pd.Series, form: str) -> list[str]:
    return ["-" if pd.isna(value) else format(value, "z" + form) for value in values]


def cases_table(table: pd.DataFrame) -> pd.DataFrame:
    money = ",.0f" if table.get("final_wealth_mean", pd.Series()).max() >= 1000 else ",.2f"
    shown = {head: _shown(table[name], form or money) for name, (head, form) in _COLUMNS.items() if name in table}
    if (table["status"] != "converged").any():
        shown = {"status": table["status"].tolist()} | shown
    return pd.DataFrame(shown, labels_of(table))


def weights_of(table: pd.DataFrame) -> pd.DataFrame:
    """(cases, assets + 1)"""
    weights = table[[name for name in table if name.startswith(WEIGHT)]].set_axis(labels_of(table))
    return weights.rename(columns=lambda name: name.removeprefix(WEIGHT))


def weights_table(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each asset that any case holds, the largest first, and then cash."""
    weights = weights_of(table).dropna(how="all")
    sizes = weights.abs().max().drop("cash", errors="ignore").sort_values(ascending=False, kind="stable")
    held = weights[[*sizes.index[sizes >= _LEAST_WEIGHT], *{"cash"} & set(weights)]]
    shown = pd.DataFrame({name: _shown(own, ".1%") for name, own in held.items()}, held.index)
    return shown.T.rename_axis(f"weight, by {held.index.name}").rename_axis(columns=None)


def case_warnings(table: pd.DataFrame, cases: Sequence[Case]) -> list[str]:
    """Each once, with the cases that it is of, unless that is all that were solved."""
    labels, solved = labels_of(table), sum("reason" not in case.row for case in cases)
    of_cases: dict[str, list[str]] = {}
    for label, case in zip(labels, cases, strict=True):
        for warning in case.warnings:
            of_cases.setdefault(warning, []).append(label)
    return [
        warning if len(own) == solved else f"with {labels.name} = {some_of(own)}: {warning}"
        for warning, own in of_cases.items()
    ]


def failures(table: pd.DataFrame) -> list[str]:
    reasons = table.get("reason", pd.Series(None, table.index)).set_axis(labels := labels_of(table)).dropna()
    lines = reasons.map(lambda reason: re.sub(r"\n\s*", "; ", reason.replace(":\n ", ":")).removesuffix("."))
    return [f"with {labels.name} = {label}: {line}" for label, line in lines.items()]
