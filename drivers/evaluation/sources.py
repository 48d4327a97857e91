"""Where the paths of an evaluation come from: fresh draws, a user's table, or the runs of a history."""

from __future__ import annotations

import os
from itertools import pairwise
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.problem import lengths_of
from ...scenarios import InputError, Lattice
from ...scenarios.errors import counted, located, nearest, some_of
from ...scenarios.files import read_path_table
from ...scenarios.frames import numeric_table
from ...scenarios.history import first_missing
from ...scenarios.lengths import joined, whole_lengths
from ...scenarios.own_outcomes import process_of
from ...scenarios.process import MarketPaths

DEFAULT_PATHS, _MOST_PATHS = 2000, 200_000
_MOST_NUMBERS = 30_000_000  # paths × periods × columns; every rule's record has about so many too
_STREAM = 2  # keeps the paths' random numbers apart from those of the scenarios and of the solver


class Sample(NamedTuple):
    """The paths that all rules are followed along."""

    paths: MarketPaths  # with the problem's assets and series, in its order
    description: str  # such as "2,000 fresh paths of the stated lognormal assumptions"
    caveats: list[str]
    independent: float  # the number of independent paths that the sample is worth
    labels: pd.Index  # a name for each path


def sample_for(
    problem: Problem, paths: Any, history: pd.DataFrame | None, seed: int, decimal: str | None = None
) -> Sample:
    """Return the paths that the arguments of `evaluate` ask for."""
    if history is not None:
        return _runs(problem, history)
    if isinstance(paths, Integral):
        return _fresh(problem, int(paths), seed)
    if isinstance(paths, str | os.PathLike):
        untraded = [*problem.scenarios.series, *_predictors(problem)]
        table = read_path_table(
            Path(paths), decimal, [name for name in dict.fromkeys(untraded) if name not in problem.assets]
        )
        with located(paths):
            return _from_table(problem, table, f"of {Path(paths).name}")
    if not isinstance(paths, pd.DataFrame):
        returns, columns = np.asarray(paths), _columns(problem)
        if returns.ndim != 3 or returns.shape[2] != len(columns):
            raise InputError(
                f"paths must be a count, a file, a table, or returns of shape (paths, periods, {len(columns)})"
            )
        index = pd.MultiIndex.from_product(
            [range(len(returns)), range(1, returns.shape[1] + 1)], names=["path", "period"]
        )
        paths = pd.DataFrame(returns.reshape(len(index), -1), index, columns)
    return _from_table(problem, paths.reset_index() if "path" in paths.index.names else paths, "that you gave")


def _columns(problem: Problem) -> list[str]:
    return [*problem.assets, *problem.scenarios.series]


def _state_names(problem: Problem) -> list[str]:
    markov = problem.scenarios.markov if isinstance(problem.scenarios, Lattice) else None
    return list(markov.names) if markov else []


def _predictors(problem: Problem) -> list[str]:
    return list(getattr(getattr(problem.scenarios, "markov", None), "predictors", None) or ())


