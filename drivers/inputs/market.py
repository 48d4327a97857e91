"""From a problem file's [market] and [scenarios], and the files that they name, to scenarios."""

import math
from functools import cached_property

import pandas as pd

from ...scenarios import (
    Assumptions,
    InputError,
    Lattice,
    ReturnModel,
    Tree,
    period_returns,
    read_scenarios,
    reduce_paths,
)
from ...scenarios.correlations import is_matrix
from ...scenarios.errors import nearest, warn
from ...scenarios.files import read_paths
from ...scenarios.history import Conversion, converted
from ...scenarios.periods import days_a_year_of, for_a_period, periods_a_year
from ...scenarios.reading.dates import stated_date
from ...scenarios.reading.hints import Hints
from ...scenarios.reading.market import ROLES, MarketData, read_market
from .problem_text import ProblemText

# What a series of interest or of inflation is taken to stay within, a year, unless the user says how to read it.
_HIGHEST_RATE, _WILDEST = 0.2, {"risk_free": 0.06, "inflation": 0.15}


class MarketFile(ProblemText):
    @cached_property
    def series(self) -> dict[str, str]:
        """Their names, each with how history holds it: as a "return", a "yield", an "amount" or a "level"."""
        spec, given = self.spec, self.spec.market.series
        if isinstance(given, dict):
            return dict(given)
        by_use = {spec.scenarios.signal: "level", spec.market.risk_free: "return", spec.market.inflation: "return"}
        return {name: "amount" if name == spec.portfolio.cash_flows else by_use.get(name, "return") for name in given}

    def _series_held_as(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.series.items() if kind in kinds]

    def _read_market(self, names: str | list[str], hints: Hints) -> MarketData:
        paths = [self._beside(name) for name in ([names] if isinstance(names, str) else names)]
        return read_market(paths, self.spec.market.returns is not None, hints)

    @cached_property
    def _hints(self) -> Hints:
        market, held = self.spec.market, self.spec.portfolio
        known = {*(market.assets or ()), *self.series, *(held.shares or ()), *(held.values or ())}
        with self.at("market", "encoding"):
            layout = market.columns, market.sheet, market.encoding
            hints = Hints(market.date_order, market.decimal, market.units, *layout, known, self.series, market.assets)
        with self.at_its_key("market"):
            hints.check_roles(ROLES)
        return hints

    @cached_property
    def quoted(self) -> MarketData:
        """All that the files hold, whatever its date, with prices in the holdings' money."""
        market = self.spec.market
        data = self._read_market(market.prices or market.returns or [], self._hints)
        given, traded = market.price_factor, [name for name in data.table if name not in self.series]
        if "price_factor" not in market.given():
            return data
        factors = given if isinstance(given, dict) else dict.fromkeys(traded, given)
        if unknown := [name for name in factors if name not in traded]:
            self.refuse(f"unknown asset '{unknown[0]}'; {nearest(unknown[0], traded)}", "market", "price_factor")
        if market.prices is None or min(factors.values(), default=1) <= 0:
            self.refuse("it multiplies prices; give those, and a factor above 0 such as 0.01", "market", "price_factor")
        return data._replace(table=data.table * pd.Series(factors).reindex(data.table.columns, fill_value=1))

    def _between_start_and_end(self, table: pd.DataFrame) -> pd.DataFrame:
        dates: list[pd.Timestamp | None] = []
        for key in ("start", "end"):
            given = getattr(self.spec.market, key)
            with self.at("market", key):
                dates.append(given and pd.Timestamp(stated_date(given, self.spec.market.date_order, key == "start")))
        return table.loc[slice(*dates)]

    @cached_property
    def _all_quotes(self) -> pd.DataFrame:
        return self._between_start_and_end(self.quoted.table)

    @property
    def prices(self) -> pd.DataFrame | None:
        return None if self.spec.market.prices is None else self._all_quotes

    def _chosen(self, columns: tuple[str, ...]) -> list[str]:
        chosen, available = self.spec.market.assets, [name for name in columns if name not in self.series]
        for asset in chosen or ():
            if asset in self.series:
                self.refuse(f"'{asset}' is a series too, and so is not traded; list it once", "market", "assets")
            if asset not in available:
                self.refuse(f"unknown asset '{asset}'; {nearest(asset, available)}", "market", "assets")
        if chosen is not None and (not chosen or len(set(chosen)) < len(chosen)):
            self.refuse("list at least one asset, and each once", "market", "assets")
        return list(chosen or available)

    @cached_property
    def history(self) -> pd.DataFrame:
        market, table = self.spec.market, self._all_quotes
        if table.empty:
            self.refuse("no quote lies between start and end; widen them", "market", "start" if market.start else "end")
        if unknown := [name for name in self.series if name not in table]:
            self.refuse(f"unknown series '{unknown[0]}'; {nearest(unknown[0], table.columns)}", "market", "series")
        quotes, how = table[[*self._chosen(tuple(table.columns)), *self.series]], self._conversion()
        with self.at("market", "prices" if market.returns is None else "returns"):
            history = converted(quotes, how)
        for key, names in (("assets", market.assets or ()), ("series", self.series)):
            if ended := [name for name in names if name not in history]:
                self.refuse(f"the quotes of '{ended[0]}' end early; leave it out, or set market.end", "market", key)
        if market.inflation:
            for name in how.amounts:
                _warn_if_nominal(history[name])
        for key in _WILDEST:
            self._check_is_no_yield(quotes, history, key)
        return history

    def _conversion(self) -> Conversion:
        market = self.spec.market
        amounts, levels, yields = map(self._series_held_as, ("amount", "level", "yield"))
        return Conversion(market.period, market.returns is not None, amounts, levels, yields, market.days_a_year)

    def _check_is_no_yield(self, quotes: pd.DataFrame, history: pd.DataFrame, key: str) -> None:
        """Refuse interest or inflation that is absurd as a period's return, unless the user has said that it is one."""
        market, name = self.spec.market, getattr(self.spec.market, key)
        if name not in self.series or isinstance(market.series, dict):
            return
        year = periods_a_year(market.period, market.days_a_year)
        mean, volatility = (1 + min(history[name].mean(), 1)) ** year - 1, history[name].std() * math.sqrt(year)
        # An index this small, in hundredths, could not show a period's interest.
        levels = quotes[name].dropna()
        is_no_index = not market.returns and levels.max() < 100 * _HIGHEST_RATE and levels.round(2).equals(levels)
        if mean > _HIGHEST_RATE or volatility > _WILDEST[key] or is_no_index:
            figure = f"swing by {volatility:.0%}" if volatility > _WILDEST[key] else f"be {min(mean, 99):,.1%}"
            self.refuse(
                f"read as {'returns' if market.returns else 'an index'}, '{name}' would {figure} a year; if the column "
                f'holds rates a year, write series = {{ "{name}" = "yield" }}; if not, check its units, and '
                'write "return" there',
                "market",
                key,
            )

    def benchmark(self) -> pd.Series | None:
        """Its returns by period."""
        market = self.spec.market
        if market.benchmark is None:
            return None
        units = market.units if isinstance(market.units, str) else None
        hints = Hints(market.date_order, market.decimal, units)  # the others are about the assets' files
        table = self._between_start_and_end(self._read_market(market.benchmark, hints).table)
        with self.at("market", "benchmark"):
            if table.shape[1] != 1:
                raise InputError(f"the file has {table.shape[1]} series; give a file with one")
            return period_returns(table, market.period, returns=market.returns is not None).iloc[:, 0]

    @property
    def days_a_year(self) -> int | None:
        market = self.spec.market
        if market.days_a_year or market.period != "day" or not self.fits_history:
            return market.days_a_year
        return days_a_year_of(self.history.index)

    def return_model(self, history: pd.DataFrame) -> ReturnModel:
        """The file's rates are a year's, and the model's a period's."""
        wanted, market = self.spec.scenarios, self.spec.market
        year, own = periods_a_year(market.period, self.days_a_year), self._expected_returns_of_history()
        with self.at_its_key("scenarios"):
            return ReturnModel(
                history,
                model=wanted.model,
                mean_shrinkage=wanted.mean_shrinkage,
                covariance_shrinkage=wanted.covariance_shrinkage,
                expected_returns={name: for_a_period(rate, year) for name, rate in own.items()},
                series=list(self.series),
                mean_prior=wanted.mean_prior,
                reference_weights=wanted.reference_weights,
                overall_return=wanted.overall_return and for_a_period(wanted.overall_return, year),
                overall_sharpe=wanted.overall_sharpe and wanted.overall_sharpe / math.sqrt(year),
                confidence=wanted.confidence,
                risk_free=self._interest(year),
            )

    def _interest(self, year: int) -> float | str:
        """For a period. A wrong one is left for the problem to refuse, which knows the cure."""
        rate = self.spec.market.risk_free
        if isinstance(rate, str):
            return rate if rate in self.series else 0.0
        return for_a_period(max(rate, -1), year)

    def _expected_returns_of_history(self) -> dict[str, float]:
        given = self.spec.scenarios.expected_returns
        rates = (
            {name: rate for name, rate in given.items() if not isinstance(rate, list)}
            if isinstance(given, dict)
            else {}
        )
        if len(rates) < len(given):
            self.refuse(
                "history has one mean for all periods; give one, or add volatilities", "scenarios", "expected_returns"
            )
        if any(abs(rate) >= 1 for rate in rates.values()):
            self.refuse("expected_returns must be between -1 and 1; write 0.07 for 7% a year", "scenarios")
        return rates

    def fit(self, history: pd.DataFrame) -> Tree | Lattice:
        wanted, model = self.spec.scenarios, self.return_model(history)
        if wanted.signal is None:
            return self._draw(model)
        with self.at("scenarios", "signal"):
            return model.markov_lattice(wanted.periods or 0, wanted.signal, wanted.states)

    def _draw(self, model: ReturnModel | Assumptions) -> Tree | Lattice:
        wanted = self.spec.scenarios
        with self.at("scenarios", "periods" if wanted.periods else "branching"):
            if wanted.periods:
                return model.lattice(wanted.periods, wanted.outcomes, wanted.seed)
            return model.tree(wanted.branching or [], wanted.seed)

    def _assumptions(self) -> Assumptions:
        wanted, market = self.spec.scenarios, self.spec.market
        with self.at_its_key("scenarios"):
            model = Assumptions(
                wanted.expected_returns,
                wanted.volatilities or {},
                0.0 if wanted.correlations is None else wanted.correlations,
                period=market.period,
                series=list(self.series),
                amounts=wanted.amounts,
                days_a_year=market.days_a_year,
            )
        chosen = self._chosen(model.assets)
        if is_matrix(wanted.correlations) and chosen != [asset for asset in model.assets if asset in chosen]:
            cure = "list them in one order, or write pairs such as stocks.bonds = 0.2"
            self.refuse(f"market.assets and expected_returns differ in order; {cure}", "scenarios", "correlations")
        if wanted.correlations is None and len(chosen) > 1:
            warn(
                "no correlations are stated, so all are 0 and risks cancel more than they may; add them to [scenarios]"
            )
        return model

    def scenarios(self, until: pd.Timestamp | None = None) -> Tree | Lattice:
        wanted, decimal, series = self.spec.scenarios, self.spec.market.decimal, list(self.series)
        if self.fits_history:
            return self.fit(self.history.loc[:until])
        if wanted.file is not None:
            state = None if wanted.state is None else str(wanted.state)
            scenarios = read_scenarios(self._beside(wanted.file), decimal=decimal, series=series, state=state)
        elif wanted.paths is not None:
            paths, assets = read_paths(self._beside(wanted.paths), decimal, series)
            with self.at("scenarios", "branching"):
                scenarios = reduce_paths(paths, assets, wanted.branching or [], series)
        else:
            scenarios = self._draw(self._assumptions())
        return scenarios.select(self._chosen(scenarios.assets))


def _warn_if_nominal(amounts: pd.Series) -> None:
    quarter = len(amounts) // 4
    early, late = abs(amounts.iloc[:quarter].mean()), abs(amounts.iloc[-quarter:].mean())
    if late > 1.1 * early > 0:
        warn(
            f"'{amounts.name}' is taken to be in today's money, but it rose by {late / early - 1:.0%} over the "
            "history; if that is inflation, restate the column at today's prices"
        )
