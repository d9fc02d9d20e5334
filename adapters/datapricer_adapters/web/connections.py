"""Deadlines for a connection whose client has gone quiet. uvicorn has one only between two requests."""

import asyncio
import math
from time import monotonic

from . import replies
from .upgrades import Http

# A proxy must be the one to close an idle connection, or it may send a request into one that is closing.
# Google's load balancers keep theirs longest, for 600 s.
IDLE_S = 620
_CROWD, _IDLE_IN_A_CROWD_S = 4096, 5  # connections; idle ones must not take every file descriptor


class Connection(Http):
    _idle_since_s = math.inf
    _unread_since_s = math.inf

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._idle_since_s = monotonic()
        super().connection_made(transport)

    def on_response_complete(self) -> None:
        self._idle_since_s = monotonic()
        super().on_response_complete()

    def pause_writing(self) -> None:
        self._unread_since_s = monotonic()
        super().pause_writing()

    def resume_writing(self) -> None:
        self._unread_since_s = math.inf
        super().resume_writing()

    def is_overdue(self) -> bool:
        """It counts as idle until a request's head is whole. From then on the app has deadlines."""
        if monotonic() > self._unread_since_s + replies.UNREAD_S:
            return True
        if self.cycle and not self.cycle.response_complete:
            return False
        idle_s = _IDLE_IN_A_CROWD_S if len(self.connections) > _CROWD else IDLE_S
        return monotonic() > self._idle_since_s + idle_s
