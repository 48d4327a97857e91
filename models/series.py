"""Whether the series that a problem names can be what it takes them for."""

from typing import NamedTuple

import numpy as np

from ..scenarios.errors import nearest
from ..scenarios.tree import Scenarios

_FASTEST_GROWTH = 10.0  # in a period; a series that is mostly above this is money


class Summary(NamedTuple):
    lowest: float
    median: float
    highest: float

    @property
    def can_be_growth(self) -> bool:
        return self.lowest >= -1 and self.median <= _FASTEST_GROWTH

    @property
    def can_be_interest(self) -> bool:
        """Or inflation."""
        return self.lowest > -1 and self.median <= 0.5 and self.highest <= _FASTEST_GROWTH

    @property
    def as_a_wrong_rate(self) -> str:
        values = (
            f"is {self.lowest:g}" if self.lowest == self.highest else f"runs from {self.lowest:g} to {self.highest:g}"
        )
        return f"{values}; give net rates a period, 0.02 for 2%"


def summaries(scenarios: Scenarios) -> dict[str, Summary]:
    """By asset and by series, over the outcomes of all periods."""
    names = [*scenarios.assets, *scenarios.series]
    outcomes = (own for period in range(scenarios.periods) for own in scenarios.branchings(period))
    values = np.vstack([own.returns.reshape(-1, len(names)) for own in outcomes])
    return dict(zip(names, map(Summary._make, np.quantile(values, [0, 0.5, 1], axis=0).T.tolist()), strict=True))


def unknown_series(scenarios: Scenarios, name: str) -> str | None:
    """Why a name is no series, if it is not."""
    if name in scenarios.series:
        return None
    if name in scenarios.assets:
        return f"'{name}' is an asset, which is traded; list it in market.series"
    return f"'{name}' is not a series; " + (
        nearest(name, scenarios.series) if scenarios.series else "give a number, or list that column in market.series"
    )
