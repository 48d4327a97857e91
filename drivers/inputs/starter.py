"""The problem file that `hedgetree init` writes."""

import json
import os
import warnings
from importlib.resources import files
from pathlib import Path

import pandas as pd
from jinja2 import Template

from ...scenarios import InputError, example_prices, period_returns, read_prices
from ..runtime.storage import Writer, text_writer, write_together


def write_starter(folder: Path, prices: list[Path], settled: dict[str, str]) -> Path:
    """On the example data, which is copied, or on the user's files, which stay where they are."""
    writers: dict[str, Writer] = {}
    if prices:
        table = read_prices(prices, **settled)
        names = [Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix() for path in prices]
    else:
        table, names = example_prices(), ["prices.csv"]
        writers = {"prices.csv": table.to_csv, "index.csv": example_prices(index=True).to_csv}
    period, history = _longest_usable_period(table, ", ".join(map(str, prices)))
    template = Template((files(__package__) / "problem.toml.jinja").read_text("utf-8"), keep_trailing_newline=True)
    writers["problem.toml"] = text_writer(
        template.render(
            example=not prices,
            prices=json.dumps(names if len(names) > 1 else names[0], ensure_ascii=False),
            settled=settled,
            period=period,
            assets=[json.dumps(asset, ensure_ascii=False) for asset in history.columns[:2]],
            short=len(history) < 3 * history.shape[1],
        )
    )
    for name in writers:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose another folder, or move it away")
    write_together({folder / name: writer for name, writer in writers.items()})
    return folder / "problem.toml"


def _longest_usable_period(table: pd.DataFrame, source: str) -> tuple[str, pd.DataFrame]:
    """A month, if that leaves three years of them; otherwise whichever period leaves enough, or the most."""
    histories, faults = {}, []
    for period in ("month", "week", "day", "quarter", "year"):
        try:
            with warnings.catch_warnings(action="ignore"):  # a solve gives those of the period that is chosen
                histories[period] = period_returns(table, period)
        except InputError as error:
            faults.append(error)
    if not histories:
        raise InputError(f"{source}: {faults[0]}")
    return max(histories.items(), key=lambda item: min(len(item[1]), 36))