def _check_count(problem: Problem, count: int) -> None:
    most = min(_MOST_PATHS, _MOST_NUMBERS // (problem.periods * len(_columns(problem))))
    if not 2 <= count <= most:
        raise InputError(f"there are {count:,} paths; give from 2 to {most:,}, of which a few thousand usually do")


def _fresh(problem: Problem, count: int, seed: int) -> Sample:
    _check_count(problem, count)
    process = process_of(problem.scenarios)
    paths = process.draw(count, problem.periods, np.random.default_rng([seed, _STREAM])).with_columns(_columns(problem))
    description = f"{len(paths.returns):,} {'' if process.caveat else 'fresh '}paths from {process.description}"
    return Sample(
        paths,
        description,
        [process.caveat] if process.caveat else [],
        len(paths.returns),
        pd.RangeIndex(len(paths.returns)),
    )


def _numbers(problem: Problem, table: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Return some columns of a user's table as an array, or refuse them."""
    if missing := [name for name in names if name not in table]:
        cure = nearest(missing[0], map(str, table.columns)).replace("use one of", "its columns are")
        raise InputError(f"there is no column '{missing[0]}', which the problem needs; add it ({cure})")
    values = table[names].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if (is_wrong := ~np.isfinite(values) | ((values < -1) & np.isin(names, problem.assets))).any():
        row, column = np.argwhere(is_wrong)[0]
        raise InputError(
            f"'{names[column]}' is {table[names[column]].iloc[row]} in row {table.index[row]}; give a number, "
            "and for a return one from -1 up"
        )
    return values


def _as_predictors(problem: Problem, values: np.ndarray, lengths: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the predictors, (..., predictors), from the values in their columns over periods of some `lengths`."""
    is_logarithm = np.isin(_predictors(problem), process_of(problem.scenarios).logarithmic)
    return np.where(is_logarithm, np.log1p(np.maximum(values, -1 + 1e-12)) / lengths, values)


def _from_table(problem: Problem, table: pd.DataFrame, whose: str) -> Sample:
    """Read a table that has a row for each path and period. Periods after the problem's horizon are left out."""
    if not {"path", "period"} <= set(table.columns):
        raise InputError("a table of paths needs the columns path and period, and periods count from 1")
    number, labels = pd.factorize(table["path"])
    _check_count(problem, len(labels))
    wanted = pd.MultiIndex.from_product([range(len(labels)), range(1, problem.periods + 1)])
    present = pd.MultiIndex.from_arrays([number, table["period"]])
    if present.has_duplicates:
        raise InputError(f"path '{labels[number[present.duplicated().argmax()]]}' repeats a period; list each once")
    if (rows := present.get_indexer(wanted)).min() < 0:
        path, period = wanted[rows.argmin()]
        raise InputError(f"path '{labels[path]}' lacks period {period}; give each path periods 1 to {problem.periods}")
    table, shape = table.iloc[rows], (len(labels), problem.periods, -1)
    paths = MarketPaths(tuple(_columns(problem)), _numbers(problem, table, _columns(problem)).reshape(shape))
    if (names := _predictors(problem)) and ("state" not in table or set(names) <= set(table.columns)):
        values = _as_predictors(problem, _numbers(problem, table, names).reshape(shape), lengths_of(problem)[:, None])
        paths = paths._replace(predictors=np.hstack([np.full_like(values[:, :1], np.nan), values]))
    elif len(_state_names(problem)) > 1:
        states = _states(problem, table, "state").reshape(shape[:2])
        last = _states(
            problem,
            table.iloc[problem.periods - 1 :: problem.periods],
            "next_state" if "next_state" in table else "state",
        )
        paths = paths._replace(states=np.column_stack([states, last]))
    return Sample(paths, f"the {len(labels):,} paths {whose}", [], len(labels), pd.Index(labels))


def _states(problem: Problem, table: pd.DataFrame, column: str) -> np.ndarray:
    """Return the numbers of the Markov states that a column names."""
    names = _state_names(problem)
    if column not in table:
        raise InputError(
            f"the policy depends on the Markov state; add a column {column}, with one of {some_of(names, 12)}"
        )
    states = pd.Index(names).get_indexer(table[column].astype(str))
    if states.min() < 0:
        unknown = str(table[column].iloc[states.argmin()])
        raise InputError(
            f"the {column} '{unknown}' in row {table.index[states.argmin()]} is unknown; {nearest(unknown, names)}"
        )
    return states


def _runs(problem: Problem, history: pd.DataFrame) -> Sample:
    """Return each run of consecutive past periods that is as long as the plan, as a path from today's holdings."""
    process, columns = process_of(problem.scenarios), _columns(problem)
    ends = np.cumsum([0, *whole_lengths(tuple(lengths_of(problem)), problem.periods)])  # of each period, within a run
    with located("the history"):
        numbers = numeric_table(history.drop(columns="state", errors="ignore"))
        returns, predictors, states = _numbers(problem, numbers, columns), None, None
        if names := _predictors(problem):
            predictors = _as_predictors(problem, _numbers(problem, numbers, names))
        elif len(_state_names(problem)) > 1:
            states = None if "state" in history else process.states_in(numbers)
            states = _states(problem, history, "state") if states is None else states
    # A run starts in the state, or at the predictors, that the period before it ended with.
    first = int(np.argmax(states >= 0)) + 1 if states is not None else int(predictors is not None)
    starts = np.arange(first, len(returns) - ends[-1] + 1)
    if len(starts) < 2:
        raise InputError(
            f"the history has {counted(len(returns), problem.period)}, and two runs of the plan need "
            f"{ends[-1] + first + 1:,}; give a longer history, or shorten the plan"
        )
    is_rate = ~np.isin(columns, [*process.amounts, *[problem.cash_flows] * isinstance(problem.cash_flows, str)])
    by_period = [joined((returns[starts + k] for k in range(*span)), is_rate) for span in pairwise(ends)]
    at_dates = (None if array is None else array[starts[:, None] + ends - 1] for array in (predictors, states))
    paths = MarketPaths(tuple(columns), np.stack(by_period, axis=1), *at_dates)

    independent = (len(returns) - first) / ends[-1]
    caveats = [
        f"the runs overlap, and are worth only {independent:.1f} independent paths; the intervals allow for that"
    ]
    caveats = caveats if ends[-1] > 1 else []
    if problem.scenarios.history is not None:
        caveats.append("the scenarios were fitted to history, which flatters the policy on any of the same periods")
    labels = numbers.index[starts]
    if isinstance(labels, pd.DatetimeIndex):
        if gap := first_missing(numbers, problem.period, numbers.index[0]):
            caveats.append(f"the history lacks the {problem.period} to {gap.date()}, and runs go on across such gaps")
        labels = labels.strftime("%Y-%m-%d")
    description = f"the {len(starts):,} runs of {counted(ends[-1], problem.period)} in history"
    description += f", which start from {labels[0]} to {labels[-1]}"
    return Sample(paths, description, caveats, independent, labels)
