"""Which server to connect to, wherever the hosts are named: in the URL, in variables or in a service file."""

import re
from contextlib import suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.pq import PGconn

from ...events.errors import StateError
from .address import Address, malformed

_CHOOSING = "host", "hostaddr", "port", "target_session_attrs"


def _parameters(address: Address) -> dict[str, Any]:
    try:
        return conninfo_to_dict(address.for_libpq)
    except (psycopg.Error, UnicodeError) as error:
        unknown = re.match(r'invalid URI query parameter: (".*")', str(error))
        if unknown and "password=" not in address.for_libpq:  # or it may be part of that
            raise StateError(f"{address}: libpq has no parameter {unknown[1]}") from None
        raise malformed() from None


def _choice_of_hosts(address: Address) -> dict[str, str]:
    """As libpq sees it. psycopg reads no service file, yet must know each host to time it out by itself."""
    # libpq gathers its settings from everywhere, and then refuses this mode before it opens any socket.
    attempt = PGconn.connect_start(make_conninfo(address.for_libpq, sslmode="unusable").encode())
    try:
        settings = {option.keyword.decode(): option.val for option in attempt.info}
    finally:
        attempt.finish()
    return {name: value.decode() for name in _CHOOSING if (value := settings.get(name))}


def connect(address: Address, timeout_s: int) -> psycopg.Connection[Any]:
    """To the writable server, unless the user asks for another kind or names only a standby."""
    in_url = _parameters(address)
    parameters: dict[str, Any] = in_url | _choice_of_hosts(address)
    parameters.setdefault("connect_timeout", timeout_s)
    parameters.setdefault("fallback_application_name", "datapricer")
    parameters["client_encoding"] = "UTF8"

    # Outside the URL, "any" cannot be told from libpq's default.
    if "target_session_attrs" in in_url or parameters.get("target_session_attrs", "any") != "any":
        return psycopg.connect(**parameters)
    writable: dict[str, Any] = parameters | {"target_session_attrs": "read-write"}
    if "," in parameters.get("host", "") or "," in parameters.get("hostaddr", ""):
        return psycopg.connect(**writable)

    connection = psycopg.connect(**parameters)
    if connection.info.parameter_status("in_hot_standby") == "on":
        with suppress(psycopg.OperationalError):
            primary = psycopg.connect(**writable)  # one name may have several addresses
            connection.close()
            return primary
    return connection
