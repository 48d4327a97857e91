"""The files that a solve, a backtest, a sweep and the paper's experiment write."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from ...scenarios.errors import never_a_formula
from ..runtime.storage import Writer, text_writer, write_together
from ..solving.answer import Answer, all_warnings
from ..solving.outlook import Outlook
from ..studies.paper import Experiment
from ..studies.scoring import Scores

_FORMAT = 1
_SCALARS = (
    "status method iterations seconds ranks objective standard_error certainty_equivalent bound gap_bp value_function"
)


def write_result(
    result: Answer,
    folder: Path,
    report: bool,
    sources: Mapping[str, str] | None = None,
    information: dict[str, float | None] | None = None,
) -> None:
    """`sources` are the texts of input files, by name, for the report; `information` is VSS and EVPI."""
    result = dataclasses.replace(result, warnings=all_warnings(result))
    summary = {"format": _FORMAT} | {key: getattr(result, key) for key in _SCALARS.split()} | dict(information or {})
    summary |= {"shadow_prices": result.shadow_prices.to_dict(), "warnings": result.warnings}
    summary |= {"first_stage": result.first_stage.to_dict(), "spending": result.spending}
    summary |= {"markov_state": result.markov_state, "chance_below_goal": result.outlook.below_goal}
    summary |= {"broken": result.outlook.broken}
    writers: dict[str, Writer | None] = {
        "orders.csv": partial(result.orders.to_csv, index=False),
        "iterations.csv": result.history.to_csv,
        "outlook.csv": _outlook_table(result.outlook).to_csv,
        "policy.csv": None if result.plan is None else result.plan.to_csv,
        "policy.npz": None if result.policy is None else result.policy.save,
        "report.html": None,
        "result.json": text_writer(json.dumps(summary, indent=2, allow_nan=False) + "\n"),
    }
    if report:
        from .pages import solve_page

        writers["report.html"] = text_writer(solve_page(result, sources or {}, information or {}))
    write_together({folder / name: writer for name, writer in writers.items()})


def _outlook_table(outlook: Outlook) -> pd.DataFrame:
    """A row for each date."""
    tables = {"wealth": outlook.wealth, "spending": outlook.spending, "weight": outlook.weights}
    tables |= {f"state {name}": table for name, table in outlook.carried.items()}
    return pd.concat([table.add_prefix(f"{name} ") for name, table in tables.items() if table is not None], axis=1)


def write_backtest(test: Scores, folder: Path, report: bool, sources: Mapping[str, str] | None = None) -> None:
    tables = {
        "wealth": test.wealth,
        "weights": test.weights,
        "measures": test.measures,
        "differences": test.differences,
    }
    writers: dict[str, Writer | None] = {f"{name}.csv": table.to_csv for name, table in tables.items()}
    writers["report.html"] = None
    if report:
        from .pages import backtest_page

        writers["report.html"] = text_writer(backtest_page(test, sources or {}))
    write_together({folder / name: writer for name, writer in writers.items()})


def write_sweep(
    table: pd.DataFrame, warnings: Sequence[str], folder: Path, report: bool, sources: Mapping[str, str]
) -> None:
    flat = table.reset_index().map(never_a_formula)
    writers: dict[str, Writer | None] = {"sweep.csv": partial(flat.to_csv, index=False), "report.html": None}
    if report:
        from .pages import sweep_page

        writers["report.html"] = text_writer(sweep_page(table, warnings, sources))
    write_together({folder / name: writer for name, writer in writers.items()})


def write_experiment(experiment: Experiment, folder: Path) -> None:
    from .paper_plots import paper_plots

    tables = zip(("figure1", "figure2", "table1", "beyond"), experiment, strict=True)
    writers: dict[str, Writer] = {f"{name}.csv": table.to_csv for name, table in tables}
    writers |= {f"{name}.png": partial(figure.savefig, dpi=130) for name, figure in paper_plots(experiment).items()}
    write_together({folder / name: writer for name, writer in writers.items()})
