"""The adapter to HiGHS: a linear program that maximises, and that is changed and solved again from its last basis."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sparse

from ...models.tolerances import HUGE, LOOSE_LP_TOLERANCE, LP_TOLERANCE, STEEPEST_ROW, ZERO
from ...scenarios import InputError
from ..runtime.errors import SolverError
from ..runtime.signals import polling

Status = highspy.HighsModelStatus
Basis = highspy.HighsBasis
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,  # ranks are our parallelism
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": LP_TOLERANCE,
    "dual_feasibility_tolerance": LP_TOLERANCE,
    "small_matrix_value": ZERO,
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights cost more to set up than a re-solve takes
    "simplex_scale_strategy": 0,  # our rows are scaled already
    "ipm_iteration_limit": 1000,  # it needs some tens, unless it has stalled
}
_LOOSER = {"primal_feasibility_tolerance": LOOSE_LP_TOLERANCE, "dual_feasibility_tolerance": LOOSE_LP_TOLERANCE / 10}
_RETRIES: list[dict[str, Any]] = [
    _LOOSER,
    _LOOSER | {"presolve": "on", "simplex_scale_strategy": 2},
    _LOOSER | {"solver": "ipm"},
]
_INTEGER = {"solver": "choose", "presolve": "on", "mip_rel_gap": 0.0, "mip_feasibility_tolerance": 1e-8}
_VERDICTS = (Status.kOptimal, Status.kInfeasible, Status.kUnbounded, Status.kInterrupt)
# The retries that a verdict must survive. Until HiGHS scales an LP, steep costs can make it seem unbounded.
_DOUBTED = {Status.kInfeasible: 1, Status.kUnbounded: 2}
_PIVOTS = 20  # for each row and column. Simplex needs far fewer, unless rounding has sent it round in a cycle
_FEW_COLUMNS = 2000  # HiGHS's feasibility jump heuristic takes longer than all of a smaller integer program does
_LARGE = 30_000  # columns from which interior point beats simplex on a cold start


class Solution(NamedTuple):
    """An optimum, with the figures that say how exact the optimum is."""

    x: np.ndarray
    reduced_costs: np.ndarray
    duals: np.ndarray
    integer_gap: float  # how much higher an integer program's optimum may be
    tolerance: float  # how far x may miss a row
    dual_infeasibility: float  # the most that a unit of any column could still gain


class Model(NamedTuple):
    """A whole LP with its matrix by rows, as HiGHS takes it. Arrays of any shape are read in flat order."""

    costs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    starts: np.ndarray  # of each row's entries
    indices: np.ndarray
    values: np.ndarray


class Halted(Exception):
    """A program's `halt` function asked the solver to stop before there was a solution."""


class Unbounded(InputError):
    """The objective can rise without limit, which only an edit can cause."""


def release_threads() -> None:
    """Let later runs of HiGHS choose their number of threads.

    Otherwise the first run fixes it for the whole process.
    """
    highspy.Highs.resetGlobalScheduler(True)


def _basis_of(columns: bytes, rows: bytes) -> Basis:
    """Make a basis from the bytes of two masks, which mark the basic columns and rows. HiGHS repairs a wrong guess."""
    kinds, basis = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic], object), Basis()
    basis.col_status, basis.row_status = (kinds[np.frombuffer(mask, np.uint8)].tolist() for mask in (columns, rows))
    basis.alien = True
    return basis


cached_basis = lru_cache(maxsize=128)(_basis_of)  # for small LPs, which start from the same basis again and again


