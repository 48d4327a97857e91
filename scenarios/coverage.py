"""Which quotes are real, and which periods they cover in full."""

import numpy as np
import pandas as pd

from .errors import some_of, warn
from .periods import CALENDAR, PERIODS_A_YEAR, period_of

LONGEST_HOLIDAY = 14  # days from one quote to the next
_IDLE_WEEKDAYS = {"week": 1, "month": 3, "quarter": 4, "year": 5}  # that holidays may take from either end of a period
_SHORTEST_PADDING = 3  # repeats of a price
_LONGEST_IN_CASH = 270  # days for which a fund may truly return nothing, between other returns
_BY_CHANCE = 1e-5  # a run of equal prices that is less likely than this was filled in
# Steadier columns, such as bills, do stand still. These are a volatility a year, and a share of all moves.
_LEAST_VOLATILITY, _FEWEST_FALLS = 0.005, 0.15


def without_padding(table: pd.DataFrame, returns: bool) -> pd.DataFrame:
    """Blank the long runs in which a risky asset does not move, as when a delisted one's last price is repeated."""
    table, found = table.copy(), []
    for place, (name, column) in enumerate(list(table.items())):
        rows = np.flatnonzero(column.notna())
        quotes, dates = column.to_numpy()[rows], table.index[rows]
        moves = quotes if returns else np.diff(np.log(quotes))
        for start, stop in _padded_runs(moves, dates[len(quotes) - len(moves) :]):
            if returns and start > 0 and stop < len(moves) and (dates[stop] - dates[start]).days < _LONGEST_IN_CASH:
                continue
            # Of equal prices the first is real, unless they were filled in backward before a listing.
            padded = slice(start, stop) if returns or start == 0 else slice(start + 1, stop + 1)
            table.iloc[rows[padded], place] = np.nan
            found.append(f"{name} from {dates[padded][0].date()} to {dates[padded][-1].date()}")
    if found:
        warn(f"quotes that never move were taken for missing ones that had been filled in: {some_of(found)}")
    return table


def _padded_runs(moves: np.ndarray, dates: pd.DatetimeIndex) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of zero moves that is too long to be chance."""
    starts, stops = np.flatnonzero(np.diff(np.r_[False, moves == 0, False])).reshape(-1, 2).T
    lengths, real = stops - starts, moves[moves != 0]
    if not (lengths >= _SHORTEST_PADDING).any() or len(real) < _SHORTEST_PADDING:
        return []
    moves_a_year = 365 * len(moves) / max((dates[-1] - dates[0]).days, 1)
    if real.std() * np.sqrt(moves_a_year) < _LEAST_VOLATILITY or (real < 0).mean() < _FEWEST_FALLS:
        return []
    # The chance of a zero move is judged by the other runs, leaving out those at the ends.
    inner = np.where((starts > 0) & (stops < len(moves)), lengths, 0)
    other_zeros = inner.sum() - inner
    chance = ((other_zeros + 1) / (other_zeros + len(real) + 2)) ** lengths
    outlasts_holidays = (dates[stops - 1] - dates[starts]).days >= LONGEST_HOLIDAY
    is_padded = (lengths >= _SHORTEST_PADDING) & (chance < _BY_CHANCE) & outlasts_holidays
    return list(zip(starts[is_padded].tolist(), stops[is_padded].tolist(), strict=True))


def part_periods(table: pd.DataFrame, period: str, needs_every_row: bool) -> pd.DataFrame:
    """Return (periods, columns) of bool: True where a column has some rows in a period, but too few to stand for it.

    Returns and amounts need every row of a period. A price needs only the last.
    """
    buckets = table.index.to_period(CALENDAR[period])
    present = table.notna()
    by_pattern: dict[bytes, pd.PeriodIndex] = {}  # most columns have the same dates
    is_part = pd.DataFrame(False, buckets.unique(), table.columns)
    for name, has_row in present.items():
        if (pattern := has_row.to_numpy().tobytes()) not in by_pattern:
            by_pattern[pattern] = _lacking(table.index[has_row], table.index, period, needs_every_row)
        if len(by_pattern[pattern]):
            is_part[name] = is_part.index.isin(by_pattern[pattern]) & is_part.index.isin(buckets[has_row])
    return is_part


def _lacking(dates: pd.DatetimeIndex, all_dates: pd.DatetimeIndex, period: str, every_row: bool) -> pd.PeriodIndex:
    """Return the periods from which a column with these dates lacks a row that is needed."""
    step, calendar = period_of(dates), CALENDAR[period]
    if step is None and every_row and period == "year" and len(dates) > 2:  # such as half-years
        rows = pd.Series(1, dates.to_period(calendar)).groupby(level=0).size()
        return rows.index[rows < 0.75 * rows.median()]
    if step is None or PERIODS_A_YEAR[step] <= PERIODS_A_YEAR[period]:
        return pd.PeriodIndex([], freq=calendar)
    span = pd.period_range(dates[0], dates[-1], freq=calendar)
    if step in ("month", "quarter"):
        wanted = pd.period_range(span[0].start_time, span[-1].end_time, freq=CALENDAR[step])
        wanted = wanted if every_row else span.asfreq(CALENDAR[step], how="end")
        return wanted.difference(dates.to_period(CALENDAR[step])).asfreq(calendar)

    # Days and weeks have holidays, so a period lacks a row only if a long stretch has none.
    idle = _IDLE_WEEKDAYS[period] + 5 * (step == "week")
    days = dates.to_numpy().astype("datetime64[D]")
    first, last = (np.datetime64(moment.date()) for moment in (span[0].start_time, span[-1].end_time))
    is_long = np.diff(days).astype(int) > LONGEST_HOLIDAY + (step == "week")
    if step == "week" and period_of(all_dates) == "week":  # a week that other columns have was no holiday
        is_long |= np.diff(all_dates.to_period("W").unique().get_indexer(dates.to_period("W"))) > 1
    # Each stretch without a row runs from its start up to, but not including, its stop.
    starts, stops = np.r_[first, days[:-1][is_long] + 1, days[-1] + 1], np.r_[days[0], days[1:][is_long], last + 1]
    begins, ends = (np.array(own, "datetime64[D]")[:, None] for own in (span.start_time, (span + 1).start_time))
    missed = np.busday_count(np.maximum(starts, begins), np.minimum(stops, ends)) > idle  # (periods, stretches)
    if step == "week":
        missed[:, 1:-1] |= np.busday_count(np.maximum(starts, begins), np.minimum(stops - 1, ends))[:, 1:-1] >= 5
    return span[(missed & (every_row | (stops >= ends))).any(axis=1)]
