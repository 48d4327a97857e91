"""From a user's simulated paths to a lattice, whose Markov states are a grid over the paths' predictors."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .errors import InputError, check_size, warn
from .estimates import matrix_power
from .grid import Grid, points_for_each
from .lattice import Lattice
from .origin import with_origin
from .process import MarketPaths, SimulatedPaths
from .tree import columns_of

_LEAST_OUTCOMES, _OUTCOMES_A_COLUMN = 40, 4  # from each state, by default
_FEWEST_NEIGHBOURS, _SHARE_OF_NEIGHBOURS = 1000, 0.4  # a state's outcomes come from at least so many of the paths
_OUTER_SHARE = 0.003  # of a predictor's values lie beyond each end of the grid
_FEW_PATHS = 1000


def lattice_from_paths(
    paths: np.ndarray,
    assets: Sequence[str],
    series: Sequence[str] = (),
    predictors: Sequence[str] = (),
    *,
    states: int | None = None,
    outcomes: int | None = None,
    seed: int = 0,
) -> Lattice:
    """Build a lattice from your own simulated paths, all of which start today.

    A period's outcomes from a state are those of the paths whose predictors were nearest to that state when the period
    began. A local regression corrects them for the distance. A sample of them is kept, and is adjusted to their means
    and covariances. Whatever the predictors do not tell of the future is lost.

    Args:
        paths: Net returns along equally likely paths, (paths, periods, assets + series).
        assets: The names of the assets.
        series: The names of data that is not traded, such as inflation or a dividend yield.
        predictors: The names of the columns whose values at a period's end forecast the next period. With none, the
            periods are taken to be independent.
        states: The number of grid points for each predictor: by default 15 for one, 7 for two and 5 for three. A
            predictor with no more distinct values, such as the number of a regime, keeps those values.
        outcomes: The number of outcomes from each state. The default is 40, or four for each column if that is more.
        seed: The seed for choosing those outcomes.

    Example:
        random = np.random.default_rng(0)
        is_calm = random.random((2000, 4)) < 0.8
        gains = random.normal(0.01, np.where(np.roll(is_calm, 1, axis=1), 0.03, 0.08))
        regimes = lattice_from_paths(np.stack([gains, is_calm], axis=2), ["stocks"], ["calm"], predictors=["calm"])
    """
    names, paths = (*assets, *series), np.asarray(paths, float)
    if paths.ndim != 3 or paths.shape[2] != len(names) or len(paths) < 2 or not np.isfinite(paths).all():
        raise InputError(f"the paths must be finite numbers of shape (paths, periods, {len(names)})")
    outcomes = max(_LEAST_OUTCOMES, _OUTCOMES_A_COLUMN * len(names)) if outcomes is None else outcomes
    periods, values = paths.shape[1], paths[..., columns_of(predictors, names, "predictor")]
    points = points_for_each(states, len(predictors), periods, max(outcomes, 1))
    check_size(periods * outcomes * points ** len(predictors), periods, len(names))
    if predictors and len(paths) < _FEW_PATHS:
        warn(f"with {len(paths)} paths, each state's mean returns are mostly noise; simulate several thousand")

    axes = [_axis(values[..., k], points) for k in range(len(predictors))]
    grid = Grid.product(predictors, axes) if predictors else Grid([""], np.zeros((1, 1)))
    values = values if predictors else np.zeros((*paths.shape[:2], 1))
    reached = grid.nearest(values[:, 0].mean(axis=0, keepdims=True))  # this state stands for today
    today, by_period = int(reached[0]), []
    for period in range(periods):
        start = values[:, period - 1] if period else np.tile(grid.points[today], (len(paths), 1))
        rows = []
        for state in reached.tolist():
            moved = _as_if_from(grid, state, start, np.hstack([paths[:, period], values[:, period]]))
            ends = _rounded(grid, moved[:, len(names) :])
            kept, returns = _sample(moved[:, : len(names)], ends, outcomes, len(assets), seed)
            rows.append((np.full(len(kept), 1 / len(kept)), returns, np.column_stack([0 * kept + state, ends[kept]])))
        by_period.append([np.concatenate(column) for column in zip(*rows, strict=True)])
        reached = np.unique(by_period[-1][2][:, 1])

    probabilities, returns, transitions = zip(*by_period, strict=True)
    markov = grid.markov_states(transitions, today) if predictors else None
    along = np.hstack([np.full_like(values[:, :1], np.nan), values]) if predictors else None
    recipe = [paths.sum(axis=0), np.square(paths).sum(axis=(1, 2)), names, predictors, points, outcomes, seed]
    again = partial(lattice_from_paths, paths, assets, series, predictors, states=states, outcomes=outcomes)
    lattice = Lattice(tuple(assets), probabilities, returns, tuple(series), markov)
    process = SimulatedPaths(MarketPaths(names, paths, along))
    return with_origin(lattice, recipe, process=process, reseeded=partial(_reseeded, again, seed))


def _reseeded(build: Callable[..., Lattice], seed: int, offset: int) -> Lattice:
    return build(seed=seed + offset)


def _axis(values: np.ndarray, points: int) -> np.ndarray:
    """Return a predictor's grid points: its distinct values if there are few, or else even steps over most of them."""
    if len(distinct := np.unique(values)) <= points:
        return distinct
    lowest, highest = np.quantile(values, [_OUTER_SHARE, 1 - _OUTER_SHARE])
    return np.unique(np.linspace(lowest, highest, points))


