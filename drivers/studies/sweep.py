"""One problem, solved for each of several values of its inputs."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ...models import Problem
from ...scenarios import InputError, InputWarning
from ..convergence.identity import require_same_on_all_ranks, text_sketch
from ..runtime.errors import describe
from ..runtime.options import METHODS, Options
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, catching_signals
from ..solving import expected_returns
from ..solving.job import check_arguments, find_answer

WEIGHT = "weight "  # starts the name of each asset's column
_FAILED = {2: "refused", 3: "infeasible", 4: "interrupted"}  # by exit status
Make = Callable[[Any], Problem | tuple[Problem, Options]]


class Case(NamedTuple):
    row: dict[str, Any]  # of the table
    warnings: tuple[str, ...]
    error: Exception | None


def compare(problem: Problem, options: Options | None = None, methods: Sequence[str] = METHODS) -> pd.DataFrame:
    """Solve one problem by several methods, one after another.

    Args:
        problem: What to optimize.
        options: For all of them; its `method` is ignored.
        methods: Their names.

    Returns:
        A row for each method, with `status`, `objective`, `certainty_equivalent`, `gap_bp`, `iterations` and `seconds`.
        One that cannot take the problem has the status "refused", and a `reason`.

    Example:
        print(compare(problem, methods=["ph-adp", "adp"]))
    """
    options, rows, refusals = options or Options(), {}, []
    check_arguments(problem, options)
    for chosen in [dataclasses.replace(options, method=method) for method in methods]:
        try:
            result = find_answer(problem, chosen)
        except Abandoned:
            rows[chosen.method] = {"status": "interrupted", "reason": "it had no policy yet"}
            break
        except InputError as error:
            refusals.append(error)
            rows[chosen.method] = {"status": "refused", "reason": str(error)}
            continue
        columns = ("status", "objective", "certainty_equivalent", "gap_bp", "iterations", "seconds")
        rows[chosen.method] = {column: getattr(result, column) for column in columns}
        if result.status == "interrupted":
            break
    if refusals and len(refusals) == len(methods):
        raise refusals[-1]
    return pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows)).rename_axis("method")


def sweep(make: Make, values: Sequence[Hashable]) -> pd.DataFrame:
    """Solve a problem for each of some values. Under mpiexec the cases are dealt to the ranks, and all get the table.

    Args:
        make: From a value to a `Problem`, or to one and its `Options`.
        values: Such as risk aversions.

    Returns:
        A row for each value, as docs/results.md describes for sweep.csv. A case that fails has a `reason`, and does not
        stop the others. If all fail, the first one's error is raised.

    Example:
        from dataclasses import replace

        frontier = sweep(lambda aversion: replace(problem, utility=PowerUtility(aversion)), [2, 5, 10])
        print(frontier[["volatility", "expected_return"]])
    """
    cases = solve_cases(make, values, lambda value, case: None)
    for warning in dict.fromkeys(warning for case in cases for warning in case.warnings):
        warnings.warn(warning, InputWarning, stacklevel=2)
    return table_of(cases, pd.Index(list(values)))


def solve_cases(make: Make, values: Sequence[Hashable], report: Callable[[Any, Case], None]) -> list[Case]:
    """`report` is told of each case as it ends, on the rank that solved it."""
    if not len(values):
        raise InputError("there is nothing to sweep over; give at least one value")
    ranks = launched_ranks()

    def own_share() -> dict[int, Case]:
        cases = {}
        for place in range(ranks.rank, len(values), ranks.size):
            if interruption.since is not None:
                cases[place] = Case({"status": "interrupted", "reason": "it was not started"}, (), None)
            else:
                cases[place] = _solve_case(make, values[place], ranks.alone())
                report(values[place], cases[place])
        return cases

    with ranks.together(describe), catching_signals() as interruption:
        described = re.sub("0x[0-9a-f]+", "", str(list(values)))  # an object's address differs by rank
        require_same_on_all_ranks(ranks, {"values to sweep over": text_sketch(described)})
        by_place = {place: case for of_rank in ranks.gather(own_share) for place, case in of_rank.items()}
    cases = [by_place[place] for place in range(len(values))]
    if len(errors := [case.error for case in cases if case.error]) == len(cases):
        raise errors[0]
    return cases


def _solve_case(make: Make, value: Hashable, comm: Any) -> Case:
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        try:
            made = make(value)
            problem, options = made if isinstance(made, tuple) else (made, Options())
            result = find_answer(problem, options, comm=comm)
            final = result.outlook.wealth.iloc[-1]
        except Abandoned:
            return Case({"status": "interrupted", "reason": "it had no policy yet"}, (), None)
        except Exception as error:
            reason, status = describe(error)
            return Case({"status": _FAILED.get(status, "failed"), "reason": reason}, (), error)
    whole, money = expected_returns.of_portfolio(problem, result.first_stage), result.first_stage
    row = {"status": result.status, "expected_return": whole["mean"], "volatility": whole["volatility"]}
    row |= {"spending": result.spending, "traded": result.orders["amount"].sum()}
    row |= {"final_wealth_5%": final["5%"], "final_wealth_mean": final["mean"], "final_wealth_95%": final["95%"]}
    row |= {"chance_below_goal": result.outlook.below_goal}
    row |= {name: getattr(result, name) for name in ("certainty_equivalent", "gap_bp", "seconds")}
    row |= (money / (money.sum() or 1)).add_prefix(WEIGHT).to_dict()
    of_input = [str(own.message) for own in caught if issubclass(own.category, InputWarning)]
    return Case(row, tuple(dict.fromkeys([*of_input, *result.warnings])), None)


def table_of(cases: Sequence[Case], index: pd.Index) -> pd.DataFrame:
    """Without the columns that no case has a value for. An asset that a case lacks has no weight in it."""
    table = pd.DataFrame([case.row for case in cases], index).dropna(axis=1, how="all").infer_objects()
    weights = sorted((name for name in table if name.startswith(WEIGHT)), key=lambda name: name == f"{WEIGHT}cash")
    is_solved = table[weights].notna().any(axis=1).to_numpy()
    table.loc[is_solved, weights] = table.loc[is_solved, weights].fillna(0)
    return table[[*table.columns.difference([*weights, "reason"], sort=False), *weights, *{"reason"} & set(table)]]


def labels_of(table: pd.DataFrame) -> pd.Index:
    """Return a label for each case of a command-line sweep: the values that were set, with commas between."""
    labels = [", ".join(value or "unset" for value in case) for case in table.index]
    return pd.Index(labels, name=", ".join(key.split(".", 1)[-1] for key in table.index.names))


def weights_of(table: pd.DataFrame) -> pd.DataFrame:
    """Return the weights in a sweep's table, with a row for each case's label and a column for each asset and cash."""
    weights = table[[name for name in table if name.startswith(WEIGHT)]].set_axis(labels_of(table))
    return weights.rename(columns=lambda name: name.removeprefix(WEIGHT))
