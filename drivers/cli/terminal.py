"""Printing to the terminal. Results go to stdout, and progress and warnings go to stderr."""

import math
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from ...scenarios import InputWarning

if TYPE_CHECKING:
    from ..convergence.clock import Progress

warned: list[str] = []  # the warnings about input that have been printed, in order
_SECONDS_BETWEEN_LINES = 0.25
_BAR_WIDTH = 40  # characters


def note(text: str) -> None:
    """Print a line of progress or a remark, apart from the results."""
    print(text, file=sys.stderr, flush=True)


def note_from_any_rank(text: str) -> None:
    """Print a line even from a silenced rank. One write keeps the lines of several ranks from running together."""
    print(f"{text}\n", end="", file=sys.__stderr__, flush=True)


def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """Print a warning as one line, in place of `warnings.showwarning`. A warning about input is printed only once."""
    if str(message) not in warned:
        note(f"warning: {message}")
        if issubclass(category, InputWarning):
            warned.append(str(message))


class ProgressLog:
    """The log of a solve. It prints a line for each iteration, but skips lines that come too fast to read."""

    def __init__(self) -> None:
        self._unprinted: Progress | None = None
        self._printed_at = -math.inf

    def __call__(self, line: "Progress") -> None:
        if self._printed_at == -math.inf:
            note(f"{'iteration':>9} {'seconds':>8} {'value':>11} {'bound':>11} {'gap, bp':>9}  today's trades, bp")
        self._unprinted = line
        if line.seconds - self._printed_at >= _SECONDS_BETWEEN_LINES:
            self.flush()

    def flush(self) -> None:
        """Print the latest line, unless it has been printed."""
        if line := self._unprinted:
            text = f"{line.iteration:9} {line.seconds:8.1f} {line.value:11.6f} {line.bound:11.6f} {line.gap_bp:9.2f}"
            test = f"  lose {line.todays_loss_bp:.3f}, limit {line.todays_limit_bp:.2g}"
            note(text.replace("nan", "  -") + (test if math.isfinite(line.todays_loss_bp) else ""))
            self._unprinted, self._printed_at = None, line.seconds


class ProgressBar:
    """A bar that fills as steps are done. Where stderr is no terminal, a line is printed for each fifth instead."""

    def __init__(self, title: str) -> None:
        self._title, self._shown = title, 0

    def __call__(self, done: int, total: int) -> None:
        is_terminal = sys.stderr.isatty()
        marks = _BAR_WIDTH if is_terminal else 5
        if (filled := marks * done // total) > self._shown:
            self._shown, bar = filled, "#" * (_BAR_WIDTH * filled // marks)
            end = "\r" if is_terminal and done < total else "\n"
            print(f"{self._title} [{bar:{_BAR_WIDTH}}] {done / total:4.0%}", end=end, file=sys.stderr, flush=True)


def show(*frames: pd.DataFrame, facts: Mapping[str, str] | None = None) -> None:
    """Print each table that is not empty, and then any facts, each beside its label."""
    for frame in frames:
        if frame.empty:
            continue
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for name in frame.index.names:
            table.add_column(name, overflow="fold")
        for name in frame.columns:
            table.add_column(str(name), justify="right", overflow="fold")
        for row in frame.reset_index().itertuples(index=False):
            table.add_row(*map(str, row))
        _print(table)
    if facts:
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="bold")
        for label, text in facts.items():
            grid.add_row(label, text)
        _print(grid)


def _print(table: Table) -> None:
    """Print a table without markup or trailing spaces. Output to a file or a pipe gets wide lines."""
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)
    with console.capture() as drawn:
        console.print(table)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()))
