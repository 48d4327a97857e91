"""The usual limits on a portfolio, as an edit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from ..scenarios import InputError
from .problem import ByAsset, FieldError, by_asset, by_period


@dataclass(frozen=True)
class Group:
    """Limits on the joint weight of some assets, for the `groups` of `Limits`.

    Args:
        assets: Their names.
        min_weight: The least that they may make up together, as a share of wealth after trading.
        max_weight: The most.
    """

    assets: Sequence[str]
    min_weight: float = 0.0
    max_weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The usual limits, as one of a problem's `edits`. They hold at every decision, in every scenario.

    A weight is a share of wealth after trading, from 0 to 1.

    Args:
        min_weight: One number for all assets, or a dict by name, in which a missing asset has no floor.
        max_weight: Likewise; a missing asset has no cap.
        groups: Limits on joint weights, by names of your choice.
        min_cash: The least weight of cash.
        max_turnover: The most that purchases plus sales may come to in a period, as a share of wealth before trading.
        min_spending: Money a period: one number, or one for each decision from today's on. It needs `of="spending"`.
        max_spending: Likewise.
        max_cvar: A dict such as {"tail": 0.05, "loss": 0.1}. In the worst `tail` of the coming period's outcomes, the
            mean loss may be at most `loss`, as a share of wealth after trading. Cash flows are no gain or loss.
        min_final_wealth: The least money at the horizon.

    Example:
        Limits(max_weight=0.5, min_cash=0.02, groups={"defensive": Group(["KO", "XOM"], min_weight=0.3)})
    """

    min_weight: ByAsset = 0.0
    max_weight: ByAsset = 1.0
    groups: Mapping[str, Group] = field(default_factory=dict)
    min_cash: float = 0.0
    max_turnover: float | None = None
    min_spending: float | Sequence[float] | None = None
    max_spending: float | Sequence[float] | None = None
    max_cvar: Mapping[str, float] | None = None
    min_final_wealth: float | None = None

    def __call__(self, stage: pyo.Block) -> None:
        assets = list(stage.assets)
        check_limits(self, assets, stage.periods, spends=hasattr(stage, "spending"))
        stage.wealth_after = pyo.Var()
        stage.valuation_after = pyo.Constraint(expr=stage.wealth_after == sum(stage.holding.values()) + stage.cash)
        held = dict(stage.holding.items())
        lowest = by_asset("min_weight", self.min_weight, assets, 0)
        highest = by_asset("max_weight", self.max_weight, assets, 1)
        _limit_weights(stage, "weight", held, lowest.tolist(), highest.tolist())

        groups = self.groups.values()
        held = {name: sum(held[a] for a in dict.fromkeys(g.assets)) for name, g in self.groups.items()}
        _limit_weights(stage, "group", held, [g.min_weight for g in groups], [g.max_weight for g in groups])

        if self.min_cash:
            stage.min_cash = pyo.Constraint(expr=stage.cash >= self.min_cash * stage.wealth_after)
        if self.max_turnover is not None:
            traded = sum(stage.buy.values()) + sum(stage.sell.values())
            stage.max_turnover = pyo.Constraint(expr=traded <= self.max_turnover * stage.wealth)
        _limit_spending(stage, self.min_spending, self.max_spending)
        if self.max_cvar is not None:
            _limit_cvar(stage, **self.max_cvar)
        if self.min_final_wealth is not None and stage.period == stage.periods - 1:
            least, outcomes = self.min_final_wealth / stage.initial_wealth, stage.outcomes
            stage.min_final_wealth = pyo.Constraint(range(len(outcomes)), rule=lambda _, k: outcomes[k].wealth >= least)


