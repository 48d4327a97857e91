"""The LP that every method solves: a stack of decisions, their utility, and the value of what follows.

One block over the whole tree is the extensive form. A block a path gives hedging's scenarios. A block a
node gives ADP's stage problems.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..runtime.errors import Infeasible
from .batch import Links, Stack
from .compiled import Compiled
from .feasibility import solve_or_move
from .program import Solution
from .utility_terms import Tangents

_ROUNDS = 40


class FutureTerm:
    """What follows a stack's frontier, in its LP. This one is for a stack that reaches the horizon."""

    certain = np.zeros(0, int)  # columns that hold the frontier's certainty equivalents, if any do

    def refresh(self, x: np.ndarray, solved: bool, tolerance: float) -> np.ndarray:
        """Bring the LP up to date around x, a solution or a guess. Returns the true values of `certain` there."""
        return np.zeros(0)

    def forget(self) -> None:
        """Cuts were dropped, perhaps all of some link's."""

    def enforce(self, x: np.ndarray) -> bool:
        """Add constraints that x breaks. Returns whether there were any."""
        return False

    def review(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | float, np.ndarray | float]:
        """The true values of `certain` at x; by block, any other value as the LP has it, and its excess."""
        return np.zeros(0), 0.0, 0.0


class Future(ABC):
    """A value function, as a forest sees it."""

    @abstractmethod
    def attach(self, stack: Stack, rows: np.ndarray) -> FutureTerm:
        """Add the functions of these rows, one for each link of the frontier."""


class Solved(NamedTuple):
    after: np.ndarray  # (members, states)
    reward: np.ndarray  # (members,)
    gain: np.ndarray  # (blocks,) an upper bound, over the block's reference wealth
    cut: np.ndarray  # (blocks, states + 1) a plane above the block's value: slopes, then intercept
    fence: np.ndarray  # (blocks, states + 1) where the incoming state was infeasible, a plane below 0 there


class Forest:
    def __init__(self, model: Compiled, links: Links, future: Future | None = None, rows: np.ndarray | None = None):
        """`rows` name the frontier's value functions; by default each node has its own."""
        self.stack = stack = Stack(model, links)
        self.program, self._future = stack.program, FutureTerm()
        if future is not None and len(stack.frontier):
            own = links.node[stack.frontier] - model.tree.level(stack.date[stack.frontier[0]])[0]
            self._future = future.attach(stack, own if rows is None else rows)
        self.tangents = Tangents(stack, self._future.certain)
        self.program.set_costs(np.arange(stack.width), stack.reward_costs())
        self._x = np.zeros(0)
        self._first_duals = np.zeros(0)

    def solve(self, incoming: np.ndarray, tolerance: float) -> Solved:
        """Solve until each block's value errs by no more than `tolerance`, as a share of wealth."""
        stack, tangents = self.stack, self.tangents
        incoming = np.broadcast_to(incoming, stack.incoming.shape)
        fence = np.zeros((stack.blocks, incoming.shape[1] + 1))
        if self.program.drop_idle_cuts(solves=6, at_least=2 * len(stack.frontier) + 1):
            self._future.forget()
        self.program.set_bounds(stack.incoming, incoming, incoming)
        x, unsettled = self._guess(incoming), None
        for attempt in range(6 if stack.model.integer else _ROUNDS):
            certain = self._future.refresh(x, unsettled is not None, tolerance)
            share = 0.5 if attempt > 2 and attempt % 2 else 1.0  # full steps alone can cycle
            tangents.follow(tangents.arguments(x, certain), tolerance, unsettled, share)
            solution = self._solve_or_move(incoming, fence, tolerance)
            while self._future.enforce(solution.x):
                solution = self._solve_or_move(incoming, fence, tolerance)
            x = solution.x
            certain, other, excess = self._future.review(x)
            gain = tangents.value(x)
            error = gain - tangents.exact(tangents.arguments(x, certain)) + excess
            unsettled = error > 1.5 * tangents.allowance() + 1e-3 * tolerance
            if not unsettled.any():
                break
        self._x, self._first_duals = x[: stack.width].copy(), solution.duals[stack.rows[0]]
        reward = stack.rewards(x)
        gain += other + stack.by_block(stack.block, stack.weight * reward) / stack.model.utility.slope(1.0)
        gain += solution.unproved / stack.blocks
        return Solved(x[stack.after], reward, gain, self._cut(solution, gain), fence)

    def _guess(self, incoming: np.ndarray) -> np.ndarray:
        """Where the solution may land: where it did last time, in proportion to wealth."""
        stack, x = self.stack, np.zeros(self.program.width)
        if not len(self._x):
            x[: stack.width] = stack.holding_still(incoming)
            return x
        then, now = (stack.model.dynamics.wealth(states) for states in (self._x[stack.incoming], incoming))
        ratio = np.where((then > 1e-6) & (now > 1e-6), now / np.maximum(then, 1e-6), 1)
        x[stack.incoming], x[stack.after] = incoming, self._x[stack.after] * ratio[stack.block, None]
        return x

    def _solve_or_move(self, incoming: np.ndarray, fence: np.ndarray, tolerance: float) -> Solution:
        if self.stack.period[0] > 0:
            return solve_or_move(self.program, self.stack.incoming, incoming, fence)
        if (solution := self.program.solve(tolerance)) is None:
            raise Infeasible
        return solution

    def _cut(self, solution: Solution, gain: np.ndarray) -> np.ndarray:
        slopes, value = solution.reduced_costs[self.stack.incoming], gain
        if self.tangents.fixed_ref is None:
            value, factor = self.tangents.certainty_cut(solution)
            slopes = slopes * factor[:, None]
        return np.column_stack([slopes, value - (slopes * solution.x[self.stack.incoming]).sum(axis=1)])

    def shadow_prices(self, value: float) -> np.ndarray:
        """(blocks, rows of the first stage): certainty equivalent, near `value`, for a unit of each row's bound."""
        model = self.stack.model
        return self._first_duals / (model.terms[0] * model.utility._marginal(value, self.tangents.ref[:, None]))
