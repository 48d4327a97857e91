"""Results as a notebook shows them."""

import html
from collections.abc import Mapping

import pandas as pd

from ..solving.answer import Answer
from .solve_wording import summary_facts, summary_tables

_MAX_ROWS = 30


def solve_summary(result: Answer) -> str:
    return html_summary(summary_facts(result), result.warnings, summary_tables(result))


def html_summary(facts: Mapping[str, str], warnings: tuple[str, ...], tables: list[pd.DataFrame]) -> str:
    """Return labelled facts, warnings and tables as a fragment of HTML."""
    cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
    lines = [*facts.items(), *(("Warning", warning) for warning in warnings)]
    rows = "".join(f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>" for name, text in lines)
    shown = [table.reset_index().to_html(index=False, border=0, max_rows=_MAX_ROWS) for table in tables if len(table)]
    # These classes keep a notebook from taking a dollar sign for the start of a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{rows}</table>{"".join(shown)}</div>'
