"""What all requests share, and one request as a route sees it."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AsyncExitStack
from typing import Any, Literal, NamedTuple
from urllib.parse import unquote

from starlette.requests import Request
from starlette.responses import Response

from datapricer import MAX_EVENT_BYTES, Engine, Rejected
from datapricer.browsing import Browser

from .replies import Refused
from .streams import Streams
from .tokens import Access, Tokens

DEFAULT_LIMIT, MAX_LIMIT = 100, 1000

_SMALL_BYTES = 2**16
_LARGE_BODIES = 8  # in memory at once
_BODY_S = 60


class Site:
    def __init__(self, engine: Engine, tokens: Tokens, *, read_only: str = "", notice: str = "") -> None:
        """`read_only` says why it is. The console shows the `notice`."""
        self.engine, self.tokens, self.read_only, self.notice = engine, tokens, read_only, notice
        self.browser = Browser(engine)
        self.streams = Streams(self.browser)
        self.large_bodies = asyncio.Semaphore(_LARGE_BODIES)
        self.checking: asyncio.Task[bool] | None = None


def _too_large() -> Rejected:
    return Rejected("too_large", f"a message may be at most {MAX_EVENT_BYTES // 2**20} MiB")


class Call(Request):
    """Its path's parameters are still percent-encoded."""

    site: Site
    access: Access
    market: str
    length: int | None = None  # as declared
    cleanup: AsyncExitStack | None = None

    @property
    def id(self) -> str:
        return self.query_params.get("id") or unquote(self.path_params["id"])

    def number(self, name: str, default: int, allowed: range, given: str | None = None) -> int:
        if not (text := self.query_params.get(name) if given is None else given):
            return default
        if not re.fullmatch("[0-9]{1,19}", text) or int(text) not in allowed:
            raise Refused(
                422, "invalid", f"{name}: must be a whole number from {allowed[0]} to {allowed[-1]}"
            )
        return int(text)

    @property
    def limit(self) -> int:
        return self.number("limit", DEFAULT_LIMIT, range(1, MAX_LIMIT + 1))

    async def message(self) -> bytes:
        """The body. One that is too long is refused as soon as that is known."""
        if (self.length or 0) > MAX_EVENT_BYTES:
            raise _too_large()
        parts, size, more = [], 0, True
        while more:
            if size > _SMALL_BYTES and not self.cleanup:
                self.cleanup = AsyncExitStack()
                await self.cleanup.enter_async_context(self.site.large_bodies)
                deadline = asyncio.get_running_loop().time() + _BODY_S
            try:
                part = await (_by(deadline, self.receive()) if self.cleanup else self.receive())
            except TimeoutError:
                raise Refused(408, "timeout", f"the body did not arrive within {_BODY_S} s") from None
            if part["type"] != "http.request":
                raise Rejected("malformed", "the connection closed before the body had come")
            parts.append(part.get("body", b""))
            size, more = size + len(parts[-1]), part.get("more_body", False)
            if size > MAX_EVENT_BYTES:
                raise _too_large()
        return b"".join(parts)


async def _by(deadline: float, awaited: Awaitable[Any]) -> Any:
    async with asyncio.timeout_at(deadline):
        return await awaited


class Operation(NamedTuple):
    """A route. Its handler's docstring describes it, and the names are those of the OpenAPI document."""

    method: Literal["GET", "POST"]
    path: str
    handler: Callable[[Call], Awaitable[Response]]
    role: Literal["operator", "reader"] = "operator"  # the least that it needs
    result: str = ""
    parameters: Iterable[str] = ()
    body: str = ""
