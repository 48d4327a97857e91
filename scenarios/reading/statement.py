"""Finding the table of positions in a broker's export, and the columns of its names, shares, prices and values."""

import re

from ..errors import InputError, nearest, some_of, warn
from . import words
from .cells import HEADER_ROWS, Sheet
from .dates import is_date
from .hints import Hints
from .numbers import CURRENCY_CODES, currency_marks, looks_numeric
from .reshaping import open_positions
from .words import fold

ROLES = ("symbol", "shares", "price", "value", "currency")  # the roles for which a user may name a column
ALL_HELD = "if every row is held, set all_held = true under [portfolio]"
_DEEPEST_HEADER = 200  # rows, since a broker may put long summaries above the positions
_RANKINGS = {"shares": words.SHARES, "price": words.SHARE_PRICE, "value": words.MONEY, "amount": words.AMOUNT}
_SIZE_HEADINGS = {*words.SHARES, *words.MONEY, *words.AMOUNT}  # these say how much is held
_BUY = "buy|bought|bot|purchase|kauf|achat|koop|compra|acquisto|köp|покупка|买入|買付"
_SELL = "sell|sold|sld|sale|verkauf|vente|verkoop|venta|vendita|sälj|продажа|卖出|売却"
_SIDES = [re.compile(rf"(?i)(you |market |limit )?({verbs})\b|{verbs[0]}$") for verbs in (_BUY, _SELL)]  # or B and S
_OPINION = re.compile("rating|analyst|consensus|recommend|advice|signal|note|comment|descr|name|class")
_CURRENCY_AFTER = re.compile(rf"(\s(in|en|em|i))?\s({'|'.join(CURRENCY_CODES)})$")
_IN_THOUSANDS = re.compile(
    r"(?i)000s?\)|\b(thousands?|[mb]illions?|mn|mm|mln|bn|mio|tsd|тыс|млн|[kmt](usd|eur|gbp|chf|sek))\b|"
    r"(\(|[$€£] ?|\b[a-z]{3} )[km]\b|\b[km] ?[$€£]|[千万萬]"
)
_TITLE_IN_THOUSANDS = re.compile(r"\bin (\S+ )?(thousands|[mb]illions|mio|tsd|teur)\b|\([$€£']*000s?\)", re.IGNORECASE)
_ACCOUNT = re.compile("account|acct|konto|depot|compte|cuenta|conto|rekening")
_OF_ANOTHER_SECURITY = re.compile("underlying|issuer|parent|benchmark|basiswert|emittent|sousjacent|emetteur")


