"""How much of the calendar a history's quotes really cover.

`without_padding` removes quotes that a vendor made up to fill a gap. `part_periods` finds the periods that the
remaining quotes cover only in part. `history.py` leaves both out of the returns.
"""

import numpy as np
import pandas as pd

from .errors import some_of, warn
from .periods import CALENDAR, PERIODS_A_YEAR, period_of

LONGEST_HOLIDAY = 14  # days from one quote to the next
# Holidays may leave this many weekdays without a quote at either end of a period.
_IDLE_WEEKDAYS = {"week": 1, "month": 3, "quarter": 4, "year": 5}
_SHORTEST_PADDING = 3  # repeats of a price
_LONGEST_IN_CASH = 270  # days for which a fund may truly return nothing, between other returns
_BY_CHANCE = 1e-5  # a run of equal prices that is less likely than this was filled in
# A column with less yearly volatility, or a smaller share of falling moves, may truly stand still, as bills do.
_LEAST_VOLATILITY, _FEWEST_FALLS = 0.005, 0.15


def without_padding(table: pd.DataFrame, returns: bool) -> pd.DataFrame:
    """Replace padding by NaN. Padding is a long run in which a risky asset does not move, as after a delisting.

    `returns` says whether the table holds returns or prices.
    """
    table, descriptions = table.copy(), []
    for position, (name, column) in enumerate(list(table.items())):
        rows = np.flatnonzero(column.notna())
        quotes, dates = column.to_numpy()[rows], table.index[rows]
        moves = quotes if returns else np.diff(np.log(quotes))
        for start, stop in _padded_runs(moves, dates[len(quotes) - len(moves) :]):
            if returns and start > 0 and stop < len(moves) and (dates[stop] - dates[start]).days < _LONGEST_IN_CASH:
                continue
            # The first of the equal prices is real, unless the run was filled in backward from a listing.
            padded = slice(start, stop) if returns or start == 0 else slice(start + 1, stop + 1)
            table.iloc[rows[padded], position] = np.nan
            descriptions.append(f"{name} from {dates[padded][0].date()} to {dates[padded][-1].date()}")
    if descriptions:
        warn(f"quotes that never move were taken for filled-in gaps, and treated as missing: {some_of(descriptions)}")
    return table


def _padded_runs(moves: np.ndarray, dates: pd.DatetimeIndex) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of zero moves that is too long to be chance."""
    starts, stops = np.flatnonzero(np.diff(np.r_[False, moves == 0, False])).reshape(-1, 2).T
    lengths = stops - starts
    nonzero = moves[moves != 0]
    if not (lengths >= _SHORTEST_PADDING).any() or len(nonzero) < _SHORTEST_PADDING:
        return []
    moves_a_year = 365 * len(moves) / max((dates[-1] - dates[0]).days, 1)
    if nonzero.std() * np.sqrt(moves_a_year) < _LEAST_VOLATILITY or (nonzero < 0).mean() < _FEWEST_FALLS:
        return []
    # Estimate the chance of one zero move from the other runs, apart from runs at either end of the history.
    inner_lengths = np.where((starts > 0) & (stops < len(moves)), lengths, 0)
    other_zeros = inner_lengths.sum() - inner_lengths
    chance = ((other_zeros + 1) / (other_zeros + len(nonzero) + 2)) ** lengths
    outlasts_holidays = (dates[stops - 1] - dates[starts]).days >= LONGEST_HOLIDAY
    is_padded = (lengths >= _SHORTEST_PADDING) & (chance < _BY_CHANCE) & outlasts_holidays
    return list(zip(starts[is_padded].tolist(), stops[is_padded].tolist(), strict=True))


def part_periods(table: pd.DataFrame, period: str, needs_every_row: bool) -> pd.DataFrame:
    """Return a table of bool, (periods, columns), that marks where a column's rows cover only a part of a period.

    Returns and amounts need every row of a period. A price needs only the last row.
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
    """Return the periods in which a column with these `dates` lacks a needed row. The table has `all_dates`."""
    step = period_of(dates)  # from one row to the next
    calendar = CALENDAR[period]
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

    # Daily and weekly rows skip holidays, so a period lacks a row only if it overlaps a long gap.
    is_weekly = step == "week"
    days = dates.to_numpy().astype("datetime64[D]")
    is_long = np.diff(days).astype(int) > LONGEST_HOLIDAY + (1 if is_weekly else 0)
    if is_weekly and period_of(all_dates) == "week":  # a week that other columns have was not a holiday
        is_long |= np.diff(all_dates.to_period("W").unique().get_indexer(dates.to_period("W"))) > 1
    # Gaps and periods both exclude their stop. The days before the first row and after the last row are gaps too.
    period_starts, period_stops = (np.array(p.start_time, "datetime64[D]")[:, None] for p in (span, span + 1))
    gap_starts = np.r_[period_starts[0], days[:-1][is_long] + 1, days[-1] + 1]
    gap_stops = np.r_[days[0], days[1:][is_long], period_stops[-1]]
    overlap_starts = np.maximum(gap_starts, period_starts)  # (periods, gaps)
    idle_weekdays = np.busday_count(overlap_starts, np.minimum(gap_stops, period_stops))
    missed = idle_weekdays > _IDLE_WEEKDAYS[period] + (5 if is_weekly else 0)
    if is_weekly:  # a whole week is missing between two rows
        missed[:, 1:-1] |= np.busday_count(overlap_starts, np.minimum(gap_stops - 1, period_stops))[:, 1:-1] >= 5
    return span[(missed & (every_row | (gap_stops >= period_stops))).any(axis=1)]
