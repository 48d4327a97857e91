"""Newton's method for a lattice's stage problems, where cutting planes alone would take dozens of rounds.

Near a decision the certainty equivalent is about g·d − ½‖R·d‖², with d the step from it. An LP maximises that over
the stage, with each square as segments. Its duals give each outcome's marginal utility at the optimum, and the cut
that has those marginal utilities lies above the true value everywhere. So one cut proves what many tangents would.
That cut is a multiple of the LP's own last slopes, so the same duals bound the stage problem. What is left goes to
`Kelley`, with these decisions and cuts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import HyperbolicCurve
from ..runtime.records import put, take
from ..values.cut_table import Cuts, height
from ..values.value_function import cut_through
from .expected_value import Evaluation, Terms
from .search import Search
from .stage_lp import Optima, QuadraticLP

_ROUNDS = 8
_MATCH = 1e-9  # between slopes, as fine as the LP's own tolerance
# Where tangents touch each square, as shares of the longest likely step.
_OUTWARD = np.geomspace(0.01, 1, 7)
_OFFSETS = np.r_[-_OUTWARD[::-1], 0, _OUTWARD]
_STEEP = 10.0  # beyond this `steepness`, the utility's floor is so near that no quadratic fits
_LEAST_MARGINAL = 1e-3  # as a share of what it was before a step


class _Iterates(NamedTuple):
    """A row for each problem that is not settled."""

    which: np.ndarray  # its number in the search
    after: np.ndarray  # (problems, states) where the next step starts
    upper: np.ndarray  # about the most that a decision can be worth
    damping: np.ndarray  # the terms lack the value function's own bend, so this multiplies theirs
    caution: np.ndarray  # the share of the risk tolerance to use, if `after` risks ruin


class _Quadratic(NamedTuple):
    """gradient·d − ½‖root·d‖², with d the step from the centre. Each array has a row a problem."""

    centre: np.ndarray
    gradient: np.ndarray
    root: np.ndarray  # (problems, states, states)
    longest: np.ndarray  # ‖root·d‖ of the longest likely step


class _Proposal(NamedTuple):
    """What one LP shows. Each array has a row a problem."""

    root: np.ndarray
    ruinous: np.ndarray  # of bool: whether the step started by the utility's floor
    is_lower: np.ndarray  # of bool: whether the cut lowers the iterate's `upper`
    upper: np.ndarray  # the cut's height at the decision
    proved: np.ndarray  # no decision is worth more; infinite where the LP does not prove that
    cuts: Cuts
    optima: Optima  # with the slopes and duals of the LP that would maximise the cut

    def of(self, rows: np.ndarray) -> _Proposal:
        return _Proposal._make([*(array[rows] for array in self[:-2]), take(self.cuts, rows), take(self.optima, rows)])


class Newton:
    def __init__(self, search: Search, damping: float) -> None:
        """`damping` is for the first steps. Afterwards it is the median that they called for."""
        assert isinstance(search.curve, HyperbolicCurve)
        self._search, self._curve, self.damping = search, search.curve, damping
        self._rounding = 0.0  # by which the latest LP may err

    def improve(self, terms: Terms | None) -> None:
        """Settle what it can, from the guess if its `terms` are given, and else from the best decisions so far."""
        search, which = self._search, self._search.unsettled
        after, future = search.guess, search.at_guess
        if terms is None:
            best = search.best_columns[which][:, search.stage.after]
            after = np.where(np.isfinite(search.best[which])[:, None], best, search.guess[which])
            future, terms = search.future.with_terms(after)
        ones = np.ones(len(which))
        now = _Iterates(which, after, np.inf * ones, self.damping * ones, 0.5 * ones)
        for _ in range(_ROUNDS):
            proposal = self._propose(now, future, terms)
            if not (going := ~self._settle(now.which, proposal)).all():
                if not going.any():
                    return
                now, future, proposal = take(now, going), take(future, going), proposal.of(going)
            excess = now.upper - search.best[now.which]
            now, future, terms = self._step(now, future, proposal)
            going = ~self._settle(now.which, proposal)
            if (useful := going & proposal.is_lower).any():
                search.add_tangents(now.which[useful], take(proposal.cuts, useful), share=True)
            progress = now.upper - search.best[now.which] <= 0.9 * excess
            going &= np.where(self._is_ruinous(future, terms), now.caution > 1e-5, progress)
            if not (going := going & ~search.is_near(now.which, now.upper)).any():
                return
            if not going.all():
                now, future, terms = take(now, going), take(future, going), take(terms, going)

    def _propose(self, now: _Iterates, future: Evaluation, terms: Terms) -> _Proposal:
        search, ruinous = self._search, self._is_ruinous(future, terms)
        tolerance = self._curve.risk_tolerance(terms.points)  # (problems, terms)
        mean_tolerance = (terms.prices * tolerance).sum(axis=1)
        root = self._root(terms.prices / tolerance, terms, future.tangent[:, :-1], mean_tolerance)
        model = self._quadratic(now, future, root)
        if ruinous.any():
            put(model, ruinous, self._cautious(take(now, ruinous)))
        scale = np.sqrt(now.damping)[:, None]
        damped, offsets = scale[..., None] * model.root, np.outer(model.longest, _OFFSETS)
        lp = QuadraticLP(search.stage, search.states[now.which], model.centre, model.gradient, damped, offsets)
        lp.add_feasibility_cuts(*search.rows_of(now.which, on_future=False)[:2])
        optima, slopes = lp.solve()
        self._rounding = 2 * lp.tolerance

        # Each term's marginal utility where the undamped quadratic has the slopes that the LP ended on.
        step = np.linalg.solve(model.root, (scale * slopes)[..., None])[..., 0]
        in_the_mean = (future.tangent[:, :-1] * step).sum(axis=1) / mean_tolerance
        marginal = 1 + in_the_mean[:, None] - search.future.changes(step, terms.future_slopes) / tolerance
        cuts = self._cuts(now.after, terms, np.maximum(marginal, _LEAST_MARGINAL))
        after = optima.columns[:, search.stage.after]
        upper = height(cuts.coefficients, after)
        is_lower = ~ruinous & (marginal.min(axis=1) > _LEAST_MARGINAL) & (upper < now.upper)

        # The LP's solution also maximises its last slopes. If the cut has a multiple of those, the duals prove it.
        in_lp, in_cut = model.gradient - (slopes[:, None] @ damped)[:, 0], cuts.coefficients[:, :-1]
        multiple = (in_cut * in_lp).sum(axis=1) / np.maximum((in_lp**2).sum(axis=1), 1e-300)
        mismatch = np.abs(in_cut - multiple[:, None] * in_lp).max(axis=1)
        is_proof = (mismatch <= _MATCH) & (multiple > 0.1) & (multiple < 10)
        unproved = multiple * optima.unproved + 2 * mismatch * np.abs(after).sum(axis=1)
        optima = optima._replace(slopes=multiple[:, None] * optima.slopes, duals=multiple[:, None] * optima.duals)
        proved = np.where(is_proof, upper + unproved, np.inf)
        return _Proposal(model.root, ruinous, is_lower, upper, proved, cuts, optima)

    def _settle(self, which: np.ndarray, proposal: _Proposal) -> np.ndarray:
        """Returns where the best decision is near enough to what is proved."""
        settled = self._search.is_near(which, proposal.proved - self._rounding)
        if settled.any():
            self._search.settle(
                which[settled], take(proposal.optima, settled), proposal.proved[settled], self._rounding
            )
        return settled

    def _step(self, now: _Iterates, future: Evaluation, proposal: _Proposal) -> tuple[_Iterates, Evaluation, Terms]:
        after, reached, terms = self._arrive(now.which, proposal.optima.columns.copy())
        step, ruinous = after - now.after, proposal.ruinous
        seen = ((future.tangent - reached.tangent)[:, :-1] * step).sum(axis=1)
        foreseen = ((proposal.root @ step[..., None]) ** 2).sum(axis=(1, 2))
        damping = np.where(ruinous | self._is_ruinous(reached, terms), 1, np.clip(seen / (foreseen + 1e-300), 1, 30))
        if np.isinf(now.upper).all() and (moved := foreseen > 1e-12).any():
            self.damping = float(np.sort(damping[moved])[moved.sum() // 2])
        caution = np.where(ruinous, now.caution / 30, now.caution)
        upper = np.where(proposal.is_lower, proposal.upper, now.upper)
        return _Iterates(now.which, after, upper, damping, caution), reached, terms

    def _arrive(self, which: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, Evaluation, Terms]:
        """Value decisions. Those that risk ruin are first moved back toward the best so far."""
        search = self._search
        future, terms = search.future.with_terms(columns[:, search.stage.after])
        for _ in range(3):
            if not (back := self._is_ruinous(future, terms) & np.isfinite(search.best[which])).any():
                break
            columns[back] = 0.3 * columns[back] + 0.7 * search.best_columns[which[back]]
            nearer_future, nearer_terms = search.future.with_terms(columns[back][:, search.stage.after])
            put(future, back, nearer_future)
            put(terms, back, nearer_terms)
        search.consider(which, columns, future, blocked=future.shortfall > 2e-9)
        return columns[:, search.stage.after], future, terms

    def _is_ruinous(self, future: Evaluation, terms: Terms) -> np.ndarray:
        return (future.steepness > _STEEP) | (terms.points.min(axis=1) < self._curve.floor + 1e-9)

    def _quadratic(self, now: _Iterates, future: Evaluation, root: np.ndarray) -> _Quadratic:
        all_money = np.linalg.norm(root, axis=(1, 2)) * np.abs(now.after).sum(axis=1) / np.sqrt(root.shape[1])
        excess = np.maximum(now.upper - self._search.best[now.which], 0)  # a step gains at least ½‖root·d‖²
        longest = np.minimum(all_money / 2, np.sqrt(np.minimum(2 * excess, self._curve.risk_tolerance(future.point))))
        return _Quadratic(now.after.copy(), future.tangent[:, :-1].copy(), root, longest)

    def _cautious(self, now: _Iterates) -> _Quadratic:
        """Mean less variance, as a richer state has them, at a share of the risk tolerance that seems to be left."""
        search, weights = self._search, self._search.future.weights
        richer, terms = search.future.with_terms(search.with_more_cash(now.after, 0.5))
        left = np.maximum(height(richer.tangent, now.after), self._curve.floor + 1e-4)
        tolerance = now.caution * self._curve.risk_tolerance(left)
        mean = search.future.gradient(np.broadcast_to(weights, terms.prices.shape), terms.future_slopes)
        root = self._root(weights / tolerance[:, None], terms, mean, tolerance)
        return _Quadratic(0 * now.after, mean, root, 3 * np.sqrt(tolerance))

    def _cuts(self, after: np.ndarray, terms: Terms, marginal: np.ndarray) -> Cuts:
        """Tangents to the certainty equivalent, where each term has this multiple of its marginal utility."""
        points = np.maximum(self._curve.wealth_at(marginal, terms.points), self._curve.floor + 1e-12)
        amount, point, prices = self._search.function.mean(terms.amounts, points, self._search.future.weights)
        return Cuts(cut_through(after, amount, self._search.future.gradient(prices, terms.future_slopes)), point)

    def _root(self, weights: np.ndarray, terms: Terms, mean: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        """R with RᵀR = Σ weight · slopes · slopesᵀ − mean · meanᵀ / tolerance, by Cholesky, with a small ridge."""
        products = self._search.future.products(weights, terms.future_slopes)
        hessian = products - mean[:, :, None] * (mean / tolerance[:, None])[:, None]
        ridge = 1e-10 * np.trace(hessian, axis1=1, axis2=2) + 1e-13 * np.trace(products, axis1=1, axis2=2) + 1e-16
        return np.linalg.cholesky(hessian + ridge[:, None, None] * np.eye(mean.shape[1])).swapaxes(1, 2)
