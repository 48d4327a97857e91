"""Choosing a lattice's trial points, which are the states at which the next cuts are made.

Textbook SDDP makes cuts at sampled states. But a tangent errs least, on average, when it touches at the mean of the
states that use it, and in many dimensions a sampled state lies far from any such mean. So the trial points here are the
centres of clusters of likely states.
"""

import math

import numpy as np
import scipy.sparse as sparse

from ...models.tolerances import TINY, ZERO
from ..lp.compiled import Compiled
from ..runtime.records import groups_of, join, take
from ..runtime.storage import Arrays
from ..stage_problems.boundary import Points
from ..stage_problems.stage_solver import StageSolver, StageSolvers
from ..values.cut_table import height, shared_table
from .likely_states import Cloud

_SMALLEST, _LARGEST = 1e-4, 1e12  # limits on a size or a share whose logarithm is taken
_PAIRS = 400  # so many pairs of known decisions are used to fit the curvatures
_LEAST_CURVATURE = 0.002  # for each kind of coordinate, as a share of all curvature
_LARGEST_EXCESS, _EXCESS_SMOOTHING = 1e6, 0.3  # the fit weighs a pair by 1 / (its excess + smoothing × the median)
_GROWTH = 1.6  # of the number of clusters, from one round of splitting to the next
_LLOYD_ROUNDS = 2
_NO_SPREAD = 1e-10  # a cluster with a smaller share of the sum of squares is not split
_DENSE_ENTRIES = 20_000  # points × clusters; up to this size, making a sparse matrix takes longer than it saves
_MOST_STORED = 32  # points for each date


def cluster_centres(solvers: StageSolvers, date: int, cloud: Cloud, count: int, random: np.random.Generator) -> Points:
    """Return trial points for a cloud. Each Markov state gets `count` × the square root of its share of the paths."""
    points = []
    for markov, members in groups_of(cloud.markov):
        space, before = _ValueSpace(solvers[date, markov], markov), cloud.before[members]
        scale, coordinates = space.locate(before, cloud.after[members])
        curvatures = space.curvatures(coordinates, random)
        places = np.hstack([np.sqrt(factor) * kind for factor, kind in zip(curvatures, coordinates, strict=True)])
        wanted = math.ceil(count * math.sqrt(len(members) / len(cloud.markov)))
        centres = _means(before, cluster(places, wanted, random), 1 / scale)
        points.append(Points(np.full(len(centres), markov), centres))
    return join(points)