class Statement:
    """The table of positions whose header is row `top` of a sheet.

    Attributes:
        labels: The heading of each column.
        rows: The rows of the table, below the header.
        outside: The rows of titles and of other tables.
        columns: The column for each role that the table has. The role "amount" may be either money or shares.
        name_columns: The columns whose headings say that they name a position, best first.
        identifiers: The columns in which a position's name is looked for, best first.
    """

    def __init__(self, sheet: Sheet, top: int, hints: Hints) -> None:
        self.sheet, self.labels, self._hints = sheet, sheet.text(top), hints
        self._folded = [fold(label) for label in self.labels]
        self.rows = self._rows_under(top)
        other_rows = sorted(set(range(len(sheet.cells))) - set(self.rows))
        self.outside = [row for row in other_rows if sheet.text(row) != self.labels]
        self.columns = self._find_roles()
        name_headings = dict.fromkeys(words.SYMBOL + words.NAME)
        self.name_columns = [self._folded.index(word) for word in name_headings if word in self._folded]
        self.identifiers = [self.columns["symbol"]] if "symbol" in self.columns else self._find_identifiers()

    def texts(self, column: int) -> list[str]:
        """Return a column's cells in the table's rows, as text."""
        return self.sheet.text(self.rows, column)

    def keep_account(self, account: str) -> None:
        """Leave out the rows of all other accounts than the one with this number or name."""
        others = [column for column in range(len(self.labels)) if column not in self.columns.values()]
        columns = [column for column in others if _ACCOUNT.search(self._folded[column])] or others
        cells = {row: self.sheet.text(row, columns) for row in self.rows if self.sheet.filled()[row] > 1}
        if not (rows := [row for row, texts in cells.items() if account.casefold() in map(str.casefold, texts)]):
            if columns is others:
                raise InputError(f"no column says which rows are of the account '{account}'; export that account alone")
            known = dict.fromkeys(text for texts in cells.values() for text in texts if text)
            raise InputError(f"no row is of the account '{account}'; {nearest(account, known)}")
        self.rows = rows

    def _rows_under(self, top: int) -> list[int]:
        """Return the rows down to the header of another table. Repeats of this table's header are skipped."""
        rows: list[int] = []
        for row in range(top + 1, len(self.sheet.cells)):
            if (texts := self.sheet.text(row)) == self.labels:
                continue
            has_data = any(looks_numeric(text) or text in self._hints.assets for text in texts)
            follows_blank_line = bool(rows) and self.sheet.lines[row] > self.sheet.lines[row - 1] + 1
            has_headings = sum(fold(text) in words.KEYWORDS for text in texts) > 1
            if sum(map(bool, texts)) > 1 and not has_data and (follows_blank_line or has_headings):
                break
            rows.append(row)
        return rows

    def _find_roles(self) -> dict[str, int]:
        """Return the column for each role: the column that the user names, or else the one whose heading ranks best."""
        labels, hints, cells = self.labels, self._hints, self.sheet.cells[self.rows]
        bare = list(map(_bare_heading, labels))
        numeric = [column for column in range(len(labels)) if any(map(looks_numeric, cells[:, column]))]
        if not any(bare[column] in _SIZE_HEADINGS for column in numeric):
            numeric = list(range(len(labels)))  # so that a later error names the cell that is not a number
        columns = {}
        for role, ranking in _RANKINGS.items():
            if ranked := [column for word in ranking for column in numeric if bare[column] == word]:
                columns[role] = ranked[0]
        if "shares" in columns and currency_marks([labels[columns["shares"]], *cells[:, columns["shares"]]]):
            columns.setdefault("value", columns.pop("shares"))  # a position in dollars is a value
        for column, heading in enumerate(self._folded):
            # Some brokers give the column of currency codes the heading of the next column.
            if heading in words.CURRENCY or (self.rows and CURRENCY_CODES.issuperset(cells[:, column])):
                columns["currency"] = column

        stated = {role: words.column_named(role, name, labels) for role in ROLES if (name := hints.heading(role))}
        columns = {role: c for role, c in columns.items() if role not in hints.columns and c not in stated.values()}
        columns |= stated
        if hints.rules_out("shares") and "amount" in columns:
            columns.setdefault("value", columns.pop("amount"))
        return columns

    def _find_identifiers(self) -> list[int]:
        """Return the columns that are headed as names, and then the column that holds the most known assets."""
        headed = self.name_columns
        free = [column for column in range(len(self.labels)) if column not in self.columns.values()]
        if headed:  # an option or a bond must not be taken for the stock that it refers to
            free = [column for column in free if not _OF_ANOTHER_SECURITY.search(self._folded[column])]
        known = {column: sum(text in self._hints.assets for text in self.texts(column)) for column in free}
        best = max(free, key=lambda column: (known[column], column in headed), default=0)
        return [*headed, best] if known.get(best) and best not in headed else headed or free[:1] or [0]

    @property
    def lists_positions(self) -> bool:
        """Whether the table is surely not a history of prices, which would have dates."""
        has_dates = any(is_date(text) for row in self.rows[:_DEEPEST_HEADER] for text in self.sheet.text(row))
        has_names_and_shares = "shares" in self.columns and bool(self.name_columns)
        return has_names_and_shares or not (has_dates or any(heading in words.DATE for heading in self._folded))

    def lists_trades(self) -> bool:
        """Return whether the table lists trades or realized gains. Purchases beside today's prices are held lots."""
        has_buys = has_sells = False
        for column, heading in enumerate(self._folded):
            texts = self.texts(column)
            folded = set(map(fold, texts))
            has_sale_details = heading in words.OF_A_SALE and re.search("[1-9]", "".join(texts))
            if has_sale_details or (heading in ("status", "positionstatus") and folded & {"closed", "sold"}):
                return True
            is_opinion = _OPINION.search(heading) or "hold" in folded  # analysts say buy and sell too
            buys, sells = (sum(bool(side.match(text)) for text in texts) for side in _SIDES)
            if column not in self.identifiers and not is_opinion and 3 * (buys + sells) > len(texts):
                has_buys, has_sells = has_buys or buys > 0, has_sells or sells > 0
        has_todays_prices = any(heading.startswith(("current", "market", "last")) for heading in self._folded)
        has_trade_headings = any(heading in words.OF_TRADES for heading in self._folded)
        return has_sells or ((has_buys or has_trade_headings) and not has_todays_prices)

    def check_sizes_are_clear(self) -> None:
        """Refuse headings that leave open how much is held, unless the user has named the column to read."""
        role = next((role for role in ("shares", "value", "amount") if role in self.columns), None)
        if role is None:
            raise InputError("the setting columns leaves neither shares nor values; name one of them")
        if role in self._hints.columns:
            return
        label = self.labels[self.columns[role]]
        if len(alike := [other for other in self.labels if _bare_heading(other) == _bare_heading(label)]) > 1:
            raise InputError(
                f"several columns may be what is held: {some_of(alike)}; put all positions under one, or choose with "
                f'columns = {{ {"shares" if role == "shares" else "value"} = "{label}" }} under [portfolio]'
            )
        if _IN_THOUSANDS.search(label):
            raise InputError(f"column '{label}' is not in whole money; multiply it out, and head it Value")
        titles = map(str, self.sheet.cells[self.sheet.filled() == 1].flat)  # and footnotes
        if role != "shares" and (title := next(filter(_TITLE_IN_THOUSANDS.search, titles), None)):
            raise InputError(f"by '{title:.60}', '{label}' is not in whole money; multiply it out and delete that line")
        has_price = "price" in self.columns or any(re.search("cost|price|paid", heading) for heading in self._folded)
        if role == "amount" and has_price:
            raise InputError(
                f"beside a price, '{label}' may be money or shares; set columns = {{ shares = \"{label}\" }} or "
                f'{{ value = "{label}" }} under [portfolio]'
            )


