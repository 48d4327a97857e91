"""A model of returns that is fitted to history, and the trees and lattices drawn from it."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from .chain import binned, recent_volatility, states_of
from .coverage import Shell, checked_coverage, covered_lattice, covered_tree
from .draws import PastSurprises, StudentSurprises, loss_limits, with_moments
from .errors import InputError, check_asset_names, check_size, nearest, warn
from .estimates import Prior, correlation_shrinkage, shrunk_covariance, with_views
from .frames import numeric_table
from .lattice import Lattice, equal_probabilities
from .lengths import checked_lengths, joined, joined_moments, whole_lengths
from .origin import Source, recorded, release_1_outcomes, release_1_shrinkage
from .own_outcomes import OwnOutcomes
from .process import IndependentPeriods, Process
from .tree import Tree, columns_of, level_shapes

_ByName: TypeAlias = Mapping[str, float] | pd.Series
_MODELS = ("history", "student")
_MOST_OUTCOMES = 600  # in a period of a lattice, by default


class ReturnModel(Source):
    """A model of one period's returns, fitted to past returns. Each period is independent of the periods before.

    Args:
        returns: Past net returns, 0.05 for +5%, with a row for each period and a column for each asset. No value may be
            missing. `period_returns` makes such a table.
        model: The distribution from which outcomes are drawn: "history" for the past periods themselves, or "student"
            for a multivariate Student t with fitted tails.
        mean_shrinkage: The share, from 0 to 1, by which the assets' mean returns move toward `mean_prior`; or "auto" to
            estimate that share.
        covariance_shrinkage: The share, from 0 to 1, by which correlations move toward 0; or "auto" to estimate that
            share.
        expected_returns: Your own mean returns by asset, in place of the historical means. They are for one period,
            whereas those in a problem file are for a year.
        series: The names of the columns that are not traded, such as inflation or pay. They are drawn together with the
            assets, and their means are not shrunk.
        mean_prior: The target of the shrinkage: "average" for the same mean for all assets, "equal_sharpe" for the same
            Sharpe ratio, or "reference" for the means under which the reference portfolio is the best mix. None of them
            changes the mean of the reference portfolio.
        reference_weights: The weights of the reference portfolio, by asset, in any unit. By default they are equal.
        overall_return: The reference portfolio's mean return for one period, in place of its historical mean.
        overall_sharpe: The reference portfolio's Sharpe ratio for one period, as an alternative to `overall_return`. It
            is the yearly Sharpe ratio divided by √(periods a year).
        confidence: Your confidence in `expected_returns`, from 0 to 1, as one number or by asset. With a confidence,
            the expected returns are Black-Litterman views, which move the other assets' means too. With None, each
            replaces only its own asset's mean.
        risk_free: The interest on cash for one period, or the name of the series that holds it. Risk premiums are
            measured from this rate.
        amounts: The names of the series that are no rates, such as pay or a signal. Over a period of several lengths,
            they are averaged, whereas all other columns compound.

    Attributes:
        assets: The names of the assets.
        series: The names of the series.
        mean: The means for one period after shrinkage, (assets + series,).
        covariance: The covariance for one period after shrinkage, (assets + series, assets + series).
        mean_shrinkage: The share by which the means were shrunk.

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
        amounts: Sequence[str] = (),
    ) -> None:
        returns = numeric_table(returns)
        check_size(0, 0, len(returns.columns))
        check_asset_names(returns.columns)
        columns_of(series, list(returns.columns), "series")
        self.assets, self.series = tuple(name for name in returns.columns if name not in series), tuple(series)
        check_asset_names(self.assets)
        self._names = [*self.assets, *self.series]
        columns_of(amounts, self.series, "series")
        self._is_rate = ~np.isin(self._names, list(amounts))
        self._history = history = returns[self._names].to_numpy(float)
        self._past = pd.DataFrame(history, returns.index.copy(deep=True), self._names, copy=True)  # for the scenarios
        traded = history[:, : len(self.assets)]
        if len(history) < 2 or not (np.isfinite(history).all() and (traded >= -1).all()):
            raise InputError("returns need two or more rows, no NaN and nothing below -1; period_returns makes them")
        if traded.min() > 0.5:  # no asset gains over 50% in every period
            raise InputError("the returns look like prices or gross returns; give net returns, 0.05 for +5%")

        toward_zero = _shrinkage("covariance_shrinkage", covariance_shrinkage, correlation_shrinkage(history))
        self.covariance = shrunk_covariance(history, toward_zero)
        self._surprises = self._surprises_of(model, toward_zero)

        # Shrink the historical means toward the prior, shift them to the stated level, and blend in the views.
        prior = self._prior(mean_prior, reference_weights, risk_free)
        if prior.reference_volatility < 1e-8 and (mean_prior == "reference" or overall_sharpe is not None):
            raise InputError("the reference portfolio has no risk, and so no premium; give weight to risky assets")
        self.mean_shrinkage = share = _shrinkage("mean_shrinkage", mean_shrinkage, prior.noise_share(traded))
        means = (1 - share) * traded.mean(axis=0) + share * prior.fitted_to(traded.mean(axis=0))
        if (overall := _overall_mean(prior, overall_return, overall_sharpe)) is not None:
            means = means + (overall - means @ prior.weights) * prior.premium
        views = _by_name("expected_returns", {} if expected_returns is None else expected_returns, self._names, np.nan)
        self.mean = self._blended(np.append(means, history.mean(axis=0)[len(means) :]), views, confidence)

        self._with_moments = with_moments  # an earlier version replaces this function
        self._loss_limits = loss_limits(history, self.mean, len(self.assets))
        # Release 1 estimated only these means differently.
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
        # The first combination is this release's own.
        for mean, matching in list(itertools.product(means, (with_moments, release_1_outcomes)))[1:]:
            version = copy.copy(self)
            limits = loss_limits(self._history, mean, len(self.assets))
            vars(version).update(mean=mean, _with_moments=matching, _loss_limits=limits)
            yield version

    def _process_of(self, scenarios: Tree | Lattice, call: Mapping[str, Any]) -> Process:
        if "signal" in call:
            return OwnOutcomes(scenarios, partial(self._states_in, call["signal"], call["states"]))
        draw = partial(self._draw_period, whole_lengths(scenarios.lengths, scenarios.periods))
        names, amounts = tuple(self._names), tuple(np.array(self._names)[~self._is_rate].tolist())
        if math.isinf(self._surprises.distinct):
            return IndependentPeriods(names, draw, amounts, "the model of returns that was fitted to history")
        caveat = (
            "the paths are new, but are made of the same past periods as the scenarios, so they cannot show errors "
            'of estimation; for those, run a backtest, or for unseen outcomes, set model = "student"'
        )
        return IndependentPeriods(names, draw, amounts, f"the {len(self._history):,} past periods", caveat)

    def _states_in(self, signal: str, states: int, history: pd.DataFrame) -> np.ndarray:
        """Return the Markov state at the end of each period of a history, by the bins of this model's own history."""
        own, values = (self._signal(signal, table) for table in (self._history, history[self._names].to_numpy(float)))
        return np.where(np.isnan(values), -1, binned(values, own[~np.isnan(own)], states))

    @cached_property
    def _adjusted_history(self) -> np.ndarray:
        """The past periods, (periods, columns), as adjusted to have the model's moments."""
        return self._draw(np.random.default_rng(0), 1, len(self._history))[0]

    def _draw_period(self, lengths: list[int], period: int, count: int, random: np.random.Generator) -> np.ndarray:
        """Return independent draws of one period, (count, columns), each of which joins that period's length."""

        def draw_one() -> np.ndarray:
            if math.isinf(self._surprises.distinct):
                return self._draw(random, count, 1)[:, 0]
            return self._adjusted_history[random.integers(len(self._history), size=count)]

        return joined((draw_one() for _ in range(lengths[period])), self._is_rate)

    def _shell(self, coverage: float | None, outcomes: int, length: int) -> Shell | None:
        """Return the shell for a period of some length, unless so many `outcomes` are all that can happen in it."""
        if coverage is None or (checked_coverage(coverage) and length == 1 and outcomes >= self._surprises.distinct):
            return None
        return Shell(partial(self._draw_period, [length], 0), len(self._names), len(self.assets), coverage)

    def _surprises_of(self, model: str, covariance_shrinkage: float) -> PastSurprises | StudentSurprises:
        """Return the source of random surprises that `model` names. Warn if the history is too short to show risk."""
        if model not in _MODELS:
            raise InputError(f"model '{model}' is unknown; {nearest(model, _MODELS)}")
        periods, assets = len(self._history), len(self.assets)
        if periods <= assets and not covariance_shrinkage:
            warn(
                f"{periods} periods of history cannot show the risks of {assets} assets, so some "
                'portfolios look riskless; set covariance_shrinkage = "auto"'
            )
        if model == "student":
            return StudentSurprises(self._history, self.covariance, assets)
        return PastSurprises(self._history, covariance_shrinkage if periods <= assets else 0.0)

    def _prior(self, name: str, reference_weights: _ByName | None, risk_free: float | str) -> Prior:
        """Check the reference portfolio and the risk-free rate, and return the prior of the given name."""
        assets = len(self.assets)
        weights = _by_name("reference_weights", 1 if reference_weights is None else reference_weights, self.assets, 0)
        if weights.min() < 0 or not weights.any():
            raise InputError("reference_weights: give weights of 0 or more, and at least one above 0")
        if isinstance(risk_free, str):
            risk_free = float(self._history[:, assets + columns_of([risk_free], self.series, "series")[0]].mean())
        return Prior(name, self.covariance[:assets, :assets], weights / weights.sum(), risk_free)

    def _blended(self, means: np.ndarray, views: np.ndarray, confidence: float | _ByName | None) -> np.ndarray:
        """Blend the means with the user's views, which are NaN where there is none. All are (assets + series,).

        A view of a series moves only that series.
        """
        if confidence is None:
            return np.where(np.isnan(views), means, views)
        shares = _by_name("confidence", confidence, self._names, 1)
        if shares.min() < 0 or shares.max() > 1:
            raise InputError("confidence: give shares from 0 to 1, such as 0.5")
        lacks_a_view = np.isnan(views) & (shares < 1)
        if isinstance(confidence, Mapping | pd.Series) and lacks_a_view.any():
            name = self._names[lacks_a_view.argmax()]
            raise InputError(f"confidence: '{name}' has no expected return; give it one, or leave it out here")
        blended = means + shares * np.nan_to_num(views - means)
        traded = slice(len(self.assets))
        blended[traded] = with_views(means[traded], self.covariance[traded, traded], views[traded], shares[traded])
        return blended

    @recorded
    def tree(
        self,
        branching: Sequence[int],
        seed: int = 0,
        lengths: Sequence[float] | None = None,
        coverage: float | None = None,
    ) -> Tree:
        """Draw a tree. Each node's branches are equally likely, and have the model's means and variances.

        The branches have the model's correlations too, if there are more branches than assets.

        Args:
            branching: The number of branches at each node, for each period: [20, 10] gives 200 scenarios.
            seed: The seed of the random number generator.
            lengths: The length of each period, as a whole number of the history's periods. Returns compound over each.
            coverage: As for `lattice`, but only the first period gets further outcomes.
        """
        level_shapes(branching, len(self._names))  # this refuses a bad branching
        lengths = checked_lengths(lengths, len(branching))
        whole = whole_lengths(lengths, len(branching))

        def draw(branching: list[int]) -> Tree:
            random, shapes = np.random.default_rng(seed), level_shapes(branching, len(self._names))
            returns = [self._draw(random, *shape, length) for shape, length in zip(shapes, whole, strict=False)]
            probabilities = [np.full(shape, 1 / shape[1]) for shape in shapes]
            return Tree.from_branching(self.assets, probabilities, returns, self.series)

        tree = covered_tree(draw, branching, self._shell(coverage, branching[0], whole[0]))
        return replace(tree, history=self._past, lengths=lengths)

    @recorded
    def lattice(
        self,
        periods: int,
        outcomes: int | None = None,
        seed: int = 0,
        lengths: Sequence[float] | None = None,
        coverage: float | None = None,
    ) -> Lattice:
        """Draw a lattice. Each period's outcomes are equally likely, and match the model as a tree's branches do.

        Args:
            periods: The number of periods until the horizon.
            outcomes: The number of outcomes in each period. By default every past period is an outcome, so that the
                seed does not matter. That default is capped at 600, or at twice the number of assets if that is more.
            seed: The seed of the random number generator.
            lengths: The length of each period, as a whole number of the history's periods. Returns compound over each.
                A longer period joins past periods at random, so the seed then matters.
            coverage: A probability, such as 0.99. Each period then gets some further, unlikely outcomes, so that a rule
                on every outcome holds in that period with about this probability. If every past period is an outcome,
                such a rule always holds, and nothing is added.
        """
        if outcomes is None:
            outcomes = int(min(max(_MOST_OUTCOMES, 2 * len(self._names)), self._surprises.distinct))
        probabilities = equal_probabilities(periods, outcomes, len(self._names))
        random, lengths = np.random.default_rng(seed), checked_lengths(lengths, periods)
        if lengths is None:
            returns = tuple(self._draw(random, periods, outcomes))
        else:
            returns = tuple(self._draw(random, 1, outcomes, length)[0] for length in whole_lengths(lengths, periods))
        lattice = Lattice(self.assets, probabilities, returns, self.series, history=self._past, lengths=lengths)
        shell_of, whole = cache(partial(self._shell, coverage, outcomes)), whole_lengths(lengths, periods)
        return covered_lattice(lattice, lambda period: shell_of(whole[period]))

    @recorded
    def markov_lattice(self, periods: int, signal: str, states: int, lengths: Sequence[float] | None = None) -> Lattice:
        """Build a lattice whose outcomes depend on a signal, through Markov states.

        The outcomes from a state are the past periods that began in that state, and each leads to the state in which
        that period ended. Today's state comes from the signal's last value. Taken together, the past periods are
        adjusted to have the model's moments.

        Args:
            periods: The number of periods until the horizon.
            signal: The name of one of the `series`; or "volatility", for the volatility of an equally weighted
                portfolio over the last six periods.
            states: The number of states, which are quantile bins of the signal. Two states are named low and high.
                Three are named low, middle and high. More are numbered from 1.
            lengths: The length of each period, as a whole number of the history's periods. A longer period's outcomes
                are the runs of so many consecutive past periods.
        """
        if not isinstance(self._surprises, PastSurprises):
            raise InputError('states take their outcomes from the history itself; use model = "history"')
        if periods < 1:
            raise InputError("a lattice needs at least 1 period")
        check_size(periods * len(self._history), periods, len(self._names))
        values = self._signal(signal, self._history)
        known = np.flatnonzero(~np.isnan(values))
        markov = states_of(values[known], states, periods)
        returns = self._adjusted_history[known[1:]]
        lengths, (starts, ends) = checked_lengths(lengths, periods), markov.transitions[0].T
        probabilities, outcomes, transitions = [], [], []
        for length in whole_lengths(lengths, periods):
            runs = len(returns) - length + 1
            if runs < 1 or len(set(starts[:runs])) < len(set(starts)):
                raise InputError(f"lengths: some state starts no run of {length} past periods; use shorter lengths")
            steps = [returns[first : first + runs] for first in range(length)]
            outcomes.append(joined(steps, self._is_rate) if length > 1 else returns)
            transitions.append(np.column_stack([starts[:runs], ends[length - 1 :]]))
            probabilities.append(1 / np.bincount(starts[:runs])[starts[:runs]])  # a state's runs are equally likely
        markov = replace(markov, transitions=tuple(transitions))
        arrays = tuple(probabilities), tuple(outcomes)
        return Lattice(self.assets, *arrays, self.series, markov, self._past, lengths=lengths)

    def _signal(self, name: str, history: np.ndarray) -> np.ndarray:
        """Return the signal's value at the end of each past period, (periods,), with NaN where it is not yet known."""
        if name in self.series:
            return history[:, self._names.index(name)]
        if name != "volatility":
            raise InputError(f"signal '{name}' is not a series; {nearest(name, [*self.series, 'volatility'])}")
        return recent_volatility(history[:, : len(self.assets)])

    def _draw(self, random: np.random.Generator, nodes: int, branches: int, length: int = 1) -> np.ndarray:
        """Draw returns, (nodes, branches, assets + series), that have the model's moments at every node.

        For a period of some `length`, so many independent draws are joined.
        """
        surprises, mean, covariance = self._surprises.draw(random, nodes, branches), self.mean, self.covariance
        if length > 1:
            draws = (self._surprises.draw(random, nodes, branches) for _ in range(length))
            shuffled = (self.mean + draw[:, random.permutation(branches)] for draw in draws)
            mean, covariance = joined_moments(mean, covariance, self._is_rate, length)
            surprises = joined((np.maximum(step, self._loss_limits.ruinous) for step in shuffled), self._is_rate) - mean
        return self._with_moments(surprises, mean, covariance, self._loss_limits, self._names)


