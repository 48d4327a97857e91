"""Solving a problem several times for one table: by each method in `compare`, and for each value in `sweep`."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ...models import Problem
from ...scenarios import InputError, InputWarning
from ..runtime.errors import describe
from ..runtime.options import METHODS, Options
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, catching_signals
from ..solving import expected_returns
from ..solving.identity import require_same_on_all_ranks, text_sketch
from ..solving.job import check_arguments, find_answer
from ..solving.outlook import mean_of_the_tail

WEIGHT = "weight "  # this starts the name of each asset's column
OUTPUT = "output "  # and this those of each output: its value today, and its mean at the last date that has it
_FAILED = {2: "refused", 3: "infeasible", 4: "interrupted"}  # a failed case's status, by its error's exit status
_NO_POLICY_YET = {"status": "interrupted", "reason": "the solve had no policy yet"}
_COMPARED = ("status", "objective", "certainty_equivalent", "gap_bp", "iterations", "seconds")
Make = Callable[[Any], Problem | tuple[Problem, Options]]


class Case(NamedTuple):
    """The outcome for one value of a sweep: its row of the table, its warnings, and the error if it failed."""

    row: dict[str, Any]
    warnings: tuple[str, ...] = ()
    error: Exception | None = None


def compare(problem: Problem, options: Options | None = None, methods: Sequence[str] = METHODS) -> pd.DataFrame:
    """Solve one problem by several methods, one after another.

    Args:
        problem: The problem to solve.
        options: The options of every solve. Their `method` is ignored.
        methods: The names of the methods.

    Returns:
        A row for each method, with `status`, `objective`, `certainty_equivalent`, `gap_bp`, `iterations` and `seconds`.
        A method that cannot take the problem has the status "refused", and a `reason`.

    Example:
        print(compare(problem, methods=["ph-adp", "adp"]))
    """
    options, rows, refusals = options or Options(), {}, []
    check_arguments(problem, options)
    each_options = [dataclasses.replace(options, method=method) for method in methods]  # checks all the names first
    for method, method_options in zip(methods, each_options, strict=True):
        try:
            result = find_answer(problem, method_options)
            rows[method] = {column: getattr(result, column) for column in _COMPARED}
        except Abandoned:
            rows[method] = _NO_POLICY_YET
        except InputError as error:
            refusals.append(error)
            rows[method] = {"status": "refused", "reason": str(error)}
        if rows[method]["status"] == "interrupted":
            break
    if refusals and len(refusals) == len(methods):
        raise refusals[-1]
    return pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows)).rename_axis("method")


def sweep(make: Make, values: Sequence[Hashable]) -> pd.DataFrame:
    """Solve a problem for each of some values. Under mpiexec the cases are dealt to the ranks, and all get the table.

    Args:
        make: A function that turns a value into a `Problem`, or into a `Problem` and its `Options`.
        values: The values to solve for, such as risk aversions.

    Returns:
        A row for each value, as docs/reference/results.md describes for sweep.csv. A case that fails has a `reason`,
        and does not stop the others. If all cases fail, the first case's error is raised.

    Example:
        from dataclasses import replace

        frontier = sweep(lambda aversion: replace(problem, utility=PowerUtility(aversion)), [2, 5, 10])
        print(frontier[["volatility", "expected_return"]])
    """
    cases = solve_cases(make, values, lambda value, case: None)
    for warning in dict.fromkeys(warning for case in cases for warning in case.warnings):
        warnings.warn(warning, InputWarning, stacklevel=2)
    return table_of(cases, pd.Index(list(values)))


def solve_cases(make: Make, values: Sequence[Hashable], log: Callable[[Any, Case], None]) -> list[Case]:
    """Share the cases among the ranks, and return them all. Each rank calls `log` for the cases that it has solved."""
    if not len(values):
        raise InputError("there is nothing to sweep over; give at least one value")
    ranks = launched_ranks()

    def solve_unless_interrupted(value: Hashable) -> Case:
        if interruption.since is not None:
            return Case({"status": "interrupted", "reason": "the solve was not started"})
        case = _solve_case(make, value, ranks.alone())
        log(value, case)
        return case

    with ranks.together(describe), catching_signals() as interruption:
        values_text = re.sub("0x[0-9a-f]+", "", str(list(values)))  # an object's address differs by rank
        require_same_on_all_ranks(ranks, {"values to sweep over": text_sketch(values_text)})
        by_rank = ranks.gather(lambda: list(map(solve_unless_interrupted, list(values)[ranks.rank :: ranks.size])))
    cases = [by_rank[number % ranks.size][number // ranks.size] for number in range(len(values))]
    if len(errors := [case.error for case in cases if case.error]) == len(cases):
        raise errors[0]
    return cases


def _solve_case(make: Make, value: Hashable, comm: Any) -> Case:
    """Solve one case on this rank alone. Errors and warnings are returned in the case, rather than raised."""
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        try:
            made = make(value)
            problem, options = made if isinstance(made, tuple) else (made, Options())
            result = find_answer(problem, options, comm=comm)
            final_wealth = result.outlook.wealth.iloc[-1]
        except Abandoned:
            return Case(_NO_POLICY_YET)
        except Exception as error:
            reason, status = describe(error)
            return Case({"status": _FAILED.get(status, "failed"), "reason": reason}, error=error)
    money = result.first_stage
    portfolio = expected_returns.of_portfolio(problem, money)
    row = {"status": result.status, "expected_return": portfolio["mean"], "volatility": portfolio["volatility"]}
    row |= {"spending": result.spending, "traded": result.orders["amount"].sum()}
    row |= {f"final_wealth_{statistic}": final_wealth[statistic] for statistic in ("5%", "mean", "95%")}
    row |= {"final_wealth_tail": problem.risk and mean_of_the_tail(result.outlook.final_wealth)}
    row |= {"chance_below_goal": result.outlook.below_goal}
    row |= {name: getattr(result, name) for name in ("certainty_equivalent", "gap_bp", "seconds")}
    for name, table in result.outlook.outputs.items():
        row |= {
            f"{OUTPUT}{name} today": result.outputs.get(name),
            f"{OUTPUT}{name} last": table["mean"].iloc[-1:].mean(),
        }
    row |= (money / (money.sum() or 1)).add_prefix(WEIGHT).to_dict()
    input_warnings = [str(warning.message) for warning in caught if issubclass(warning.category, InputWarning)]
    return Case(row, tuple(dict.fromkeys([*input_warnings, *result.warnings])))


def table_of(cases: Sequence[Case], index: pd.Index) -> pd.DataFrame:
    """Return a sweep's table, with the weights and then any reasons last. A column that is empty is left out.

    Cases may have different assets. A solved case has a weight of 0 in any asset that it lacks.
    """
    table = pd.DataFrame([case.row for case in cases], index).dropna(axis=1, how="all").infer_objects()
    weights = sorted((name for name in table if name.startswith(WEIGHT)), key=lambda name: name == f"{WEIGHT}cash")
    is_solved = table[weights].notna().any(axis=1).to_numpy()
    table.loc[is_solved, weights] = table.loc[is_solved, weights].fillna(0)
    figures = table.columns.difference([*weights, "reason"], sort=False)
    return table.filter([*figures, *weights, "reason"])


def labels_of(table: pd.DataFrame) -> pd.Index:
    """Return a label for each case of a command-line sweep: the values that were set, with commas between."""
    labels = [", ".join(value or "unset" for value in case) for case in table.index]
    return pd.Index(labels, name=", ".join(key.split(".", 1)[-1] for key in table.index.names))


def weights_of(table: pd.DataFrame) -> pd.DataFrame:
    """Return the weights in a sweep's table, with a row for each case's label and a column for each asset and cash."""
    weights = table[[name for name in table if name.startswith(WEIGHT)]].set_axis(labels_of(table))
    return weights.rename(columns=lambda name: name.removeprefix(WEIGHT))
