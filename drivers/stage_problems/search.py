"""The state of a search for one date's best decisions from many states. `Newton` and `Kelley` both advance it.

Each state makes a *problem*. For each, the search keeps the best decision so far, and cuts above the expected value. A
problem is *settled* once an LP has proved that no decision is much better. Values are amounts, as in `values/cuts.py`,
and their point is the problem's *reference*. Methods take `problems`, the rising numbers of some problems, with arrays
that have a row for each of those problems.
"""

from typing import NamedTuple

import numpy as np

from ...models.tolerances import LITTLE_MONEY, REFERENCE_CLEARANCE, RESCALE, STEEP_TANGENT, STEEPEST_CUT, TINY, ZERO
from ..lp.feasibility import cut_through
from ..runtime.records import join, put, take
from ..values.cut_table import Cuts
from .bases import KnownBases
from .expected_value import Evaluation, ExpectedValue
from .stage_lp import Optima, StageLP

_MOST_LENIENCY = 16  # the last few problems may err by so many times their tolerance
_FEASIBILITY_CUTS_AT_ONCE = 5
_SHARED_TANGENTS = 300  # so many of the latest tangents are kept for other problems to use
_MORE_MONEY = 0.5 * 4.0 ** np.arange(12)  # ever larger shares that are added to a guess, to lift it off the floor


class Rows(NamedTuple):
    """Cuts in the state after the decision, each of which belongs to one problem."""

    problem: np.ndarray
    coefficients: np.ndarray
    marginal: np.ndarray  # of a tangent: marginal utility at its point over that at the reference; else 0

    @property
    def on_future(self) -> np.ndarray:
        """Mark the cuts that lie above the expected value. The others are feasibility cuts."""
        return self.marginal > 0


class SharedTangents(NamedTuple):
    """Tangents to the expected value, each of which is valid for every problem of its Markov state."""

    coefficients: np.ndarray
    points: np.ndarray
    markov: np.ndarray

    @classmethod
    def none(cls, states: int) -> "SharedTangents":
        return cls(np.zeros((0, states + 1)), np.zeros(0), np.zeros(0, int))


class Decisions(NamedTuple):
    """The solutions of some stage problems. Values are for one unit of the weight of the remaining utility terms."""

    columns: np.ndarray  # (problems, columns of the stage)
    amount: np.ndarray  # the value of this decision, by the next date's value function
    point: np.ndarray  # of both the amount and the cut
    cut: np.ndarray  # (problems, states + 1) Benders' optimality cut, which lies above the value of the best decision
    feasibility_cut: np.ndarray  # zeros, unless the state was infeasible and the nearest feasible one was used
    importance: np.ndarray  # (problems, outcomes of the next period), as in `Evaluation`
    duals: np.ndarray  # (problems, rows of the stage)

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.cut, self.point)