def find_statement(sheets: list[Sheet], hints: Hints, all_held: bool = False) -> Statement:
    """Return the first table of positions that has rows and a heading for their names, or else the first of any kind.

    Tables of trades are passed over, unless `all_held` says that every row is a position.
    """
    hints.check_roles(ROLES)
    tables = [
        Statement(sheet, top, hints)
        for sheet in map(open_positions, sheets)
        for top in range(min(len(sheet.cells), _DEEPEST_HEADER))
        if _is_header(sheet.text(top), hints)
    ]
    if of_positions := [table for table in tables if all_held or not table.lists_trades()]:
        statement = next((table for table in of_positions if table.rows and table.name_columns), of_positions[0])
        if len(sheets) > 1:
            warn(f"of the holdings, only the sheet '{statement.sheet.name}' was read; name another with sheet")
        statement.check_sizes_are_clear()
        return statement
    if tables:
        raise InputError(f"this lists trades, and not what is held; export the positions, or, {ALL_HELD}")
    for role in ROLES:
        if heading := hints.heading(role):  # a mistyped heading is the likeliest fault, so report that first
            words.column_named(role, heading, [str(cell) for cell in sheets[0].cells[:HEADER_ROWS].flat])
    raise InputError(
        "no column says shares or value; start the file with asset,shares or asset,value, or name its columns with "
        'columns = { symbol = "...", shares = "..." } under [portfolio]'
    )


def _is_header(texts: list[str], hints: Hints) -> bool:
    """Return whether a row holds only words, among them a heading for shares or for values."""
    labels = [text for text in texts if text]
    if len(labels) < 2 or any(map(looks_numeric, labels)) or labels[0] in hints.assets:
        return False
    if stated := [heading for role in ("shares", "value") if (heading := hints.heading(role))]:
        return all(heading.casefold() in map(str.casefold, labels) for heading in stated)
    return any(_bare_heading(label) in _SIZE_HEADINGS for label in labels)


def _bare_heading(label: str) -> str:
    """Return a heading folded and without its currency, so that "Value in EUR" is "value". A percentage gives ""."""
    return "" if "%" in label else fold(_CURRENCY_AFTER.sub("", label))
