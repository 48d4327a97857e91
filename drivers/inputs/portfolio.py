"""From a problem file's [portfolio], and the file that it names, to money by asset."""

import pandas as pd

from ...scenarios import InputError
from ...scenarios.errors import nearest, some_of, warn
from ...scenarios.history import warn_of_stale_prices
from ...scenarios.reading.currencies import PENCE
from ...scenarios.reading.hints import Hints
from ...scenarios.reading.holdings import Holdings, Universe, holdings_in
from ...scenarios.reading.roles import ROLES
from .market import MarketFile


class PortfolioFile(MarketFile):
    def _share_prices(self) -> pd.DataFrame:
        return self.quoted.share_prices()

    def todays_prices(self, assets: tuple[str, ...], until: pd.Timestamp | None) -> pd.Series | None:
        if self.prices is None:
            return None
        known = self._between_start_and_end(self._share_prices()).loc[:until]
        warn_of_stale_prices(known[[asset for asset in assets if asset in known]])
        return known.ffill().iloc[-1]

    def listed_holdings(self, assets: tuple[str, ...]) -> Holdings | None:
        """Those of portfolio.file. They are checked against the newest prices, whatever market.end is."""
        wanted, market = self.spec.portfolio, self.spec.market
        if wanted.file is None:
            return None
        known = list(dict.fromkeys([*assets, *self._quoted_names()]))
        if unknown := [asset for asset in wanted.names.values() if asset not in (*known, "cash")]:
            self.refuse(f"unknown asset '{unknown[0]}'; {nearest(unknown[0], known)}", "portfolio", "names")
        with self.at("portfolio", "encoding"):
            hints = Hints(None, market.decimal, None, wanted.columns, wanted.sheet, wanted.encoding, known)
        with self.at_its_key("portfolio"):
            hints.check_roles(ROLES)
        latest = {} if self.prices is None else self._share_prices().ffill().iloc[-1].dropna().to_dict()
        currencies = {} if self.prices is None else self.quoted.currencies
        allows_shorts = self.spec.model.edits is not None
        universe = Universe(known, latest, currencies, wanted.names, wanted.leave_out, wanted.all_held, allows_shorts)
        return holdings_in(self._beside(wanted.file), hints, universe)

    def _quoted_names(self) -> list[str]:
        return [name for name in self._all_quotes if name not in self.series] if self.fits_history else []

    def holdings(self, assets: tuple[str, ...], prices: pd.Series | None) -> tuple[pd.Series, float]:
        """Money by asset, and the cash that a holdings file lists."""
        wanted = self.spec.portfolio
        if wanted.equal is not None:
            return pd.Series(wanted.equal / len(assets), list(assets)), 0.0
        shares, values, cash = pd.Series(wanted.shares, dtype=float), pd.Series(wanted.values, dtype=float), 0.0
        if (listed := self.listed_holdings(assets)) is not None:
            shares, values, cash = listed[:3]
        with self.at("portfolio", "file" if wanted.file else "shares" if wanted.shares else "values"):
            if unknown := [asset for asset in (*shares.index, *values.index) if asset not in assets]:
                raise InputError(self._why_unknown(unknown[0], assets))
            if shares.empty:
                return values, cash
            if prices is None or prices.reindex(shares.index).isna().any():
                raise InputError("shares need a price for each asset; give market.prices, or give values")
        in_pence = [asset for asset in shares.index if PENCE in self.quoted.currencies.get(asset, ())]
        if in_pence and "price_factor" not in self.spec.market.given():
            warn(f"the prices of {some_of(in_pence)} are in pence; if your money is in pounds, set price_factor = 0.01")
        return values.add(shares * prices[shares.index], fill_value=0), cash

    def _why_unknown(self, asset: str, assets: tuple[str, ...]) -> str:
        other_cure = ", or list it in leave_out" if self.spec.portfolio.file else ""
        if asset not in self._quoted_names():
            return f"unknown asset '{asset}'; {nearest(asset, assets)}"
        if self.spec.market.assets:
            return f"'{asset}' is held, but is not in market.assets; add it there{other_cure}"
        return f"'{asset}' is held, but its quotes end early; update them{other_cure}"
