"""Where a lattice's next cuts will do the most good."""

from collections.abc import Sequence

import numpy as np

from .cut_table import SharedCutTable, height
from .cuts import CutFunction
from .forward_pass import Visits

_RECENT = 64  # decisions a date that likely states are drawn from
_CLOUD = 3000


class TrialPoints:
    """Remembers the latest decisions, and finds the centres of groups of the states that they may lead to.

    A tangent errs least, on average, when it touches at the mean of the states that use it. In many dimensions a
    sampled state lies far from any such mean, so its cut helps few others.
    """

    def __init__(self, function: CutFunction) -> None:
        self._function, self._model = function, function.model
        model = function.model
        self._after = [np.zeros((0, len(model.dynamics.initial)))] * model.periods
        self._chances = [np.zeros(0)] * model.periods
        # How far the function bends with the weights, and with the logarithm of wealth.
        frictions = model.problem.edits or model.data.buy_cost.any() or model.data.sell_cost.any()
        homogeneous = function.homogeneous_from(1)
        self._weights_matter = 1.0 if frictions or homogeneous else 0.0
        self._wealth_matters = 0.0 if homogeneous else function.bend_in_wealth

    def remember(self, visits: Sequence[Visits]) -> None:
        """Those of each date from today on."""
        for period, (own, stage) in enumerate(zip(visits, self._model.stages, strict=False)):
            spread_out = own.decisions[:: max(len(own.decisions) // _RECENT, 1), stage.after]
            earlier = self._after[period] if period else spread_out[:0]  # today's decision replaces the last
            self._after[period] = np.vstack([earlier, spread_out])[-_RECENT:]
            self._chances[period] = own.importance.mean(axis=0)

    def at(self, date: int, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, states): in each of the widest groups of states that share a cut, the centre of one half."""
        cloud, table = self._cloud(date, random), self._function.tables[date]
        assert isinstance(table, SharedCutTable)
        slots = table.slot_of_lowest(cloud)
        _, group, members = np.unique(slots, return_inverse=True, return_counts=True)
        cuts = table.in_slots(slots)
        # Near the edge of what can be afforded, the value shrinks far faster than wealth does.
        above_floor = self._function.points(cuts, height(cuts.coefficients, cloud)) - self._model.curve.floor
        size = np.maximum(np.abs(cloud).sum(axis=1, keepdims=True), 1e-12)
        level = np.log(np.maximum(above_floor, 1e-4) if np.isfinite(self._model.curve.floor) else size[:, 0])
        places = np.column_stack([self._weights_matter * cloud / size, self._wealth_matters * level])
        centres = np.column_stack([np.bincount(group, column) for column in places.T]) / members[:, None]
        offsets = places - centres[group]
        widest_first = np.argsort(-np.bincount(group, (offsets**2).sum(axis=1)))
        points = []
        for chosen in np.resize(widest_first, count):
            own = np.flatnonzero(group == chosen)
            half = own[offsets[own] @ offsets[random.choice(own)] >= 0]
            points.append(cloud[half].mean(axis=0))
        return np.unique(points, axis=0)

    def _cloud(self, date: int, random: np.random.Generator) -> np.ndarray:
        """States that recent decisions could have led to. Outcomes are drawn by probability and by importance."""
        lattice, after = self._model.lattice, self._after[date - 1]
        chances = (lattice.probabilities[date - 1] + self._chances[date - 1]) / 2
        count = min(_CLOUD, 3 * len(after) * len(chances))
        returns = lattice.returns[date - 1][random.choice(len(chances), count, p=chances)]
        return self._model.dynamics.arrive(after[np.arange(count) % len(after)], returns, date)
