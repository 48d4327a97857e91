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


def price_of_each(prices: Mapping[str, float] | pd.Series | None, assets: Sequence[str]) -> np.ndarray:
    """NaN where there is none."""
    return np.array([np.nan if prices is None else prices.get(asset, np.nan) for asset in assets], float)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What is held, what may happen, what trading costs, and what the investor wants.

    Amounts are money, in any one currency. "By asset" is one number for all, or a dict or Series by name, in which a
    missing asset counts as 0. A problem cannot be changed; make a variant with `dataclasses.replace`.

    Args:
        scenarios: The returns that the future may bring. They name the assets and set the number of periods.
        utility: The attitude to risk, such as `PowerUtility(5)`.
        of: What utility is taken of, with W for wealth as a multiple of today's: "wealth", the sum of U(W_t) over all
            later dates; "final_wealth", U(W_T); or "growth", the sum of U(W_t / W_t−1).
        holdings: Money in each asset today, by asset. Below 0 only if an edit allows shorting.
        cash: Money in cash today. It may be below 0 just after a withdrawal, which today's sales must then pay.
        cash_flows: Money paid in (+) or taken out (−) at each period's end: one number, or one for each period.
        buy_cost: A fraction of the amount bought, by asset: 0.005 for 0.5%.
        sell_cost: The same for sales.
        period: The time between decisions: "day", "week", "month", "quarter" or "year".
        risk_free: The interest on cash, a year: 0.02 for 2%.
        edits: Functions that add to the model. Each is called on the Pyomo block of every decision. `Limits` is one.
        prices: Today's, for one share of each asset. With them, orders are given in shares too.
        lots: Round orders to multiples of so many shares, by asset, with 1 for a missing one. It needs `prices`.

    Example:
        A saver who adds 500 a month, and holds at most 40% in any stock:

            Problem(
                scenarios=ReturnModel(returns).lattice(12),
                utility=PowerUtility(5),
                holdings={"KO": 30_000, "XOM": 20_000},
                cash_flows=500,
                buy_cost=0.002,
                sell_cost=0.002,
                edits=[Limits(max_weight=0.4)],
            )
    """

    scenarios: Tree | Lattice
    utility: Utility
    of: str = "wealth"
    holdings: ByAsset = field(default_factory=dict)
    cash: float = 0.0
    cash_flows: float | Sequence[float] = 0.0
    buy_cost: ByAsset = 0.0
    sell_cost: ByAsset = 0.0
    period: str = "month"
    risk_free: float = 0.0
    edits: Sequence[Callable[[Any], None]] = ()
    prices: Mapping[str, float] | pd.Series | None = None
    lots: ByAsset | None = None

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
        self._check_amounts()

    def _check_amounts(self) -> None:
        held = by_asset("holdings", self.holdings, self.assets)
        self._require("holdings", (held >= 0) | bool(self.edits), "must be 0 or more, unless an edit allows shorting")
        for name in ("buy_cost", "sell_cost"):
            cost = by_asset(name, getattr(self, name), self.assets)
            self._require(name, (cost >= 0) & (cost < 1), "must be a fraction below 1; write 0.005 for 0.5%")
        if self.lots is not None:
            self._require("lots", by_asset("lots", self.lots, self.assets, 1) > 0, "must be above 0")
            self._require("lots", price_of_each(self.prices, self.assets) > 0, "has no price; give prices, or no lots")
        if not 0 < self.wealth < math.inf:
            raise FieldError("holdings", f"the portfolio is worth {self.wealth:g}; give some holdings or cash")
        periods_a_year(self.period)
        if not -1 < self.risk_free <= 1:
            raise FieldError("risk_free", f"{self.risk_free} is no yearly rate from -1 to 1; write 0.02 for 2%")
        flows = np.asarray(self.cash_flows, float)
        if flows.shape not in ((), (self.periods,)) or not np.isfinite(flows).all():
            raise FieldError("cash_flows", f"give one number, or a list of {self.periods}: one a period")

    def _require(self, name: str, holds: np.ndarray, fault: str) -> None:
        if not holds.all():
            raise FieldError(name, f"'{self.assets[holds.argmin()]}' {fault}")

    @property
    def assets(self) -> tuple[str, ...]:
        """Their names, in the order of the scenarios."""
        return self.scenarios.assets

    @property
    def periods(self) -> int:
        """The number of periods until the horizon, and so of decisions along a path."""
        return self.scenarios.periods

    @cached_property
    def wealth(self) -> float:
        """Today's wealth before trading, in money."""
        return float(by_asset("holdings", self.holdings, self.assets).sum() + self.cash)
