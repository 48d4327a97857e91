"""Kelley's cutting-plane method for a lattice's stage problems.

An LP holds the stage, and one column for the expected value of the future. That value is worked out exactly in NumPy at
each of the LP's proposals, and its tangents are added to the LP until the two agree. Most of this file deals with
proposals near the utility's floor, where tangents are too steep for an LP.
"""

import numpy as np

from ...models.tolerances import REFERENCE_CLEARANCE, RESCALE, STEEP_TANGENT, STEEPEST_CUT, TINY, ZERO
from ..runtime.errors import SolverError
from ..runtime.records import join, put, take
from ..values.cut_table import Cuts, height, height_of_each
from .expected_value import Evaluation
from .search import Search
from .stage_lp import Optima

_MOST_ROUNDS = 1000
_MOST_MOVES = 20  # a problem whose reference has moved more often is going round in circles
_SAME_STATE = ZERO / 10  # proposals that are nearer than this are the same
# An LP that repeats a proposal can resolve no more. After so many repeats its problem is settled. A steep problem gets
# longer, since ever steeper tangents are still being tried.
_MOST_REPEATS, _MOST_STEEP_REPEATS = 3, 40
_OVERSHOOT, _SHORTEST_STEP = 1.2, 0.05  # steps go past the estimated optimum, since a tangent from there cuts more off
_SHARED_A_ROUND = 3
_USEFUL_FALL = 0.1  # a shared tangent is added if it removes this share of a problem's gap
_GENTLE_FALL = 0.05  # a gentle tangent must lower the LP's promise by this share of the problem's money, or by its gap
_LESS_MONEY = 0.5 ** np.arange(1, 36)  # ever smaller shares of extra money, at which gentle tangents are tried
_FAR_BELOW, _MOST_RISK_TOLERANCE = 10, 1e3  # a value so many risk tolerances below its reference needs a poorer one


