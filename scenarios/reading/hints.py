"""The user's settings for reading a file. Whatever the user does not state is worked out from the file."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..errors import InputError, nearest

ORDERS = ("dmy", "mdy", "ymd")
_CHOICES = {"date_order": ORDERS, "decimal": (".", ","), "units": ("price", "fraction", "percent", "gross")}


@dataclass(frozen=True)
class Hints:
    """The settings for reading a file. `read_prices` and `read_returns` describe the first six fields."""

    date_order: str | None = None
    decimal: str | None = None
    units: str | Mapping[str, str] | None = None  # for all columns, or by name
    columns: Mapping[str, str | bool] = field(default_factory=dict)  # the heading for each role, or False for none
    sheet: str | None = None
    encoding: str | None = None
    assets: Collection[str] = ()  # names that are never taken for keywords
    kinds: Mapping[str, str] = field(default_factory=dict)  # for each series: "return", "yield", "amount" or "level"
    traded: Collection[str] | None = None  # the assets that are used, or None for all

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            setting = getattr(self, key)
            for value in setting.values() if key == "units" and isinstance(setting, Mapping) else [setting]:
                if value is not None and value not in choices:
                    raise InputError(f"{key} = '{value}' is unknown; {nearest(str(value), choices)}")
        try:
            b" ".decode(self.encoding or "utf-8", "ignore")
        except LookupError:
            raise InputError(f"encoding = '{self.encoding}' is unknown; try cp1251, gbk or cp932") from None

    def check_roles(self, roles: Collection[str]) -> None:
        """Refuse a `columns` setting that has a role outside `roles`, or a value that is not a heading or False."""
        for role, heading in self.columns.items():
            if role not in roles:
                raise InputError(f"columns: '{role}' is unknown; {nearest(role, roles)}")
            if heading is not False and not isinstance(heading, str):
                raise InputError(f"columns: {role} is {heading!r}; give a column's heading, or false for none")

    def kind_of(self, name: str) -> str:
        """Return what a history's column holds: a "quote" (a price or a return), a kind of series, or "unused"."""
        if name in self.kinds:
            return "quote" if self.kinds[name] == "return" else self.kinds[name]
        return "quote" if self.traded is None or name in self.traded else "unused"

    def units_of(self, name: str) -> str | None:
        """Return the units that the user states for a column, or None."""
        return self.units.get(name) if isinstance(self.units, Mapping) else self.units

    def heading(self, role: str) -> str | None:
        """Return the heading that the user names for a role, or None."""
        return heading if isinstance(heading := self.columns.get(role), str) else None

    def rules_out(self, role: str) -> bool:
        """Return whether the user says that no column has this role."""
        return self.columns.get(role) is False
