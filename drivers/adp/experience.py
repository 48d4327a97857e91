"""What one solve can tell the next, when a problem is solved again and again with small changes."""

import math

import numpy as np

from ..lp.compiled import Compiled
from ..runtime.records import take
from ..runtime.storage import Arrays
from ..stage_problems.boundary import Points

_MOST = 32  # points a date


class Experience:
    """A lattice's latest trial points. They only say where to learn first, so no proof rests on them."""

    def __init__(self) -> None:
        self._by_date: dict[int, Points] = {}

    def keep(self, date: int, points: Points) -> None:
        self._by_date[date] = take(points, slice(None, None, math.ceil(len(points.markov) / _MOST)))

    def at(self, date: int, model: Compiled) -> list[Points]:
        """Those that fit this model, if there are any."""
        points = self._by_date.get(date)
        if points is None or points.states.shape[1] != len(model.dynamics.initial):
            return []
        return [take(points, np.isin(points.markov, model.chain.states(date)))]

    def state(self) -> Arrays:
        return {str(date): np.column_stack(points) for date, points in self._by_date.items()}

    def restore(self, arrays: Arrays) -> None:
        self._by_date = {int(date): Points(own[:, 0].astype(int), own[:, 1:]) for date, own in arrays.items()}
