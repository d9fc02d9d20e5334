"""Responses, and the headers that keep other sites from using them."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus

from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from ..exact import exact_json

Header = tuple[bytes, bytes]

GUARDS = (b"x-content-type-options", b"nosniff"), (b"cross-origin-resource-policy", b"same-origin")
UNCACHED = b"cache-control", b"no-store"
_JSON = (b"content-type", b"application/json"), UNCACHED

SMALL_BYTES = 2**16  # of a body, in either direction
UNREAD_S = 30  # that a client may leave what it was sent unread


async def _send_in_time(send: Send, message: Message) -> None:
    # Our own server hangs up first. This is for a host's, which may wait for good.
    async with asyncio.timeout(UNREAD_S * 1.2):
        await send(message)


async def send_body(send: Send, body: bytes | memoryview, *, more: bool) -> None:
    """Raises `TimeoutError` if the client stops reading. In pieces, as a server would buffer it all."""
    for start in range(0, len(body) or 1, SMALL_BYTES):
        stop = start + SMALL_BYTES
        piece, goes_on = bytes(body[start:stop]), more or stop < len(body)
        await _send_in_time(send, {"type": "http.response.body", "body": piece, "more_body": goes_on})


class Reply(Response):
    def __init__(
        self, body: bytes | memoryview, status: int = 200, headers: Iterable[Header] = _JSON
    ) -> None:
        self.body, self.status_code, self.background = body, status, None
        self.raw_headers = [(b"content-length", b"%d" % len(body)), *headers, *GUARDS]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        head = {"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers}
        if len(self.body) <= SMALL_BYTES:  # most are, and a deadline would slow them
            await send(head)
            await send({"type": "http.response.body", "body": bytes(self.body)})
            return
        with suppress(TimeoutError):
            await _send_in_time(send, head)
            await send_body(send, self.body, more=False)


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
