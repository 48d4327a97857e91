"""The LP of some pieces of a tree under nested risk, where the objective is no weighted sum but a recursion.

The LP has a column for the value v of each decision d, with a threshold η, and with a branch b for each outcome:

    v_d = the decision's own terms and reward + η_d + Σ probability_b × φ(excess_b),
    excess_b = the terms on arrival + the value of what follows the branch − η_d.

Each concave function in these equations is a column that lies below lines. A line is added once a solution rises above
it, so the LP's optimum is always an upper bound. All values are utility that is scaled at the subproblem's reference.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sparse

from ...models.objective import Objective
from ...models.tolerances import LITTLE_MONEY, LP_TOLERANCE, NEAR_THE_FLOOR, RESCALE, STEEPEST_CUT, STEEPEST_ROW, TINY
from ..lp.batch import Batch, Branches
from ..lp.program import Halted
from ..lp.segments import selection
from ..lp.subproblems import BatchProblems, Solved, Subproblems
from ..lp.utility_terms import gentle_points
from ..runtime.records import put, take
from .cut_table import Cuts, height
from .cuts import CutFunction
from .value_function import FeasibilityTerm, ValueFunction

_ROUNDS = 60  # the most LPs in one solve
_IDLE_SOLVES = 12  # a line that has had no dual price for so many solves may leave the LP
_FAN = np.array([0.0, 0.4, 0.8])  # where tangents lie on each side, from the nearest useful place (0) to the farthest
_STEEPEST_LINE = STEEPEST_CUT / RESCALE  # above a future's value; it stays usable while the reference drifts
_STEEPEST_GAIN = 1e3  # in adjusted probability; no optimum has more than 1, so a steeper line is never needed


def subproblems_of(function: ValueFunction, branches: Branches) -> BatchProblems:
    """Return the LP of some branches, in which a value function stands for all that follows them."""
    if function.model.objective.risk is None:
        return Subproblems(function.model, branches, function)
    assert isinstance(function, CutFunction)
    return NestedSubproblems(function, branches)


class _Concave(ABC):
    """Some concave functions in an LP, each of which has a column for its value."""

    def __init__(self, batch: Batch, subproblem: np.ndarray) -> None:
        self._batch, self._program, self.subproblem = batch, batch.program, subproblem
        self.columns = batch.program.add_columns(len(subproblem))
        batch.program.mark_as_values(self.columns, is_free=True)
        batch.program.likely_basic.append(self.columns)

    @abstractmethod
    def tighten(self, x: np.ndarray, reference: np.ndarray, tolerance: float, allowed: np.ndarray) -> bool:
        """Add lines where the solution x overrates a function by more than is `allowed`. Say if there were any.

        The arrays `reference` and `allowed` have an entry for each function. With −inf allowed, x is a mere guess.
        """

    def _add(self, functions: np.ndarray, columns: np.ndarray, slopes: np.ndarray, constant: np.ndarray) -> bool:
        """Add the rows value ≤ slopes · x[columns] + constant, each for one of the `functions`."""
        if len(functions):
            entries = np.column_stack([slopes, np.full(len(functions), -1.0)])
            self._program.add_cuts(np.column_stack([columns, self.columns[functions]]), entries, -constant)
        return bool(len(functions))

    def _above(self, x: np.ndarray, heights: np.ndarray, steepness: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Return the functions whose columns lie above some lines by more than is allowed for, beside rounding."""
        rounding = 4 * LP_TOLERANCE * np.maximum(steepness / STEEPEST_ROW, 1)
        return np.flatnonzero(x[self.columns] - heights > allowed + rounding)


def _defined(batch: Batch, matrix: sparse.csr_array, constant: np.ndarray, lower: float = -np.inf) -> np.ndarray:
    """Add and return columns that are equal to matrix @ x + constant."""
    program, matrix = batch.program, matrix.copy()
    columns = program.add_columns(matrix.shape[0], lower)
    matrix.resize(len(columns), program.width)
    program.add_rows(selection(columns[:, None], program.width) - matrix, constant, constant)
    program.likely_basic.append(columns)
    return columns


