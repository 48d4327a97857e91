"""Trees, lattices and simulated paths in files."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .chain import MarkovStates
from .errors import InputError, check_asset_names, check_size, is_formula, located, some_of
from .lattice import Lattice
from .reading.cells import Sheet, read_sheets
from .reading.numbers import read_numbers, without_remarks
from .reading.words import TOTAL, fold
from .tree import Tree, columns_of

_ROUNDING = 1.001e-4  # 0.3333 three times still sums to 1
_HEADERS = [
    ("node", "parent", "probability"),
    ("period", "state", "next_state", "probability"),
    ("period", "probability"),
]


class _Rows:
    """The rows of a scenario file under its header, with the returns of each."""

    def __init__(
        self, sheet: Sheet, headers: list[tuple[str, ...]], decimal: str | None, series: Sequence[str]
    ) -> None:
        for top in range(min(len(sheet.cells), 30)):
            labels = sheet.text(top, slice(None))
            folded = [fold(label) for label in labels]
            if keys := next((header for header in headers if set(map(fold, header)) <= set(folded)), ()):
                break
        else:
            expected = " or ".join(",".join(header) + ",<asset>..." for header in headers)
            raise InputError(f"line 1: the header is missing or mistyped; write {expected}")
        self.keys = {key: labels.index(key) if key in labels else folded.index(fold(key)) for key in keys}
        self._sheet, self._decimal = sheet, decimal
        filled = (sheet.cells != "").sum(axis=1)
        self._rows = top + 1 + np.flatnonzero(filled[top + 1 :] > 1)  # a lone cell is a note
        if fold(sheet.text(-1, slice(1))[0]) in TOTAL:
            self._rows = self._rows[self._rows < len(filled) - 1]
        if not len(self._rows):
            raise InputError("there are no rows under the header; add the outcomes")
        columns = [c for c, label in enumerate(labels) if c not in self.keys.values() and (label or c)]
        with located(f"line {sheet.lines[top]}"):
            check_asset_names(labels[column] for column in columns)
        named = without_remarks(sheet, self._rows, {labels[column]: column for column in columns})
        with located(f"line {sheet.lines[top]}"):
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

    def text(self, key: str) -> list[str]:
        return self._sheet.text(self._rows, self.keys[key])

    def numbers(self, key: str) -> np.ndarray:
        return read_numbers(self._sheet, self._rows, [self.keys[key]], [key], self._decimal)[:, 0]

    def require(self, holds: np.ndarray, fault: str, *names: list[str]) -> None:
        """Refuse the first row that fails; its names fill the {} in the fault."""
        if not holds.all():
            row = int(holds.argmin())
            fault = fault.format(*(column[row] for column in names)) if names else fault
            raise InputError(f"line {self._sheet.lines[self._rows[row]]}: {fault}")

    def probabilities(self, group: np.ndarray, *keys: str) -> np.ndarray:
        """They must sum to 1 in each group of rows, which these columns name."""
        probability = self.numbers("probability")
        self.require(probability > 0, "the probability must be above 0; correct it, or delete the outcome")
        total = np.bincount(group, probability)[group]
        whose = " and ".join(f"{key} '{{}}'" for key in keys)
        fault = f"the probabilities of {whose} sum to {{}}; make them sum to 1"
        self.require(np.abs(total - 1) <= _ROUNDING, fault, *map(self.text, keys), total.round(8).tolist())
        return np.where(np.abs(total - 1) < 1e-12, probability, probability / total)

    def periods(self) -> np.ndarray:
        period = self.numbers("period")
        self.require((period >= 1) & (period == np.round(period)), "the period must be a whole number from 1")
        self.require(period <= len(np.unique(period)), "an earlier period has no rows; number them 1, 2, 3...")
        check_size(0, int(period.max()), 0)
        return period.astype(int) - 1


def read_scenarios(
    path: str | os.PathLike[str], *, decimal: str | None = None, series: Sequence[str] = (), state: str | None = None
) -> Tree | Lattice:
    """Read a scenario file. Its header says whether it holds a tree or a lattice.

    Args:
        path: A CSV, xlsx or Parquet file of net returns. A tree's columns are `node,parent,probability,<asset>...`, a
            lattice's `period,probability,<asset>...`, and with Markov states
            `period,state,next_state,probability,<asset>...`.
        decimal: "." or ",", where the numbers leave it open.
        series: The columns that are not traded, such as inflation or pay.
        state: Today's Markov state. It is needed if the first period has outcomes from several.
    """
    with located(path):
        rows = _Rows(read_sheets(Path(path))[0], _HEADERS, decimal, series)
        if state is not None and "next_state" not in rows.keys:
            raise InputError("there are no columns state and next_state; use those headings, or name no state")
        return _tree(rows) if "node" in rows.keys else _lattice(rows, state)


def _lattice(rows: _Rows, today: str | None) -> Lattice:
    period, markov = rows.periods(), None
    parts = [period == t for t in range(period.max() + 1)]
    if "next_state" in rows.keys:
        names, pairs = _transitions(rows, is_last=parts[-1])
        probability = rows.probabilities(period * len(names) + pairs[:, 0], "period", "state")
        first = [names[state] for state in np.unique(pairs[parts[0], 0])]
        if today is None and len(first) > 1:
            raise InputError(f"period 1 starts from {some_of(first)}; name today's with state under [scenarios]")
        markov = MarkovStates(names, tuple(pairs[own] for own in parts), first[0] if today is None else str(today))
    else:
        probability = rows.probabilities(period, "period")
    probabilities, returns = (tuple(column[own] for own in parts) for column in (probability, rows.returns))
    return Lattice(rows.assets, probabilities, returns, rows.series, markov)


def _transitions(rows: _Rows, is_last: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the states, and (rows, 2) places among them. In the last period, `next_state` may be empty."""
    start, end, period = np.array(rows.text("state")), np.array(rows.text("next_state")), rows.periods()
    rows.require(start != "", "the state is missing; name it")
    rows.require((end != "") | is_last, "the next_state is missing; name it")
    goes_on = pd.MultiIndex.from_arrays([period + 1, end]).isin(list(zip(period, start, strict=True)))
    fault = "next_state '{}' has no outcomes in the period after; add them, or correct its name"
    rows.require(goes_on | is_last, fault, end.tolist())
    places, names = pd.factorize(np.concatenate([start, np.where(end == "", start, end)]))
    return tuple(map(str, names)), places.reshape(2, -1).T


