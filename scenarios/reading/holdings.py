"""Reading a broker's export, or a user's own list, as holdings and cash, and telling the user how each row was read."""

import math
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..errors import InputError, located, nearest, some_of, warn
from ..frames import last_share_prices
from .cells import read_sheets
from .hints import Hints
from .numbers import CURRENCY_CODES, check_one_currency, currency_marks, looks_numeric
from .positions import CASH, GROUP, LEFT_OUT, LOT, NOTE, POSITION, RESTATED, Row, Universe, of_kind, read_rows
from .reconciling import check_one_date, check_repeats, check_totals, check_values, column_of_values
from .statement import Statement, find_statement
from .words import CASH_WORDS, fold

_ONE_CURRENCY = (
    "convert the prices, and take the file's values in one currency with columns = { shares = false, price = false, "
    "currency = false } under [portfolio]; or list the others in leave_out"
)
_CASH_HEADING = re.compile(rf"({CASH_WORDS.pattern})(balance|available|value|amount|held)?")
_MOST_NAMED = 12  # rows in one message


class Holdings(NamedTuple):
    """The content of a list of holdings."""

    shares: pd.Series  # by asset, for the positions that the history's prices will value
    values: pd.Series  # money by asset, for the other positions
    cash: float
    rows: pd.DataFrame  # how each line of the file was read
    account: str  # a note for the user on which columns were read and which were left out


def read_holdings(
    path: str | os.PathLike[str],
    prices: pd.DataFrame,
    *,
    names: Mapping[str, str] | None = None,
    leave_out: Collection[str] = (),
    all_held: bool = False,
    columns: Mapping[str, str | bool] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    account: str | None = None,
) -> tuple[pd.Series, float]:
    """Read a broker's export of positions, or a list of your own, and check it against itself and the prices.

    Whatever is left out, added up or taken as cash brings an `InputWarning`.

    Args:
        path: A file whose table has a column of symbols, and a column of shares or of values.
        prices: A table such as `read_prices` returns. Its columns are the assets, and its last prices value the shares.
            If there is both an adjusted and a plain close, the plain close is used.
        names: The asset for each of the file's own names, such as an ISIN; or "cash".
        leave_out: The positions to ignore, such as those with no price history.
        all_held: Whether to add up rows that look like trades, or like repeats of one another.
        columns: The headings of the "symbol", "shares", "price", "value" and "currency" columns. False in place of a
            heading means that no column has that role.
        decimal: The decimal mark, "." or ",", if the numbers are ambiguous.
        sheet: The name of the sheet to read, in a workbook.
        encoding: The encoding of a text file, such as "cp1251".
        account: The number or the name of the one account to read, as a column of the file has it.

    Returns:
        The money in each asset and the cash, which are the `holdings` and `cash` of a `Problem`.
    """
    latest = last_share_prices(prices)
    hints = Hints(decimal=decimal, columns=columns or {}, sheet=sheet, encoding=encoding, assets=list(latest.index))
    universe = Universe(hints.assets, latest.dropna().to_dict(), {}, names or {}, leave_out, all_held)
    held = holdings_in(Path(path), hints, universe, account)
    return held.values.add(held.shares * latest[held.shares.index], fill_value=0), held.cash


def holdings_in(path: Path, hints: Hints, universe: Universe, account: str | int | None = None) -> Holdings:
    """Read and check a list of holdings, and warn of every row that was not simply taken as a position."""
    with located(path):
        statement = find_statement(read_sheets(path, hints.sheet, hints.encoding), hints, universe.all_held)
        if account is not None:
            statement.keep_account(str(account))
        rows = read_rows(statement, universe, hints.decimal)
        if (column := column_of_values(statement, rows, universe.latest, hints)) is not None:
            statement.columns["value"] = column
            rows = read_rows(statement, universe, hints.decimal)
        positions, cash = of_kind(rows, POSITION), of_kind(rows, CASH)
        if not positions and not cash:
            raise InputError("no asset is listed under the header; add a row for each")
        _check_positions(positions, universe)
        if not hints.rules_out("currency"):
            check_one_currency(_currencies(statement, positions + cash, universe), _ONE_CURRENCY)
        check_values(statement, positions, universe.latest)
        check_totals(rows)
        if not universe.all_held:
            check_one_date(statement, positions)
            check_repeats(rows)
        _warn_of_rows(statement, rows, universe)
        _warn_of_cells_outside(statement, rows)
    shares = _sum_by_asset({row: row.shares for row in positions if _is_in_shares(row, universe)})
    values = _sum_by_asset({row: row.value for row in positions if not _is_in_shares(row, universe)})
    total_cash = math.fsum(row.money for row in cash if not math.isnan(row.money))
    return Holdings(shares, values, total_cash, _as_table(rows), _account(statement))


def _is_in_shares(row: Row, universe: Universe) -> bool:
    """Return whether a position is kept as shares. Shares with no price and no value are, for the caller to refuse."""
    return not math.isnan(row.shares) and (row.name in universe.latest or math.isnan(row.value))


def _sum_by_asset(amounts: dict[Row, float]) -> pd.Series:
    """Add up the amounts of each asset's rows, keeping the file's order."""
    return pd.Series(list(amounts.values()), [row.name for row in amounts], float).groupby(level=0, sort=False).sum()


