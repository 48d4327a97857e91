"""One date's stage problem from many states, side by side in one LP.

Such LPs are made by the thousand and solved once or a few times, so each is handed to HiGHS whole, with a first basis.
"""

from typing import NamedTuple

import numpy as np

from ...models.curves import squared
from ..lp.feasibility import solve_or_move
from ..lp.program import HIGHEST, ROUNDING, Basis, Model, Program, Solution, basis_of
from ..lp.stage import Stage
from ..runtime.errors import Infeasible


class Optima(NamedTuple):
    """A row for each state."""

    columns: np.ndarray  # of the stage
    promised: np.ndarray  # the future's column
    unproved: np.ndarray  # by how much the true optimum may be higher
    slopes: np.ndarray  # (problems, states) of the optimum
    duals: np.ndarray  # (problems, rows of the stage)
    feasibility_cut: np.ndarray  # zeros, unless the state was infeasible and the nearest feasible one was used


class _Copies:
    """Each *problem* has the stage's columns and rows, and then some of its own."""

    _holds_the_state = True

    def __init__(self, stage: Stage, states: np.ndarray, own: Model, is_basic: np.ndarray) -> None:
        """`own` is what one problem adds. Any of its arrays of numbers may have a row for each problem instead.

        `is_basic` says which of its columns are likely to be.
        """
        count, matrix, first_own = len(states), stage.matrix, len(stage.lower)
        width, height = first_own + len(is_basic), len(stage.row_lower) + len(own.starts)

        def by_problem(of_stage: np.ndarray | float, size: int, of_own: np.ndarray) -> np.ndarray:
            both = np.empty((count, size + of_own.shape[-1]))
            both[:, :size], both[:, size:] = of_stage, of_own
            return both

        lower, upper = by_problem(stage.lower, first_own, own.lower), by_problem(stage.upper, first_own, own.upper)
        if self._holds_the_state:
            lower[:, : states.shape[1]] = upper[:, : states.shape[1]] = states
        each, entries = np.arange(count)[:, None], matrix.nnz + len(own.indices)
        self._program = Program.of(
            Model(
                costs=own.costs,
                lower=lower,
                upper=upper,
                row_lower=by_problem(stage.row_lower, matrix.shape[0], own.row_lower),
                row_upper=by_problem(stage.row_upper, matrix.shape[0], own.row_upper),
                starts=np.concatenate([matrix.indptr[:-1], matrix.nnz + own.starts]) + entries * each,
                indices=np.concatenate([matrix.indices, own.indices]) + width * each,
                values=by_problem(matrix.data, matrix.nnz, own.values),
            )
        )
        self._stage, self._states, self._count = stage, states, count
        self._columns = np.arange(count * width).reshape(count, width)
        self._height, self._feasibility_cuts = height, np.zeros((count, states.shape[1] + 1))
        self._is_basic = by_problem(stage.is_likely_basic, first_own, is_basic).astype(bool)  # at first
        self._has_slack = np.concatenate([stage.row_lower != stage.row_upper, np.zeros(len(own.starts), bool)])
        self._cuts_bind = np.zeros(0, bool)  # at first
        if stage.integer.any():
            self._program.make_integer(self._columns[:, :first_own][:, stage.integer])
        self.tolerance = 0.0  # by which the latest solution may miss a row

    def add_feasibility_cuts(self, problems: np.ndarray, coefficients: np.ndarray) -> None:
        """0 ≤ cut, in the state after trading."""
        if len(problems):
            columns = self._columns[problems[:, None], self._stage.after]
            self._program.add_cuts(columns, coefficients[:, :-1], -coefficients[:, -1])
            self._cuts_bind = np.zeros(len(problems), bool)

    def _solve(self) -> Solution:
        if not self.tolerance:
            self._program.start_from(self._first_basis())
        incoming = self._columns[:, : self._states.shape[1]]
        solution = solve_or_move(self._program, incoming, self._states, self._feasibility_cuts)
        self.tolerance = solution.tolerance
        return solution

    def _first_basis(self) -> Basis:
        """Starting from not trading saves half the pivots."""
        rows = np.concatenate([np.tile(self._has_slack, self._count), ~self._cuts_bind])
        return basis_of(self._is_basic.tobytes(), rows.tobytes())

    def _optima(self, solution: Solution, problems: np.ndarray | slice) -> Optima:
        stage, x = self._stage, solution.x.reshape(self._count, -1)[problems]
        size = np.abs(x[:, stage.after]).sum(axis=1)
        return Optima(
            columns=x[:, : len(stage.lower)],
            promised=x[:, -1],
            unproved=solution.unproved + (solution.slack_price + ROUNDING) * size,
            slopes=solution.reduced_costs.reshape(self._count, -1)[problems, : len(stage.after)],
            duals=self._duals(solution)[problems, : len(stage.row_lower)],
            feasibility_cut=self._feasibility_cuts[problems],
        )

    def _duals(self, solution: Solution) -> np.ndarray:
        """(problems, rows of each)"""
        return solution.duals[: self._count * self._height].reshape(self._count, -1)


