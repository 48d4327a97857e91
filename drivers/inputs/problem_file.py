"""From a problem file, and the files that it names, to a Problem."""

import inspect
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ... import models
from ...models.edits import blame
from ...models.limits import check_limits
from ...models.problem import FieldError, by_asset
from ...models.utility import BY_NAME, Utility
from ...scenarios import (
    InputError,
    Lattice,
    ReturnModel,
    Tree,
    period_returns,
    read_prices,
    read_returns,
    read_scenarios,
    reduce_paths,
)
from ...scenarios.errors import located, nearest
from ...scenarios.files import read_paths
from ...scenarios.periods import periods_a_year
from ...scenarios.reading.cells import decode, read_bytes
from ...scenarios.reading.holdings import read_holdings
from ..runtime.options import Options
from .problem_text import ProblemText

_PAPERS_UTILITIES = {"U1": models.U1, "U2": models.U2, "U3": models.U3}
_OF_BY_DEFAULT = {"cvar": "final_wealth"} | dict.fromkeys(_PAPERS_UTILITIES, "growth")  # otherwise, wealth
# Where the fields of a Problem come from, other than its holdings.
_KEYS = {
    "of": ("objective", "of"),
    "cash_flows": ("portfolio", "cash_flows"),
    "lots": ("portfolio", "lots"),
    "buy_cost": ("costs", "buy"),
    "sell_cost": ("costs", "sell"),
    "risk_free": ("market", "risk_free"),
}


def read_problem(path: str | os.PathLike[str]) -> tuple[models.Problem, Options]:
    """Read a problem file, with the data that it names. Its edits are Python, and are run.

    Args:
        path: The TOML file. Paths in it are relative to it.

    Returns:
        The problem and its [solve] options, which are the first two arguments of `solve`.

    Example:
        result = solve(*read_problem("plan/problem.toml"))
    """
    file = ProblemFile(Path(path))
    return file.problem(), file.options


