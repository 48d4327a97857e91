"""Reading trees, lattices and simulated paths from files, and writing scenarios as a table."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .chain import MarkovStates
from .errors import InputError, check_asset_names, check_size, is_formula, located, some_of
from .lattice import Lattice
from .reading.cells import HEADER_ROWS, Sheet, read_sheets
from .reading.numbers import read_numbers, without_remarks
from .reading.words import TOTAL, fold
from .tree import Tree, columns_of

_ROUNDING = 1.001e-4  # in a sum of probabilities, so that three times 0.3333 counts as 1
# The key columns of a tree, of a lattice with Markov states, and of a plain lattice.
_HEADERS = [
    ("node", "parent", "probability"),
    ("period", "state", "next_state", "probability"),
    ("period", "probability"),
]


class _Rows:
    """The data rows of a scenario file. The header must hold the key columns of one of the accepted `headers`.

    Attributes:
        keys: The index of each key column, by name.
        assets: The names of the other columns, apart from the series.
        returns: The numbers in the other columns, (rows, assets + series).
    """

    def __init__(
        self,
        sheet: Sheet,
        headers: list[tuple[str, ...]],
        decimal: str | None,
        series: Sequence[str],
        are_series_required: bool = True,
    ) -> None:
        for top in range(min(len(sheet.cells), HEADER_ROWS)):
            labels = sheet.text(top)
            folded = [fold(label) for label in labels]
            if keys := next((header for header in headers if set(map(fold, header)) <= set(folded)), ()):
                break
        else:
            expected = " or ".join(",".join(header) + ",<asset>..." for header in headers)
            raise InputError(f"line 1: the header is missing or mistyped; write {expected}")
        self.keys = {key: labels.index(key) if key in labels else folded.index(fold(key)) for key in keys}
        self._sheet, self._decimal = sheet, decimal
        filled = sheet.filled()
        self._rows = top + 1 + np.flatnonzero(filled[top + 1 :] > 1)  # a lone cell is a note
        if fold(sheet.text(-1, slice(1))[0]) in TOTAL:
            self._rows = self._rows[self._rows < len(filled) - 1]
        if not len(self._rows):
            raise InputError("there are no rows under the header; add the outcomes")
        # A first column without a heading holds row numbers.
        columns = [c for c, label in enumerate(labels) if c not in self.keys.values() and (label or c)]
        with located(f"line {sheet.lines[top]}"):
            check_asset_names(labels[column] for column in columns)
            named = without_remarks(sheet, self._rows, {labels[column]: column for column in columns})
            series = [name for name in series if are_series_required or name in named]
            columns_of(series, list(named), "series")
        self.assets, self.series = tuple(name for name in named if name not in series), tuple(series)
        names = [*self.assets, *self.series]
        check_size(len(self._rows), 0, len(names))
        self.returns = read_numbers(sheet, self._rows, [named[name] for name in names], names, decimal)
        for name, returns in zip(names, self.returns.T, strict=True):
            what = f"the {'value' if name in series else 'return'} of '{name}'"
            self.require(~np.isnan(returns), f"{what} is missing or NaN; give a number")
            cure = "write -0.05 for -5%, or list it in market.series if it is not traded"
            self.require((returns >= -1) | (name in series), f"{what} is below -1; {cure}")

    @property
    def lines(self) -> np.ndarray:
        """The number of each row's line in the file."""
        return np.asarray(self._sheet.lines)[self._rows]

    def text(self, key: str) -> list[str]:
        """Return a key column as text, (rows,)."""
        return self._sheet.text(self._rows, self.keys[key])

    def numbers(self, key: str) -> np.ndarray:
        """Return a key column as numbers, (rows,)."""
        return read_numbers(self._sheet, self._rows, [self.keys[key]], [key], self._decimal)[:, 0]

    def require(self, holds: np.ndarray, fault: str, *names: list[str]) -> None:
        """Refuse the first row at which `holds` is False.

        That row's entry in each list of `names` fills a {} in the message `fault`.
        """
        if not holds.all():
            row = int(holds.argmin())
            fault = fault.format(*(column[row] for column in names)) if names else fault
            raise InputError(f"line {self._sheet.lines[self._rows[row]]}: {fault}")

    def probabilities(self, group: np.ndarray, *keys: str) -> np.ndarray:
        """Return each row's probability, rescaled to sum to exactly 1 within each group of rows.

        `group`, (rows,), numbers the groups. `keys` are the columns that identify a group in an error message.
        """
        probability = self.numbers("probability")
        self.require(probability > 0, "the probability must be above 0; correct it, or delete the outcome")
        total = np.bincount(group, probability)[group]
        whose = " and ".join(f"{key} '{{}}'" for key in keys)
        fault = f"the probabilities of {whose} sum to {{}}; make them sum to 1"
        self.require(np.abs(total - 1) <= _ROUNDING, fault, *map(self.text, keys), total.round(8).tolist())
        return np.where(np.abs(total - 1) < 1e-12, probability, probability / total)

    def periods(self) -> np.ndarray:
        """Return each row's period, counted from 0. The file counts from 1."""
        period = self.numbers("period")
        self.require((period >= 1) & (period == np.round(period)), "the period must be a whole number from 1")
        self.require(period <= len(np.unique(period)), "an earlier period has no rows; number them 1, 2, 3...")
        check_size(0, int(period.max()), 0)
        return period.astype(int) - 1


