"""The commands that need no model, and so start without Pyomo."""

import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ...scenarios import InputError
from ...scenarios.errors import counted, never_a_formula
from ...scenarios.reading.cells import read_sheets
from ...scenarios.reading.hints import Hints
from ...scenarios.reading.holdings import Holdings, Universe, holdings_in
from ...scenarios.reading.market import MarketData, read_market
from ...scenarios.reading.statement import find_statement
from ..inputs.changes import parse_settings
from ..inputs.portfolio import PortfolioFile
from ..inputs.starter import write_starter
from ..runtime.storage import check_folder
from .terminal import note


def init(folder: Path, prices: list[Path], template: str, holdings: Path | None, returns: bool, **settled: Any) -> None:
    check_folder(folder)
    path = write_starter(folder, prices, _with_columns(settled), template, holdings, returns)
    check = f"  hedgetree data {shlex.quote(str(path))}\n" if holdings else ""
    solve = f"  hedgetree solve {shlex.quote(str(path))} --out {shlex.quote(str(folder / 'result'))}"
    print(f"Wrote {path}. Next:\n{check}{solve}")


def _with_columns(settled: dict[str, Any]) -> dict[str, Any]:
    """From --column value=Close, and --column shares= for none."""
    pairs = [text.partition("=") for text in settled.get("columns") or ()]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("--column takes a role and a heading, such as --column value=Close")
    others = {key: value for key, value in settled.items() if key != "columns"}
    return others | ({"columns": {role: heading or False for role, _, heading in pairs}} if pairs else {})


def data(files: list[Path], returns: bool, holdings: bool, settings: list[str] | None, **settled: Any) -> None:
    hints = Hints(**_with_columns(settled))
    if files[0].suffix.lower() == ".toml":
        if len(files) > 1 or hints != Hints() or returns:
            raise InputError("a problem file says how its data is read; give it alone, or with --set")
        _show_problem(PortfolioFile(files[0], parse_settings(settings or ())))
    elif settings:
        raise InputError("--set changes a problem file; give one, or leave it out")
    elif holdings or (not returns and _lists_holdings(files[0], hints)):
        for path in files:
            _show_holdings(path, holdings_in(path, hints, Universe()))
    else:
        _show_quotes(read_market(files, returns, hints), returns)


def _lists_holdings(path: Path, hints: Hints) -> bool:
    """Prices may have a column of values, or of shares traded, but then they have many dates."""
    try:
        with warnings.catch_warnings(action="ignore"):
            statement = find_statement(read_sheets(path, hints.sheet, hints.encoding), hints)
    except InputError:
        return False
    return statement.lists_positions


def _tell_of_quotes(found: MarketData, returns: bool) -> None:
    table, kind = found.table, "returns" if returns else "prices"
    note(f"{table.shape[1]} series of {kind}, {len(table)} dates, {table.isna().sum().sum()} values missing")
    for account in found.accounts:
        note(account)


def _show_quotes(found: MarketData, returns: bool) -> None:
    _tell_of_quotes(found, returns)
    _print(found.table)


def _show_holdings(path: Path, held: Holdings) -> None:
    note(f"{counted(len({*held.shares.index, *held.values.index}), 'position')}, and cash of {held.cash:,.2f}")
    note(f"{path}: {held.account}")
    _print(held.rows.map(never_a_formula))


def _show_problem(file: PortfolioFile) -> None:
    """Its holdings, as they are checked against its prices and valued."""
    assets, market = file.scenarios().assets, file.spec.market
    if market.prices or market.returns:
        _tell_of_quotes(file.quoted, market.returns is not None)
    prices = file.todays_prices(assets, None)
    money, cash = file.holdings(assets, prices)
    cash += file.spec.portfolio.cash
    if (listed := file.listed_holdings(assets)) is None:
        _print(pd.concat([money, pd.Series({"cash": cash})]).rename_axis("asset").to_frame("value"))
    else:
        _show_holdings(Path(file.spec.portfolio.file or ""), listed)
    note(f"Today's wealth is {money.sum() + cash:,.2f}, with cash of {cash:,.2f}, all taken to be in one currency.")


def _print(table: pd.DataFrame) -> None:
    table.to_csv(sys.stdout, float_format="%.15g", lineterminator="\n")
    sys.stdout.flush()
