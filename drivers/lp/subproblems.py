"""The LP that every method solves: a batch of decisions, their utility, and the value of what follows them.

One subproblem over the whole tree is the extensive form. One for each bundle of paths gives progressive hedging's
scenarios. One for each node gives the stage problems of dynamic programming.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple, Protocol

import numpy as np

from ...models.curves import CLEARANCE
from ..runtime.errors import Infeasible
from .batch import Batch, Branches
from .compiled import Compiled
from .feasibility import solve_or_move
from .program import ROUNDING, Halted, Solution
from .utility_terms import UtilityTerms, certainty_equivalents

_ROUNDS, _INTEGER_ROUNDS = 60, 3
_FLAT = 100.0  # a fall in marginal utility
NONE = np.zeros(0)


class FutureTerm:
    """The value of what follows a batch's frontier, in its LP. This base class is for a batch that reaches the horizon.

    A future enters the objective in one of two ways: as certainty equivalents, whose utility is taken like that of
    wealth; or directly, as utility.
    """

    certainty_columns = np.zeros(0, int)  # (frontier,) or none

    def look_up(self, x: np.ndarray, solved: bool) -> np.ndarray:
        """Find what the value functions say at x, a solution or a guess. Returns the true `certainty_columns`."""
        return NONE

    def typical_wealth(self) -> np.ndarray:
        """(frontier,) or none: for a future that enters directly, wealth that has about its marginal utility."""
        return NONE

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        """Put what was looked up into the LP, whose subproblems have these reference wealths."""

    def direct_value(self, x: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """(subproblems,) the scaled utility that enters directly, as the LP has it, and its excess over the truth."""
        return 0.0, 0.0

    def enforce(self, solution: Solution) -> bool:
        """Add the feasibility cuts that a solution breaks. Returns whether there were any."""
        return False

    def forget(self) -> None:
        """Cuts were dropped from the LP, perhaps all of some branch's."""


class Future(Protocol):
    """A value function, as an LP sees it."""

    def attach(self, batch: Batch, rows: np.ndarray) -> FutureTerm:
        """Add the functions of these rows, one for each branch of the frontier."""


class Solved(NamedTuple):
    decisions: list[np.ndarray]  # for each period, (decisions, columns of its stage)
    after: np.ndarray  # (decisions, states)
    value: np.ndarray  # (subproblems,) an upper bound, as scaled utility over the reference
    reference: np.ndarray  # (subproblems,)
    incoming: np.ndarray  # (subproblems, states) as given, or else the nearest feasible
    slopes: np.ndarray  # (subproblems, states) of the value in the incoming state
    feasibility_cuts: np.ndarray  # (subproblems, states + 1) zeros where the given state was feasible
    solution: Solution


class _Round(NamedTuple):
    solution: Solution
    value: np.ndarray  # as in `Solved`
    reference: np.ndarray
    final: bool  # whether it is exact enough, or time is up


