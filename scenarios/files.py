"""Trees, lattices and simulated paths in files."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from .errors import InputError, check_asset_names, check_size, is_formula, located
from .lattice import Lattice
from .reading.cells import Sheet, read_sheets
from .reading.numbers import read_numbers, without_remarks
from .reading.words import TOTAL, fold
from .tree import Tree

_ROUNDING = 1.001e-4  # 0.3333 three times still sums to 1


class _Rows:
    """The rows of a scenario file under its header, with the returns of each."""

    def __init__(self, sheet: Sheet, headers: list[tuple[str, ...]], decimal: str | None) -> None:
        for top in range(min(len(sheet.cells), 30)):
            labels = sheet.text(top, slice(None))
            lower = [label.lower() for label in labels]
            if keys := next((header for header in headers if set(header) <= set(lower)), ()):
                break
        else:
            expected = " or ".join(",".join(header) + ",<asset>..." for header in headers)
            raise InputError(f"line 1: the header is missing or mistyped; write {expected}")
        self.keys = {key: lower.index(key) for key in keys}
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
        self.assets, columns = tuple(named), list(named.values())
        check_size(len(self._rows), 0, len(self.assets))
        self.returns = read_numbers(sheet, self._rows, columns, self.assets, decimal)
        for asset, returns in zip(self.assets, self.returns.T, strict=True):
            self.require(~np.isnan(returns), f"the return of '{asset}' is missing or NaN; give a number")
            self.require(returns >= -1, f"the return of '{asset}' is below -1; write -0.05 for -5%")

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

    def probabilities(self, group: np.ndarray, key: str) -> np.ndarray:
        probability = self.numbers("probability")
        self.require(probability > 0, "the probability must be above 0; correct it, or delete the outcome")
        total = np.bincount(group, probability)[group]
        fault = f"the probabilities of {key} '{{}}' sum to {{}}; make them sum to 1"
        self.require(np.abs(total - 1) <= _ROUNDING, fault, self.text(key), total.round(8).tolist())
        return np.where(np.abs(total - 1) < 1e-12, probability, probability / total)

    def periods(self) -> np.ndarray:
        period = self.numbers("period")
        self.require((period >= 1) & (period == np.round(period)), "the period must be a whole number from 1")
        self.require(period <= len(np.unique(period)), "an earlier period has no rows; number them 1, 2, 3...")
        check_size(0, int(period.max()), 0)
        return period.astype(int) - 1


def read_scenarios(path: str | os.PathLike[str], *, decimal: str | None = None) -> Tree | Lattice:
    """Read a scenario file. Its header says whether it holds a tree or a lattice.

    Args:
        path: A CSV, xlsx or Parquet file of net returns. A tree's columns are `node,parent,probability,<asset>...`, and
            a lattice's `period,probability,<asset>...`.
        decimal: "." or ",", where the numbers leave it open.
    """
    with located(path):
        headers = [("node", "parent", "probability"), ("period", "probability")]
        rows = _Rows(read_sheets(Path(path))[0], headers, decimal)
        if "node" in rows.keys:
            return _tree(rows)
        period = rows.periods()
        probability = rows.probabilities(period, "period")
        parts = [period == t for t in range(period.max() + 1)]
        return Lattice(rows.assets, tuple(probability[p] for p in parts), tuple(rows.returns[p] for p in parts))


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
        np.vstack([np.zeros(len(rows.assets)), rows.returns[order]]),
        ("root", *(names[row] for row in order)),
    )


def read_paths(path: Path, decimal: str | None = None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Simulated net returns (paths, periods, assets), and the assets."""
    with located(path):
        rows = _Rows(read_sheets(path)[0], [("path", "period")], decimal)
        names, period = rows.text("path"), rows.periods()
        number, periods = pd.factorize(pd.Index(names))[0], period.max() + 1
        rows.require(~pd.Index(number * periods + period).duplicated(), "path '{}' repeats a period", names)
        complete = np.bincount(number)[number] == periods
        rows.require(complete, f"path '{{}}' lacks a period; give each path all {periods}", names)
        return rows.returns[np.lexsort((period, number))].reshape(-1, periods, len(rows.assets)), rows.assets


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
        probability, returns = np.concatenate(scenarios.probabilities), np.vstack(scenarios.returns)
    return pd.DataFrame(keys | {"probability": probability} | dict(zip(scenarios.assets, returns.T, strict=True)))
