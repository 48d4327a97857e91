"""The one simulator, which follows any policy along any source of paths.

A *policy* is a function that decides at some nodes of a date. A *source of paths* is a function that says which nodes
follow those. `paths.py` has the general sources, and `valuation.py` values what the simulator returns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..lp.compiled import Compiled


class Branching(NamedTuple):
    """The nodes that follow some visits. All arrays but `returns` are (nodes,)."""

    parent: np.ndarray  # the node's row in the visits of the previous date
    outcome: np.ndarray  # the row of `returns` that leads to the node
    weight: np.ndarray  # the node's probability; on a sampled path, that over the chance of drawing the path
    row: np.ndarray  # the row of the node's stage and value function: on a lattice, its Markov state
    returns: np.ndarray  # (outcomes, columns of the scenarios)


class Nodes(NamedTuple):
    """Some nodes of one date, as in `Branching`, with the state that arrives at each."""

    parent: np.ndarray
    weight: np.ndarray
    row: np.ndarray
    before: np.ndarray  # (nodes, states)


class Visits(NamedTuple):
    """Some `Nodes`, with what a policy did at each. An array that the policy does not give has no columns."""

    parent: np.ndarray
    weight: np.ndarray
    row: np.ndarray
    before: np.ndarray
    after: np.ndarray  # (nodes, states)
    decisions: np.ndarray  # (nodes, columns of the stage)
    broken: np.ndarray  # (nodes,) of bool: whether no decision there keeps the rules
    residual: np.ndarray  # (nodes,) the Bellman residual, for a policy that has value functions
    importance: np.ndarray  # (nodes, outcomes of the next period): how much each outcome matters, for such a policy

    @classmethod
    def at(cls, nodes: Nodes, after: np.ndarray, decisions: np.ndarray | None = None) -> Visits:
        """Record the decisions of a policy that keeps the rules and has no value functions."""
        count = len(after)
        nothing = np.zeros((count, 0))
        decisions = nothing if decisions is None else decisions
        return cls(*nodes, after, decisions, np.zeros(count, bool), np.zeros(count), nothing)


Decide: TypeAlias = Callable[[int, Nodes], Visits]  # a policy, which is given the date and the nodes
Paths: TypeAlias = Callable[[Compiled, int, Visits], Branching]  # is given a date, and the visits of the date before


def simulate(
    model: Compiled, decide: Decide, paths: Paths, periods: int | None = None, rows: np.ndarray | None = None
) -> list[Visits]:
    """Follow a policy from today's state for so many periods, or to the horizon, and return its visits by date.

    With `rows`, today has an equally likely node in each of those rows, so that paths may start in any Markov state.
    """
    rows = model.row[:1] if rows is None else rows
    count = len(rows)
    today = Nodes(np.zeros(count, int), np.full(count, 1 / count), rows, np.tile(model.dynamics.initial, (count, 1)))
    visits = [decide(0, today)]
    for date in range(1, periods or model.periods):
        branching = paths(model, date, visits[-1])
        visits.append(decide(date, arrive(model, date, visits[-1], branching)))
    return visits


def arrive(model: Compiled, date: int, earlier: Visits, branching: Branching) -> Nodes:
    """Return the nodes of a date, with the states that the law of motion brings there from the `earlier` visits."""
    before = model.dynamics.arrive(earlier.after[branching.parent], branching.returns[branching.outcome], date)
    return Nodes(branching.parent, branching.weight, branching.row, before)


def amounts_on_arrival(
    model: Compiled, date: int, earlier: Visits, branching: Branching, slopes: np.ndarray
) -> np.ndarray:
    """Return slopes · the state that arrives at each node of a date."""
    dynamics, returns = model.dynamics, branching.returns
    if len(earlier.after) * len(returns) > len(branching.parent) * len(slopes):
        return arrive(model, date, earlier, branching).before @ slopes
    # Where most outcomes follow most visits, one product is far smaller than the states of all the nodes would be.
    amounts = earlier.after @ (slopes * dynamics.growth(returns, date)).T + dynamics.flow(returns, date) @ slopes
    return amounts[branching.parent, branching.outcome]


def money_on_arrival(model: Compiled, date: int, earlier: Visits, branching: Branching) -> np.ndarray:
    """Return the total money that arrives at each node of a date."""
    slopes = np.zeros(len(model.dynamics.initial))
    slopes[model.dynamics.money] = 1
    return amounts_on_arrival(model, date, earlier, branching, slopes)