def _as_if_from(grid: Grid, state: int, start: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return what came `later`, (paths, columns), on the paths near a state, as if they had started in that state.

    `start`, (paths, predictors), has the predictors as they were. If enough paths started exactly there, those will do.
    """
    offsets = (start - grid.points[state]) / grid.spacing
    distance = np.linalg.norm(offsets, axis=1)
    if (is_exact := distance < 1e-9).sum() > later.shape[1]:
        return later[is_exact]
    near = np.argsort(distance)[: max(_FEWEST_NEIGHBOURS, int(_SHARE_OF_NEIGHBOURS * len(start)))]
    offsets, later = offsets[near], later[near]
    return later - offsets @ np.linalg.lstsq(offsets - offsets.mean(axis=0), later - later.mean(axis=0))[0]


def _rounded(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Return the nearest state to each of some values. They are first drawn together, since rounding adds variance."""
    mean, variance = values.mean(axis=0), values.var(axis=0)
    added = ((grid.points[grid.nearest(values)] - values) ** 2).mean(axis=0)
    return grid.nearest(mean + (values - mean) * np.sqrt(np.clip(1 - added / np.maximum(variance, 1e-300), 0.5, 1)))


def _sample(returns: np.ndarray, ends: np.ndarray, count: int, assets: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose so many of some outcomes, and return their places and their returns, adjusted to the moments of all.

    Each is drawn from its own slice of the outcomes, as sorted by next state and then by the assets' mean return.
    """
    kept = np.lexsort((returns[:, :assets].mean(axis=1), ends))
    if len(kept) > count:
        jitter = np.random.default_rng(seed).uniform(0.25, 0.75, count)
        kept = kept[((np.arange(count) + jitter) * len(kept) / count).astype(int)]
    mean, spread = returns.mean(axis=0), returns.std(axis=0)
    scores = (returns - mean) / np.where(spread > 1e-12 * np.maximum(np.abs(mean), 1), spread, np.inf)
    sampled = scores[kept] - scores[kept].mean(axis=0)
    whiten, root = (
        matrix_power(sampled.T @ sampled / len(kept), -0.5),
        matrix_power(scores.T @ scores / len(scores), 0.5),
    )
    adjusted = mean + sampled @ whiten @ root * spread
    adjusted[:, :assets] = np.maximum(adjusted[:, :assets], np.minimum(returns[:, :assets].min(axis=0), -0.99).clip(-1))
    return kept, adjusted
