"""Checking that a series can be what the problem uses it for, such as a rate of interest."""

from typing import NamedTuple

import numpy as np

from ..scenarios.errors import nearest
from ..scenarios.tree import Scenarios

_FASTEST_GROWTH = 10.0  # in a period; a series that is mostly above this is money


class Summary(NamedTuple):
    """The range and the median of one column of the scenarios."""

    lowest: float
    median: float
    highest: float

    @property
    def can_be_growth(self) -> bool:
        return self.lowest >= -1 and self.median <= _FASTEST_GROWTH

    @property
    def can_be_interest(self) -> bool:
        """Whether the values can be rates of interest or of inflation."""
        return self.lowest > -1 and self.median <= 0.5 and self.highest <= _FASTEST_GROWTH

    @property
    def as_a_wrong_rate(self) -> str:
        """The end of a message that says why these values are no rates, and gives the cure."""
        values = (
            f"is {self.lowest:g}" if self.lowest == self.highest else f"runs from {self.lowest:g} to {self.highest:g}"
        )
        return f"{values}; give net rates a period, 0.02 for 2%"


def summaries(scenarios: Scenarios) -> dict[str, Summary]:
    """Return the summary of each asset and each series by name, over the outcomes of all periods."""
    names = [*scenarios.assets, *scenarios.series]
    groups = (group for period in range(scenarios.periods) for group in scenarios.branchings(period))
    values = np.vstack([group.returns.reshape(-1, len(names)) for group in groups])
    return dict(zip(names, map(Summary._make, np.quantile(values, [0, 0.5, 1], axis=0).T.tolist()), strict=True))


def unknown_series(scenarios: Scenarios, name: str) -> str | None:
    """Return a message that says why a name is not that of a series, or None if it is."""
    if name in scenarios.series:
        return None
    if name in scenarios.assets:
        return f"'{name}' is an asset, which is traded; list it in market.series"
    return f"'{name}' is not a series; " + (
        nearest(name, scenarios.series) if scenarios.series else "give a number, or list that column in market.series"
    )
