"""Two sources of paths that seek out a lattice's bad outcomes: one to value a policy, and one to find its failures."""

from dataclasses import dataclass

import numpy as np

from ...models.tolerances import LP_TOLERANCE
from ..lp.compiled import Compiled
from ..runtime.records import groups_of
from ..simulation.paths import all_outcomes, on_lattice
from ..simulation.simulator import Branching, Nodes, Visits, arrive
from ..stage_problems.boundary import ON_THE_BOUNDARY, Points, spare_share
from ..values.cuts import CutFunction

# Each *way* of drawing a path has a power of the stress, and a share of the paths. Powers above 1 go where the value
# functions are least well known.
_POWERS = np.array([0, 1, 2, 3, 1])
_SHARES = np.array([0.15, 0.4, 0.125, 0.125, 0.2])
_SURPRISE = 4  # this way also has one date at which all outcomes are equally likely, so that rare ones are seen
_LARGEST_RATIO = 1e250  # keeps a product of likelihood ratios finite
_NEAREST, _BY_OUTCOME, _EXTREME = 24, 16, 16  # so many of the worst paths of each kind go on


class ImportanceSample:
    """Paths that are drawn by importance sampling, since expected utility can hang on a tail that plain paths miss.

    An outcome's *stress* is its importance over its probability, which is in proportion to marginal utility × amount.
    Each path draws its outcomes by probability × stress^power. A node's weight is the probability of its path so far,
    over the chance of drawing that path under the mixture of all ways. One object serves one simulation.
    """

    def __init__(self, periods: int, count: int, random: np.random.Generator, with_worst: bool) -> None:
        """If `with_worst` is set, the last path of the sample takes the most stressful outcomes, and has no weight."""
        self._random, self._with_worst, self._dates, self._paths = random, with_worst, periods - 1, np.arange(count)
        evenly_spaced = (self._paths + random.random()) / count  # so that each way gets its share of the paths
        self._way = random.permutation(np.searchsorted(_SHARES.cumsum()[:-1], evenly_spaced))
        self._surprise_date = np.where(self._way == _SURPRISE, random.integers(1, periods, count), 0)
        self._ratios = np.ones((len(_POWERS), count))  # by way and path: Π over dates of chance / probability
        self._surprises = np.zeros(count)  # by path: Σ over dates of the equal chance / importance

    def __call__(self, model: Compiled, date: int, earlier: Visits) -> Branching:
        paths = self._paths
        parent = paths if date > 1 else 0 * paths
        # These arrays are (paths, outcomes).
        probability, importance = model.chain.chances[date - 1][earlier.row[parent]], earlier.importance[parent]
        is_possible = probability > 0
        stress = importance / np.where(is_possible, probability, 1)
        equal = is_possible / is_possible.sum(axis=1, keepdims=True)

        by_way = probability * stress ** _POWERS[:, None, None]  # (ways, paths, outcomes)
        by_way /= by_way.sum(axis=2, keepdims=True)
        chances = np.where((self._surprise_date == date)[:, None], equal, by_way[self._way, paths])
        outcome = (chances.cumsum(axis=1)[:, :-1] < self._random.random((len(paths), 1))).sum(axis=1)
        if self._with_worst:
            outcome[-1] = stress[-1].argmax()

        ratios = self._ratios * by_way[:, paths, outcome] / probability[paths, outcome]
        self._ratios = np.minimum(ratios, _LARGEST_RATIO)
        self._surprises += equal[paths, outcome] / importance[paths, outcome]
        for_surprise = _SHARES[_SURPRISE] * self._ratios[_SURPRISE] * (self._surprises - date) / self._dates
        density = _SHARES @ self._ratios + for_surprise  # the chance of drawing each path, over its probability
        has_weight = paths < len(paths) - self._with_worst
        return on_lattice(model, date, parent, outcome, has_weight / density)


@dataclass(frozen=True)
class WorstPaths:
    """The paths on which a policy is likeliest to reach a state where it cannot keep the rules. They have no weight.

    Sampling seldom draws the same bad outcome several times in a row, so this is a beam search. At each date, every
    outcome of every path is listed, and the nodes that are most at risk go on.
    """

    function: CutFunction
    random: np.random.Generator

    def __call__(self, model: Compiled, date: int, earlier: Visits) -> Branching:
        every = all_outcomes(model, date, earlier)
        nodes = arrive(model, date, earlier, every)
        at_risk = np.union1d(self._nearest_the_boundary(date, nodes, every.outcome), self._extreme(nodes))
        return on_lattice(model, date, every.parent[at_risk], every.outcome[at_risk], np.zeros(len(at_risk)))

    def _nearest_the_boundary(self, date: int, nodes: Nodes, outcome: np.ndarray) -> np.ndarray:
        """Choose the nodes with the least to spare, and for variety the worst node of each of the worst outcomes."""
        if not self.function.feasibility[date].size:
            return np.zeros(0, int)
        spare = spare_share(self.function, date, Points(nodes.row, nodes.before))
        worst_first = np.argsort(spare + ON_THE_BOUNDARY * self.random.random(len(spare)))
        first_of_its_outcome = np.sort(np.unique(outcome[worst_first], return_index=True)[1])
        return np.r_[spare.argmin(), worst_first[:_NEAREST], worst_first[first_of_its_outcome[:_BY_OUTCOME]]]

    def _extreme(self, nodes: Nodes) -> np.ndarray:
        """Choose the poorest, richest and most lopsided nodes, where an unknown side of the boundary may lie."""
        money = self.function.model.dynamics.total_money(nodes.before)
        shares = nodes.before / np.maximum(np.abs(money), LP_TOLERANCE)[:, None]  # (nodes, states)
        lopsided = self.random.permutation(np.unique(np.r_[shares.argmin(axis=0), shares.argmax(axis=0)]))
        poorest = [members[money[members].argmin()] for _, members in groups_of(nodes.row)]  # of each Markov state
        return np.r_[poorest, money.argmax(), lopsided[:_EXTREME]]
