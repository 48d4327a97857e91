"""The interface through which the solver learns what it may exploit in a problem.

The solver knows stages, states with roles, and utility terms. Anything more, such as what a good first guess is, comes
from one `Hints` object. `drivers/portfolio/hints.py` has the hints for portfolios. No proof rests on a hint: a poor
hint costs time, but every decision is checked against the stage's rows, and a cut is valid wherever it was made.

Arrays of states are (decisions, states). `before` and `after` are the states before and after the decisions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...scenarios import Lattice, Tree
from .stage import Stage


class Stakes(NamedTuple):
    """What some decisions on a tree put at stake. Progressive hedging scales its penalty by these figures."""

    reference: float  # about the certainty equivalent of the decisions
    money: np.ndarray  # (nodes,) the money that is free to be risked
    marginal: np.ndarray  # (nodes,) the slope of utility, scaled at the reference, in that money
    consumption: float  # about what a decision consumes


class Hints(ABC):
    """Guesses and shortcuts that are particular to one kind of problem."""

    # Scales, for the time before anything has been solved.

    yield_of_money: float  # about the certainty equivalent of a unit of today's money, if money earned nothing
    todays_precision: float  # the share of a basis point of today's money that today's decision may lose

    @abstractmethod
    def typical_amount(self, term: str | None = None) -> float:
        """Return about what the utility term of this name is taken of, or with None about the certainty equivalent."""

    @abstractmethod
    def volatility(self, tree: Tree) -> float:
        """Return about the share by which risky money changes in one period."""

    @abstractmethod
    def stakes(self, tree: Tree, paths: np.ndarray, after: np.ndarray, outline: Callable, richest: float) -> Stakes:
        """Estimate what is at stake along paths, (paths, periods + 1) nodes, with `after` as (paths, periods, states).

        `outline(nodes, states)` gives about the future's certainty equivalent at the paths' ends, and its slopes.
        Marginal utility is taken at no greater amount than `richest`.
        """

    # First guesses at the state after a decision.

    @abstractmethod
    def passive_guess(self, before: np.ndarray, period: int | np.ndarray) -> np.ndarray:
        """Return the states after doing as little as possible. They may break a rule."""

    def balanced_guess(
        self, period: int, before: np.ndarray, after: np.ndarray, weight: float, later: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Improve on the guess `after`, so that money is worth as much in the terms at the decision as later on.

        Those terms have the share `weight` of all remaining weight. At the guess, the later terms have the certainty
        equivalent `later`, with `slopes` in the states.
        """
        return after

    def corrected_guess(self, period: int, after: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of a guess that the value's `slopes` show to be far off, and better states for those rows."""
        return np.zeros(0, int), after[:0]

    @abstractmethod
    def guess_by_analogy(
        self, stage: Stage, before: np.ndarray, known_before: np.ndarray, known_after: np.ndarray, cuts: np.ndarray
    ) -> np.ndarray:
        """Guess each decision from a known decision at a similar state, given with the coefficients of its cut."""

    @abstractmethod
    def decisions_toward(self, stage: Stage, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return whole decisions, (decisions, columns), that lead to about the states `after`. They may break rules."""

    @abstractmethod
    def starting_basis(self, stage: Stage, slopes: np.ndarray) -> np.ndarray:
        """Mark the basic columns, (decisions, columns), that maximise `slopes` · the state after, if no rule binds."""

    # Richer and poorer states, at which cuts are gentle or show the boundary of the feasible states.

    numeraire: int  # the state that stands for money in general: more of it is always better

    @abstractmethod
    def richer(self, after: np.ndarray, share: float, period: int) -> np.ndarray:
        """Return the same states with a `share` more money, and so lie further from the utility's floor."""

    @abstractmethod
    def typical_states(self, lattice: Lattice, stages: tuple[Stage, ...], steps: np.ndarray) -> dict[int, np.ndarray]:
        """Return by date the mean state of a passive investor, with its money moved by `steps` standard deviations."""

    @abstractmethod
    def poorest_states(self, lattice: Lattice, earlier: Stage, date: int) -> np.ndarray:
        """Return ever poorer states at a date, which the `earlier` stage may lead to, and which may be infeasible."""

    # Repairs.

    @abstractmethod
    def without_waste(self, stage: Stage, decisions: np.ndarray) -> np.ndarray:
        """Return the decisions without actions that cancel each other, wherever the rules allow that."""

    @abstractmethod
    def plainer(self, stage: Stage, decisions: np.ndarray) -> np.ndarray:
        """Return decisions that a user would prefer, if the states that they lead to turn out to be worth no less."""

    @abstractmethod
    def without_noise(self, mean: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        """Clean the `mean`, (states,), of several `proposals` for today of moves that are within their disagreement."""

    @abstractmethod
    def action_columns(self, stage: Stage) -> np.ndarray:
        """Return the columns that move money between states, and that should stay at 0 unless they are needed."""