class _ValueSpace:
    """Coordinates for the states of one date and Markov state, in which distance says how far a cut's error grows."""

    def __init__(self, solver: StageSolver, markov: int) -> None:
        self._solver, self._function, self._date = solver, solver.future.function, solver.future.period
        self._known = solver.warm_starts.by_state.get(markov)
        self._cuts = shared_table(self._function.tables[self._date], markov)
        self._boundary = shared_table(self._function.feasibility[self._date], markov)

    def locate(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each state's scale, and a list with an array (points, coordinates) for each kind of coordinate.

        Coordinates are mostly of the state `after` the decision, since a difference that the decision removes does not
        bend the value. The kinds are: risk, the parts of the money, a few logarithms of size, and each carried state.
        """
        dynamics, scale = self._function.model.dynamics, self._scale(before)
        size = np.maximum(np.abs(after[:, dynamics.funds]).sum(axis=1), _SMALLEST)
        relative, levels = after / scale[:, None], [np.log(size / scale)]
        if not self._function.homogeneous_from(self._date):
            levels += [np.log(scale), np.log(size)]
        if self._boundary.size:
            inside = height(self._boundary.in_slots(self._boundary.slot_of_lowest(before)).coefficients, before)
            levels += [np.log(np.maximum(inside / size, _SMALLEST))]
        singles = [*levels, *relative[:, dynamics.carried].T]
        kinds = [relative @ self._solver.future.risk_axes, relative[:, dynamics.parts], *(x[:, None] for x in singles)]
        return scale, [kind for kind in kinds if kind.shape[1]]

    def _scale(self, states: np.ndarray) -> np.ndarray:
        """Return a size to divide each state by: its value above the utility's floor, or with no floor, its money.

        As a state nears infeasibility, its value shrinks far faster than its money, so such states get finer clusters.
        """
        if np.isinf(floor := self._function.model.curve.floor):
            return np.maximum(np.abs(states).sum(axis=1), _SMALLEST)
        cuts = self._cuts.in_slots(self._cuts.slot_of_lowest(states))
        return np.clip(self._function.points(cuts, height(cuts.coefficients, states)) - floor, _SMALLEST, _LARGEST)

    def curvatures(self, cloud: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
        """Return a factor on the squared distance in each kind of the `cloud`'s coordinates.

        The factors are fitted, over pairs of known decisions, to how far one's cut lies above the other's at its state.
        """
        from scipy.optimize import nnls  # imported late, as it slows every start

        equal_say = 1 / np.maximum([kind.var(axis=0).sum() for kind in cloud], ZERO)
        if self._known is None or len((known := self._known.decided).before) < 2 * len(cloud):
            return equal_say
        one, other = random.integers(len(known.before), size=(2, _PAIRS))
        scale, coordinates = self.locate(known.before, known.after)
        squares = np.column_stack([((kind[one] - kind[other]) ** 2).sum(axis=1) for kind in coordinates])
        others_cuts = self._function.converted(take(known.cuts, other), known.point[one])
        excess = height(others_cuts - known.cut[one], known.before[one]) / scale[one]
        excess = np.clip(excess, 0, _LARGEST_EXCESS)
        weight = 1 / (excess + _EXCESS_SMOOTHING * np.median(excess) + ZERO)
        try:
            fitted = nnls(squares * equal_say * weight[:, None], excess * weight)[0]
        except RuntimeError:  # it can cycle where two kinds of coordinate are alike
            return equal_say
        return equal_say * (fitted / max(fitted.sum(), TINY) + _LEAST_CURVATURE)


def cluster(places: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Group some points, (points, coordinates), by k-means, and return each point's cluster, numbered from 0.

    The widest clusters are split in turn, and Lloyd's method then polishes them. Equal points may give fewer clusters.
    """
    places = (places - places.mean(axis=0)).astype(np.float32)
    group = np.zeros(len(places), int)
    while (groups := group.max() + 1) < count:
        group = _split(places, group, min(int(np.ceil(groups * _GROWTH)), count) - groups, random)
        if group.max() < groups:
            break
    for _ in range(_LLOYD_ROUNDS):
        centres = _means(places, group)
        distances = places @ (-2 * centres.T)  # (points, clusters) squared, less a part that each row has in common
        distances += (centres**2).sum(axis=1)
        group = _without_gaps(distances.argmin(axis=1))
    return group


def _means(values: np.ndarray, group: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """Return the weighted mean, (clusters, columns), of the values, (points, columns), in each cluster."""
    weight = np.ones(len(group)) if weight is None else weight
    share = (weight / np.bincount(group, weight)[group]).astype(values.dtype)
    if len(group) * (clusters := group.max() + 1) <= _DENSE_ENTRIES:
        return (share * (group == np.arange(clusters)[:, None])) @ values
    return sparse.csc_array((share, group, np.arange(len(group) + 1))) @ values


def _split(places: np.ndarray, group: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Split up to `count` clusters with the largest sums of squares, through the mean and across the longest axis."""
    offsets = places - _means(places, group)[group]
    squares = np.bincount(group, np.einsum("ij,ij->i", offsets, offsets))
    side = np.sign(offsets @ random.standard_normal(places.shape[1], np.float32))
    long_axis = _means(offsets * side[:, None], group)  # one step of power iteration, from a random direction
    along = np.einsum("ij,ij->i", offsets, long_axis[group])
    is_wide = np.zeros(len(squares), bool)
    is_wide[np.argsort(-squares)[:count]] = True
    is_wide &= squares > _NO_SPREAD * squares.sum()
    return _without_gaps(np.where(is_wide[group] & (along > 0), group + len(squares), group))


def _without_gaps(group: np.ndarray) -> np.ndarray:
    """Renumber clusters so that no number is left out."""
    return (np.cumsum(np.bincount(group) > 0) - 1)[group]


class StoredTrialPoints:
    """A solve's latest trial points, which speed up the next solve of a slightly different problem.

    They only say where to make the first cuts, so no proof rests on them.
    """

    def __init__(self) -> None:
        self._by_date: dict[int, Points] = {}

    def keep(self, date: int, points: Points) -> None:
        self._by_date[date] = take(points, slice(None, None, math.ceil(len(points.markov) / _MOST_STORED)))

    def at(self, date: int, model: Compiled) -> Points:
        """Return the points of a date that fit a model, which may be none."""
        points, states = self._by_date.get(date), len(model.dynamics.initial)
        if points is None or points.states.shape[1] != states:
            return Points(np.zeros(0, int), np.zeros((0, states)))
        return take(points, np.isin(points.markov, model.chain.states(date)))

    def state(self) -> Arrays:
        return {str(date): np.column_stack(points) for date, points in self._by_date.items()}

    def restore(self, arrays: Arrays) -> None:
        self._by_date = {int(date): Points(table[:, 0].astype(int), table[:, 1:]) for date, table in arrays.items()}