class ProblemFile(ProblemText):
    def _read_market(self, names: str | list[str]) -> pd.DataFrame:
        market = self.spec.market
        paths = [self._beside(name) for name in ([names] if isinstance(names, str) else names)]
        read = read_prices if market.returns is None else read_returns
        table = read(paths, date_order=market.date_order, decimal=market.decimal, units=market.units)
        return table.loc[slice(*(date and pd.Timestamp(date) for date in (market.start, market.end)))]

    @cached_property
    def _all_quotes(self) -> pd.DataFrame:
        return self._read_market(self.spec.market.prices or self.spec.market.returns or [])

    @property
    def prices(self) -> pd.DataFrame | None:
        return None if self.spec.market.prices is None else self._all_quotes

    def _chosen(self, available: tuple[str, ...]) -> list[str]:
        chosen = self.spec.market.assets
        for asset in chosen or ():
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
        quotes = table[self._chosen(tuple(table.columns))]
        with self.at("market", "prices" if market.returns is None else "returns"):
            history = period_returns(quotes, market.period, returns=market.returns is not None)
        for asset in market.assets or ():
            if asset not in history:
                self.refuse(f"the quotes of '{asset}' end early; leave it out, or set market.end", "market", "assets")
        return history

    def benchmark(self) -> pd.Series | None:
        """Its returns by period."""
        market = self.spec.market
        if market.benchmark is None:
            return None
        table = self._read_market(market.benchmark)
        with self.at("market", "benchmark"):
            if table.shape[1] != 1:
                raise InputError(f"the file has {table.shape[1]} series; give a file with one")
            return period_returns(table, market.period, returns=market.returns is not None).iloc[:, 0]

    def return_model(self, history: pd.DataFrame) -> ReturnModel:
        wanted, year = self.spec.scenarios, periods_a_year(self.spec.market.period)
        with self.at("scenarios"):
            if any(abs(rate) >= 1 for rate in wanted.expected_returns.values()):
                raise InputError("expected_returns must be between -1 and 1; write 0.07 for 7% a year")
            return ReturnModel(
                history,
                model=wanted.model,
                mean_shrinkage=wanted.mean_shrinkage,
                covariance_shrinkage=wanted.covariance_shrinkage,
                expected_returns={a: (1 + rate) ** (1 / year) - 1 for a, rate in wanted.expected_returns.items()},
            )

    def fit(self, history: pd.DataFrame) -> Tree | Lattice:
        wanted, model = self.spec.scenarios, self.return_model(history)
        with self.at("scenarios", "periods" if wanted.periods else "branching"):
            if wanted.periods:
                return model.lattice(wanted.periods, wanted.outcomes, wanted.seed)
            return model.tree(wanted.branching or [], wanted.seed)

    def scenarios(self, until: pd.Timestamp | None = None) -> Tree | Lattice:
        wanted, decimal = self.spec.scenarios, self.spec.market.decimal
        if wanted.file is not None:
            scenarios = read_scenarios(self._beside(wanted.file), decimal=decimal)
        elif wanted.paths is not None:
            paths, assets = read_paths(self._beside(wanted.paths), decimal)
            with self.at("scenarios", "branching"):
                scenarios = reduce_paths(paths, assets, wanted.branching or [])
        else:
            return self.fit(self.history.loc[:until])
        return scenarios.select(self._chosen(scenarios.assets))

    def problem(self, until: pd.Timestamp | None = None) -> models.Problem:
        """As it stands at the last date, or at an earlier one."""
        spec, (utility, of), scenarios = self.spec, self._objective(), self.scenarios(until)
        prices = None if self.prices is None else self.prices.loc[:until].ffill().iloc[-1]
        if spec.portfolio.cash < 0 and spec.model.edits is None:
            self.refuse("cash must be 0 or more, unless an edit allows borrowing", "portfolio", "cash")
        holdings, cash = self._holdings(scenarios.assets, prices)
        try:
            return models.Problem(
                scenarios=scenarios,
                utility=utility,
                of=of,
                holdings=holdings,
                cash=spec.portfolio.cash + cash,
                cash_flows=spec.portfolio.cash_flows,
                buy_cost=spec.costs.buy,
                sell_cost=spec.costs.sell,
                period=spec.market.period,
                risk_free=spec.market.risk_free,
                edits=self._edits(scenarios.assets),
                prices=prices,
                lots=spec.portfolio.lots,
            )
        except FieldError as error:
            held = [key for key in ("equal", "shares", "values", "file") if key in spec.portfolio.given()]
            self.refuse(error.args[1], *_KEYS.get(error.field, ("portfolio", *held)))

    def _objective(self) -> tuple[Utility, str]:
        wanted, name = self.spec.objective, self.spec.objective.utility
        if name not in (known := [*BY_NAME, *_PAPERS_UTILITIES]):
            self.refuse(f"'{name}' is unknown; {nearest(name, known)}", "objective", "utility")
        make: Callable[..., Utility] = BY_NAME.get(name) or (lambda: _PAPERS_UTILITIES[name])
        parameters = inspect.signature(make).parameters
        given = {key: value for key, value in wanted.given().items() if key not in ("utility", "of")}
        for key in given.keys() - parameters:
            self.refuse(f"{name} utility does not use this; remove it", "objective", key)
        for key, parameter in parameters.items():
            if key not in given and parameter.default is parameter.empty:
                self.refuse(f"{name} utility needs {key}; add it", "objective", "utility")
        with self.at("objective", *list(given)[:1]):
            return make(**given), wanted.of or _OF_BY_DEFAULT.get(name, "wealth")

    def _holdings(self, assets: tuple[str, ...], prices: pd.Series | None) -> tuple[pd.Series, float]:
        """Money by asset, and the cash that a holdings file lists."""
        wanted = self.spec.portfolio
        if wanted.equal is not None:
            return pd.Series(wanted.equal / len(assets), list(assets)), 0.0
        shares, values, cash = pd.Series(wanted.shares, dtype=float), pd.Series(wanted.values, dtype=float), 0.0
        if wanted.file is not None:
            shares, values, cash = read_holdings(self._beside(wanted.file), assets, self.spec.market.decimal)
        with self.at("portfolio", "file" if wanted.file else "shares" if wanted.shares else "values"):
            for asset in (*shares.index, *values.index) if self.fits_history and self.spec.market.assets else ():
                if asset not in assets and asset in self._all_quotes:
                    raise InputError(f"'{asset}' is held, but is not in market.assets; add it there")
            for amounts in (shares, values):
                by_asset("holdings", amounts, assets)
            if shares.empty:
                return values, cash
            if prices is None or prices.reindex(shares.index).isna().any():
                raise InputError("shares need a price for each asset; give market.prices, or give values")
            return values.add(shares * prices[shares.index], fill_value=0), cash

    def _edits(self, assets: tuple[str, ...]) -> list[Callable[[Any], None]]:
        edits: list[Callable[[Any], None]] = []
        if given := self.spec.limits.given():
            given["groups"] = {name: models.Group(**group.given()) for name, group in self.spec.limits.groups.items()}
            with self.at("limits"):
                edits.append(limits := models.Limits(**given))
                check_limits(limits, assets)
        if self.spec.model.edits is not None:
            edits.append(_load_edit(self._beside(self.spec.model.edits)))
        return edits


def _load_edit(path: Path) -> Callable[[Any], None]:
    """Run the file without importing it, which would leave a __pycache__ beside it."""
    with located(path):
        source = decode(read_bytes(path))
    names: dict[str, Any] = {"__file__": str(path), "__name__": "__edits__"}
    try:
        exec(compile(source, str(path), "exec"), names)
    except (Exception, SystemExit) as error:
        raise InputError(blame(error)) from error
    if not callable(names.get("edit")):
        raise InputError(f"{path}: there is no function edit; write def edit(stage): ...")
    return names["edit"]
