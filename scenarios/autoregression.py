"""A vector autoregression, in which predictors such as the dividend yield forecast returns, as a Markov lattice."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from .correlations import correlation_matrices, pairs_in
from .discretising import Moves, Step, as_returns, discretised, shell_of_shocks
from .errors import InputError, check_asset_names, check_size, located, nearest, warn
from .frames import numeric_table
from .grid import Grid, points_for_each
from .lattice import Lattice
from .lengths import checked_lengths, whole_lengths
from .origin import Source, recorded
from .periods import periods_a_year
from .process import MarketPaths, Process
from .regression import fitted_equations
from .tree import columns_of

_LEAST_OUTCOMES, _OUTCOMES_A_COLUMN = 24, 4  # from each state, by default
_WIDEST, _NARROWEST = 3.0, 2.0  # a grid reaches so many standard deviations to each side; a coarse one reaches less far
_FINE_STEP = 1.6  # a grid is fine if its steps are at most so many standard deviations of a period's shock
_MOST_LOST_VARIANCE = 0.25
_LARGEST_MEAN, _HIGHEST_VOLATILITY = 1.0, 1.5  # of ln(1 + return) in one period; more is a slip in the units


class Autoregression(Source):
    """A model in which each next value = intercept + Σ slope × predictor + a normal shock, all for one period.

    The value of an asset or of a series is ln(1 + return). Any other predictor has units of its own.

    Args:
        today: The present value of each predictor. The keys name the predictors.
        intercepts: The intercept of each asset, series and predictor.
        slopes: For each of those names, its slope in each predictor, as a dict of dicts. A missing slope is 0.
        volatilities: The standard deviation of the shock to each name.
        correlations: The shocks' correlations: one number for all pairs, a dict of dicts in which a missing pair has 0,
            or a matrix in the order of `intercepts`.
        period: The time between decisions: "day", "week", "month", "quarter" or "year".
        series: The names that are not traded but that the problem reads, such as inflation. A predictor may be one.
        amounts: The names of the series that are no rates, such as pay. The value of each is the series itself.
        assets: The names that are traded. By default, they are all but the series and the predictors.
        days_a_year: The number of days in a year, if the period is a day and that number is not 252.

    Attributes:
        assets: The names of the assets.
        series: The names of the series.
        predictors: The names of the predictors.
        estimates: After `fit`, each coefficient's `estimate` and `standard_error`, by equation and term. For a stated
            model, this table is empty.

    Example:
        A high dividend yield forecasts high returns, and rises when prices fall:

            market = Autoregression(
                today={"dy": -3.69},
                intercepts={"stocks": 0.2416, "dy": -0.155},
                slopes={"stocks": {"dy": 0.06}, "dy": {"dy": 0.958}},
                volatilities={"stocks": 0.0775, "dy": 0.07},
                correlations={"stocks": {"dy": -0.94}},
                period="quarter",
            )
            ten_years = market.lattice(periods=40)
    """

    def __init__(
        self,
        today: Mapping[str, float],
        intercepts: Mapping[str, float],
        slopes: Mapping[str, Mapping[str, float]],
        volatilities: Mapping[str, float],
        correlations: Any = 0.0,
        *,
        period: str | None = None,
        series: Sequence[str] = (),
        amounts: Sequence[str] = (),
        assets: Sequence[str] | None = None,
        days_a_year: int | None = None,
    ) -> None:
        names, self.predictors, self.series = list(intercepts.keys()), tuple(today.keys()), tuple(series)
        check_size(0, 0, len(names))
        check_asset_names(names)
        if not self.predictors:
            raise InputError("today: it names no predictor; give the present value of each, such as { dy = -3.7 }")
        untraded = {*series, *self.predictors}
        self.assets = tuple(name for name in names if name not in untraded) if assets is None else tuple(assets)
        for what, listed in (("today", self.predictors), ("series", series), ("assets", self.assets)):
            if unknown := [name for name in listed if name not in names]:
                raise InputError(f"{what}: '{unknown[0]}' has no intercept; add one, or {nearest(unknown[0], names)}")
        check_asset_names(self.assets)
        columns_of(amounts, self.series, "series")
        if period is not None:
            periods_a_year(period, days_a_year)  # this refuses an unknown period

        self._today, spread = _numbers("today", today, self.predictors), _numbers("volatilities", volatilities, names)
        with located("correlations"):
            correlation, *by_period = correlation_matrices(correlations, names, "intercept")
            if by_period:
                raise InputError("an autoregression is the same in every period; give one table")
        rows = [names.index(name) for name in (*self.assets, *self.series, *self.predictors)]
        covariance = (correlation * np.outer(spread, spread))[np.ix_(rows, rows)]
        self._step = Step(
            _numbers("intercepts", intercepts, names)[rows], self._slopes(slopes, names)[rows], covariance
        )
        self._is_rate = ~np.isin([*self.assets, *self.series], list(amounts))
        self._check_ranges(spread[rows])
        self._calendar: dict[str, Any] = {"period": period, "days_a_year": days_a_year, "history": None}
        self.estimates = pd.DataFrame()

    @classmethod
    def fit(
        cls,
        history: pd.DataFrame,
        predictors: Sequence[str],
        *,
        series: Sequence[str] = (),
        amounts: Sequence[str] = (),
        expected_returns: Mapping[str, float] | None = None,
        covariance_shrinkage: float = 0.0,
    ) -> Self:
        """Fit each column to the predictors' values of the period before, by least squares.

        Args:
            history: A row for each past period, with net returns, the series, and each predictor as at the period's
                end. The last row gives the predictors' present values.
            predictors: The names of the columns that forecast. Each is taken for a series in units of its own, unless
                it is listed in `series`.
            series: The names of other columns that are not traded. They are rates, such as inflation.
            amounts: The names among `series` that are no rates, such as pay.
            expected_returns: Your own mean returns for one period, by name, for when the predictors are at their past
                means. They replace the fitted intercepts, and leave the slopes.
            covariance_shrinkage: The share by which correlations move toward 0, apart from those through predictors.
        """
        history = numeric_table(history)
        with located("predictors"):
            columns_of(predictors, list(history.columns), "column")
        levels = [name for name in predictors if name not in series]
        series, amounts = [*series, *levels], [*amounts, *levels]
        fitted = fitted_equations(history, predictors, amounts, expected_returns or {}, covariance_shrinkage)
        model = cls(*fitted.arguments, series=series, amounts=amounts)
        model.estimates, model._calendar["history"] = fitted.estimates, history
        return model

    def _slopes(self, stated: Mapping[str, Any], names: list[str]) -> np.ndarray:
        """Return the slopes as a matrix, (names, predictors)."""
        slopes = np.zeros((len(names), len(self.predictors)))
        with located("slopes"):
            for row, column, slope in pairs_in(stated, names, "intercept"):
                if names[column] not in self.predictors:
                    raise InputError(
                        f"'{names[column]}' is no predictor; write stocks.dy for the slope of stocks in dy"
                    )
                slopes[row, self.predictors.index(names[column])] = slope
        return slopes

    def _check_ranges(self, spread: np.ndarray) -> None:
        """Refuse a process that explodes, and returns so large that their units must be wrong."""
        step, names = self._step, [*self.assets, *self.series, *self.predictors]
        if (growth := np.abs(np.linalg.eigvals(step.slopes[step.columns :])).max()) > 1 + 1e-9:
            raise InputError(
                f"slopes: the predictors explode, since a deviation grows by a factor of {growth:.4g} a period; make "
                "each predictor's slope in itself smaller than 1 in size, or use a ratio in place of a level"
            )
        is_rate = np.append(self._is_rate, np.zeros(len(self.predictors), bool))
        if (is_wrong := (spread < 0) | (is_rate & (spread > _HIGHEST_VOLATILITY))).any():
            raise InputError(
                f"volatilities: that of '{names[is_wrong.argmax()]}' must be from 0 to 1.5; write 0.08 for 8%"
            )
        if (is_wrong := is_rate & (np.abs(mean := step.mean(self._today)) > _LARGEST_MEAN)).any():
            raise InputError(
                f"intercepts: at today's predictors, ln(1 + return) of '{names[is_wrong.argmax()]}' would be "
                f"{mean[is_wrong][0]:.3g} a period; check that the intercept, the slopes and today have the same units"
            )

    def _recipe(self) -> list[Any]:
        return [*self._step, self._today, self.assets, self.series, self.predictors, self._is_rate]

    def _earlier_versions(self) -> Iterable[Self]:
        return ()

    def _process_of(self, scenarios: Lattice, call: Mapping[str, Any]) -> Process:
        steps = list(map(cache(self._over), whole_lengths(scenarios.lengths, scenarios.periods)))
        columns = (*self.assets, *self.series)
        amounts = tuple(name for name, is_rate in zip(columns, self._is_rate, strict=True) if not is_rate)
        logarithmic = tuple(name for name in self.predictors if name in columns and name not in amounts)
        return _ContinuousProcess(columns, self._today, steps, self.estimates, amounts, logarithmic)

    @recorded
    def lattice(
        self,
        periods: int,
        outcomes: int | None = None,
        seed: int = 0,
        lengths: Sequence[float] | None = None,
        coverage: float | None = None,
        states: int | None = None,
    ) -> Lattice:
        """Build a lattice whose Markov states are the points of an even grid, one of which has today's predictors.

        Args:
            periods: The number of periods until the horizon.
            outcomes: About the number of outcomes from each state. The default is 24, or four for each asset and series
                if that is more.
            seed: The seed for the part of the returns that the predictors' moves do not explain.
            lengths: The length of each period, as a whole number of the model's periods.
            coverage: A probability, such as 0.99. Each state then gets some further, unlikely outcomes, so that a rule
                on every outcome holds in the coming period with about this probability.
            states: The number of grid points for each predictor: by default 15 for one, 7 for two and 5 for three.
        """
        columns = self._step.columns
        outcomes = max(_LEAST_OUTCOMES, _OUTCOMES_A_COLUMN * columns) if outcomes is None else outcomes
        if periods < 1 or outcomes < 1:
            raise InputError("a lattice needs at least 1 period and 1 outcome")
        check_size(0, periods, columns)
        points = points_for_each(states, len(self.predictors), periods, outcomes)
        check_size(periods * outcomes * points ** len(self.predictors), periods, columns)
        lengths = checked_lengths(lengths, periods)
        whole = whole_lengths(lengths, periods)
        grid = self._grid(points, sum(whole), min(whole))

        @cache
        def moves_over(length: int) -> Moves:
            step = self._over(length)
            shell = (
                (None, 0.0) if coverage is None else shell_of_shocks(step, self._is_rate, len(self.assets), coverage)
            )
            moves = discretised(step, grid, outcomes, seed, *shell)
            return moves._replace(values=as_returns(moves.values, self._is_rate))

        probabilities, transitions, returns, lost = zip(*map(moves_over, whole), strict=True)
        if max(lost) > _MOST_LOST_VARIANCE:
            warn(
                f"with {points} points for each predictor, the grid misses the variance of their moves by "
                f"{max(lost):.0%}; use more states, or a longer period"
            )
        markov = grid.markov_states(transitions, int(grid.nearest(self._today[None])[0]))
        return Lattice(self.assets, probabilities, returns, self.series, markov, lengths=lengths, **self._calendar)

    def _over(self, length: int) -> Step:
        """Return the step over so many periods. A rate's values are summed over them, and any other's are averaged."""
        one, columns = self._step, self._step.columns
        share = np.append(np.where(self._is_rate, 1, 1 / length), np.ones(len(self.predictors)))
        # The vector of (the sums so far, the predictors) moves by this matrix in each period.
        motion = np.hstack([np.eye(len(share), columns), share[:, None] * one.slopes])
        step = Step(0 * share, np.eye(len(share))[:, columns:], 0 * one.covariance)
        for _ in range(length):
            covariance = motion @ step.covariance @ motion.T + one.covariance * np.outer(share, share)
            step = Step(motion @ step.intercept + share * one.intercept, motion @ step.slopes, covariance)
        return step

    def _grid(self, points: int, horizon: int, shortest: int) -> Grid:
        """Lay an even grid over where the predictors may go by the horizon, and farther if it then stays fine."""

        def mean_and_spread(length: int) -> tuple[np.ndarray, np.ndarray]:
            step = self._over(length)
            return step.mean(self._today)[step.columns :], np.sqrt(np.diag(step.covariance))[step.columns :]

        fine = _FINE_STEP * mean_and_spread(shortest)[1] * (points - 1) / 2  # the half-width of a fine grid
        (mean, spread), in_the_long_run = mean_and_spread(horizon), mean_and_spread(max(horizon, 600))[1]
        reach = np.maximum(np.minimum(fine, _WIDEST * in_the_long_run), _NARROWEST * spread)
        lowest, highest = np.minimum(mean - reach, self._today), np.maximum(mean + reach, self._today)
        axes = []
        for today, low, step in zip(self._today, lowest, (highest - lowest) / (points - 1), strict=True):
            is_constant = step <= 1e-12 * max(abs(today), 1)
            axes.append(
                np.array([today]) if is_constant else today + step * (np.arange(points) - round((today - low) / step))
            )
        return Grid.product(self.predictors, axes)


@dataclass(frozen=True, eq=False)
class _ContinuousProcess(Process):
    """An autoregression itself, whose predictors are not rounded to a grid."""

    columns: tuple[str, ...]
    today: np.ndarray
    steps: list[Step]  # by period
    fitted: pd.DataFrame
    amounts: tuple[str, ...]
    logarithmic: tuple[str, ...]
    description = "the autoregression, with its predictors not rounded to the grid"

    def draw(self, count: int, periods: int, random: np.random.Generator) -> MarketPaths:
        values, predictors = [], [np.tile(self.today, (count, 1))]
        for step in self.steps[:periods]:
            drawn = step.mean(predictors[-1]) + step.shocks(count, random)
            values.append(drawn[:, : step.columns])
            predictors.append(drawn[:, step.columns :])
        return MarketPaths(
            self.columns,
            as_returns(np.stack(values, axis=1), ~np.isin(self.columns, self.amounts)),
            np.stack(predictors, axis=1),
        )

    def estimates(self) -> pd.DataFrame:
        return self.fitted


def _numbers(what: str, stated: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
    """Return the argument called `what` as an array, with a number for each name."""
    if unknown := [name for name in stated.keys() if name not in names]:  # noqa: SIM118  (it may be a Series)
        raise InputError(f"{what}: '{unknown[0]}' has no intercept; {nearest(str(unknown[0]), names)}")
    for name in names:
        if not (isinstance(value := stated.get(name), Real) and math.isfinite(value)):
            raise InputError(f"{what}: '{name}' has {'none' if value is None else repr(value)}; give a finite number")
    return np.array([stated[name] for name in names], float)
