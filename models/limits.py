"""The usual limits on a portfolio, as an edit."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..scenarios import InputError
from ..scenarios.frames import name_of
from .fields import ByAsset, FieldError, by_asset, by_period

Share: TypeAlias = float | Sequence[float]  # one for all periods, or one for each period
Shares: TypeAlias = ByAsset | Mapping[str, Share] | Sequence[ByAsset]
_BY_PERIOD = ("min_weight", "max_weight", "groups", "min_cash", "max_cash", "max_turnover")  # fields that take lists
_MOST_LEVERAGE = 10  # times wealth; a weight limit beyond this was surely meant as a percentage


class _Unstated(float):
    """The default of a weight limit. It reads as 0 or 1, but limits nothing when an edit allows shorting or loans."""


_NO_FLOOR, _NO_CAP = _Unstated(0), _Unstated(1)


@dataclass(frozen=True)
class Group:
    """Limits on the joint weight of some assets, for the `groups` of `Limits`.

    Args:
        assets: The names of the assets in the group.
        min_weight: The least that the assets may make up together, as a share of wealth after trading.
        max_weight: The most that the assets may make up together. Either limit may be a list, one for each period.
    """

    assets: Sequence[str]
    min_weight: Share = _NO_FLOOR
    max_weight: Share = _NO_CAP


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The usual limits, as one of a problem's `edits`. They hold at every decision, in every scenario.

    A weight is a share of wealth after trading. Where another edit allows shorting or borrowing, a limit may be below 0
    or above 1. A limit that you state then holds, even one of 0 or 1, and a limit that you leave out does not.

    A limit on weights, cash or turnover may be a list with an entry for each decision, from today's on. In a dict by
    asset, each entry may be such a list.

    Args:
        min_weight: The least weight of each asset: one number for all, or a dict in which a missing asset has no floor.
        max_weight: The greatest weight of each asset: one number, or a dict in which a missing asset has no cap.
        groups: Limits on the joint weights of groups of assets, by names of your choice.
        min_cash: The least weight of cash.
        max_turnover: The most that purchases plus sales may come to in a period, as a share of wealth before trading.
        min_spending: The least money to spend in a period: one number, or one for each decision from today's on. This
            limit needs `of="spending"`.
        max_spending: The most money to spend in a period, given in the same way.
        max_cvar: A dict such as {"tail": 0.05, "loss": 0.1}. In the worst `tail` of the coming period's outcomes, the
            mean loss may be at most `loss`, as a share of wealth after trading. Cash flows are no gain or loss.
        min_final_wealth: The least money at the horizon.
        max_cash: The greatest weight of cash.
        locked: The names of the assets that are neither bought nor sold.

    Example:
        Limits(max_weight=0.5, min_cash=0.02, groups={"defensive": Group(["KO", "XOM"], min_weight=0.3)})
    """

    min_weight: Shares = _NO_FLOOR
    max_weight: Shares = _NO_CAP
    groups: Mapping[str, Group] = field(default_factory=dict)
    min_cash: Share = _NO_FLOOR
    max_turnover: Share | None = None
    min_spending: float | Sequence[float] | None = None
    max_spending: float | Sequence[float] | None = None
    max_cvar: Mapping[str, float] | None = None
    min_final_wealth: float | None = None
    max_cash: Share = _NO_CAP
    locked: Sequence[str] = ()

    def __call__(self, stage: pyo.Block) -> None:
        now = _in_period(self, stage.period, stage.periods)
        _check_one_period(now, list(stage.assets), stage.periods, spends=hasattr(stage, "spending"))
        _limit_shares(stage, now)
        if self.locked:
            names = list(dict.fromkeys(map(name_of, self.locked)))
            stage.locked = pyo.Constraint(names, rule=lambda _, asset: stage.buy[asset] + stage.sell[asset] <= 0)
        _limit_spending(stage, self.min_spending, self.max_spending)
        if self.max_cvar is not None:
            _limit_cvar(stage, **self.max_cvar)
        if self.min_final_wealth is not None and stage.period == stage.periods - 1:
            least, outcomes = self.min_final_wealth / stage.initial_wealth, stage.outcomes
            stage.min_final_wealth = pyo.Constraint(range(len(outcomes)), rule=lambda _, k: outcomes[k].wealth >= least)


