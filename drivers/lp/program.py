"""A linear program in HiGHS that is changed and re-solved warm. It maximises."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sparse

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
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights cost more to set up than a re-solve takes
    "simplex_scale_strategy": 0,  # our rows are scaled already
    "ipm_iteration_limit": 1000,  # it needs some tens, unless it has stalled
}
_LOOSER = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-8}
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
_STEEPEST_ROW = 100.0  # a cut with larger coefficients is scaled down to this
ROUNDING = 1e-11  # of an optimum, for each unit of money in it
HIGHEST = 1e9  # no value is above this; it keeps an LP bounded where a cut is too steep to hold its column
_LARGE = 30_000  # columns from which interior point beats simplex on a cold start


class Solution(NamedTuple):
    x: np.ndarray
    reduced_costs: np.ndarray
    duals: np.ndarray
    unproved: float  # how much higher an integer program's optimum may be
    tolerance: float  # by which x may miss a row
    slack_price: float  # the most that a unit of any column could still gain, within the solver's tolerance


class Model(NamedTuple):
    """A whole LP, by rows. Its arrays are read flat."""

    costs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    starts: np.ndarray  # of each row's entries
    indices: np.ndarray
    values: np.ndarray


class Halted(Exception):
    """The `halt` function of a program asked it to stop, and it has no solution yet."""


class Unbounded(InputError):
    """The objective can rise without limit, which only an edit can cause."""


def release_threads() -> None:
    """A run of HiGHS fixes the number of threads for all later ones in the process, until this is called."""
    highspy.Highs.resetGlobalScheduler(True)


@lru_cache(maxsize=128)
def basis_of(columns: bytes, rows: bytes) -> Basis:
    """From the bytes of masks of those that are basic. HiGHS mends a guess that is no basis."""
    kinds, basis = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic], object), Basis()
    basis.col_status, basis.row_status = (kinds[np.frombuffer(mask, np.uint8)].tolist() for mask in (columns, rows))
    basis.alien = True
    return basis


def _indices(indices: np.ndarray) -> tuple[int, np.ndarray]:
    return indices.size, indices.astype(np.int32).ravel()


def _each(values: Any, indices: np.ndarray) -> np.ndarray:
    return np.full(indices.shape, values, float).ravel()


class Program:
    def __init__(self, cost_scale: float = 1.0) -> None:
        """Costs are multiplied by `cost_scale` inside, to keep them well above the solver's tolerance."""
        self.halt: Callable[[bool], bool] | None = None  # asked during a solve, and told if there is a solution yet
        self.likely_basic: list[np.ndarray] = []  # columns for the first basis
        self._cost_scale = cost_scale
        self._value_columns: list[tuple[np.ndarray, bool]] = []
        self._highs: highspy.Highs | None = None
        self._parked: tuple[highspy.HighsLp, highspy.HighsBasis] | None = None
        self._integers, self._solved = np.zeros(0, int), False
        self._has_objective = True
        self._tolerance = _OPTIONS["primal_feasibility_tolerance"]  # of the latest run
        self._idle = np.zeros(0, int)  # for each cut, the solves since it last had a price

    @classmethod
    def of(cls, model: Model) -> Program:
        program, width = cls(), model.costs.size
        sizes = width, model.starts.size, model.values.size
        kind = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMaximize), 0.0
        limits = (array.ravel() for array in model[:5])
        matrix = _indices(model.starts)[1], _indices(model.indices)[1], model.values.ravel()
        program._check(program.highs.passModel(*sizes, *kind, *limits, *matrix, np.zeros(width, np.int32)))
        return program

    @property
    def highs(self) -> Any:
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
        """A copy with the same feasible set.

        A value at 10⁹, or on a steep cut, would make a solver's tolerance worth whole units. So value columns lose
        their ceiling, and those that may fall without limit lose their rows, which then constrain nothing.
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
        """These columns stand for a future's value, under cuts. `is_free` says that nothing bounds them below."""
        self.set_bounds(columns, -np.inf, HIGHEST)
        self._value_columns.append((columns, is_free))

    def add_rows(self, matrix: sparse.csr_array, lower: Any, upper: Any) -> np.ndarray:
        rows = self.highs.getNumRow() + np.arange(matrix.shape[0])
        self._add_rows(rows, lower, upper, matrix.indptr[:-1], matrix.indices, matrix.data)
        return rows

    def add_cuts(self, columns: np.ndarray, coefficients: np.ndarray, lower: Any) -> None:
        """Rows Σ coefficients × columns ≥ lower, which `drop_idle_cuts` may remove. They come last."""
        rows = np.arange(len(coefficients))
        steepness = np.maximum(np.abs(coefficients).max(axis=1, initial=0) / _STEEPEST_ROW, 1)
        starts, scaled = rows * coefficients.shape[1], coefficients / steepness[:, None]
        self._add_rows(rows, lower / steepness, np.inf, starts, columns, scaled)
        self._idle = np.concatenate([self._idle, np.zeros(len(rows), int)])

    def _add_rows(
        self, rows: np.ndarray, lower: Any, upper: Any, starts: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        entries, indices = _indices(columns)
        bounds = _each(lower, rows), _each(upper, rows)
        self._check(self.highs.addRows(len(rows), *bounds, entries, starts.astype(np.int32), indices, values.ravel()))

    def drop_idle_cuts(self, solves: int, at_least: int) -> bool:
        """Remove cuts that have had no price for so many solves, if there are enough. Returns whether it did.

        With 0 solves, all cuts go.
        """
        idle = self._idle >= solves
        if idle.sum() >= at_least:
            first = self.highs.getNumRow() - len(idle)
            self._check(self.highs.deleteRows(*_indices(first + np.flatnonzero(idle))))
            self._idle = self._idle[~idle]
        return bool(idle.sum() >= at_least)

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
        """These, and no others."""
        for changed, whole in ((self._integers, 0), (columns, 1)):
            if changed.size:
                kinds = np.full(changed.size, whole, np.uint8)
                self._check(self.highs.changeColsIntegrality(*_indices(changed), kinds))
        self._integers = np.sort(columns, axis=None)

    @contextmanager
    def integers_fixed(self, x: np.ndarray) -> Iterator[None]:
        """Meanwhile it is an LP, with its integer columns at their values in x."""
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
        """None if it is infeasible. An integer program that is halted returns its incumbent."""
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

    def is_strictly_infeasible(self) -> bool:
        """At the finest tolerance, with no retry. A solve that reaches no verdict shows nothing."""
        return self._run({}) == Status.kInfeasible

    def _solve_integer(self, gap: float) -> highspy.HighsModelStatus:
        # That heuristic finds a first solution soon, but takes longer than all of a small problem does.
        options = {"mip_abs_gap": gap * self._cost_scale, "mip_heuristic_run_feasibility_jump": self.width > 2000}
        return self._run(_INTEGER | options)

    def _solve_continuous(self) -> highspy.HighsModelStatus:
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

    def _guess_basis(self) -> None:
        """Starting from not trading saves half the pivots of a cold start."""
        lp, is_basic = self.highs.getLp(), np.zeros(self.width, bool)
        is_basic[np.concatenate(self.likely_basic)] = True
        slack = np.not_equal(lp.row_lower_, lp.row_upper_)
        slack[len(slack) - len(self._idle) :] = False
        self.start_from(basis_of.__wrapped__(is_basic.tobytes(), slack.tobytes()))  # too large to keep

    def _run(self, options: dict[str, Any]) -> highspy.HighsModelStatus:
        highs = self.highs
        self._configure(options)
        highs.setOptionValue("simplex_iteration_limit", 1000 + _PIVOTS * (highs.getNumRow() + self.width))
        may_be_long = self.halt or self.is_integer or self.width > _LARGE or highs.getNumNz() > 10 * _LARGE
        with self._listening() if may_be_long else nullcontext():
            release_threads()
            highs.run()
            release_threads()
        self._configure({name: _OPTIONS[name] for name in options if name in _OPTIONS})
        given = _OPTIONS | options if options else _OPTIONS
        self._tolerance = given.get("mip_feasibility_tolerance", given["primal_feasibility_tolerance"])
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
            unproved = max(info.mip_dual_bound - info.objective_function_value, 0) / scale
            return Solution(x, 0 * x, 0 * duals, unproved, self._tolerance, 0.0)
        if len(self._idle):
            self._idle = np.where(duals[-len(self._idle) :] == 0, self._idle + 1, 0)
        slack_price = self.highs.getInfoValue("max_dual_infeasibility")[1] + _OPTIONS["small_matrix_value"]
        return Solution(x, reduced / scale, duals / scale, 0.0, self._tolerance, slack_price / scale)
