"""What a user may say about her logs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal, Self, TypeAlias

from datapricer import Rejected
from datapricer.events import UNLIMITED, to_decimal, to_micros

from .cells import clean, fold
from .encoding import check_encoding
from .numbers import Mark

Repeated: TypeAlias = Literal["highest", "last"]
Columns: TypeAlias = Mapping[str, str] | Iterable[str]  # names by role, or each as ROLE=NAME
Amount: TypeAlias = Decimal | int | float | str

ROLES = ["dataset", "buyer", "value", "budget", "min_price", "max_price", "currency", "market", "time"]
ROLES += ["purchase", "amount"]


def _several(given: Iterable[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())


def _budget(given: str) -> str:
    return UNLIMITED if fold(given) == UNLIMITED else f"{to_decimal(to_micros(given, 'budget')):f}"


def _roles_by_name(columns: Columns | None) -> dict[str, str]:
    pairs = (
        [f"{r}={name}" for r, name in columns.items()] if isinstance(columns, Mapping) else _several(columns)
    )
    roles: dict[str, str] = {}
    for pair in pairs:
        role, sign, name = pair.partition("=")
        role = fold(role).replace("-", "_")
        if not sign or role not in ROLES:
            raise ValueError(f"column {pair!r} must be ROLE=NAME, where ROLE is one of {', '.join(ROLES)}")
        if (other := roles.setdefault(clean(name), role)) != role:
            raise ValueError(f"column {name!r} cannot be both {other} and {role}")
    return roles


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    decimal: Mark | None = None
    roles: Mapping[str, str] = field(default_factory=dict)  # by a column's name
    repeated: Repeated | None = None
    budget: str | None = None
    sheets: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls,
        encoding: str | None = None,
        decimal: Mark | None = None,
        column: Columns | None = None,
        repeated: Repeated | None = None,
        budget: Amount | None = None,
        sheet: Iterable[str] | None = None,
    ) -> Self:
        """From the options of `replay`."""
        if encoding is not None:
            check_encoding(encoding)
        if decimal not in (None, "point", "comma"):
            raise ValueError("decimal must be 'point' or 'comma'")
        if repeated not in (None, "highest", "last"):
            raise ValueError("repeated must be 'highest' or 'last'")
        try:
            budget = None if budget is None else _budget(str(budget))
        except Rejected as error:
            raise ValueError(error.message) from None
        return cls(encoding, decimal, _roles_by_name(column), repeated, budget, _several(sheet))

    @property
    def registers(self) -> bool:
        """Whether buyers may be registered as they are met."""
        return self.budget is not None or "budget" in self.roles.values()