def _shrinkage(name: str, setting: float | str, automatic: float) -> float:
    """Check the argument called `name`, and return the share that it states, or `automatic` for "auto"."""
    if setting == "auto":
        return automatic
    if isinstance(setting, str) or not 0 <= setting <= 1:
        raise InputError(f'{name} is {setting!r}; give a number from 0 to 1, or "auto"')
    return setting


def _by_name(what: str, stated: float | _ByName, names: Sequence[str], default: float) -> np.ndarray:
    """Convert the argument called `what`, which is one number or a table by name, to an array of shape (names,)."""
    table = dict(stated) if isinstance(stated, Mapping | pd.Series) else dict.fromkeys(names, stated)
    table = {str(name): value for name, value in table.items()}
    for name, value in table.items():
        if name not in names:
            raise InputError(f"{what}: unknown asset '{name}'; {nearest(name, names)}")
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{what}: the value for '{name}' is not a finite number; correct it")
    return np.array([table.get(name, default) for name in names], float)


def _overall_mean(prior: Prior, mean: float | None, sharpe_ratio: float | None) -> float | None:
    """Return the mean of the reference portfolio that the user states, directly or by a Sharpe ratio, or else None."""
    if mean is not None and sharpe_ratio is not None:
        raise InputError("overall_return and overall_sharpe exclude each other; keep one")
    overall = mean if sharpe_ratio is None else prior.risk_free + sharpe_ratio * prior.reference_volatility
    if overall is not None and not abs(overall) < 1:
        raise InputError(f"an overall return of {overall:.0%} a period is out of range; write 0.01 for 1%")
    return overall
