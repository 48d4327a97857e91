"""Parsing a problem file, checking what can be checked without its data, and pointing errors at the right line."""

import hashlib
import re
import tomllib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, NoReturn

from pydantic import ValidationError

from ...scenarios import InputError
from ...scenarios.errors import located, nearest
from ...scenarios.reading.text import decode, read_bytes
from ...scenarios.tree import level_widths
from ..runtime.options import Options
from .changes import Changes, apply_changes, full_key
from .schema import (
    ALTERNATIVES,
    HOLDINGS_KEYS,
    NAMED_SECTIONS,
    SECTIONS,
    SHAPES,
    Autoregression,
    CVaR,
    Group,
    Holdings,
    Spec,
    keys_of,
)

# In [scenarios], the first key of each group means nothing without one of the others.
_PARTNERS = (
    ("outcomes", "periods"),
    ("paths", "branching", "periods"),
    ("predictors", "periods"),
    ("autoregression", "periods"),
    ("state", "file"),
    ("signal", "periods"),
    ("states", "signal", "predictors", "autoregression"),
    ("volatilities", "expected_returns"),
    ("correlations", "volatilities"),
    ("amounts", "volatilities"),
    ("confidence", "expected_returns"),
    ("mean_prior", "mean_shrinkage"),
)
_MEAN_KEYS = ("mean_shrinkage", "mean_prior", "reference_weights", "overall_return", "overall_sharpe", "confidence")
_HISTORY_KEYS = ("model", *_MEAN_KEYS, "covariance_shrinkage", "signal")
_UNUSED_WITH_A_FILE = (
    (*_HISTORY_KEYS, "expected_returns", "coverage", "autoregression"),
    "this has no effect on scenarios from a file; remove it",
)
# For each source of scenarios: the keys of [scenarios] that it has no use for, and the message that refuses them.
_EXCLUDED = {
    "file": _UNUSED_WITH_A_FILE,
    "paths": _UNUSED_WITH_A_FILE,
    "volatilities": (
        (*_HISTORY_KEYS, "predictors"),
        "this is about history, which stated volatilities replace; remove it, or them",
    ),
    "autoregression": (
        (*_HISTORY_KEYS, "expected_returns", "predictors"),
        "the stated autoregression replaces this; remove one of the two",
    ),
    "predictors": (["signal", "model"], "predictors have normal shocks and states of their own; remove this, or them"),
    "signal": (
        ["outcomes", "coverage"],
        "a state's outcomes are all the periods that began in it; remove this, or set market.start",
    ),
}
_MISSING = "this is missing; add it (hedgetree init writes an example)"
_INNER_TABLES = {"max_cvar": CVaR, "autoregression": Autoregression}  # any other is a group of assets
# These keys of [portfolio] or of an account say how to read its file.
_HOLDINGS_FILE_KEYS = ("account", "names", "leave_out", "all_held", "columns", "sheet", "encoding")