def _tree(rows: _Rows) -> Tree:
    names, parents = rows.text("node"), ["root" if p.lower() == "root" else p for p in rows.text("parent")]
    usable = np.array([name.lower() not in ("", "root") and not is_formula(name) for name in names])
    rows.require(usable, "'{}' cannot name a node; rename it (the root has no row)", names)
    rows.require(~pd.Index(names).duplicated(), "node '{}' appears twice; rename one", names)
    parent = pd.Index(["root", *names]).get_indexer(parents)  # 0 is the root, and row r is r + 1
    rows.require(parent >= 0, "parent '{}' is not a node; name a node or root", parents)

    place = np.r_[0, np.full(len(names), -1)]
    levels: list[np.ndarray] = []
    while len(level := np.flatnonzero((place[1:] < 0) & (place[parent] >= 0))):
        levels.append(level[np.argsort(place[parent[level]], kind="stable")])
        place[levels[-1] + 1] = place.max() + 1 + np.arange(len(level))
        check_size(0, len(levels), 0)
    rows.require(place[1:] > 0, "node '{}' is in or under a cycle, and never reaches root; correct its parent", names)
    nodes = np.arange(len(names))
    ends_well = np.isin(nodes + 1, parent) | np.isin(nodes, levels[-1])
    rows.require(ends_well, f"node '{{}}' has no children; continue it to period {len(levels)}", names)

    order = np.concatenate(levels)
    return Tree(
        rows.assets,
        np.r_[-1, place[parent[order]]],
        np.r_[1.0, rows.probabilities(parent, "parent")[order]],
        np.vstack([np.zeros(rows.returns.shape[1]), rows.returns[order]]),
        ("root", *(names[row] for row in order)),
        rows.series,
    )


def read_paths(
    path: Path, decimal: str | None = None, series: Sequence[str] = ()
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Simulated net returns (paths, periods, assets + series), and the assets."""
    with located(path):
        rows = _Rows(read_sheets(path)[0], [("path", "period")], decimal, series)
        names, period = rows.text("path"), rows.periods()
        number, periods = pd.factorize(pd.Index(names))[0], period.max() + 1
        rows.require(~pd.Index(number * periods + period).duplicated(), "path '{}' repeats a period", names)
        complete = np.bincount(number)[number] == periods
        rows.require(complete, f"path '{{}}' lacks a period; give each path all {periods}", names)
        return rows.returns[np.lexsort((period, number))].reshape(-1, periods, rows.returns.shape[1]), rows.assets


def scenario_table(scenarios: Tree | Lattice) -> pd.DataFrame:
    """The rows of a scenario file, as `read_scenarios` takes it.

    Args:
        scenarios: A tree or a lattice.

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
