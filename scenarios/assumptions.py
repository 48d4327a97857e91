"""Trees and lattices from stated means, volatilities and correlations, with no history."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .correlations import correlation_matrices
from .coverage import Shell, covered_lattice, covered_tree
from .draws import LossLimits, normal_scores, with_moments
from .errors import InputError, check_asset_names, check_size, located, nearest
from .estimates import matrix_power
from .lattice import Lattice, equal_probabilities
from .lengths import checked_lengths
from .origin import Source, recorded, release_2_spread
from .periods import periods_a_year
from .process import IndependentPeriods, Process
from .tree import Tree, level_shapes

ByPeriod = Mapping[str, float | Sequence[float]] | Sequence[Mapping[str, float]]
_LEAST_OUTCOMES, _OUTCOMES_A_COLUMN = 40, 4  # for a lattice's default number of outcomes
_HIGHEST_VOLATILITY = 1.5  # a larger one was probably written in percent
_WORST_ALLOWED = -0.99  # no outcome's lognormal factor is further below 1 than this


class _Moments(NamedTuple):
    """The moments of one period. An amount is `level` × a lognormal factor with mean 1, and a return is that less 1."""

    level: np.ndarray  # (columns,) 1 + the mean return, or the mean amount
    spread: np.ndarray  # (columns,) the standard deviation of the factor
    correlation: np.ndarray  # (columns, columns)


class Assumptions(Source):
    """A model of lognormal returns with stated moments. Each period is independent of the periods before.

    Means, volatilities and amounts are dicts by name. Each entry is one number, or a list with one number for each
    period. A list with one dict for each period is accepted too.

    Args:
        expected_returns: The arithmetic mean return per year, 0.07 for 7%, of each asset and of each series that is a
            rate. The keys name the assets and those series.
        volatilities: The standard deviation per year of each asset and series. For an amount, it is a share of the
            amount.
        correlations: One number for all pairs; or a dict of dicts, in which a missing pair has 0; or a matrix, in the
            order of `expected_returns` and then `amounts`; or a list with one of these for each period.
        period: The time between decisions: "day", "week", "month", "quarter" or "year". The periods of a year compound
            to the stated mean and volatility.
        series: The names in `expected_returns` that are not traded, such as inflation.
        amounts: The mean per period of each series of money, such as pay.
        days_a_year: The number of days in a year, if the period is a day and that number is not 252. Use 365 for
            markets that never close.

    Attributes:
        assets: The names of the assets.
        series: The names of all the series, amounts included.

    Example:
        market = Assumptions({"stocks": 0.07, "bonds": 0.03}, {"stocks": 0.17, "bonds": 0.06}, 0.1, period="year")
        lifetime = market.lattice(periods=30)
    """

    def __init__(
        self,
        expected_returns: ByPeriod,
        volatilities: ByPeriod,
        correlations: Any = 0.0,
        *,
        period: str,
        series: Sequence[str] = (),
        amounts: ByPeriod | None = None,
        days_a_year: int | None = None,
    ) -> None:
        rates, money = _by_name("expected_returns", expected_returns), _by_name("amounts", amounts or {})
        self._stated = [*rates, *money]
        check_size(0, 0, len(self._stated))
        check_asset_names(self._stated)
        if unknown := [name for name in series if name not in self._stated]:
            raise InputError(
                f"series '{unknown[0]}' has no mean; add it to expected_returns, or to amounts if it is money"
            )
        self.assets = tuple(name for name in rates if name not in series)
        self.series = tuple(name for name in self._stated if name not in self.assets)
        check_asset_names(self.assets)
        self._year = periods_a_year(period, days_a_year)  # in periods
        self._means, self._money = rates | money, set(money)
        self._volatilities = _by_name("volatilities", volatilities)
        self._check_ranges(rates)
        with located("correlations"):
            self._correlations = correlation_matrices(correlations, self._stated)
        self._relative_spread = relative_spread  # an earlier version replaces this function
        self._calendar: dict[str, Any] = {"period": period, "days_a_year": days_a_year}

    def _recipe(self) -> list[Any]:
        return [self._means, self._volatilities, self._correlations, self.series, sorted(self._money), self._year]

    def _earlier_versions(self) -> Iterator[Self]:
        version = copy.copy(self)
        vars(version).update(_relative_spread=release_2_spread)
        yield version

    def _process_of(self, scenarios: Tree | Lattice, call: Mapping[str, Any]) -> Process:
        moments = self._moments(scenarios.periods, scenarios.lengths)
        draw = partial(self._draw_period, moments)
        return IndependentPeriods(
            (*self.assets, *self.series), draw, tuple(self._money), "the stated lognormal assumptions"
        )

    def _draw_period(self, moments: list[_Moments], period: int, count: int, random: np.random.Generator) -> np.ndarray:
        """Return independent draws of one period, (count, columns)."""
        return self._outcomes(normal_scores(random, count, 1, len(self._stated)), moments[period])[:, 0]

    def _shells(self, moments: list[_Moments], coverage: float | None) -> list[Shell | None]:
        """Return the shell of each of some periods. Periods with the same moments share one."""
        keys = [b"".join(array.tobytes() for array in of_period) for of_period in moments]
        sizes = len(self._stated), len(self.assets)
        shells = {
            key: None
            if coverage is None
            else Shell(partial(self._draw_period, moments, keys.index(key)), *sizes, coverage)
            for key in set(keys)
        }
        return [shells[key] for key in keys]

    def _check_ranges(self, rates: Mapping[str, np.ndarray]) -> None:
        """Refuse a missing volatility, and any mean or volatility so large that it is probably in percent."""
        for name, rate in rates.items():
            if (np.abs(rate) >= 1).any():
                raise InputError(f"expected_returns: the mean of '{name}' must be between -1 and 1; write 0.07 for 7%")
        for name, volatility in self._volatilities.items():
            if name not in self._stated:
                raise InputError(f"volatilities: '{name}' has no expected return; {nearest(name, self._stated)}")
            if ((volatility < 0) | (volatility > _HIGHEST_VOLATILITY)).any():
                raise InputError(f"volatilities: the value for '{name}' must be from 0 to 1.5; write 0.16 for 16%")
        if missing := [name for name in self._stated if name not in self._volatilities]:
            raise InputError(f"volatilities: '{missing[0]}' has none; add a volatility, or 0 if there is no risk")

    @recorded
    def lattice(
        self,
        periods: int,
        outcomes: int | None = None,
        seed: int = 0,
        lengths: Sequence[float] | None = None,
        coverage: float | None = None,
    ) -> Lattice:
        """Draw a lattice. Each period's outcomes are equally likely, and have the stated moments.

        Periods with the same assumptions have the same outcomes, so that sampling puts no noise into a glide path.

        Args:
            periods: The number of periods until the horizon.
            outcomes: The number of outcomes in each period. The default is 40, or four for each asset and series if
                that is more.
            seed: The seed of the random number generator.
            lengths: The length of each period, in units of the assumptions' `period`. Returns compound over each.
            coverage: A probability, such as 0.99. Each period then gets some further, unlikely outcomes, so that a rule
                on every outcome holds in that period with about this probability.
        """
        lengths = checked_lengths(lengths, periods)
        columns = len(self._stated)
        outcomes = max(_LEAST_OUTCOMES, _OUTCOMES_A_COLUMN * columns) if outcomes is None else outcomes
        probabilities = equal_probabilities(periods, outcomes, columns)
        scores, moments = (
            normal_scores(np.random.default_rng(seed), 1, outcomes, columns),
            self._moments(periods, lengths),
        )
        returns = tuple(self._outcomes(scores, of_period)[0] for of_period in moments)
        lattice = Lattice(self.assets, probabilities, returns, self.series, **self._calendar, lengths=lengths)
        return covered_lattice(lattice, self._shells(moments, coverage).__getitem__)

    @recorded
    def tree(
        self,
        branching: Sequence[int],
        seed: int = 0,
        lengths: Sequence[float] | None = None,
        coverage: float | None = None,
    ) -> Tree:
        """Draw a tree. Each node's branches are equally likely, and have the stated means and variances.

        The branches have the stated correlations too, if there are more branches than assets and series.

        Args:
            branching: The number of branches at each node, for each period: [20, 10] gives 200 scenarios.
            seed: The seed of the random number generator.
            lengths: The length of each period, in units of the assumptions' `period`. Returns compound over each.
            coverage: As for `lattice`, but only the first period gets further outcomes.
        """
        level_shapes(branching, len(self._stated))  # this refuses a bad branching
        lengths = checked_lengths(lengths, len(branching))
        moments = self._moments(len(branching), lengths)

        def draw(branching: list[int]) -> Tree:
            random, shapes = np.random.default_rng(seed), level_shapes(branching, len(self._stated))
            scores = [normal_scores(random, nodes, branches, len(self._stated)) for nodes, branches in shapes]
            probabilities = [np.full(shape, 1 / shape[1]) for shape in shapes]
            return Tree.from_branching(
                self.assets, probabilities, list(map(self._outcomes, scores, moments)), self.series
            )

        tree = covered_tree(draw, branching, self._shells(moments[:1], coverage)[0])
        return replace(tree, **self._calendar, lengths=lengths)

    def _moments(self, periods: int, lengths: tuple[float, ...] | None) -> list[_Moments]:
        """Convert the stated yearly moments to those of each period, with the assets first and then the series."""
        names = [*self.assets, *self.series]
        means, volatilities = (  # each (periods, columns)
            np.column_stack([_each_period(f"the {what} of '{name}'", stated[name], periods) for name in names])
            for what, stated in (("mean", self._means), ("volatility", self._volatilities))
        )
        is_money = np.isin(names, list(self._money))
        rates = np.where(is_money, 0, means)
        level = np.where(is_money, means, (1 + rates) ** (1 / self._year))
        spread = np.where(is_money, volatilities, self._relative_spread(rates, volatilities, self._year))
        order = [self._stated.index(name) for name in names]
        correlations = _each_period("correlations", self._correlations[:, order][:, :, order], periods)
        of_one_period = list(map(_Moments, level, spread, correlations))
        return [_over(*pair, ~is_money) for pair in zip(lengths or [1] * periods, of_one_period, strict=True)]

    def _outcomes(self, scores: np.ndarray, moments: _Moments) -> np.ndarray:
        """Turn independent standard normal scores, (nodes, branches, columns), into returns and amounts."""
        level, spread, correlation = moments
        names = [*self.assets, *self.series]
        signed_spread = np.where(level < 0, -spread, spread)  # a negative amount falls as its factor rises
        covariance = correlation * np.outer(signed_spread, signed_spread)
        # Lognormal factors with mean 1 and covariance C have logarithms with covariance log(1 + C), which needs C > −1.
        log_covariance = np.log1p(np.maximum(covariance, -0.99))
        factors = np.exp(scores @ matrix_power(log_covariance, 0.5) - np.diag(log_covariance) / 2)
        if scores.shape[1] > 1:  # a single branch keeps its plain draw, which matching would replace by the mean
            floor = np.full(len(names), _WORST_ALLOWED)
            factors = 1 + with_moments(factors, np.zeros(len(names)), covariance, LossLimits(floor, floor), names)
        return level * factors - np.where(np.isin(names, list(self._money)), 0, 1)


def _over(length: float, moments: _Moments, is_rate: np.ndarray) -> _Moments:
    """Return the moments of a period of some length, from those of a period of length 1.

    The logarithms of lognormal returns have means and covariances in proportion to the length. An amount is still for
    one unit of time, and keeps its mean and its volatility.
    """
    if length == 1:
        return moments
    level, spread, correlation = moments
    time = np.where(is_rate, length, 1.0)
    logarithmic = np.log1p(np.maximum(correlation * np.outer(spread, spread), _WORST_ALLOWED))
    covariance = np.expm1(logarithmic * np.sqrt(np.outer(time, time)))
    spread = np.sqrt(np.diag(covariance))
    scale = np.outer(spread, spread)
    return _Moments(level**time, spread, np.divide(covariance, scale, out=np.array(correlation), where=scale > 0))


def relative_spread(mean: np.ndarray, volatility: np.ndarray, periods_a_year: int) -> np.ndarray:
    """Return the standard deviation s of a period's gross return, as a share of that return's mean.

    Over n independent periods, 1 + (volatility / (1 + mean))² = (1 + s²)ⁿ, where mean and volatility are a year's.
    """
    return np.sqrt(np.expm1(np.log1p((volatility / (1 + mean)) ** 2) / periods_a_year))


def _by_name(what: str, stated: Any) -> dict[str, np.ndarray]:
    """Convert the argument named `what` to an array for each name, of shape (1,) or (periods,)."""
    if isinstance(stated, Sequence):
        are_alike = all(hasattr(table, "keys") and set(table.keys()) == set(stated[0].keys()) for table in stated)
        if not stated or not are_alike:
            raise InputError(f"{what}: a list needs a table for each period, all with the same names")
        stated = {name: [table[name] for table in stated] for name in dict(stated[0])}
    try:
        values = {name: np.array(value, float).reshape(-1) for name, value in dict(stated).items()}
    except (TypeError, ValueError):
        raise InputError(f'{what}: give numbers by name, such as {{"stocks": 0.07}}') from None
    for name, value in values.items():
        if not np.isfinite(value).all():
            raise InputError(f"{what}: the value for '{name}' is not a finite number; correct it")
    return values


def _each_period(what: str, values: np.ndarray, periods: int) -> np.ndarray:
    """Return `values` with one entry for each period. A single entry is repeated."""
    if len(values) not in (1, periods):
        raise InputError(f"{what}: {len(values)} are listed for {periods} periods; give one, or one for each period")
    return np.broadcast_to(values, (periods, *values.shape[1:]))