class ProblemText:
    """A problem file that has been parsed and checked. None of the data files that it names has been read yet.

    Attributes:
        changes: The values that replace the file's, by full dotted key.
        spec: The file's tables, with those changes made.
        options: The [solve] table.
        fits_history: Whether the scenarios are fitted to history, rather than read from a file or from assumptions.
    """

    def __init__(self, path: Path, changes: Changes | None = None) -> None:
        self.path = path
        self.changes = {full_key(key): value for key, value in (changes or {}).items()}
        with located(path):
            self._toml = _read_toml_text(path)
        self.spec = spec = self._parse()
        self.fits_history = (
            spec.scenarios.stated().keys().isdisjoint({"file", "paths", "volatilities", "autoregression"})
        )
        self._check_key_combinations()
        for key, value in spec.solve.stated().items():
            with self.at("solve", key):  # one key at a time, so that an error names its line
                Options(**{key: value})
        self.options = Options(**spec.solve.stated(), seed=spec.scenarios.seed)

    def at(self, *keys: str) -> AbstractContextManager[None]:
        """Attribute any `InputError` inside the block to a key, which is given as ("table", "key")."""
        return located(self._place(*keys))

    @contextmanager
    def in_table(self, *tables: str, otherwise: str | None = None) -> Iterator[None]:
        """Attribute any `InputError` inside the block to the key of a table that starts the message.

        Any other error is attributed to the key `otherwise`, or to the whole table.
        """
        try:
            yield
        except InputError as error:
            key, _, fault = str(error).partition(": ")
            if key in reduce(getattr, tables, self.spec).stated():
                self.refuse(fault, *tables, key)
            self.refuse(str(error), *tables, *filter(None, [otherwise]))

    def refuse(self, fault: str, *keys: str) -> NoReturn:
        """Raise an `InputError` about a key, which is given as ("table", "key")."""
        raise InputError(f"{self._place(*keys)}: {fault}")

    def _place(self, *keys: str) -> str:
        """Return a place such as "problem.toml, line 11, costs.buy". An absent key gets the line of its table."""
        if any(changed.split(".")[:2] == list(keys[:2]) for changed in self.changes):
            return f"{self.path}, {'.'.join(keys)} as it was set"
        lines = self._toml.split("\n")
        found = None
        for key in keys:  # each key is looked for from the line of the one before it
            pattern = re.compile(rf'^[^#]*?(?<![\w"])"?{re.escape(key)}"?\s*[=\].]')
            found = next((number for number in range(found or 0, len(lines)) if pattern.match(lines[number])), found)
        return f"{self.path}{'' if found is None else f', line {found + 1}'}, {'.'.join(keys)}"

    def _parse(self) -> Spec:
        """Parse the TOML, apply the changes, and check the result against the schema."""
        try:
            return Spec.model_validate(apply_changes(tomllib.loads(self._toml), self.changes))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.path}: {_explain_syntax(error)}") from None
        except ValidationError as error:
            fault = _most_telling(error.errors())
        # Besides keys, pydantic's locations hold positions in lists and the names of a union's types.
        keys = [str(key) for key in fault["loc"] if not re.fullmatch(r"float|int|str|bool|date|.*\[.*\]|\d+", str(key))]
        raise InputError(f"{self._place(*keys)}: {_explain(fault, keys)}")

    def _check_key_combinations(self) -> None:
        """Refuse keys that exclude each other, and keys that lack another one that they need."""
        for table, keys in ALTERNATIVES:
            rivals = [key for key in keys if key in getattr(self.spec, table).stated()]
            if len(rivals) > 1:
                self.refuse(f"{' and '.join(rivals)} exclude each other; keep one", table, rivals[1])

        scenario_keys = self.spec.scenarios.stated()
        if scenario_keys.keys().isdisjoint(SHAPES):
            self.refuse(f"give one of: {', '.join(SHAPES)}", "scenarios")
        for key, *partners in _PARTNERS:
            if key in scenario_keys and scenario_keys.keys().isdisjoint(partners):
                self.refuse(
                    f"this goes with {' or '.join(partners)}; remove it, or use {partners[0]}", "scenarios", key
                )
        for source, (unused_keys, fault) in _EXCLUDED.items():
            for key in unused_keys:
                if source in scenario_keys and key in scenario_keys:
                    self.refuse(fault, "scenarios", key)

        market = self.spec.market
        if self.fits_history and market.stated().keys().isdisjoint({"prices", "returns"}):
            cure = "give one of: prices, returns; or state expected_returns and volatilities in [scenarios]"
            self.refuse(cure, "market")
        with self.at("scenarios", "branching"):
            level_widths(scenario_keys.get("branching", []), 1)  # refuses too large a tree before any data is read
        if len(set(market.series)) < len(market.series):
            self.refuse("list each series once", "market", "series")
        self._check_holdings()

    @property
    def holdings(self) -> dict[tuple[str, ...], Holdings]:
        """The portfolio's table and then each account's, by the keys that lead to that table."""
        return {("portfolio",): self.spec.portfolio} | {("accounts", name): x for name, x in self.spec.accounts.items()}

    def _check_holdings(self) -> None:
        if "portfolio" not in self.spec.stated() and not self.spec.accounts:
            self.refuse(_MISSING, "portfolio")
        sources: list[tuple] = []
        for place, table in self.holdings.items():
            if len(rivals := [key for key in HOLDINGS_KEYS if key in table.stated()]) > 1:
                self.refuse(f"{' and '.join(rivals)} exclude each other; keep one", *place, rivals[1])
            for key in _HOLDINGS_FILE_KEYS:
                if key in table.stated() and table.file is None:
                    self.refuse("this goes with file; remove it, or use file", *place, key)
            for file, sheet, account in sources:
                if (file, sheet) == (table.file, table.sheet) and (
                    account == table.account or None in (account, table.account)
                ):
                    cure = 'in both tables, choose its rows with account = "its number in the file"'
                    self.refuse(f"another account reads the same rows, which would count twice; {cure}", *place, "file")
            sources += [(table.file, table.sheet, table.account)] if table.file else []

    def path_of(self, name: str) -> Path:
        """Return the path of a file that the problem file names. Names are relative to the problem file."""
        return self.path.parent / Path(name.replace("\\", "/")).expanduser()

    def quote_paths(self) -> list[Path]:
        """Return the paths in market.prices or market.returns."""
        names = self.spec.market.prices or self.spec.market.returns or []
        return [self.path_of(name) for name in ([names] if isinstance(names, str) else names)]

    def data_paths(self) -> list[Path]:
        """Return the paths of all the data files that the problem file names."""
        spec = self.spec
        of_holdings = (table.file for table in self.holdings.values())
        others = (spec.market.benchmark, *of_holdings, spec.scenarios.file, spec.scenarios.paths)
        return self.quote_paths() + [self.path_of(name) for name in others if name]

    @cached_property
    def checksums(self) -> dict[Path, str]:
        """The SHA-256 of each data file."""
        return {path: hashlib.sha256(read_bytes(path)).hexdigest() for path in self.data_paths() if path.is_file()}

    def sources(self) -> dict[str, str]:
        """Return what a report needs to make a run repeatable: this file, its changes and edits, and the checksums."""
        texts = {self.path.name: self._toml}
        if self.changes:
            texts["Keys that were set"] = "\n".join(f"{key} = {value!r}" for key, value in self.changes.items())
        if (edits := self.spec.model.edits) is not None:
            texts[edits] = decode(read_bytes(self.path_of(edits)))
        if lines := [f"{checksum}  {path.name}" for path, checksum in self.checksums.items()]:
            texts["SHA-256 of the data"] = "\n".join(lines)
        return texts


