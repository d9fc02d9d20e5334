"""Where a broker is, and how to be let in."""

import re
import ssl
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal
from urllib.parse import SplitResult, unquote, urlsplit

from ..logs.output import Path
from .base import BrokerError
from .kinds import NATS, SCHEMES, Kind

_WHOLE_URL = re.compile(r"[A-Za-z]+://(.*@)?[^,@]*")
_NEXT_URL = re.compile(r"\s*,\s*(?=[A-Za-z]+://)")  # a comma alone may be part of a password
_KAFKA_URL = re.compile(r"(?P<start>kafka://(.*@)?)(?P<servers>[^@]*)", re.IGNORECASE)
_STRICT_CHECKS = range(78, 95)  # OpenSSL's codes for what only its strict mode refuses


def _urls_in(text: str) -> list[str]:
    """One for each server. Kafka's may also follow one scheme and login, as its own clients list them."""
    urls = []
    for url in _NEXT_URL.split(text):
        if listed := _KAFKA_URL.fullmatch(url):
            first, *others = listed["servers"].split(",")
            urls += [listed["start"] + first, *(f"kafka://{server.strip()}" for server in others)]
        else:
            urls.append(url)
    return urls


@dataclass(frozen=True, repr=False)
class Broker:
    """`url` is mqtt://, mqtts://, nats://, (NATS over TLS) tls:// or kafka://. Any TLS file turns TLS on.

    A cluster's servers have commas between: nats://a,nats://b or kafka://a,b. On NATS, a password without
    a username is a token. Without `mqtt_version`, 5 is tried first.
    """

    url: str
    _: KW_ONLY
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    mqtt_version: Literal["3.1.1", "5"] | None = None

    def __post_init__(self) -> None:
        if "," in self.url and not all(map(_WHOLE_URL.fullmatch, _urls_in(self.url))):
            raise BrokerError("in a list of servers, each is a whole URL: nats://a,nats://b,nats://c")
        if len(servers := self.servers) > 1:
            kind, *other_kinds = {kind_of(server) for server in servers}
            if other_kinds or not kind.has_clusters:
                raise BrokerError("only the servers of one NATS or Kafka cluster can be given as a list")
            return
        # The URL may hold a password, so no message repeats it.
        try:
            parts = urlsplit(self.url)
            sound = (
                parts.scheme in SCHEMES
                and parts.hostname
                and parts.hostname.encode("idna")
                and parts.port != 0
            )
        except ValueError:
            sound = False
        if not sound or parts.path.strip("/") or parts.query or parts.fragment:
            *others, last = (f"{scheme}://" for scheme in SCHEMES)
            raise BrokerError(f"a broker's URL is {', '.join(others)} or {last}, then HOST or HOST:PORT")
        if self.tls_key and not self.tls_cert:
            raise BrokerError("a TLS key needs its certificate")
        if self.mqtt_version not in (None, "3.1.1", "5"):
            raise BrokerError("the MQTT version is '3.1.1' or '5'")
        if not self.is_nats and self.credentials[1] and not self.credentials[0]:
            raise BrokerError(f"on {kind_of(self).name}, a password needs a username")

    def __repr__(self) -> str:
        return f"Broker({str(self)!r})"

    def __str__(self) -> str:
        """The URL without credentials."""
        if len(servers := self.servers) > 1:
            return ",".join(map(str, servers))
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self._parts.scheme}://{host}:{self.port}"

    @property
    def servers(self) -> list["Broker"]:
        """One for each URL. A login in the first serves for those that have none."""
        first, *others = _urls_in(self.url)
        if not others:
            return [self]
        username, password = (head := replace(self, url=first)).credentials
        return [
            head,
            *(
                replace(self, url=url)
                if "@" in url
                else replace(self, url=url, username=username, password=password)
                for url in others
            ),
        ]

    @property
    def _parts(self) -> SplitResult:
        return urlsplit(_urls_in(self.url)[0])

    @property
    def is_nats(self) -> bool:
        return kind_of(self) is NATS

    @property
    def host(self) -> str:
        return self._parts.hostname or ""

    @property
    def port(self) -> int:
        return self._parts.port or SCHEMES[self._parts.scheme].port

    @property
    def credentials(self) -> tuple[str | None, str | None]:
        parts = self._parts
        username, password = (unquote(text) if text else None for text in (parts.username, parts.password))
        if self.is_nats and not (password or self.password):  # nats://TOKEN@host
            return self.username, username
        return self.username or username, self.password or password


def kind_of(broker: Broker) -> Kind:
    return SCHEMES[broker._parts.scheme].kind


def tls_context(broker: Broker) -> ssl.SSLContext | None:
    """Read anew for each connection, so that renewed certificates are picked up."""
    if not (SCHEMES[broker._parts.scheme].tls or broker.tls_ca or broker.tls_cert):
        return None
    path = broker.tls_ca
    try:
        context = ssl.create_default_context(cafile=path)
        if path := broker.tls_cert:
            context.load_cert_chain(path, broker.tls_key, password="")  # never a prompt
    except OSError as error:
        files = f"{path} or {broker.tls_key}" if path is broker.tls_cert and broker.tls_key else path
        raise BrokerError(f"{files}: cannot be used for TLS: {error.strerror}") from None
    return context


def distrusted(broker: Broker, error: ssl.SSLCertVerificationError) -> BrokerError:
    message = f"{broker}: its certificate is not trusted: {error.verify_message}"
    if error.verify_code in _STRICT_CHECKS:
        message += (
            "; Python 3.13 and later check certificates strictly. Issue the CA's again, with its key and "
            "'basicConstraints=critical,CA:TRUE' and 'keyUsage=critical,keyCertSign,cRLSign', and the "
            "broker's with 'authorityKeyIdentifier=keyid' if it has extensions"
        )
    return BrokerError(message)
