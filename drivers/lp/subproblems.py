"""The LP that every method solves on a tree: a batch of decisions, their utility, and the value of what follows them.

One subproblem over the whole tree is the extensive form. A subproblem for each bundle of paths gives the scenarios of
progressive hedging. A subproblem for each node gives the stage problems of nested Benders decomposition.
"""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from ...models.tolerances import LP_TOLERANCE, OPTIMUM_ERROR, REFERENCE_CLEARANCE, RESCALE
from ..runtime.errors import Infeasible
from .batch import Batch, Branches
from .compiled import Compiled
from .feasibility import solve_or_move
from .program import Halted, Solution
from .utility_terms import UtilityTerms

_ROUNDS, _INTEGER_ROUNDS = 60, 3  # the most LPs, and the most integer programs, in one solve
_IDLE_SOLVES = 6  # a cut that has had no dual price for so many solves may leave the LP
_SLACK = 1.5  # times the tolerance: tangents that are spaced for the tolerance may just miss it
EMPTY = np.zeros(0)


class FutureTerm:
    """The value of what follows a batch's frontier, as a part of the batch's LP.

    A future enters the objective either as certainty equivalents, whose utility is taken like that of any term, or
    directly as utility. This base class does neither, and so serves a batch that reaches the horizon.
    """

    certainty_columns = np.zeros(0, int)  # (frontier,) for a future that enters as certainty equivalents

    def look_up(self, x: np.ndarray, solved: bool) -> np.ndarray:
        """Evaluate the value functions at a solution or guess x, and return the true values of `certainty_columns`."""
        return EMPTY

    def typical_amounts(self) -> np.ndarray:
        """Return amounts, (frontier,), with about the marginal utility of each future that enters the LP directly."""
        return EMPTY

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        """Put the cuts that `look_up` found into the LP, whose subproblems scale utility at these references."""

    def direct_value(self, x: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return each subproblem's scaled utility that enters directly, and how far the LP overrates that utility."""
        return 0.0, 0.0

    def enforce(self, solution: Solution) -> bool:
        """Add the feasibility cuts that a solution breaks, and say whether there were any."""
        return False

    def forget(self) -> None:
        """Take note that cuts were dropped from the LP, so that a branch may now have none."""


class Future(Protocol):
    """A value function, as an LP sees it."""

    def attach(self, batch: Batch, rows: np.ndarray) -> FutureTerm:
        """Add the functions of these rows to a batch's LP. There is a row for each branch of the frontier."""


class Solved(NamedTuple):
    """The optimum of each subproblem of a batch."""

    decisions: list[np.ndarray]  # for each period, (decisions, columns of its stage)
    after: np.ndarray  # (decisions, states)
    value: np.ndarray  # (subproblems,) an upper bound on the optimum, as utility scaled at the reference
    reference: np.ndarray  # (subproblems,)
    incoming: np.ndarray  # (subproblems, states) the given state, or else the nearest feasible state
    slopes: np.ndarray  # (subproblems, states) the slopes of the value in the incoming state
    feasibility_cuts: np.ndarray  # (subproblems, states + 1) zeros where the given state was feasible
    solution: Solution


class _Round(NamedTuple):
    solution: Solution
    value: np.ndarray  # as in `Solved`
    reference: np.ndarray
    is_final: bool  # whether the solution is exact enough, or the time is up


class BatchProblems(ABC):
    """A batch with an objective, which is solved in rounds of outer approximation.

    Attributes:
        reference: The amount at which all subproblems scale utility. With None, each uses its own certainty equivalent.
    """

    def __init__(self, model: Compiled, branches: Branches) -> None:
        self.batch = Batch(model, branches)
        self.program, self._model = self.batch.program, model
        self.reference: float | None = None
        self._future, self._last_x = FutureTerm(), EMPTY

    @abstractmethod
    def solve(self, incoming: np.ndarray, tolerance: float) -> Solved:
        """Solve from the `incoming` states, until no subproblem's value errs by a share `tolerance` of its money."""

    def value_after(self, today: np.ndarray, tolerance: float) -> Solved | None:
        """Solve from today's state with the state after today's decision fixed. Return None if that breaks a rule."""
        stage, columns = self._model.stages[0], self.batch.after[self.batch.period == 0]
        room = LP_TOLERANCE * np.maximum(np.abs(today), 1)
        lower, upper = stage.lower[stage.after], stage.upper[stage.after]
        self.program.set_bounds(columns, np.maximum(today - room, lower), np.minimum(today + room, upper))
        try:
            return self.solve(self._model.dynamics.initial, tolerance)
        except Infeasible:
            return None
        finally:
            self.program.set_bounds(columns, lower, upper)

    def first_duals(self, solved: Solved) -> np.ndarray:
        """Return the duals of each subproblem's first stage, (subproblems, rows), in scaled utility."""
        return solved.solution.duals[self.batch.rows[0]]

    def _guess(self, incoming: np.ndarray) -> np.ndarray:
        """Guess the state columns: as in the last solution but in proportion to the incoming money, or else passive."""
        batch, x = self.batch, np.zeros(self.program.width)
        if not len(self._last_x):
            x[: batch.width] = batch.passive_guess(incoming)
            return x
        then, now = (self._model.dynamics.total_money(states) for states in (self._last_x[batch.incoming], incoming))
        is_comparable = np.minimum(then, now) > REFERENCE_CLEARANCE
        ratio = np.divide(now, then, out=np.ones(len(now)), where=is_comparable)
        x[batch.incoming] = incoming
        x[batch.after] = self._last_x[batch.after] * ratio[batch.subproblem, None]
        return x

    def _solve_within_rules(self, incoming: np.ndarray, feasibility_cuts: np.ndarray, tolerance: float) -> Solution:
        """Solve the LP, adding the frontier's feasibility cuts until the solution breaks none.

        A later stage that is infeasible moves to the nearest feasible state. Today's state cannot move.
        """
        while True:
            solution: Solution | None
            if self.batch.period[0] > 0:
                solution = solve_or_move(self.program, self.batch.incoming, incoming, feasibility_cuts)
            else:
                solution = self.program.solve(integer_gap=tolerance)
            if solution is None:
                raise Infeasible
            if not self._future.enforce(solution):
                return solution

    def _hidden(self, solution: Solution) -> np.ndarray:
        """Return, for each subproblem, the value that the solver's tolerances may have hidden."""
        batch, size = self.batch, np.abs(solution.x[self.batch.after]).sum(axis=1)
        hidden = (solution.dual_infeasibility + OPTIMUM_ERROR * batch.probability) * size
        return solution.integer_gap / batch.count + batch.total(batch.subproblem, hidden)

    def _solved(self, solution: Solution, value: np.ndarray, reference: np.ndarray, cuts: np.ndarray) -> Solved:
        """Return a solve's last solution with its feasibility `cuts`, and keep that solution for the next guess."""
        batch, x = self.batch, solution.x
        self._last_x, slopes = x[: batch.width].copy(), solution.reduced_costs[batch.incoming]
        return Solved(batch.decisions(x), x[batch.after], value, reference, x[batch.incoming], slopes, cuts, solution)


class Subproblems(BatchProblems):
    """A batch that maximises expected utility.

    Each round moves the utility's tangents to the last solution, and adds the cuts that the solution rose above.
    """

    def __init__(
        self, model: Compiled, branches: Branches, future: Future | None = None, rows: np.ndarray | None = None
    ) -> None:
        """`rows` name the value functions of the frontier. By default, they are the rows of the frontier's nodes."""
        super().__init__(model, branches)
        batch = self.batch
        if future is not None and len(batch.frontier):
            self._future = future.attach(batch, model.row[branches.node[batch.frontier]] if rows is None else rows)
        self.terms = UtilityTerms(batch, model.objective, self._future.certainty_columns)
        self._addends = [UtilityTerms(batch, addend, np.zeros(0, int)) for addend in model.objective.addends]
        self._prices = np.zeros(batch.after.shape)

    def charge(self, prices: np.ndarray) -> None:
        """Subtract prices · the state after each decision from the objective. `prices` is (decisions, states)."""
        self._prices = prices
        self.program.set_costs(self.batch.after, -prices)

    def solve(self, incoming: np.ndarray, tolerance: float) -> Solved:
        batch, terms, future = self.batch, self.terms, self._future
        incoming = np.broadcast_to(incoming, batch.incoming.shape)
        feasibility_cuts = np.zeros((batch.count, incoming.shape[1] + 1))
        if self.program.drop_idle_cuts(solves=_IDLE_SOLVES, at_least=2 * len(batch.frontier) + 1):
            future.forget()
        self.program.set_bounds(batch.incoming, incoming, incoming)
        guess = self._guess(incoming)
        terms.jump_to(terms.amounts(guess, future.look_up(guess, solved=False)), tolerance)
        for addend in self._addends:
            addend.jump_to(addend.amounts(guess, EMPTY), tolerance)
        rounds = self._integer_rounds if self.program.is_integer else self._rounds
        solution, value, reference, _ = rounds(incoming, feasibility_cuts, tolerance)
        return self._solved(solution, value, reference, feasibility_cuts)

    def _rounds(
        self, incoming: np.ndarray, feasibility_cuts: np.ndarray, tolerance: float, most: int = _ROUNDS
    ) -> _Round:
        """Solve and refine until the LP agrees with the exact utility and the cuts, and return the last round."""
        terms, future, last = self.terms, self._future, None
        for attempt in range(most):
            reference = self._write_objective(tolerance)
            try:
                solution = self._solve_within_rules(incoming, feasibility_cuts, tolerance)
            except Halted:
                if last is None:
                    raise
                break
            amounts = terms.amounts(solution.x, future.look_up(solution.x, solved=True))
            parts = [(terms, amounts), *((addend, addend.amounts(solution.x, EMPTY)) for addend in self._addends)]
            utility = sum(part.in_lp(solution.x) for part, _ in parts)
            direct, direct_excess = future.direct_value(solution.x)
            excess = utility - sum(part.exact(its_amounts) for part, its_amounts in parts) + direct_excess
            is_unsettled = excess > _SLACK * tolerance * self._stake(reference)
            if self.reference is None:  # scaled utility is flat far above the reference, and would hide any error
                reached = self._own_references(np.maximum(amounts, terms.points))
                is_unsettled |= self._model.curve.marginal(reference, reached) > RESCALE
            is_final = not is_unsettled.any() or bool(self.program.halt and self.program.halt(True))
            last = _Round(solution, utility + direct + self._other_value(solution, reference), reference, is_final)
            if is_final:
                break
            share = 0.5 if attempt > 1 and attempt % 2 == 0 else 1.0  # full steps alone can cycle
            for part, its_amounts in parts:
                part.follow(its_amounts, is_unsettled, share)
        assert last is not None
        return last

    def _integer_rounds(self, incoming: np.ndarray, feasibility_cuts: np.ndarray, tolerance: float) -> _Round:
        """Alternate integer programs with quick LPs, which move the tangents to the optimum for the chosen integers."""
        last = polished = self._rounds(incoming, feasibility_cuts, tolerance, most=1)
        with contextlib.suppress(Halted):
            for attempt in range(1, _INTEGER_ROUNDS + 1):
                if last.is_final:
                    break
                with contextlib.suppress(Infeasible), self.program.integers_fixed(last.solution.x):
                    polished = self._rounds(incoming, feasibility_cuts.copy(), tolerance)
                if attempt < _INTEGER_ROUNDS:
                    last = polished = self._rounds(incoming, feasibility_cuts, tolerance, most=1)
        # Only the integer program proves a bound, but the LP after it has the better decisions.
        return last._replace(solution=last.solution._replace(x=polished.solution.x))

    def _write_objective(self, tolerance: float) -> np.ndarray:
        """Write the objective for the next round, and return the reference of each subproblem."""
        if self.reference is None:
            reference = self._own_references(self.terms.points)
        else:
            reference = np.full(self.batch.count, self.reference)
        for part in (self.terms, *self._addends):
            part.shape(reference, tolerance)
        self._future.update(reference, tolerance)
        if self._model.has_rewards:
            costs = self.batch.reward_costs(self._model.objective.scaled_reward(1.0, reference))
            costs[self.batch.after] -= self._prices
            self.program.set_costs(np.arange(self.batch.width), costs)
        return reference

    def _own_references(self, amounts: np.ndarray) -> np.ndarray:
        """Return about each subproblem's certainty equivalent.

        Scaling there keeps slopes near 1 at any risk aversion.
        """
        direct = self._future.typical_amounts()
        weights = np.concatenate([self.terms.weight, self.batch.frontier_weight[: len(direct)]])
        subproblem = np.concatenate([self.terms.subproblem, self.batch.frontier_subproblem[: len(direct)]])
        return self._model.references(np.concatenate([amounts, direct]), weights, subproblem)

    def _stake(self, reference: np.ndarray) -> np.ndarray:
        """Return, for each subproblem, the scaled utility that the tolerance is a share of."""
        weight = self._model.objective.remaining[self.batch.period[0]]
        return np.maximum(self.terms.stake(), weight * self._model.curve.money_scale(reference))

    def _other_value(self, solution: Solution, reference: np.ndarray) -> np.ndarray:
        """Return each subproblem's rewards less its prices, plus all that the solver's tolerances may have hidden."""
        batch, paid = self.batch, (self._prices * solution.x[self.batch.after]).sum(axis=1)
        value = self._hidden(solution) - batch.total(batch.subproblem, paid)
        if self._model.has_rewards:
            value += self._model.objective.scaled_reward(batch.expected_rewards(solution.x), reference)
        return value