def _in_period(limits: Limits, period: int, periods: int) -> Any:
    """Return the limits of one period, in which each list by period is replaced by that period's entry."""

    def entry(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            if len(value) != periods:
                raise FieldError(name, f"the list has {len(value)} entries; give one, or {periods}: one a period")
            return value[period]
        if isinstance(value, Group):
            return Group(value.assets, entry(name, value.min_weight), entry(name, value.max_weight))
        return {key: entry(name, item) for key, item in value.items()} if isinstance(value, Mapping) else value

    return replace(limits, **{name: entry(name, getattr(limits, name)) for name in _BY_PERIOD})


def for_the_first_period(limits: Limits, periods: int) -> Limits:
    """Return the limits for a problem that ends after the first of so many periods."""
    return _in_period(limits, 0, periods)


def _limit_shares(stage: pyo.Block, limits: Any) -> None:
    """Add one period's limits on weights, cash and turnover."""
    stage.wealth_after = pyo.Var()
    stage.valuation_after = pyo.Constraint(expr=stage.wealth_after == sum(stage.holding.values()) + stage.cash)
    stage.implied_when_long_only = []
    held, groups = dict(stage.holding.items()), limits.groups.values()
    lowest, highest = (_stated_by_asset(limits, name, list(held)) for name in ("min_weight", "max_weight"))
    _limit_weights(stage, "weight", held, lowest, highest)
    in_groups = {name: sum(held[a] for a in dict.fromkeys(group.assets)) for name, group in limits.groups.items()}
    _limit_weights(stage, "group", in_groups, [g.min_weight for g in groups], [g.max_weight for g in groups])
    if not isinstance(limits.min_cash, _Unstated):
        stage.min_cash = pyo.Constraint(expr=stage.cash >= limits.min_cash * stage.wealth_after)
        stage.implied_when_long_only += [stage.min_cash] * bool(limits.min_cash <= 0)
    if not isinstance(limits.max_cash, _Unstated):
        stage.max_cash = pyo.Constraint(expr=stage.cash <= limits.max_cash * stage.wealth_after)
        stage.implied_when_long_only += [stage.max_cash] * bool(limits.max_cash >= 1)
    if limits.max_turnover is not None:
        traded = sum(stage.buy.values()) + sum(stage.sell.values())
        stage.max_turnover = pyo.Constraint(expr=traded <= limits.max_turnover * stage.wealth)


def drop_implied_limits(stage: pyo.Block) -> None:
    """Switch off the floors up to 0 and the caps from 1 up, on a stage where nothing can be held short or borrowed."""
    for limit in getattr(stage, "implied_when_long_only", ()):
        limit.deactivate()


def check_long_only(limits: Limits, assets: Sequence[str], periods: int) -> None:
    """Refuse a weight limit outside 0 to 1, for a problem in which no decision may sell short or borrow."""
    for weight in (w for period in range(periods) for w in _all_weights(_in_period(limits, period, periods), assets)):
        if not 0 <= weight <= 1:
            raise InputError(
                f"a weight limit is {weight:g}; give one from 0 to 1, 0.25 for 25%, unless an edit allows shorting or "
                "borrowing"
            )


def check_limits(limits: Limits, assets: Sequence[str], periods: int, spends: bool) -> None:
    """Refuse limits that are no numbers, or that are out of range, before they are put on a stage."""
    for period in range(periods):
        _check_one_period(_in_period(limits, period, periods), assets, periods, spends)


def _check_one_period(limits: Any, assets: Sequence[str], periods: int, spends: bool) -> None:
    _check_weights(limits, assets)
    if isinstance(limits.locked, str) or not isinstance(limits.locked, Iterable):
        raise FieldError("locked", 'give a list of assets, such as ["property"]')
    by_asset("locked", dict.fromkeys(limits.locked, 1), assets)  # this refuses an unknown asset
    if not (limits.max_turnover is None or (isinstance(limits.max_turnover, Real) and float(limits.max_turnover) >= 0)):
        raise FieldError("max_turnover", "give a share of wealth from 0 up, such as 0.5")
    _check_spending(limits, periods, spends)
    if (cvar := limits.max_cvar) is not None:
        if not isinstance(cvar, Mapping) or set(cvar) != {"tail", "loss"}:
            raise FieldError("max_cvar", "give a tail and a loss, such as { tail = 0.05, loss = 0.1 }")
        if not (0 < cvar["tail"] <= 1 and -1 < cvar["loss"] <= 1):
            raise FieldError("max_cvar", "tail and loss are shares up to 1, and tail is above 0; write 0.05 for 5%")
    if limits.min_final_wealth is not None and not math.isfinite(limits.min_final_wealth):
        raise FieldError("min_final_wealth", "give an amount of money")


def _check_spending(limits: Limits, periods: int, spends: bool) -> None:
    stated = {"min_spending": limits.min_spending, "max_spending": limits.max_spending}
    amounts = {name: by_period(name, money, periods) for name, money in stated.items() if money is not None}
    for name, by_decision in amounts.items():
        if not spends:
            raise FieldError(name, 'it needs of = "spending"; for fixed withdrawals, use cash_flows')
        if (by_decision < 0).any():
            raise FieldError(name, "give money from 0 up")
    if len(amounts) == 2 and (crossed := amounts["min_spending"] > amounts["max_spending"]).any():
        raise FieldError("max_spending", f"it is below min_spending in period {crossed.argmax()}; raise it")


def _check_weights(limits: Limits, assets: Sequence[str]) -> None:
    for name, group in limits.groups.items():
        if not by_asset(f"group '{name}'", dict.fromkeys(group.assets, 1), assets).any():
            raise InputError(f"group '{name}' is empty; list its assets")
    for weight in _all_weights(limits, assets):
        if not (isinstance(weight, Real) and abs(float(weight)) <= _MOST_LEVERAGE):
            raise InputError(f"a weight limit is {weight!s:.40}; give a share of wealth, 0.25 for 25%")


def _all_weights(limits: Limits, assets: Sequence[str]) -> list[Any]:
    """List every limit on a weight in one period's limits."""
    of_assets = [*_stated_by_asset(limits, "min_weight", assets), *_stated_by_asset(limits, "max_weight", assets)]
    of_groups = [weight for group in limits.groups.values() for weight in (group.min_weight, group.max_weight)]
    return [*of_assets, *of_groups, limits.min_cash, limits.max_cash]


def _stated_by_asset(limits: Limits, name: str, assets: Sequence[str]) -> list[float]:
    """Return `min_weight` or `max_weight` for each asset, with the unstated default where the user gave none."""
    stated, default = getattr(limits, name), _NO_FLOOR if name == "min_weight" else _NO_CAP
    if isinstance(stated, _Unstated):
        return [default] * len(assets)
    listed = set(map(name_of, stated.keys())) if isinstance(stated, Mapping | pd.Series) else set(assets)
    weights = by_asset(name, stated, assets).tolist()
    return [weight if asset in listed else default for asset, weight in zip(assets, weights, strict=True)]


def _limit_weights(
    stage: pyo.Block, kind: str, held: Mapping[str, pyo.Var], lowest: list[float], highest: list[float]
) -> None:
    """Add the constraints `min_<kind>` and `max_<kind>` on the amounts `held`, as shares of wealth after trading."""
    floors, caps = pyo.Constraint(list(held)), pyo.Constraint(list(held))
    stage.add_component(f"min_{kind}", floors)
    stage.add_component(f"max_{kind}", caps)
    for (name, amount), low, high in zip(held.items(), lowest, highest, strict=True):
        if not isinstance(low, _Unstated):
            floors[name] = amount >= low * stage.wealth_after
            if low <= 0:
                stage.implied_when_long_only.append(floors[name])
        if not isinstance(high, _Unstated):
            caps[name] = amount <= high * stage.wealth_after
            if high >= 1:
                stage.implied_when_long_only.append(caps[name])


def _limit_spending(stage: pyo.Block, least: Any, most: Any) -> None:
    def in_this_period(money: Any) -> float:
        return float(by_period("spending", money, stage.periods)[stage.period]) / stage.initial_wealth

    if least is not None and in_this_period(least) > 0:
        stage.min_spending = pyo.Constraint(expr=stage.spending >= in_this_period(least))
    if most is not None:
        stage.max_spending = pyo.Constraint(expr=stage.spending <= in_this_period(most))


def _limit_cvar(stage: pyo.Block, tail: float, loss: float) -> None:
    """Limit CVaR, which is the least value of v + E max(loss − v, 0) / tail over v (Rockafellar and Uryasev)."""
    outcomes, places = stage.outcomes, range(len(stage.outcomes))
    stage.value_at_risk = pyo.Var()
    stage.excess_loss = pyo.Var(places, within=pyo.NonNegativeReals)

    def excess(_: Any, k: int) -> Any:
        lost = stage.wealth_after - (outcomes[k].wealth - outcomes[k].cash_flow)
        return stage.excess_loss[k] >= lost - stage.value_at_risk

    stage.max_cvar_excess = pyo.Constraint(places, rule=excess)
    beyond = pyo.quicksum(outcomes[k].probability / tail * stage.excess_loss[k] for k in places)
    stage.max_cvar = pyo.Constraint(expr=stage.value_at_risk + beyond <= loss * stage.wealth_after)
