"""Today's holdings, as a problem file's [portfolio] table or an account's gives them, valued at the market's prices.

A table's *place* is the keys that lead to it: ("portfolio",), or ("accounts", its name).
"""

import pandas as pd

from ...scenarios import InputError
from ...scenarios.errors import nearest, some_of, warn
from ...scenarios.history import warn_of_stale_prices
from ...scenarios.reading.hints import Hints
from ...scenarios.reading.holdings import Holdings, Universe, holdings_in
from ...scenarios.reading.numbers import PENCE
from ...scenarios.reading.statement import ROLES
from .market import Market


def todays_prices(market: Market, assets: tuple[str, ...], until: pd.Timestamp | None = None) -> pd.Series | None:
    """Return the last price of each asset up to market.end and `until`, or None if the file names no prices."""
    if market.file.spec.market.prices is None:
        return None
    prices = market.between_start_and_end(market.share_prices()).loc[:until]
    warn_of_stale_prices(prices[[asset for asset in assets if asset in prices]])
    return prices.ffill().iloc[-1]


def read_holdings_file(market: Market, assets: tuple[str, ...], place: tuple[str, ...]) -> Holdings | None:
    """Read a table's file, if it has one. The file is checked against the newest prices, whatever market.end is."""
    file, spec, stated = market.file, market.file.spec, market.file.holdings[place]
    if stated.file is None:
        return None
    known = list(dict.fromkeys([*assets, *_quoted_assets(market)]))
    if unknown := [asset for asset in stated.names.values() if asset not in (*known, "cash")]:
        file.refuse(f"unknown asset '{unknown[0]}'; {nearest(unknown[0], known)}", *place, "names")
    with file.at(*place, "encoding"):
        hints = Hints(None, spec.market.decimal, None, stated.columns, stated.sheet, stated.encoding, known)
    with file.at(*place, "columns"):
        hints.check_roles(ROLES)
    newest = {} if spec.market.prices is None else market.share_prices().ffill().iloc[-1].dropna().to_dict()
    currencies = {} if spec.market.prices is None else market.data.currencies
    allows_shorts = spec.model.edits is not None
    universe = Universe(known, newest, currencies, stated.names, stated.leave_out, stated.all_held, allows_shorts)
    try:
        return holdings_in(file.path_of(stated.file), hints, universe, stated.account)
    except InputError as error:  # the reader's cures name the usual table
        raise InputError(str(error).replace("[portfolio]", f"[{'.'.join(place)}]")) from None


def _quoted_assets(market: Market) -> list[str]:
    """Return every asset in the files of prices or returns, whether it is traded or not."""
    return [name for name in market.quotes if name not in market.series] if market.file.fits_history else []


def holdings_and_cash(
    market: Market, assets: tuple[str, ...], prices: pd.Series | None, place: tuple[str, ...] = ("portfolio",)
) -> tuple[pd.Series, float]:
    """Return the money in each asset, and the cash. Cash is the table's own, plus any that its file lists."""
    file, stated = market.file, market.file.holdings[place]
    if stated.equal is not None:
        return pd.Series(stated.equal / len(assets), list(assets)), stated.cash
    shares, values, cash = pd.Series(stated.shares, dtype=float), pd.Series(stated.values, dtype=float), stated.cash
    if (listed := read_holdings_file(market, assets, place)) is not None:
        shares, values, cash = listed.shares, listed.values, cash + listed.cash

    key = "file" if stated.file else "shares" if stated.shares else "values"
    if unknown := [asset for asset in (*shares.index, *values.index) if asset not in assets]:
        file.refuse(_why_not_traded(market, unknown[0], assets, bool(stated.file)), *place, key)
    if shares.empty:
        return values, cash
    if prices is None or prices.reindex(shares.index).isna().any():
        file.refuse("shares need a price for each asset; give market.prices, or give values", *place, key)
    in_pence = [asset for asset in shares.index if PENCE in market.data.currencies.get(asset, ())]
    if in_pence and "price_factor" not in file.spec.market.stated():
        warn(f"the prices of {some_of(in_pence)} are in pence; if your money is in pounds, set price_factor = 0.01")
    return values.add(shares * prices[shares.index], fill_value=0), cash


def _why_not_traded(market: Market, held: str, assets: tuple[str, ...], is_from_a_file: bool) -> str:
    """Return the message for an asset that is held, but is not among the scenarios' assets."""
    spec = market.file.spec
    other_cure = ", or list it in leave_out" if is_from_a_file else ""
    if held not in _quoted_assets(market):
        return f"unknown asset '{held}'; {nearest(held, assets)}"
    if spec.market.assets:
        return f"'{held}' is held, but is not in market.assets; add it there{other_cure}"
    return f"'{held}' is held, but its quotes end early; update them{other_cure}"
