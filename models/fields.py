"""Reading the fields of a problem, which users may give by asset or by period, and blaming a field for a fault."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..scenarios import InputError
from ..scenarios.errors import nearest
from ..scenarios.frames import name_of

ByAsset: TypeAlias = float | Mapping[str, float] | pd.Series


class FieldError(InputError):
    """A fault in one field of a problem, which a problem file can trace to its line."""

    def __init__(self, field: str, fault: str) -> None:
        super().__init__(field, fault)
        self.field = field

    def __str__(self) -> str:
        return ": ".join(self.args)


def by_asset(name: str, value: ByAsset, assets: Sequence[str], default: float = 0.0) -> np.ndarray:
    """Return one number for each asset, from a single number or a table. `name` is the field to blame for a fault."""
    if not isinstance(value, Mapping | pd.Series):
        return np.full(len(assets), as_number(name, value, "give one number, or a table of numbers by asset"))
    value = {name_of(asset): number for asset, number in dict(value).items()}
    for asset in value:
        if asset not in assets:
            raise FieldError(name, f"unknown asset '{asset}'; {nearest(str(asset), assets)}")
    return np.array([as_number(name, value.get(asset, default), f"give a number for '{asset}'") for asset in assets])


def as_number(name: str, value: Any, cure: str) -> float:
    """Return a value as a float. `name` is the field to blame for a fault."""
    try:
        return float(value)
    except (TypeError, ValueError):
        raise FieldError(name, f"{value!r:.40} is not a number; {cure}") from None


def by_period(name: str, value: float | Sequence[float], periods: int) -> np.ndarray:
    """Return one number for each period, from a single number or a list. `name` is the field to blame for a fault."""
    with contextlib.suppress(TypeError, ValueError):
        values = np.asarray(value, float)
        if values.shape in ((), (periods,)) and np.isfinite(values).all():
            return np.full(periods, values)
    raise FieldError(name, f"give one number, or a list of {periods}: one a period")


def by_decision(name: str, value: float | Sequence[float], periods: int) -> np.ndarray:
    """Return one number for each decision, as `by_period` does. A longer list, such as a table by age, is cut short."""
    is_list = isinstance(value, list | tuple | np.ndarray | pd.Series) and np.ndim(value) == 1
    return by_period(name, list(value)[:periods] if is_list else value, periods)  # type: ignore[arg-type]
