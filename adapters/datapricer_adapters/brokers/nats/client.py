"""nats-py's client, less the ways in which it hangs and most of its cost for a message.

Only this file touches its private parts.
"""

import asyncio
import re
from collections.abc import Sequence
from typing import Any

import nats.aio.client
import nats.errors
import nats.protocol.parser
from nats.aio.msg import Msg

from ..base import TIMEOUT_S

SLOWEST_BYTES_PER_S = 2**20

# The first lines of what a server sends: subject, subscription, any reply subject, and the sizes of
# the headers and of all.
_MESSAGE = re.compile(rb"MSG +([^ ]+) +(\d+) +(?:([^ ]+) +)??()(\d+)\r\n")
_WITH_HEADERS = re.compile(rb"HMSG +([^ ]+) +(\d+) +(?:([^ ]+) +)??(\d+) +(\d+)\r\n")
_OTHER = re.compile(rb"(?!H?MSG ).*?\r\n", re.DOTALL)


class _Parser(nats.protocol.parser.Parser):
    """Reads messages itself. Servers pass on subjects that are not UTF-8, or hold a form feed or even
    a line break, and nats-py would stop reading at one, as often as it is delivered."""

    def reset(self) -> None:
        super().reset()
        self._unread = bytearray()

    async def parse(self, data: bytes = b"") -> None:
        unread = self._unread
        unread += data
        at = 0
        while (
            head := _MESSAGE.match(unread, at) or _WITH_HEADERS.match(unread, at) or _OTHER.match(unread, at)
        ):
            start = head.end()
            if head.re is _OTHER:
                at = start
                await super().parse(head[0])
                continue
            subject, sid, reply, header_bytes, all_bytes = head.groups(b"")
            end = start + int(all_bytes)
            if len(unread) < end + 2:
                break
            at = end + 2
            body = start + int(header_bytes) if header_bytes else start
            headers = bytes(unread[start:body]) if header_bytes else b""
            await self.nc._process_msg(int(sid), subject, reply, bytes(unread[body:end]), headers)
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

    async def send_all(self, commands: Sequence[bytes]) -> None:
        """`publish` for messages that `nats.protocol.command` has framed. Their subjects must be sound."""
        if not self.is_connected:
            raise nats.errors.ConnectionClosedError
        await self._send_command(b"".join(commands))
        await self._flush_pending()
        await asyncio.sleep(0)  # for the task that writes

    async def _process_msg(self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes) -> None:
        """Call the subscriber at once, with no queue or task between. So it must never wait."""
        subscription = self._subs.get(sid)
        if not subscription:
            return
        assert subscription._cb
        fields = await self._process_headers(headers) if headers else None
        message = Msg(self, subject.decode(errors="replace"), reply.decode(errors="replace"), data, fields)
        try:
            await subscription._cb(message)
        except Exception as error:  # one odd message must not end the connection
            await self._error_cb(error)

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
