"""Turning today's decision into orders for a broker, in whole lots if the problem has lots.

A *trade* is the money that goes into an asset before costs, and is negative for a sale.
"""

import numpy as np
import pandas as pd

from ...models.data import ProblemData
from ...models.fields import by_asset
from ...models.household import TAXABLE
from ...scenarios.errors import some_of
from ..lp.compiled import Compiled
from ..portfolio.columns import Trades, account_columns

_LEAST_ORDER = 1e-9  # a smaller share of wealth is rounding error
_LEAST_PAYMENT = 1e-7  # the same for a payment, which is found from a sum over all the trades
_LEAST_LOT = 1e-8  # a lot of 0 allows any fraction of a share, down to the eight decimals that orders show
_NOTABLE_ROUNDING = 0.005  # the user is warned if lots change the orders by more than this share of wealth


def other_costs(model: Compiled, decision: np.ndarray, explained: float) -> float:
    """Return the cash that today's decision pays out beside its trades' costs and an `explained` amount of money."""
    data, stage, wealth = model.data, model.stages[0], model.problem.wealth
    bought, sold = (decision[columns] for columns in Trades.of(stage)[:2])
    lost = 1 - decision[stage.after[stage.money]].sum() - bought @ data.buy_cost - sold @ data.sell_cost
    amount = wealth * lost - explained
    return float(amount) if abs(amount) > _LEAST_PAYMENT * wealth else 0.0


def make_orders(model: Compiled, decision: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """Return the orders for the values of the first stage's variables, and any warnings about the orders.

    In each account, sales come first, since they pay for the purchases. On each side, the largest order comes first.
    """
    stage, problem, tables, warnings = model.stages[0], model.problem, {}, []
    by_side = zip(Trades.of(stage)[:2], account_columns(stage)[:2], strict=True)
    bought, sold = ([decision[total] - decision[parts].sum(axis=0), *decision[parts]] for total, parts in by_side)
    money = model.dynamics.by_account(decision[stage.after])
    for name, *amounts in zip([TAXABLE, *problem.accounts], bought, sold, money, strict=True):
        tables[name], of_account = _orders_of_an_account(model.data, *(problem.wealth * each for each in amounts))
        warnings += [f"in the account {name}, {text}" for text in of_account] if problem.accounts else of_account
    orders = pd.concat(tables, names=["account"]).reset_index("account", drop=not problem.accounts)
    return orders.reset_index(drop=True), warnings


def _orders_of_an_account(
    data: ProblemData, bought: np.ndarray, sold: np.ndarray, money: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """`money` is the account's money after trading, with cash last."""
    problem, warnings = data.problem, list[str]()
    if problem.lots is not None:
        lot_shares = by_asset("lots", problem.lots, problem.assets, np.nan)
        trades, warnings = _in_lots(data, bought - sold, money, lot_shares)
        bought, sold = np.maximum(trades, 0), np.maximum(-trades, 0)
    orders = pd.DataFrame({"asset": 2 * problem.assets, "side": np.repeat(["buy", "sell"], len(bought))})
    orders["amount"], orders["cost"] = np.r_[bought, sold], np.r_[bought * data.buy_cost, sold * data.sell_cost]
    if problem.prices is not None:
        orders["shares"] = (orders["amount"] / np.tile(data.prices, 2)).round(8)
    orders = orders[orders["amount"] > _LEAST_ORDER * problem.wealth]
    return orders.sort_values(["side", "amount"], ascending=False), warnings


def _in_lots(
    data: ProblemData, planned: np.ndarray, money: np.ndarray, lot_shares: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Round the planned trades to lots, without borrowing more than the plan does. Return the trades and any warnings.

    `money` is the plan's money after trading, with cash last. `lot_shares` is the number of shares in each asset's lot,
    or NaN where the user has not said.
    """
    problem, wealth = data.problem, data.problem.wealth
    lot = np.maximum(np.nan_to_num(lot_shares, nan=1), _LEAST_LOT) * data.prices
    budget = data.outlay(planned) + max(money[-1], 0) + _LEAST_ORDER * wealth
    sellable = np.maximum(money[:-1], 0) - planned  # what is held, and what the plan sells short
    fewest = -np.floor(sellable / lot + 1e-9)  # the margin keeps rounding error from losing a lot
    nearest_sale = np.minimum(np.round(planned / lot), 0)
    fewest = np.where(money[:-1] < 0, np.minimum(fewest, nearest_sale), fewest)  # a short sale may be rounded up
    trades = lot * _affordable_lots(data, planned, lot, fewest, budget)

    # If whole lots cannot raise enough, sell parts of lots, starting with the largest remainder.
    unpaid = data.outlay(trades) - budget
    for asset in np.argsort(-(sellable + trades)) if unpaid > 0 else ():
        shortfall = max(data.outlay(trades) - budget + _LEAST_ORDER * wealth, 0)
        trades[asset] -= min(shortfall / (1 - data.sell_cost[asset]), max(sellable[asset] + trades[asset], 0))

    warnings = []
    if (rounding := np.abs(trades - planned).sum() / wealth) > _NOTABLE_ROUNDING:
        warnings.append(
            f"whole lots leave the orders {rounding:.1%} of wealth away from the plan; "
            "the value, the outlook and the limits are the plan's, so check the orders, or use smaller lots"
        )
    if unpaid > 0:
        warnings.append(f"whole lots cannot pay the last {unpaid:,.2f} that is owed, so one sale is of part of a lot")
    if (is_unlisted := np.isnan(lot_shares) & (np.abs(planned) > _LEAST_ORDER * wealth)).any():
        names, cure = some_of(np.array(problem.assets)[is_unlisted]), "list them, with 0 to allow any fraction"
        warnings.append(f"lots does not list {names}, so they are traded in lots of 1; {cure}")
    return trades, warnings


def _affordable_lots(
    data: ProblemData, planned: np.ndarray, lot: np.ndarray, fewest: np.ndarray, budget: float
) -> np.ndarray:
    """Return the number of lots to trade in each asset: the nearest to the plan, reduced until the budget is met.

    `lot` is the value of one lot of each asset, and `fewest` is the lowest number allowed, which is negative for sales.
    """
    lots = np.maximum(np.round(planned / lot), fewest)
    while (shortfall := data.outlay(lots * lot) - budget) > 0 and (lots > fewest).any():
        # Cut the purchase that was rounded up most. If none is left, extend the sale that then strays least.
        excess = lots * lot - planned
        priority = np.where(lots > 0, excess, -np.inf) if (lots > np.maximum(fewest, 0)).any() else excess - lot
        asset = np.where(lots > fewest, priority, -np.inf).argmax()
        floor = max(fewest[asset], 0) if lots[asset] > 0 else fewest[asset]  # a purchase does not become a sale
        step = max(shortfall // (lot[asset] * len(lots)), 1)  # many lots at once, if they are tiny
        lots[asset] -= min(step, lots[asset] - floor)
    return lots