class Subproblems:
    """Solved in rounds. Each moves the tangents to the last solution and adds the cuts that it rose above."""

    def __init__(
        self, model: Compiled, branches: Branches, future: Future | None = None, rows: np.ndarray | None = None
    ) -> None:
        """`rows` name the frontier's value functions; by default they are those of its nodes."""
        self.batch = batch = Batch(model, branches)
        self.program, self._model, self._future = batch.program, model, FutureTerm()
        if future is not None and len(batch.frontier):
            self._future = future.attach(batch, model.row[branches.node[batch.frontier]] if rows is None else rows)
        self.terms = UtilityTerms(batch, self._future.certainty_columns)
        self.reference: float | None = None  # for all subproblems; with None, each follows its own value
        self._prices = np.zeros(batch.after.shape)
        self._last_x = NONE

    def charge(self, prices: np.ndarray) -> None:
        """Take prices · the state after each decision, (decisions, states), off the objective."""
        self._prices = prices
        self.program.set_costs(self.batch.after, -prices)

    def solve(self, incoming: np.ndarray, tolerance: float) -> Solved:
        """Solve until each subproblem's value errs by no more than `tolerance`, as a share of wealth."""
        batch, terms, future = self.batch, self.terms, self._future
        incoming = np.broadcast_to(incoming, batch.incoming.shape)
        feasibility_cuts = np.zeros((batch.count, incoming.shape[1] + 1))
        if self.program.drop_idle_cuts(solves=6, at_least=2 * len(batch.frontier) + 1):
            future.forget()
        self.program.set_bounds(batch.incoming, incoming, incoming)
        guess = self._guess(incoming)
        terms.jump_to(terms.arguments(guess, future.look_up(guess, solved=False)), tolerance)

        if self.program.is_integer:
            solution, value, reference = self._integer_rounds(incoming, feasibility_cuts, tolerance)[:3]
        else:
            solution, value, reference = self._rounds(_ROUNDS, incoming, feasibility_cuts, tolerance)[:3]
        x = solution.x
        self._last_x = x[: batch.width].copy()
        slopes = solution.reduced_costs[batch.incoming]
        return Solved(
            batch.decisions(x), x[batch.after], value, reference, x[batch.incoming], slopes, feasibility_cuts, solution
        )

    def _rounds(self, most: int, incoming: np.ndarray, feasibility_cuts: np.ndarray, tolerance: float) -> _Round:
        """Returns the last."""
        terms, future, last = self.terms, self._future, None
        for attempt in range(most):
            reference = self._shape(tolerance)
            try:
                solution = self._solve_within_rules(incoming, feasibility_cuts, tolerance)
            except Halted:
                if last is None:
                    raise
                break
            arguments = terms.arguments(solution.x, future.look_up(solution.x, solved=True))
            utility, (direct, excess) = terms.in_lp(solution.x), future.direct_value(solution.x)
            unsettled = utility - terms.exact(arguments) + excess > 1.5 * tolerance * self._stake(reference)
            if self.reference is None:  # far above the reference utility is flat, and any error would look small
                reached = self._own_references(np.maximum(arguments, terms.centre))
                unsettled |= self._model.curve.marginal(reference, reached) > _FLAT
            final = not unsettled.any() or bool(self.program.halt and self.program.halt(True))
            last = _Round(solution, utility + direct + self._other_value(solution, reference), reference, final)
            if final:
                break
            share = 0.5 if attempt > 1 and attempt % 2 == 0 else 1.0  # full steps can cycle
            terms.follow(arguments, unsettled, share)
        assert last is not None
        return last

    def _integer_rounds(self, incoming: np.ndarray, feasibility_cuts: np.ndarray, tolerance: float) -> _Round:
        """Between integer programs, quick LPs move the tangents to the optimum for the integers last chosen."""
        last = polished = self._rounds(1, incoming, feasibility_cuts, tolerance)
        with contextlib.suppress(Halted):
            for attempt in range(1, _INTEGER_ROUNDS + 1):
                if last.final:
                    break
                with contextlib.suppress(Infeasible), self.program.integers_fixed(last.solution.x):
                    polished = self._rounds(_ROUNDS, incoming, feasibility_cuts.copy(), tolerance)
                if attempt < _INTEGER_ROUNDS:
                    last = polished = self._rounds(1, incoming, feasibility_cuts, tolerance)
        return last._replace(solution=last.solution._replace(x=polished.solution.x))

    def value_after(self, today: np.ndarray, tolerance: float) -> Solved | None:
        """Solve from today's holdings with the state after today's trades given. None if that breaks a rule."""
        stage, columns = self._model.stages[0], self.batch.after[self.batch.period == 0]
        room = 1e-9 * np.maximum(np.abs(today), 1)
        lower, upper = stage.lower[stage.after], stage.upper[stage.after]
        self.program.set_bounds(columns, np.maximum(today - room, lower), np.minimum(today + room, upper))
        try:
            return self.solve(self._model.dynamics.initial, tolerance)
        except Infeasible:
            return None
        finally:
            self.program.set_bounds(columns, lower, upper)

    def first_duals(self, solved: Solved) -> np.ndarray:
        """(subproblems, rows of the first stage): scaled utility for a unit of each row's bound."""
        return solved.solution.duals[self.batch.rows[0]]

    def _guess(self, incoming: np.ndarray) -> np.ndarray:
        """Where the solution may land: where it did last time, in proportion to wealth."""
        batch, x = self.batch, np.zeros(self.program.width)
        if not len(self._last_x):
            x[: batch.width] = batch.holding_still(incoming)
            return x
        then, now = (self._model.dynamics.wealth(states) for states in (self._last_x[batch.incoming], incoming))
        ratio = np.where((then > 1e-6) & (now > 1e-6), now / np.maximum(then, 1e-6), 1)
        x[batch.incoming], x[batch.after] = incoming, self._last_x[batch.after] * ratio[batch.subproblem, None]
        return x

    def _shape(self, tolerance: float) -> np.ndarray:
        """Write the objective for the next round. Returns the reference wealth of each subproblem."""
        if self.reference is None:
            reference = self._own_references(self.terms.centre)
        else:
            reference = np.full(self.batch.count, self.reference)
        self.terms.shape(reference, tolerance)
        self._future.update(reference, tolerance)
        if self._model.has_rewards:
            costs = self.batch.reward_costs(self._model.objective.scaled_reward(1.0, reference))
            costs[self.batch.after] -= self._prices
            self.program.set_costs(np.arange(self.batch.width), costs)
        return reference

    def _own_references(self, arguments: np.ndarray) -> np.ndarray:
        """Near each subproblem's certainty equivalent, which keeps slopes near 1 at any wealth and risk aversion."""
        model, batch, terms, typical = self._model, self.batch, self.terms, self._future.typical_wealth()
        direct = batch.frontier[: len(typical)]
        weight = batch.branches.probability[direct] * model.objective.remaining[batch.date[direct]]
        references = certainty_equivalents(
            model.curve,
            np.minimum(np.concatenate([arguments, typical]), model.richest_reference),
            np.concatenate([terms.weight, weight]),
            np.concatenate([terms.subproblem, batch.branches.subproblem[direct]]),
        )
        return np.maximum(references, model.curve.floor + CLEARANCE)

    def _stake(self, reference: np.ndarray) -> np.ndarray:
        """(subproblems,) the scaled utility of which `tolerance` is a share."""
        weight = self._model.objective.remaining[self.batch.period[0]]
        return np.maximum(self.terms.stake(), weight * self._model.curve.money_scale(reference))

    def _other_value(self, solution: Solution, reference: np.ndarray) -> np.ndarray:
        """(subproblems,) rewards, less prices, plus what the solver has left open."""
        batch, x = self.batch, solution.x
        value = solution.unproved / batch.count - batch.total(batch.subproblem, (self._prices * x[batch.after]).sum(1))
        sizes = np.abs(x[batch.after]).sum(axis=1)
        value += batch.total(batch.subproblem, (solution.slack_price + ROUNDING * batch.probability) * sizes)
        if self._model.has_rewards:
            value += self._model.objective.scaled_reward(batch.expected_rewards(x), reference)
        return value

    def _solve_within_rules(self, incoming: np.ndarray, feasibility_cuts: np.ndarray, tolerance: float) -> Solution:
        while True:
            if self.batch.period[0] > 0:
                solution = solve_or_move(self.program, self.batch.incoming, incoming, feasibility_cuts)
            elif (found := self.program.solve(integer_gap=tolerance)) is None:
                raise Infeasible
            else:
                solution = found
            if not self._future.enforce(solution):
                return solution
