"""The investor's problem, in money."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..scenarios import InputError, Lattice, Tree
from ..scenarios.errors import nearest
from ..scenarios.periods import periods_a_year
from .utility import MeanCVaR, PiecewiseUtility, Utility

OBJECTIVES = ("wealth", "final_wealth", "growth")
ByAsset: TypeAlias = float | Mapping[str, float] | pd.Series


def by_asset(name: str, given: ByAsset, assets: Sequence[str], default: float = 0.0) -> np.ndarray:
    """One number for each asset, from a single number or a table."""
    if not isinstance(given, Mapping | pd.Series):
        return np.full(len(assets), float(given))
    for asset in dict(given):
        if asset not in assets:
            raise InputError(f"{name}: unknown asset '{asset}'; {nearest(str(asset), assets)}")
    return np.array([float(given.get(asset, default)) for asset in assets])


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What is held, what may happen, what trading costs, and what the investor wants."""

    scenarios: Tree | Lattice
    utility: Utility
    of: str = "wealth"  # wealth: Σ U(W_t); final_wealth: U(W_T); growth: Σ U(W_t / W_t−1)
    holdings: ByAsset = field(default_factory=dict)  # money in each asset today
    cash: float = 0.0  # below 0 just after a withdrawal, which today's sales must then pay
    cash_flows: float | Sequence[float] = 0.0  # in (+) or out (−) at each period's end
    buy_cost: ByAsset = 0.0  # a fraction of the amount traded
    sell_cost: ByAsset = 0.0
    period: str = "month"
    risk_free: float = 0.0  # a year
    edits: Sequence[Callable[[Any], None]] = ()  # each is called on the Pyomo block of every decision
    prices: Mapping[str, float] | pd.Series | None = None  # today's, to give orders in shares
    lots: ByAsset | None = None  # orders come in multiples of this many shares

    def __post_init__(self) -> None:
        if self.of not in OBJECTIVES:
            raise InputError(f"of = '{self.of}' is unknown; {nearest(self.of, OBJECTIVES)}")
        if isinstance(self.utility, MeanCVaR) and self.of != "final_wealth":
            raise InputError('mean-CVaR is of final wealth; set of = "final_wealth"')
        if isinstance(self.utility, PiecewiseUtility) and self.of == "growth":
            raise InputError('piecewise points are money, not growth; set of = "wealth" or "final_wealth"')
        self._require("holdings", self._held >= 0, "0 or more, as there is no shorting")
        self._require("buy cost", (self._buy >= 0) & (self._buy < 1), "a fraction from 0 to below 1")
        self._require("sell cost", (self._sell >= 0) & (self._sell < 1), "a fraction from 0 to below 1")
        if self.lots is not None:
            self._require("lots", by_asset("lots", self.lots, self.assets, 1) > 0, "above 0")
            self._require("the price, which lots need,", self._prices > 0, "known")
        if not 0 < self.wealth < math.inf:
            raise InputError(f"the portfolio is worth {self.wealth:g}; give some holdings or cash")
        if not (-1 < self.risk_free < math.inf and self._cash_growth > 0):
            raise InputError(f"risk_free is {self.risk_free}; give a yearly rate above -1, 0.02 for 2%")
        if len(self._flows) != self.periods or not np.isfinite(self._flows).all():
            raise InputError(f"cash_flows must be one number, or a list of {self.periods}: one a period")

    def _require(self, name: str, holds: np.ndarray, cure: str) -> None:
        if not holds.all():
            raise InputError(f"{name} of '{self.assets[holds.argmin()]}' must be {cure}")

    @property
    def assets(self) -> tuple[str, ...]:
        return self.scenarios.assets

    @property
    def periods(self) -> int:
        return self.scenarios.periods

    @property
    def wealth(self) -> float:
        """Today's wealth before trading."""
        return float(self._held.sum() + self.cash)

    @cached_property
    def _held(self) -> np.ndarray:
        return by_asset("holdings", self.holdings, self.assets)

    @cached_property
    def _buy(self) -> np.ndarray:
        return by_asset("buy cost", self.buy_cost, self.assets)

    @cached_property
    def _sell(self) -> np.ndarray:
        return by_asset("sell cost", self.sell_cost, self.assets)

    @cached_property
    def _prices(self) -> np.ndarray:
        known = {} if self.prices is None else self.prices
        return np.array([known.get(asset, np.nan) for asset in self.assets], float)

    @cached_property
    def _flows(self) -> np.ndarray:
        flows = np.asarray(self.cash_flows, float)
        return flows if flows.ndim else np.full(self.periods, flows)

    @property
    def _cash_growth(self) -> float:
        return (1 + self.risk_free) ** (1 / periods_a_year(self.period))

    @property
    def _counted(self) -> np.ndarray:
        """(periods + 1,): 1 at each date whose utility is in the objective."""
        dates = np.arange(self.periods + 1)
        return (dates == self.periods if self.of == "final_wealth" else dates > 0).astype(float)

    def _outlay(self, trades: np.ndarray) -> float:
        """The cash that purchases (+) and sales (−) take, costs included."""
        return float(trades @ np.where(trades > 0, 1 + self._buy, 1 - self._sell))

    def _richest(self, date: int) -> float:
        """No policy has more wealth at a date, as a multiple of today's."""
        scenarios, most = self.scenarios, 1.0
        for period, flow in enumerate(self._flows[:date]):
            returns = scenarios.returns[period if isinstance(scenarios, Lattice) else scenarios.level(period + 1)]
            most = most * max(1 + np.max(returns), self._cash_growth) + max(flow, 0) / self.wealth
        return float(most)