class StageLP(_Copies):
    """Each problem has one more column, for the expected value of the future."""

    def __init__(self, stage: Stage, states: np.ndarray, reward_scale: np.ndarray) -> None:
        """`reward_scale`, (problems,), turns the edits' objective terms into the units of the future's column."""
        costs, none = np.column_stack([np.outer(reward_scale, stage.reward[:-1]), np.ones(len(states))]), np.zeros(0)
        own = Model(costs, np.array([-np.inf]), np.array([HIGHEST]), none, none, none, none, none)
        super().__init__(stage, states, own, is_basic=np.ones(1, bool))
        self._program.mark_as_values(self._columns[:, -1], is_free=True)
        self._in_cuts = self._columns[:, np.append(stage.after, -1)]

    def add(self, problems: np.ndarray, coefficients: np.ndarray, on_future: np.ndarray) -> None:
        """Cuts in the state after trading: the future's column ≤ cut; or else 0 ≤ cut."""
        entries = np.column_stack([coefficients[:, :-1], -1.0 * on_future])
        self._program.add_cuts(self._in_cuts[problems], entries, -coefficients[:, -1])
        if not self.tolerance:  # each problem's latest is the likeliest
            latest = np.full(self._count, -1)
            latest[problems[on_future]] = np.flatnonzero(on_future)
            self._cuts_bind = latest[problems] == np.arange(len(problems))
            self._is_basic[:, :-1] = self._stage.basic_at_best(coefficients[latest])

    def solve(self, problems: np.ndarray) -> Optima:
        """Solves all, and returns these."""
        return self._optima(self._solve(), problems)


class QuadraticLP(_Copies):
    """In place of the future: gradient·d − ½‖root @ d‖², with d the step from `centre` after trading.

    Each square is the highest of its tangents at `offsets`, (problems, tangents), and has a column for each of them.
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
        (count, squares), pieces, first_own = centre.shape, offsets.shape[1], len(stage.lower)
        parabola = squared(np.zeros((1, 1)), offsets)
        lower, upper = (np.tile(bounds, squares) for bounds in parabola.steps_from(np.zeros(count)))
        costs = np.zeros((count, first_own + squares * pieces))
        costs[:, stage.after], costs[:, first_own:] = gradient, np.tile(parabola.slopes, squares)

        # A row for each square: root @ after − Σ its segments = root @ centre.
        in_row = np.arange(squares + pieces) >= np.arange(squares)[:, None]  # (squares, states + pieces)
        segments = first_own + np.arange(squares * pieces).reshape(squares, pieces)
        indices = np.hstack([np.broadcast_to(stage.after, (squares, squares)), segments])[in_row]
        values = np.concatenate([root, np.full((count, squares, pieces), -1.0)], axis=2)[:, in_row]
        at_centre, lengths = (root @ centre[..., None])[..., 0], in_row.sum(axis=1)
        own = Model(costs, lower, upper, at_centre, at_centre, lengths.cumsum() - lengths, indices, values)
        super().__init__(stage, states, own, is_basic=np.arange(squares * pieces) % pieces == pieces // 2)

    def solve(self) -> tuple[Optima, np.ndarray]:
        """Also each square's slope at the solution, (problems, states)."""
        solution = self._solve()
        return self._optima(solution, slice(None)), self._duals(solution)[:, len(self._stage.row_lower) :]


class NearestLP(_Copies):
    """With no future: the nearest state, by the sum of all moves, from which the rules can be met."""

    _holds_the_state = False

    def __init__(self, stage: Stage, states: np.ndarray) -> None:
        (count, size), first_own = states.shape, len(stage.lower)
        costs, each = np.zeros((count, first_own + 2 * size)), np.arange(size)
        costs[:, first_own:] = -1
        # A row for each state: before − move up + move down = the given one.
        indices = np.column_stack([each, first_own + each, first_own + size + each]).ravel()
        moves = np.zeros(2 * size), np.full(2 * size, np.inf)
        own = Model(costs, *moves, states, states, 3 * each, indices, np.tile([1.0, -1.0, 1.0], size))
        super().__init__(stage, states, own, is_basic=np.zeros(2 * size, bool))
        self._is_basic[:, :size] = True
        self._program.start_from(self._first_basis())

    def solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states before and after trading; and the slopes of minus the distance. Each is (problems, states)."""
        if (solution := self._program.solve()) is None:
            raise Infeasible
        x, stage = solution.x.reshape(self._count, -1), self._stage
        return x[:, : len(stage.after)], x[:, stage.after], self._duals(solution)[:, len(stage.row_lower) :]


class MarginLP(_Copies):
    """This LP finds the nearest decision, by the sum of all moves, that clears some feasibility cuts by a margin.

    Each problem has a column for each move up and down, and one for the money by which it falls short of the margin.
    """

    _SHORTFALL_COST = 1e3  # against 1 for a unit of any move

    def __init__(self, stage: Stage, decisions: np.ndarray) -> None:
        states, first_own = len(stage.after), len(stage.lower)
        size, targets = first_own - states, decisions[:, states:]
        costs, each = np.zeros((len(decisions), first_own + 2 * size + 1)), np.arange(size)
        costs[:, first_own:], costs[:, -1] = -1, -self._SHORTFALL_COST
        # A row for each column of the decision: its value − move up + move down = the given one.
        indices = np.column_stack([states + each, first_own + each, first_own + size + each]).ravel()
        bounds = np.zeros(2 * size + 1), np.full(2 * size + 1, np.inf)
        own = Model(costs, *bounds, targets, targets, 3 * each, indices, np.tile([1.0, -1.0, 1.0], size))
        super().__init__(stage, decisions[:, :states], own, is_basic=np.zeros(2 * size + 1, bool))
        self._is_basic[:, states:first_own] = True

    def add(self, problems: np.ndarray, cuts: np.ndarray, slope: np.ndarray, margin: np.ndarray) -> None:
        """Add the rows cut ≥ slope × (margin − shortfall), with each cut in the state after trading."""
        columns = self._columns[problems[:, None], np.append(self._stage.after, -1)]
        self._program.add_cuts(columns, np.column_stack([cuts[:, :-1], slope]), slope * margin - cuts[:, -1])
        self._cuts_bind = np.zeros(len(problems), bool)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the decisions, (problems, columns), and each one's shortfall."""
        x = self._solve().x.reshape(self._count, -1)
        return x[:, : len(self._stage.lower)], x[:, -1]
