"""What the user has said about how to read a file. Whatever is not said is worked out from the file."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..errors import InputError, nearest

ORDERS = ("dmy", "mdy", "ymd")
_CHOICES = {"date_order": ORDERS, "decimal": (".", ","), "units": ("price", "fraction", "percent", "gross")}


@dataclass(frozen=True)
class Hints:
    date_order: str | None = None
    decimal: str | None = None
    units: str | None = None
    columns: Mapping[str, str | bool] = field(default_factory=dict)  # a heading by role; False if there is to be none
    sheet: str | None = None
    encoding: str | None = None
    assets: Collection[str] = ()  # names that are never taken for keywords

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (given := getattr(self, key)) is not None and given not in choices:
                raise InputError(f"{key} = '{given}' is unknown; {nearest(given, choices)}")
        try:
            b" ".decode(self.encoding or "utf-8", "ignore")
        except LookupError:
            raise InputError(f"encoding = '{self.encoding}' is unknown; give such as cp1251, gbk or cp932") from None

    def check_roles(self, roles: Collection[str]) -> None:
        for role, heading in self.columns.items():
            if role not in roles:
                raise InputError(f"columns: '{role}' is unknown; {nearest(role, roles)}")
            if heading is not False and not isinstance(heading, str):
                raise InputError(f"columns: {role} is {heading!r}; give a column's heading, or false for none")

    def heading(self, role: str) -> str | None:
        return heading if isinstance(heading := self.columns.get(role), str) else None

    def rules_out(self, role: str) -> bool:
        return self.columns.get(role) is False
