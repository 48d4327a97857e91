"""Newton's method for a lattice's stage problems, where cutting planes alone would take dozens of rounds.

Near a decision, the certainty equivalent is about g · d − ½‖R d‖², with d the step in the state after the decision. An
LP maximises that quadratic over the stage, with each square as linear segments. The LP's duals give each term's
marginal utility at the optimum, and the cut that has those marginal utilities lies above the true value everywhere.
That cut is a multiple of the LP's own last slopes, so the same duals bound the stage problem. One LP thus proves what
many tangents would. The problems that remain go to `Kelley`, with the decisions and cuts that were found here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import HyperbolicCurve
from ...models.tolerances import BOUND_ALLOWANCE, LP_TOLERANCE, NEAR_THE_FLOOR, ON_THE_FLOOR, TINY, ZERO
from ..lp.feasibility import cut_through
from ..runtime.records import put, take
from ..values.cut_table import Cuts, height
from .expected_value import Evaluation, Terms
from .search import Search
from .stage_lp import Optima, QuadraticLP

_ROUNDS = 8
_PROGRESS = 0.9  # a problem is left to cutting planes unless a step shrinks its gap to this share
_OUTWARD = np.geomspace(0.01, 1, 7)
_OFFSETS = np.r_[-_OUTWARD[::-1], 0, _OUTWARD]  # where tangents touch each square, as shares of the longest likely step
_LEAST_MARGINAL = 1e-3  # a step is never taken to leave less than this share of a term's marginal utility
_MOST_DAMPING = 30.0
_MOST_MULTIPLE = 10.0  # a cut proves nothing if its slopes are so many times the LP's, or so many times smaller

# By the utility's floor no quadratic fits. A decision there *risks ruin*, and the next step is a cautious one.
_RUINOUS_STEEPNESS = 10.0
_FIRST_CAUTION, _MORE_CAUTION, _LEAST_CAUTION = 0.5, 30.0, 1e-5  # the share of the risk tolerance, and how it falls
_LEAST_LEFT = 1e-4  # above the floor; a cautious step assumes that so much is left
_RETREATS, _KEPT_IN_A_RETREAT = 3, 0.3  # how often a ruinous step is shortened, and to what share


class _Iterates(NamedTuple):
    """The problems that are still being improved, with a row for each."""

    problems: np.ndarray  # their numbers in the search
    after: np.ndarray  # (problems, states) where the next step starts
    upper: np.ndarray  # about the most that a decision can be worth
    damping: np.ndarray  # a factor on the terms' curvature, for the value function's own curvature that the terms lack
    caution: np.ndarray  # the share of the risk tolerance that the next step uses, if `after` risks ruin


class _Quadratic(NamedTuple):
    """The function gradient · d − ½‖root @ d‖², with d the step from the centre. Each array has a row a problem."""

    centre: np.ndarray
    gradient: np.ndarray
    root: np.ndarray  # (problems, states, states)
    longest: np.ndarray  # ‖root @ d‖ for the longest likely step


class _Proposal(NamedTuple):
    """What one LP shows. Each array has a row a problem."""

    root: np.ndarray  # of the quadratic, without damping
    was_ruinous: np.ndarray  # of bool: whether the step started from a decision that risks ruin
    is_lower: np.ndarray  # of bool: whether the cut lowers the iterate's `upper`
    upper: np.ndarray  # the cut's height at the proposed decision
    proved: np.ndarray  # no decision is worth more than this; it is infinite where the LP proves nothing
    cuts: Cuts
    optima: Optima  # with the slopes and duals of the LP that would maximise the cut

    def of(self, rows: np.ndarray) -> _Proposal:
        return _Proposal._make([*(array[rows] for array in self[:-2]), take(self.cuts, rows), take(self.optima, rows)])


class Newton:
    """Advances a search by Newton steps.

    Attributes:
        damping: The damping of the first steps. Afterwards it is the median that those steps called for.
    """

    def __init__(self, search: Search, damping: float) -> None:
        assert isinstance(search.model.curve, HyperbolicCurve)
        self._search, self._future, self._curve, self.damping = search, search.future, search.model.curve, damping
        self._rounding = 0.0  # how far the latest LP may err

    def improve(self, terms: Terms | None) -> None:
        """Settle what a few steps can: from the guesses if their `terms` are given, or else from the best decisions."""
        search, problems = self._search, self._search.unsettled
        after, future = search.guess, search.at_guess
        if terms is None:
            best = search.best_columns[problems][:, search.stage.after]
            after = np.where(np.isfinite(search.best[problems])[:, None], best, search.guess[problems])
            future, terms = self._future.with_terms(search.markov[problems], after)
        ones = np.ones(len(problems))
        now = _Iterates(problems, after, np.inf * ones, self.damping * ones, _FIRST_CAUTION * ones)
        for _ in range(_ROUNDS):
            proposal = self._propose(now, future, terms)
            if not (goes_on := ~self._settle(now.problems, proposal)).any():  # the LP may prove the best decisions
                return
            if not goes_on.all():
                now, future, proposal = take(now, goes_on), take(future, goes_on), proposal.of(goes_on)

            gap = now.upper - search.best[now.problems]
            now, future, terms = self._step(now, future, proposal)
            goes_on = ~self._settle(now.problems, proposal)  # or it may prove its own proposals
            if (is_useful := goes_on & proposal.is_lower).any():
                search.add_tangents(now.problems[is_useful], take(proposal.cuts, is_useful), share=True)

            has_progressed = now.upper - search.best[now.problems] <= _PROGRESS * gap
            goes_on &= np.where(self._risks_ruin(future, terms), now.caution > _LEAST_CAUTION, has_progressed)
            goes_on &= ~search.is_good_enough(now.problems, now.upper)
            if not goes_on.any():
                return
            if not goes_on.all():
                now, future, terms = take(now, goes_on), take(future, goes_on), take(terms, goes_on)

    def _propose(self, now: _Iterates, future: Evaluation, terms: Terms) -> _Proposal:
        """Maximise the quadratic at each iterate by one LP, and turn the LP's duals into a cut and a bound."""
        search, gradient, is_ruinous = self._search, future.tangent[:, :-1], self._risks_ruin(future, terms)
        tolerance = self._curve.risk_tolerance(terms.points)  # (problems, terms)
        mean_tolerance = (terms.prices * tolerance).sum(axis=1)
        quadratic = self._quadratic(now, future, self._root(terms.prices / tolerance, terms, gradient, mean_tolerance))
        if is_ruinous.any():
            put(quadratic, is_ruinous, self._cautious_quadratic(take(now, is_ruinous)))

        scale = np.sqrt(now.damping)[:, None]
        damped, offsets = scale[..., None] * quadratic.root, np.outer(quadratic.longest, _OFFSETS)
        lp = QuadraticLP(search.stage, search.states[now.problems], *quadratic[:2], damped, offsets)
        rows = search.rows_of(now.problems)
        lp.add_feasibility_cuts(rows.problem[~rows.on_future], rows.coefficients[~rows.on_future])
        optima, square_slopes = lp.solve(search.bases)
        self._rounding = 2 * lp.tolerance

        # Take the step at which the undamped quadratic has the slopes that the LP ended on. Over that step, a term's
        # marginal utility changes by −(its change in amount) / (its risk tolerance), relative to the mean's.
        step = np.linalg.solve(quadratic.root, (scale * square_slopes)[..., None])[..., 0]
        of_the_mean = (gradient * step).sum(axis=1) / mean_tolerance
        marginal = 1 + of_the_mean[:, None] - self._future.changes(step, terms.own_slopes) / tolerance
        cuts = self._cuts(now.after, terms, np.maximum(marginal, _LEAST_MARGINAL))
        upper = height(cuts.coefficients, optima.columns[:, search.stage.after])
        is_lower = ~is_ruinous & (marginal.min(axis=1) > _LEAST_MARGINAL) & (upper < now.upper)

        last_slopes = quadratic.gradient - (square_slopes[:, None] @ damped)[:, 0]
        optima, unproved = self._as_optima_of(cuts, optima, last_slopes)
        return _Proposal(quadratic.root, is_ruinous, is_lower, upper, upper + unproved, cuts, optima)

    def _as_optima_of(self, cuts: Cuts, optima: Optima, last_slopes: np.ndarray) -> tuple[Optima, np.ndarray]:
        """Restate the LP's optima as those of maximising the cuts, and return how much higher each cut could rise.

        The LP's solution also maximises the linear function that has the quadratic's `last_slopes`. If a cut's slopes
        are a multiple of those, that multiple of the duals proves the solution best for the cut. Otherwise the possible
        rise is infinite.
        """
        slopes, after = cuts.coefficients[:, :-1], optima.columns[:, self._search.stage.after]
        multiple = (slopes * last_slopes).sum(axis=1) / np.maximum((last_slopes**2).sum(axis=1), TINY)
        mismatch = np.abs(slopes - multiple[:, None] * last_slopes).max(axis=1)
        is_proof = (mismatch <= LP_TOLERANCE) & (multiple > 1 / _MOST_MULTIPLE) & (multiple < _MOST_MULTIPLE)
        unproved = multiple * optima.unproved + 2 * mismatch * np.abs(after).sum(axis=1)
        optima = optima._replace(slopes=multiple[:, None] * optima.slopes, duals=multiple[:, None] * optima.duals)
        return optima, np.where(is_proof, unproved, np.inf)

    def _settle(self, problems: np.ndarray, proposal: _Proposal) -> np.ndarray:
        """Settle the problems whose best decision is near enough to what is proved, and say which those are."""
        is_done = self._search.is_good_enough(problems, proposal.proved - self._rounding)
        if is_done.any():
            optima = take(proposal.optima, is_done)
            self._search.settle(problems[is_done], optima, proposal.proved[is_done], self._rounding)
        return is_done

    def _step(self, now: _Iterates, future: Evaluation, proposal: _Proposal) -> tuple[_Iterates, Evaluation, Terms]:
        """Move to the proposed decisions.

        The new damping is the curvature that was seen over that which was foreseen.
        """
        after, reached, terms = self._evaluate(now.problems, proposal.optima.columns.copy())
        step = after - now.after
        seen = ((future.tangent - reached.tangent)[:, :-1] * step).sum(axis=1)
        foreseen = ((proposal.root @ step[..., None]) ** 2).sum(axis=(1, 2))
        is_ruinous = proposal.was_ruinous | self._risks_ruin(reached, terms)
        damping = np.where(is_ruinous, 1, np.clip(seen / (foreseen + TINY), 1, _MOST_DAMPING))
        if np.isinf(now.upper).all() and (has_moved := foreseen > ZERO).any():  # these were the first steps
            self.damping = float(np.sort(damping[has_moved])[has_moved.sum() // 2])
        caution = np.where(proposal.was_ruinous, now.caution / _MORE_CAUTION, now.caution)
        upper = np.where(proposal.is_lower, proposal.upper, now.upper)
        return _Iterates(now.problems, after, upper, damping, caution), reached, terms

    def _evaluate(self, problems: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, Evaluation, Terms]:
        """Evaluate decisions and offer them to the search.

        One that risks ruin first retreats toward the best so far.
        """
        search, after, markov = self._search, self._search.stage.after, self._search.markov[problems]
        future, terms = self._future.with_terms(markov, columns[:, after])
        for _ in range(_RETREATS):
            if not (back := self._risks_ruin(future, terms) & np.isfinite(search.best[problems])).any():
                break
            best = search.best_columns[problems[back]]
            columns[back] = _KEPT_IN_A_RETREAT * columns[back] + (1 - _KEPT_IN_A_RETREAT) * best
            nearer_future, nearer_terms = self._future.with_terms(markov[back], columns[back][:, after])
            put(future, back, nearer_future)
            put(terms, back, nearer_terms)
        search.consider(problems, columns, future, blocked=future.shortfall > BOUND_ALLOWANCE)
        return columns[:, after], future, terms

    def _risks_ruin(self, future: Evaluation, terms: Terms) -> np.ndarray:
        is_on_the_floor = terms.points.min(axis=1) < self._curve.floor + NEAR_THE_FLOOR
        return is_on_the_floor | (future.steepness > _RUINOUS_STEEPNESS)

    def _quadratic(self, now: _Iterates, future: Evaluation, root: np.ndarray) -> _Quadratic:
        """Return the second-order expansion at each iterate.

        The length of a step d is ‖root @ d‖. A step is unlikely to move more than half of all money, or to have a
        squared length above the risk tolerance. And since a step gains at least half its squared length, the gap limits
        it too.
        """
        typical_length = np.linalg.norm(root, axis=(1, 2))  # of a step of √states in a typical direction
        length_of_all_money = typical_length * np.abs(now.after).sum(axis=1) / np.sqrt(root.shape[1])
        gap = np.maximum(now.upper - self._search.best[now.problems], 0)
        squared_length = np.minimum(2 * gap, self._curve.risk_tolerance(future.point))
        longest = np.minimum(length_of_all_money / 2, np.sqrt(squared_length))
        return _Quadratic(now.after.copy(), future.tangent[:, :-1].copy(), root, longest)

    def _cautious_quadratic(self, now: _Iterates) -> _Quadratic:
        """Return mean − variance / (2 × a share of the risk tolerance), with the slopes of a much richer state."""
        richer, terms = self._future.with_terms(self._search.markov[now.problems], self._search.richer(now.after, 0.5))
        left = np.maximum(height(richer.tangent, now.after), self._curve.floor + _LEAST_LEFT)
        tolerance = now.caution * self._curve.risk_tolerance(left)
        mean = self._future.gradient(terms.weights, terms.own_slopes)
        root = self._root(terms.weights / tolerance[:, None], terms, mean, tolerance)
        return _Quadratic(0 * now.after, mean, root, longest=3 * np.sqrt(tolerance))

    def _cuts(self, after: np.ndarray, terms: Terms, marginal: np.ndarray) -> Cuts:
        """Return the tangents to the certainty equivalent at which each term's marginal utility has this multiple."""
        points = np.maximum(self._curve.amount_at(marginal, terms.points), self._curve.floor + ON_THE_FLOOR)
        amount, point, prices = self._search.function.mean(terms.amounts, points, terms.weights)
        return Cuts(cut_through(after, amount, self._future.gradient(prices, terms.own_slopes)), point)

    def _root(self, weights: np.ndarray, terms: Terms, mean: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor R of minus the Hessian.

        With s for each term's slopes, RᵀR = Σ weight × s sᵀ − mean meanᵀ / tolerance.
        """
        products = self._future.outer_products(weights, terms.own_slopes)
        hessian = products - mean[:, :, None] * (mean / tolerance[:, None])[:, None]
        # The Hessian is singular, so a ridge is added that outweighs the rounding of the subtraction.
        ridge = 1e-10 * np.trace(hessian, axis1=1, axis2=2) + 1e-13 * np.trace(products, axis1=1, axis2=2) + 1e-16
        return np.linalg.cholesky(hessian + ridge[:, None, None] * np.eye(mean.shape[1])).swapaxes(1, 2)
