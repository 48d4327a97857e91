"""Solving a lattice's stage problem of one date, from any number of states and Markov states.

The solver guesses each decision, improves it by Newton's method where the value is smooth, and finishes by Kelley's
cutting planes. It returns each decision with the Benders cut that the decision's duals give.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from ...models.tolerances import LP_TOLERANCE
from ..lp.program import Unbounded
from ..runtime.errors import Infeasible, SolverError
from ..runtime.records import groups_of, join, put, take
from ..values.cuts import CutFunction
from .bases import KnownBases
from .boundary import Points, broken_feasibility_cuts, with_margin
from .expected_value import Evaluation, ExpectedValue, Terms
from .kelley import Kelley
from .newton import Newton
from .search import Decisions, Search, SharedTangents
from .warm_starts import Decided, WarmStarts

_PROBLEMS_AT_ONCE, _COLUMNS_AT_ONCE = 64, 12_000  # in one LP; fewer waste time in Python, and more slow each pivot
_RULES_AT_ONCE = 1200  # rules take pivots, so problems with many rules come in smaller LPs
_FEW_STATES = 12  # with more, Newton's LP is large and most states stay as they are, which suits cutting planes
_ROUNDS_BEFORE_NEWTON = 16  # with many states, cutting planes get at least so many rounds first
_WORTH_WARMING_UP, _ONE_IN = 150, 16  # among at least so many states, one in so many is decided first
_LAST_RESORT = 10  # times its tolerance, for a problem on which HiGHS has failed
_FEW_NUMBERS = 1500  # outcomes × states; with more, each Markov state is evaluated faster by itself


class StageSolver:
    """The stage problem of one period, in some Markov states that have the same stage.

    Methods take `markov`, (problems,), each problem's Markov state, and `states`, (problems, states), which are before
    the decision.
    """

    def __init__(self, function: CutFunction, period: int, markov: Sequence[int]) -> None:
        self._model, self.future = function.model, ExpectedValue(function, period, markov)
        self.stage = self.future.stage
        self.warm_starts = WarmStarts(self.future, {})
        self._tangents = SharedTangents.none(len(self.stage.after))  # handed from search to search
        self._bases, self._damping = KnownBases(self.stage), 1.0  # likewise; the damping is for Newton's method
        is_curved = function.is_smooth and self.future.term_count > 1  # one term is its own certainty equivalent
        self._is_smooth = is_curved and not self.stage.integer.any()
        self._is_homogeneous = function.homogeneous_from(period)
        fit = min(_COLUMNS_AT_ONCE // len(self.stage.lower), _RULES_AT_ONCE // max(self.stage.is_rule.sum(), 1))
        self._at_once = min(max(int(fit), 1), _PROBLEMS_AT_ONCE)

    def decide(self, markov: np.ndarray, states: np.ndarray, tolerance: float | np.ndarray) -> Decisions:
        """Return the best decision from each state, to within a share `tolerance` of the state's money."""
        size, tolerance = np.abs(states).sum(axis=1), np.broadcast_to(tolerance, len(states))
        size = np.where((size > 0) & self._is_homogeneous, size, 1)  # a homogeneous problem is solved at a size of 1
        order = np.argsort(self._model.dynamics.total_money(states))  # so that an LP's problems are of one scale
        parts = np.array_split(order, math.ceil(len(states) / self._at_once))
        found = join([self._solve(markov[part], states[part] / size[part, None], tolerance[part]) for part in parts])
        found = take(found, np.argsort(order))
        return found._replace(
            columns=size[:, None] * found.columns, amount=size * found.amount, point=size * found.point
        )

    def warm_up(self, markov: np.ndarray, states: np.ndarray, tolerance: float) -> None:
        """If there are many states, decide at a few of each Markov state, so that the rest start from good guesses."""
        if len(states) >= _WORTH_WARMING_UP:
            few = np.concatenate([members[::_ONE_IN] for _, members in groups_of(markov)])
            found = self.decide(markov[few], states[few], tolerance)
            self.warm_starts = self.warm_starts.updated(markov[few], self.decided(found))

    def decided(self, found: Decisions) -> Decided:
        """Return the parts of some solutions that warm starts keep."""
        return Decided(found.columns[:, : len(self.stage.after)], found.columns[:, self.stage.after], *found.cuts)

    def carry_out(
        self, markov: np.ndarray, states: np.ndarray, tolerance: float | np.ndarray, margin: float
    ) -> tuple[Decisions, np.ndarray]:
        """Return the policy's decision from each state, and say for each state whether no decision keeps every rule.

        The policy takes the best decision, cleared of the solver's rounding, and moved inside the feasibility cuts by
        its `margin`. Where a rule must break, the decision is that of the nearest feasible state.
        """
        found, stage = self.decide(markov, states, tolerance), self.stage
        columns = self._model.hints.without_waste(stage, stage.repaired(found.columns, states))
        is_broken = found.feasibility_cut.any(axis=1) | ~stage.allows(columns)
        columns[is_broken], best = found.columns[is_broken], columns[~is_broken]
        safe = with_margin(self.future, markov[~is_broken], self.plainer(markov[~is_broken], best), margin)
        if len(moved := np.flatnonzero(~is_broken)[(safe != best).any(axis=1)]):
            columns[~is_broken] = safe
            future = self.future.at(markov[moved], columns[moved][:, stage.after])
            found.amount[moved], found.point[moved] = self.amount_of(columns[moved], future), future.point
        return found._replace(columns=columns), is_broken

    def plainer(self, markov: np.ndarray, decisions: np.ndarray) -> np.ndarray:
        """Replace each decision by the hints' plainer one, wherever that is worth as much by the present cuts."""
        others, after = self._model.hints.plainer(self.stage, decisions), self.stage.after
        if others is decisions or not len(
            rows := np.flatnonzero(np.abs(others - decisions).max(axis=1) > LP_TOLERANCE)
        ):
            return decisions
        old, new = (self.future.at(markov[rows], each[rows][:, after]) for each in (decisions, others))
        factor, offset = self.future.function.conversion(new.point, old.point)
        loss = self.amount_of(decisions[rows], old) - factor * self.amount_of(others[rows], new) - offset
        rows = rows[
            (loss <= LP_TOLERANCE * self._model.curve.money_scale(old.point)) & (new.shortfall <= old.shortfall)
        ]
        decisions = decisions.copy()
        decisions[rows] = others[rows]
        return decisions

    def feasibility_cuts(self, points: Points) -> np.ndarray:
        """Return a feasibility cut that each state breaks, or zeros. This is far quicker than deciding."""
        count = len(points.markov)
        parts = [take(points, rows) for rows in np.array_split(np.arange(count), math.ceil(count / self._at_once))]
        return np.vstack([broken_feasibility_cuts(self.future, part, self.warm_starts.guess(*part)) for part in parts])

    def amount_of(self, columns: np.ndarray, future: Evaluation) -> np.ndarray:
        """Return the value of some decisions with their rewards, as amounts at the points of their expected values."""
        return future.amount + self.stage.rewards(columns) * self._model.reward_scale(self.future.period, future.point)

    def _solve(self, markov: np.ndarray, states: np.ndarray, tolerance: np.ndarray) -> Decisions:
        """Solve one LP's worth of problems.

        An ill-conditioned one can make HiGHS fail on all, and is found by halving.
        """
        try:
            return self._search(markov, states, tolerance)
        except (SolverError, Unbounded):
            self._tangents = take(self._tangents, slice(0))
            if len(states) == 1:
                return self._search(markov, states, _LAST_RESORT * tolerance)
            halves = np.array_split(np.arange(len(states)), 2)
            return join([self._solve(markov[half], states[half], tolerance[half]) for half in halves])

    def _search(self, markov: np.ndarray, states: np.ndarray, tolerance: np.ndarray) -> Decisions:
        newton_first = self._is_smooth and states.shape[1] <= _FEW_STATES
        guessed = self._model.hints.decisions_toward(self.stage, states, self.warm_starts.guess(markov, states))
        after = guessed[:, self.stage.after]
        future = self.future
        at_guess, terms = future.with_terms(markov, after) if newton_first else (future.at(markov, after), None)
        if self._is_smooth:
            self._correct(markov, guessed, at_guess, terms)

        search = Search(future, markov, states, guessed, at_guess, tolerance, self._tangents, self._bases)
        if self._is_smooth and not newton_first:
            Kelley(search).iterate(max(_ROUNDS_BEFORE_NEWTON, states.shape[1] // 4))
        if self._is_smooth and len(search.unsettled):
            newton = Newton(search, self._damping)
            with contextlib.suppress(SolverError, Unbounded, Infeasible, np.linalg.LinAlgError):
                newton.improve(terms)  # if it fails, cutting planes do without it
            self._damping = newton.damping
        if len(search.unsettled):
            Kelley(search).solve()
        self._tangents = search.shared
        return search.decisions()

    def _correct(self, markov: np.ndarray, guessed: np.ndarray, at_guess: Evaluation, terms: Terms | None) -> None:
        """Replace, in place, the guesses whose slopes show them to be far off. From there, a search would creep."""
        stage, hints = self.stage, self._model.hints
        rows, after = hints.corrected_guess(self.future.period, guessed[:, stage.after], at_guess.tangent[:, :-1])
        if not len(rows):
            return
        columns = hints.decisions_toward(stage, guessed[rows, : len(stage.after)], after)
        if not (is_allowed := stage.allows(columns)).any():
            return
        rows, columns = rows[is_allowed], columns[is_allowed]
        future, new_terms = self.future.with_terms(markov[rows], columns[:, stage.after])
        is_better = (future.amount > at_guess.amount[rows]) & (future.shortfall <= at_guess.shortfall[rows])
        guessed[rows[is_better]] = columns[is_better]
        put(at_guess, rows[is_better], take(future, is_better))
        if terms is not None:
            put(terms, rows[is_better], take(new_terms, is_better))


class StageSolvers(dict[tuple[int, int], StageSolver]):
    """The stage solvers of one value function, by period and Markov state. Each is made when it is first wanted.

    Small problems spend their time in Python. So the Markov states of a period share a solver wherever they can.
    """

    def __init__(self, function: CutFunction) -> None:
        self.function = function

    def __missing__(self, key: tuple[int, int]) -> StageSolver:
        (period, markov), model = key, self.function.model
        states, variants = model.chain.states(period), model.variants[period]
        is_small = len(model.chain.source[period]) / len(states) * len(model.dynamics.initial) <= _FEW_NUMBERS
        together = [other for other in states if variants[other] is variants[markov]] if is_small else [markov]
        solver = StageSolver(self.function, period, together)
        self.update({(period, state): solver for state in together})
        return solver

    def by_solver(self, period: int, markov: np.ndarray) -> list[tuple[StageSolver, np.ndarray]]:
        """Return each solver that some decisions of a period need, with the rows of its decisions."""
        rows: dict[StageSolver, list[np.ndarray]] = {}
        for state, members in groups_of(markov):
            rows.setdefault(self[period, state], []).append(members)
        return [(solver, np.concatenate(parts)) for solver, parts in rows.items()]
