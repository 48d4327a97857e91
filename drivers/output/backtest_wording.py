"""A backtest in plain words."""

import numpy as np
import pandas as pd

from ..studies.scoring import Scores
from .wording import shown

_ENOUGH_PERIODS = 24  # for a bootstrap
MEASURES = {  # how each is headed and shown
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


def verdict(test: Scores) -> dict[str, str]:
    wealth, measures = test.wealth, test.measures
    equivalent, own = measures["certainty_equivalent"], measures.loc["hedgetree"]
    best = equivalent.idxmax()
    lead = test.differences.xs("certainty_equivalent", level="measure")
    groups = {
        "ahead of": lead.index[lead["low"] > 0],
        "behind": lead.index[lead["high"] < 0],
        "not told apart from": lead.index[~((lead["low"] > 0) | (lead["high"] < 0))],
    }
    standing = "; ".join(f"{words} {', '.join(names)}" for words, names in groups.items() if len(names))
    period = f"From {wealth.index[0].date()} to {wealth.index[-1].date()}"
    return {
        "Outcome": f"{period}, hedgetree turned {wealth.iloc[0, 0]:,.0f} into {wealth.iloc[-1, 0]:,.0f}: "
        f"{own['return']:.1%} a year, after {own['costs_paid']:,.0f} of costs."
        + (" Wealth includes the cash flows, and the return does not." if _has_flows(test) else "")
        + (" It is all in money of the first date." if test.problem.inflation else "")
        + (" The money ran out." if wealth.iloc[-1, 0] <= 0 else "")
        + (" The test was interrupted there." if test.status == "interrupted" else ""),
        "Best": f"For this investor, {best} did best, with a certainty equivalent of {equivalent[best]:.1%} a year"
        + ("." if best == "hedgetree" else f" against hedgetree's {equivalent['hedgetree']:.1%}."),
        "How sure": f"With 95% confidence, hedgetree is {standing}."
        if len(wealth) > _ENOUGH_PERIODS
        else f"Not at all: intervals from fewer than {_ENOUGH_PERIODS} periods are too narrow to trust.",
    }


def _has_flows(test: Scores) -> bool:
    return isinstance(test.problem.cash_flows, str) or bool(np.any(test.problem.cash_flows))


def measures_table(test: Scores) -> pd.DataFrame:
    rows = {MEASURES[name][0]: [shown(v, MEASURES[name][1]) for v in column] for name, column in test.measures.items()}
    return pd.DataFrame(rows, test.measures.index).T.rename_axis("measure")


def differences_table(test: Scores) -> pd.DataFrame:
    cells: dict[str, dict[str, str]] = {}
    for (rival, name), values in test.differences.iterrows():
        heading, form = MEASURES[name]
        cells.setdefault(f"less {rival}", {})[heading] = "{} ({} to {})".format(*(shown(v, form) for v in values))
    return pd.DataFrame(cells).rename_axis("hedgetree")