def _read_toml_text(path: Path) -> str:
    """Read a problem file. The backslashes of Windows paths become slashes, since TOML would take them for escapes."""
    text = decode(read_bytes(path)).replace("\xa0", " ")  # text pasted from a web page has no-break spaces
    file_name = r'"[^"\n]*\.(?:csv|tsv|txt|xlsx?|ods|parquet|py)"'
    return re.sub(file_name, lambda name: re.sub(r"\\+(?!u00)", "/", name[0]), text, flags=re.I)


def _explain_syntax(error: tomllib.TOMLDecodeError) -> str:
    """Say what is wrong with a text that is not TOML, and how to mend the text."""
    place = "".join(re.findall(r" \(at [^()]*\)$", str(error)))
    if str(error).startswith(("Cannot overwrite", "Duplicate inline table key")):
        return f"a key is given for the second time{place}; keep only one of the two"
    if str(error).startswith("Cannot declare"):
        return f"a table is begun for the second time{place}; put all its keys under its first heading"
    return f"this is not TOML: {error}; write key = value, with text in plain quotes"


def _most_telling(faults: list[Any]) -> Any:
    """Choose the one of pydantic's faults to report.

    An unknown key comes first, since a misspelling also explains a missing key. Otherwise the first faulty key is
    reported. A union has a fault for each of its types, and the deepest fault is of the type that the user meant.
    """
    if unknown_keys := [fault for fault in faults if fault["type"] == "extra_forbidden"]:
        return unknown_keys[0]
    of_first_key = [fault for fault in faults if fault["loc"][:2] == faults[0]["loc"][:2]]
    return max(of_first_key, key=lambda fault: len(fault["loc"]))


def _explain(fault: Any, keys: list[str]) -> str:
    """Put one of pydantic's faults in the user's words, with a cure. `keys` lead from the table to the faulty key."""
    if fault["type"] == "extra_forbidden":
        homes = [name for name, section in SECTIONS.items() if keys[-1] in section.model_fields]
        if keys[0] in NAMED_SECTIONS:
            return f"unknown key; {nearest(keys[-1], keys_of(NAMED_SECTIONS[keys[0]]))}"
        if homes and len(keys) < 3:
            return f"unknown key here; move it under [{homes[0]}]"
        if len(keys) == 1:
            return f"unknown key; {nearest(keys[0], Spec.model_fields)}"
        table: Any = SECTIONS[keys[0]] if len(keys) == 2 else _INNER_TABLES.get(keys[1], Group)
        return f"unknown key; {nearest(keys[-1], table.model_fields)}"
    if fault["type"] == "missing":
        return _MISSING
    if fault["type"] == "model_type" and keys[0] in NAMED_SECTIONS:
        return f"each table needs a name of your choice; write [{keys[0]}.NAME] above its keys"
    if fault["type"].startswith("date"):
        return f"{fault['input']!r:.60} is not a date; write one such as 2021-12-31"
    requirement = "should be a table" if fault["type"] == "model_type" else fault["msg"].removeprefix("Input ")
    return f"{fault['input']!r:.60} {requirement}; correct it"
