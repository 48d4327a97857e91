"""From a problem file, and the files that it names, to a Problem."""

import contextlib
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ... import models
from ...models.edits import blame
from ...models.limits import check_limits, check_long_only
from ...models.problem import FieldError
from ...models.utility import BY_NAME, Utility
from ...scenarios import InputError
from ...scenarios.errors import located, nearest
from ...scenarios.history import Conversion
from ...scenarios.origin import with_origin
from ...scenarios.reading.text import decode, read_bytes
from ..runtime.options import Options
from .portfolio import PortfolioFile

_PAPERS_UTILITIES = {"U1": models.U1, "U2": models.U2, "U3": models.U3}
_OF_BY_DEFAULT = {"cvar": "final_wealth"} | dict.fromkeys(_PAPERS_UTILITIES, "growth")  # otherwise, wealth
# Where the fields of a Problem come from, other than its holdings.
_KEYS = {
    "of": ("objective", "of"),
    "cash_flows": ("portfolio", "cash_flows"),
    "lots": ("portfolio", "lots"),
    "buy_cost": ("costs", "buy"),
    "sell_cost": ("costs", "sell"),
    "risk_free": ("market", "risk_free"),
    "inflation": ("market", "inflation"),
    "discount": ("objective", "discount"),
    "bequest": ("objective", "bequest"),
}


def read_problem(
    path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None
) -> tuple[models.Problem, Options]:
    """Read a problem file, with the data that it names. Its edits are Python, and are run.

    Args:
        path: The TOML file. Paths in it are relative to it.
        changes: Values by dotted key, in place of the file's, as `--set` gives them. None removes a key.

    Returns:
        The problem and its [solve] options, which are the first two arguments of `solve`.

    Example:
        result = solve(*read_problem("plan/problem.toml", {"objective.risk_aversion": 3}))
    """
    file = ProblemFile(Path(path), changes)
    return file.problem(), file.options


class ProblemFile(PortfolioFile):
    def problem(self, until: pd.Timestamp | None = None) -> models.Problem:
        """As it stands at the last date, or at an earlier one."""
        spec, (utility, of), scenarios = self.spec, self._objective(), self.scenarios(until)
        prices = self.todays_prices(scenarios.assets, until)
        if spec.portfolio.cash < 0 and spec.model.edits is None:
            self.refuse("cash must be 0 or more, unless an edit allows borrowing", "portfolio", "cash")
        holdings, cash = self.holdings(scenarios.assets, prices)
        try:
            problem = models.Problem(
                scenarios=scenarios,
                utility=utility,
                of=of,
                holdings=holdings,
                cash=spec.portfolio.cash + cash,
                cash_flows=spec.portfolio.cash_flows,
                buy_cost=spec.costs.buy,
                sell_cost=spec.costs.sell,
                period=spec.market.period,
                risk_free=spec.market.risk_free,
                edits=self._edits(scenarios.assets, scenarios.periods, spends=of == "spending"),
                prices=prices,
                lots=spec.portfolio.lots,
                inflation=spec.market.inflation,
                discount=spec.objective.discount,
                bequest=spec.objective.bequest,
                goal=spec.report.goal,
                days_a_year=self.days_a_year,
            )
        except FieldError as error:
            held = [key for key in ("equal", "shares", "values", "file") if key in spec.portfolio.given()]
            self.refuse(error.args[1], *_KEYS.get(error.field, ("portfolio", *held)))
        earlier = partial(_earlier_problems, self.path.absolute(), self.changes, until)
        return with_origin(problem, self.scenario_recipe(), earlier)

    def _objective(self) -> tuple[Utility, str]:
        wanted, name = self.spec.objective, self.spec.objective.utility
        name = name.upper() if name.upper() in _PAPERS_UTILITIES else name.lower()
        if name not in (known := [*BY_NAME, *_PAPERS_UTILITIES]):
            self.refuse(f"'{name}' is unknown; {nearest(name, known)}", "objective", "utility")
        make: Callable[..., Utility] = BY_NAME.get(name) or (lambda: _PAPERS_UTILITIES[name])
        parameters = inspect.signature(make).parameters
        given = {
            key: value for key, value in wanted.given().items() if key not in ("utility", "of", "discount", "bequest")
        }
        for key in given.keys() - parameters:
            if "objective.utility" not in self.changes:  # or else it is of the file's own
                self.refuse(f"{name} utility does not use this; remove it", "objective", key)
            del given[key]
        for key, parameter in parameters.items():
            if key not in given and parameter.default is parameter.empty:
                self.refuse(f"{name} utility needs {key}; add it", "objective", "utility")
        with self.at("objective", *list(given)[:1]):
            return make(**given), wanted.of or _OF_BY_DEFAULT.get(name, "wealth")

    def _edits(self, assets: tuple[str, ...], periods: int, spends: bool) -> list[Callable[[Any], None]]:
        edits: list[Callable[[Any], None]] = []
        if given := self.spec.limits.given():
            given["groups"] = {name: models.Group(**group.given()) for name, group in self.spec.limits.groups.items()}
            given["max_cvar"] = self.spec.limits.max_cvar and self.spec.limits.max_cvar.given()
            with self.at_its_key("limits"):
                edits.append(limits := models.Limits(**given))
                check_limits(limits, assets, periods, spends)
                if self.spec.model.edits is None:
                    check_long_only(limits, assets)
        if self.spec.model.edits is not None:
            edits.append(_load_edit(self._beside(self.spec.model.edits)))
        return edits


class _Release2File(ProblemFile):
    """A problem file as release 2 read it, which is needed only to resume that release's checkpoints."""

    def _conversion(self) -> Conversion:
        return super()._conversion()._replace(checks_coverage=False)

    def _share_prices(self) -> pd.DataFrame:
        return self.quoted.table


class _Release1File(_Release2File):
    """A problem file as release 1 read it."""

    def _conversion(self) -> Conversion:
        return super()._conversion()._replace(checks_gaps_and_live_quotes=False)

    @property
    def days_a_year(self) -> int:
        return 252


EARLIER_READINGS = (_Release2File, _Release1File)


def _earlier_problems(path: Path, changes: Mapping[str, Any], until: pd.Timestamp | None) -> Iterator[models.Problem]:
    for reading in EARLIER_READINGS:
        with contextlib.suppress(InputError):  # then that release wrote no checkpoint of this file
            yield reading(path, changes).problem(until)


def _load_edit(path: Path) -> Callable[[Any], None]:
    """Run the file without importing it, which would leave a __pycache__ beside it."""
    with located(path):
        source = decode(read_bytes(path))
    names: dict[str, Any] = {"__file__": str(path), "__name__": "__edits__"}
    try:
        exec(compile(source, str(path), "exec"), names)
    except (Exception, SystemExit) as error:
        raise InputError(blame(error)) from error
    if not callable(names.get("edit")):
        raise InputError(f"{path}: there is no function edit; write def edit(stage): ...")
    return names["edit"]
