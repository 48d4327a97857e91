"""Finding the portfolio's own variables among the columns of a compiled stage, by their names."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ...models.tolerances import ZERO
from ..lp.stage import Stage

Found = TypeVar("Found")


def once_a_stage(find: Callable[[Stage], Found]) -> Callable[[Stage], Found]:
    """Remember a function's answer for each stage, for as long as that stage is in use and no longer."""
    answers: WeakKeyDictionary[Stage, Found] = WeakKeyDictionary()

    @wraps(find)
    def remembered(stage: Stage) -> Found:
        if stage not in answers:
            answers[stage] = find(stage)
        return answers[stage]

    return remembered


@once_a_stage
def trade_columns(stage: Stage) -> list[np.ndarray]:
    """Return the columns of the purchases and those of the sales, each as (assets,)."""
    return [np.flatnonzero(np.char.startswith(stage.column_names, name)) for name in ("buy[", "sell[")]


class Trades(NamedTuple):
    """These arrays give the columns of a compiled stage's trades, and each trade's effect on cash.

    Arrays are (assets,), or empty at the horizon.
    """

    buy: np.ndarray  # the columns of purchases
    sell: np.ndarray
    proceeds: np.ndarray  # the cash that selling a unit brings
    outlay: np.ndarray  # the cash that buying a unit takes

    @staticmethod
    @once_a_stage
    def of(stage: Stage) -> Trades:
        (buy, sell), cash = trade_columns(stage), stage.money.stop - 1
        return Trades(buy, sell, stage.effects(sell)[:, cash], np.maximum(-stage.effects(buy)[:, cash], ZERO))


class AccountColumns(NamedTuple):
    """The columns of the deferred and exempt accounts in a compiled stage. An account may lack a transfer."""

    buy: np.ndarray  # (accounts, assets)
    sell: np.ndarray
    money: np.ndarray  # (accounts × (assets + 1),) after the decision
    withdrawal: list[int]  # by account
    contribution: dict[int, int]  # by the number of the account
    conversion: dict[int, int]


@once_a_stage
def account_columns(stage: Stage) -> AccountColumns:
    """Find the accounts' columns by their names, such as accounts[ira].withdrawal."""
    places = {name: place for place, name in enumerate(stage.column_names.tolist()) if name.startswith("accounts[")}
    blocks = [name.removesuffix("withdrawal") for name in places if name.endswith("].withdrawal")]

    def trades(side: str) -> np.ndarray:
        columns = [place for block in blocks for name, place in places.items() if name.startswith(f"{block}{side}[")]
        return np.array(columns, int).reshape(len(blocks), stage.money.stop - 1)

    def transfers(kind: str) -> dict[int, int]:
        return {number: places[block + kind] for number, block in enumerate(blocks) if block + kind in places}

    withdrawals = list(transfers("withdrawal").values())
    money = stage.after[np.isin(stage.after, list(places.values()))]
    return AccountColumns(
        trades("buy"), trades("sell"), money, withdrawals, transfers("contribution"), transfers("conversion")
    )


def bracket_columns(stage: Stage) -> dict[float, int]:
    """Return, by rising rate, the column of the income that is taxed at that rate."""
    prefix, names = "taxed_at[", enumerate(stage.column_names.tolist())
    return dict(sorted((float(name[len(prefix) : -1]), place) for place, name in names if name.startswith(prefix)))
