"""The usual limits on a portfolio, as an edit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyomo.environ as pyo

from ..scenarios import InputError
from .problem import ByAsset, by_asset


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
    """The usual limits, as one of a problem's `edits`. They hold at every decision.

    A weight is a share of wealth after trading, from 0 to 1.

    Args:
        min_weight: One number for all assets, or a dict by name, in which a missing asset has no floor.
        max_weight: Likewise; a missing asset has no cap.
        groups: Limits on joint weights, by names of your choice.
        min_cash: The least weight of cash.
        max_turnover: The most that purchases plus sales may come to in a period, as a share of wealth before trading.

    Example:
        Limits(max_weight=0.5, min_cash=0.02, groups={"defensive": Group(["KO", "XOM"], min_weight=0.3)})
    """

    min_weight: ByAsset = 0.0
    max_weight: ByAsset = 1.0
    groups: Mapping[str, Group] = field(default_factory=dict)
    min_cash: float = 0.0
    max_turnover: float | None = None

    def __call__(self, stage: pyo.Block) -> None:
        assets = list(stage.assets)
        check_limits(self, assets)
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


def check_limits(limits: Limits, assets: Sequence[str]) -> None:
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
