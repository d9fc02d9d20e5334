"""From a request to its route: the path as it was sent, the token, and what each failure is answered with.

A token is taken from the Authorization header alone. There are no cookies and no CORS headers, so a browser
never adds a token to another site's request, and never lets that site read an answer.
"""

import asyncio
import logging
import math
from functools import lru_cache
from time import monotonic
from urllib.parse import quote, unquote

import orjson
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from datapricer import Rejected, Rejection, StateError
from datapricer.browsing import working_for
from datapricer.events import is_market

from . import api, console, files, monitoring, openapi
from .replies import SMALL_BYTES, Refused, Reply, no_route, unavailable
from .site import Call, Operation, Site

_log = logging.getLogger("datapricer")

_UNSENT_BYTES = 64 * 2**20  # for a token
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
            market = unquote(call.scope["path_params"]["market"])
            if not access.covers(market):
                raise Refused(403, "forbidden", f"this token is not for market {market[:80]!r}")
            if not is_market(market):
                raise Refused(404, "unknown_market", "a market's name is up to 64 letters, digits, _ and -")
            call.market = market

    def _count_unsent(self, call: Call, reply: Response) -> None:
        """It bounds the memory of answers that nobody reads. A large body's slot does so for its answer."""
        if call.release_slot or not isinstance(reply, Reply) or len(reply.body) <= SMALL_BYTES:
            return
        if self._site.unsent_bytes[call.access] > _UNSENT_BYTES:
            raise unavailable("this token's clients have too many answers still to read; repeat this later")
        call.unsent_bytes = len(reply.body)
        self._site.unsent_bytes[call.access] += call.unsent_bytes

    async def _reply_to(self, call: Call) -> Response:
        try:
            self._admit(call)
            # First, as asyncio may pass a reader's context on to the connection's later requests.
            if self._operation.method == "POST":
                await call.read_message()
            with working_for(call.access):
                reply = await self._operation.handler(call)
            self._count_unsent(call, reply)
            return reply
        except Refused as refusal:
            return refusal.reply()
        except Rejected as error:
            answer = Rejection(call.market, None, error.code, error.message)
            return Reply(answer.to_json(), api.STATUSES.get(error.code, 422))
        except StateError as error:
            if monotonic() > self._logged_s + 1:  # an outage fails every request alike
                self._logged_s = monotonic()
                _log.error("%s", error)
            return unavailable(_NO_STATE).reply()
        except RuntimeError:
            if self._site.browser.is_open():
                raise
            return unavailable("the engine is not open; it is safe to repeat this").reply()
        except asyncio.CancelledError:
            if not self._site.streams.closing.is_set():
                raise
            return unavailable("the server is stopping; it is safe to repeat this").reply()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        call, start_s = Call(scope, receive), monotonic()
        try:
            reply = await self._reply_to(call)
            call.message = b""  # the answer may be long in leaving
            figures = self._site.figures.of(call.market)
            figures.statuses[reply.status_code] += 1
            figures.latencies.add(monotonic() - start_s)
            await reply(scope, receive, send)
        finally:
            if call.release_slot:
                call.release_slot()
            if call.unsent_bytes:
                self._site.unsent_bytes[call.access] -= call.unsent_bytes


@lru_cache(8)
def _document(root: str) -> bytes:
    return orjson.dumps(openapi.document(root))


async def _describe(request: Request) -> Response:
    return Reply(_document(request.scope.get("root_path", "")))


def assemble(site: Site) -> ASGIApp:
    guarded = {openapi.PREFIX: api.OPERATIONS, "/console": console.OPERATIONS, "": monitoring.OPERATIONS}
    routes = [
        Route(prefix + each.path.replace("{id}", "{id:path}"), _Guarded(site, each), methods=[each.method])
        for prefix, operations in guarded.items()
        for each in operations
    ]
    routes += [
        Route("/healthz", monitoring.alive),
        Route("/readyz", monitoring.Readiness(site).answer),
        Route("/openapi.json", _describe),
        Route("/", files.serve),
        Route("/console/{name}", files.serve),
    ]
    return _App(routes)
