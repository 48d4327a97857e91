"""The LPs of one date's stage problem from many states, with the problems side by side in one LP.

Such LPs are made by the thousand and solved once or a few times, so each is handed to HiGHS whole, with a first basis.
"""

from typing import NamedTuple

import numpy as np

from ...models.curves import squared
from ...models.tolerances import HUGE, OPTIMUM_ERROR
from ..lp.feasibility import solve_or_move
from ..lp.hints import Hints
from ..lp.program import Model, Program, Solution, cached_basis
from ..lp.stage import Stage
from ..lp.subproblems import EMPTY
from ..runtime.errors import Infeasible
from .bases import KnownBases

_SHORTFALL_COST = 1e3  # for each unit by which a decision misses its margin, against 1 for a unit of any move


class Optima(NamedTuple):
    """The optimal solutions of some problems, with a row for each problem."""

    columns: np.ndarray  # (problems, columns of the stage)
    promised: np.ndarray  # of a `StageLP` alone: its last column, which is the value that the cuts allow the future
    marginal: np.ndarray  # likewise: the mean of the cuts' marginal utilities, weighted by the cuts' duals
    unproved: np.ndarray  # how much higher the true optimum may be, because of the solver's tolerances
    slopes: np.ndarray  # (problems, states) the slopes of the optimum in the incoming state
    duals: np.ndarray  # (problems, rows of the stage)
    feasibility_cut: np.ndarray  # zeros, unless the state was infeasible and the nearest feasible one was used


class _Copies:
    """Copies of a stage. Each *problem* has the stage's columns and rows, followed by some extra ones.

    Attributes:
        tolerance: How far the latest solution may miss a row. It is 0 until the first solve.
    """

    def __init__(self, stage: Stage, count: int, states: np.ndarray | None, extra: Model, is_basic: np.ndarray) -> None:
        """Make `count` problems that start from `states`, (problems, states), or with None from any state.

        `extra` is what one problem adds to the stage, and any of its arrays of numbers may have a row for each problem
        instead. `is_basic` says which of the extra columns are likely to be basic.
        """
        matrix, first_extra = stage.matrix, len(stage.lower)
        width, rows, entries = first_extra + len(is_basic), matrix.shape[0], matrix.nnz + len(extra.indices)

        def by_problem(of_stage: np.ndarray, of_extra: np.ndarray) -> np.ndarray:
            both = np.empty((count, len(of_stage) + of_extra.shape[-1]))
            both[:, : len(of_stage)], both[:, len(of_stage) :] = of_stage, of_extra
            return both

        lower, upper = by_problem(stage.lower, extra.lower), by_problem(stage.upper, extra.upper)
        if states is not None:
            lower[:, : len(stage.after)] = upper[:, : len(stage.after)] = states
        problem = np.arange(count)[:, None]
        self._program = Program.of(
            Model(
                costs=extra.costs,
                lower=lower,
                upper=upper,
                row_lower=by_problem(stage.row_lower, extra.row_lower),
                row_upper=by_problem(stage.row_upper, extra.row_upper),
                starts=np.concatenate([matrix.indptr[:-1], matrix.nnz + extra.starts]) + entries * problem,
                indices=np.concatenate([matrix.indices, extra.indices]) + width * problem,
                values=by_problem(matrix.data, extra.values),
            )
        )
        self._stage, self._states, self._count = stage, lower[:, : len(stage.after)], count
        self._columns = np.arange(count * width).reshape(count, width)
        self._rows_each, self._feasibility_cuts = rows + len(extra.starts), np.zeros((count, len(stage.after) + 1))
        if stage.integer.any():
            self._program.make_integer(self._columns[:, :first_extra][:, stage.integer])
        self.tolerance = 0.0

        # The first basis is that of doing nothing, which saves half the pivots.
        self._is_basic = by_problem(stage.is_likely_basic, is_basic).astype(bool)  # (problems, columns)
        self._has_slack = np.zeros((count, self._rows_each), bool)
        self._has_slack[:, :rows] = stage.row_lower != stage.row_upper
        self._cut_binds = np.zeros(0, bool)

    def add_feasibility_cuts(self, problems: np.ndarray, coefficients: np.ndarray) -> None:
        """Add the row 0 ≤ cut to each of some problems, with the cut in the state after the decision."""
        if len(problems):
            columns = self._columns[problems[:, None], self._stage.after]
            self._program.add_cuts(columns, coefficients[:, :-1], -coefficients[:, -1])
            self._cut_binds = np.zeros(len(problems), bool)

    def _set_first_basis(self) -> None:
        basic_rows = np.concatenate([self._has_slack.ravel(), ~self._cut_binds])
        self._program.start_from(cached_basis(self._is_basic.tobytes(), basic_rows.tobytes()))

    def _solve(self, bases: KnownBases | None = None) -> Solution:
        """Solve all problems. A problem whose state is infeasible moves to the nearest feasible state.

        The first solve starts from any known `bases`, and every solve adds its own to them.
        """
        rows, columns = self._stage.matrix.shape
        if not self.tolerance:
            if bases and (known := bases.nearest(self._states)) is not None:
                self._is_basic[:, :columns], self._has_slack[:, :rows] = known[:, :columns], known[:, columns:]
            self._set_first_basis()
        incoming = self._columns[:, : len(self._stage.after)]
        solution = solve_or_move(self._program, incoming, self._states, self._feasibility_cuts)
        self.tolerance = solution.tolerance
        if bases and bases.are_useful:
            is_basic, has_slack = self._program.basic()
            has_slack = has_slack[: self._has_slack.size].reshape(self._count, -1)
            bases.remember(self._states, np.hstack([is_basic[self._columns[:, :columns]], has_slack[:, :rows]]))
        return solution

    def _optima(self, solution: Solution, problems: np.ndarray | slice) -> Optima:
        stage, x = self._stage, solution.x.reshape(self._count, -1)[problems]
        size = np.abs(x[:, stage.after]).sum(axis=1)
        return Optima(
            columns=x[:, : len(stage.lower)],
            promised=x[:, -1],
            marginal=np.ones(len(x)),
            unproved=solution.integer_gap + (solution.dual_infeasibility + OPTIMUM_ERROR) * size,
            slopes=solution.reduced_costs.reshape(self._count, -1)[problems, : len(stage.after)],
            duals=self._duals(solution)[problems, : len(stage.row_lower)],
            feasibility_cut=self._feasibility_cuts[problems],
        )

    def _duals(self, solution: Solution) -> np.ndarray:
        """Return the duals of each problem's rows, (problems, rows), without those of the cuts."""
        return solution.duals[: self._count * self._rows_each].reshape(self._count, -1)


