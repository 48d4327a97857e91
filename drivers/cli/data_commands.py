"""The commands `init` and `data`. They need no model, and so start without Pyomo.

`app.py` declares each command's arguments. `flags` are those that say how to read a file, such as --date-order.
"""

import shlex
import sys
import warnings
from collections.abc import Sequence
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
from ..inputs.market import Market
from ..inputs.portfolio import holdings_and_cash, read_holdings_file, todays_prices
from ..inputs.problem_text import ProblemText
from ..inputs.starter import write_starter
from ..runtime.storage import check_folder
from .terminal import note


def init(
    folder: Path, template: str, returns: bool, prices: Sequence[Path] = (), holdings: Path | None = None, **flags: Any
) -> None:
    """Write a starting problem file, and print the commands to run next."""
    check_folder(folder)
    path = write_starter(folder, list(prices), _parse_columns(**flags), template, holdings, returns)
    check = f"  hedgetree data {shlex.quote(str(path))}\n" if holdings else ""
    solve = f"  hedgetree solve {shlex.quote(str(path))} --out {shlex.quote(str(folder / 'result'))}"
    print(f"Wrote {path}. Next:\n{check}{solve}")


def _parse_columns(columns: Sequence[str] = (), **other_flags: Any) -> dict[str, Any]:
    """Return the flags with each --column ROLE=HEADING parsed. An empty heading means that no column has the role."""
    pairs = [text.partition("=") for text in columns]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("--column takes a role and a heading, such as --column value=Close")
    return other_flags | ({"columns": {role: heading or False for role, _, heading in pairs}} if pairs else {})


def data(files: list[Path], returns: bool, holdings: bool, settings: Sequence[str] = (), **flags: Any) -> None:
    """Print the data as CSV on stdout, and how it was read on stderr."""
    hints = Hints(**_parse_columns(**flags))
    if files[0].suffix.lower() == ".toml":
        if len(files) > 1 or hints != Hints() or returns:
            raise InputError("a problem file says how its data is read; give it alone, or with --set")
        _show_problem(ProblemText(files[0], parse_settings(settings)))
    elif settings:
        raise InputError("--set changes a problem file; give one, or leave it out")
    elif holdings or (not returns and _lists_holdings(files[0], hints)):
        for path in files:
            _show_holdings(path, holdings_in(path, hints, Universe()))
    else:
        quotes = read_market(files, returns, hints)
        _describe_quotes(quotes, returns)
        _print_csv(quotes.table)


def _lists_holdings(path: Path, hints: Hints) -> bool:
    """Return whether a file is a list of positions, rather than a history of prices."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return find_statement(read_sheets(path, hints.sheet, hints.encoding), hints).lists_positions
    except InputError:
        return False


def _describe_quotes(quotes: MarketData, returns: bool) -> None:
    table, kind = quotes.table, "returns" if returns else "prices"
    note(f"{table.shape[1]} series of {kind}, {len(table)} dates, {table.isna().sum().sum()} values missing")
    for account in quotes.accounts:
        note(account)


def _show_holdings(path: Path, held: Holdings) -> None:
    note(f"{counted(len({*held.shares.index, *held.values.index}), 'position')}, and cash of {held.cash:,.2f}")
    note(f"{path}: {held.account}")
    _print_csv(held.rows.map(never_a_formula))


def _show_problem(file: ProblemText) -> None:
    """Print a problem file's holdings, as a solve would check and value them."""
    market = Market(file)
    assets = market.scenarios().assets
    if file.quote_paths():
        _describe_quotes(market.data, file.spec.market.returns is not None)
    prices, wealth, all_cash = todays_prices(market, assets), 0.0, 0.0
    for place, table in file.holdings.items():
        money, cash = holdings_and_cash(market, assets, prices, place)
        wealth, all_cash = wealth + money.sum() + cash, all_cash + cash
        if file.spec.accounts:
            note(f"[{'.'.join(place)}] is worth {money.sum() + cash:,.2f}:")
        if (listed := read_holdings_file(market, assets, place)) is None:
            _print_csv(pd.concat([money, pd.Series({"cash": cash})]).rename_axis("asset").to_frame("value"))
        else:
            _show_holdings(Path(table.file or ""), listed)
    note(f"Today's wealth is {wealth:,.2f}, with cash of {all_cash:,.2f}, all taken to be in one currency.")


def _print_csv(table: pd.DataFrame) -> None:
    table.to_csv(sys.stdout, float_format="%.15g", lineterminator="\n")
    sys.stdout.flush()
