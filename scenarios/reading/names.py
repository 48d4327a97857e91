"""From a broker's names to the assets'."""

import re
from collections.abc import Collection, Mapping

from . import words
from .words import fold

# NASDAQ:AAPL, AAPL:xnas, AAPL US Equity and VOD.L
_EXCHANGE = re.compile(r"^[A-Z]{3,8}:(?=[A-Z0-9])|:[a-z]{4}$|( [A-Z]{2})? Equity$|\.[A-Z]{1,2}$")


class Names:
    def __init__(self, assets: Collection[str], renamed: Mapping[str, str], left_out: Collection[str]) -> None:
        self._exact = {asset: asset for asset in assets} | dict(renamed)
        self.left_out, self.assets = left_out, assets
        self._loose: dict[str, set[str]] = {}
        for asset in assets:
            for form in (asset, _EXCHANGE.sub("", asset)):
                self._loose.setdefault(_loosely(form), set()).add(asset)

    def asset(self, written: list[str]) -> str | None:
        """The one that any of a row's identifiers names; or the only one that is like its symbol."""
        if exact := [self._exact[text] for text in written if text in self._exact]:
            return exact[0]
        if not written or fold(written[0]) in words.TOTAL:
            return None
        # After a dot may come a class of shares, as in BRK.A, so that part stays.
        forms = written[0], written[0] if re.search(r"\.[A-Z]+$", written[0]) else _EXCHANGE.sub("", written[0])
        return next((min(own) for form in forms if len(own := self._loose.get(_loosely(form), ())) == 1), None)


def _loosely(name: str) -> str:
    """BRK/B is BRK-B."""
    return re.sub(r"[\s./-]+", "-", name.upper())