class StageLP(_Copies):
    """Benders' master problem, in which one extra column holds the expected value of the future, below cuts."""

    def __init__(self, stage: Stage, states: np.ndarray, reward_scale: np.ndarray, hints: Hints) -> None:
        """`reward_scale`, (problems,), turns the stage's rewards into the units of the future's column."""
        costs = np.column_stack([np.outer(reward_scale, stage.reward[:-1]), np.ones(len(states))])
        extra = Model(costs, np.array([-np.inf]), np.array([HUGE]), EMPTY, EMPTY, EMPTY, EMPTY, EMPTY)
        super().__init__(stage, len(states), states, extra, is_basic=np.ones(1, bool))
        self._program.mark_as_values(self._columns[:, -1], is_free=True)
        self._hints, self._in_cuts = hints, self._columns[:, np.append(stage.after, -1)]
        self._cut_problem, self._cut_marginal = np.zeros(0, int), np.zeros(0)  # for each row that has been added

    def add(self, problems: np.ndarray, coefficients: np.ndarray, marginal: np.ndarray) -> None:
        """Add cuts in the state after the decision: future ≤ cut where `marginal` is above 0, and otherwise 0 ≤ cut."""
        on_future = marginal > 0
        entries = np.column_stack([coefficients[:, :-1], -1.0 * on_future])
        divisors = self._program.add_cuts(self._in_cuts[problems], entries, -coefficients[:, -1])
        self._cut_problem = np.concatenate([self._cut_problem, problems])
        self._cut_marginal = np.concatenate([self._cut_marginal, marginal / divisors])
        if not self.tolerance:  # the first basis takes each problem's latest cut to be the one that binds
            latest = np.full(self._count, -1)
            latest[problems[on_future]] = np.flatnonzero(on_future)
            self._cut_binds = latest[problems] == np.arange(len(problems))
            self._is_basic[:, :-1] = self._hints.starting_basis(self._stage, coefficients[latest])

    def solve(self, problems: np.ndarray, bases: KnownBases) -> Optima:
        """Solve all problems, and return the optima of some of them."""
        solution = self._solve(bases)
        weighted = np.abs(solution.duals[self._count * self._rows_each :]) * self._cut_marginal
        marginal = np.bincount(self._cut_problem, weighted, self._count)
        return self._optima(solution, problems)._replace(marginal=marginal[problems])


