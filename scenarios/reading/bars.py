"""Telling an asset's open, high, low and close by their numbers, whatever they are called."""

from itertools import permutations

import numpy as np

_NEARLY_ALL = 0.95  # of the rows; vendors' bars have a few slips
_WIDEST = 8  # a bar, in typical moves from one close to the next
_MOST_COLUMNS, _FEWEST_ROWS = 12, 3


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
