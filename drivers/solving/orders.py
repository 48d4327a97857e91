"""Today's trades as orders for a broker."""

import numpy as np
import pandas as pd

from ...models.data import ProblemData
from ...models.problem import Problem, by_asset
from ...scenarios.errors import some_of
from ..lp.compiled import Compiled
from ..portfolio.hints import Trades

_DUST = 1e-9  # of wealth
_ANY_FRACTION = 1e-8  # of a share, as the orders show them


def other_costs(data: ProblemData, money: np.ndarray, spending: float = 0.0) -> float:
    """What leaves cash (+) or comes to it (−), beside trades and `spending`. `money` is after trading, cash last."""
    amount = data.problem.cash - data.outlay(money[:-1] - data.held) - money[-1] - spending
    return float(amount) if abs(amount) > 100 * _DUST * data.problem.wealth else 0.0


def make_orders(model: Compiled, decision: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """From today's columns: sales first, then purchases, largest first. Also any warnings about them."""
    data, stage, problem = model.data, model.stages[0], model.problem
    bought, sold = (problem.wealth * decision[columns] for columns in Trades.of(stage)[:2])
    warnings = []
    if problem.lots is not None:
        money = problem.wealth * decision[stage.after[: len(data.held) + 1]]
        rounded, unpaid = _in_lots(data, bought - sold, money)
        warnings = _rounding_warnings(np.abs(rounded - (bought - sold)).sum() / problem.wealth, unpaid)
        warnings += _about_unstated_lots(problem, np.abs(bought - sold) > _DUST * problem.wealth)
        bought, sold = np.maximum(rounded, 0), np.maximum(-rounded, 0)
    orders = pd.DataFrame(
        {
            "asset": 2 * problem.assets,
            "side": np.repeat(["buy", "sell"], len(bought)),
            "amount": np.r_[bought, sold],
            "cost": np.r_[bought * data.buy_cost, sold * data.sell_cost],
        }
    )
    if problem.prices is not None:
        orders["shares"] = (orders["amount"] / np.tile(data.prices, 2)).round(8)
    orders = orders[orders["amount"] > _DUST * problem.wealth]
    return orders.sort_values(["side", "amount"], ascending=False, ignore_index=True), warnings


def _rounding_warnings(share: float, unpaid: float) -> list[str]:
    warnings = []
    if share > 0.005:
        warnings.append(
            f"whole lots leave the orders {share:.1%} of wealth away from the plan; "
            "the value, the outlook and the limits are the plan's, so check the orders, or use smaller lots"
        )
    if unpaid > 0:
        warnings.append(f"whole lots cannot pay the last {unpaid:,.2f} that is owed, so one sale is of part of a lot")
    return warnings


def _about_unstated_lots(problem: Problem, is_traded: np.ndarray) -> list[str]:
    assert problem.lots is not None
    unstated = np.array(problem.assets)[is_traded & np.isnan(by_asset("lots", problem.lots, problem.assets, np.nan))]
    if not len(unstated):
        return []
    return [
        f"lots does not list {some_of(unstated)}, and so trades them in lots of 1; list them, with 0 for any fraction"
    ]


def _in_lots(data: ProblemData, trades: np.ndarray, money: np.ndarray) -> tuple[np.ndarray, float]:
    """The nearest whole lots that pay what is owed, and borrow or sell short no more than the plan does.

    Also returns what had to be raised from parts of lots.
    """
    problem = data.problem
    assert problem.lots is not None
    lot = np.maximum(by_asset("lots", problem.lots, problem.assets, 1), _ANY_FRACTION) * data.prices
    sellable = data.held - np.minimum(money[:-1], 0)
    fewest = np.where(money[:-1] < 0, np.minimum(np.round(trades / lot), 0), np.inf)  # a short sale is simply rounded
    fewest = np.minimum(fewest, -np.floor(sellable / lot + 1e-9))
    lots = np.maximum(np.round(trades / lot), fewest)
    budget = problem.cash - other_costs(data, money) - min(money[-1], 0) + _DUST * problem.wealth
    while (short := data.outlay(lots * lot) - budget) > 0 and (lots > fewest).any():
        # Cut the purchase that was rounded up most; with none left, extend the sale that then strays least.
        over = lots * lot - trades
        choice = np.where(lots > 0, over, -np.inf) if (lots > np.maximum(fewest, 0)).any() else over - lot
        asset = np.where(lots > fewest, choice, -np.inf).argmax()
        least = max(fewest[asset], 0) if lots[asset] > 0 else fewest[asset]  # a purchase does not become a sale
        room = lots[asset] - least
        lots[asset] -= min(room, max(short // (lot[asset] * len(lots)), 1))
    if short <= 0:
        return lots * lot, 0.0
    return _with_parts_of_lots(data, lots * lot, sellable, budget), short


def _with_parts_of_lots(data: ProblemData, trades: np.ndarray, sellable: np.ndarray, budget: float) -> np.ndarray:
    """In place: with further sales, of the largest remainders first, until the trades are within the budget."""
    for asset in np.argsort(-(sellable + trades)):
        still_short = max(data.outlay(trades) - budget + _DUST * data.problem.wealth, 0)
        left_to_sell = max(sellable[asset] + trades[asset], 0)
        trades[asset] -= min(still_short / (1 - data.sell_cost[asset]), left_to_sell)
    return trades
