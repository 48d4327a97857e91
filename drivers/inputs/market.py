"""The history and the scenarios that a problem file's [market] and [scenarios] tables describe."""

import math
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from ...scenarios import (
    Assumptions,
    Autoregression,
    Lattice,
    ReturnModel,
    Tree,
    lattice_from_paths,
    period_returns,
    read_scenarios,
    reduce_paths,
)
from ...scenarios.correlations import is_matrix
from ...scenarios.errors import nearest, warn
from ...scenarios.estimates import correlation_shrinkage
from ...scenarios.files import read_paths
from ...scenarios.history import Conversion, converted
from ...scenarios.periods import days_a_year_of, for_a_period, periods_a_year
from ...scenarios.reading.dates import stated_date
from ...scenarios.reading.hints import Hints
from ...scenarios.reading.market import ROLES, MarketData, read_market
from . import schema
from .problem_text import ProblemText

# These releases read some files differently from today, and their checkpoints can be resumed only on their reading.
EARLIER_RELEASES = (2, 1)

# Interest or inflation beyond these yearly limits has probably been misread, unless the user has said how to read it.
_HIGHEST_RATE = 0.2
_HIGHEST_VOLATILITY = {"risk_free": 0.06, "inflation": 0.15}
_NOMINAL_RISE = 1.1  # a series of money that grew by this factor may not be in today's money


