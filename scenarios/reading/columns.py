"""Which column of a dated table holds which asset."""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import words
from .hints import Hints
from .words import best_column, fold

FIELDS = {*words.PRICE, *words.RETURN, *words.OTHER, *words.CURRENCY}
_TICKER = re.compile(r"[A-Z][A-Z0-9.^=-]{0,4}")
_NEARLY_ALL = 0.95  # of the rows; vendors' bars have a few slips
_WIDEST = 8  # a bar, in typical moves from one close to the next
_MOST_COLUMNS, _FEWEST_ROWS = 12, 3


class Choice(NamedTuple):
    by_asset: dict[str, int]  # columns
    fields: dict[int, str]  # the heading of each column that is one of an asset's several; empty if each is an asset
    plain: dict[str, int]  # by asset, the column of the plain close, where an adjusted one was chosen


class Header:
    """The rows above a table, for some of its columns."""

    def __init__(self, rows: list[list[str]], when: int, returns: bool, hints: Hints) -> None:
        """`when` is the column of dates."""
        self.rows, self._when, self._returns, self._hints = rows, when, returns, hints
        self._named = hints.heading("value")

    def label(self, column: int) -> str:
        return self.rows[-1][column] if self.rows else ""

    def is_told(self, role: str) -> bool:
        return role in self._hints.columns

    def column(self, role: str, ranking: list[str], among: list[int]) -> int | None:
        """The one that the user names for a role, or else the best by its heading."""
        labels = [self.label(column) for column in among]
        if (heading := self._hints.heading(role)) is not None:
            return among[words.column_named(role, heading, labels)]
        best = best_column(["" if label in self._hints.assets else label for label in labels], ranking)
        return None if best is None or self._hints.rules_out(role) else among[best]

    def quotes_of_a_long_table(self, columns: list[int]) -> int | None:
        return self.column("value", words.RETURN if self._returns else words.PRICE, columns)

    def choose(self, columns: list[int], name: str) -> Choice:
        """Each asset's best field, where fields are named. `name` is for an asset that the sheet does not name."""
        assets, fields = self._assets_and_fields(columns, name)
        if self._named is not None:
            words.column_named("value", self._named, fields or assets)
        chosen, plain = dict[str, int](), dict[str, int]()
        for asset in dict.fromkeys(assets):
            own = [place for place, other in enumerate(assets) if other == asset]
            best = 0 if fields is None else self._best_field([fields[place] for place in own])
            if not asset and self._hints.traded is not None:
                continue
            if not asset:
                raise InputError(f"column {columns[own[0]] + 1} has values but no name; name it or delete it")
            is_repeated = sum(fields is None or fields[place] == fields[own[best]] for place in own) > 1
            if is_repeated and self._hints.kind_of(asset) != "unused":
                raise InputError(f"asset '{asset}' has two columns; remove or rename one")
            chosen[asset] = columns[own[best]]
            if fields is not None:
                plain |= self.plain_close(asset, chosen[asset], {columns[place]: fields[place] for place in own})
        return Choice(chosen, {} if fields is None else dict(zip(columns, fields, strict=True)), plain)

    def plain_close(self, asset: str, chosen: int, fields: dict[int, str]) -> dict[str, int]:
        """Find the price that a share trades at among an asset's fields, if the `chosen` column is an adjusted one."""
        best = best_column(list(fields.values()), words.PLAIN_PRICE)
        if best is None or (plain := list(fields)[best]) == chosen:
            return {}
        is_adjusted = fold(fields[chosen]) in words.ADJUSTED or fold(fields[plain]) in words.UNADJUSTED
        return {asset: plain} if is_adjusted else {}

    def _best_field(self, fields: list[str]) -> int:
        if self._named is not None:
            return words.column_named("value", self._named, fields)
        if (best := best_column(fields, words.RETURN if self._returns else words.PRICE)) is None:
            other = "prices" if self._returns else "returns"
            raise InputError(f"its columns are those of {other}; give the file as `{other}` under [market]")
        return best

    def _assets_and_fields(self, columns: list[int], name: str) -> tuple[list[str], list[str] | None]:
        rows = [[labels[column] for column in columns] for labels in self.rows]
        field_rows = [row for row in rows if self._names_fields(row)]
        name_rows = [
            row
            for row, labels in zip(rows, self.rows, strict=True)
            if any(row) and row not in field_rows and fold(labels[self._when]) in ("", *words.SYMBOL, *words.DATE)
        ]
        if field_rows:
            return _fill_merged(name_rows[-1]) if name_rows else [name] * len(columns), _fill_merged(field_rows[-1])
        labels = next((row for row in name_rows[::-1] if len(set(row) - {""}) == len(row)), rows[-1])
        split = {label: self._split(label) for label in labels}
        with_fields = {pair[0] for pair in split.values() if pair}  # AAPL beside AAPL Volume is its price
        pairs = [pair for label in labels if (pair := (label, "price") if label in with_fields else split[label])]
        if len(pairs) == len(labels) and self._names_fields([field for _, field in pairs]):
            return [asset for asset, _ in pairs], [field for _, field in pairs]
        return labels, None

    def _names_fields(self, labels: list[str]) -> bool:
        """A word such as LAST or NAV may be a ticker, so it takes other fields beside it to be one."""
        if self._named is not None:
            return self._named.casefold() in map(str.casefold, labels)
        labels = [label for label in labels if label]
        known = [label for label in labels if fold(label) in FIELDS and label not in self._hints.assets]
        if 2 * len(known) > len(labels):
            return any(fold(label) in words.PRICE + words.RETURN for label in known)
        among_tickers = all(map(_TICKER.fullmatch, labels)) or any(label in self._hints.assets for label in labels)
        return any(fold(own) in words.CLOSE and (fold(own) == "close" or not among_tickers) for own in known)

    def _split(self, label: str) -> tuple[str, str] | None:
        """AAPL.Close, Adj Close_AAPL or ('Close', 'AAPL') as (asset, field), taking the longest field."""
        if label in self._hints.assets:
            return None
        label, known = label.strip("()'"), FIELDS if self._named is None else {*FIELDS, fold(self._named)}
        cuts = [(label[: gap.start()], label[gap.end() :]) for gap in re.finditer(r"[\s._,:'-]+", label)]
        pairs = [(asset, field) for asset, field in cuts + [cut[::-1] for cut in cuts] if fold(field) in known]
        return max(pairs, key=lambda pair: len(pair[1]), default=None)

    def may_be_bars(self, columns: list[int]) -> bool:
        """Funds that track one index can look like one's open, high, low and close."""
        labels = [self.label(column) for column in columns]
        are_tickers = all(map(_TICKER.fullmatch, labels)) and not set("OHLC") <= set(labels)
        is_told = self._named is not None or any(label in self._hints.assets for label in labels)
        return len(columns) >= 4 and not (self._returns or are_tickers or is_told)


