"""aiomqtt, made to lose nothing. All that reaches into aiomqtt or paho is in this file.

As it comes, aiomqtt acknowledges a message on receipt, discards messages when its queue is full,
takes a PUBACK that refuses for one that accepts, and hangs up on a sender's odd properties.
Its version is pinned for these overrides.
"""

import asyncio
import socket
import ssl
from asyncio.proactor_events import BaseProactorEventLoop
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from zlib import crc32

import aiomqtt
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers
from paho.mqtt.subscribeoptions import SubscribeOptions

from ..address import Broker, distrusted, tls_context
from ..base import BATCH_MESSAGES, OVER_LIMIT, TIMEOUT_S, BrokerError, Ignored, Inbox, Lost, TakenOver

_LARGEST_PACKET_BYTES = 2**28 - 1
_HEADER_BYTES = 512  # allowed for a topic and the rest of a packet's header
_WINDOW = 2 * BATCH_MESSAGES  # unacknowledged messages, each way
_NEVER_EXPIRES = 0xFFFFFFFF
_READS_A_TURN = 256
_FILTERS_A_PACKET = 8  # AWS IoT's limit
_UNSUPPORTED_VERSION, _TAKEN_OVER, _TOO_LARGE = 0x84, 0x8E, 0x95
_NOT_LET_IN = (0x85, 0x86, 0x87, 0x8A, 0x8C)  # client id, password, authorisation, ban, method
_NO_TOPIC = "datapricer/none"


def _in_packets(topics: Sequence[str]) -> list[list[str]]:
    return [list(topics[at : at + _FILTERS_A_PACKET]) for at in range(0, len(topics), _FILTERS_A_PACKET)]


class OldBroker(BrokerError):
    """It does not speak this version of MQTT."""


class HungUp(Lost):
    """With no CONNACK, which is how some brokers refuse MQTT 5."""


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
        self.expiry_s: int | None = None  # of the session, if the broker has shortened it
        self.version = version
        self._broker, self._durable = broker, durable
        # Retained messages: whether to ignore them; whether any were left in the session; whether all
        # that was left has begun to come.
        self._ignore_retained = self._retained_left = self._caught_up = False
        self._accepted = self._reading = self._paused = False
        self._window = _WINDOW
        self._unsent: deque[tuple[int, tuple[str, bytes]]] = deque()
        self._unconfirmed: dict[int, tuple[int, int]] = {}  # by packet id: index and size
        self._refusals: dict[int, str] = {}
        self._requests: dict[int | None, Sequence[str]] = {}  # (un)subscriptions that await their reply
        self._client.manual_ack_set(True)
        self._client.disable_logger()
        self._client._handle_publish = self._take_message  # type: ignore[method-assign]

    async def open(self) -> None:
        if isinstance(self._loop, BaseProactorEventLoop):
            raise BrokerError("on Windows, MQTT needs asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)")
        try:
            await asyncio.to_thread(self._client_connect)
        except ssl.SSLCertVerificationError as error:
            raise distrusted(self._broker, error) from None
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
        if not (self._reading or self._holding_back()) and (sock := self._client.socket()):
            self._reading = True
            self._loop.add_reader(sock.fileno(), self._read)
            self._loop.call_soon(self._read)  # TLS may hold bytes that the socket no longer signals

    def pause(self) -> None:
        self._paused = True

    def _holding_back(self) -> bool:
        # Not reading is the only back-pressure that works: Mosquitto overruns the agreed window.
        # But a connection that also publishes must read on to its confirmations.
        no_room = self._paused or (self._durable and self.inbox.full)
        return bool(self.inbox.failure) or (no_room and not self._unconfirmed)

    def _read(self) -> None:
        for _ in range(_READS_A_TURN):
            sock: Any = self._client.socket()
            if sock is None:
                return
            if self._holding_back():
                self._reading = False
                self._loop.remove_reader(sock.fileno())
                return
            before = self._client._last_bytes_received
            try:
                self._client.loop_read()
            except Exception as error:
                self.inbox.fail(Lost(f"cannot read from the broker: {error}"))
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
            self.inbox.fail(OldBroker(f"{self._broker} does not speak MQTT {self.version}"))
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
            expiry_s = getattr(properties, "SessionExpiryInterval", _NEVER_EXPIRES)
            self.expiry_s = expiry_s if expiry_s < _NEVER_EXPIRES else None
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
                HungUp("the broker hung up on connecting; does it want TLS, or a client certificate?")
            )
        else:
            self.inbox.fail(
                Lost("the connection closed" + (f": {reason_code}" if reason_code.value > 0x80 else ""))
            )

    def _take_message(self) -> MQTTErrorCode:
        """In place of paho's reading of a PUBLISH. The properties are the sender's, and are passed over."""
        flags, packet = self._client._in_packet["command"], bytes(self._client._in_packet["packet"])
        again, qos, retained = bool(flags & 8), flags >> 1 & 3, flags & 1
        at = 2 + int.from_bytes(packet[:2])
        topic, mid = packet[2:at], int.from_bytes(packet[at : at + 2]) if qos else 0
        at += 2 if qos else 0
        if self.version == "5":
            at += sum(VariableByteIntegers.decode(packet[at : at + 4]))  # type: ignore[no-untyped-call]
        data = packet[at:]
        # A packet id comes round again, but hardly with the same content and marked as sent before.
        receipt = f"{mid}:{crc32(data, crc32(topic)):x}" if qos else None
        # An empty message is how a retained one is removed.
        ignored: Ignored = "no_event" if (retained and self._is_old_news()) or not data else None
        if not self._paused:
            self.inbox.put(topic.decode(errors="replace"), data, (mid, qos), receipt, again, None, ignored)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _is_old_news(self) -> bool:
        """Of a retained message. Any left in the session show that it has not had them all yet."""
        self._retained_left |= not self._caught_up
        return self._ignore_retained and not self._retained_left

    def acknowledge(self, handle: tuple[int, int]) -> None:
        self._client.ack(*handle)

    def start_subscribing(self, topics: Sequence[str], qos: int, *, again: bool = False) -> None:
        """With `again`, the retained messages that the session has had are not taken a second time."""
        options: Any = qos
        if again and self.version == "5":
            options = SubscribeOptions(qos, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        elif again:
            self._ignore_retained = True
            self.start_round_trip()  # what comes ahead of its reply was left in the session
        for some in _in_packets(topics):
            self._requests[self._client.subscribe([(topic, options) for topic in some])[1]] = some

    def start_unsubscribing(self, topics: Sequence[str]) -> None:
        for some in _in_packets(topics):
            self._requests[self._client.unsubscribe(some)[1]] = ()

    def start_round_trip(self) -> None:
        self.start_unsubscribing([_NO_TOPIC])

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
        self._caught_up = True
        self.inbox.wake()

    async def publish_all(self, messages: Sequence[tuple[str, bytes]]) -> dict[int, str]:
        self._unsent, self._refusals = deque(enumerate(messages)), {}
        self._send()
        self.resume()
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
                self._refusals[index] = OVER_LIMIT
        self._send()
        if not self._unconfirmed:
            self.inbox.wake()
