"""Deciding which column of a dated table holds which asset: by the headings, or else by the numbers.

A *field* is one of several columns of the same asset, such as Open, Close or Volume. A *bar* is one date's open, high,
low and close. The *plain* close is the price at which a share traded, unadjusted for later dividends and splits.
"""

import re
from itertools import accumulate, compress, permutations
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import words
from .hints import Hints
from .words import FIELDS, best_column, fold

_TICKER = re.compile(r"[A-Z][A-Z0-9.^=-]{0,4}")
_MOST_COLUMNS, _FEWEST_ROWS = 12, 3  # of a table that is tested for bars
_NEARLY_ALL = 0.95  # the share of rows in which a close lies within its bar, since vendors make a few slips
# One asset's high and low are at most 8 typical moves apart, and at most 0.5 in logarithms. Their moves are correlated.
_WIDEST_IN_MOVES, _WIDEST_IN_LOGS, _LEAST_CORRELATION = 8, 0.5, 0.4
_ROUNDING, _LEAST_DIVIDEND = 1e-4, 1e-3  # as changes in the logarithm of adjusted close / plain close


class Choice(NamedTuple):
    """The columns that were chosen to be read."""

    by_asset: dict[str, int]  # the column of each asset's quotes
    fields: dict[int, str]  # the heading of each column that is a field; empty if every column is an asset
    plain: dict[str, int]  # the column of the plain close, for each asset whose quotes are adjusted closes


class Header:
    """The rows of headings above a table. There may be none, one, or one of assets and one of fields."""

    def __init__(self, rows: list[list[str]], date_column: int, returns: bool, hints: Hints) -> None:
        """`returns` says whether the table is to hold returns or prices."""
        self.rows, self._date_column, self._returns, self._hints = rows, date_column, returns, hints
        self.ranking = words.RETURN if returns else words.PRICE  # of the fields that may be read
        self._stated_field = hints.heading("value")

    def label(self, column: int) -> str:
        """Return a column's lowest heading, or "" if the table has no header."""
        return self.rows[-1][column] if self.rows else ""

    def column(self, role: str, ranking: list[str], among: list[int]) -> int | None:
        """Return the column that the user names for a role, or else the column whose heading ranks best, or None."""
        labels = [self.label(column) for column in among]
        if (heading := self._hints.heading(role)) is not None:
            return among[words.column_named(role, heading, labels)]
        best = best_column(["" if label in self._hints.assets else label for label in labels], ranking)
        return None if best is None or self._hints.rules_out(role) else among[best]

    def choose(self, columns: list[int], name: str) -> Choice:
        """Choose a column for each asset by the headings. `name` is for an asset that the header does not name."""
        assets, fields = self._assets_and_fields(columns, name)
        if self._stated_field is not None:
            words.column_named("value", self._stated_field, fields or assets)  # this refuses an unknown heading
        choice = Choice({}, dict(zip(columns, fields, strict=False)), {})
        for asset in dict.fromkeys(assets):
            field_of = {c: choice.fields.get(c, "") for c, owner in zip(columns, assets, strict=True) if owner == asset}
            labels = list(field_of.values())
            best = self._best_field(labels) if fields else 0
            if not asset and self._hints.traded is not None:
                continue
            if not asset:
                raise InputError(f"column {min(field_of) + 1} has values but no name; name it or delete it")
            if labels.count(labels[best]) > 1 and self._hints.kind_of(asset) != "unused":
                raise InputError(f"asset '{asset}' has two columns; remove or rename one")
            choice.by_asset[asset] = list(field_of)[best]
            choice.plain.update(plain_close(asset, choice.by_asset[asset], field_of))
        return choice

    def _best_field(self, fields: list[str]) -> int:
        """Return the index of the field to read, among the fields of one asset."""
        if self._stated_field is not None:
            return words.column_named("value", self._stated_field, fields)
        if (best := best_column(fields, self.ranking)) is None:
            other = "prices" if self._returns else "returns"
            raise InputError(f"the table's columns are those of {other}; give the file as `{other}` under [market]")
        return best

    def _assets_and_fields(self, columns: list[int], name: str) -> tuple[list[str], list[str]]:
        """Return each column's asset and each column's field. The second list is empty if the header has no fields."""
        rows = [[labels[column] for column in columns] for labels in self.rows]
        field_rows = [row for row in rows if self._are_fields(row)]
        may_name_assets = [fold(labels[self._date_column]) in ("", *words.SYMBOL, *words.DATE) for labels in self.rows]
        asset_rows = [row for row in compress(rows, may_name_assets) if any(row) and row not in field_rows]
        if field_rows:
            return _fill_merged(asset_rows[-1]) if asset_rows else [name] * len(columns), _fill_merged(field_rows[-1])
        # Take the lowest row that gives each column a distinct name. Each name may still join an asset to a field.
        labels = next((row for row in asset_rows[::-1] if len(set(row) - {""}) == len(row)), rows[-1])
        split = {label: self._split(label) for label in labels}
        with_fields = {pair[0] for pair in split.values() if pair}  # beside AAPL Volume, a plain AAPL is the price
        pairs = [pair for label in labels if (pair := (label, "price") if label in with_fields else split[label])]
        if len(pairs) == len(labels) and self._are_fields(fields := [field for _, field in pairs]):
            return [asset for asset, _ in pairs], fields
        return labels, []

    def _are_fields(self, labels: list[str]) -> bool:
        """Return whether headings name fields. A word such as LAST or NAV is not enough, since it may be a ticker."""
        if self._stated_field is not None:
            return self._stated_field.casefold() in map(str.casefold, labels)
        labels = [label for label in labels if label]
        known = [fold(label) for label in labels if fold(label) in FIELDS and label not in self._hints.assets]
        if 2 * len(known) > len(labels):
            return any(word in words.PRICE + words.RETURN for word in known)
        among_tickers = all(map(_TICKER.fullmatch, labels)) or any(label in self._hints.assets for label in labels)
        return "close" in known or (not among_tickers and any(word in words.CLOSE for word in known))

    def _split(self, label: str) -> tuple[str, str] | None:
        """Split a heading such as AAPL.Close or Adj Close_AAPL into an asset and the longest field, or return None."""
        if label in self._hints.assets:
            return None
        label = label.strip("()'")  # pandas writes ('Close', 'AAPL')
        known = FIELDS if self._stated_field is None else {*FIELDS, fold(self._stated_field)}
        cuts = [(label[: gap.start()], label[gap.end() :]) for gap in re.finditer(r"[\s._,:'-]+", label)]
        pairs = [(asset, field) for asset, field in cuts + [cut[::-1] for cut in cuts] if fold(field) in known]
        return max(pairs, key=lambda pair: len(pair[1]), default=None)

    def may_be_bars(self, columns: list[int]) -> bool:
        """Return whether the headings allow the columns to be bars. Funds that track one index can look like bars."""
        labels = [self.label(column) for column in columns]
        are_tickers = all(map(_TICKER.fullmatch, labels)) and not set("OHLC") <= set(labels)
        is_stated = self._stated_field is not None or any(label in self._hints.assets for label in labels)
        return len(columns) >= 4 and not (self._returns or are_tickers or is_stated)


