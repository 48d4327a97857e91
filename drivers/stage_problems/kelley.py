"""Kelley's cutting planes for one date of a lattice, from many states at once.

An LP holds the stage, and one column for the expected value of the future. That value is worked out exactly in NumPy,
and its tangents are added until the two agree.
"""

import numpy as np

from ...models.curves import CLEARANCE
from ..runtime.errors import SolverError
from ..runtime.records import join, put, take
from ..values.cut_table import Cuts, height, height_of_each
from ..values.cuts import RESCALE
from .expected_value import Evaluation
from .search import TOO_STEEP, WALL, Search
from .stage_lp import Optima

_ROUNDS, _MOST_MOVES = 1000, 20
_SHARED_A_ROUND = 3
_OVERSHOOT = 1.2  # of the best step, since a tangent from beyond it cuts more off


class Kelley:
    """Finishes a search. Methods take `which` as its methods do."""

    def __init__(self, search: Search) -> None:
        self._search, self._function = search, search.function
        self._curve, self._after = search.curve, search.stage.after
        # By problem: the state after trading that was last valued, and the one that the LP last proposed.
        self._tried, self._at_tried = search.guess.copy(), search.at_guess
        self._proposed = np.full(search.states.shape, np.inf)
        self._repeats = np.zeros(len(search.states), int)  # of that proposal: the LP can then resolve no more
        self._moves = np.zeros(len(search.states), int)  # of the anchor, each of which drops the tangents so far
        self._in_lp = np.zeros(0, int)  # the problems that the LP holds; none if it must be built anew
        self._rows_in_lp = 0  # entries of the search's list
        self._rounding = 0.0  # by which the latest LP may err

    def solve(self) -> None:
        self.iterate(_ROUNDS)
        if len(self._search.unsettled):
            raise SolverError(
                f"a decision of period {self._search.period} did not settle in {_ROUNDS} rounds; try a tree"
            )

    def iterate(self, rounds: int) -> None:
        search = self._search
        for _ in range(rounds):
            if not len(which := search.unsettled):
                return
            optima = self._solve_lp(which)
            upper = optima.promised + search.reward(which, optima.columns) + optima.unproved
            settled = search.is_near(which, upper - self._rounding)
            if (open_ := ~settled).any():
                settled[open_] = self._refine(which[open_], take(optima, open_), upper[open_])
            search.settle(which[settled], take(optima, settled), upper[settled], self._rounding)

    def _solve_lp(self, which: np.ndarray) -> Optima:
        """Settled problems only slow the LP down, so it is built anew without them once they are most of it."""
        rows = self._search.rows
        if not len(self._in_lp) or 3 * len(which) + 6 < len(self._in_lp):
            self._lp, self._in_lp = self._search.lp(which), which
        elif self._rows_in_lp < len(rows):
            new = join(rows[self._rows_in_lp :])
            self._lp.add(np.searchsorted(self._in_lp, new.problem), new.coefficients, new.on_future)
        optima, self._rows_in_lp = self._lp.solve(np.searchsorted(self._in_lp, which)), len(rows)
        self._rounding = 2 * self._lp.tolerance
        return optima

    def _refine(self, which: np.ndarray, optima: Optima, upper: np.ndarray) -> np.ndarray:
        """Value what the LP proposes, and add what it missed. Returns whether each problem is settled."""
        search, proposed = self._search, optima.columns[:, self._after]
        as_before = np.abs(proposed - self._proposed[which]).max(axis=1) <= 1e-13
        repeats = np.where(as_before, self._repeats[which] + 1, 0)
        self._proposed[which], self._repeats[which] = proposed, repeats
        columns = self._toward(which, optima.columns)
        future = self._value(which, columns[:, self._after])
        blocked = (future.shortfall > self._rounding) & (repeats < 4)
        better = search.consider(which, columns, future, blocked)

        ratio = np.minimum(self._function.slope_ratio(future.point, search.anchor[which]), WALL)
        too_rich = better & (ratio < 1 / RESCALE)  # so far above the anchor, the LP cannot tell decisions apart
        # Far below the anchor, a tangent may be too steep to be added whole, and the LP then proposes the same again.
        is_wall = ratio * np.abs(future.tangent[:, :-1]).max(axis=1) > WALL
        too_poor = is_wall & (ratio > RESCALE) & (repeats == 2) & ~blocked & (ratio * future.steepness < TOO_STEEP)
        astray = too_rich | too_poor
        settled = ~astray & search.is_near(which, upper - self._rounding)
        unsettled, steep = ~(blocked | astray | settled), ratio * future.steepness >= TOO_STEEP
        circling = (self._moves[which] > _MOST_MOVES) & np.isfinite(search.best[which])
        settled |= unsettled & (circling | (repeats >= np.where(steep, 40, 3)))
        plain, steep = unsettled & ~settled & ~steep, unsettled & ~settled & steep

        if (wanting := ~settled & ~astray).any():
            self._add_shared_tangents(which[wanting], proposed[wanting], optima.promised[wanting], upper[wanting])
        if plain.any():
            search.add_tangents(which[plain], take(future.tangents, plain), share=True)
        if astray.any():
            self._move_anchors(which[astray], take(future.tangents, astray))
        if steep.any():
            settled[steep] = self._add_gentle_tangents(which[steep], optima.promised[steep], upper[steep])
        return settled

    def _toward(self, which: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        """Decisions to value next. An LP leaps to corners, so these go only part of the way from the best so far."""
        search = self._search
        stepping = np.isfinite(search.best[which]) & (self._repeats[which] == 0) & (not search.stage.integer.any())
        if not stepping.any():
            return proposed
        best, at_best = search.best_columns[which], take(search.at_best, which)
        step = (proposed - best)[:, self._after]
        rise, bend = (at_best.tangent[:, :-1] * step).sum(axis=1), search.future.bend(at_best, step) + 1e-300
        share = np.maximum(np.clip(_OVERSHOOT * rise, 0, 2 * bend) / (2 * bend), 0.05)
        return np.where(stepping[:, None], best + share[:, None] * (proposed - best), proposed)

    def _value(self, which: np.ndarray, after: np.ndarray) -> Evaluation:
        if (new := np.abs(after - self._tried[which]).max(axis=1) > 1e-13).any():
            self._tried[which[new]] = after[new]
            put(self._at_tried, which[new], self._search.future.at(after[new]))
        return take(self._at_tried, which)

    def _add_shared_tangents(
        self, which: np.ndarray, after: np.ndarray, promised: np.ndarray, upper: np.ndarray
    ) -> None:
        """For each proposal, the few lowest there, if they take a fair part of its excess away."""
        (coefficients, points), search, each = self._search.shared, self._search, np.arange(len(which))
        if not len(points):
            return
        factor, offset = self._function.conversion(points, search.anchor[which, None])
        heights = factor * height_of_each(coefficients, after) + offset  # (problems, tangents)
        heights = np.where((factor > TOO_STEEP) | (factor < 1 / RESCALE), np.inf, heights)
        wanted = promised - 0.1 * np.minimum(upper - search.best[which], self._curve.money_scale(promised))
        for _ in range(_SHARED_A_ROUND):
            lowest = heights.argmin(axis=1)
            useful, heights[each, lowest] = heights[each, lowest] < wanted, np.inf
            search.add_tangents(which[useful], take(search.shared, lowest[useful]))

    def _add_gentle_tangents(self, which: np.ndarray, promised: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """With ever less extra cash, until one is well below what the LP promised. Returns where none can be added."""
        search, curve = self._search, self._curve
        anchor, after = search.anchor[which], self._tried[which]
        fall = np.maximum(0.05 * curve.money_scale(anchor), 10 * (anchor - promised))
        needed = promised - np.minimum(upper - search.best[which], fall)
        shares = 0.5 ** np.arange(1, 36)
        richer = search.future.at(np.vstack([search.with_more_cash(after, share) for share in shares])).tangents
        coefficients = self._function.converted(richer, np.tile(anchor, len(shares)))
        coefficients = coefficients.reshape(len(shares), len(which), -1)
        heights = height(coefficients, after)  # (shares, problems)
        # Log utility falls so slowly that only a tangent beyond any LP's reach may be that low. Then half will do.
        usable = np.abs(coefficients[..., :-1]).max(axis=2) < WALL / 100
        lowest_usable = np.where(usable, heights, np.inf).min(axis=0)
        halfway = np.where(lowest_usable < promised - 100 * self._rounding, (promised + lowest_usable) / 2, -np.inf)
        enough = heights <= np.where(lowest_usable <= needed, needed, np.maximum(needed, halfway))
        found, gentle = enough.any(axis=0), take(self._at_tried.tangents, which)
        first_enough = enough.argmax(axis=0) * len(which) + np.arange(len(which))  # (problems,) rows of `richer`
        put(gentle, found, take(richer, first_enough[found]))

        # The anchor may be far too rich, both for this tangent and for the LP's bound on any decision.
        can_fall = (anchor > curve.floor + CLEARANCE) & (self._function.slope_ratio(gentle.points, anchor) > RESCALE)
        far_below = upper < anchor - 10 * np.minimum(curve.risk_tolerance(anchor), 1e3)
        too_rich, on_floor = can_fall & far_below, far_below & (anchor <= curve.floor + CLEARANCE)
        out_of_tangents = ~found & ~too_rich & (self._repeats[which] >= 3)
        stuck = (on_floor & np.isfinite(search.best[which])) | out_of_tangents
        search.add_tangents(which[~too_rich & ~stuck], take(gentle, ~too_rich & ~stuck))
        if too_rich.any():
            self._move_anchors(which[too_rich], take(gentle, too_rich))
        return stuck

    def _move_anchors(self, which: np.ndarray, tangents: Cuts) -> None:
        self._search.move_anchors(which, tangents)
        self._moves[which] += 1
        self._in_lp, self._repeats[which] = np.zeros(0, int), 0
