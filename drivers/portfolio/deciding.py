"""Deciding by learned value functions from any state, also from one that the scenarios never lead to."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from ...scenarios.grid import Blend
from ..lp.batch import Branches
from ..lp.stage import Stage
from ..runtime.errors import Infeasible, SolverError
from ..stage_problems.inner_lp import proved_decisions
from ..stage_problems.stage_solver import StageSolvers
from ..values.cuts import CutFunction
from ..values.nested_lp import subproblems_of
from .steering import Shunned, Steering, mix_of

_BRANCHES_A_BATCH = 160  # fewer waste time in Python, and more make each pivot slower


class Decider(ABC):
    """Solves stage problems against some value functions. A *row* is a lattice's Markov state, or a tree's node.

    A decision is *stuck* if no decision keeps every rule now and later.
    """

    def __init__(self, function: CutFunction, tolerance: float) -> None:
        """A decision may waste a share `tolerance` of its money."""
        self.function, self.model, self.tolerance = function, function.model, tolerance
        self.steering = cache(Steering)

    @abstractmethod
    def solve(self, date: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best decisions, and which are stuck. A stuck one is that of the nearest feasible state."""

    def decide(self, date: int, where: Blend, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return decisions that can be carried out from some states, and which are stuck. A stuck one does its best.

        Between the points of a grid, the decisions at the nearby points are blended, which keeps any rule that they
        have in common. If their stages differ, the nearest point decides alone.
        """
        variants, stage = self.model.variants[date], self.model.stages[date]
        if not variants.are_alike or stage.integer.any():
            where = Blend.of_states(where.nearest)
        state, corner = np.nonzero(where.shares)
        problems = np.column_stack([where.states[state, corner], states[state]])
        distinct, place = np.unique(problems, axis=0, return_inverse=True)
        rows, before = distinct[:, 0].astype(int), distinct[:, 1:]
        columns, is_stuck = self._solve_what_can_be(date, rows, before)
        if is_stuck.any():
            stuck = columns[is_stuck]
            columns[is_stuck] = self.steered(date, rows[is_stuck], before[is_stuck], mix_of(stage, stuck), stuck)

        shares, place = where.shares[state, corner], place.ravel()
        blended = np.add.reduceat(shares[:, None] * columns[place], np.flatnonzero(np.diff(state, prepend=-1)))
        if len(state) > len(states):
            blended = self.model.hints.without_waste(stage, blended)
        return blended, np.bincount(state, shares * is_stuck[place]) > 0.5

    def steered(
        self,
        date: int,
        rows: np.ndarray,
        before: np.ndarray,
        mix: np.ndarray,
        reference: np.ndarray,
        shunned: Shunned | None = None,
    ) -> np.ndarray:
        """Return the decisions that come nearest to a mix, as `Steering.toward` describes."""
        stages = self.model.variants[date].take(rows)
        return stages.each(lambda stage, *arrays: self.steering(stage, shunned).toward(*arrays), before, mix, reference)

    def _solve_what_can_be(self, date: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve as `solve` does. A state that has no solution at all is found by halving, and is stuck."""
        try:
            return self.solve(date, rows, states)
        except (Infeasible, SolverError):
            if len(rows) == 1:
                return np.zeros((1, len(self.model.stages[date].lower))), np.ones(1, bool)
        halves = [
            self._solve_what_can_be(date, rows[half], states[half]) for half in np.array_split(np.arange(len(rows)), 2)
        ]
        return np.vstack([columns for columns, _ in halves]), np.concatenate([is_stuck for _, is_stuck in halves])


class LatticeDecider(Decider):
    """Decides on a lattice, and keeps a `margin` of its money inside the feasibility cuts.

    If hulls prove the policy's value, they decide wherever they can be reached, and the cuts decide elsewhere.
    """

    def __init__(self, function: CutFunction, tolerance: float, margin: float = 0.0) -> None:
        super().__init__(function, tolerance)
        self.margin = margin

    def solve(self, date: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (columns, is_reached), is_stuck = proved_decisions(self.function, date, rows, states), np.zeros(len(rows), bool)
        others = np.flatnonzero(~is_reached)
        # New solvers remember nothing, so that a decision does not depend on what was asked before.
        for solver, places in StageSolvers(self.function).by_solver(date, rows[others]):
            members = others[places]
            solver.warm_up(rows[members], states[members], self.tolerance)
            found, is_stuck[members] = solver.carry_out(rows[members], states[members], self.tolerance, self.margin)
            columns[members] = found.columns
        return columns, is_stuck


class TreeDecider(Decider):
    """Decides on a tree, as if each state had arrived at the node of its row."""

    def solve(self, date: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model, order = self.model, np.argsort(rows, kind="stable")
        branches = len(rows) * model.tree.widths[date + 1] / model.tree.widths[date]
        batches = (
            len(rows) if model.stages[date].integer.any() else min(math.ceil(branches / _BRANCHES_A_BATCH), len(rows))
        )
        found, has_moved = np.empty((len(rows), len(model.stages[date].lower))), np.empty(len(rows), bool)
        for batch in np.array_split(order, batches):
            lp = subproblems_of(self.function, Branches.below(model.tree, model.tree.level(date)[rows[batch]]))
            solved = lp.solve(states[batch], self.tolerance)
            found[batch], has_moved[batch] = solved.decisions[0], solved.feasibility_cuts.any(axis=1)
        stages = model.variants[date].take(rows)
        columns = stages.each(model.hints.without_waste, stages.repaired(found, states))
        is_stuck = has_moved | ~stages.each(Stage.allows, columns)
        return np.where(is_stuck[:, None], found, columns), is_stuck
