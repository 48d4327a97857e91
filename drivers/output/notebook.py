"""Results as a notebook shows them."""

import html
from collections.abc import Mapping

import pandas as pd

from ..solving.answer import Answer
from ..studies.scoring import Scores
from . import backtest_wording, solve_wording

_MOST_ROWS = 30


def solve_summary(result: Answer) -> str:
    facts = solve_wording.answer(result) | solve_wording.run_facts(result)
    return _summary(
        facts,
        result.warnings,
        [solve_wording.orders_table(result), solve_wording.limits_table(result), solve_wording.states_table(result)],
    )


def backtest_summary(test: Scores) -> str:
    return _summary(backtest_wording.verdict(test), test.warnings, [backtest_wording.measures_table(test)])


def _summary(facts: Mapping[str, str], warnings: tuple[str, ...], tables: list[pd.DataFrame]) -> str:
    """A dollar sign would start a formula, unless the notebook is told to look for none."""
    cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
    lines = [*facts.items(), *(("Warning", warning) for warning in warnings)]
    rows = "".join(f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>" for name, text in lines)
    shown = [table.reset_index().to_html(index=False, border=0, max_rows=_MOST_ROWS) for table in tables if len(table)]
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{rows}</table>{"".join(shown)}</div>'
