"""Today's trades as orders for a broker."""

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.problem import by_asset

_DUST = 1e-9  # of wealth


def other_costs(problem: Problem, money: np.ndarray) -> float:
    """What edits charge today on top of the proportional costs. `money` is after trading, cash last."""
    return max(problem.cash - problem._outlay(money[:-1] - problem._held) - money[-1], 0.0)


def make_orders(problem: Problem, money: np.ndarray) -> pd.DataFrame:
    """Sales first, then purchases, largest first."""
    trades = _rounded(problem, money)
    orders = pd.DataFrame(
        {
            "asset": problem.assets,
            "side": np.where(trades > 0, "buy", "sell"),
            "amount": np.abs(trades),
            "cost": np.abs(trades) * np.where(trades > 0, problem._buy, problem._sell),
        }
    )
    if problem.prices is not None:
        orders["shares"] = (orders["amount"] / problem._prices).round(8)
    orders = orders[orders["amount"] > _DUST * problem.wealth]
    return orders.sort_values(["side", "amount"], ascending=False, ignore_index=True)


def rounding_doubts(problem: Problem, money: np.ndarray) -> list[str]:
    if problem.lots is None:
        return []
    share = np.abs(_rounded(problem, money) - (money[:-1] - problem._held)).sum() / problem.wealth
    doubt = (
        f"whole lots leave the orders {share:.1%} of wealth away from the plan; "
        "the value, the outlook and the limits are the plan's, so check the orders, or use smaller lots"
    )
    return [doubt] if share > 0.005 else []


def _rounded(problem: Problem, money: np.ndarray) -> np.ndarray:
    trades = money[:-1] - problem._held
    return trades if problem.lots is None else _in_lots(problem, trades, problem.cash - other_costs(problem, money))


def _in_lots(problem: Problem, trades: np.ndarray, cash: float) -> np.ndarray:
    """The nearest whole lots that sell no more than is held, less the purchases that cash cannot pay for."""
    assert problem.lots is not None
    lot = by_asset("lots", problem.lots, problem.assets, 1) * problem._prices
    lots = np.maximum(np.round(trades / lot), -np.floor(problem._held / lot + 1e-9))
    while (short := problem._outlay(lots * lot) - cash) > 0 and (lots > 0).any():
        most_over = np.where(lots > 0, lots * lot - trades, -np.inf).argmax()
        lots[most_over] -= min(lots[most_over], max(short // (lot[most_over] * len(lots)), 1))
    return lots * lot