def check_limits(limits: Limits, assets: Sequence[str], periods: int, spends: bool) -> None:
    _check_weights(limits, assets)
    _check_spending(limits, periods, spends)
    if (cvar := limits.max_cvar) is not None:
        if not isinstance(cvar, Mapping) or set(cvar) != {"tail", "loss"}:
            raise FieldError("max_cvar", "give a tail and a loss, such as { tail = 0.05, loss = 0.1 }")
        if not (0 < cvar["tail"] <= 1 and -1 < cvar["loss"] <= 1):
            raise FieldError("max_cvar", "tail and loss are shares up to 1, and tail is above 0; write 0.05 for 5%")
    if limits.min_final_wealth is not None and not math.isfinite(limits.min_final_wealth):
        raise FieldError("min_final_wealth", "give an amount of money")


def _check_spending(limits: Limits, periods: int, spends: bool) -> None:
    given = {name: getattr(limits, name) for name in ("min_spending", "max_spending")}
    amounts = {name: by_period(name, own, periods) for name, own in given.items() if own is not None}
    for name, own in amounts.items():
        if not spends:
            raise FieldError(name, 'it needs of = "spending"; for fixed withdrawals, use cash_flows')
        if (own < 0).any():
            raise FieldError(name, "give money from 0 up")
    if len(amounts) == 2 and (crossed := amounts["min_spending"] > amounts["max_spending"]).any():
        raise FieldError("max_spending", f"it is below min_spending in period {crossed.argmax()}; raise it")


def _check_weights(limits: Limits, assets: Sequence[str]) -> None:
    weights = [*by_asset("min_weight", limits.min_weight, assets), *by_asset("max_weight", limits.max_weight, assets)]
    for name, group in limits.groups.items():
        if not by_asset(f"group '{name}'", dict.fromkeys(group.assets, 1), assets).any():
            raise InputError(f"group '{name}' is empty; list its assets")
        weights += [group.min_weight, group.max_weight]
    for weight in (*weights, limits.min_cash):
        if not 0 <= weight <= 1:
            raise InputError(f"a weight limit is {weight:g}; give one from 0 to 1, 0.25 for 25%")


def _limit_weights(
    stage: pyo.Block, kind: str, held: Mapping[str, pyo.Var], lowest: list[float], highest: list[float]
) -> None:
    floors, caps = pyo.Constraint(list(held)), pyo.Constraint(list(held))
    stage.add_component(f"min_{kind}", floors)
    stage.add_component(f"max_{kind}", caps)
    for (name, amount), low, high in zip(held.items(), lowest, highest, strict=True):
        if low > 0:
            floors[name] = amount >= low * stage.wealth_after
        if high < 1:
            caps[name] = amount <= high * stage.wealth_after


def _limit_spending(stage: pyo.Block, least: Any, most: Any) -> None:
    def in_this_period(money: Any) -> float:
        return float(by_period("spending", money, stage.periods)[stage.period]) / stage.initial_wealth

    if least is not None and in_this_period(least) > 0:
        stage.min_spending = pyo.Constraint(expr=stage.spending >= in_this_period(least))
    if most is not None:
        stage.max_spending = pyo.Constraint(expr=stage.spending <= in_this_period(most))


def _limit_cvar(stage: pyo.Block, tail: float, loss: float) -> None:
    """CVaR is the least, over a threshold v, of v + E max(loss − v, 0) / tail (Rockafellar and Uryasev)."""
    outcomes, places = stage.outcomes, range(len(stage.outcomes))
    stage.value_at_risk = pyo.Var()
    stage.excess_loss = pyo.Var(places, within=pyo.NonNegativeReals)

    def excess(_: Any, k: int) -> Any:
        lost = stage.wealth_after - (outcomes[k].wealth - outcomes[k].cash_flow)
        return stage.excess_loss[k] >= lost - stage.value_at_risk

    stage.max_cvar_excess = pyo.Constraint(places, rule=excess)
    beyond = pyo.quicksum(outcomes[k].probability / tail * stage.excess_loss[k] for k in places)
    stage.max_cvar = pyo.Constraint(expr=stage.value_at_risk + beyond <= loss * stage.wealth_after)
