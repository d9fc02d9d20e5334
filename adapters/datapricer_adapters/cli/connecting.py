"""The options of the commands that connect to a broker. Each is also an environment variable."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from datapricer.engine import is_postgres

from ..brokers.address import Broker, kind_of
from ..brokers.base import BrokerError
from ..brokers.kinds import SCHEMES
from ..brokers.topics import DEFAULT_PREFIX, NatsTopics, Topics

Decorator = Callable[[Any], Any]

PASSWORD_VARIABLE = "DATAPRICER_PASSWORD"  # no option for it: other users can read a command line

_FILE = click.Path(exists=True, dir_okay=False)


def setting(flag: str, **details: Any) -> Decorator:
    variable = "DATAPRICER_" + flag.removeprefix("--").upper().replace("-", "_")
    details.setdefault("envvar", variable)
    return click.option(flag, show_default=True, **details)


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def nats_options(file: click.Path = _FILE) -> Decorator:
    return together(
        setting(
            "--prefix",
            metavar="P",
            default=DEFAULT_PREFIX,
            help="The first level of every topic; in a cluster, each has its own state.",
        ),
        setting("--username", metavar="NAME", help=f"The password is in ${PASSWORD_VARIABLE}, or in a file."),
        setting("--password-file", type=file, help="Its first line is the password, or a NATS token."),
        setting("--tls-ca", type=file, help="Trust this certificate authority instead of the system's."),
        setting("--tls-cert", type=file, help="A client certificate."),
        setting("--tls-key", type=file, help="Its key, if that is a file of its own."),
    )


broker_options = together(
    nats_options(),
    setting("--mqtt-version", type=click.Choice(["3.1.1", "5"]), help="By default 5, or else 3.1.1."),
)


def is_broker(state: str) -> bool:
    """A path may look like one too, and stays a path if there is such a directory."""
    scheme, mark, _ = state.partition("://")
    return bool(mark) and scheme.lower() in SCHEMES and not os.path.isdir(f"{scheme}:")


def login_files(options: dict[str, Any]) -> list[str | None]:
    return [options[name] for name in ("password_file", "tls_ca", "tls_cert", "tls_key")]


def pop_broker(url: str, options: dict[str, Any]) -> Broker:
    """Takes its own out of a command's options."""
    if is_postgres(url):
        raise BrokerError(
            "a PostgreSQL URL is a state, not a broker; give it to `serve` or `replay` as --state"
        )
    password, file = os.environ.get(PASSWORD_VARIABLE), options.pop("password_file")
    if file:
        try:
            password = Path(file).read_text("utf-8-sig").partition("\n")[0]
        except UnicodeError:
            raise BrokerError(f"{file}: is not UTF-8 text") from None
    names = ("username", "tls_ca", "tls_cert", "tls_key", "mqtt_version")
    return Broker(url, password=password or None, **{name: options.pop(name, None) for name in names})


def cluster_topics(broker: Broker, prefix: str) -> Topics:
    if not broker.is_nats:
        raise BrokerError(
            f"{broker}: only a NATS server or cluster can hold the state, not {kind_of(broker).name}; "
            "with any broker, --state may be a file or PostgreSQL"
        )
    return NatsTopics(prefix)