class QuadraticLP(_Copies):
    """The LP of a Newton step, which maximises gradient · d − ½‖root @ d‖², with d = the state after − `centre`.

    Each square is replaced by its tangents at `offsets`, (problems, tangents), and has a column for each tangent.
    """

    def __init__(
        self,
        stage: Stage,
        states: np.ndarray,
        centre: np.ndarray,
        gradient: np.ndarray,
        root: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        """`root`, (problems, states, states), is upper triangular."""
        (count, squares), pieces, first_extra = centre.shape, offsets.shape[1], len(stage.lower)
        parabola = squared(np.zeros((1, 1)), offsets)
        lower, upper = (np.tile(bounds, squares) for bounds in parabola.steps_from(np.zeros(count)))
        costs = np.zeros((count, first_extra + squares * pieces))
        costs[:, stage.after], costs[:, first_extra:] = gradient, np.tile(parabola.slopes, squares)

        # Each square has the row: root @ after − Σ its segments = root @ centre.
        in_row = np.arange(squares + pieces) >= np.arange(squares)[:, None]  # (squares, states + pieces)
        segments = first_extra + np.arange(squares * pieces).reshape(squares, pieces)
        indices = np.hstack([np.broadcast_to(stage.after, (squares, squares)), segments])[in_row]
        values = np.concatenate([root, np.full((count, squares, pieces), -1.0)], axis=2)[:, in_row]
        at_centre, lengths = (root @ centre[..., None])[..., 0], in_row.sum(axis=1)
        extra = Model(costs, lower, upper, at_centre, at_centre, lengths.cumsum() - lengths, indices, values)
        super().__init__(stage, count, states, extra, is_basic=np.arange(squares * pieces) % pieces == pieces // 2)

    def solve(self, bases: KnownBases) -> tuple[Optima, np.ndarray]:
        """Return the optima, and the slope of each square at the optimum, (problems, states)."""
        solution = self._solve(bases)
        return self._optima(solution, slice(None)), self._duals(solution)[:, len(self._stage.row_lower) :]


def _least_moves(stage: Stage, columns: np.ndarray, targets: np.ndarray, more_costs: np.ndarray = EMPTY) -> Model:
    """Return the extra part of an LP that minimises Σ |column − target| over some of a stage's columns.

    Each column has the row: its value − a move up + a move down = its target. After the moves come further columns,
    which are at least 0 and have `more_costs`.
    """
    count, first_move, place = len(columns), len(stage.lower), np.arange(len(columns))
    costs = np.tile(np.r_[np.zeros(first_move), np.full(2 * count, -1.0), -more_costs], (len(targets), 1))
    lower = np.zeros(2 * count + len(more_costs))
    indices = np.column_stack([columns, first_move + place, first_move + count + place]).ravel()
    return Model(costs, lower, lower + np.inf, targets, targets, 3 * place, indices, np.tile([1.0, -1.0, 1.0], count))


class NearestLP(_Copies):
    """The LP that finds, for each of some states, the nearest state from which the rules can be met."""

    def __init__(self, stage: Stage, states: np.ndarray) -> None:
        extra = _least_moves(stage, np.arange(states.shape[1]), states)
        super().__init__(stage, len(states), None, extra, is_basic=np.zeros(len(extra.lower), bool))
        self._is_basic[:, : states.shape[1]] = True
        self._set_first_basis()

    def solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nearest states, the states after their decisions, and the slopes of minus the distance."""
        if (solution := self._program.solve()) is None:
            raise Infeasible
        x, stage = solution.x.reshape(self._count, -1), self._stage
        return x[:, : len(stage.after)], x[:, stage.after], self._duals(solution)[:, len(stage.row_lower) :]


class MarginLP(_Copies):
    """The LP that finds the nearest decision which clears some feasibility cuts by a margin.

    Each problem's last column is the money by which the decision falls short of the margin.
    """

    def __init__(self, stage: Stage, decisions: np.ndarray) -> None:
        states = len(stage.after)
        choices = np.arange(states, len(stage.lower))
        extra = _least_moves(stage, choices, decisions[:, states:], np.array([_SHORTFALL_COST]))
        super().__init__(stage, len(decisions), decisions[:, :states], extra, np.zeros(len(extra.lower), bool))
        self._is_basic[:, choices] = True

    def add(self, problems: np.ndarray, cuts: np.ndarray, slope: np.ndarray, margin: np.ndarray) -> None:
        """Add the rows cut ≥ slope × (margin − shortfall), with each cut in the state after the decision."""
        columns = self._columns[problems[:, None], np.append(self._stage.after, -1)]
        self._program.add_cuts(columns, np.column_stack([cuts[:, :-1], slope]), slope * margin - cuts[:, -1])
        self._cut_binds = np.zeros(len(problems), bool)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the decisions, (problems, columns), and each one's shortfall."""
        x = self._solve().x.reshape(self._count, -1)
        return x[:, : len(self._stage.lower)], x[:, -1]