class Kelley:
    """Advances a search by cutting planes. Methods take `problems` as those of `Search` do."""

    def __init__(self, search: Search) -> None:
        self._search, self._function, self._curve = search, search.function, search.model.curve
        # These have a row for each problem.
        self._tried, self._at_tried = search.guess.copy(), search.at_guess  # the state that was last evaluated
        self._proposed = np.full(search.states.shape, np.inf)  # the state after the decision that the LP last proposed
        self._repeats = np.zeros(len(search.states), int)  # how often in a row the LP has repeated that proposal
        self._moves = np.zeros(len(search.states), int)  # how often the reference has moved
        self._in_lp = np.zeros(0, int)  # the problems that the LP holds; none if the LP must be built anew
        self._rows_in_lp = 0  # how many entries of `search.rows` the LP has
        self._rounding = 0.0  # how far the latest LP may err

    def solve(self) -> None:
        """Settle every problem."""
        self.iterate(_MOST_ROUNDS)
        if len(self._search.unsettled):
            period = self._search.future.period
            raise SolverError(f"a decision of period {period} did not settle in {_MOST_ROUNDS} rounds; try a tree")

    def iterate(self, rounds: int) -> None:
        """Solve the LP, settle the problems that it proves, and add cuts to the others, at most so many times."""
        search = self._search
        for _ in range(rounds):
            if not len(problems := search.unsettled):
                return
            optima = self._solve_lp(problems)
            upper = optima.promised + search.reward(problems, optima.columns) + optima.unproved
            is_done = search.is_good_enough(problems, upper - self._rounding)
            if (is_open := ~is_done).any():
                is_done[is_open] = self._refine(problems[is_open], take(optima, is_open), upper[is_open])
            search.settle(problems[is_done], take(optima, is_done), upper[is_done], self._rounding)

    def _solve_lp(self, problems: np.ndarray) -> Optima:
        """Bring the LP up to date and solve it. Once two thirds of its problems are settled, it is built anew."""
        rows = self._search.rows
        if not len(self._in_lp) or 3 * (len(problems) + 2) < len(self._in_lp):
            self._lp, self._in_lp = self._search.lp(problems), problems
        elif self._rows_in_lp < len(rows):
            new = join(rows[self._rows_in_lp :])
            self._lp.add(np.searchsorted(self._in_lp, new.problem), new.coefficients, new.marginal)
        optima = self._lp.solve(np.searchsorted(self._in_lp, problems), self._search.bases)
        self._rows_in_lp, self._rounding = len(rows), 2 * self._lp.tolerance
        return optima

    def _refine(self, problems: np.ndarray, optima: Optima, upper: np.ndarray) -> np.ndarray:
        """Evaluate the LP's proposals, add the cuts that they call for, and say which problems are now settled."""
        search, proposed = self._search, optima.columns[:, self._search.stage.after]
        repeats = self._count_repeats(problems, proposed)
        columns = self._step_toward(problems, optima.columns)
        future = self._evaluate(problems, columns[:, search.stage.after])
        is_blocked = (future.shortfall > self._rounding) & (repeats <= _MOST_REPEATS)
        is_better = search.consider(problems, columns, future, is_blocked)

        # Find the problems whose reference no longer suits them. `ratio` is marginal utility over that at the
        # reference.
        ratio = np.minimum(self._function.slope_ratio(future.point, search.reference[problems]), STEEPEST_CUT)
        is_steep = ratio * future.steepness >= STEEP_TANGENT
        is_too_rich = is_better & (ratio < 1 / RESCALE)  # so far above the reference, all decisions look alike
        is_flattened = ratio * np.abs(future.tangent[:, :-1]).max(axis=1) > STEEPEST_CUT  # so the LP repeats itself
        is_too_poor = is_flattened & (ratio > RESCALE) & (repeats == _MOST_REPEATS - 1) & ~is_blocked & ~is_steep
        must_move = is_too_rich | is_too_poor

        # Settle the problems that are good enough, and those that can get no better.
        is_done = ~must_move & search.is_good_enough(problems, upper - self._rounding)
        is_circling = (self._moves[problems] > _MOST_MOVES) & np.isfinite(search.best[problems])
        is_exhausted = is_circling | (repeats >= np.where(is_steep, _MOST_STEEP_REPEATS, _MOST_REPEATS))
        is_done |= is_exhausted & ~is_blocked & ~must_move

        goes_on = ~is_done & ~must_move
        if goes_on.any():
            self._add_shared_tangents(problems[goes_on], proposed[goes_on], optima.promised[goes_on], upper[goes_on])
        if (plain := goes_on & ~is_blocked & ~is_steep).any():
            search.add_tangents(problems[plain], take(future.tangents, plain), share=True)
        if must_move.any():
            self._move_references(problems[must_move], take(future.tangents, must_move))
        if (steep := goes_on & ~is_blocked & is_steep).any():
            is_done[steep] = self._add_gentle_tangents(problems[steep], optima.promised[steep], upper[steep])
        return is_done

    def _count_repeats(self, problems: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        """Note the LP's proposals, and return how often in a row each has now been repeated."""
        is_repeat = np.abs(proposed - self._proposed[problems]).max(axis=1) <= _SAME_STATE
        self._proposed[problems] = proposed
        self._repeats[problems] = np.where(is_repeat, self._repeats[problems] + 1, 0)
        return self._repeats[problems]

    def _step_toward(self, problems: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        """Return the decisions to evaluate next, which lie part of the way from the best ones to the LP's proposals.

        An LP leaps from corner to corner. At a share s of the leap, the value gains about rise · s − premium · s².
        """
        search = self._search
        may_step = np.isfinite(search.best[problems]) & (self._repeats[problems] == 0)
        if search.stage.integer.any() or not may_step.any():
            return proposed
        best, at_best = search.best_columns[problems], take(search.at_best, problems)
        leap = (proposed - best)[:, search.stage.after]
        rise, premium = (at_best.tangent[:, :-1] * leap).sum(axis=1), search.future.risk_premium(at_best, leap) + TINY
        share = np.maximum(np.clip(_OVERSHOOT * rise, 0, 2 * premium) / (2 * premium), _SHORTEST_STEP)
        return np.where(may_step[:, None], best + share[:, None] * (proposed - best), proposed)

    def _evaluate(self, problems: np.ndarray, after: np.ndarray) -> Evaluation:
        """Return the expected value at some states, without working it out again for a state that has not changed."""
        if (is_new := np.abs(after - self._tried[problems]).max(axis=1) > _SAME_STATE).any():
            self._tried[problems[is_new]] = after[is_new]
            markov = self._search.markov[problems[is_new]]
            put(self._at_tried, problems[is_new], self._search.future.at(markov, after[is_new]))
        return take(self._at_tried, problems)

    def _add_shared_tangents(
        self, problems: np.ndarray, proposed: np.ndarray, promised: np.ndarray, upper: np.ndarray
    ) -> None:
        """Add the few shared tangents that are lowest at each proposal, where they remove a fair part of its gap."""
        search, (coefficients, points, markov), rows = self._search, self._search.shared, np.arange(len(problems))
        if not len(points):
            return
        factor, offset = self._function.conversion(points, search.reference[problems, None])
        heights = factor * height_of_each(coefficients, proposed) + offset  # (problems, tangents)
        is_unfit = (factor > STEEP_TANGENT) | (factor < 1 / RESCALE) | (markov != search.markov[problems, None])
        heights = np.where(is_unfit, np.inf, heights)
        gap = np.minimum(upper - search.best[problems], self._curve.money_scale(promised))
        for _ in range(_SHARED_A_ROUND):
            lowest = heights.argmin(axis=1)
            is_useful = heights[rows, lowest] < promised - _USEFUL_FALL * gap
            search.add_tangents(problems[is_useful], take(Cuts(coefficients, points), lowest[is_useful]))
            heights[rows, lowest] = np.inf

    def _add_gentle_tangents(self, problems: np.ndarray, promised: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Add a tangent from a richer state in place of each steep one, and say which problems can get no further."""
        search, curve, reference = self._search, self._curve, self._search.reference[problems]
        gentle, is_found = self._gentle_tangents(problems, promised, upper)

        # The reference may be far too rich, both for this tangent and for the LP's bound on any decision.
        is_lowest = reference <= curve.floor + REFERENCE_CLEARANCE
        risk_tolerance = np.minimum(curve.risk_tolerance(reference), _MOST_RISK_TOLERANCE)
        is_far_below = upper < reference - _FAR_BELOW * risk_tolerance
        must_move = is_far_below & ~is_lowest & (self._function.slope_ratio(gentle.points, reference) > RESCALE)
        is_ruined = is_far_below & is_lowest & np.isfinite(search.best[problems])
        is_stuck = is_ruined | (~is_found & ~must_move & (self._repeats[problems] >= _MOST_REPEATS))
        search.add_tangents(problems[~must_move & ~is_stuck], take(gentle, ~must_move & ~is_stuck))
        if must_move.any():
            self._move_references(problems[must_move], take(gentle, must_move))
        return is_stuck

    def _gentle_tangents(
        self, problems: np.ndarray, promised: np.ndarray, upper: np.ndarray
    ) -> tuple[Cuts, np.ndarray]:
        """Find the gentlest tangent that lies well below the LP's promise at each state that was last evaluated.

        Tangents are tried with ever less extra money. The second result says where one was found; elsewhere, the first
        result has the steep tangent at the state itself.
        """
        search, count = self._search, len(problems)
        reference, after = search.reference[problems], self._tried[problems]
        markov = np.tile(search.markov[problems], len(_LESS_MONEY))
        richer = search.future.at(markov, np.vstack([search.richer(after, share) for share in _LESS_MONEY])).tangents
        coefficients = self._function.converted(richer, np.tile(reference, len(_LESS_MONEY)))
        coefficients = coefficients.reshape(len(_LESS_MONEY), count, -1)
        heights = height(coefficients, after)  # (shares, problems)

        fall = np.maximum(_GENTLE_FALL * self._curve.money_scale(reference), _FAR_BELOW * (reference - promised))
        needed = promised - np.minimum(upper - search.best[problems], fall)
        # Log utility falls so slowly that only a tangent too steep for any LP may be that low. Then half will do.
        is_usable = np.abs(coefficients[..., :-1]).max(axis=2) < STEEPEST_CUT / RESCALE
        lowest_usable = np.where(is_usable, heights, np.inf).min(axis=0)
        halfway = np.where(lowest_usable < promised - 100 * self._rounding, (promised + lowest_usable) / 2, -np.inf)
        is_enough = heights <= np.where(lowest_usable <= needed, needed, np.maximum(needed, halfway))

        is_found, tangents = is_enough.any(axis=0), take(self._at_tried.tangents, problems)
        gentlest = is_enough.argmax(axis=0) * count + np.arange(count)  # (problems,) rows of `richer`
        put(tangents, is_found, take(richer, gentlest[is_found]))
        return tangents, is_found

    def _move_references(self, problems: np.ndarray, tangents: Cuts) -> None:
        self._search.move_references(problems, tangents)
        self._moves[problems] += 1
        self._in_lp, self._repeats[problems] = np.zeros(0, int), 0
