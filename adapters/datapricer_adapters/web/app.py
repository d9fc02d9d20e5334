"""From a request to its route: the path as it was sent, the token, and what each failure is answered with.

A token is taken from the Authorization header alone. There are no cookies and no CORS headers, so a browser
never adds a token to another site's request, and never lets that site read an answer.
"""

import asyncio
import logging
import math
from functools import lru_cache, partial
from time import monotonic
from urllib.parse import quote, unquote

import orjson
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from datapricer import Rejected, Rejection, StateError
from datapricer.events import is_market

from . import api, console, files, openapi
from .replies import Refused, Reply, json_reply, no_route, unavailable
from .site import Call, Operation, Site

_log = logging.getLogger("datapricer")

_READY_WAIT_S = 2
_NO_STATE = "the state could not be read or written, and the server's log says why; it is safe to repeat this"


class _App:
    """Starlette's router without its middleware, which would slow every request and is not needed."""

    def __init__(self, routes: list[Route]) -> None:
        self._router = Router(routes, redirect_slashes=False)  # a redirect would trust the Host header

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope = {**scope, "app": self}  # with an app, the router raises its refusals
        # Routes are matched before decoding, so that an id may hold a slash, a line break or "/explanation".
        if b"%" in (raw := scope.get("raw_path") or b""):
            root = root if scope["path"].startswith(root := scope.get("root_path", "")) else ""
            own = raw.partition(b"?")[0].split(b"/")[root.count("/") + 1 :]
            scope["path"] = "/".join([root, *(quote(part, "%") for part in own)])
        try:
            await self._router.app(scope, receive, send)
        except HTTPException as error:
            await no_route(error.status_code, error.headers or {})(scope, receive, send)


class _Guarded:
    def __init__(self, site: Site, operation: Operation) -> None:
        self._site, self._operation = site, operation
        self._logged_s = -math.inf

    def _admit(self, call: Call) -> None:
        token = b""
        for name, value in call.scope["headers"]:
            if name == b"authorization" and value[:7].lower() == b"bearer ":
                token = value[7:].strip()
            elif name == b"content-length" and value.isdigit():
                call.length = int(value[:20])
        if not (access := self._site.tokens.find(token)):
            cause = "this token is not known" if token else "send a token, as Authorization: Bearer TOKEN"
            raise Refused(401, "unauthorized", cause, {"WWW-Authenticate": "Bearer"})
        call.site, call.access = self._site, access
        if access.role != "operator" and self._operation.role == "operator":
            raise Refused(403, "forbidden", "this needs an operator's token, and this one is a reader's")
        if "{market}" in self._operation.path:
            call.market = market = unquote(call.scope["path_params"]["market"])
            if not access.covers(market):
                raise Refused(403, "forbidden", f"this token is not for market {market[:80]!r}")
            if not is_market(market):
                raise Refused(404, "unknown_market", "a market's name is up to 64 letters, digits, _ and -")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        call = Call(scope, receive)
        try:
            self._admit(call)
            reply = await self._operation.handler(call)
        except Refused as refusal:
            reply = refusal.reply()
        except Rejected as error:
            answer = Rejection(call.market, None, error.code, error.message)
            reply = Reply(answer.to_json(), api.STATUSES.get(error.code, 422))
        except StateError as error:
            if monotonic() > self._logged_s + 1:  # an outage fails every request alike
                self._logged_s = monotonic()
                _log.error("%s", error)
            reply = unavailable(_NO_STATE).reply()
        except RuntimeError:
            if self._site.browser.is_open():
                raise
            reply = unavailable("the engine is not open; it is safe to repeat this").reply()
        except asyncio.CancelledError:
            if not self._site.streams.closing.is_set():
                raise
            reply = unavailable("the server is stopping; it is safe to repeat this").reply()
        finally:
            if call.cleanup:
                await call.cleanup.aclose()
        await reply(scope, receive, send)


async def _ready(site: Site, _: Request) -> Response:
    async def check() -> bool:
        try:
            await site.browser.check()
        except (StateError, RuntimeError):
            return False
        return True

    # Anyone may ask, so all who do share one check.
    if not site.checking or site.checking.done():
        site.checking = asyncio.create_task(check())
    done, _pending = await asyncio.wait([site.checking], timeout=_READY_WAIT_S)
    if site.streams.closing.is_set() or not (done and done.pop().result()):
        return unavailable("the server is stopping, or cannot read its state").reply()
    return json_reply({"ready": True, "read_only": bool(site.read_only)})


@lru_cache(8)
def _document(root: str) -> bytes:
    return orjson.dumps(openapi.document(root))


async def _describe(request: Request) -> Response:
    return Reply(_document(request.scope.get("root_path", "")))


def assemble(site: Site) -> ASGIApp:
    routes = [
        Route(prefix + each.path.replace("{id}", "{id:path}"), _Guarded(site, each), methods=[each.method])
        for prefix, operations in ((openapi.PREFIX, api.OPERATIONS), ("/console", console.OPERATIONS))
        for each in operations
    ]
    routes += [
        Route("/readyz", partial(_ready, site)),
        Route("/openapi.json", _describe),
        Route("/", files.serve),
        Route("/console/{name}", files.serve),
    ]
    return _App(routes)
