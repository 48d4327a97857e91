"""Following a lattice's policy from today's decision: along sampled paths, or through every node."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..lp.stage import Stage
from ..runtime.ranks import Communicator
from ..runtime.records import join, take
from ..stage_problems.boundary import Points
from ..stage_problems.stage_solver import ROUGH_TOLERANCE, StageSolvers
from ..values.cut_table import height
from ..values.cuts import CutFunction

# Expected utility can hang on a far tail that plain paths never see. So a path is drawn in one of several ways: by
# probability × (marginal utility × wealth)^power. Powers above 1 go where the value functions are least well known.
_POWERS = np.array([0, 1, 2, 3, 1])
_SHARES = np.array([0.15, 0.4, 0.125, 0.125, 0.2])
_SURPRISE = 4  # this way also has one period in which all outcomes are as likely, so that rare ones are seen


class Nodes(NamedTuple):
    """Some nodes of one date. Each array has a row a node."""

    parent: np.ndarray  # its row in the visits of the date before
    weight: np.ndarray  # its probability; on a sampled path, that over the chance of drawing it
    markov: np.ndarray  # its Markov state
    before: np.ndarray  # (nodes, states)


class Visits(NamedTuple):
    """The policy at some `Nodes`."""

    parent: np.ndarray
    weight: np.ndarray
    markov: np.ndarray
    before: np.ndarray
    decisions: np.ndarray  # (nodes, columns of the stage)
    residual: np.ndarray  # Bellman's: by how much the value function overrates the decision, in scaled utility
    broken: np.ndarray  # of bool: whether no decision there meets the rules
    importance: np.ndarray  # (nodes, outcomes of the next period), summing to 1; 0 for those of other Markov states

    def after(self, stage: Stage) -> Points:
        """The states after trading."""
        return Points(self.markov, self.decisions[:, stage.after])


def tolerances(weight: np.ndarray, tolerance: float) -> np.ndarray:
    """For nodes of these weights. Those of none only show whether a rule breaks."""
    return np.where(weight > 0, tolerance, max(tolerance, ROUGH_TOLERANCE))


class ForwardPass:
    """Residuals are scaled at `reference`, a wealth near the policy's certainty equivalent."""

    def __init__(self, function: CutFunction, solvers: StageSolvers, reference: float, tolerance: float, margin: float):
        self._function, self.model, self._solvers, self._margin = function, function.model, solvers, margin
        self._chain, self._reference, self._tolerance = function.model.chain, reference, tolerance

    def sample(self, today: Visits, paths: int, random: np.random.Generator, worst: bool) -> list[Visits]:
        """By date from 1, with a row a path. With `worst`, the last path takes the poorest outcomes, at no weight."""
        dates, each = self.model.periods - 1, np.arange(paths)
        evenly_spaced = (each + random.random()) / paths  # so that each way gets its share of the paths
        way = random.permutation(np.searchsorted(_SHARES.cumsum()[:-1], evenly_spaced))
        surprise = np.where(way == _SURPRISE, random.integers(1, dates + 1, paths), 0)  # its date
        # Along each path: Π chance / probability for each way, and Σ uniform chance / importance.
        ratios, surprises = np.ones((len(_POWERS), paths)), np.zeros(paths)
        visits, parent, counts = [today], np.zeros(paths, int), each < paths - worst
        for date in range(1, dates + 1):
            probability = self._chain.chances[date - 1][visits[-1].markov[parent]]  # (paths, outcomes)
            importance, possible = visits[-1].importance[parent], probability > 0
            stress, uniform = importance / np.where(possible, probability, 1), possible / possible.sum(1, keepdims=True)
            by_way = probability * stress ** _POWERS[:, None, None]  # (ways, paths, outcomes)
            by_way /= by_way.sum(axis=2, keepdims=True)
            chances = np.where((surprise == date)[:, None], uniform, by_way[way, each])
            outcome = (chances.cumsum(axis=1)[:, :-1] < random.random((paths, 1))).sum(axis=1)
            if worst:
                outcome[-1] = stress[-1].argmax()
            ratios = np.minimum(ratios * by_way[:, each, outcome] / probability[each, outcome], 1e250)
            surprises += uniform[each, outcome] / importance[each, outcome]
            for_surprise = _SHARES[_SURPRISE] * ratios[_SURPRISE] * (surprises - date) / dates
            density = _SHARES @ ratios + for_surprise  # (paths,) the chance of drawing each, over its probability
            visits.append(self.visit(date, self.arrivals(visits[-1], parent, outcome, counts / density, date)))
            parent = each
        return visits[1:]

    def branch_out(self, earlier: Visits, date: int) -> Nodes:
        """Every node that follows these. Those with the same state are merged."""
        parent, outcome = self._chain.branch(date - 1, earlier.markov)
        probability = earlier.weight[parent] * self.model.lattice.probabilities[date - 1][outcome]
        nodes = self.arrivals(earlier, parent, outcome, probability, date)
        alike = np.column_stack([nodes.markov, nodes.before.round(12)])
        _, first, merged = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        return take(nodes, first)._replace(weight=np.bincount(merged.ravel(), probability))

    def arrivals(
        self, earlier: Visits, parent: np.ndarray, outcome: np.ndarray, weight: np.ndarray, date: int
    ) -> Nodes:
        after = earlier.decisions[:, self.model.stages[date - 1].after]
        before = self.model.dynamics.arrive(after[parent], self.model.lattice.returns[date - 1][outcome], date)
        return Nodes(parent, weight, self._chain.destination[date - 1][outcome], before)

    def visit_together(self, date: int, nodes: Nodes, ranks: Communicator, gather: Callable) -> Visits:
        """With a share of the nodes for each rank."""
        own = np.array_split(np.arange(len(nodes.weight)), ranks.size)[ranks.rank]
        parts = gather(partial(self.visit, date, take(nodes, own)) if len(own) else lambda: None)
        return join([part for part in parts if part is not None])

    def visit(self, date: int, nodes: Nodes) -> Visits:
        """Decide at each of these nodes."""
        groups = [np.flatnonzero(nodes.markov == state) for state in np.unique(nodes.markov)]
        visits = join([self._visit_in_one_state(date, take(nodes, own)) for own in groups])
        return take(visits, np.argsort(np.concatenate(groups)))

    def _visit_in_one_state(self, date: int, nodes: Nodes) -> Visits:
        solver, curve, states = self._solvers[date, int(nodes.markov[0])], self.model.curve, nodes.before
        found, broken = solver.carry_out(states, tolerances(nodes.weight, self._tolerance), self._margin)

        cuts = self._function.tables[date].lowest(nodes.markov, states)
        promised = height(cuts.coefficients, states)
        promised_at = np.maximum(self._function.points(cuts, promised), curve.floor + 1e-12)
        delivered = curve.tangent(found.amount, found.point, self._reference)
        residual = curve.tangent(promised, promised_at, self._reference) - delivered
        residual = np.where(broken, 0, self.model.objective.remaining[date] * residual)
        importance = as_chances(found.importance, self._chain.chances[date][nodes.markov[0]])
        return Visits(*nodes, found.columns, residual, broken, importance)


def as_chances(importance: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """(nodes, outcomes) that sum to 1, and are above 0 wherever `probability` is. `importance` is for those alone."""
    chances = np.zeros((len(importance), len(probability)))
    chances[:, probability > 0] = importance / np.maximum(importance.sum(axis=1, keepdims=True), 1e-300)
    chances += 1e-12 * probability
    return chances / chances.sum(axis=1, keepdims=True)
