"""The commands that need no model, and so start without Pyomo."""

import shlex
import sys
from pathlib import Path

from ...scenarios import read_prices, read_returns
from ..inputs.starter import write_starter
from ..runtime.storage import check_folder
from .terminal import note


def init(folder: Path, prices: list[Path], template: str, **settled: str) -> None:
    check_folder(folder)
    path = write_starter(folder, prices, settled, template)
    print(
        f"Wrote {path}. Next:\n  hedgetree solve {shlex.quote(str(path))} --out {shlex.quote(str(folder / 'result'))}"
    )


def data(files: list[Path], returns: bool, **settled: str) -> None:
    table = (read_returns if returns else read_prices)(files, **settled)
    kind, missing = "returns" if returns else "prices", table.isna().sum().sum()
    note(f"{table.shape[1]} series of {kind}, {len(table)} dates, {missing} values missing")
    table.to_csv(sys.stdout, float_format="%.15g", lineterminator="\n")