def plain_close(asset: str, chosen: int, fields: dict[int, str]) -> dict[str, int]:
    """Return {asset: column of the plain close} if the `chosen` column is an adjusted close, and otherwise {}.

    `fields` holds the heading of each of the asset's columns.
    """
    best = best_column(list(fields.values()), words.PLAIN_PRICE)
    if best is None or (plain := list(fields)[best]) == chosen:
        return {}
    is_adjusted = fold(fields[chosen]) in words.ADJUSTED or fold(fields[plain]) in words.UNADJUSTED
    return {asset: plain} if is_adjusted else {}


def _fill_merged(labels: list[str]) -> list[str]:
    """Repeat each heading over the blanks to its right, which a merged cell leaves."""
    return list(accumulate(labels, lambda previous, label: label or previous, initial=""))[1:]


def closes_among(values: np.ndarray) -> tuple[int, ...]:
    """Return the columns of the adjusted and the plain close if `values` are one asset's bars, and otherwise ().

    `values` is (dates, columns), oldest first. The two columns are the same if there is no adjusted close.
    """
    if values.shape[1] > _MOST_COLUMNS:
        return ()
    is_price = np.isfinite(values).any(axis=0) & ~(values <= 0).all(axis=0)
    logs = np.log(np.where(values > 0, values, np.nan))
    for high, low in permutations(np.flatnonzero(is_price).tolist(), 2):
        bars = logs[np.isfinite(logs[:, [high, low]]).all(axis=1)]
        if len(bars) < _FEWEST_ROWS:
            continue
        is_inside = ((bars <= bars[:, [high]]) & (bars >= bars[:, [low]])).mean(axis=0) >= _NEARLY_ALL
        inside = [column for column in np.flatnonzero(is_inside).tolist() if column not in (high, low)]
        if len(inside) >= 2 and _are_of_one_asset(bars[:, high], bars[:, low]):
            return _closes(bars, inside)
    return ()


def _are_of_one_asset(high: np.ndarray, low: np.ndarray) -> bool:
    """Return whether two series of log prices stay close and move together, as two different assets do not."""
    moves = np.diff([high, low])
    are_close = 0 < np.median(high - low) <= min(_WIDEST_IN_MOVES * np.abs(moves).mean(), _WIDEST_IN_LOGS)
    return bool(are_close and moves.std(axis=1).all() and np.corrcoef(moves)[0, 1] > _LEAST_CORRELATION)


def _closes(bars: np.ndarray, inside: list[int]) -> tuple[int, int]:
    """Return the columns of the adjusted and the plain close, given the columns `inside` the high and the low."""
    # An open lies near the previous close. If no pair is clearly nearer than its reverse, assume the order open, close.
    overnight = {(a, b): np.nanmean(np.abs(bars[1:, a] - bars[:-1, b])) for a, b in permutations(inside, 2)}
    opening, close = min(overnight, key=lambda pair: overnight[pair])
    close = close if overnight[opening, close] < 0.8 * overnight[close, opening] else inside[1]
    # An adjusted close keeps its ratio to the close on most dates, and steps at each dividend or split.
    steps = np.abs(np.diff(bars - bars[:, [close]], axis=0))  # (dates − 1, columns)
    is_adjusted = ((steps < _ROUNDING).mean(axis=0) > 0.6) & (steps > _LEAST_DIVIDEND).any(axis=0)
    return int(is_adjusted.argmax()) if is_adjusted.any() else close, close
