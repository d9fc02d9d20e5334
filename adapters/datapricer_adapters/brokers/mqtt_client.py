"""aiomqtt, made to lose nothing. All that reaches into aiomqtt or paho is in this file.

As it comes, aiomqtt acknowledges a message on receipt, discards messages when its queue is full,
and takes a PUBACK that refuses for one that accepts. Its version is pinned for these overrides.
"""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from zlib import crc32

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from .address import Broker, tls_context
from .base import BATCH_MESSAGES, TIMEOUT_S, BrokerError, Inbox, Lost, TakenOver

_LARGEST_PACKET_BYTES = 2**28 - 1
_HEADER_BYTES = 512  # allowed for a topic and the rest of a packet's header
_WINDOW = 2 * BATCH_MESSAGES  # unacknowledged messages, each way
_NEVER_EXPIRES = 0xFFFFFFFF
_READS_A_TURN = 256
_UNSUPPORTED_VERSION, _TAKEN_OVER, _TOO_LARGE = 0x84, 0x8E, 0x95
_NOT_LET_IN = (0x85, 0x86, 0x87, 0x8A, 0x8C)  # client id, password, authorisation, ban, method
_NO_TOPIC = "datapricer/none"


class OldBroker(BrokerError):
    """It does not speak this version of MQTT."""


