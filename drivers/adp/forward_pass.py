"""Following a lattice's policy from today's decision: along sampled paths, or through every node."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cut_table import ANY_ROW, height
from .cuts import CutFunction
from .stage_solver import StageSolver

# Expected utility can hang on a far tail that plain paths never see. So a path is drawn in one of several ways: by
# probability × (marginal utility × wealth)^power. Powers above 1 go where the value functions are least well known.
_POWERS = np.array([0, 1, 2, 3, 1])
_SHARES = np.array([0.15, 0.4, 0.125, 0.125, 0.2])
_SURPRISE = 4  # this way also has one period in which all outcomes are as likely, so that rare ones are seen


class Visits(NamedTuple):
    """The policy at some nodes of one date. Each array has a row a node."""

    parent: np.ndarray  # its row in the visits of the date before
    weight: np.ndarray  # its probability; on a sampled path, that over the chance of drawing it
    before: np.ndarray  # (nodes, states)
    decisions: np.ndarray  # (nodes, columns of the stage)
    residual: np.ndarray  # Bellman's: by how much the value function overrates the decision, in scaled utility
    feasibility_cuts: np.ndarray  # (nodes, states + 1) zeros where the state was feasible
    broken: np.ndarray  # of bool: whether no decision there meets the rules
    importance: np.ndarray  # (nodes, outcomes of the next period), summing to 1


class ForwardPass:
    """Residuals are scaled at `reference`, a wealth near the policy's certainty equivalent."""

    def __init__(self, function: CutFunction, solvers: Sequence[StageSolver], reference: float, tolerance: float):
        self._function, self._model, self._solvers = function, function.model, solvers
        self._lattice, self._reference, self._tolerance = function.model.lattice, reference, tolerance

    def sample(self, today: Visits, paths: int, random: np.random.Generator, worst: bool) -> list[Visits]:
        """By date from 1, with a row a path. With `worst`, the last path always takes the poorest outcome."""
        dates, each = self._model.periods - 1, np.arange(paths)
        evenly_spaced = (each + random.random()) / paths  # so that each way gets its share of the paths
        way = random.permutation(np.searchsorted(_SHARES.cumsum()[:-1], evenly_spaced))
        surprise = np.where(way == _SURPRISE, random.integers(1, dates + 1, paths), 0)  # its date
        # Along each path: Π chance / probability for each way, and Σ uniform chance / importance.
        ratios, surprises = np.ones((len(_POWERS), paths)), np.zeros(paths)
        visits, parent = [today], np.zeros(paths, int)
        for date in range(1, dates + 1):
            probability, importance = self._lattice.probabilities[date - 1], visits[-1].importance[parent]
            by_way = probability * (importance / probability) ** _POWERS[:, None, None]  # (ways, paths, outcomes)
            by_way /= by_way.sum(axis=2, keepdims=True)
            chances = np.where((surprise == date)[:, None], 1 / len(probability), by_way[way, each])
            outcome = (chances.cumsum(axis=1)[:, :-1] < random.random((paths, 1))).sum(axis=1)
            if worst:
                outcome[-1] = (importance[-1] / probability).argmax()
            ratios = np.minimum(ratios * by_way[:, each, outcome] / probability[outcome], 1e250)
            surprises += 1 / (len(probability) * importance[each, outcome])
            for_surprise = _SHARES[_SURPRISE] * ratios[_SURPRISE] * (surprises - date) / dates
            density = _SHARES @ ratios + for_surprise  # (paths,) the chance of drawing each, over its probability
            states = self.arrivals(visits[-1], parent, outcome, date)
            visits.append(self.visit(date, parent, 1 / density, states))
            parent = each
        return visits[1:]

    def branch_out(self, earlier: Visits, date: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Parent, probability and state of every node that follows these. Nodes with the same state are merged."""
        probability = self._lattice.probabilities[date - 1]
        parent, outcome = np.divmod(np.arange(len(earlier.weight) * len(probability)), len(probability))
        states = self.arrivals(earlier, parent, outcome, date)
        _, first, merged = np.unique(states.round(12), axis=0, return_index=True, return_inverse=True)
        return parent[first], np.bincount(merged.ravel(), earlier.weight[parent] * probability[outcome]), states[first]

    def arrivals(self, earlier: Visits, parent: np.ndarray, outcome: np.ndarray, date: int) -> np.ndarray:
        after = earlier.decisions[:, self._model.stages[date - 1].after]
        return self._model.dynamics.arrive(after[parent], self._lattice.returns[date - 1][outcome], date)

    def visit(self, date: int, parent: np.ndarray, weight: np.ndarray, states: np.ndarray) -> Visits:
        """Decide at each of these states."""
        model, stage, curve = self._model, self._model.stages[date], self._model.curve
        columns, amounts, points, _, feasibility_cuts, importance, _ = self._solvers[date].decide(
            states, self._tolerance
        )
        decisions = stage.netted(stage.mended(columns, states))
        broken = feasibility_cuts.any(axis=1) | ~stage.allows(decisions)
        decisions[broken] = columns[broken]  # go on from the nearest feasible state, to learn of later trouble too

        cuts = self._function.tables[date].lowest(ANY_ROW, states)
        promised = height(cuts.coefficients, states)
        promised_at = np.maximum(self._function.points(cuts, promised), curve.floor + 1e-12)
        residual = curve.tangent(promised, promised_at, self._reference) - curve.tangent(
            amounts, points, self._reference
        )
        residual = np.where(broken, 0, model.objective.remaining[date] * residual)
        importance = as_chances(importance, self._lattice.probabilities[date])
        return Visits(parent, weight, states, decisions, residual, feasibility_cuts, broken, importance)


def as_chances(importance: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """(nodes, outcomes) that sum to 1, with no outcome impossible."""
    chances = importance / np.maximum(importance.sum(axis=1, keepdims=True), 1e-300) + 1e-12 * probability
    return chances / chances.sum(axis=1, keepdims=True)
