"""Where a lattice's next cuts will do the most good."""

import math

import numpy as np

from ..runtime.records import join, take
from ..stage_problems.boundary import Points
from ..stage_problems.precedents import Precedents
from ..stage_problems.stage_solver import StageSolvers
from ..values.cut_table import height, shared_table
from ..values.cuts import CutFunction
from .cloud import Cloud
from .clusters import cluster, means

_PAIRS = 400  # of precedents, to which the bends are fitted
_LEAST_BEND = 0.002  # as a share of all


class TrialPoints:
    """The centres of groups of the states that the policy is likely to reach.

    A tangent errs least, on average, when it touches at the mean of the states that use it. In many dimensions a
    sampled state lies far from any such mean, so its cut helps few others.
    """

    def __init__(self, function: CutFunction, solvers: StageSolvers) -> None:
        self._function, self._model, self._solvers = function, function.model, solvers

    def at(self, date: int, cloud: Cloud, count: int, random: np.random.Generator) -> Points:
        """About `count` if there is one Markov state. Of several, each gets the square root of its share of that."""
        points = []
        for state in np.unique(cloud.markov).tolist():
            own = cloud.markov == state
            wanted = math.ceil(count * math.sqrt(own.mean()))
            centres = self._centres(date, state, cloud.before[own], cloud.after[own], wanted, random)
            points.append(Points(np.full(len(centres), state), centres))
        return join(points)

    def _centres(
        self, date: int, markov: int, before: np.ndarray, after: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """(count or fewer, states)"""
        scale = self._scale(date, markov, before)
        coordinates = self._coordinates(date, markov, before, after, scale)
        bends = self._bends(date, markov, self._solvers[date, markov].precedents, coordinates, random)
        places = np.hstack([np.sqrt(bend) * own for bend, own in zip(bends, coordinates, strict=True)])
        group = cluster(places, count, random)
        return means(before, group, 1 / scale)

    def _scale(self, date: int, markov: int, states: np.ndarray) -> np.ndarray:
        """(states,) the value above the utility's floor, which near the edge shrinks far faster than wealth does."""
        if np.isinf(self._model.curve.floor):
            return np.maximum(np.abs(states).sum(axis=1), 1e-4)
        table = shared_table(self._function.tables[date], markov)
        cuts = table.in_slots(table.slot_of_lowest(states))
        value = self._function.points(cuts, height(cuts.coefficients, states))
        return np.clip(value - self._model.curve.floor, 1e-4, 1e12)

    def _coordinates(
        self, date: int, markov: int, before: np.ndarray, after: np.ndarray, scale: np.ndarray
    ) -> list[np.ndarray]:
        """Each (states, some): ways in which states differ. Differences that are traded away do not bend the value."""
        dynamics = self._model.dynamics
        size = np.maximum(np.abs(after[:, : dynamics.first_carried]).sum(axis=1), 1e-4)
        relative = after / scale[:, None]
        levels = [np.log(size / scale)]
        if not self._function.homogeneous_from(date):
            levels += [np.log(scale), np.log(size)]
        if (edge := shared_table(self._function.feasibility[date], markov)).size:
            inside = height(edge.in_slots(edge.slot_of_lowest(before)).coefficients, before)
            levels += [np.log(np.maximum(inside / size, 1e-4))]
        others = [*levels, *relative[:, dynamics.first_carried :].T]
        return [relative @ self._solvers[date, markov].future.risk_axes, *(own[:, None] for own in others)]

    def _bends(
        self, date: int, markov: int, known: Precedents | None, cloud: list[np.ndarray], random: np.random.Generator
    ) -> np.ndarray:
        """A factor on the squared distance in each coordinate, fitted to how far one cut lies above another's state."""
        from scipy.optimize import nnls  # late, as it slows every start

        alike = 1 / np.maximum([own.var(axis=0).sum() for own in cloud], 1e-12)  # gives each the same say
        if known is None or len(known.before) < 2 * len(cloud):
            return alike
        one, other = random.integers(len(known.before), size=(2, _PAIRS))
        scale, cuts = self._scale(date, markov, known.before), known.cuts
        coordinates = self._coordinates(date, markov, known.before, known.after, scale)
        squares = np.column_stack([((own[one] - own[other]) ** 2).sum(axis=1) for own in coordinates])
        theirs = self._function.converted(take(cuts, other), cuts.points[one])
        excess = np.clip(height(theirs - cuts.coefficients[one], known.before[one]) / scale[one], 0, 1e6)
        weight = 1 / (excess + 0.3 * np.median(excess) + 1e-12)
        bends = nnls(squares * alike * weight[:, None], excess * weight)[0]
        return alike * (bends / max(bends.sum(), 1e-300) + _LEAST_BEND)
