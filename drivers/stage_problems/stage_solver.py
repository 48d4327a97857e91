"""One date's decisions on a lattice, in one Markov state, from any states."""

import contextlib
import math

import numpy as np

from ..lp.program import Unbounded
from ..runtime.errors import Infeasible, SolverError
from ..runtime.records import join, put, take
from ..values.cut_table import Cuts
from ..values.cuts import CutFunction
from .boundary import find_edge
from .expected_value import Evaluation, ExpectedValue, Terms
from .kelley import Kelley
from .margin import margin_after, with_margin
from .newton import Newton
from .precedents import Precedents
from .search import Decisions, Search

ROUGH_TOLERANCE = 2e-4  # for decisions that the value hardly hangs on
_AT_ONCE, _COLUMNS_AT_ONCE = 64, 12_000  # in an LP; fewer problems waste time in Python, and more slow each pivot
_FEW_STATES = 12  # with more, Newton's LP is large, and most assets are not traded, which suits cutting planes
_PATIENCE = 16  # rounds of those, or more with many states, before Newton's method helps


class StageSolver:
    def __init__(self, function: CutFunction, period: int, markov: int) -> None:
        self._function, self._model, self._period = function, function.model, period
        self.future = ExpectedValue(function, period, markov)
        self._tangents = Cuts(np.zeros((0, len(function.model.dynamics.initial) + 1)), np.zeros(0))  # the latest
        bends = function.is_smooth and len(self.future.weights) > 1  # one term is its own certainty equivalent
        self._is_smooth, self._damping = bends and not self.future.stage.integer.any(), 1.0
        self._is_homogeneous = function.homogeneous_from(period)
        self._at_once = min(max(_COLUMNS_AT_ONCE // len(self.future.stage.lower), 1), _AT_ONCE)
        self.precedents: Precedents | None = None

    def guess(self, states: np.ndarray) -> np.ndarray:
        """(decisions, states) about where the best decisions from these states lead."""
        return self.future.first_guess(states) if self.precedents is None else self.precedents.guess(states)

    def decide(self, states: np.ndarray, tolerance: float | np.ndarray) -> Decisions:
        """The best decision from each of (decisions, states), to within its `tolerance` as a share of wealth."""
        size, tolerance = np.abs(states).sum(axis=1), np.broadcast_to(tolerance, len(states))
        size = np.where((size > 0) & self._is_homogeneous, size, 1)  # keeps the LP near 1
        order = np.argsort(self._model.dynamics.wealth(states))  # so that an LP's problems are of one scale
        parts = np.array_split(order, math.ceil(len(states) / self._at_once))
        found = join([self._solve(states[part] / size[part, None], tolerance[part]) for part in parts])
        found = take(found, np.argsort(order))
        return found._replace(
            columns=size[:, None] * found.columns, amount=size * found.amount, point=size * found.point
        )

    def carry_out(
        self, states: np.ndarray, tolerance: float | np.ndarray, margin: float
    ) -> tuple[Decisions, np.ndarray]:
        """Return the policy's decisions from these states, and (decisions,) of bool: where none keeps every rule.

        They are the best decisions, cleared of the solver's rounding, and moved inside the feasibility cuts by the
        policy's `margin`. Where a rule must break, the decision is that of the nearest feasible state.
        """
        found, stage = self.decide(states, tolerance), self.future.stage
        columns = stage.netted(stage.mended(found.columns, states))
        broken = found.feasibility_cut.any(axis=1) | ~stage.allows(columns)
        columns[broken], best = found.columns[broken], columns[~broken]
        safe = self.with_margin(best, margin)
        if len(moved := np.flatnonzero(~broken)[(safe != best).any(axis=1)]):
            columns[~broken] = safe
            future = self.future.at(columns[moved][:, stage.after])
            found.amount[moved], found.point[moved] = self.amount_of(columns[moved], future), future.point
        return found._replace(columns=columns), broken

    def with_margin(self, decisions: np.ndarray, margin: float) -> np.ndarray:
        """Move decisions inside the feasibility cuts by this period's part of the policy's `margin`."""
        if not len(decisions):
            return decisions
        return with_margin(self.future, decisions, margin_after(self._period, self._model.periods, margin))

    def feasibility_cuts(self, states: np.ndarray) -> np.ndarray:
        """(states, states + 1) a cut that each of these breaks, or zeros. It is far quicker than deciding."""
        parts = np.array_split(states, math.ceil(len(states) / self._at_once))
        return np.vstack([find_edge(self.future, part, self.guess(part)) for part in parts])

    def amount_of(self, columns: np.ndarray, future: Evaluation) -> np.ndarray:
        """The value of decisions, rewards included, as amounts at their futures' points."""
        rewards = self.future.stage.rewards(columns)
        return future.amount + rewards * self._model.reward_scale(self._period, future.point)

    def _solve(self, states: np.ndarray, tolerance: np.ndarray) -> Decisions:
        """One ill-conditioned problem can make HiGHS fail on all. It is found by halving, and then started afresh."""
        try:
            return self._search(states, tolerance)
        except (SolverError, Unbounded):
            self._tangents = take(self._tangents, np.zeros(0, int))
            if len(states) == 1:
                return self._search(states, 10 * tolerance)
            halves = np.array_split(np.arange(len(states)), 2)
            return join([self._solve(states[half], tolerance[half]) for half in halves])

    def _search(self, states: np.ndarray, tolerance: np.ndarray) -> Decisions:
        by_newton = self._is_smooth and states.shape[1] <= _FEW_STATES
        tried = self.future.stage.aiming_at(states, self.guess(states))
        guess = tried[:, self.future.stage.after]
        at_guess, terms = self.future.with_terms(guess) if by_newton else (self.future.at(guess), None)
        if self._is_smooth and self._model.dynamics.spending is not None:
            self._correct_spending(tried, at_guess, terms)
        search = Search(self._function, self.future, states, tried, at_guess, tolerance, self._tangents)
        if self._is_smooth and not by_newton:
            Kelley(search).iterate(max(_PATIENCE, states.shape[1] // 4))
        if self._is_smooth and len(search.unsettled):
            newton = Newton(search, self._damping)  # if it fails, cutting planes do without it
            with contextlib.suppress(SolverError, Unbounded, Infeasible, np.linalg.LinAlgError):
                newton.improve(terms)
            self._damping = newton.damping
        if len(search.unsettled):
            Kelley(search).solve()
        self._tangents = search.shared
        return search.decisions()

    def _correct_spending(self, tried: np.ndarray, at_tried: Evaluation, terms: Terms | None) -> None:
        """In place, where it is far off. Marginal utility is so steep in spending that a search would creep."""
        stage = self.future.stage
        off, after = self.future.with_better_spending(tried[:, stage.after], at_tried)
        if not len(off):
            return
        columns = stage.aiming_at(tried[off, : after.shape[1]], after)
        if not (allowed := stage.allows(columns)).any():
            return
        off, columns = off[allowed], columns[allowed]
        future, own_terms = self.future.with_terms(columns[:, stage.after])
        better = (future.amount > at_tried.amount[off]) & (future.shortfall <= at_tried.shortfall[off])
        tried[off[better]] = columns[better]
        put(at_tried, off[better], take(future, better))
        if terms is not None:
            put(terms, off[better], take(own_terms, better))


class StageSolvers(dict[tuple[int, int], StageSolver]):
    """By period and Markov state. Each is made when it is first wanted."""

    def __init__(self, function: CutFunction) -> None:
        self._function = function

    def __missing__(self, key: tuple[int, int]) -> StageSolver:
        return self.setdefault(key, StageSolver(self._function, *key))
