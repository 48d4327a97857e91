"""The keys of a problem file, and errors that point at the line."""

import datetime
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ...scenarios import InputError
from ...scenarios.errors import nearest
from ...scenarios.reading.cells import decode, read_bytes


def _undotted(table: Any) -> Any:
    """TOML reads BRK.B = 1 as a table in a table."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= {f"{key}.{k}": v for k, v in _undotted(value).items()} if isinstance(value, dict) else {key: value}
    return flat


Table = Annotated[dict[str, float], BeforeValidator(_undotted)]
Date = Annotated[datetime.date, Field(strict=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    def given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}


class Market(Section):
    prices: str | list[str] | None = None
    returns: str | list[str] | None = None
    benchmark: str | None = None
    assets: list[str] | None = None
    period: Literal["day", "week", "month", "quarter", "year"] = "month"
    risk_free: float = 0.0
    start: Date | None = None
    end: Date | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    units: Literal["price", "fraction", "percent", "gross"] | None = None


class Portfolio(Section):
    equal: float | None = Field(default=None, ge=0)
    shares: Table | None = None
    values: Table | None = None
    file: str | None = None
    cash: float = Field(default=0.0, ge=0)
    cash_flows: float | list[float] = 0.0
    lots: float | Table | None = None


class Costs(Section):
    buy: float | Table = 0.0
    sell: float | Table = 0.0


class Objective(Section):
    utility: Literal["power", "log", "exponential", "piecewise", "cvar", "U1", "U2", "U3"] = "power"
    of: Literal["wealth", "final_wealth", "growth"] | None = None
    risk_aversion: float | None = None
    shift: float | None = None
    points: list[list[float]] | None = None
    weight: float | None = None
    tail: float | None = None


class Scenarios(Section):
    branching: list[Annotated[int, Field(ge=1)]] | None = None
    periods: int | None = Field(default=None, ge=1)
    outcomes: int | None = Field(default=None, ge=1)
    file: str | None = None
    paths: str | None = None
    seed: int = Field(default=0, ge=0)
    model: Literal["history", "student"] = "history"
    mean_shrinkage: float | str = 0.0
    covariance_shrinkage: float | str = 0.0
    expected_returns: Table = {}


class Group(Section):
    assets: list[str]
    min_weight: float = 0.0
    max_weight: float = 1.0


class Limits(Section):
    min_weight: float | Table = 0.0
    max_weight: float | Table = 1.0
    min_cash: float = Field(default=0.0, ge=0, le=1)
    max_turnover: float | None = Field(default=None, ge=0)
    groups: dict[str, Group] = {}


class Solve(Section):
    """Only the keys that are given are used; Options has the defaults and checks the values."""

    method: str | None = None
    gap_bp: float | None = None
    time_limit: float | None = None
    max_iterations: int | None = None
    hedged_periods: int | None = None
    hub_scenarios: int | None = None
    value_function: str | None = None
    stepsize: str | None = None
    epsilon: float | None = None
    paths: int | None = None


class Model(Section):
    edits: str | None = None


class Backtest(Section):
    window: int | None = Field(default=None, ge=10)
    gap_bp: float | None = None


class Spec(Section):
    market: Market = Field(default_factory=Market)
    portfolio: Portfolio
    costs: Costs = Field(default_factory=Costs)
    objective: Objective
    scenarios: Scenarios
    limits: Limits = Field(default_factory=Limits)
    solve: Solve = Field(default_factory=Solve)
    model: Model = Field(default_factory=Model)
    backtest: Backtest = Field(default_factory=Backtest)


def read_text(path: Path) -> str:
    """In TOML a backslash is an escape, so those of Windows paths become slashes."""
    file_name = r'"[^"\n]*\.(?:csv|tsv|txt|xlsx|parquet|py)"'
    return re.sub(file_name, lambda name: re.sub(r"\\+(?!u00)", "/", name[0]), decode(read_bytes(path)), flags=re.I)


def parse(path: Path, text: str) -> Spec:
    try:
        return Spec.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not TOML: {error}; write key = value, with text in plain quotes") from None
    except ValidationError as error:
        faults = error.errors()
    # An unknown key explains a missing one; and of a union's faults, the deepest is of the type that was meant.
    first = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    fault = max(
        (f for f in faults if f["loc"][:2] == first["loc"][:2]),
        key=lambda f: (f is first and f["type"] == "extra_forbidden", len(f["loc"])),
    )
    keys = [str(key) for key in fault["loc"] if not re.fullmatch(r"float|str|.*\[.*\]|\d+", str(key))]
    raise InputError(f"{place(path, text, *keys)}: {_explain(fault, keys)}")


def _explain(fault: Any, keys: list[str]) -> str:
    sections: dict[str, Any] = {name: field.annotation for name, field in Spec.model_fields.items()}
    if fault["type"] == "extra_forbidden":
        if len(keys) < 3 and (homes := [name for name, kind in sections.items() if keys[-1] in kind.model_fields]):
            return f"unknown key here; move it under [{homes[0]}]"
        known = sections if len(keys) == 1 else (sections[keys[0]] if len(keys) == 2 else Group).model_fields
        return f"unknown key; {nearest(keys[-1], known)}"
    if fault["type"] == "missing":
        return "this is missing; add it (hedgetree init writes an example)"
    wanted = "should be a table" if fault["type"] == "model_type" else fault["msg"].removeprefix("Input ")
    return f"{fault['input']!r:.60} {wanted}; correct it"


def place(path: Path, text: str, *keys: str) -> str:
    """The file, the line on which a key or else its table stands, and the key."""
    lines, found = text.split("\n"), None
    for key in keys:
        pattern = re.compile(rf'^[^#]*?(?<![\w"])"?{re.escape(key)}"?\s*[=\].]')
        found = next((n for n in range(found or 0, len(lines)) if pattern.match(lines[n])), found)
    return f"{path}{'' if found is None else f', line {found + 1}'}, {'.'.join(keys)}"
