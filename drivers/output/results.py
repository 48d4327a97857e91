"""The files that a solve writes, its report among them, and its summary in a notebook."""

import dataclasses
import json
import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import pandas as pd

from ..runtime.storage import Writer, text_writer
from ..solving.answer import Answer, all_warnings
from ..solving.outlook import Outlook
from . import solve_wording as wording
from .report import html_summary, problem_facts, render_page, write_folder
from .risk_wording import is_nested, plain_figures

_FORMAT = 1  # the version of result.json
# result.json holds these fields of the result as they are.
_PLAIN_FIELDS = (
    "status method iterations seconds ranks objective standard_error certainty_equivalent bound gap_bp value_function"
)


def write_result(
    result: Answer,
    folder: Path,
    report: bool,
    sources: Mapping[str, str] | None = None,
    information: dict[str, float | None] | None = None,
) -> None:
    """Write all the files of a solve, or on failure none.

    Args:
        result: The result of the solve.
        folder: The folder to write to.
        report: Whether to write report.html too.
        sources: The texts of the input files, by name, for the report to quote.
        information: VSS and EVPI, as `information_values` returns them.
    """
    result = dataclasses.replace(result, warnings=all_warnings(result))
    summary = {"format": _FORMAT} | {key: getattr(result, key) for key in _PLAIN_FIELDS.split()} | (information or {})
    summary["objective"] = result.objective if math.isfinite(result.objective) else None  # JSON has no −inf
    summary |= {"shadow_prices": result.shadow_prices.to_dict(), "warnings": result.warnings}
    summary |= {"first_stage": result.first_stage.to_dict(), "spending": result.spending}
    summary |= {"markov_state": result.markov_state, "chance_below_goal": result.outlook.below_goal}
    outputs = {name: None if pd.isna(value) else value for name, value in result.outputs.items()}
    summary |= {"broken": result.outlook.broken, "outputs": outputs}
    summary |= {"todays_risks": result.outlook.todays_risks["chance"].to_dict()}
    accounts, rates = result.accounts, result.outlook.marginal_rate
    summary |= {"accounts": None if accounts is None else accounts.to_dict("index")}
    summary |= {"marginal_rate": None if rates is None else rates["50%"].iloc[0]}
    summary |= {"nested_risk": plain_figures(result) if is_nested(result) else None}
    writers: dict[str, Writer | None] = {
        "orders.csv": partial(result.orders.to_csv, index=False),
        "iterations.csv": result.history.to_csv,
        "outlook.csv": _outlook_table(result.outlook).to_csv,
        "policy.csv": None if result.plan is None else result.plan.to_csv,
        "policy.npz": None if result.policy is None else result.policy.save,
        "result.json": text_writer(json.dumps(summary, indent=2, allow_nan=False) + "\n"),
    }
    write_folder(folder, writers, _page(result, sources or {}, information or {}) if report else None)


def _outlook_table(outlook: Outlook) -> pd.DataFrame:
    """Return the outlook's tables side by side, with a row for each date."""
    tables = {"wealth": outlook.wealth, "spending": outlook.spending, "weight": outlook.weights}
    tables |= {f"state {name}": table for name, table in outlook.carried.items()}
    tables |= {f"output {name}": table for name, table in outlook.outputs.items()}
    by_rate = outlook.income_by_rate
    tables |= {"marginal rate": outlook.marginal_rate}
    tables |= {"income at": None if by_rate is None else by_rate.rename(columns=lambda rate: f"{100 * rate:g}%")}
    columns = [table.add_prefix(f"{name} ") for name, table in tables.items() if table is not None]
    is_even = outlook.times.equals(outlook.times.index.to_series().astype(float))
    return pd.concat(columns if is_even else [outlook.times, *columns], axis=1)


def _page(result: Answer, sources: Mapping[str, str], information: dict[str, float | None]) -> str:
    from .solve_plots import solve_plots

    about_states = "The weights are means over all the decisions that are made in each state, up to the horizon."
    about_years = "There is a 5% chance of being below the low figure, and a 5% chance of being above the high one."
    about_fit = (
        "Each estimate is followed by its standard error. The plan takes the estimates for the truth. Where a "
        "persistent predictor moves against returns, as a dividend yield does, least squares overstates its slope."
    )
    gain = "the objective" if result.certainty_equivalent is None else "certainty equivalent"
    about_limits = f"This is the gain in {gain} from loosening each of today's limits by 1% of wealth."
    return render_page(
        title="What to trade today" if result.spending is None else "What to spend and trade today",
        lead=wording.advice_facts(result) | wording.information_facts(information),
        warnings=result.warnings,
        first_tables=[
            ("Orders", wording.orders_table(result), ""),
            ("The accounts", wording.accounts_table(result), ""),
            ("Outputs", wording.outputs_table(result), ""),
            ("The allocation in each state", wording.states_table(result), about_states),
        ],
        figures=solve_plots(result),
        last_tables=[
            ("The returns that the advice assumes", wording.returns_table(result), wording.returns_note(result)),
            ("The fitted autoregression", wording.estimates_table(result.problem.scenarios), about_fit),
            ("Year by year", wording.years_table(result), about_years),
            ("Outputs over time", wording.outputs_by_date_table(result), about_years),
            ("Binding limits", wording.limits_table(result), about_limits),
        ],
        facts=wording.run_facts(result) | problem_facts(result.problem, result.options),
        sources=sources,
    )


def solve_summary(result: Answer) -> str:
    """Return the result of a solve as a fragment of HTML, for a notebook."""
    return html_summary(wording.summary_facts(result), result.warnings, wording.summary_tables(result))