def _check_positions(positions: list[Row], universe: Universe) -> None:
    """Refuse a position that has no amount, that is short where shorts are not allowed, or whose asset is unknown."""
    for row in positions:
        amount = f"line {row.line}: the amount of '{row.written}'"
        if math.isnan(row.amount):
            raise InputError(f"{amount} is missing; fill it in, or list it in leave_out")
        if row.amount < 0 and not universe.allows_shorts:
            cure = "if these are trades, export the positions; if it is a short sale, allow those in an edit"
            raise InputError(f"{amount} is negative; {cure}")
    if universe.assets is not None and (unknown := [row for row in positions if row.name not in universe]):
        first = unknown[0]
        listed = ", ".join(dict.fromkeys(f'"{row.written}"' for row in unknown[:_MOST_NAMED]))
        raise InputError(
            f"line {first.line}: unknown asset '{first.name}' ({nearest(first.name, universe.assets)}); add its "
            f'prices; or, under [portfolio], say which it is with names = {{ "{first.written}" = "..." }}, or set '
            f"leave_out = [{listed}]"
        )


def _currencies(statement: Statement, rows: list[Row], universe: Universe) -> dict[str, set[str]]:
    """Return the currency marks of the rows and of the histories that value them, keyed by where each was seen."""
    labels = [statement.labels[c] for role, c in statement.columns.items() if role in ("price", "value", "amount")]
    columns = [column for role, column in statement.columns.items() if role != "symbol"]
    marks = {}
    for row in rows:
        marks[f"'{row.written}' on line {row.line}"] = currency_marks(labels + statement.sheet.text(row.index, columns))
    marks |= {f"the cash on line {row.line}": {row.written} & CURRENCY_CODES for row in of_kind(rows, CASH)}
    priced = [row.name for row in rows if _is_in_shares(row, universe)]
    return marks | {f"the history of '{name}'": universe.currencies.get(name, set()) for name in priced}


def _warn_of_rows(statement: Statement, rows: list[Row], universe: Universe) -> None:
    """Warn of each reading of a row that is not obvious from the file. `hedgetree data` shows all the rows."""

    def with_amount(row: Row) -> str:
        name = row.written or f"line {row.line}"
        return f"{name} ({row.money:,.2f})" if row.kind == CASH or not math.isnan(row.value) else name

    filled = statement.sheet.filled()
    for treatment, treated in (
        ("taken as cash", [row for row in of_kind(rows, CASH) if row.name.lower() != "cash"]),
        ("left out of the holdings and of wealth", of_kind(rows, LEFT_OUT)),
        ("taken for lots, and not added to their summaries", of_kind(rows, LOT)),
        ("taken for the sums of the rows below them", of_kind(rows, GROUP)),
        ("not added to the other rows of cash", of_kind(rows, RESTATED)),
        ("left out for having no amount", [row for row in of_kind(rows, NOTE) if filled[row.index] > 1]),
    ):
        if treated:
            warn(f"these rows were {treatment}: {some_of(map(with_amount, treated), _MOST_NAMED)}")
    names = {row: statement.sheet.text(row.index, statement.identifiers) for row in of_kind(rows, POSITION)}
    if guessed := [row for row in names if {row.name, *universe.renamed}.isdisjoint(names[row])]:
        warn(f"holdings were matched by their names: {some_of(f'{row.written} as {row.name}' for row in guessed)}")
    if sum(row.money for row in of_kind(rows, CASH)) < 0:
        warn("the cash in the holdings is below 0, so today's sales must pay that, unless an edit allows a loan")


def _warn_of_cells_outside(statement: Statement, rows: list[Row]) -> None:
    """Warn of further tables, and of cash that stands above, below or beside the table of positions."""
    sheet, labels = statement.sheet, statement.labels
    below = [row for row in statement.outside if row > statement.rows[-1] and any(map(looks_numeric, sheet.cells[row]))]
    if below:
        warn(f"of the holdings, only the first table was read; another has rows from line {sheet.lines[below[0]]}")
    unread = {row: sheet.text(row) for row in statement.outside + [note.index for note in of_kind(rows, NOTE)]}
    beside = [column for column, label in enumerate(labels) if not label or _CASH_HEADING.fullmatch(fold(label))]
    for position in of_kind(rows, POSITION):
        cells = sheet.text(position.index)
        unread[position.index] = [text for c in beside if cells[c] for text in (labels[c], cells[c])]
    reported = []  # a column may repeat the same cash on every row
    for row, texts in sorted(unread.items()):
        if (name := _name_of_stray_cash(texts)) and texts not in reported:
            reported.append(texts)
            warn(f"'{name:.40}' on line {sheet.lines[row]} is outside the holdings' table; add it as portfolio.cash")


def _name_of_stray_cash(texts: list[str]) -> str | None:
    """Return the text that names cash in a row that also has an amount, or None.

    In a row of more than three cells the amount must follow the name, since Cash is also a type of account.
    """
    filled = list(filter(None, texts))
    for start, text in enumerate(filled):
        if CASH_WORDS.match(fold(text)) and re.search(r"\d", "".join(filled[start:] if len(filled) > 3 else filled)):
            return text
    return None


def _as_table(rows: list[Row]) -> pd.DataFrame:
    """Return a table of how each line was read, for `hedgetree data` to show."""
    table = pd.DataFrame(rows).set_index("line")[["written", "name", "kind", "shares", "price", "value"]]
    table["name"] = table["name"].where(table["kind"] == POSITION, "")
    return table.rename(columns={"written": "in the file", "name": "asset", "kind": "read as"})


def _account(statement: Statement) -> str:
    """Return a note on which columns were read, and which columns and lines were not."""
    labels, roles = statement.labels, {"symbol": statement.identifiers[0]} | statement.columns
    account = "read " + ", ".join(f"{role} from '{labels[column]}'" for role, column in roles.items())
    used = {*roles.values(), *statement.identifiers}
    if unused := [label for column, label in enumerate(labels) if label and column not in used]:
        account += f"; left out {some_of(unused, 30)}"
    if statement.outside:
        account += f"; passed over lines {some_of(statement.sheet.lines[statement.outside])}"
    return account