class Client(aiomqtt.Client):
    """One connection, never reused: so no message can be acknowledged on a later one."""

    def __init__(self, broker: Broker, client_id: str, version: str, *, durable: bool) -> None:
        options: dict[str, Any] = {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not durable}
        if version == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _WINDOW
            if durable:
                properties.SessionExpiryInterval = _NEVER_EXPIRES
            options = {
                "protocol": aiomqtt.ProtocolVersion.V5,
                "clean_start": not durable,
                "properties": properties,
            }
        username, password = broker.credentials
        super().__init__(
            broker.host,
            broker.port,
            username=username,
            password=password,
            identifier=client_id,
            tls_context=tls_context(broker),
            timeout=TIMEOUT_S,
            keepalive=30,
            max_inflight_messages=0,  # paho's own window is slow, and deaf to the broker's limit
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )
        self.inbox = Inbox()
        self.max_bytes = _LARGEST_PACKET_BYTES - _HEADER_BYTES
        self.session_present = False
        self._broker, self._version, self._durable = broker, version, durable
        self._accepted = self._reading = self._paused = False
        self._window = _WINDOW
        self._unsent: deque[tuple[int, tuple[str, bytes]]] = deque()
        self._unconfirmed: dict[int, tuple[int, int]] = {}  # by packet id: index and size
        self._refusals: dict[int, str] = {}
        self._requests: dict[int | None, Sequence[str]] = {}  # (un)subscriptions that await their reply
        self._client.manual_ack_set(True)
        self._client.disable_logger()

    async def open(self) -> None:
        try:
            await asyncio.to_thread(self._client_connect)
        except ssl.SSLCertVerificationError as error:
            raise BrokerError(
                f"{self._broker}: its certificate is not trusted: {error.verify_message}"
            ) from None
        except OSError as error:
            raise Lost(str(error)) from None
        for option in self._socket_options:
            self._set_option(*option)
        await self.inbox.expect(lambda: self._accepted, "CONNACK")

    async def close(self) -> None:
        if self._accepted and not self.inbox.failure:
            self._paused = True
            self._client.disconnect()  # behind any acknowledgements still to be written
            with suppress(Lost, BrokerError):
                await self.inbox.until(lambda: False, 2)
        self.inbox.fail(Lost("closed"))
        self._client._sock_close()

    def _set_option(self, *option: Any) -> None:
        if isinstance(sock := self._client.socket(), socket.socket):
            with suppress(OSError):
                sock.setsockopt(*option)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        def start() -> None:
            self._misc_task = self._loop.create_task(self._misc_loop())
            self.resume()

        self._loop.call_soon_threadsafe(start)  # this is the connecting thread

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if sock.fileno() >= 0:  # it may have closed meanwhile, and its number gone to another
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    def resume(self) -> None:
        """Read from the socket again, if there is room for what it brings."""
        if not (self._reading or self._paused or self._holding_back()) and (sock := self._client.socket()):
            self._reading = True
            self._loop.add_reader(sock.fileno(), self._read)
            self._loop.call_soon(self._read)  # TLS may hold bytes that the socket no longer signals

    def pause(self) -> None:
        self._paused = True

    def _holding_back(self) -> bool:
        # Not reading is the only back-pressure that works: Mosquitto overruns the agreed window.
        return self._durable and self.inbox.full

    def _read(self) -> None:
        for _ in range(_READS_A_TURN):
            sock: Any = self._client.socket()
            if sock is None:
                return
            if self._paused or self._holding_back():
                self._reading = False
                self._loop.remove_reader(sock.fileno())
                return
            before = self._client._last_bytes_received
            try:
                self._client.loop_read()
            except Exception as error:
                self.inbox.fail(Lost(f"cannot read from the broker: {error}"))
                self._paused = True
            if self._client._last_bytes_received == before:
                break
        else:
            self._loop.call_soon(self._read)
        if hasattr(socket, "TCP_QUICKACK"):
            # A broker that has left Nagle's algorithm on waits 40 ms for this acknowledgement.
            self._set_option(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        if reason_code.value == _UNSUPPORTED_VERSION:
            self.inbox.fail(OldBroker(f"{self._broker} does not speak MQTT {self._version}"))
        elif reason_code.value in _NOT_LET_IN:
            self.inbox.fail(
                BrokerError(
                    f"{self._broker} refused the login ({reason_code}); check the username and password"
                )
            )
        elif reason_code.is_failure:
            self.inbox.fail(Lost(f"the broker refused the connection: {reason_code}"))
        else:
            self._accepted, self.session_present = True, flags.session_present
            self._window = min(getattr(properties, "ReceiveMaximum", _WINDOW), _WINDOW)
            largest = getattr(properties, "MaximumPacketSize", _LARGEST_PACKET_BYTES)
            self.max_bytes = max(largest - _HEADER_BYTES, largest // 2)
            self.inbox.wake()

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        if reason_code.value == _TAKEN_OVER:
            self.inbox.fail(TakenOver())
        elif not self._accepted:
            self.inbox.fail(
                Lost("the broker hung up on connecting; does it want TLS, or a client certificate?")
            )
        else:
            self.inbox.fail(
                Lost("the connection closed" + (f": {reason_code}" if reason_code.value > 0x80 else ""))
            )

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        # A packet id comes round again, but hardly with the same content and marked as sent before.
        receipt = f"{message.mid}:{crc32(message.payload, crc32(message._topic)):x}" if message.qos else None
        self.inbox.put(
            message.topic, bytes(message.payload), (message.mid, message.qos), receipt, bool(message.dup)
        )

    def acknowledge(self, handle: tuple[int, int]) -> None:
        self._client.ack(*handle)

    def start_subscribing(self, topics: Sequence[str], qos: int) -> None:
        self._requests[self._client.subscribe([(topic, qos) for topic in topics])[1]] = topics

    def start_round_trip(self) -> None:
        self._requests[self._client.unsubscribe(_NO_TOPIC)[1]] = ()

    def answered(self) -> bool:
        return not self._requests

    def _on_subscribe(
        self, client: Any, userdata: Any, mid: int, reason_codes: Any, properties: Any = None
    ) -> None:
        for topic, code in zip(self._requests.pop(mid, ()), reason_codes, strict=False):
            if code.is_failure or (self._durable and not code.value):
                cause = code if code.is_failure else "it grants only QoS 0, which loses messages"
                self.inbox.fail(BrokerError(f"{self._broker} refused the subscription to {topic!r}: {cause}"))
        self.inbox.wake()

    def _on_unsubscribe(
        self, client: Any, userdata: Any, mid: int, reason_codes: Any, properties: Any = None
    ) -> None:
        self._requests.pop(mid, None)
        self.inbox.wake()

    async def publish_all(self, messages: Sequence[tuple[str, bytes]]) -> dict[int, str]:
        self._unsent, self._refusals = deque(enumerate(messages)), {}
        self._send()
        try:
            # The time allowed is for each sign of progress, as a batch may be of any length.
            while left := len(self._unsent) + len(self._unconfirmed):
                await self.inbox.until(lambda: not self._unconfirmed, TIMEOUT_S)
                if len(self._unsent) + len(self._unconfirmed) == left:
                    raise Lost(f"no PUBACK from the broker in {TIMEOUT_S} s")
        except Lost as error:
            # Some brokers refuse a publish by hanging up, with or without a word first.
            index = min([*self._refusals, *(index for index, _ in self._unconfirmed.values())], default=0)
            cause = self._refusals.get(index)
            finding = (
                f"the broker refused a publish ({cause})"
                if cause
                else f"{error}; it may have refused a publish"
            )
            raise Lost(f"{finding} to {messages[index][0]!r}") from None
        return self._refusals

    def _send(self) -> None:
        while self._unsent and len(self._unconfirmed) < self._window:
            index, (topic, data) = self._unsent.popleft()
            self._unconfirmed[self._client.publish(topic, data, 1).mid] = index, len(data)

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        index, size = self._unconfirmed.pop(mid)
        if reason_code.is_failure:
            self._refusals[index] = str(reason_code)
            if reason_code.value == _TOO_LARGE:
                self.max_bytes = min(self.max_bytes, size - 1)
        self._send()
        if not self._unconfirmed:
            self.inbox.wake()