class Search:
    """What is known so far of some stage problems.

    Attributes:
        guess, at_guess: The first guess at each state after the decision, and the expected value there.
        best, best_columns, at_best: The best decision's value with its reward, its columns, and its expected value.
        rows: All the cuts that have been found, in the order in which they were found.
        markov: The Markov state of each problem.
        shared: The latest tangents to the expected value, which serve later searches too.
        bases: The latest optimal bases, which also serve later searches.
    """

    def __init__(
        self,
        future: ExpectedValue,
        markov: np.ndarray,
        states: np.ndarray,
        guessed: np.ndarray,
        at_guess: Evaluation,
        tolerance: np.ndarray,
        shared: SharedTangents,
        bases: KnownBases,
    ) -> None:
        """Start from the `guessed` decisions, (problems, columns).

        Each `tolerance` is a share of the problem's money.
        """
        self.future, self.function, self.model, self.stage = future, future.function, future.model, future.stage
        self.markov, self.states, self.shared, self._tolerance, count = markov, states, shared, tolerance, len(states)
        self.guess, self.at_guess, self.bases = guessed[:, self.stage.after], at_guess, bases
        self.best, self.best_columns = np.full(count, -np.inf), np.zeros(guessed.shape)
        self.at_best, self.reference = take(at_guess, np.arange(count)), np.ones(count)
        self.rows = [Rows(np.zeros(0, int), np.zeros((0, states.shape[1] + 1)), np.zeros(0))]
        self._is_settled = np.zeros(count, bool)
        self._settled: list[tuple[np.ndarray, Decisions]] = []
        self._allowed_error = np.zeros(count)
        # Each problem's latest tangent that is not steep.
        self._gentle = Rows(np.arange(count), np.zeros(at_guess.tangent.shape), np.ones(count))
        self._start(np.arange(count), guessed)

    def _start(self, problems: np.ndarray, guessed: np.ndarray) -> None:
        """Give each problem a first tangent, and take its guess as the best decision if the guess keeps the rules.

        Near the utility's floor a tangent is too steep for an LP. A tangent at a richer state is valid too.
        """
        first = take(self.at_guess, problems)
        is_blocked = first.shortfall > 0
        self._add_feasibility_cuts(problems[is_blocked], self.guess[is_blocked], first.feasibility_cut[is_blocked])
        is_unusable = is_poor = is_blocked | self._is_by_the_floor(first)
        for share in _MORE_MONEY:
            if not is_poor.any():
                break
            put(first, is_poor, self.future.at(self.markov[is_poor], self.richer(self.guess[is_poor], share)))
            is_poor = is_poor & self._is_by_the_floor(first)
        self._start_from(problems, first.tangents)

        is_allowed = ~is_unusable & (self.stage.violations(guessed).max(axis=1) <= ZERO)
        self.consider(problems[is_allowed], guessed[is_allowed], take(first, is_allowed), is_blocked[is_allowed])

    def consider(
        self, problems: np.ndarray, columns: np.ndarray, future: Evaluation, blocked: np.ndarray
    ) -> np.ndarray:
        """Keep each of some decisions that is its problem's best so far, and say which decisions those are.

        The decisions that are marked as `blocked` lead to an infeasible state, and give feasibility cuts instead.
        """
        after = columns[blocked][:, self.stage.after]
        self._add_feasibility_cuts(problems[blocked], after, future.feasibility_cut[blocked])
        value = self._value(problems, columns, future)
        if (is_better := ~blocked & (value > self.best[problems])).any():
            improved = problems[is_better]
            self.best[improved], self.best_columns[improved] = value[is_better], columns[is_better]
            put(self.at_best, improved, take(future, is_better))
            self._set_allowed_error(improved)
        return is_better

    def is_good_enough(self, problems: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Say for each problem whether its best decision is within the tolerance of an `upper` bound on its value.

        Errors count by their mean, and a round for a few problems takes nearly as long as a round for all. So the last
        few problems may err more.
        """
        leniency = min(max(len(self.states) / (2 * len(problems)), 1), _MOST_LENIENCY)
        return upper - self.best[problems] <= leniency * self._allowed_error[problems]

    def settle(self, problems: np.ndarray, optima: Optima, upper: np.ndarray, rounding: float) -> None:
        """Finish some problems with their best decisions. Their cuts have the heights `upper`, and the LP's slopes."""
        if not len(problems):
            return
        point, reference = self.at_best.point[problems], self.reference[problems]
        ratio = self.function.slope_ratio(point, reference)  # marginal utility at the point over that at the reference
        # Utility is flat far above the reference, where the LP's `rounding` could make the cut false by any amount.
        upper = np.where(ratio < RESCALE**-2, np.maximum(upper, self.best[problems]) + rounding, upper)
        # A cut is stated at its own point, unless that lies so far below the reference that its slopes would vanish.
        point = np.where(ratio < RESCALE**2, np.maximum(point, self.model.curve.floor + REFERENCE_CLEARANCE), reference)
        point, rise = self.function.place_new_cuts(point, optima.marginal, reference)
        factor, offset = self.function.conversion(reference, point)
        incoming = optima.columns[:, : self.states.shape[1]]
        decisions = Decisions(
            columns=self.best_columns[problems],
            amount=factor * self.best[problems] + offset,
            point=point,
            cut=cut_through(incoming, factor * upper + offset + rise, factor[:, None] * optima.slopes),
            feasibility_cut=optima.feasibility_cut,
            importance=self.at_best.importance[problems],
            duals=factor[:, None] * optima.duals,
        )
        self._settled.append((problems, decisions))
        self._is_settled[problems] = True

    @property
    def unsettled(self) -> np.ndarray:
        return np.flatnonzero(~self._is_settled)

    def decisions(self) -> Decisions:
        """Return the solutions in the order of the states. All problems must be settled."""
        numbers, decisions = zip(*self._settled, strict=True)
        return take(join(decisions), np.argsort(np.concatenate(numbers)))

    def add_tangents(self, problems: np.ndarray, tangents: Cuts, share: bool = False) -> None:
        """Give each of some problems a tangent to the expected value. With `share`, other problems may use it too."""
        rows = self._as_rows(problems, tangents)
        steepness = np.abs(rows.coefficients[:, :-1]).max(axis=1, initial=1)
        if (steepness > STEEPEST_CUT).any():  # any mean of two cuts above the value is above it too
            weight, gentle = np.minimum(STEEPEST_CUT / steepness, 1), take(self._gentle, problems)
            coefficients = weight[:, None] * rows.coefficients + (1 - weight[:, None]) * gentle.coefficients
            rows = Rows(problems, coefficients, weight * rows.marginal + (1 - weight) * gentle.marginal)
        is_gentle = steepness < STEEP_TANGENT
        put(self._gentle, problems[is_gentle], take(rows, is_gentle))
        self.rows += [rows] * bool(len(problems))
        if share:
            latest = SharedTangents(*tangents, self.markov[problems])
            self.shared = take(join([self.shared, latest]), slice(-_SHARED_TANGENTS, None))

    def move_references(self, problems: np.ndarray, tangents: Cuts) -> None:
        """Restate some problems at the points of these tangents, which replace all their earlier tangents."""
        rows = join(self.rows)
        self.rows = [take(rows, ~(np.isin(rows.problem, problems) & rows.on_future))]
        self._start_from(problems, tangents)
        problems = problems[np.isfinite(self.best[problems])]
        self.best[problems] = self._value(problems, self.best_columns[problems], take(self.at_best, problems))
        self._set_allowed_error(problems)

    def lp(self, problems: np.ndarray) -> StageLP:
        """Build the LP of some problems, with all their cuts so far."""
        lp = StageLP(self.stage, self.states[problems], self._reward_scale(problems), self.model.hints)
        lp.add(*self.rows_of(problems))
        return lp

    def rows_of(self, problems: np.ndarray) -> Rows:
        """Return the cuts of some problems, with each problem numbered by its place in `problems`."""
        place, rows = np.full(len(self.states), -1), join(self.rows)
        place[problems] = np.arange(len(problems))
        rows = rows._replace(problem=place[rows.problem])
        return take(rows, rows.problem >= 0)

    def reward(self, problems: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the linear objective terms of some decisions, as amounts at their problems' references."""
        return self.stage.rewards(columns) * self._reward_scale(problems)

    def richer(self, after: np.ndarray, share: float) -> np.ndarray:
        """Return some states after the decision with a `share` more money."""
        return self.model.hints.richer(after, share, self.future.period)

    def _reward_scale(self, problems: np.ndarray) -> np.ndarray:
        return self.model.reward_scale(self.future.period, self.reference[problems])

    def _is_by_the_floor(self, future: Evaluation) -> np.ndarray:
        """Say for each evaluation whether its tangent is too near the utility's floor to start an LP with."""
        largest_slope = np.abs(future.tangent[:, :-1]).max(axis=1)
        is_steep = (future.steepness > STEEP_TANGENT) | (largest_slope > STEEPEST_CUT / RESCALE)
        return is_steep | (future.point < self.model.curve.floor + REFERENCE_CLEARANCE)

    def _start_from(self, problems: np.ndarray, tangents: Cuts) -> None:
        """Choose each problem's reference to suit a tangent, and add that tangent."""
        self.reference[problems] = self.function.references_for(tangents)
        self.rows.append(self._as_rows(problems, tangents))
        put(self._gentle, problems, self.rows[-1])

    def _as_rows(self, problems: np.ndarray, tangents: Cuts) -> Rows:
        """Restate some tangents at their problems' references."""
        reference = self.reference[problems]
        marginal = np.maximum(self.function.slope_ratio(tangents.points, reference), TINY)
        return Rows(problems, self.function.converted(tangents, reference), marginal)

    def _add_feasibility_cuts(self, problems: np.ndarray, after: np.ndarray, broken: np.ndarray) -> None:
        """Add the cuts that the states `after` have `broken`, and a few more that the next try would likely break."""
        if len(problems):
            tightest = self.future.tightest_feasibility_cuts(self.markov[problems], after, _FEASIBILITY_CUTS_AT_ONCE)
            row, place = np.nonzero((tightest != broken[:, None]).any(axis=2))
            cuts = np.vstack([broken, tightest[row, place]])
            self.rows.append(Rows(np.r_[problems, problems[row]], cuts, np.zeros(len(cuts))))

    def _value(self, problems: np.ndarray, columns: np.ndarray, future: Evaluation) -> np.ndarray:
        """Return the reward plus the expected value of some decisions, as amounts at their problems' references."""
        factor, offset = self.function.conversion(future.point, self.reference[problems])
        with np.errstate(over="ignore"):  # a decision far below the reference is worth −inf, and loses to any other
            return factor * future.amount + offset + self.reward(problems, columns)

    def _set_allowed_error(self, problems: np.ndarray) -> None:
        """Allow each problem to err by its tolerance × the value of the money that its best decision has at hand."""
        funds, point = self.model.dynamics.funds, self.at_best.point[problems]
        at_hand = self.best_columns[problems][:, self.stage.after[funds]]
        worth = np.abs(self.at_best.tangent[problems, funds] * at_hand).sum(axis=1)
        all_to_come = self.model.curve.money_scale(point)
        factor = np.minimum(self.function.slope_ratio(point, self.reference[problems]), RESCALE)
        stake = factor * np.clip(worth, LITTLE_MONEY * all_to_come, all_to_come)
        self._allowed_error[problems] = self._tolerance[problems] * stake
