"""nats-py's client, less the ways in which it hangs. Only this file touches its private parts."""

import asyncio
from typing import Any

import nats.aio.client
import nats.errors
import nats.protocol.parser

from ..base import TIMEOUT_S

SLOWEST_BYTES_PER_S = 2**20


def _as_text(data: bytes) -> bytes:
    return data if data.isascii() else data.decode(errors="replace").encode()


class _Parser(nats.protocol.parser.Parser):
    """Reads messages itself. Servers pass on subjects that are not UTF-8, or hold a form feed or even
    a line break, and nats-py would stop reading at one, as often as it is delivered."""

    def reset(self) -> None:
        super().reset()
        self._unread = bytearray()

    async def parse(self, data: bytes = b"") -> None:
        unread, at = self._unread, 0
        unread += data
        while True:
            is_message = unread.startswith((b"MSG ", b"HMSG "), at)
            past_subject = unread.find(b" ", at + 5) if is_message else at
            if past_subject < 0 or (start := unread.find(b"\r\n", past_subject) + 2) < 2:
                break
            line = bytes(unread[at:start])
            if not is_message:
                at = start
                await super().parse(line)
                continue
            verb, subject, sid, *rest = filter(None, _as_text(line).split(b" "))
            end = start + int(rest.pop())
            body = start + int(rest.pop()) if verb == b"HMSG" else start
            if len(unread) < end + 2:
                break
            at, reply = end + 2, rest[0] if rest else b""
            await self.nc._process_msg(
                int(sid), subject, reply, bytes(unread[body:end]), bytes(unread[start:body])
            )
        del unread[:at]


class Client(nats.aio.client.Client):
    timeout_s: float = TIMEOUT_S

    def __init__(self) -> None:
        super().__init__()
        self._ps = _Parser(self)

    def use_inbox(self, prefix: str) -> None:
        self._inbox_prefix = bytearray(prefix.encode())

    async def round_trip(self, timeout_s: int) -> None:
        """Until the server has dealt with all that was sent. `flush` alone overtakes what is queued."""
        if self._pending:
            await self._flush_pending(force_flush=True)
        await self.flush(timeout_s)

    async def _process_headers(self, headers: bytes) -> dict[str, str] | None:
        try:
            return await super()._process_headers(headers)
        except (LookupError, ValueError):  # the server passes on any bytes as headers
            return None

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        self._max_payload = info.get("max_payload", self._max_payload)  # an account's is told after the login
        await super()._process_info(info, initial_connection)

    async def _read_loop(self) -> None:
        await super()._read_loop()
        # After a fault of its own it stops reading, and yet stays connected.
        await self._process_op_err(nats.errors.Error("the client stopped reading"))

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
