"""Proving a policy's nested value on a large lattice, by hulls that are valued from the last date to the first.

A corner's value is the risk measure, over all its outcomes, of the best trade into the next date's hull. The policy
makes those very trades. Hulls only gain corners and corners only gain value, so a value once proved stays true.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models.tolerances import NEAR_THE_FLOOR, RULE_TOLERANCE, TINY, ZERO
from ..convergence.run import Run
from ..runtime.records import groups_of, join, put, take
from ..simulation.paths import all_outcomes
from ..simulation.simulator import Decide, Nodes, Visits, arrive
from ..simulation.valuation import nested_step, payoffs_are_defined
from ..stage_problems.boundary import Points
from ..stage_problems.inner_lp import InnerDecisions, inner_decisions, is_scale_free
from ..stage_problems.stage_solver import StageSolvers
from ..values.cut_table import height
from ..values.hulls import Hull

# The hulls grow no further than either of these limits.
_MOST_CORNERS = 1000  # for each date, on average; every LP has a column for each
_MOST_OUTCOMES = 400_000  # of all corners of all dates; each is an LP in every pass
_COVERING_ROUNDS = 10  # in which the outcomes that cannot reach the next hull get corners of their own
_LEAST_VALUE = -1e14  # an LP cannot hold a corner that is worth less
_IDLE = 1e-7  # a corner with a smaller share of its date's weight is not valued again
_FRAMES_A_DATE = 4  # of Python's stack, since covering a date's outcomes calls for covering the next date's


class _Outcomes(NamedTuple):
    """What the policy does in each outcome of some corners."""

    owner: np.ndarray  # the corner that the outcome follows
    markov: np.ndarray
    before: np.ndarray
    price: np.ndarray  # the slope of the owner's amount in the outcome's amount
    point: np.ndarray  # this field and the later ones are as in `InnerDecisions`
    reward: np.ndarray
    corners: np.ndarray
    shares: np.ndarray


class InnerApproximation:
    """The hulls of a value function, with the means to value them and to find where they need more corners.

    Attributes:
        failed: By date, the states whose decisions led to a broken rule. The cuts have more to learn there.
    """

    def __init__(self, run: Run, solvers: StageSolvers) -> None:
        self._run, self._model, self._solvers, self._function = run, run.model, solvers, solvers.function
        self._dates = range(1, run.model.periods)
        self._outcomes: dict[int, _Outcomes] = {}  # by the date of their owners; today's decision is the owner 0
        self._is_in_use: dict[int, np.ndarray] = {}  # by date, for the first corners
        self.failed: dict[int, list[Points]] = {}
        self._decide: Decide

    @property
    def room(self) -> int:
        """About how many more corners the hulls may have."""
        model, corners = self._model, sum(len(hull.markov) for hull in self._function.hulls)
        outcomes = np.mean([len(model.chain.source[date]) / len(model.chain.states(date)) for date in self._dates])
        return int(min(_MOST_OUTCOMES / outcomes, _MOST_CORNERS * model.chain.count * len(self._dates))) - corners

    def prove(self, today: Visits, decide: Decide, trials: dict[int, Points]) -> tuple[float, float]:
        """Return the amount and the point that the policy is sure of after today's decision, without its reward.

        First each date gets a corner for what the cuts `decide` at its `trials`, and its corners are valued again.
        """
        self._decide, self.failed = decide, {}
        with _deep_stack(_FRAMES_A_DATE * self._model.periods):
            for date in reversed(self._dates if trials else ()):
                self._value_again(date)
                if date in trials:
                    self._add_corners(date, trials[date])
                self._run.gather(lambda: None)  # this stops the run if time is up
            amount, point, self._outcomes[0] = self._value(0, today.row, today.after)
        return float(amount[0]), float(point[0])

    def _value_again(self, date: int) -> None:
        hull, is_in_use = self._function.hulls[date], self._is_in_use.get(date, np.zeros(0, bool))
        corners = np.flatnonzero(np.r_[is_in_use, np.ones(len(hull.markov) - len(is_in_use), bool)])
        if not len(corners):
            return
        amount, point, outcomes = self._value(date, hull.markov[corners], hull.after[corners])
        factor, offset = self._function.conversion(point, hull.point[corners])
        is_higher = factor * amount + offset > hull.amount[corners]
        hull.amount[corners[is_higher]], hull.point[corners[is_higher]] = amount[is_higher], point[is_higher]
        self._keep(date, outcomes._replace(owner=corners[outcomes.owner]))

    def _add_corners(self, date: int, points: Points) -> None:
        """Decide at some states by the cuts, and make a corner of each decision that has a value."""
        count, dynamics = len(points.markov), self._model.dynamics
        visited = self._decide(date, Nodes(np.zeros(count, int), np.ones(count), *points))
        after, rows = visited.after, np.flatnonzero(~visited.broken)
        if is_scale_free(self._function, date):
            after = after / np.maximum(np.abs(after).sum(axis=1, keepdims=True), ZERO)
        has_failed = np.ones(count, bool)
        if len(rows):
            amount, point, outcomes = self._value(date, points.markov[rows], after[rows])
            has_value, hull = amount > _LEAST_VALUE, self._function.hulls[date]
            new = Hull(points.markov[rows], after[rows], amount, point, dynamics.total_money(points.states[rows]))
            self._function.hulls[date], has_failed[rows] = join([hull, take(new, has_value)]), ~has_value
            outcomes = take(outcomes, has_value[outcomes.owner])
            self._keep(date, outcomes._replace(owner=len(hull.markov) + has_value.cumsum()[outcomes.owner] - 1))
        if has_failed.any():
            self.failed.setdefault(date, []).append(take(points, has_failed))

    def _keep(self, date: int, outcomes: _Outcomes) -> None:
        if (known := self._outcomes.get(date)) is not None:
            outcomes = join([take(known, ~np.isin(known.owner, outcomes.owner)), outcomes])
        self._outcomes[date] = outcomes

    def _value(self, date: int, markov: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray, _Outcomes]:
        """Return the amounts and points that are proved for some states after the decision, and their outcomes."""
        model, curve, count = self._model, self._model.curve, len(markov)
        visited = Visits.at(Nodes(np.zeros(count, int), np.ones(count), markov, after), after)
        nodes = arrive(model, date + 1, visited, all_outcomes(model, date + 1, visited))
        reference = np.maximum(self._by_cuts(date, markov, after)[1], curve.floor + NEAR_THE_FLOOR)
        has_value, remaining = payoffs_are_defined(model, date, visited), model.objective.remaining[date : date + 2]
        if date + 1 < model.periods:
            found = self._covered(date + 1, Points(nodes.row, nodes.before))
            is_reached = np.isfinite(found.amount) & (found.point > curve.floor - RULE_TOLERANCE)
            has_value &= np.bincount(nodes.parent, ~is_reached) == 0
            point = np.where(is_reached, np.maximum(found.point, curve.floor + ZERO), reference[nodes.parent])
            later = remaining[1] * curve.tangent(
                np.where(is_reached, found.amount, point), point, reference[nodes.parent]
            )
        else:
            nodes, later = take(nodes, slice(0)), np.zeros(1)
            found = inner_decisions(self._function, date, nodes.row, nodes.before)
        scaled, chances = nested_step(model, date, visited, later, reference)

        amount, point = reference + scaled / remaining[0], reference
        if self._function.is_smooth:
            amount = point = curve.certainty_equivalent(scaled / remaining[0], reference)
        point = np.where(has_value, np.maximum(point, curve.floor + ZERO), reference)
        marginal = curve.marginal(np.maximum(found.point, curve.floor + ZERO), point[nodes.parent])
        price = chances[: len(marginal)] * marginal * remaining[1] / remaining[0]
        outcomes = _Outcomes(nodes.parent, nodes.row, nodes.before, price, *found[2:])
        return np.where(has_value, amount, -np.inf), point, outcomes

    def _by_cuts(self, date: int, markov: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the amounts and points that the cuts promise for some states after the decision."""
        amount, point = np.empty(len(markov)), np.empty(len(markov))
        for solver, members in self._solvers.by_solver(date, markov):
            amount[members], point[members] = solver.future.at(markov[members], after[members])[:2]
        return amount, point

    def _covered(self, date: int, points: Points) -> InnerDecisions:
        """Decide by the hull at some states. Of those that cannot reach the hull, the most extreme get corners."""
        found, is_tried = self._by_hull(date, points), np.zeros(len(points.markov), bool)
        for attempt in range(_COVERING_ROUNDS):
            missed = np.flatnonzero(np.isinf(found.amount))
            if not len(untried := missed[~is_tried[missed]]) or self.room <= 0 or date in self.failed:
                break
            chosen = untried[self._extremes(take(points, untried), by_mix=attempt > 0)]
            is_tried[chosen] = True
            self._add_corners(date, take(points, chosen))
            put(found, missed, self._by_hull(date, take(points, missed)))
        return found

    def _extremes(self, points: Points, by_mix: bool) -> np.ndarray:
        """Choose, in each Markov state, the states with the least and the most money, and then of every share of it."""
        money = self._model.dynamics.total_money(points.states)[:, None]
        features = np.hstack([money, points.states / np.maximum(np.abs(money), ZERO)]) if by_mix else money
        groups = [(members, features[members]) for _, members in groups_of(points.markov)]
        return np.unique(np.concatenate([members[np.r_[each.argmin(0), each.argmax(0)]] for members, each in groups]))

    def _by_hull(self, date: int, points: Points) -> InnerDecisions:
        ranks = self._run.ranks
        local = take(points, np.array_split(np.arange(len(points.markov)), ranks.size)[ranks.rank])
        return join(ranks.gather(partial(inner_decisions, self._function, date, *local)))

    def trial_points(self, count: int, random: np.random.Generator) -> dict[int, Points]:
        """Draw about `count` outcomes, each by its part in the gap.

        That part is the outcome's weight in today's value, times what the hull's decision there loses by the cuts.
        """
        weights: np.ndarray = np.ones(1)
        scores = {}
        for date in self._dates:
            outcomes, hull = self._outcomes.get(date - 1), self._function.hulls[date]
            if outcomes is None or not len(hull.markov):
                break
            weight = weights[outcomes.owner] * outcomes.price
            promised, at = self._by_cuts(date, hull.markov, hull.after)
            points = np.repeat(outcomes.point, outcomes.corners.shape[1])
            factor, offset = (
                each.reshape(outcomes.corners.shape)
                for each in self._function.conversion(at[outcomes.corners.ravel()], points)
            )
            delivered = outcomes.reward + np.vecdot(outcomes.shares, factor * promised[outcomes.corners] + offset)
            cuts = self._function.tables[date].lowest(outcomes.markov, outcomes.before)
            best = height(self._function.converted(cuts, outcomes.point), outcomes.before)
            scores[date] = np.nan_to_num(weight * np.maximum(best - delivered, 0))
            weights = np.bincount(
                outcomes.corners.ravel(), (weight[:, None] * outcomes.shares * factor).ravel(), len(at)
            )
            self._is_in_use[date] = weights > _IDLE * weights.sum()
        if not scores:
            return {}
        # The largest of these keys are a draw without replacement, by chances in proportion to the scores.
        keys = {date: score / (random.exponential(size=len(score)) + TINY) for date, score in scores.items()}
        least = np.sort(np.concatenate(list(keys.values())))[::-1].take(count, mode="clip")
        drawn = {date: take(self._outcomes[date - 1], np.flatnonzero(key > least)) for date, key in keys.items()}
        return {date: Points(each.markov, each.before) for date, each in drawn.items() if len(each.markov)}


@contextmanager
def _deep_stack(more_frames: int) -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + more_frames)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
