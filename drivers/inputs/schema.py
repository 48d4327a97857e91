"""The tables and keys of a problem file, with their types and defaults. Each class is one table."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

_PERIOD_NAMES = {f"{name}ly": name for name in ("week", "month", "quarter", "year")}
_PERIOD_NAMES |= {"daily": "day", "annual": "year"}


def _undotted(table: Any) -> Any:
    """Flatten nested tables into dotted names, since TOML reads BRK.B = 1 as a table BRK with a key B."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= {f"{key}.{k}": v for k, v in _undotted(value).items()} if isinstance(value, dict) else {key: value}
    return flat


def _normalised(word: Any) -> Any:
    """Put a word in lower case, and turn one such as "monthly" into the name of its period."""
    return _PERIOD_NAMES.get(word.lower(), word.lower()) if isinstance(word, str) else word


Table = Annotated[dict[str, float], BeforeValidator(_undotted)]  # a number for each asset
ByPeriod = Annotated[dict[str, float | list[float]], BeforeValidator(_undotted)] | list[Table]
Share = float | list[float]  # one for all periods, or one for each period
Names = Annotated[dict[str, str], BeforeValidator(_undotted)]
Columns = dict[str, str | bool]
Date = datetime.date | datetime.datetime | str | int  # text is read later, with the file's date_order
AnyCase = BeforeValidator(_normalised)
Units = Annotated[Literal["price", "fraction", "percent", "gross"], AnyCase]


