"""A PostgreSQL URL. It may hold a password, so no message repeats it."""

import re
from typing import TypeGuard
from urllib.parse import unquote

from ...events.errors import StateError

DEFAULT_SCHEMA = "datapricer"

_PLACES = "host", "hostaddr", "port", "dbname", "service"  # libpq's parameters that say where
_SCHEME = r"(?i:postgres(?:ql)?(?:\+\w+)?)://"  # also with SQLAlchemy's name for a driver
_HOST = r"(?:\[[^\]@/]*\]|[^\[:,@/?]*)(?::\d*)?"
# Stricter than libpq, which would take part of an unescaped password for the host, and then show it.
_URL = re.compile(
    rf"{_SCHEME}(?:(?P<user>[^:@/?]*)(?P<password>:[^@/]*)?@)?"
    rf"(?P<place>{_HOST}(?:,{_HOST})*(?:/[^@?]*)?)(?:\?(?P<query>[^@]*))?"
)


def is_postgres(state: object) -> TypeGuard[str]:
    return isinstance(state, str) and bool(re.match(_SCHEME, state))


def malformed() -> StateError:
    return StateError(
        "a PostgreSQL URL is postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with `schema` or libpq's "
        "parameters after a '?'; within any part, write '@' as %40, '/' as %2F, '%' as %25 and ' ' as %20"
    )


class Address:
    """`str` gives a name that is safe to show."""

    def __init__(self, url: str) -> None:
        if not (parts := _URL.fullmatch(url.strip())) or not parts[0].isprintable():
            raise malformed()
        self.schema, others = DEFAULT_SCHEMA, []
        for parameter in filter(None, (parts["query"] or "").split("&")):
            if parameter.startswith("schema="):
                self.schema = unquote(parameter.removeprefix("schema="))
            else:
                others.append(parameter)
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,63}", self.schema):
            raise StateError("in a PostgreSQL URL, the schema is letters, digits, '_' and '-', at most 63")
        user, password, place = parts["user"] or "", parts["password"] or "", parts["place"]
        self.for_libpq = f"postgresql://{user}{password}{'@' * bool(user or password)}{place}"
        self.for_libpq += f"?{'&'.join(others)}" if others else ""
        self._name = f"postgresql://{user}{'@' * bool(user)}{place}"
        shown = [parameter for parameter in others if parameter.partition("=")[0] in _PLACES]
        shown += [] if self.schema == DEFAULT_SCHEMA else [f"schema={self.schema}"]
        self._name += f"?{'&'.join(shown)}" if shown else ""

    def sql(self, template: str) -> str:
        """With the schema's name for each `{0}`."""
        return template.format(f'"{self.schema}"')

    def __repr__(self) -> str:
        return self._name
