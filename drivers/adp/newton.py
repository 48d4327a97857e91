"""Newton's method for a lattice's stage problems, where cutting planes alone would take dozens of rounds.

Near a decision the certainty equivalent is about g·d − ½‖R·d‖², with d the step from it. An LP maximises that over
the stage, with each square as segments. Its duals give each outcome's marginal utility at the optimum, and the cut
that has those marginal utilities lies above the true value everywhere. So one cut proves what many tangents would.
Nothing here is trusted: `Kelley` makes the proof, from these decisions and cuts.
"""

from typing import NamedTuple

import numpy as np

from ...models.curves import HyperbolicCurve
from .cut_table import Cuts, height
from .expected_value import Evaluation, Terms
from .records import put, take
from .search import Search
from .value_function import cut_through

_ROUNDS = 8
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


class Newton:
    def __init__(self, search: Search) -> None:
        assert isinstance(search.curve, HyperbolicCurve)
        self._search, self._curve = search, search.curve

    def improve(self, which: np.ndarray) -> None:
        """The decisions and cuts of these problems of the search, from the best so far or else from its guess."""
        search, ones = self._search, np.ones(len(which))
        best = search.best_columns[which][:, search.stage.after]
        after = np.where(np.isfinite(search.best[which])[:, None], best, search.guess[which])
        now, (future, terms) = _Iterates(which, after, np.inf * ones, ones, 0.5 * ones), search.future.with_terms(after)
        for _ in range(_ROUNDS):
            excess = now.upper - search.best[now.which]
            now, future, terms = self._step(now, future, terms)
            progress = now.upper - search.best[now.which] <= 0.9 * excess
            hopeful = np.where(self._is_ruinous(future, terms), now.caution > 1e-5, progress)
            if not (going := hopeful & ~search.is_near(now.which, now.upper)).any():
                return
            now, future, terms = take(now, going), take(future, going), take(terms, going)

    def _step(self, now: _Iterates, future: Evaluation, terms: Terms) -> tuple[_Iterates, Evaluation, Terms]:
        search, risks, ruinous = self._search, self._risks(terms), self._is_ruinous(future, terms)
        model = self._quadratic(now, future, terms, risks)
        if ruinous.any():
            put(model, ruinous, self._cautious(take(now, ruinous)))
        scale = np.sqrt(now.damping)[:, None]
        columns, slopes = search.lp(now.which, on_future=False).solve_quadratic(
            model.centre, model.gradient, scale[..., None] * model.root, np.outer(model.longest, _OFFSETS)
        )

        # Each term's marginal utility where the undamped quadratic has the slopes that the LP ended on.
        marginal = 1 - (risks @ np.linalg.solve(model.root, (scale * slopes)[..., None]))[..., 0]
        cuts = self._cuts(now.after, terms, np.maximum(marginal, _LEAST_MARGINAL))
        upper = height(cuts.coefficients, columns[:, search.stage.after])
        lower = ~ruinous & (marginal.min(axis=1) > _LEAST_MARGINAL) & (upper < now.upper)
        search.add_tangents(now.which[lower], take(cuts, lower), share=True)

        after, reached, terms = self._arrive(now.which, columns)
        step = after - now.after
        seen = ((future.tangent - reached.tangent)[:, :-1] * step).sum(axis=1)
        foreseen = ((model.root @ step[..., None]) ** 2).sum(axis=(1, 2))
        damping = np.where(ruinous | self._is_ruinous(reached, terms), 1, np.clip(seen / (foreseen + 1e-300), 1, 30))
        caution = np.where(ruinous, now.caution / 30, now.caution)
        return _Iterates(now.which, after, np.where(lower, upper, now.upper), damping, caution), reached, terms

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

    def _risks(self, terms: Terms) -> np.ndarray:
        """(problems, terms, states): the rate at which a step lowers the logarithm of each term's price."""
        tolerance = self._curve.risk_tolerance(terms.points)
        gradient = terms.prices[:, None] @ terms.slopes  # (problems, 1, states)
        mean_tolerance = (terms.prices * tolerance).sum(axis=1)  # (problems,)
        mean = gradient / mean_tolerance[:, None, None]
        return terms.slopes / tolerance[..., None] - mean

    def _quadratic(self, now: _Iterates, future: Evaluation, terms: Terms, risks: np.ndarray) -> _Quadratic:
        root = _root(risks, terms.prices * self._curve.risk_tolerance(terms.points))
        all_money = np.linalg.norm(root, axis=(1, 2)) * np.abs(now.after).sum(axis=1) / np.sqrt(root.shape[1])
        excess = np.maximum(now.upper - self._search.best[now.which], 0)  # a step gains at least ½‖root·d‖²
        longest = np.minimum(all_money / 2, np.sqrt(np.minimum(2 * excess, self._curve.risk_tolerance(future.point))))
        return _Quadratic(now.after.copy(), future.tangent[:, :-1].copy(), root, longest)

    def _cautious(self, now: _Iterates) -> _Quadratic:
        """Mean less variance, as a richer state has them, at a share of the risk tolerance that seems to be left."""
        search, weights = self._search, self._search.future.weights
        richer, terms = search.future.with_terms(search.with_more_cash(now.after, 0.5))
        left = np.maximum(height(richer.tangent, now.after), self._curve.floor + 1e-4)
        tolerance, mean = now.caution * self._curve.risk_tolerance(left), weights @ terms.slopes
        root = _root(terms.slopes - mean[:, None], weights / tolerance[:, None])
        return _Quadratic(0 * now.after, mean, root, 3 * np.sqrt(tolerance))

    def _cuts(self, after: np.ndarray, terms: Terms, marginal: np.ndarray) -> Cuts:
        """Tangents to the certainty equivalent, where each term has this multiple of its marginal utility."""
        points = np.maximum(self._curve.wealth_at(marginal, terms.points), self._curve.floor + 1e-12)
        amount, point, prices = self._search.function.mean(terms.amounts, points, self._search.future.weights)
        return Cuts(cut_through(after, amount, (prices[:, None] @ terms.slopes)[:, 0]), point)


def _root(risks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """R with RᵀR = Σ weight · risk · riskᵀ, by Cholesky. A small ridge makes it regular."""
    hessian = risks.swapaxes(1, 2) @ (weights[..., None] * risks)
    ridge = 1e-10 * np.trace(hessian, axis1=1, axis2=2) + 1e-16
    regular = hessian + ridge[:, None, None] * np.eye(risks.shape[2])  # (problems, states, states)
    return np.linalg.cholesky(regular).swapaxes(1, 2)