class Market:
    """The market data of a problem file. Each file is read when it is first needed, and only once.

    The data goes through three forms: `quotes` (prices or returns, by date), `history` (one return for each period),
    and `scenarios()`. A *series* is a column that is drawn with the assets but is not traded, such as inflation.

    Args:
        file: The parsed problem file.
        release: One of `EARLIER_RELEASES`, to read the data as that release did.
    """

    def __init__(self, file: ProblemText, release: int | None = None) -> None:
        self.file, self.release = file, release
        self._market, self._scenarios = file.spec.market, file.spec.scenarios

    @cached_property
    def series(self) -> dict[str, str]:
        """The kind of figure in each series' column: a "return", a "yield", an "amount" or a "level".

        Where the user only lists the names, each kind follows from how the problem file uses the series.
        """
        market = self._market
        levels = dict.fromkeys(self._scenarios.predictors, "level")  # a predictor that is not listed is a level
        if isinstance(market.series, dict):
            return levels | market.series
        kinds: dict[object, str] = dict.fromkeys([*levels, self._scenarios.signal], "level")
        kinds |= dict.fromkeys([market.risk_free, market.inflation], "return")
        money = [self.file.spec.portfolio.cash_flows, *(income.amount for income in self.file.spec.income.values())]
        kinds |= {name: "amount" for name in market.series if name in money}
        return {name: kinds.get(name, "return") for name in [*market.series, *levels]}

    @property
    def _amounts(self) -> list[str]:
        """The names of the series that are no rates."""
        return [name for name, kind in self.series.items() if kind in ("amount", "level")]

    @cached_property
    def data(self) -> MarketData:
        """Everything that the files of prices or returns hold, at any date, with market.price_factor applied."""
        file, market = self.file, self._market
        held = (name for table in file.holdings.values() for name in table.shares or table.values or ())
        names = {*(market.assets or ()), *self.series, *held}
        formats = market.date_order, market.decimal, market.units, market.columns, market.sheet, market.encoding
        with file.at("market", "encoding"):
            hints = Hints(*formats, assets=names, kinds=self.series, traded=market.assets)
        with file.in_table("market"):
            hints.check_roles(ROLES)
        data = read_market(file.quote_paths(), market.returns is not None, hints)
        if "price_factor" not in market.stated():
            return data

        assets = [name for name in data.table if name not in self.series]
        factor = market.price_factor
        factors = factor if isinstance(factor, dict) else dict.fromkeys(assets, factor)
        if unknown := [name for name in factors if name not in assets]:
            file.refuse(f"unknown asset '{unknown[0]}'; {nearest(unknown[0], assets)}", "market", "price_factor")
        if market.prices is None or min(factors.values(), default=1) <= 0:
            file.refuse("this needs market.prices, and a factor above 0 such as 0.01", "market", "price_factor")
        return data._replace(table=data.table * pd.Series(factors).reindex(data.table.columns, fill_value=1))

    def between_start_and_end(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of a dated table from market.start to market.end."""
        dates: list[pd.Timestamp | None] = []
        for key in ("start", "end"):
            date = getattr(self._market, key)
            with self.file.at("market", key):
                dates.append(date and pd.Timestamp(stated_date(date, self._market.date_order, key == "start")))
        return table.loc[slice(*dates)]

    @cached_property
    def quotes(self) -> pd.DataFrame:
        """The prices or returns of every column, from market.start to market.end."""
        return self.between_start_and_end(self.data.table)

    def share_prices(self) -> pd.DataFrame:
        """Return the prices that shares trade at, at any date: plain closes where a file has adjusted ones too."""
        return self.data.table if self.release in (1, 2) else self.data.share_prices()

    def _traded_assets(self, columns: tuple[str, ...]) -> list[str]:
        """Return market.assets, checked against the columns that exist; by default, all columns but the series."""
        listed = self._market.assets
        available = [name for name in columns if name not in self.series]
        for asset in listed or ():
            if asset in self.series:
                self.file.refuse(f"'{asset}' is a series too, and so is not traded; list it once", "market", "assets")
            if asset not in available:
                self.file.refuse(f"unknown asset '{asset}'; {nearest(asset, available)}", "market", "assets")
        if listed is not None and (not listed or len(set(listed)) < len(listed)):
            self.file.refuse("list at least one asset, and each once", "market", "assets")
        return list(listed or available)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The traded assets' returns and then the series' values, with a row for each past period."""
        file, market, quotes = self.file, self._market, self.quotes
        if quotes.empty:
            file.refuse("no quote lies between start and end; widen them", "market", "start" if market.start else "end")
        if unknown := [name for name in self.series if name not in quotes]:
            file.refuse(f"unknown series '{unknown[0]}'; {nearest(unknown[0], quotes.columns)}", "market", "series")
        columns = [*self._traded_assets(tuple(quotes.columns)), *self.series]
        amounts, levels, yields = (
            [name for name in self.series if self.series[name] == kind] for kind in ("amount", "level", "yield")
        )
        how = Conversion(market.period, market.returns is not None, amounts, levels, yields, market.days_a_year)
        how = how._replace(checks_coverage=self.release not in (1, 2), checks_gaps_and_live_quotes=self.release != 1)
        with file.at("market", "prices" if market.returns is None else "returns"):
            history = converted(quotes[columns], how)
        for key, names in (("assets", market.assets or ()), ("series", self.series)):
            if ended := [name for name in names if name not in history]:
                file.refuse(f"the quotes of '{ended[0]}' end early; leave it out, or set market.end", "market", key)
        if market.inflation:
            for name in amounts:
                _warn_if_nominal(history[name])
        for key in _HIGHEST_VOLATILITY:
            self._refuse_misread_rate(history, key)
        return history

    def _refuse_misread_rate(self, history: pd.DataFrame, key: str) -> None:
        """Refuse a series of interest or inflation that looks like yearly rates but was read as an index or returns.

        `key` is "risk_free" or "inflation". Nothing is refused if the user has said what the column holds.
        """
        market = self._market
        name = getattr(market, key)
        if name not in self.series or isinstance(market.series, dict):
            return
        year = periods_a_year(market.period, market.days_a_year)
        mean = (1 + min(history[name].mean(), 1)) ** year - 1
        volatility = history[name].std() * math.sqrt(year)
        is_wild = volatility > _HIGHEST_VOLATILITY[key]
        # Small numbers with two decimals are percentages: an index so coarse could not show one period's interest.
        levels = self.quotes[name].dropna()
        is_percent = not market.returns and levels.max() < 100 * _HIGHEST_RATE and levels.round(2).equals(levels)
        if mean > _HIGHEST_RATE or is_wild or is_percent:
            figure = f"swing by {volatility:.0%}" if is_wild else f"be {min(mean, 99):,.1%}"
            fault = f"read as {'returns' if market.returns else 'an index'}, '{name}' would {figure} a year"
            cure = f'if the column holds rates a year, write series = {{ "{name}" = "yield" }}'
            self.file.refuse(f'{fault}; {cure}; if not, check its units, and write "return" there', "market", key)

    def benchmark(self) -> pd.Series | None:
        """Return the benchmark's return in each period, if the file names a benchmark."""
        market = self._market
        if market.benchmark is None:
            return None
        units = market.units if isinstance(market.units, str) else None
        hints = Hints(market.date_order, market.decimal, units)  # the other hints are about the assets' files
        data = read_market([self.file.path_of(market.benchmark)], market.returns is not None, hints)
        table = self.between_start_and_end(data.table)
        if table.shape[1] != 1:
            self.file.refuse(f"the file has {table.shape[1]} series; give a file with one", "market", "benchmark")
        with self.file.at("market", "benchmark"):
            return period_returns(table, market.period, returns=market.returns is not None).iloc[:, 0]

    @property
    def days_a_year(self) -> int | None:
        """The number of trading days in a year: as stated, or else as a daily history shows it."""
        market = self._market
        if self.release == 1:
            return 252
        if market.days_a_year or market.period != "day" or not self.file.fits_history:
            return market.days_a_year
        return days_a_year_of(self.history.index)

    def return_model(self, history: pd.DataFrame) -> ReturnModel:
        """Fit the model of returns to a history. The file states rates for a year, and the model's are for a period."""
        stated, year = self._scenarios, periods_a_year(self._market.period, self.days_a_year)
        means = {asset: for_a_period(rate, year) for asset, rate in self._stated_means().items()}
        # A wrong risk_free is let through here, since `Problem` refuses it with a better message.
        interest = self._market.risk_free
        if not isinstance(interest, str):
            interest = for_a_period(max(interest, -1), year)
        elif interest not in self.series:
            interest = 0.0
        with self.file.in_table("scenarios"):
            return ReturnModel(
                history,
                model=stated.model,
                mean_shrinkage=stated.mean_shrinkage,
                covariance_shrinkage=stated.covariance_shrinkage,
                expected_returns=means,
                series=list(self.series),
                mean_prior=stated.mean_prior,
                reference_weights=stated.reference_weights,
                overall_return=stated.overall_return and for_a_period(stated.overall_return, year),
                overall_sharpe=stated.overall_sharpe and stated.overall_sharpe / math.sqrt(year),
                confidence=stated.confidence,
                risk_free=interest,
                amounts=self._amounts,
            )

    def _stated_means(self) -> dict[str, float]:
        """Return scenarios.expected_returns for use with a history, which allows one yearly rate for each asset."""
        stated = self._scenarios.expected_returns or {}
        if isinstance(stated, list) or any(isinstance(rate, list) for rate in stated.values()):
            fault = "history has one mean for all periods; give one, or add volatilities"
            self.file.refuse(fault, "scenarios", "expected_returns")
        means = cast(dict[str, float], stated)
        if any(abs(rate) >= 1 for rate in means.values()):
            self.file.refuse("expected_returns must be between -1 and 1; write 0.07 for 7% a year", "scenarios")
        return means

    def fit(self, history: pd.DataFrame) -> Tree | Lattice:
        """Return the scenarios that are fitted to a history. A backtest calls this at each date."""
        stated, model = self._scenarios, self.return_model(history)
        if stated.predictors:
            return self._draw(self._fitted_autoregression(history, model))
        if stated.signal is None:
            return self._draw(model)
        with self.file.in_table("scenarios", otherwise="signal"):
            return model.markov_lattice(stated.periods or 0, stated.signal, stated.states or 2, stated.lengths)

    def _fitted_autoregression(self, history: pd.DataFrame, model: ReturnModel) -> Autoregression:
        """Fit scenarios.predictors. Any mean that the file has moved from the historical one sets an intercept."""
        stated, names = self._scenarios, [*model.assets, *model.series]
        means = pd.Series(model.mean, names)
        moved = means[~np.isclose(means, history[names].mean(), rtol=1e-9, atol=1e-12)].to_dict()
        shrinkage = stated.covariance_shrinkage
        with self.file.in_table("scenarios", otherwise="predictors"):
            return Autoregression.fit(
                history,
                stated.predictors,
                series=model.series,
                amounts=self._amounts,
                expected_returns=moved,
                covariance_shrinkage=correlation_shrinkage(history.to_numpy())
                if isinstance(shrinkage, str)
                else shrinkage,
            )

    def _stated_autoregression(self, stated: schema.Autoregression) -> Autoregression:
        """Return the model of [scenarios.autoregression]. A predictor is traded only if market.assets lists it."""
        if stated.correlations is None:
            warn("the autoregression states no correlations, so all are 0, which may understate the risk; add them")
        listed = [name for name in self._market.assets or () if name in stated.today]
        others = [name for name in stated.intercepts if name not in self.series and name not in stated.today]
        with self.file.in_table("scenarios", "autoregression"):
            return Autoregression(
                **stated.stated(),
                period=self._market.period,
                series=list(self.series),
                amounts=self._amounts,
                assets=[*others, *listed],
                days_a_year=self._market.days_a_year,
            )

    def _from_paths(self, name: str) -> Tree | Lattice:
        """Reduce a file of simulated paths to a tree, or build a lattice of its first periods."""
        file, stated, series = self.file, self._scenarios, list(self.series)
        paths, assets = read_paths(file.path_of(name), self._market.decimal, series)
        if stated.periods is None:
            with file.at("scenarios", "branching"):
                return reduce_paths(paths, assets, stated.branching or [], series)
        if stated.periods > paths.shape[1]:
            file.refuse(f"the paths have only {paths.shape[1]} periods; give at most so many", "scenarios", "periods")
        if not stated.predictors:
            warn(
                "the paths' periods are taken to be independent; to keep what forecasts them, list scenarios.predictors"
            )
        with file.in_table("scenarios", otherwise="paths"):
            sizes = {"states": stated.states, "outcomes": stated.outcomes}
            return lattice_from_paths(
                paths[:, : stated.periods], assets, series, stated.predictors, **sizes, seed=stated.seed
            )

    def _draw(self, model: ReturnModel | Assumptions | Autoregression) -> Tree | Lattice:
        """Draw a lattice from a model of returns if scenarios.periods is stated, or else a tree."""
        stated = self._scenarios
        with self.file.in_table("scenarios", otherwise="periods" if stated.periods else "branching"):
            how = stated.seed, stated.lengths, stated.coverage
            if isinstance(model, Autoregression):
                return model.lattice(stated.periods or 0, stated.outcomes, *how, stated.states)
            if stated.periods:
                return model.lattice(stated.periods, stated.outcomes, *how)
            return model.tree(stated.branching or [], *how)

    def _assumptions(self) -> Assumptions:
        """Return the model of returns that stated means, volatilities and correlations define."""
        stated = self._scenarios
        with self.file.in_table("scenarios"):
            model = Assumptions(
                stated.expected_returns,
                stated.volatilities or {},
                0.0 if stated.correlations is None else stated.correlations,
                period=self._market.period,
                series=list(self.series),
                amounts=stated.amounts,
                days_a_year=self._market.days_a_year,
            )
        traded = self._traded_assets(model.assets)
        # A matrix has no labels, so two orders of the assets would leave the meaning of its rows in doubt.
        if is_matrix(stated.correlations) and traded != [asset for asset in model.assets if asset in traded]:
            cure = "list them in one order, or write pairs such as stocks.bonds = 0.2"
            self.file.refuse(f"market.assets and expected_returns differ in order; {cure}", "scenarios", "correlations")
        if stated.correlations is None and len(traded) > 1:
            warn("no correlations are stated, so all are 0, which may understate the risk; add them to [scenarios]")
        return model

    def scenarios(self, until: pd.Timestamp | None = None) -> Tree | Lattice:
        """Return the scenarios, from whichever source the file names. With `until`, no later history is used."""
        file, stated = self.file, self._scenarios
        decimal, series = self._market.decimal, list(self.series)
        if file.fits_history:
            return self.fit(self.history.loc[:until])
        if stated.file is not None:
            state = None if stated.state is None else str(stated.state)
            scenarios = read_scenarios(file.path_of(stated.file), decimal=decimal, series=series, state=state)
        elif stated.paths is not None:
            scenarios = self._from_paths(stated.paths)
        elif stated.autoregression is not None:
            scenarios = self._draw(self._stated_autoregression(stated.autoregression))
        else:
            scenarios = self._draw(self._assumptions())
        return scenarios.select(self._traded_assets(scenarios.assets))


def _warn_if_nominal(amounts: pd.Series) -> None:
    """Warn if a series of money is clearly larger in the last quarter of its history than in the first."""
    quarter = len(amounts) // 4
    early, late = abs(amounts.iloc[:quarter].mean()), abs(amounts.iloc[-quarter:].mean())
    if late > _NOMINAL_RISE * early > 0:
        warn(
            f"'{amounts.name}' is taken to be in today's money, but it rose by {late / early - 1:.0%} over the "
            "history; if that is inflation, restate the column at today's prices"
        )