def read_scenarios(
    path: str | os.PathLike[str], *, decimal: str | None = None, series: Sequence[str] = (), state: str | None = None
) -> Tree | Lattice:
    """Read a scenario file. The file's header shows whether it holds a tree or a lattice.

    Args:
        path: A CSV, xlsx or Parquet file of net returns. A tree has the columns `node,parent,probability,<asset>...`. A
            lattice has `period,probability,<asset>...`, or `period,state,next_state,probability,<asset>...` if it has
            Markov states.
        decimal: The decimal mark, "." or ",". It is needed only if the numbers are ambiguous.
        series: The names of the columns that are not traded, such as inflation or pay.
        state: Today's Markov state. It is needed if the first period has outcomes from several states.
    """
    with located(path):
        rows = _Rows(read_sheets(Path(path))[0], _HEADERS, decimal, series)
        if state is not None and "next_state" not in rows.keys:
            raise InputError("there are no columns state and next_state; use those headings, or name no state")
        return _tree(rows) if "node" in rows.keys else _lattice(rows, state)


def _lattice(rows: _Rows, today: str | None) -> Lattice:
    """Build a lattice from the rows of a file. `today` names today's Markov state, if the user has stated one."""
    period = rows.periods()
    markov = None
    masks = [period == t for t in range(period.max() + 1)]
    if "next_state" in rows.keys:
        names, pairs = _transitions(rows, is_last=masks[-1])
        probability = rows.probabilities(period * len(names) + pairs[:, 0], "period", "state")
        first = [names[state] for state in np.unique(pairs[masks[0], 0])]
        if today is None and len(first) > 1:
            raise InputError(f"period 1 starts from {some_of(first)}; name today's state as scenarios.state")
        transitions = tuple(pairs[in_period] for in_period in masks)
        markov = MarkovStates(names, transitions, first[0] if today is None else str(today))
    else:
        probability = rows.probabilities(period, "period")
    probabilities, returns = (tuple(column[in_period] for in_period in masks) for column in (probability, rows.returns))
    return Lattice(rows.assets, probabilities, returns, rows.series, markov)