class Section(BaseModel):
    """A table of a problem file. It refuses unknown keys, and converts no value to another type."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    def stated(self) -> dict[str, Any]:
        """Return the keys that the user has written, with their values. Defaults are left out."""
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}


class Market(Section):
    prices: str | list[str] | None = None
    returns: str | list[str] | None = None
    benchmark: str | None = None
    assets: list[str] | None = None
    period: Annotated[Literal["day", "week", "month", "quarter", "year"], AnyCase] = "month"
    days_a_year: int | None = Field(default=None, ge=200, le=366)
    series: list[str] | dict[str, Literal["return", "yield", "amount", "level"]] = []
    risk_free: float | str = 0.0
    inflation: float | str = 0.0
    start: Date | None = None
    end: Date | None = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"], AnyCase] | None = None
    decimal: Literal[".", ","] | None = None
    units: Units | Annotated[dict[str, Units], BeforeValidator(_undotted)] | None = None
    price_factor: float | Table = 1.0
    columns: Columns = {}
    sheet: str | None = None
    encoding: str | None = None


class Holdings(Section):
    """The keys that say what one account holds."""

    equal: float | None = Field(default=None, ge=0)
    shares: Table | None = None
    values: Table | None = None
    file: str | None = None
    account: str | int | None = None
    names: Names = {}
    leave_out: list[str] = []
    all_held: bool = False
    columns: Columns = {}
    sheet: str | None = None
    encoding: str | None = None
    cash: float = 0.0


class Portfolio(Holdings):
    cash_flows: float | list[float] | str = 0.0
    lots: float | Table | None = None


class Account(Holdings):
    kind: Annotated[str, AnyCase]
    required: Share = 0.0
    max_contribution: float | list[float] = 0.0


class Income(Section):
    amount: float | list[float] | str
    start: int = Field(default=0, alias="from")
    until: int | None = None
    indexed: bool = True
    taxed: float = 1.0


class Tax(Section):
    brackets: list[list[float]] = []
    deduction: float = 0.0
    conversions: bool = True
    yields: float | Table = 0.0
    gains_rate: float = 0.0
    gain_share: float | Table = 0.5
    heirs_rate: float = 0.0


class Costs(Section):
    buy: float | Table = 0.0
    sell: float | Table = 0.0


class Risk(Section):
    weight: float | list[float] | None = None
    tail: float | list[float] | None = None
    aversion: float | list[float] | None = None


class Objective(Section):
    utility: str = "power"
    of: Annotated[Literal["wealth", "final_wealth", "growth", "spending"], AnyCase] | None = None
    discount: float | list[float] = 1.0
    bequest: float = 0.0
    survival: float | list[float] = 1.0
    risk: Risk | None = None
    risk_aversion: float | None = None
    shift: float | None = None
    points: list[list[float]] | None = None
    weight: float | None = None
    tail: float | None = None


class Autoregression(Section):
    today: Table
    intercepts: Table
    slopes: dict[str, Any]  # by pairs of names, which `Autoregression` checks
    volatilities: Table
    correlations: Any = None


class Scenarios(Section):
    branching: list[Annotated[int, Field(ge=1)]] | None = None
    periods: int | None = Field(default=None, ge=1)
    lengths: list[Annotated[float, Field(gt=0)]] | None = None
    outcomes: int | None = Field(default=None, ge=1)
    file: str | None = None
    paths: str | None = None
    seed: int = Field(default=0, ge=0)
    model: Annotated[Literal["history", "student"], AnyCase] = "history"
    mean_shrinkage: float | str = 0.0
    covariance_shrinkage: float | str = 0.0
    mean_prior: Annotated[Literal["average", "equal_sharpe", "reference"], AnyCase] = "average"
    reference_weights: Table | None = None
    overall_return: float | None = Field(default=None, gt=-1, lt=1)
    overall_sharpe: float | None = Field(default=None, ge=-3, le=3)
    confidence: float | Table | None = None
    expected_returns: ByPeriod = {}
    volatilities: ByPeriod | None = None
    correlations: Any = None  # it has many forms, which `Assumptions` checks
    amounts: ByPeriod | None = None
    state: str | int | None = None
    signal: str | None = None
    states: int | None = Field(default=None, ge=1)
    predictors: list[str] = []
    autoregression: Autoregression | None = None
    coverage: float | None = None


class Group(Section):
    assets: list[str]
    min_weight: Share = 0.0
    max_weight: Share = 1.0


class CVaR(Section):
    tail: float
    loss: float


class Limits(Section):
    min_weight: Share | ByPeriod = 0.0
    max_weight: Share | ByPeriod = 1.0
    min_cash: Share = 0.0
    max_cash: Share = 1.0
    max_turnover: Share | None = None
    locked: list[str] = []
    groups: dict[str, Group] = {}
    min_spending: float | list[float] | None = None
    max_spending: float | list[float] | None = None
    max_cvar: CVaR | None = None
    min_final_wealth: float | None = None


class Solve(Section):
    """The [solve] table. Only its stated keys are used, since `Options` has the defaults and checks the values."""

    method: Annotated[str, AnyCase] | None = None
    gap_bp: float | None = None
    yearly_gap_bp: float | None = None
    time_limit: float | None = None
    max_iterations: int | None = None
    hedged_periods: int | None = None
    hub_scenarios: int | None = None
    value_function: str | None = None
    stepsize: str | None = None
    epsilon: float | None = None
    paths: int | None = None
    solver: str | None = None


class Model(Section):
    edits: str | None = None


class Backtest(Section):
    window: int | None = Field(default=None, ge=10)
    gap_bp: float | None = None


class Report(Section):
    goal: float | None = None


class Spec(Section):
    """A whole problem file."""

    market: Market = Field(default_factory=Market)
    portfolio: Portfolio = Field(default_factory=Portfolio)
    accounts: dict[str, Account] = {}
    income: dict[str, Income] = {}
    tax: Tax = Field(default_factory=Tax)
    costs: Costs = Field(default_factory=Costs)
    objective: Objective
    scenarios: Scenarios
    limits: Limits = Field(default_factory=Limits)
    solve: Solve = Field(default_factory=Solve)
    model: Model = Field(default_factory=Model)
    backtest: Backtest = Field(default_factory=Backtest)
    report: Report = Field(default_factory=Report)


NAMED_SECTIONS: dict[str, Any] = {"accounts": Account, "income": Income}  # these have a table for each name
SECTIONS: dict[str, Any] = {
    name: field.annotation for name, field in Spec.model_fields.items() if name not in NAMED_SECTIONS
}
HOLDINGS_KEYS = ("equal", "shares", "values", "file")
SHAPES = ("branching", "periods", "file")  # the keys of [scenarios] that say whether it is a tree or a lattice
# Each entry is a table, and a group of its keys of which at most one may be stated.
ALTERNATIVES = (
    ("scenarios", SHAPES),
    ("portfolio", HOLDINGS_KEYS),
    ("market", ("prices", "returns")),
    ("scenarios", ("overall_return", "overall_sharpe")),
)


def keys_of(section: Any) -> list[str]:
    """Return a table's keys, as they are written in a file."""
    return [field.alias or name for name, field in section.model_fields.items()]
