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

# For each template that needs no data: the files that it writes, each with the name of its Jinja template.
_PLANS = {
    "retirement": {"problem.toml": "retirement.toml"},
    "accounts": {"problem.toml": "accounts.toml"},
    "pension": {"problem.toml": "pension.toml", "edits.py": "pension-edits.py"},
}
_ENOUGH_RETURNS = 36  # three years of months, the usual least sample for means and covariances


def write_starter(
    folder: Path,
    prices: list[Path],
    hints: dict[str, Any],
    template: str = "portfolio",
    holdings: Path | None = None,
    returns: bool = False,
) -> Path:
    """Write a problem file that runs as it is, and any files that it needs. Return the problem file's path.

    Args:
        folder: The folder to write to. No file in it is overwritten.
        prices: The user's files of prices or returns. With none, the example data is used.
        hints: The keys of [market] that say how to read those files, such as date_order.
        template: "portfolio", "retirement", "accounts" or "pension".
        holdings: The user's file of positions.
        returns: Whether the files in `prices` hold returns.
    """
    if returns and not prices:
        raise InputError("--returns needs a file of returns, as in --returns history.csv")
    if template == "portfolio":
        writers = _portfolio_writers(folder, prices, hints, holdings, returns)
    elif template not in _PLANS:
        raise InputError(f"template '{template}' is unknown; {nearest(template, ['portfolio', *_PLANS])}")
    elif prices or hints or holdings:
        raise InputError(f"the {template} template reads no data files; leave out --template, or the files")
    else:
        writers = {name: text_writer(_template(source).render()) for name, source in _PLANS[template].items()}
    for name in writers:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose another folder, or move it away")
    write_together({folder / name: writer for name, writer in writers.items()})
    return folder / "problem.toml"


def _template(name: str) -> Template:
    return Template((files(__package__) / f"{name}.jinja").read_text("utf-8"), keep_trailing_newline=True)


def _portfolio_writers(
    folder: Path, prices: list[Path], hints: dict[str, Any], holdings: Path | None, returns: bool
) -> dict[str, Writer]:
    """Return the writers of the portfolio template. The example data is copied, but a user's files are only named."""
    writers: dict[str, Writer] = {}
    if prices:
        table = (read_returns if returns else read_prices)(prices, **hints)
        names = [_relative(path, folder) for path in prices]
    else:
        table, names = example_prices(), ["prices.csv"]
        writers = {"prices.csv": table.to_csv, "index.csv": example_prices(index=True).to_csv}
    period, history = _choose_period(table, ", ".join(map(str, prices)), returns)
    writers["problem.toml"] = text_writer(
        _template("portfolio.toml").render(
            example=not prices,
            kind="returns" if returns else "prices",
            prices=_as_toml(names if len(names) > 1 else names[0]),
            hints={key: _as_toml(value) for key, value in hints.items()},
            holdings=holdings and _as_toml(_relative(holdings, folder)),
            period=period,
            assets=[_as_toml(asset) for asset in history.columns[:2]],
        )
    )
    return writers


def _relative(path: Path, folder: Path) -> str:
    """Return a path as a problem file in `folder` should name it."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on Windows, the two are on different drives
        return path.resolve().as_posix()


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _choose_period(table: pd.DataFrame, source: str, returns: bool) -> tuple[str, pd.DataFrame]:
    """Choose the period for a table of quotes, and return it with the history of returns that it gives.

    The choice is the first of month, week, day, quarter and year to give enough returns, or else the one with most.
    """
    histories, faults = {}, []
    for period in ("month", "week", "day", "quarter", "year"):
        try:
            with warnings.catch_warnings(action="ignore"):  # a solve will give the chosen period's warnings
                histories[period] = period_returns(table, period, returns=returns)
        except InputError as error:
            faults.append(error)
    if not histories:
        raise InputError(f"{source}: {faults[0]}")
    return max(histories.items(), key=lambda item: min(len(item[1]), _ENOUGH_RETURNS))
