"""Responses, and the headers that keep other sites from using them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus

from starlette.responses import Response

from ..exact import exact_json

Header = tuple[bytes, bytes]

GUARDS = (b"x-content-type-options", b"nosniff"), (b"cross-origin-resource-policy", b"same-origin")
UNCACHED = b"cache-control", b"no-store"
_JSON = (b"content-type", b"application/json"), UNCACHED


class Reply(Response):
    def __init__(self, body: bytes, status: int = 200, headers: Iterable[Header] = _JSON) -> None:
        self.body, self.status_code, self.background = body, status, None
        self.raw_headers = [(b"content-length", b"%d" % len(body)), *headers, *GUARDS]


def json_reply(result: object, status: int = 200) -> Reply:
    return Reply(exact_json(result), status)


@dataclass
class Refused(Exception):
    """A request that gets no further. An event that the engine refuses gets its answer instead."""

    status: int
    code: str
    message: str
    headers: Mapping[str, str] = field(default_factory=dict)

    def reply(self) -> Reply:
        reply = json_reply({"code": self.code, "message": self.message}, self.status)
        reply.headers.update(self.headers)
        return reply


def no_route(status: int, headers: Mapping[str, str]) -> Response:
    allowed = headers.get("Allow")
    cause = f"this route takes {allowed}" if allowed else "no such route; /openapi.json lists them"
    return Refused(status, HTTPStatus(status).name.lower(), cause, headers).reply()


def missing(kind: str, id: str, market: str) -> Refused:
    return Refused(404, f"unknown_{kind}", f"no {kind} {id[:80]!r} in market {market!r}")


def unavailable(message: str) -> Refused:
    return Refused(503, "unavailable", message, {"Retry-After": "1"})
