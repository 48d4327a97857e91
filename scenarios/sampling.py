"""A model of returns that is fitted to history, and the trees and lattices drawn from it."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from . import estimates
from .chain import VOLATILITY, MarkovStates, recent_volatility, states_of
from .draws import LossLimits, PastSurprises, StudentSurprises, Surprises, with_moments
from .errors import InputError, check_asset_names, check_size, nearest, warn
from .estimates import Market, prior_named, with_views
from .frames import numeric_table
from .lattice import Lattice
from .origin import Source, recorded, release_1_outcomes, release_1_shrinkage
from .tree import Tree, check_branching, columns_of, level_widths

MODELS = ("history", "student")
DEFAULT_OUTCOMES = 600


class ReturnModel(Source):
    """One period's returns, independent of the periods before, fitted to a table of past ones.

    Args:
        returns: Net returns, 0.05 for +5%, with a row for each past period and a column for each asset. None may be
            missing; `period_returns` makes such a table.
        model: What outcomes are drawn from: "history", the past periods themselves; or "student", a multivariate
            Student t with fitted tails.
        mean_shrinkage: The share, from 0 to 1, by which the assets' mean returns move toward `mean_prior`; or "auto"
            to estimate it.
        covariance_shrinkage: Likewise, the share by which correlations move toward 0.
        expected_returns: Your own mean returns by asset, in place of the past's. They are for one period, whereas a
            problem file's are for a year.
        series: The columns that are not traded, such as inflation or pay. They are drawn together with the assets, and
            their means are not shrunk.
        mean_prior: "average", one mean for all assets; "equal_sharpe", one Sharpe ratio for all; or "reference", the
            means under which the reference portfolio is the best mix. Each leaves that portfolio its mean.
        reference_weights: Of the reference portfolio, by asset, in any unit. By default they are equal.
        overall_return: The reference portfolio's mean return for one period, in place of its past one.
        overall_sharpe: Or its Sharpe ratio for one period, which is a year's divided by √(periods a year).
        confidence: In `expected_returns`, from 0 to 1, for all or by asset. They are then views, as Black and Litterman
            have them: the other assets' means move with them. With None, they replace their own assets' means alone.
        risk_free: The interest on cash for one period, or the name of its series. Premiums are counted from it.

    Attributes:
        assets: Their names.
        series: Their names.
        mean: (assets + series,) of one period's returns, after shrinkage.
        covariance: (assets + series, assets + series) likewise.
        mean_shrinkage: The share that was used.

    Example:
        model = ReturnModel(returns, mean_prior="equal_sharpe", mean_shrinkage=0.8, expected_returns={"KO": 0.005})
        tree, lattice = model.tree([20, 10, 5]), model.lattice(periods=24)
    """

    def __init__(
        self,
        returns: pd.DataFrame,
        *,
        model: str = "history",
        mean_shrinkage: float | str = 0.0,
        covariance_shrinkage: float | str = 0.0,
        expected_returns: Mapping[str, float] | pd.Series | None = None,
        series: Sequence[str] = (),
        mean_prior: str = "average",
        reference_weights: Mapping[str, float] | pd.Series | None = None,
        overall_return: float | None = None,
        overall_sharpe: float | None = None,
        confidence: float | Mapping[str, float] | pd.Series | None = None,
        risk_free: float | str = 0.0,
    ) -> None:
        returns = numeric_table(returns)
        self.assets, self.series = _assets_among(returns.columns, series), tuple(series)
        self._names = [*self.assets, *self.series]
        self._history = history = returns[self._names].to_numpy(float)
        self._past = pd.DataFrame(history, returns.index.copy(deep=True), self._names, copy=True)  # scenarios keep it
        traded = history[:, : len(self.assets)]
        _check_history(history, traded)

        toward_zero = _share("covariance_shrinkage", covariance_shrinkage, estimates.correlation_shrinkage(history))
        self.covariance = estimates.shrunk_covariance(history, toward_zero)
        self._surprises = self._surprises_of(model, toward_zero)

        market = self._market(reference_weights, risk_free)
        if market.reference_volatility < 1e-8 and (mean_prior == "reference" or overall_sharpe is not None):
            raise InputError("the reference portfolio has no risk, and so no premium; give weight to risky assets")
        prior = prior_named(mean_prior, market)
        self.mean_shrinkage = _share("mean_shrinkage", mean_shrinkage, prior.noise_share(traded))
        means = prior.shrunk(traded.mean(axis=0), self.mean_shrinkage)
        if (overall := _overall(market, overall_return, overall_sharpe)) is not None:
            means = prior.at_level(means, overall)
        self.mean = self._with_own(np.append(means, history.mean(axis=0)[len(means) :]), expected_returns, confidence)

        self._loss_limits, self._with_moments = LossLimits(history, self.mean, len(self.assets)), with_moments
        # Only these means were estimated otherwise by release 1.
        has_no_view = [name not in dict({} if expected_returns is None else expected_returns) for name in self._names]
        self._is_shrunk_automatically = np.array(has_no_view) & (mean_shrinkage == "auto" and mean_prior == "average")

    def _recipe(self) -> list[Any]:
        return [self._history, self.mean, self.covariance.sum(axis=0), self._names, type(self._surprises).__name__]

    def _earlier_versions(self) -> Iterator[Self]:
        means = [self.mean]
        if self._is_shrunk_automatically.any():
            to_the_average = self._history.mean() - self._history.mean(axis=0)
            change = (release_1_shrinkage(self._history) - self.mean_shrinkage) * to_the_average
            means.append(self.mean + self._is_shrunk_automatically * change)
        for mean, outcomes in list(itertools.product(means, (with_moments, release_1_outcomes)))[1:]:
            version, limits = copy.copy(self), LossLimits(self._history, mean, len(self.assets))
            vars(version).update(mean=mean, _with_moments=outcomes, _loss_limits=limits)
            yield version

    def _surprises_of(self, model: str, covariance_shrinkage: float) -> Surprises:
        if model not in MODELS:
            raise InputError(f"model '{model}' is unknown; {nearest(model, MODELS)}")
        periods, assets = len(self._history), len(self.assets)
        if periods <= assets and not covariance_shrinkage:
            warn(
                f"{periods} periods of history cannot show the risks of {assets} assets, so some "
                'portfolios look riskless; set covariance_shrinkage = "auto"'
            )
        if model == "student":
            return StudentSurprises(self._history, self.covariance, assets)
        return PastSurprises(self._history, covariance_shrinkage if periods <= assets else 0.0)

    def _market(self, reference_weights: Mapping[str, float] | pd.Series | None, risk_free: float | str) -> Market:
        assets = len(self.assets)
        weights = np.ones(assets)
        if reference_weights is not None:
            weights = _by_name("reference_weights", reference_weights, self.assets, 0)
        if weights.min() < 0 or not weights.any():
            raise InputError("reference_weights: give weights of 0 or more, and at least one above 0")
        if isinstance(risk_free, str):
            risk_free = float(self._history[:, assets + columns_of([risk_free], self.series, "series")[0]].mean())
        return Market(self.covariance[:assets, :assets], weights / weights.sum(), risk_free)

    def _with_own(
        self,
        means: np.ndarray,
        expected_returns: Mapping[str, float] | pd.Series | None,
        confidence: float | Mapping[str, float] | pd.Series | None,
    ) -> np.ndarray:
        """(assets + series,) A view of a series moves that series alone."""
        views = _by_name("expected_returns", {} if expected_returns is None else expected_returns, self._names, np.nan)
        if confidence is None:
            return np.where(np.isnan(views), means, views)
        shares, traded = _by_name("confidence", confidence, self._names, 1), slice(len(self.assets))
        if shares.min() < 0 or shares.max() > 1:
            raise InputError("confidence: give shares from 0 to 1, such as 0.5")
        if isinstance(confidence, Mapping | pd.Series):
            is_unused = np.isnan(views) & (shares < 1)
            if is_unused.any():
                name = self._names[is_unused.argmax()]
                raise InputError(f"confidence: '{name}' has no expected return; give it one, or leave it out here")
        blended = means + shares * np.nan_to_num(views - means)
        blended[traded] = with_views(means[traded], self.covariance[traded, traded], views[traded], shares[traded])
        return blended

    @recorded
    def tree(self, branching: Sequence[int], seed: int = 0) -> Tree:
        """Draw a tree. Each node's branches are equally likely, and have the model's means and variances.

        They have its correlations too, if there are more branches than assets.

        Args:
            branching: The number of branches at each node, for each period: [20, 10] gives 200 scenarios.
            seed: Of the random draws.
        """
        check_branching(branching)
        widths, random = level_widths(branching, len(self._names)), np.random.default_rng(seed)
        shapes = list(zip(widths, branching, strict=False))
        returns = [self._draw(random, *shape) for shape in shapes]
        probabilities = [np.full(shape, 1 / shape[1]) for shape in shapes]
        return replace(Tree.from_branching(self.assets, probabilities, returns, self.series), history=self._past)

    @recorded
    def lattice(self, periods: int, outcomes: int | None = None, seed: int = 0) -> Lattice:
        """Draw a lattice. Each period's outcomes are equally likely, and match the model as a tree's branches do.

        Args:
            periods: Until the horizon.
            outcomes: The number in each period. By default they are the whole history, so that the seed does not
                matter; but at most 600, or twice the assets if that is more.
            seed: Of the random draws.
        """
        if outcomes is None:
            outcomes = int(min(max(DEFAULT_OUTCOMES, 2 * len(self._names)), self._surprises.distinct))
        if periods < 1 or outcomes < 1:
            raise InputError("a lattice needs at least 1 period and 1 outcome")
        check_size(periods * outcomes, periods, len(self._names))
        returns = self._draw(np.random.default_rng(seed), periods, outcomes)
        probabilities = (np.full(outcomes, 1 / outcomes),) * periods
        return Lattice(self.assets, probabilities, tuple(returns), self.series, history=self._past)

    @recorded
    def markov_lattice(self, periods: int, signal: str, states: int) -> Lattice:
        """A lattice whose outcomes depend on a signal. A state's outcomes are the past periods that began in it.

        Each of those ends in the state that it did end in, and today's state is the signal's last. Taken together, the
        periods have the model's moments.

        Args:
            periods: Until the horizon.
            signal: One of `series`; or "volatility", that of equal weights over the last six periods.
            states: The number of the signal's quantile bins. Two are named low and high; three low, middle and high;
                and more are numbered from 1.
        """
        if not isinstance(self._surprises, PastSurprises):
            raise InputError('states take their outcomes from the history itself; use model = "history"')
        if periods < 1:
            raise InputError("a lattice needs at least 1 period")
        check_size(periods * len(self._history), periods, len(self._names))
        found = states_of(self._signal(signal), states)
        returns = self._draw(np.random.default_rng(0), 1, len(self._history))[0, found.rows]
        markov = MarkovStates(found.names, (found.transitions,) * periods, found.today)
        probabilities = (found.probability,) * periods
        return Lattice(self.assets, probabilities, (returns,) * periods, self.series, markov, self._past)

    def _signal(self, name: str) -> np.ndarray:
        if name in self.series:
            return self._history[:, self._names.index(name)]
        if name != VOLATILITY:
            raise InputError(f"signal '{name}' is not a series; {nearest(name, [*self.series, VOLATILITY])}")
        return recent_volatility(self._history[:, : len(self.assets)])

    def _draw(self, random: np.random.Generator, nodes: int, branches: int) -> np.ndarray:
        """(nodes, branches, assets + series)"""
        surprises = self._surprises.draw(random, nodes, branches)
        return self._with_moments(surprises, self.mean, self.covariance, self._loss_limits, self._names)


def _assets_among(columns: pd.Index, series: Sequence[str]) -> tuple[str, ...]:
    check_size(0, 0, len(columns))
    check_asset_names(columns)
    columns_of(series, list(columns), "series")
    assets = tuple(name for name in columns if name not in series)
    check_asset_names(assets)
    return assets


def _check_history(history: np.ndarray, traded: np.ndarray) -> None:
    if len(history) < 2 or not (np.isfinite(history).all() and (traded >= -1).all()):
        raise InputError("returns need two or more rows, no NaN and nothing below -1; period_returns makes them")
    if traded.min() > 0.5:
        raise InputError("these look like prices or gross returns; give net returns, 0.05 for +5%")


def _share(name: str, given: float | str, automatic: float) -> float:
    if given == "auto":
        return automatic
    if isinstance(given, str) or not 0 <= given <= 1:
        raise InputError(f'{name} is {given!r}; give a number from 0 to 1, or "auto"')
    return given


def _by_name(
    what: str, given: float | Mapping[str, float] | pd.Series, names: Sequence[str], default: float
) -> np.ndarray:
    """(names,) from one number for all, or a table."""
    table = dict(given) if isinstance(given, Mapping | pd.Series) else dict.fromkeys(names, given)
    table = {str(name): value for name, value in table.items()}
    for name, value in table.items():
        if name not in names:
            raise InputError(f"{what}: unknown asset '{name}'; {nearest(name, names)}")
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{what}: that of '{name}' is not a finite number; correct it")
    return np.array([table.get(name, default) for name in names], float)


def _overall(market: Market, mean: float | None, sharpe_ratio: float | None) -> float | None:
    """The reference portfolio's mean, if it is stated."""
    if mean is not None and sharpe_ratio is not None:
        raise InputError("overall_return and overall_sharpe exclude each other; keep one")
    overall = mean if sharpe_ratio is None else market.risk_free + sharpe_ratio * market.reference_volatility
    if overall is not None and not abs(overall) < 1:
        raise InputError(f"an overall return of {overall:.0%} a period is out of range; write 0.01 for 1%")
    return overall
