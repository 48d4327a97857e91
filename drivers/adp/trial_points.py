"""Where a lattice's next cuts will do the most good."""

import math
from collections.abc import Sequence

import numpy as np

from .cut_table import height, shared_table
from .cuts import CutFunction
from .edge import PAST_THE_EDGE, Points, near_the_edge
from .forward_pass import Visits
from .records import join, take

_RECENT = 64  # decisions a date that likely states are drawn from
_CLOUD = 3000
_PROBES = 12  # points just past the edge, to see whether it has a side that is not known yet


class TrialPoints:
    """Remembers the latest decisions, and finds the centres of groups of the states that they may lead to.

    A tangent errs least, on average, when it touches at the mean of the states that use it. In many dimensions a
    sampled state lies far from any such mean, so its cut helps few others.
    """

    def __init__(self, function: CutFunction) -> None:
        self._function, self._model = function, function.model
        model = function.model
        self._after = [Points(np.zeros(0, int), np.zeros((0, len(model.dynamics.initial))))] * model.periods
        self._chances = [chances.copy() for chances in model.chain.chances]  # by importance
        # How far the function bends with the weights, and with the logarithm of wealth.
        frictions = model.problem.edits or model.data.buy_cost.any() or model.data.sell_cost.any()
        homogeneous = function.homogeneous_from(1)
        self._weights_matter = 1.0 if frictions or homogeneous else 0.0
        self._wealth_matters = 0.0 if homogeneous else function.bend_in_wealth

    def remember(self, visits: Sequence[Visits]) -> None:
        """Those of each date from today on."""
        for period, (own, stage) in enumerate(zip(visits, self._model.stages, strict=False)):
            after = Points(own.markov, own.decisions[:, stage.after])
            spread_out = take(after, slice(None, None, max(len(own.markov) // _RECENT, 1)))
            earlier = [self._after[period]] if period else []  # today's decision replaces the last
            self._after[period] = take(join([*earlier, spread_out]), slice(-_RECENT, None))
            for state in np.unique(own.markov):
                self._chances[period][state] = own.importance[own.markov == state].mean(axis=0)

    def at(self, date: int, count: int, random: np.random.Generator) -> Points:
        """About `count` if there is one Markov state. Of several, each gets the square root of its share of that."""
        cloud, points = self._cloud(date, random), []
        for state in np.unique(cloud.markov).tolist():
            own = cloud.states[cloud.markov == state]
            centres = self._centres(
                date, state, own, math.ceil(count * math.sqrt(len(own) / len(cloud.markov))), random
            )
            points.append(Points(np.full(len(centres), state), centres))
        return join(
            [*points, near_the_edge(self._function, date, self._after[date - 1], _PROBES, random, PAST_THE_EDGE)]
        )

    def _centres(
        self, date: int, markov: int, cloud: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """(count, states): in each of the widest groups of states that share a cut, the centre of one half."""
        table = shared_table(self._function.tables[date], markov)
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

    def _cloud(self, date: int, random: np.random.Generator) -> Points:
        """States that recent decisions could have led to. Outcomes are drawn by probability and by importance."""
        chain, recent = self._model.chain, self._after[date - 1]
        chances = (chain.chances[date - 1] + self._chances[date - 1]) / 2  # (Markov states, outcomes)
        count = min(_CLOUD, 3 * len(recent.markov) * chances.shape[1])
        markov, after = take(recent, np.arange(count) % len(recent.markov))
        outcome = np.empty(count, int)
        for state in np.unique(markov):
            outcome[markov == state] = random.choice(chances.shape[1], np.sum(markov == state), p=chances[state])
        states = self._model.dynamics.arrive(after, self._model.lattice.returns[date - 1][outcome], date)
        return Points(chain.destination[date - 1][outcome], states)
