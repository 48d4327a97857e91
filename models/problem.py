"""The investor's problem, in money."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..scenarios import InputError, Lattice, Tree
from ..scenarios.errors import nearest, warn
from ..scenarios.frames import name_of
from ..scenarios.lengths import checked_lengths
from ..scenarios.origin import origin_of
from ..scenarios.periods import days_a_year_of, period_of, periods_a_year
from .fields import ByAsset, FieldError, as_number, by_asset, by_decision, by_period
from .household import Account, Income, Tax, check_accounts, check_incomes, check_tax
from .risk import RiskMeasure, check_risk
from .series import summaries, unknown_series
from .utility import MeanCVaR, PiecewiseUtility, Utility

OBJECTIVES = ("wealth", "final_wealth", "growth", "spending")


class _UnstatedPeriod(str):
    """A period that the user has not stated, and which therefore gives way to the period of the scenarios."""


_MONTH = _UnstatedPeriod("month")


def price_of_each(prices: Mapping[str, float] | pd.Series | None, assets: Sequence[str]) -> np.ndarray:
    """Return each asset's price, or NaN for an asset that has none."""
    by_name = {name_of(asset): price for asset, price in dict({} if prices is None else prices).items()}
    listed = {asset: by_name[asset] for asset in assets if by_name.get(asset) is not None}
    return by_asset("prices", listed, assets, default=np.nan)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What is held, what may happen, what trading costs, and what the investor wants.

    Amounts are money, in any one currency. "By asset" is one number for all, or a dict or Series by name, in which a
    missing asset counts as 0. A problem cannot be changed; make a variant with `dataclasses.replace`.

    Args:
        scenarios: The returns that the future may bring. They name the assets and set the number of periods.
        utility: The attitude to risk, such as `PowerUtility(5)`. With None, the objective is the edits' terms alone,
            which are read as money in multiples of initial wealth.
        of: What utility is taken of, with W for wealth as a multiple of today's: "wealth", the sum of U(W_t) over all
            later dates; "final_wealth", U(W_T); "growth", the sum of U(W_t / W_t−1); or "spending", the sum of U(C_t)
            over all decisions, where C_t is chosen too, and paid from cash.
        holdings: Money in each asset today, by asset. Below 0 only if an edit allows shorting.
        cash: Money in cash today. It may be below 0 just after a withdrawal, which today's sales must then pay.
        cash_flows: Money paid in (+) or taken out (−) at each period's end: one number, one for each period, or the
            name of a series of the scenarios.
        buy_cost: A fraction of the amount bought, by asset: 0.005 for 0.5%.
        sell_cost: A fraction of the amount sold, by asset.
        period: The time between decisions: "day", "week", "month", "quarter" or "year". By default it is the period
            of the scenarios, as they state it or as the dates of their history show it; and otherwise a month.
        risk_free: The interest on cash, a year: 0.02 for 2%. Or the name of a series: its net return in each period.
        edits: Functions that add to the model. Each is called on the Pyomo block of every decision. `Limits` is one.
        prices: Today's price of one share of each asset. With prices, orders are given in shares too.
        lots: Round orders to multiples of so many shares, by asset: 0 for any fraction, and 1 for a missing one.
            It needs `prices`.
        inflation: A rate a year, or the name of a series. Every amount is then in today's money, cash flows included.
        discount: For "spending" and "wealth": the factor on utility that is a year later. Or a list with a factor for
            each period, which may include the chance of surviving it.
        bequest: For "spending": the weight of U(W_T), beside that of spending at the same date.
        goal: Money at the horizon. The result gives the chance of ending below it; the plan does not depend on it.
        days_a_year: The number of periods in a year, when the period is a day. It is 252 by default, or 365 or 313 if
            the weeks of the scenarios' history have seven days or six.
        horizon_edits: Functions that add to the model at the horizon, where nothing is traded. Each is called on the
            Pyomo block that follows the last period.
        lengths: The length of each period, in units of `period`. By default they are those of the scenarios, or
            else 1. The scenarios hold each period's whole return. Yearly rates compound over each length. Cash flows
            and spending are amounts for one `period`, and are paid so many times. A period's utility counts so many
            times too, except that of final wealth.
        accounts: Deferred and exempt accounts, by name. `holdings` and `cash` are then the taxable account, and wealth,
            weights and limits are those of all accounts together, before tax.
        incomes: Incomes that are received at each decision, by name. Unlike `cash_flows`, they may be taxed.
        tax: The rules of income tax. Tax is paid at the decision at which the income arises.
        survival: The chance of living through a year; or a list with the chance for each period, which may be longer
            than the plan. Utility counts only while the investor lives, and final wealth counts at an earlier death.
        risk: A nested risk measure, such as `NestedCVaR(0.5, 0.05)`. In every period it takes the place of the
            expectation over the outcomes, and applies to all that follows the decision.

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
    utility: Utility | None
    of: str = "wealth"
    holdings: ByAsset = field(default_factory=dict)
    cash: float = 0.0
    cash_flows: float | Sequence[float] | str = 0.0
    buy_cost: ByAsset = 0.0
    sell_cost: ByAsset = 0.0
    period: str = _MONTH
    risk_free: float | str = 0.0
    edits: Sequence[Callable[[Any], None]] = ()
    prices: Mapping[str, float] | pd.Series | None = None
    lots: ByAsset | None = None
    inflation: float | str = 0.0
    discount: float | Sequence[float] = 1.0
    bequest: float = 0.0
    goal: float | None = None
    days_a_year: int | None = None
    horizon_edits: Sequence[Callable[[Any], None]] = ()
    lengths: Sequence[float] | None = None
    accounts: Mapping[str, Account] = field(default_factory=dict)
    incomes: Mapping[str, Income] = field(default_factory=dict)
    tax: Tax | None = None
    survival: float | Sequence[float] = 1.0
    risk: RiskMeasure | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.scenarios, Tree | Lattice):
            raise FieldError("scenarios", "give a Tree or a Lattice, such as ReturnModel(returns).lattice(12)")
        if not isinstance(self.utility, Utility | None):
            raise FieldError("utility", "give a utility from hedgetree.models, such as PowerUtility(5)")
        if not isinstance(self.edits, Sequence) or not all(map(callable, self.edits)):
            raise FieldError("edits", "give a list of functions, such as [edit] or [Limits(max_weight=0.3)]")
        if not isinstance(self.horizon_edits, Sequence) or not all(map(callable, self.horizon_edits)):
            raise FieldError("horizon_edits", "give a list of functions, such as [edit_horizon]")
        if not isinstance(self.of, str) or self.of not in OBJECTIVES:
            raise FieldError("of", f"'{self.of}' is unknown; {nearest(str(self.of), OBJECTIVES)}")
        if isinstance(self.utility, MeanCVaR) and self.of != "final_wealth":
            raise FieldError("of", 'mean-CVaR is of final wealth; use "final_wealth"')
        if isinstance(self.utility, PiecewiseUtility) and self.of == "growth":
            raise FieldError("of", 'piecewise points are money, not growth; use "wealth" or "final_wealth"')
        if self.horizon_edits and self.of == "growth":
            raise FieldError("of", "growth takes no block at the horizon; state final rules on stage.outcomes instead")
        self._check_types()
        self._check_household()
        self._check_amounts()
        self._take_calendar_from_scenarios()
        self._check_rates_and_flows()
        self._check_weights_of_dates()
        self._check_survival()
        self._check_lengths()
        if self.risk is not None:
            self._check_risk()
        if self.utility is None:
            self._check_without_utility()

    def _check_types(self) -> None:
        periods_a_year(self.period)
        for name in ("cash", "bequest", "goal", "risk_free", "inflation"):
            value, may_be_a_series = getattr(self, name), name in ("risk_free", "inflation")
            if isinstance(value, Real) or (name == "goal" and value is None):
                continue
            if not (may_be_a_series and isinstance(value, str)):
                cure = "give one, or the name of a series" if may_be_a_series else "give one"
                object.__setattr__(self, name, as_number(name, value, cure))
        if not isinstance(self.days_a_year, Integral | float | None):
            raise FieldError("days_a_year", "give a number of days, such as 365")
        if not isinstance(self.prices, Mapping | pd.Series | None):
            raise FieldError("prices", "give a table of prices by asset")

    def _check_household(self) -> None:
        check_accounts(self.accounts, self.assets, self.periods)
        check_incomes(self.incomes, self.scenarios)
        if self.tax is not None:
            check_tax(self.tax, self.assets)
            if self.tax.heirs_rate and (self.of == "growth" or self.utility is None):
                raise FieldError("tax.heirs_rate", "it needs a utility of wealth or of a bequest; leave it out")

    def _check_survival(self) -> None:
        chances = by_decision("survival", self.survival, self.periods)
        if not ((chances >= 0) & (chances <= 1)).all():
            raise FieldError("survival", "give chances from 0 to 1; write 0.99 for 99%")
        if not chances[:-1].all() or (self.of == "wealth" and not chances.all()):
            raise FieldError("survival", f"nobody lives through period {chances.argmin() + 1}; end the plan there")
        if chances.min() < 1 and (self.of == "growth" or isinstance(self.utility, MeanCVaR | None)):
            raise FieldError("survival", "it weighs a utility of spending or of wealth, by date; leave it out")

    def _check_risk(self) -> None:
        check_risk(self.risk, self.periods)
        if self.of == "growth":
            raise FieldError("risk", 'utility of growth is not concave, so it cannot be nested; use of = "wealth"')
        if isinstance(self.utility, MeanCVaR):
            raise FieldError("risk", "the cvar utility has a tail of its own; keep one of the two, with linear utility")

    def _take_calendar_from_scenarios(self) -> None:
        """Fill in the period and the days of a year where they are not stated, and check a stated period."""
        scenarios, history = self.scenarios, self.scenarios.history
        if self.days_a_year is None:  # a variant on other scenarios keeps it
            by_history = None if history is None else days_a_year_of(history.index)
            object.__setattr__(self, "days_a_year", scenarios.days_a_year or by_history)
        period = scenarios.period or (None if history is None else period_of(history.index))
        if period is None or period == self.period:
            return
        if isinstance(self.period, _UnstatedPeriod):
            object.__setattr__(self, "period", _UnstatedPeriod(period))
            return
        clash = f"the scenarios are by the {period}, and the problem is by the {self.period}"
        has_yearly_rates = any(rate and not isinstance(rate, str) for rate in (self.risk_free, self.inflation))
        if scenarios.period and (has_yearly_rates or (np.ndim(self.discount) == 0 and self.discount != 1)):
            raise FieldError("period", f"{clash}, so yearly rates would be wrong; leave it out, or make the two agree")
        warn(f"{clash}; leave the problem's period out, unless each return does span a {self.period}")

    def _check_amounts(self) -> None:
        held = by_asset("holdings", self.holdings, self.assets)
        self._require("holdings", (held >= 0) | bool(self.edits), "must be 0 or more, unless an edit allows shorting")
        for name in ("buy_cost", "sell_cost"):
            cost = by_asset(name, getattr(self, name), self.assets)
            self._require(name, (cost >= 0) & (cost < 1), "must be a fraction below 1; write 0.005 for 0.5%")
        if self.lots is not None:
            self._require(
                "lots", by_asset("lots", self.lots, self.assets, 1) >= 0, "must be above 0, or 0 for any fraction"
            )
            self._require("lots", price_of_each(self.prices, self.assets) > 0, "has no price; give prices, or no lots")
        if not 0 < self.wealth < math.inf:
            raise FieldError("holdings", f"the portfolio is worth {self.wealth:g}; give some holdings or cash")
        if self.goal is not None and not math.isfinite(self.goal):
            raise FieldError("goal", "give an amount of money")

    def _check_rates_and_flows(self) -> None:
        if self.days_a_year is not None and not 200 <= self.days_a_year <= 366:
            raise FieldError("days_a_year", f"it is {self.days_a_year}; give from 200 to 366")
        for name in ("risk_free", "inflation"):
            if isinstance(rate := getattr(self, name), str):
                if fault := unknown_series(self.scenarios, rate):
                    raise FieldError(name, fault)
                if not (values := summaries(self.scenarios)[rate]).can_be_interest:
                    raise FieldError(name, f"'{rate}' {values.as_a_wrong_rate}")
            elif not -1 < rate <= 1:
                raise FieldError(name, f"{rate} is no yearly rate from -1 to 1; write 0.02 for 2%")
        if not isinstance(self.cash_flows, str):
            by_period("cash_flows", self.cash_flows, self.periods)
        elif fault := unknown_series(self.scenarios, self.cash_flows):
            raise FieldError("cash_flows", fault)

    def _check_weights_of_dates(self) -> None:
        factors, spends = by_period("discount", self.discount, self.periods), self.of == "spending"
        if (factors != 1).any() and self.of not in ("wealth", "spending"):
            raise FieldError(
                "discount", f'of = "{self.of}" is not discounted; remove it, or use "wealth" or "spending"'
            )
        if not ((factors >= 0) & (factors <= 2)).all():
            raise FieldError("discount", "give factors above 0 and at most 2; write 0.96 to discount by 4%")
        # In a list for spending, the last factor weighs only the bequest, and may be 0 as nobody survives.
        must_count = factors[:-1] if spends and np.ndim(self.discount) else factors
        if not must_count.all():
            fault = f"the factor of period {factors.argmin() + 1} is 0, so nothing after it counts; end the plan there"
            raise FieldError("discount", fault)
        if np.log10(factors[:-1]).sum() / (1 if np.ndim(self.discount) else self.periods_a_year) < -100:
            raise FieldError("discount", "the last periods count for nothing; write 0.96 to discount by 4%")
        if not 0 <= self.bequest < math.inf:
            raise FieldError("bequest", f"it is {self.bequest}; give a weight from 0 up")
        if self.bequest and not spends:
            raise FieldError("bequest", 'it is weighed against spending; remove it, or use of = "spending"')
        if spends and "spending" in self.assets:
            raise FieldError("of", "an asset is named 'spending', as a column of the results will be; rename it")

    def _check_lengths(self) -> None:
        """Check stated lengths, and hold them against the lengths that the scenarios were drawn for."""
        try:
            lengths, scenarios = checked_lengths(self.lengths, self.periods), self.scenarios
        except InputError as error:
            raise FieldError(*str(error).split(": ", 1)) from None
        if lengths is None or lengths == (scenarios.lengths or (1,) * self.periods):
            return
        if scenarios.lengths is not None:
            raise FieldError("lengths", f"the scenarios were made for {list(scenarios.lengths)}; leave these out")
        if origin_of(scenarios) is not None:
            warn("the scenarios were drawn for periods of one length; pass the lengths to tree or lattice instead")

    def _check_without_utility(self) -> None:
        """Refuse the fields that describe a utility, since they would have no effect."""
        if not (self.edits or self.horizon_edits):
            raise FieldError("utility", "without a utility, edits must state the objective; add them, or give one")
        if self.of in ("spending", "growth"):
            raise FieldError("of", f"there is no utility to take of {self.of}; leave this out, or give a utility")
        if np.any(np.asarray(self.discount) != 1):
            raise FieldError("discount", "only utility is discounted; leave this out, and discount the edits' terms")

    def _require(self, name: str, holds: np.ndarray, fault: str) -> None:
        """Refuse a field unless a condition `holds` for every asset, and name the first asset for which it fails."""
        if not holds.all():
            raise FieldError(name, f"'{self.assets[holds.argmin()]}' {fault}")

    @property
    def assets(self) -> tuple[str, ...]:
        """The names of the assets, in the order of the scenarios."""
        return self.scenarios.assets

    @property
    def periods(self) -> int:
        """The number of periods until the horizon, and so of decisions along a path."""
        return self.scenarios.periods

    @property
    def periods_a_year(self) -> int:
        """The number of periods in a year, by which yearly rates are turned into rates for a period."""
        return periods_a_year(self.period, self.days_a_year)

    @cached_property
    def wealth(self) -> float:
        """Today's wealth before trading, in money. It is the sum of all accounts, before tax."""
        money = money_by_account(self)
        return float(money[:, :-1].sum() + money[:, -1].sum())


def money_by_account(problem: Problem) -> np.ndarray:
    """Return today's money, (accounts, assets + 1), with the taxable account first and with cash last."""
    accounts: list[Problem | Account] = [problem, *problem.accounts.values()]
    return np.array([np.append(by_asset("holdings", x.holdings, problem.assets), float(x.cash)) for x in accounts])


def has_household(problem: Problem) -> bool:
    """Say whether a problem has any accounts, incomes or tax."""
    return bool(problem.accounts or problem.incomes or problem.tax)


def lengths_of(problem: Problem) -> np.ndarray:
    """Return the length of each period, (periods,), as the problem or its scenarios state them, or else ones."""
    stated = problem.scenarios.lengths if problem.lengths is None else problem.lengths
    return np.ones(problem.periods) if stated is None else np.array(stated, float)


def times_of(problem: Problem) -> np.ndarray:
    """Return the time from today to each date, (periods + 1,), in units of the problem's `period`."""
    return np.append(0, lengths_of(problem).cumsum())
