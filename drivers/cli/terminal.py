"""Printing: results to stdout, progress and warnings to stderr."""

from __future__ import annotations

import contextlib
import io
import math
import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from ...scenarios import InputWarning

if TYPE_CHECKING:
    from ..convergence.clock import Progress

warned: dict[str, None] = {}  # the warnings so far, in order and each once


@contextlib.contextmanager
def silenced(silent: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if silent:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        yield


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def note_from_any_rank(text: str) -> None:
    """In one write, so that lines of several ranks do not run together."""
    print(f"{text}\n", end="", file=sys.__stderr__, flush=True)


def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if str(message) not in warned:
        note(f"warning: {message}")
        if issubclass(category, InputWarning):
            warned[str(message)] = None


class ProgressLog:
    """A line an iteration, but no more than four a second."""

    def __init__(self) -> None:
        self._held: Progress | None = None
        self._last = -math.inf

    def __call__(self, line: Progress) -> None:
        if self._last == -math.inf:
            note(f"{'iteration':>9} {'seconds':>8} {'value':>11} {'bound':>11} {'gap, bp':>9}  today's trades, bp")
        self._held = line
        if line.seconds - self._last >= 0.25:
            self.flush()

    def flush(self) -> None:
        if line := self._held:
            text = f"{line.iteration:9} {line.seconds:8.1f} {line.value:11.6f} {line.bound:11.6f} {line.gap_bp:9.2f}"
            test = f"  lose {line.todays_loss_bp:.3f}, limit {line.todays_limit_bp:.2g}"
            note(text.replace("nan", "  -") + test * math.isfinite(line.todays_loss_bp))
            self._held, self._last = None, line.seconds


def _print(table: Table) -> None:
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)
    with console.capture() as drawn:
        console.print(table)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()))


def show_table(frame: pd.DataFrame) -> None:
    if frame.empty:
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in frame.index.names:
        table.add_column(name, overflow="fold")
    for name in frame.columns:
        table.add_column(str(name), justify="right", overflow="fold")
    for row in frame.reset_index().itertuples(index=False):
        table.add_row(*map(str, row))
    _print(table)


def show_facts(facts: Mapping[str, str]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    for row in facts.items():
        table.add_row(*row)
    _print(table)


def formatted(frame: pd.DataFrame, forms: Mapping[str, str]) -> pd.DataFrame:
    """Missing values as dashes, and the named columns in these formats."""
    return frame.apply(lambda c: c.map(lambda v: "-" if pd.isna(v) else format(v, forms.get(str(c.name), ""))))
