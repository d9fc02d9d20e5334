"""What all requests share, and one request as a route sees it."""

import asyncio
import re
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from typing import Literal, NamedTuple
from urllib.parse import unquote

from starlette.requests import Request
from starlette.responses import Response

from datapricer import MAX_EVENT_BYTES, Engine, Rejected
from datapricer.browsing import Browser, Slots, working_for

from .figures import UNNAMED, Figures
from .replies import SMALL_BYTES, Refused
from .streams import Streams
from .tokens import Access, Tokens

DEFAULT_LIMIT, MAX_LIMIT = 100, 1000

_LARGE_BODIES, _LARGE_BODIES_FOR_A_TOKEN = 8, 4  # in memory at once, and then their answers
_BODY_S = 60


class Site:
    def __init__(self, engine: Engine, tokens: Tokens, *, read_only: str = "", notice: str = "") -> None:
        """`read_only` says why it is. The console shows the `notice`."""
        self.engine, self.tokens, self.read_only, self.notice = engine, tokens, read_only, notice
        self.browser = Browser(engine)
        self.figures = Figures()
        self.streams = Streams(self.browser, self.figures)
        self.large_bodies = Slots(
            "to read a large body", _LARGE_BODIES, each=_LARGE_BODIES_FOR_A_TOKEN, one_for_all=True
        )
        self.unsent_bytes = Counter[Access]()  # of large answers

    def check_can_write(self) -> None:
        if self.read_only:
            raise Refused(403, "read_only", f"this server is read-only, because {self.read_only}")


def _too_large() -> Rejected:
    return Rejected("too_large", f"a message may be at most {MAX_EVENT_BYTES // 2**20} MiB")


class Call(Request):
    """Its path's parameters are still percent-encoded."""

    site: Site
    access: Access
    market = UNNAMED  # until it has been let in to one
    message: bytes  # the body of a POST
    length: int | None = None  # as declared
    release_slot: Callable[[], None] | None = None  # if its body is large
    unsent_bytes = 0  # its part of its token's
    _has_more = True  # of its body
    _is_late = False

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

    async def read_message(self) -> None:
        """A body that is too long is refused as soon as that is known."""
        if (self.length or 0) > MAX_EVENT_BYTES:
            raise _too_large()
        parts: list[bytes] = []
        if await self._read_into(parts, SMALL_BYTES):
            with working_for(self.access):
                self.release_slot = await self.site.large_bodies.take()
            if await self._read_into(parts, MAX_EVENT_BYTES):
                raise _too_large()
        self.message = b"".join(parts)

    async def _read_into(self, parts: list[bytes], most_bytes: int) -> bool:
        """Whether the body is longer."""
        size_bytes = sum(map(len, parts))
        # A plain timer, since `asyncio.timeout` takes six times as long, and this is in every call.
        task = asyncio.current_task()
        assert task
        timer = task.get_loop().call_later(_BODY_S, self._give_up, task)
        try:
            while self._has_more and size_bytes <= most_bytes:
                part = await self.receive()
                if part["type"] != "http.request":
                    raise Rejected("malformed", "the connection closed before the body had come")
                parts.append(part.get("body", b""))
                size_bytes += len(parts[-1])
                self._has_more = part.get("more_body", False)
        except asyncio.CancelledError:
            if not self._is_late or task.uncancel():  # someone else has cancelled it
                raise
            cause = f"the body did not arrive within {_BODY_S} s"
            raise Refused(408, "timeout", cause, {"Connection": "close"}) from None
        finally:
            timer.cancel()
        return size_bytes > most_bytes

    def _give_up(self, reading: asyncio.Task[object]) -> None:
        self._is_late = True
        reading.cancel()


class Operation(NamedTuple):
    """A route. Its handler's docstring describes it, and the names are those of the OpenAPI document."""

    method: Literal["GET", "POST"]
    path: str
    handler: Callable[[Call], Awaitable[Response]]
    role: Literal["operator", "reader"] = "operator"  # the least that it needs
    result: str = ""
    parameters: Iterable[str] = ()
    body: str = ""
