"""The problem files that `hedgetree init` writes."""

import json
import os
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Template

from ...scenarios import InputError, example_prices, period_returns, read_prices, read_returns
from ...scenarios.errors import nearest
from ..runtime.storage import Writer, text_writer, write_together

# The templates that need no data, each with its files.
_PLANS = {
    "retirement": {"problem.toml": "retirement.toml"},
    "pension": {"problem.toml": "pension.toml", "edits.py": "pension-edits.py"},
}


def write_starter(
    folder: Path,
    prices: list[Path],
    settled: dict[str, Any],
    template: str = "portfolio",
    holdings: Path | None = None,
    returns: bool = False,
) -> Path:
    """`settled` are the keys that say how to read the files, which hold `returns` or else prices."""
    if returns and not prices:
        raise InputError("--returns needs a file of returns, as in --returns history.csv")
    if template == "portfolio":
        writers = _on_prices(folder, prices, settled, holdings, returns)
    elif template not in _PLANS:
        raise InputError(f"template '{template}' is unknown; {nearest(template, ['portfolio', *_PLANS])}")
    elif prices or settled or holdings:
        raise InputError(
            f"the {template} template rests on stated assumptions, and reads no files; leave out one of the two"
        )
    else:
        writers = {name: text_writer(_template(own).render()) for name, own in _PLANS[template].items()}
    for name in writers:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose another folder, or move it away")
    write_together({folder / name: writer for name, writer in writers.items()})
    return folder / "problem.toml"


def _template(name: str) -> Template:
    return Template((files(__package__) / f"{name}.jinja").read_text("utf-8"), keep_trailing_newline=True)


def _on_prices(
    folder: Path, prices: list[Path], settled: dict[str, Any], holdings: Path | None, returns: bool
) -> dict[str, Writer]:
    """On the example data, which is copied, or on the user's files, which stay where they are."""
    writers: dict[str, Writer] = {}
    if prices:
        table = (read_returns if returns else read_prices)(prices, **settled)
        names = [_relative(path, folder) for path in prices]
    else:
        table, names = example_prices(), ["prices.csv"]
        writers = {"prices.csv": table.to_csv, "index.csv": example_prices(index=True).to_csv}
    period, history = _longest_usable_period(table, ", ".join(map(str, prices)), returns)
    writers["problem.toml"] = text_writer(
        _template("portfolio.toml").render(
            example=not prices,
            kind="returns" if returns else "prices",
            prices=_as_toml(names if len(names) > 1 else names[0]),
            settled={key: _as_toml(value) for key, value in settled.items()},
            holdings=holdings and _as_toml(_relative(holdings, folder)),
            period=period,
            assets=[_as_toml(asset) for asset in history.columns[:2]],
        )
    )
    return writers


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on Windows, the two are on different drives
        return path.resolve().as_posix()


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_as_toml(own)}" for key, own in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _longest_usable_period(table: pd.DataFrame, source: str, returns: bool) -> tuple[str, pd.DataFrame]:
    """A month, if that leaves three years of them; otherwise whichever period leaves enough, or the most."""
    histories, faults = {}, []
    for period in ("month", "week", "day", "quarter", "year"):
        try:
            with warnings.catch_warnings(action="ignore"):  # a solve gives those of the period that is chosen
                histories[period] = period_returns(table, period, returns=returns)
        except InputError as error:
            faults.append(error)
    if not histories:
        raise InputError(f"{source}: {faults[0]}")
    return max(histories.items(), key=lambda item: min(len(item[1]), 36))
