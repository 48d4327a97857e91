"""What the reports of a solve, a backtest and a sweep share: the HTML page, a notebook's summary, and some text."""

import html
import platform
from collections.abc import Mapping
from dataclasses import is_dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.data import ProblemData
from ...models.problem import lengths_of, times_of
from ...scenarios.errors import counted, some_of
from ..runtime.options import Options
from ..runtime.storage import Writer, text_writer, write_together

_PACKAGES = ("hedgetree", "highspy", "mpi-sppy", "pyomo", "numpy", "pandas")  # a report lists their versions
_MAX_ROWS = 30  # a notebook shows no more of a table


def as_text(value: float, form: str, missing: str = "n/a") -> str:
    """Format a value. A negative number that rounds to zero loses its sign."""
    return missing if pd.isna(value) else format(value, form and "z" + form)


def formatted(table: pd.DataFrame, forms: Mapping[str, str], missing: str = "-") -> pd.DataFrame:
    """Return a table as text. `forms` has a number format for some of the columns, and the others are left plain."""
    return table.apply(lambda column: column.map(as_text, form=forms.get(column.name, ""), missing=missing))


def problem_facts(problem: Problem, options: Options) -> dict[str, str]:
    """Describe a problem and the options that it was solved with, as sentences by label."""
    scenarios, data = problem.scenarios, ProblemData.of(problem)
    sizes = f"{counted(len(problem.assets), 'asset')}, {time_span(problem, problem.periods)}"
    if np.any((lengths := lengths_of(problem)) != 1):
        sizes += f" in periods of {some_of((f'{length:g}' for length in lengths), 12)}"
    utility = f"{problem.utility!r} of {problem.of.replace('_', ' ')}"
    nested = {"Risk measure": str(problem.risk) if is_dataclass(problem.risk) else type(problem.risk).__name__}
    costs = f"buy {data.buy_cost.mean():.2%} and sell {data.sell_cost.mean():.2%} on average"
    inflation = f"; inflation is {_rate(problem.inflation)}" if problem.inflation else ""
    return {
        "Scenarios": f"{sizes}, {scenarios}" + (f"; series {some_of(scenarios.series)}" if scenarios.series else ""),
        "Utility": "none; the edits state the objective" if problem.utility is None else utility,
        **(nested if problem.risk else {}),
        "Costs": f"{costs}; cash earns {_rate(problem.risk_free)}{inflation}",
        "Options": ", ".join(f"{key} = {value}" for key, value in vars(options).items() if value is not None),
    }


def time_span(problem: Problem, date: int) -> str:
    """Return the time from today to a date in words, such as "10 years"."""
    time = times_of(problem)[date]
    return f"{time:,g} {problem.period}{'' if time == 1 else 's'}"


def _rate(rate: float | str) -> str:
    return f"the series {rate}" if isinstance(rate, str) else f"{rate:.2%} a year"


def render_page(**parts: Any) -> str:
    """Return a self-contained HTML report. The comment at the top of page.html.jinja lists the `parts`."""
    from jinja2 import Environment

    from .drawing import svg

    versions = ", ".join([*(f"{name} {version(name)}" for name in _PACKAGES), f"Python {platform.python_version()}"])
    template = Environment(autoescape=True).from_string((files(__package__) / "page.html.jinja").read_text("utf-8"))
    return template.render(svg=svg, versions=versions, **parts)


def write_folder(folder: Path, writers: Mapping[str, Writer | None], page: str | None) -> None:
    """Write some files by name, and the page as report.html. With no page, an earlier run's report is removed."""
    writers = {"report.html": None if page is None else text_writer(page), **writers}
    write_together({folder / name: writer for name, writer in writers.items()})


def html_summary(facts: Mapping[str, str], warnings: tuple[str, ...], tables: list[pd.DataFrame]) -> str:
    """Return labelled facts, warnings and tables as a fragment of HTML."""
    cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
    lines = [*facts.items(), *(("Warning", warning) for warning in warnings)]
    rows = "".join(f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>" for name, text in lines)
    shown = [table.reset_index().to_html(index=False, border=0, max_rows=_MAX_ROWS) for table in tables if len(table)]
    # These classes keep a notebook from taking a dollar sign for the start of a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{rows}</table>{"".join(shown)}</div>'