def _fill_merged(labels: list[str]) -> list[str]:
    """A merged cell leaves blanks to the right of its text."""
    latest = np.maximum.accumulate([place if label else 0 for place, label in enumerate(labels)])
    return [labels[place] for place in latest]


def close_among(values: np.ndarray) -> tuple[int, int] | None:
    """Find the adjusted close and the plain close, perhaps one column, in (dates, columns), oldest first."""
    if values.shape[1] > _MOST_COLUMNS:
        return None
    is_price = np.isfinite(values).any(axis=0) & ~(values <= 0).all(axis=0)
    logs = np.log(np.where(values > 0, values, np.nan))
    for high, low in permutations(np.flatnonzero(is_price).tolist(), 2):
        bars = logs[np.isfinite(logs[:, [high, low]]).all(axis=1)]
        if len(bars) < _FEWEST_ROWS:
            continue
        is_inside = ((bars <= bars[:, [high]]) & (bars >= bars[:, [low]])).mean(axis=0) >= _NEARLY_ALL
        inside = [column for column in np.flatnonzero(is_inside).tolist() if column not in (high, low)]
        if len(inside) >= 2 and _are_of_one_asset(bars[:, high], bars[:, low]):
            close = _close(bars, inside)
            return _adjusted(bars, close), close
    return None


def _are_of_one_asset(high: np.ndarray, low: np.ndarray) -> bool:
    """Two assets drift apart by far more than they move in a day, or else they do not move together."""
    moves = np.diff([high, low])
    if not 0 < np.median(high - low) <= min(_WIDEST * np.abs(moves).mean(), 0.5) or not moves.std(axis=1).all():
        return False
    return bool(np.corrcoef(moves)[0, 1] > 0.4)


def _close(bars: np.ndarray, inside: list[int]) -> int:
    """An open lies near the close before it. If that shows nothing, the later of the first two is the close."""
    overnight = {(a, b): np.nanmean(np.abs(bars[1:, a] - bars[:-1, b])) for a, b in permutations(inside, 2)}
    opening, close = min(overnight, key=lambda pair: overnight[pair])
    return close if overnight[opening, close] < 0.8 * overnight[close, opening] else inside[1]


def _adjusted(bars: np.ndarray, close: int) -> int:
    """An adjusted close moves as the close does, but for a few dividends and splits that it keeps."""
    steps = np.abs(np.diff(bars - bars[:, [close]], axis=0))  # (moves, columns)
    is_adjusted = ((steps < 1e-4).mean(axis=0) > 0.6) & (steps > 1e-3).any(axis=0)
    return int(is_adjusted.argmax()) if is_adjusted.any() else close
