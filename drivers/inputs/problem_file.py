"""Building a `Problem` from a problem file: its market and portfolio, and then its objective, limits and edits."""

import contextlib
import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ... import models
from ...models.edits import blame
from ...models.fields import FieldError
from ...models.limits import check_limits, check_long_only
from ...models.risk import RISKS_BY_NAME
from ...models.utility import BY_NAME, Utility
from ...scenarios import InputError
from ...scenarios.errors import located, nearest, warn
from ...scenarios.origin import with_origin
from ...scenarios.reading.text import decode, read_bytes
from ..runtime.options import Options
from .market import EARLIER_RELEASES, Market
from .portfolio import holdings_and_cash, todays_prices
from .problem_text import ProblemText
from .schema import HOLDINGS_KEYS

_PAPERS_UTILITIES = {"U1": models.U1, "U2": models.U2, "U3": models.U3}
_EDIT_NAMES = ("edit", "edit_horizon")  # the functions that a file of edits may have
_KEYS_OF_FIELDS = {"incomes": "income", "start": "from"}  # where a file has another name than Python
# What these utilities are applied to, unless objective.of says. The others are applied to "wealth".
_DEFAULT_OF = {"cvar": "final_wealth"} | dict.fromkeys(_PAPERS_UTILITIES, "growth")
# These fields of a `Problem` are copied from the file, each from this table and key.
_COPIED_FIELDS = {
    "cash_flows": ("portfolio", "cash_flows"),
    "lots": ("portfolio", "lots"),
    "buy_cost": ("costs", "buy"),
    "sell_cost": ("costs", "sell"),
    "risk_free": ("market", "risk_free"),
    "inflation": ("market", "inflation"),
    "discount": ("objective", "discount"),
    "bequest": ("objective", "bequest"),
    "survival": ("objective", "survival"),
    "lengths": ("scenarios", "lengths"),
}


def read_problem(
    path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None
) -> tuple[models.Problem, Options]:
    """Read a problem file, and the data that it names. If it names a Python file of edits, that file is run.

    Args:
        path: The TOML file. The paths in it are relative to its folder.
        changes: Values that replace the file's, by dotted key, as `--set` gives them. The value None removes a key.

    Returns:
        The problem and the options of its [solve] table. They are the first two arguments of `solve`.

    Example:
        result = solve(*read_problem("plan/problem.toml", {"objective.risk_aversion": 3}))
    """
    file = ProblemText(Path(path), changes)
    return build_problem(Market(file)), file.options


def build_problem(market: Market, until: pd.Timestamp | None = None) -> models.Problem:
    """Return the problem of the market's problem file. With `until`, only the data up to that date is used."""
    file, spec = market.file, market.file.spec
    utility, of = _utility(file)
    scenarios = market.scenarios(until)
    prices = todays_prices(market, scenarios.assets, until)
    if spec.portfolio.cash < 0 and spec.model.edits is None:
        file.refuse("cash must be 0 or more, unless an edit allows borrowing", "portfolio", "cash")
    holdings, cash = holdings_and_cash(market, scenarios.assets, prices)
    accounts = {
        name: models.Account(
            table.kind,
            *holdings_and_cash(market, scenarios.assets, prices, ("accounts", name)),
            table.required,
            table.max_contribution,
        )
        for name, table in spec.accounts.items()
    }
    limits = _limits(file, scenarios.assets, scenarios.periods, spends=of == "spending")
    edits, horizon_edits = _users_edits(file)
    try:
        problem = models.Problem(
            scenarios=scenarios,
            utility=utility,
            of=of,
            holdings=holdings,
            cash=cash,
            period=spec.market.period,
            edits=[*limits, *edits],
            horizon_edits=horizon_edits,
            prices=prices,
            goal=spec.report.goal,
            days_a_year=market.days_a_year,
            risk=_risk(file),
            accounts=accounts,
            incomes={name: models.Income(**table.stated()) for name, table in spec.income.items()},
            tax=models.Tax(**spec.tax.stated()) if "tax" in spec.stated() else None,
            **{field: getattr(getattr(spec, table), key) for field, (table, key) in _COPIED_FIELDS.items()},
        )
    except FieldError as error:
        file.refuse(error.args[1], *_place_of(file, error.field))
    # A checkpoint records what the scenarios were made from, so that it can be resumed after an upgrade.
    recipe = [spec.market.stated(), spec.scenarios.stated(), list(file.checksums.values())]
    return with_origin(problem, recipe, partial(_earlier_problems, file.path.absolute(), file.changes, until))


