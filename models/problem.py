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


class FieldError(InputError):
    """A fault in one field of a problem, which a problem file can trace to its line."""

    def __init__(self, field: str, fault: str) -> None:
        super().__init__(field, fault)
        self.field = field

    def __str__(self) -> str:
        return ": ".join(self.args)


def by_asset(name: str, given: ByAsset, assets: Sequence[str], default: float = 0.0) -> np.ndarray:
    """One number for each asset, from a single number or a table."""
    if not isinstance(given, Mapping | pd.Series):
        return np.full(len(assets), float(given))
    for asset in dict(given):
        if asset not in assets:
            raise FieldError(name, f"unknown asset '{asset}'; {nearest(str(asset), assets)}")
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
        if not isinstance(self.scenarios, Tree | Lattice):
            raise FieldError("scenarios", "give a Tree or a Lattice, such as ReturnModel(returns).lattice(12)")
        if not isinstance(self.utility, Utility):
            raise FieldError("utility", "give a utility from hedgetree.models, such as PowerUtility(5)")
        if not isinstance(self.edits, Sequence) or not all(map(callable, self.edits)):
            raise FieldError("edits", "give a list of functions, such as [edit] or [Limits(max_weight=0.3)]")
        if self.of not in OBJECTIVES:
            raise FieldError("of", f"'{self.of}' is unknown; {nearest(self.of, OBJECTIVES)}")
        if isinstance(self.utility, MeanCVaR) and self.of != "final_wealth":
            raise FieldError("of", 'mean-CVaR is of final wealth; use "final_wealth"')
        if isinstance(self.utility, PiecewiseUtility) and self.of == "growth":
            raise FieldError("of", 'piecewise points are money, not growth; use "wealth" or "final_wealth"')
        self._require("holdings", self._held >= 0, "must be 0 or more, as there is no shorting")
        for name, cost in (("buy_cost", self._buy), ("sell_cost", self._sell)):
            self._require(name, (cost >= 0) & (cost < 1), "must be a fraction below 1; write 0.005 for 0.5%")
        if self.lots is not None:
            self._require("lots", by_asset("lots", self.lots, self.assets, 1) > 0, "must be above 0")
            self._require("lots", self._prices > 0, "has no price; give prices, or no lots")
        if not 0 < self.wealth < math.inf:
            raise FieldError("holdings", f"the portfolio is worth {self.wealth:g}; give some holdings or cash")
        if not (-1 < self.risk_free <= 1 and self._cash_growth > 0):
            raise FieldError("risk_free", f"{self.risk_free} is no yearly rate from -1 to 1; write 0.02 for 2%")
        if len(self._flows) != self.periods or not np.isfinite(self._flows).all():
            raise FieldError("cash_flows", f"give one number, or a list of {self.periods}: one a period")

    def _require(self, name: str, holds: np.ndarray, fault: str) -> None:
        if not holds.all():
            raise FieldError(name, f"'{self.assets[holds.argmin()]}' {fault}")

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
        return by_asset("buy_cost", self.buy_cost, self.assets)

    @cached_property
    def _sell(self) -> np.ndarray:
        return by_asset("sell_cost", self.sell_cost, self.assets)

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