def _indices(indices: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the count and the flat array of some indices, which is the pair that HiGHS's methods take."""
    return indices.size, indices.astype(np.int32).ravel()


def _each(values: Any, indices: np.ndarray) -> np.ndarray:
    """Return a flat array with a value for each of some indices, from one value or from an array."""
    return np.full(indices.shape, values, float).ravel()


class Program:
    """An LP or an integer program in HiGHS.

    Attributes:
        halt: A function that is asked during a solve whether to stop. It is told whether there is a solution yet.
        likely_basic: The columns that the first solve starts with in its basis.
    """

    def __init__(self, cost_scale: float = 1.0) -> None:
        """HiGHS sees the costs multiplied by `cost_scale`, which keeps them well above its tolerance."""
        self.halt: Callable[[bool], bool] | None = None
        self.likely_basic: list[np.ndarray] = []
        self._cost_scale = cost_scale
        self._value_columns: list[tuple[np.ndarray, bool]] = []
        self._highs: highspy.Highs | None = None
        self._parked: tuple[highspy.HighsLp, highspy.HighsBasis] | None = None
        self._integers, self._solved = np.zeros(0, int), False
        self._has_objective = True
        self._tolerance = LP_TOLERANCE  # that of the latest run
        self._idle = np.zeros(0, int)  # for each cut, the number of solves since the cut last had a dual price

    @classmethod
    def of(cls, model: Model) -> Program:
        """Hand a whole LP to HiGHS at once, which is much quicker than adding its rows and columns."""
        program, width = cls(), model.costs.size
        sizes = width, model.starts.size, model.values.size
        kind = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMaximize), 0.0
        limits = (array.ravel() for array in model[:5])
        matrix = _indices(model.starts)[1], _indices(model.indices)[1], model.values.ravel()
        program._check(program.highs.passModel(*sizes, *kind, *limits, *matrix, np.zeros(width, np.int32)))
        return program

    @property
    def highs(self) -> Any:
        """The solver. It is made on first use, and made again after the program has been parked."""
        if self._highs is None:
            self._highs = highspy.Highs()
            self._configure(_OPTIONS)
            if self._parked is not None:
                self._highs.passModel(self._parked[0])
                if self._parked[1].valid:
                    self._highs.setBasis(self._parked[1])
                self._parked = None
            self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        return self._highs

    def _configure(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def park(self) -> None:
        """Keep the model and its basis, and free the solver's workspace, which is several times larger."""
        self._parked, self._highs = (self.highs.getLp(), self.highs.getBasis()), None

    def without_objective(self) -> Program:
        """Return a copy that has the same feasible decisions, and no objective.

        A future's value at its ceiling, or on a steep cut, would make the solver's tolerance worth whole units. So the
        value columns lose their ceiling. Those with no lower limit lose their rows too, which constrain no decision.
        """
        twin = Program()
        twin.highs.passModel(self.highs.getLp())
        twin.set_costs(np.arange(twin.width), 0.0)
        twin._has_objective, twin._integers = False, self._integers
        for columns, is_free in self._value_columns:
            twin.set_bounds(columns, -np.inf, np.inf)
            if is_free and self.highs.getCols(*_indices(columns))[-1]:  # with no entries, HiGHS would list row 0
                twin.set_row_bounds(np.unique(self.highs.getColsEntries(*_indices(columns))[2]), -np.inf, np.inf)
        return twin

    @property
    def width(self) -> int:
        return self.highs.getNumCol()

    def add_columns(self, count: int, lower: Any = -np.inf, upper: Any = np.inf) -> np.ndarray:
        columns = self.width + np.arange(count)
        self._check(self.highs.addVars(count, _each(lower, columns), _each(upper, columns)))
        return columns

    def mark_as_values(self, columns: np.ndarray, is_free: bool) -> None:
        """Declare that some columns hold a future's value, below cuts. `is_free` says that they have no lower limit."""
        self.set_bounds(columns, -np.inf, HUGE)
        self._value_columns.append((columns, is_free))

    def add_rows(self, matrix: sparse.csr_array, lower: Any, upper: Any) -> np.ndarray:
        rows = self.highs.getNumRow() + np.arange(matrix.shape[0])
        self._add_rows(rows, lower, upper, matrix.indptr[:-1], matrix.indices, matrix.data)
        return rows

    def add_cuts(self, columns: np.ndarray, coefficients: np.ndarray, lower: Any) -> np.ndarray:
        """Add the rows Σ coefficients × x[columns] ≥ lower, which `drop_idle_cuts` may remove.

        No other row may follow. A steep row is divided by a number, and the result has each row's divisor.
        """
        rows = np.arange(len(coefficients))
        steepness = np.maximum(np.abs(coefficients).max(axis=1, initial=0) / STEEPEST_ROW, 1)
        starts, scaled = rows * coefficients.shape[1], coefficients / steepness[:, None]
        self._add_rows(rows, lower / steepness, np.inf, starts, columns, scaled)
        self._idle = np.concatenate([self._idle, np.zeros(len(rows), int)])
        return steepness

    def _add_rows(
        self, rows: np.ndarray, lower: Any, upper: Any, starts: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        entries, indices = _indices(columns)
        bounds = _each(lower, rows), _each(upper, rows)
        self._check(self.highs.addRows(len(rows), *bounds, entries, starts.astype(np.int32), indices, values.ravel()))

    def drop_idle_cuts(self, solves: int, at_least: int) -> bool:
        """Remove the cuts that have had no dual price for so many solves, and say whether any were removed.

        Nothing is removed unless there are `at_least` so many such cuts. With `solves` at 0, every cut counts as idle.
        """
        idle = self._idle >= solves
        if idle.sum() < at_least:
            return False
        first_cut = self.highs.getNumRow() - len(idle)
        self._check(self.highs.deleteRows(*_indices(first_cut + np.flatnonzero(idle))))
        self._idle = self._idle[~idle]
        return True

    def set_costs(self, columns: np.ndarray, costs: Any) -> None:
        self._check(self.highs.changeColsCost(*_indices(columns), self._cost_scale * _each(costs, columns)))

    def set_bounds(self, columns: np.ndarray, lower: Any, upper: Any) -> None:
        self._check(self.highs.changeColsBounds(*_indices(columns), _each(lower, columns), _each(upper, columns)))

    def set_row_bounds(self, rows: np.ndarray, lower: Any, upper: Any) -> None:
        self._check(self.highs.changeRowsBounds(*_indices(rows), _each(lower, rows), _each(upper, rows)))

    @property
    def is_integer(self) -> bool:
        return bool(self._integers.size)

    def make_integer(self, columns: np.ndarray) -> None:
        """Make these columns integer, and all other columns continuous."""
        for changed, whole in ((self._integers, 0), (columns, 1)):
            if changed.size:
                kinds = np.full(changed.size, whole, np.uint8)
                self._check(self.highs.changeColsIntegrality(*_indices(changed), kinds))
        self._integers = np.sort(columns, axis=None)

    @contextmanager
    def integers_fixed(self, x: np.ndarray) -> Iterator[None]:
        """Treat the program as an LP for a while, with its integer columns fixed at their values in x."""
        columns = self._integers
        lower, upper = self.highs.getCols(*_indices(columns))[3:5]
        self.make_integer(columns[:0])
        self.set_bounds(columns, x[columns].round(), x[columns].round())
        try:
            yield
        finally:
            self.set_bounds(columns, lower, upper)
            self.make_integer(columns)

    @staticmethod
    def _check(status: highspy.HighsStatus) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused a coefficient; look for huge numbers in the returns or in an edit")

    def solve(self, integer_gap: float = 1e-6) -> Solution | None:
        """Return the optimum, or None if the program is infeasible. A halted integer program returns its incumbent."""
        status = self._solve_integer(integer_gap) if self.is_integer else self._solve_continuous()
        if status == Status.kInterrupt and not (self.is_integer and self._has_incumbent()):
            raise Halted
        if status in (Status.kOptimal, Status.kInterrupt):
            return self._solution()
        if status == Status.kInfeasible:
            return None
        if self._has_objective and self.without_objective().solve() is None:  # steep costs can hide that from HiGHS
            return None
        if status in (Status.kUnbounded, Status.kUnboundedOrInfeasible):
            raise Unbounded("the objective is unbounded; give bounds to the variables and states that edits add")
        raise SolverError(f"HiGHS ended with '{self.highs.modelStatusToString(status)}'; try another method")

    def solve_from_each(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Solve a small LP with some columns fixed at each row of `values`. Return each x, or NaN if there is none.

        The rows are taken in an order in which neighbours are alike, so that most need only a pivot or two.
        """
        from scipy.spatial import KDTree  # imported late, as it slows every start

        highs, (count, indices), x = self.highs, _indices(columns), np.full((len(values), self.width), np.nan)
        highs.setOptionValue("simplex_iteration_limit", 1000 + _PIVOTS * (highs.getNumRow() + self.width))
        release_threads()
        for row in KDTree(values, leafsize=1).indices:
            highs.changeColsBounds(count, indices, values[row], values[row])
            highs.run()
            if (status := highs.getModelStatus()) == Status.kOptimal:
                x[row] = highs.getSolution().col_value
            elif status != Status.kInfeasible:
                highs.clearSolver()
                with suppress(SolverError, Unbounded):
                    x[row] = getattr(self.solve(), "x", np.nan)
        release_threads()
        return x

    def is_strictly_infeasible(self) -> bool:
        """Say whether HiGHS finds the program infeasible at the finest tolerance, with no retry."""
        return self._run({}) == Status.kInfeasible

    def _solve_integer(self, gap: float) -> highspy.HighsModelStatus:
        gap, is_large = gap * self._cost_scale, self.width > _FEW_COLUMNS
        options = {"mip_abs_gap": gap, "mip_heuristic_run_feasibility_jump": is_large}
        return self._run(_INTEGER | options)

    def _solve_continuous(self) -> highspy.HighsModelStatus:
        """Solve the LP, and retry with other settings until HiGHS gives a verdict that can be trusted."""
        large = not self._solved and self.width > _LARGE
        if not (self._solved or large) and self.likely_basic:
            self._guess_basis()
        status = self._run({"solver": "ipm", "presolve": "on"} if large else {})
        for attempt, options in enumerate(_RETRIES):
            if status in _VERDICTS and attempt >= _DOUBTED.get(status, 0):
                break
            if attempt or status == Status.kUnbounded:
                self.highs.clearSolver()
            status = self._run(options)
        return status

    def _has_incumbent(self) -> bool:
        return self.highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible

    def start_from(self, basis: Basis) -> None:
        if not self.is_integer:
            self.highs.setBasis(basis)

    def basic(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two masks, of the columns and of the rows that are basic in the latest solution."""
        columns, rows = np.zeros(self.width, bool), np.zeros(self.highs.getNumRow(), bool)
        status, numbers = self.highs.getBasicVariables()  # row r has the number −1 − r
        if status == highspy.HighsStatus.kOk:
            columns[numbers[numbers >= 0]] = rows[-1 - numbers[numbers < 0]] = True
        return columns, rows

    def _guess_basis(self) -> None:
        """Start from the basis of the `likely_basic` columns, which saves half the pivots of a cold start."""
        lp, is_basic = self.highs.getLp(), np.zeros(self.width, bool)
        is_basic[np.concatenate(self.likely_basic)] = True
        slack = np.not_equal(lp.row_lower_, lp.row_upper_)
        slack[len(slack) - len(self._idle) :] = False
        self.start_from(_basis_of(is_basic.tobytes(), slack.tobytes()))

    def _run(self, options: dict[str, Any]) -> highspy.HighsModelStatus:
        """Run HiGHS once with some options changed, and return its status."""
        highs = self.highs
        self._configure(options)
        highs.setOptionValue("simplex_iteration_limit", 1000 + _PIVOTS * (highs.getNumRow() + self.width))
        may_be_long = self.halt or self.is_integer or self.width > _LARGE or highs.getNumNz() > 10 * _LARGE
        with self._listening() if may_be_long else nullcontext():
            release_threads()
            highs.run()
            release_threads()
        self._configure({name: _OPTIONS[name] for name in options if name in _OPTIONS})
        primal_tolerance = options.get("primal_feasibility_tolerance", LP_TOLERANCE)
        self._tolerance = options.get("mip_feasibility_tolerance", primal_tolerance)
        return highs.getModelStatus()

    @contextmanager
    def _listening(self) -> Iterator[None]:
        """Have HiGHS ask at each iteration whether to stop: for `halt`, or for a signal that has waited long enough."""
        events = self.highs.cbSimplexInterrupt, self.highs.cbIpmInterrupt, self.highs.cbMipInterrupt

        def ask_to_halt(call: Any) -> None:
            solved = self.is_integer and abs(call.data_out.mip_primal_bound) < np.inf
            call.interrupt(must_return() or bool(self.halt and self.halt(solved)))

        with polling() as must_return:
            for event in events:
                event.subscribe(ask_to_halt)
            yield
            for event in events:
                event.clear()

    def _solution(self) -> Solution:
        self._solved = True
        found, scale = self.highs.getSolution(), self._cost_scale
        x, reduced, duals = (np.fromiter(v, float, len(v)) for v in (found.col_value, found.col_dual, found.row_dual))
        if self.is_integer:
            info = self.highs.getInfo()
            integer_gap = max(info.mip_dual_bound - info.objective_function_value, 0) / scale
            return Solution(x, 0 * x, 0 * duals, integer_gap, self._tolerance, 0.0)
        if len(self._idle):
            self._idle = np.where(duals[-len(self._idle) :] == 0, self._idle + 1, 0)
        dual_infeasibility = self.highs.getInfoValue("max_dual_infeasibility")[1] + ZERO
        return Solution(x, reduced / scale, duals / scale, 0.0, self._tolerance, dual_infeasibility / scale)
