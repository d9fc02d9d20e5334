"""nats-py's client, less the ways in which it hangs. Only this file touches its private parts."""

import asyncio
from typing import Any

import nats.aio.client

from .base import TIMEOUT_S

SLOWEST_BYTES_PER_S = 2**20


class Client(nats.aio.client.Client):
    timeout_s: float = TIMEOUT_S

    def _build_message(self, sid: int, subject: bytes, *rest: Any) -> Any:
        # The server passes on a subject that is not UTF-8, and nats-py would stop reading at it.
        return super()._build_message(
            sid, subject if subject.isascii() else subject.decode(errors="replace").encode(), *rest
        )

    async def _flush_pending(self, force_flush: bool = False) -> Any:
        if not (force_flush or (self._flush_queue and self._flush_queue.full())):
            return await super()._flush_pending()
        # nats-py would wait without end for room to send, and swallows a cancellation meanwhile.
        task = asyncio.current_task()
        assert task
        async with asyncio.timeout(self.timeout_s + self.pending_data_size / SLOWEST_BYTES_PER_S):
            before = task.cancelling()
            await super()._flush_pending(force_flush)
            if task.cancelling() > before:
                raise asyncio.CancelledError

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        # It would wait until a server that may be frozen has taken all that is left to send.
        self._pending, self._pending_data_size = [], 0
        if writer := getattr(self._transport, "_io_writer", None):
            writer.transport.abort()
        await super()._close(status, do_cbs)