def _place_of(file: ProblemText, field: str) -> Sequence[str]:
    """Return the keys in the file that a field of the `Problem` came from, such as "incomes.pension.start"."""
    first, *rest = field.split(".")
    if first in ("accounts", "incomes", "tax"):
        return [_KEYS_OF_FIELDS.get(first, first), *rest[:-1], *(_KEYS_OF_FIELDS.get(key, key) for key in rest[-1:])]
    if first == "risk":
        return ["objective", first, *rest]
    places = _COPIED_FIELDS | {"of": ("objective", "of"), "utility": ("objective", "utility")}
    return places.get(field, ("portfolio", *(key for key in HOLDINGS_KEYS if key in file.spec.portfolio.stated())))


def _earlier_problems(path: Path, changes: Mapping[str, Any], until: pd.Timestamp | None) -> Iterator[models.Problem]:
    """Yield the problem that each earlier release would have read from the same file."""
    for release in EARLIER_RELEASES:
        with contextlib.suppress(InputError):  # a release that refuses the file has written no checkpoint of it
            yield build_problem(Market(ProblemText(path, changes), release), until)


def _utility(file: ProblemText) -> tuple[Utility | None, str]:
    """Return the utility that [objective] describes, and what it is applied to, such as "wealth"."""
    table = file.spec.objective
    name = table.utility.upper() if table.utility.upper() in _PAPERS_UTILITIES else table.utility.lower()
    ready_made = _PAPERS_UTILITIES | {"none": None}
    known = [*BY_NAME, *ready_made]
    if name not in known:
        file.refuse(f"'{name}' is unknown; {nearest(name, known)}", "objective", "utility")
    make: Callable[..., Utility | None] = BY_NAME.get(name) or (lambda: ready_made[name])

    parameters = inspect.signature(make).parameters
    arguments = {key: value for key, value in table.stated().items() if key in parameters}
    # When --set has replaced the utility, the file still holds the parameters of the old one, and they are ignored.
    unused = table.stated().keys() - {"utility", "of", "discount", "bequest", "survival", "risk", *parameters}
    if unused and "objective.utility" not in file.changes:
        file.refuse(f"{name} utility does not use this; remove it", "objective", min(unused))
    for key, parameter in parameters.items():
        if key not in arguments and parameter.default is parameter.empty:
            file.refuse(f"{name} utility needs {key}; add it", "objective", "utility")
    with file.at("objective", *list(arguments)[:1]):
        return make(**arguments), table.of or _DEFAULT_OF.get(name, "wealth")


def _risk(file: ProblemText) -> models.RiskMeasure | None:
    """Return the nested risk measure whose parameters objective.risk states."""
    if (table := file.spec.objective.risk) is None:
        return None
    by_keys = {frozenset(inspect.signature(kind).parameters): kind for kind in RISKS_BY_NAME.values()}
    if (keys := frozenset(table.stated())) not in by_keys:
        file.refuse("give weight and tail for a nested CVaR, or aversion alone for entropic risk", "objective", "risk")
    return by_keys[keys](**table.stated())


def _limits(file: ProblemText, assets: tuple[str, ...], periods: int, spends: bool) -> list[models.Limits]:
    """Return the [limits] table as an edit, or no edit if the table is empty."""
    table = file.spec.limits
    if not (arguments := table.stated()):
        return []
    arguments["groups"] = {name: models.Group(**group.stated()) for name, group in table.groups.items()}
    arguments["max_cvar"] = table.max_cvar and table.max_cvar.stated()
    with file.in_table("limits"):
        limits = models.Limits(**arguments)
        check_limits(limits, assets, periods, spends)
        if file.spec.model.edits is None:  # only an edit can allow short sales
            check_long_only(limits, assets, periods)
    return [limits]


def _users_edits(file: ProblemText) -> list[list[Callable[[Any], None]]]:
    """Run the file of edits, and return a list with its `edit` and a list with its `edit_horizon`. Either may be empty.

    Importing the file would leave a __pycache__ beside it.
    """
    if file.spec.model.edits is None:
        return [[], []]
    with located(path := file.path_of(file.spec.model.edits)):
        source = decode(read_bytes(path))
    namespace: dict[str, Any] = {"__file__": str(path), "__name__": "__edits__"}
    try:
        exec(compile(source, str(path), "exec"), namespace)
    except (Exception, SystemExit) as error:
        raise InputError(blame(error)) from error
    edits = [[namespace[name]] if callable(namespace.get(name)) else [] for name in _EDIT_NAMES]
    for name in set(_EDIT_NAMES) - set(namespace):
        functions = [other for other, value in namespace.items() if inspect.isfunction(value)]
        for mistyped in get_close_matches(name, functions, n=1, cutoff=0.85):
            warn(f"{path}: hedgetree does not call the function {mistyped}; did you mean {name}?")
    if not any(edits):
        raise InputError(f"{path}: there is no function edit; write def edit(stage): ... or def edit_horizon(horizon):")
    return edits
