"""A broker's or a spreadsheet's list of what is held. Every row is accounted for."""

import math
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..errors import InputError, located, nearest, some_of, warn
from ..frames import last_share_prices
from .cells import read_sheets
from .hints import Hints
from .numbers import CURRENCY_CODES, check_one_currency, looks_numeric
from .positions import CASH, CASH_WORDS, GROUP, LEFT_OUT, LOT, NOTE, POSITION, RESTATED, Names, Row, read_rows
from .reconciling import check_one_date, check_repeats, check_totals, check_values, column_of_values
from .statement import Statement, currencies_of, find_statement
from .words import fold

_ONE_CURRENCY = (
    "convert the prices, and take the file's values in one currency with columns = { shares = false, price = false, "
    "currency = false } under [portfolio]; or list the others in leave_out"
)
_HEADS_CASH = re.compile(rf"({CASH_WORDS.pattern})(balance|available|value|amount|held)?")


class Holdings(NamedTuple):
    shares: pd.Series  # by asset, where the history has a price for them
    values: pd.Series  # money by asset, of the other rows
    cash: float
    rows: pd.DataFrame  # what each line was read as
    account: str  # which columns were read, and which were not


@dataclass(frozen=True)
class Universe:
    """What a problem knows of its assets."""

    assets: Collection[str] | None = None  # with None, any name is one
    latest: Mapping[str, float] = field(default_factory=dict)  # prices
    currencies: Mapping[str, set[str]] = field(default_factory=dict)  # the marks beside those
    renamed: Mapping[str, str] = field(default_factory=dict)  # from the file's names
    left_out: Collection[str] = ()
    all_held: bool = False  # whether no row is a trade, or repeats another
    allows_shorts: bool = True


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
) -> tuple[pd.Series, float]:
    """Read a broker's export of positions, or a list of your own, and check it against itself and the prices.

    Whatever is left out, added up or taken as cash brings an `InputWarning`.

    Args:
        path: A table with a column of symbols, and one of shares or of values.
        prices: As `read_prices` gives them. Their columns are the assets, and their last values price the shares.
            Where the file or the table has both an adjusted and a plain close, the plain one does.
        names: The asset for each of the file's own names, such as an ISIN; or "cash".
        leave_out: The positions to ignore, such as those with no price history.
        all_held: Whether to add up rows that look like trades, or like repeats of one another.
        columns: The headings of the "symbol", "shares", "price", "value" and "currency" columns; False for one to
            ignore.
        decimal: "." or ",", where the numbers leave it open.
        sheet: Its name, in a workbook.
        encoding: Of a text file, such as "cp1251".

    Returns:
        Money by asset, and cash: the `holdings` and `cash` of a `Problem`.
    """
    latest = last_share_prices(prices)
    hints = Hints(decimal=decimal, columns=columns or {}, sheet=sheet, encoding=encoding, assets=list(latest.index))
    held = holdings_in(
        Path(path), hints, Universe(hints.assets, latest.dropna().to_dict(), {}, names or {}, leave_out, all_held)
    )
    return held.values.add(held.shares * latest[held.shares.index], fill_value=0), held.cash


def holdings_in(path: Path, hints: Hints, universe: Universe) -> Holdings:
    with located(path):
        statement = find_statement(read_sheets(path, hints.sheet, hints.encoding), hints, universe.all_held)
        names = Names(universe.assets or (), universe.renamed, universe.left_out)
        rows = read_rows(statement, names, hints.decimal)
        if (column := column_of_values(statement, rows, universe.latest, hints)) is not None:
            statement = statement._replace(columns=statement.columns | {"value": column})
            rows = read_rows(statement, names, hints.decimal)
        positions, cash = ([row for row in rows if row.kind == kind] for kind in (POSITION, CASH))
        if not positions and not cash:
            raise InputError("no asset is listed under the header; add a row for each")
        _check_positions(positions, universe)
        _check_currencies(statement, [*positions, *cash], universe, hints)
        check_values(positions, _beside_prices(statement, positions), universe.latest)
        check_totals(rows)
        if not universe.all_held:
            check_one_date(statement, [row.place for row in positions], [row.name for row in positions])
            check_repeats(rows)
        _report(statement, rows, universe)
    return Holdings(
        _by_asset({row: row.shares for row in positions if _is_priced(row, universe)}),
        _by_asset({row: row.value for row in positions if not _is_priced(row, universe)}),
        math.fsum(row.money for row in cash if not math.isnan(row.money)),
        _as_read(rows),
        _account(statement),
    )


def _is_priced(row: Row, universe: Universe) -> bool:
    """Shares with neither a price nor a value stay shares, for the problem to refuse."""
    return not math.isnan(row.shares) and (row.name in universe.latest or math.isnan(row.value))


def _by_asset(amounts: dict[Row, float]) -> pd.Series:
    return pd.Series(list(amounts.values()), [row.name for row in amounts], float).groupby(level=0, sort=False).sum()


def _check_positions(positions: list[Row], universe: Universe) -> None:
    for row in positions:
        if math.isnan(row.amount):
            raise InputError(
                f"line {row.line}: the amount of '{row.written}' is missing; fill it in, or list it in leave_out"
            )
        if row.amount < 0 and not universe.allows_shorts:
            raise InputError(
                f"line {row.line}: the amount of '{row.written}' is negative; if these are trades, export the "
                "positions; if it is a short sale, allow those in an edit"
            )
    if universe.assets is not None and (unknown := [row for row in positions if row.name not in universe.assets]):
        first, listed = unknown[0], ", ".join(f'"{name}"' for name in dict.fromkeys(r.written for r in unknown[:12]))
        raise InputError(
            f"line {first.line}: unknown asset '{first.name}' ({nearest(first.name, universe.assets)}); add its "
            f'prices; or, under [portfolio], say which it is with names = {{ "{first.written}" = "..." }}, or set '
            f"leave_out = [{listed}]"
        )


