"""The routes for probes and for Prometheus."""

import asyncio
import logging

from starlette.requests import Request
from starlette.responses import Response

from datapricer import StateError
from datapricer.browsing import working_for

from ..metrics import CONTENT_TYPE
from .replies import UNCACHED, Reply, json_reply, unavailable
from .site import Call, Operation, Site

_log = logging.getLogger("datapricer")

_READY_WAIT_S = 2


async def alive(_: Request) -> Response:
    return json_reply({"alive": True})


class Readiness:
    """Anyone may ask, so all who do share one check."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._checking: asyncio.Task[bool] | None = None
        self._was_ready = True

    async def _check(self) -> bool:
        try:
            with working_for(self):  # so that it waits behind no token's calls
                await self._site.browser.check(writing=not self._site.read_only)
        except (StateError, RuntimeError) as error:
            if self._was_ready:
                _log.warning("not ready: %s", error)
            self._was_ready = False
        else:
            self._was_ready = True
        return self._was_ready

    async def answer(self, _: Request) -> Response:
        if not self._checking or self._checking.done():
            self._checking = asyncio.create_task(self._check())
        done, _pending = await asyncio.wait([self._checking], timeout=_READY_WAIT_S)
        if self._site.streams.closing.is_set() or not (done and done.pop().result()):
            return unavailable("the server is stopping, or cannot read or write its state").reply()
        return json_reply({"ready": True, "read_only": bool(self._site.read_only)})


async def get_metrics(call: Call) -> Response:
    text = await asyncio.to_thread(call.site.figures.text, call.access)
    return Reply(text, headers=[(b"content-type", CONTENT_TYPE.encode()), UNCACHED])


OPERATIONS = [Operation("GET", "/metrics", get_metrics)]
