"""Searching a lattice for the paths on which a policy is likeliest to reach a state where it cannot keep the rules.

Sampling seldom draws the same bad outcome several times in a row, so this is a beam search: at each date, every outcome
of every path is listed, and those that are most at risk go on.
"""

import numpy as np

from ..runtime.ranks import Communicator
from ..runtime.records import take
from ..stage_problems.boundary import Points, spare_share
from ..values.cuts import CutFunction
from .forward_pass import ForwardPass, Nodes, Visits

_NEAREST, _BY_OUTCOME, _EXTREME = 24, 16, 16  # paths of each kind that go on
_ON_THE_EDGE = 1e-3  # states with less than this share of their money to spare are all about as near to it


def may_get_stuck(function: CutFunction) -> bool:
    """Say whether any state can be infeasible. That takes a rule, or withdrawals that have shown an edge."""
    return bool(function.model.problem.edits) or any(table.size for table in function.feasibility)


def worst_paths(
    function: CutFunction, forward: ForwardPass, today: Visits, ranks: Communicator, random: np.random.Generator
) -> list[Visits]:
    """Follow the policy along the worst paths. Returns its visits by date from today, which have no weight."""
    visits = [today]
    for date in range(1, function.model.periods):
        parent, outcome = function.model.chain.branch(date - 1, visits[-1].markov)
        nodes = forward.arrivals(visits[-1], parent, outcome, np.zeros(len(parent)), date)
        at_risk = np.union1d(
            _nearest_the_edge(function, date, nodes, outcome, random), _extreme(function, nodes, random)
        )
        visits.append(forward.visit_together(date, take(nodes, at_risk), ranks, ranks.gather))
    return visits


def _nearest_the_edge(
    function: CutFunction, date: int, nodes: Nodes, outcome: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Choose the nodes with the least to spare, and for variety the worst node of each of the worst outcomes."""
    if not function.feasibility[date].size:
        return np.zeros(0, int)
    spare = spare_share(function, date, Points(nodes.markov, nodes.before))
    worst_first = np.argsort(spare + _ON_THE_EDGE * random.random(len(spare)))
    first_of_its_outcome = np.sort(np.unique(outcome[worst_first], return_index=True)[1])
    return np.r_[spare.argmin(), worst_first[:_NEAREST], worst_first[first_of_its_outcome[:_BY_OUTCOME]]]


def _extreme(function: CutFunction, nodes: Nodes, random: np.random.Generator) -> np.ndarray:
    """Choose the poorest, the richest and the most lopsided nodes, where an unknown side of the edge may lie."""
    wealth = function.model.dynamics.wealth(nodes.before)
    shares = nodes.before / np.maximum(np.abs(wealth), 1e-9)[:, None]  # (nodes, states)
    lopsided = random.permutation(np.unique(np.r_[shares.argmin(axis=0), shares.argmax(axis=0)]))
    in_each_state = [np.flatnonzero(nodes.markov == state) for state in np.unique(nodes.markov)]
    return np.r_[[own[wealth[own].argmin()] for own in in_each_state], wealth.argmax(), lopsided[:_EXTREME]]