def _check_currencies(statement: Statement, rows: list[Row], universe: Universe, hints: Hints) -> None:
    marks = {f"'{row.written}' on line {row.line}": currencies_of(statement, row.place) for row in rows}
    marks |= {
        f"the cash on line {row.line}": {row.written}
        for row in rows
        if row.written in CURRENCY_CODES and row.kind == CASH
    }
    if not hints.rules_out("currency"):
        priced = [row.name for row in rows if _is_priced(row, universe)]
        marks |= {f"the history of '{name}'": universe.currencies.get(name, set()) for name in priced}
        check_one_currency(marks, _ONE_CURRENCY)


def _beside_prices(statement: Statement, rows: list[Row]) -> dict[int, str]:
    columns = [statement.columns[role] for role in ("currency", "price") if role in statement.columns]
    labels = [statement.labels[column] for column in columns]
    return {row.line: " ".join([*labels, *statement.sheet.text(row.place, columns)]) for row in rows}


def _report(statement: Statement, rows: list[Row], universe: Universe) -> None:
    """Whatever is not plain from the file itself. `hedgetree data` shows the rest."""

    def with_amount(row: Row) -> str:
        name = row.written or f"line {row.line}"
        return f"{name} ({row.money:,.2f})" if row.kind == CASH or not math.isnan(row.value) else name

    def tell(what: str, own: list[Row]) -> None:
        if own:
            warn(f"{what}: {some_of(map(with_amount, own), 12)}")

    tell("taken as cash", [row for row in rows if row.kind == CASH and row.name.lower() != "cash"])
    tell("left out of the holdings and of wealth", [row for row in rows if row.kind == LEFT_OUT])
    tell("lots were not added to their summaries", [row for row in rows if row.kind == LOT])
    tell("taken for the sums of the rows below them", [row for row in rows if row.kind == GROUP])
    tell("not added to the other rows of cash", [row for row in rows if row.kind == RESTATED])
    cells = statement.sheet.cells
    tell("left out for having no amount", [r for r in rows if r.kind == NOTE and (cells[r.place] != "").sum() > 1])
    written = {row: statement.sheet.text(row.place, statement.identifiers) for row in rows if row.kind == POSITION}
    guessed = [row for row, own in written.items() if not {row.name, *universe.renamed} & set(own)]
    if guessed:
        warn(f"holdings were matched by their names: {some_of(f'{row.written} as {row.name}' for row in guessed)}")
    if sum(row.money for row in rows if row.kind == CASH) < 0:
        warn("the cash in the holdings is below 0, so today's sales must pay that, unless an edit allows a loan")
    _report_outside(statement, rows)


def _report_outside(statement: Statement, rows: list[Row]) -> None:
    """Other tables, and cash that stands above, below or beside this one."""
    sheet, labels = statement.sheet, statement.labels
    if below := [r for r in statement.outside if r > statement.rows[-1] and any(map(looks_numeric, sheet.cells[r]))]:
        warn(f"of the holdings, only the first table was read; another has rows from line {sheet.lines[below[0]]}")
    texts = {
        row: sheet.text(row, slice(None)) for row in [*statement.outside, *(r.place for r in rows if r.kind == NOTE)]
    }
    beside = [c for c, label in enumerate(labels) if not label or _HEADS_CASH.fullmatch(fold(label))]
    for row in (row.place for row in rows if row.kind == POSITION):
        texts[row] = [own for c in beside if (cell := sheet.text(row, [c])[0]) for own in (labels[c], cell)]
    told = set()
    for row, own in sorted(texts.items()):
        if (name := _name_of_stray_cash(own)) and tuple(own) not in told:
            told.add(tuple(own))  # a column may repeat it on every row
            warn(f"'{name:.40}' on line {sheet.lines[row]} is outside the holdings' table; add it as portfolio.cash")


def _name_of_stray_cash(texts: list[str]) -> str | None:
    """In a long row, its amount must follow it, since cash is also a type of account."""
    filled = list(filter(None, texts))
    for place, text in enumerate(filled):
        if CASH_WORDS.match(fold(text)) and re.search(r"\d", "".join(filled[place:] if len(filled) > 3 else filled)):
            return text
    return None


def _as_read(rows: list[Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=Row._fields).set_index("line")
    table["name"] = table["name"].where(table["kind"] == POSITION, "")
    return table.drop(columns="place").rename(columns={"written": "in the file", "name": "asset", "kind": "read as"})


def _account(statement: Statement) -> str:
    labels, roles = statement.labels, {"symbol": statement.identifiers[0]} | statement.columns
    used = {*roles.values(), *statement.identifiers}
    unused = [label for column, label in enumerate(labels) if label and column not in used]
    read = ", ".join(f"{role} from '{labels[column]}'" for role, column in roles.items())
    above = [statement.sheet.lines[row] for row in statement.outside]
    parts = [f"read {read}"]
    if unused:
        parts.append(f"left out {some_of(unused, 30)}")
    if above:
        parts.append(f"passed over lines {some_of(above)}")
    return "; ".join(parts)
