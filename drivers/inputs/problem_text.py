"""A problem file's text: parsed, checked as far as it can be alone, and with errors that point at the line."""

import hashlib
import re
import tomllib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

from pydantic import ValidationError

from ...scenarios import InputError
from ...scenarios.errors import located, nearest
from ...scenarios.reading.text import decode, read_bytes
from ...scenarios.tree import level_widths
from ..runtime.options import Options
from .changes import Changes, changed, path_of
from .schema import ALTERNATIVES, SECTIONS, SHAPES, CVaR, Group, Spec

# Among the keys of [scenarios]: each of these needs its partner, and each source of scenarios has no use for some.
_PARTNERS = (
    ("outcomes", "periods"),
    ("paths", "branching"),
    ("state", "file"),
    ("signal", "periods"),
    ("states", "signal"),
    ("volatilities", "expected_returns"),
    ("correlations", "volatilities"),
    ("amounts", "volatilities"),
    ("confidence", "expected_returns"),
    ("mean_prior", "mean_shrinkage"),
)
_OF_MEANS = ("mean_shrinkage", "mean_prior", "reference_weights", "overall_return", "overall_sharpe", "confidence")
_OF_HISTORY = ("model", *_OF_MEANS, "covariance_shrinkage", "signal")
_FROM_A_FILE = (*_OF_HISTORY, "expected_returns"), "this has no effect on scenarios from a file; remove it"
_EXCLUDED = {
    "file": _FROM_A_FILE,
    "paths": _FROM_A_FILE,
    "volatilities": (_OF_HISTORY, "this is about history, which stated volatilities replace; remove it, or them"),
    "signal": (
        ("outcomes",),
        "a state's outcomes are all the periods that began in it; remove this, or set market.start",
    ),
}
_OF_A_HOLDINGS_FILE = ("names", "leave_out", "all_held", "columns", "sheet", "encoding")  # of [portfolio]