class _Utilities(_Concave):
    """The terms of one utility. Each column is the term's weight × its scaled utility, with no probability in it.

    Attributes:
        points: (terms,) where each term's latest tangents touch.
        decision, branch: (terms,) where each term is taken. A term at the decision itself has the branch −1.
    """

    def __init__(self, batch: Batch, part: Objective) -> None:
        stated, branches, nodes = batch.terms(part), batch.branches, len(batch.model.tree.parent)
        self._amounts = _defined(batch, *batch.term_amounts(stated), lower=part.curve.floor)
        self._matrix, self._constant = batch.term_amounts(stated)
        super().__init__(batch, batch.subproblem[stated.decision])
        keys = batch.source * nodes + branches.node
        place = np.searchsorted(keys, stated.decision * nodes + stated.node, sorter=(order := np.argsort(keys)))
        self.branch = np.where(stated.node == batch.node[stated.decision], -1, order.take(place, mode="clip"))
        reach = np.where(self.branch < 0, batch.probability[stated.decision], branches.probability[self.branch])
        self._part, self.decision, self.expected_weight = part, stated.decision, stated.weight
        self._weight = stated.weight / reach
        typical = np.array([batch.model.hints.typical_amount(name) for name in stated.name.tolist()], float)
        self.points = np.where(typical > part.curve.floor, typical, part.safe_amount(1.0))

    def amounts(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x[: self._matrix.shape[1]] + self._constant

    def tighten(self, x: np.ndarray, reference: np.ndarray, tolerance: float, allowed: np.ndarray) -> bool:
        part, curve, amounts = self._part, self._part.curve, self.amounts(x)
        # Tangents overrate a fall, so a solution may plunge. Following it only part of the way damps that.
        lowest = curve.shift(self.points, -2 * curve.step_range(self.points, 1.0)[1])
        points = np.maximum(amounts, np.maximum(lowest, curve.floor + NEAR_THE_FLOOR))
        points = gentle_points(part, points, np.ones(len(points)), reference)
        marginal = self._weight * part.marginal(points, reference)
        heights = self._weight * part.scaled(points, reference)
        exact = self._weight * part.scaled(np.maximum(amounts, curve.floor + NEAR_THE_FLOOR), reference)
        terms = self._above(x, exact, marginal, np.maximum(allowed, tolerance * marginal * curve.money_scale(points)))
        terms = np.arange(len(points)) if np.isinf(allowed).any() else terms[points[terms] != self.points[terms]]
        if not len(terms):
            return False
        self.points[terms] = centre = points[terms]
        nearest, farthest = (steps[:, None] for steps in curve.step_range(centre, tolerance))
        outward = nearest * (farthest / nearest) ** _FAN
        pieces = curve.pieces(centre, np.hstack([-outward[:, ::-1], 0 * nearest, outward]))
        slopes = marginal[terms, None] * pieces.slopes
        constants = heights[terms, None] + marginal[terms, None] * pieces.intercepts(centre)
        terms = np.repeat(terms, slopes.shape[1])
        return self._add(terms, self._amounts[terms], slopes.ravel(), constants.ravel())


class _Rewards(_Concave):
    """Each decision's linear objective terms. They are below one line, whose slope changes with the reference."""

    def __init__(self, batch: Batch) -> None:
        self._raw = _defined(batch, batch.reward, batch.fixed_reward)
        super().__init__(batch, batch.subproblem)

    def tighten(self, x: np.ndarray, reference: np.ndarray, tolerance: float, allowed: np.ndarray) -> bool:
        scale = self._batch.model.objective.scaled_reward(1.0, reference)
        decisions = np.flatnonzero(np.isinf(allowed))
        return self._add(decisions, self._raw[decisions], scale[decisions], np.zeros(len(decisions)))


class _Futures(_Concave):
    """The value of all that follows each branch of the frontier, by a value function's cuts."""

    def __init__(self, function: CutFunction, frontier: FeasibilityTerm) -> None:
        super().__init__(frontier.batch, frontier.batch.frontier_subproblem)
        self._function, self._frontier = function, frontier
        self._latest = Cuts.without_points(np.zeros((len(self.columns), frontier.arrival.growth.shape[1] + 1)))  # lines

    def _lowest(self, states: np.ndarray, poorest: np.ndarray | None = None) -> Cuts:
        """Return the lowest cut at each branch's state, with the point at which utility is linearised there."""
        cuts = self._function.tables[self._frontier.date].lowest(self._frontier.rows, states, poorest)
        points = self._function.points(cuts, height(cuts.coefficients, states))
        return Cuts(cuts.coefficients, np.maximum(points, self._batch.model.curve.floor + NEAR_THE_FLOOR))

    def points(self, x: np.ndarray) -> np.ndarray:
        return self._lowest(self._frontier.arrival.at(x)).points

    def tighten(self, x: np.ndarray, reference: np.ndarray, tolerance: float, allowed: np.ndarray) -> bool:
        curve, states = self._batch.model.curve, self._frontier.arrival.at(x)
        lines = self._in_utility(self._lowest(states), reference)
        if np.isinf(allowed).any():
            # A first line has no other to be averaged with. So one that is too steep gives way to a richer state's.
            if (is_steep := _steepness(lines) > _STEEPEST_LINE).any():
                richer = self._batch.model.hints.richer(states, 1.0, self._frontier.date)
                put(lines, is_steep, take(self._in_utility(self._lowest(richer), reference), is_steep))
        else:
            # Flat lines overrate a fall, so a solution may plunge. A line from part of the way down stops that.
            poorest = curve.shift(self._latest.points, -2 * curve.step_range(self._latest.points, 1.0)[1])
            gentle = self._in_utility(self._lowest(states, poorest), reference)
            is_enough = x[self.columns] - height(gentle.coefficients, states) > allowed / tolerance * LITTLE_MONEY
            put(lines, is_enough, take(gentle, is_enough))
            # Any mean of two lines above the value is above it too, and can be less steep.
            share = np.minimum(_STEEPEST_LINE / _steepness(lines), 1)[:, None]
            lines = lines._replace(coefficients=share * lines.coefficients + (1 - share) * self._latest.coefficients)
        branches = self._above(x, height(lines.coefficients, states), _steepness(lines), allowed)
        put(self._latest, branches, take(lines, branches))
        added, (columns, growth, flow) = lines.coefficients[branches], take(self._frontier.arrival, branches)
        return self._add(branches, columns, added[:, :-1] * growth, height(added, flow))

    def _in_utility(self, cuts: Cuts, reference: np.ndarray) -> Cuts:
        """Return lines above the futures' values, in scaled utility with its weight, from cuts on their amounts."""
        model, points = self._batch.model, cuts.points
        if self._function.is_smooth:  # any tangent to the utility of a certainty equivalent is valid
            points = gentle_points(model.objective, points, np.ones(len(points)), reference)
        slope, at_point = model.curve.tangent_line(points, reference)
        lines = slope[:, None] * cuts.coefficients
        lines[:, -1] += at_point - slope * points
        return Cuts(model.objective.remaining[self._frontier.date] * lines, points)


def _steepness(lines: Cuts) -> np.ndarray:
    return np.abs(lines.coefficients[:, :-1]).max(axis=1, initial=TINY)


class _Gains(_Concave):
    """The risk measure's gain φ on each branch. Its two lines through 0 are all that a coherent measure needs."""

    def __init__(self, batch: Batch, probability: np.ndarray) -> None:
        super().__init__(batch, batch.branches.subproblem)
        self.excess, self._probability = batch.program.add_columns(len(probability)), probability
        batch.program.likely_basic.append(self.excess)
        count, ones = len(probability), np.ones(len(probability))
        for side in (-TINY, TINY):
            entries = np.column_stack([self._line_at(side * ones, ones)[0], -ones])
            rows = selection(np.column_stack([self.excess, self.columns]), batch.program.width, entries)
            batch.program.add_rows(rows, np.zeros(count), np.inf)

    def _line_at(self, excess: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope and the constant of each branch's tangent to the gain at some excess."""
        risk, slope, gain = self._batch.model.objective.risk, np.empty(len(excess)), np.empty(len(excess))
        assert risk is not None
        for date in np.unique(self._batch.date).tolist():
            here = self._batch.date == date
            slope[here], gain[here] = (of(excess[here], date - 1, unit[here]) for of in (risk.slope, risk.gain))
        return slope, gain - slope * excess

    def tighten(self, x: np.ndarray, reference: np.ndarray, tolerance: float, allowed: np.ndarray) -> bool:
        objective, excess = self._batch.model.objective, x[self.excess]
        if objective.is_coherent or np.isinf(allowed).any():
            return False
        unit, touching = objective.unit_of_risk(reference), excess
        while (is_steep := self._probability * self._line_at(touching, unit)[0] > _STEEPEST_GAIN).any():
            touching = np.where(is_steep, 0.8 * touching, touching)
        slope, constant = self._line_at(touching, unit)
        branches = self._above(x, slope * excess + constant, slope, allowed)
        return self._add(branches, self.excess[branches], slope[branches], constant[branches])


class NestedSubproblems(BatchProblems):
    """A batch that maximises each subproblem's nested value."""

    def __init__(self, function: CutFunction, branches: Branches) -> None:
        super().__init__(model := function.model, branches)
        batch, program = self.batch, self.program
        self._utilities = [_Utilities(batch, part) for part in model.objective.parts]
        self._functions: list[_Concave] = [*self._utilities]
        self._values, self._thresholds = (program.add_columns(len(batch.node)) for _ in range(2))
        program.likely_basic.append(self._values)
        probability, every_branch = branches.probability / batch.probability[batch.source], np.arange(len(batch.source))
        gains, has_parent = _Gains(batch, probability), batch.entry >= 0

        # Each entry of these two lists has the rows, the columns and the coefficients of some terms of the equations.
        in_values = [(np.arange(len(batch.node)), self._thresholds, 1.0), (batch.source, gains.columns, probability)]
        in_excess = [(every_branch, self._thresholds[batch.source], -1.0)]
        in_excess.append((batch.entry[has_parent], self._values[has_parent], 1.0))
        for terms in self._utilities:
            in_values.append((terms.decision[terms.branch < 0], terms.columns[terms.branch < 0], 1.0))
            in_excess.append((terms.branch[terms.branch >= 0], terms.columns[terms.branch >= 0], 1.0))
        if model.has_rewards:
            self._functions.append(rewards := _Rewards(batch))
            in_values.append((np.arange(len(batch.node)), rewards.columns, 1.0))
        self._futures = None
        if len(batch.frontier):
            self._future = frontier = function.keep_feasible(batch)
            self._futures = _Futures(function, frontier)
            self._functions.append(self._futures)
            in_excess.append((batch.frontier, self._futures.columns, 1.0))
        self._functions.append(gains)
        self._equate(self._values, in_values)
        self._equate(gains.excess, in_excess)

        self._first = np.flatnonzero(~has_parent)[np.argsort(batch.subproblem[~has_parent])]  # (subproblems,) decisions
        program.set_costs(self._values[self._first], 1.0)
        self._references = np.full(batch.count, np.nan)  # those at which the LP's lines are written

    def _equate(self, columns: np.ndarray, sums: list[tuple]) -> None:
        """Add the equations that make each of some columns equal to its sum."""
        width = self.program.width
        matrix = selection(columns[:, None], width)
        for rows, others, coefficients in sums:
            matrix -= sparse.csr_array((np.broadcast_to(coefficients, len(rows)), (rows, others)), matrix.shape)
        self.program.add_rows(matrix, 0.0, 0.0)

    def first_thresholds(self, solved: Solved) -> np.ndarray:
        """Return the threshold of each subproblem's first decision."""
        return solved.solution.x[self._thresholds[self._first]]

    def fix_first_thresholds(self, threshold: float | None) -> None:
        """Fix the threshold of every subproblem's first decision, or with None set those thresholds free."""
        lower, upper = (-np.inf, np.inf) if threshold is None else (threshold, threshold)
        self.program.set_bounds(self._thresholds[self._first], lower, upper)

    def solve(self, incoming: np.ndarray, tolerance: float) -> Solved:
        batch, program = self.batch, self.program
        incoming = np.broadcast_to(incoming, batch.incoming.shape)
        feasibility_cuts = np.zeros((batch.count, incoming.shape[1] + 1))
        program.set_bounds(batch.incoming, incoming, incoming)
        x, solved = self._guess(incoming), None
        has_lost_lines = program.drop_idle_cuts(solves=_IDLE_SOLVES, at_least=20 * len(batch.source))
        if self._move_references(x) or has_lost_lines:
            self._tighten(x, tolerance, is_a_guess=True)
        for _ in range(_ROUNDS):
            try:
                solution = self._solve_within_rules(incoming, feasibility_cuts, tolerance)
            except Halted:
                if solved is None:
                    raise
                break
            value = solution.x[self._values[self._first]] + self._hidden(solution)
            solved = self._solved(solution, value, self._references, feasibility_cuts)
            if program.halt and program.halt(True):
                break
            if not self._tighten(solution.x, tolerance):
                if not self._move_references(solution.x):
                    break
                self._tighten(solution.x, tolerance, is_a_guess=True)
        assert solved is not None
        return solved

    def _move_references(self, x: np.ndarray) -> bool:
        """Choose the references anew if they do not suit x, and say whether that happened. All lines are then gone."""
        batch, terms, curve = self.batch, self._utilities[0], self._model.curve
        if self.reference is not None:
            wanted = np.full(batch.count, self.reference)
            must_move = not np.array_equal(wanted, self._references)
        else:
            amounts = terms.amounts(x)
            parts = [
                (
                    np.where(amounts > curve.floor + NEAR_THE_FLOOR, amounts, terms.points),
                    terms.expected_weight,
                    terms.subproblem,
                )
            ]
            if self._futures is not None:
                parts.append((self._futures.points(x), batch.frontier_weight, batch.frontier_subproblem))
            wanted = self._model.references(*map(np.concatenate, zip(*parts, strict=True)))
            drift = curve.marginal(wanted, self._references)
            must_move = np.isnan(self._references).any() or ((drift > RESCALE) | (drift < 1 / RESCALE)).any()
        if must_move:
            self.program.drop_idle_cuts(solves=0, at_least=1)
            self._references = wanted
        return bool(must_move)

    def _tighten(self, x: np.ndarray, tolerance: float, is_a_guess: bool = False) -> bool:
        """Add the lines that a solution calls for, or a line for every function at a guess. Say if there were any."""
        model, periods = self._model, len(self.batch.stages)
        stake = model.objective.remaining[self.batch.period[0]] * model.curve.money_scale(self._references)
        share = tolerance / (len(self._functions) * periods)
        allowed = np.full(len(stake), -np.inf) if is_a_guess else share * stake
        has_added = False
        for each in self._functions:
            has_added |= each.tighten(x, self._references[each.subproblem], share, allowed[each.subproblem])
        return has_added
