"""What a user may say about her logs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Literal, Self, TypeAlias

from datapricer import Rejected
from datapricer.events import UNLIMITED, to_decimal, to_micros

from .cells import clean, fold
from .dates import DateOrder
from .encoding import check_encoding
from .header import Names
from .numbers import Mark
from .usual_names import Export

Repeated: TypeAlias = Literal["highest", "last"]
Columns: TypeAlias = Mapping[str, str] | Iterable[str]  # names by role, or each as ROLE=NAME
Amount: TypeAlias = Decimal | int | float | str

ROLES = ["dataset", "buyer", "value", "budget", "min_price", "max_price", "currency", "market", "time"]
ROLES += ["purchase", "amount", "quantity", "status", "refunded"]
# Of two roles that one name is given, a table takes the one that it lists first.
_EXPORT_ROLES: dict[Export, str] = {
    "catalogue": "list_price title tag min_price max_price dataset time market currency",
    "views": "dataset buyer time market",
    "orders": "purchase amount quantity status refunded buyer dataset time market currency",
}


def _several(given: Iterable[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())


def _budget(given: str) -> str:
    return UNLIMITED if fold(given) == UNLIMITED else f"{to_decimal(to_micros(given, 'budget')):f}"


def _names_and_roles(columns: Columns | None, known: list[str]) -> list[tuple[str, str]]:
    pairs = (
        [f"{r}={name}" for r, name in columns.items()] if isinstance(columns, Mapping) else _several(columns)
    )
    named = []
    for pair in pairs:
        role, sign, name = pair.partition("=")
        role = fold(role).replace("-", "_")
        if not sign or role not in known:
            raise ValueError(f"column {pair!r} must be ROLE=NAME, where ROLE is one of {', '.join(known)}")
        named.append((clean(name), role))
    return named


def _roles_by_name(columns: Columns | None) -> Names:
    roles = Names()
    for name, role in _names_and_roles(columns, ROLES):
        if (other := roles.setdefault(name, role)) != role:
            raise ValueError(f"column {name!r} cannot be both {other} and {role}")
    return roles


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    decimal: Mark | None = None
    roles: Names = field(default_factory=Names)
    repeated: Repeated | None = None
    budget: str | None = None
    sheets: tuple[str, ...] = ()
    dates: DateOrder | None = None

    @classmethod
    def checked(
        cls,
        encoding: str | None = None,
        decimal: Mark | None = None,
        column: Columns | None = None,
        repeated: Repeated | None = None,
        budget: Amount | None = None,
        sheet: Iterable[str] | None = None,
        dates: DateOrder | None = None,
    ) -> Self:
        """From the options of `replay`."""
        if encoding is not None:
            check_encoding(encoding)
        if decimal not in (None, "point", "comma"):
            raise ValueError("decimal must be 'point' or 'comma'")
        if repeated not in (None, "highest", "last"):
            raise ValueError("repeated must be 'highest' or 'last'")
        if dates not in (None, "day-first", "month-first"):
            raise ValueError("dates must be 'day-first' or 'month-first'")
        try:
            budget = None if budget is None else _budget(str(budget))
        except Rejected as error:
            raise ValueError(error.message) from None
        return cls(encoding, decimal, _roles_by_name(column), repeated, budget, _several(sheet), dates)

    def of_table(self, kind: Export | None, columns: Columns) -> Self:
        """For one of a shop's tables, or with None its buyers. A name may mean another thing in each."""
        known = [*dict.fromkeys(" ".join(_EXPORT_ROLES.values()).split()), "budget"]
        named = _names_and_roles(columns, known)
        roles = Names()
        roles.kind = kind
        for own in _EXPORT_ROLES[kind].split() if kind else ("budget", "buyer"):
            for name, role in named:
                if role == own:
                    roles.setdefault(name, role)
        return replace(self, roles=roles)

    @property
    def registers(self) -> bool:
        """Whether buyers may be registered as they are met."""
        return self.budget is not None or "budget" in self.roles.values()