class ProblemText:
    def __init__(self, path: Path, changes: Changes | None = None) -> None:
        self.path, self.changes = path, {".".join(path_of(key)): value for key, value in (changes or {}).items()}
        with located(path):
            self.text = read_text(path)
        self.spec = spec = self._parse()
        self._check_alternatives()
        self._check_scenario_keys()
        if len(set(spec.market.series)) < len(spec.market.series):
            self.refuse("list each series once", "market", "series")
        for key in _OF_A_HOLDINGS_FILE:
            if key in spec.portfolio.given() and spec.portfolio.file is None:
                self.refuse("this goes with file; remove it, or use file", "portfolio", key)
        for key, value in spec.solve.given().items():
            with self.at("solve", key):
                Options(**{key: value})
        self.options = Options(**spec.solve.given(), seed=spec.scenarios.seed)

    def at(self, *keys: str) -> AbstractContextManager[None]:
        return located(self._place(*keys))

    @contextmanager
    def at_its_key(self, section: str) -> Iterator[None]:
        """An error that starts with the name of one of a table's keys is placed at that key."""
        try:
            yield
        except InputError as error:
            key, _, fault = str(error).partition(": ")
            if key in getattr(self.spec, section).given():
                self.refuse(fault, section, key)
            self.refuse(str(error), section)

    def refuse(self, fault: str, *keys: str) -> NoReturn:
        raise InputError(f"{self._place(*keys)}: {fault}")

    def _place(self, *keys: str) -> str:
        """The file, the line on which a key or else its table stands, and the key."""
        if any(key.split(".")[:2] == list(keys[:2]) for key in self.changes):
            return f"{self.path}, {'.'.join(keys)} as it was set"
        lines, found = self.text.split("\n"), None
        for key in keys:
            pattern = re.compile(rf'^[^#]*?(?<![\w"])"?{re.escape(key)}"?\s*[=\].]')
            found = next((n for n in range(found or 0, len(lines)) if pattern.match(lines[n])), found)
        return f"{self.path}{'' if found is None else f', line {found + 1}'}, {'.'.join(keys)}"

    def _parse(self) -> Spec:
        try:
            return Spec.model_validate(changed(tomllib.loads(self.text), self.changes))
        except tomllib.TOMLDecodeError as error:
            cure = "write key = value, with text in plain quotes"
            raise InputError(f"{self.path}: this is not TOML: {error}; {cure}") from None
        except ValidationError as error:
            fault = _likeliest(error.errors())
        keys = [str(key) for key in fault["loc"] if not re.fullmatch(r"float|int|str|bool|date|.*\[.*\]|\d+", str(key))]
        raise InputError(f"{self._place(*keys)}: {_explain(fault, keys)}")

    def _check_alternatives(self) -> None:
        for section, keys in ALTERNATIVES:
            if len(given := [key for key in keys if key in getattr(self.spec, section).given()]) > 1:
                self.refuse(f"{' and '.join(given)} exclude each other; keep one", section, given[1])
        if self.spec.scenarios.given().keys().isdisjoint(SHAPES):
            self.refuse(f"give one of: {', '.join(SHAPES)}", "scenarios")

    def _check_scenario_keys(self) -> None:
        given = self.spec.scenarios.given()
        for key, partner in _PARTNERS:
            if key in given and partner not in given:
                self.refuse(f"this goes with {partner}; remove it, or use {partner}", "scenarios", key)
        for source, (keys, why) in _EXCLUDED.items():
            if source in given and (excluded := [key for key in keys if key in given]):
                self.refuse(why, "scenarios", excluded[0])
        if self.fits_history and not {"prices", "returns"} & set(self.spec.market.given()):
            self.refuse(
                "give one of: prices, returns; or state expected_returns and volatilities in [scenarios]", "market"
            )
        with self.at("scenarios", "branching"):
            level_widths(given.get("branching", []), 1)  # before any data is read

    @property
    def fits_history(self) -> bool:
        return (
            self.spec.scenarios.file is None
            and self.spec.scenarios.paths is None
            and self.spec.scenarios.volatilities is None
        )

    def _beside(self, name: str) -> Path:
        return self.path.parent / Path(name.replace("\\", "/")).expanduser()

    def _inputs(self) -> list[Path]:
        spec = self.spec
        market = spec.market.prices or spec.market.returns or []
        others = (spec.market.benchmark, spec.portfolio.file, spec.scenarios.file, spec.scenarios.paths)
        return [self._beside(name) for name in ([market] if isinstance(market, str) else market) + list(others) if name]

    def check_not_an_input(self, path: Path) -> None:
        if path.resolve() in [own.resolve() for own in (self.path, *self._inputs())]:
            raise InputError(f"{path} is an input of {self.path}; write to another file")

    def scenario_recipe(self) -> list[Any]:
        """List all that the scenarios rest on: two tables of the file, and the data."""
        return [self.spec.market.given(), self.spec.scenarios.given(), list(self._checksums.values())]

    @cached_property
    def _checksums(self) -> dict[Path, str]:
        return {path: hashlib.sha256(read_bytes(path)).hexdigest() for path in self._inputs() if path.is_file()}

    def sources(self) -> dict[str, str]:
        """What is needed to repeat a run: the text of the problem and its edits, and a checksum of each data file."""
        texts = {self.path.name: self.text}
        if self.changes:
            texts["Keys that were set"] = "\n".join(f"{key} = {value!r}" for key, value in self.changes.items())
        if (edits := self.spec.model.edits) is not None:
            texts[edits] = decode(read_bytes(self._beside(edits)))
        sums = [f"{checksum}  {path.name}" for path, checksum in self._checksums.items()]
        return texts | {"SHA-256 of the data": "\n".join(sums)}


def read_text(path: Path) -> str:
    """In TOML a backslash is an escape, so those of Windows paths become slashes."""
    text = decode(read_bytes(path)).replace("\xa0", " ")  # as pasted from a web page
    file_name = r'"[^"\n]*\.(?:csv|tsv|txt|xlsx?|ods|parquet|py)"'
    return re.sub(file_name, lambda name: re.sub(r"\\+(?!u00)", "/", name[0]), text, flags=re.I)


def _likeliest(faults: list[Any]) -> Any:
    """An unknown key explains a missing one; and of a union's faults, the deepest is of the type that was meant."""
    first = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    return max(
        (f for f in faults if f["loc"][:2] == first["loc"][:2]),
        key=lambda f: (f is first and f["type"] == "extra_forbidden", len(f["loc"])),
    )


def _explain(fault: Any, keys: list[str]) -> str:
    if fault["type"] == "extra_forbidden":
        if len(keys) < 3 and (homes := [name for name, kind in SECTIONS.items() if keys[-1] in kind.model_fields]):
            return f"unknown key here; move it under [{homes[0]}]"
        if len(keys) == 1:
            return f"unknown key; {nearest(keys[0], SECTIONS)}"
        table = SECTIONS[keys[0]] if len(keys) == 2 else CVaR if keys[1] == "max_cvar" else Group
        return f"unknown key; {nearest(keys[-1], table.model_fields)}"
    if fault["type"] == "missing":
        return "this is missing; add it (hedgetree init writes an example)"
    if fault["type"].startswith("date"):
        return f"{fault['input']!r:.60} is not a date; write one such as 2021-12-31"
    wanted = "should be a table" if fault["type"] == "model_type" else fault["msg"].removeprefix("Input ")
    return f"{fault['input']!r:.60} {wanted}; correct it"