def _transitions(rows: _Rows, is_last: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the names of the states, and each row's start and end state as indices, (rows, 2).

    `is_last` marks the rows of the last period, in which `next_state` may be empty.
    """
    start, end, period = np.array(rows.text("state")), np.array(rows.text("next_state")), rows.periods()
    rows.require(start != "", "the state is missing; name it")
    rows.require((end != "") | is_last, "the next_state is missing; name it")
    goes_on = pd.MultiIndex.from_arrays([period + 1, end]).isin(list(zip(period, start, strict=True)))
    fault = "next_state '{}' has no outcomes in the period after; add them, or correct its name"
    rows.require(goes_on | is_last, fault, end.tolist())
    indices, names = pd.factorize(np.concatenate([start, np.where(end == "", start, end)]))
    return tuple(map(str, names)), indices.reshape(2, -1).T


def _tree(rows: _Rows) -> Tree:
    """Build a tree from rows in any order, and check that every path runs from the root to the horizon."""
    names, parents = rows.text("node"), ["root" if p.lower() == "root" else p for p in rows.text("parent")]
    usable = np.array([name.lower() not in ("", "root") and not is_formula(name) for name in names])
    rows.require(usable, "'{}' cannot name a node; rename it (the root has no row)", names)
    rows.require(~pd.Index(names).duplicated(), "node '{}' appears twice; rename one", names)
    parent = pd.Index(["root", *names]).get_indexer(parents)  # 0 is the root, and row r is r + 1
    rows.require(parent >= 0, "parent '{}' is not a node; name a node or root", parents)

    # Number the nodes breadth first. A level holds the rows that have no number yet, but whose parents have one.
    number = np.r_[0, np.full(len(names), -1)]
    levels: list[np.ndarray] = []
    while len(level := np.flatnonzero((number[1:] < 0) & (number[parent] >= 0))):
        levels.append(level[np.argsort(number[parent[level]], kind="stable")])
        number[levels[-1] + 1] = number.max() + 1 + np.arange(len(level))
        check_size(0, len(levels), 0)
    rows.require(number[1:] > 0, "node '{}' is in or under a cycle, and never reaches root; correct its parent", names)
    nodes = np.arange(len(names))
    reaches_horizon = np.isin(nodes + 1, parent) | np.isin(nodes, levels[-1])
    rows.require(reaches_horizon, f"node '{{}}' has no children; continue it to period {len(levels)}", names)

    order = np.concatenate(levels)
    return Tree(
        rows.assets,
        np.r_[-1, number[parent[order]]],
        np.r_[1.0, rows.probabilities(parent, "parent")[order]],
        np.vstack([np.zeros(rows.returns.shape[1]), rows.returns[order]]),
        ("root", *(names[row] for row in order)),
        rows.series,
    )


def read_paths(
    path: Path, decimal: str | None = None, series: Sequence[str] = ()
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Read a file of simulated paths. Return the net returns, (paths, periods, assets + series), and the assets."""
    with located(path):
        rows = _Rows(read_sheets(path)[0], [("path", "period")], decimal, series)
        names, period = rows.text("path"), rows.periods()
        number = pd.factorize(pd.Index(names))[0]  # of each row's path
        periods = period.max() + 1
        rows.require(~pd.Index(number * periods + period).duplicated(), "path '{}' repeats a period", names)
        complete = np.bincount(number)[number] == periods
        rows.require(complete, f"path '{{}}' lacks a period; give each path all {periods}", names)
        return rows.returns[np.lexsort((period, number))].reshape(-1, periods, rows.returns.shape[1]), rows.assets


def read_path_table(path: Path, decimal: str | None, series: Sequence[str]) -> pd.DataFrame:
    """Read a file of paths as a table with the file's columns, which may include `state`. Rows keep their lines."""
    with located(path):
        headers = [("path", "period", "state", "next_state"), ("path", "period", "state"), ("path", "period")]
        sheet = read_sheets(path)[0]
        has_states = any("state" in map(fold, sheet.text(top)) for top in range(min(len(sheet.cells), HEADER_ROWS)))
        rows = _Rows(sheet, headers if has_states else headers[-1:], decimal, series, are_series_required=False)
        keys = {key: rows.periods() + 1 if key == "period" else rows.text(key) for key in rows.keys}
        return pd.DataFrame(keys | dict(zip([*rows.assets, *rows.series], rows.returns.T, strict=True)), rows.lines)


def scenario_table(scenarios: Tree | Lattice) -> pd.DataFrame:
    """Return scenarios as a table, which `read_scenarios` can read back once it is saved.

    Args:
        scenarios: The tree or the lattice to list.

    Example:
        scenario_table(problem.scenarios).to_csv("scenarios.csv", index=False)
        same = read_scenarios("scenarios.csv")
    """
    keys: dict[str, np.ndarray]
    if isinstance(scenarios, Tree):
        names = np.array(scenarios.names)
        keys = {"node": names[1:], "parent": names[scenarios.parent[1:]]}
        probability, returns = scenarios.probability[1:], scenarios.returns[1:]
    else:
        keys = {"period": np.repeat(np.arange(scenarios.periods) + 1, [len(r) for r in scenarios.returns])}
        if markov := scenarios.markov:
            keys["state"], keys["next_state"] = np.array(markov.names)[np.vstack(markov.transitions).T]
        probability, returns = np.concatenate(scenarios.probabilities), np.vstack(scenarios.returns)
    columns = dict(zip([*scenarios.assets, *scenarios.series], returns.T, strict=True))
    return pd.DataFrame(keys | {"probability": probability} | columns)
