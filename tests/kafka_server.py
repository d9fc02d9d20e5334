"""Apache's Kafka broker in KRaft mode, as a child process on free loopback ports."""

import json
import shutil
import signal
import socket
import struct
import subprocess
import time
from contextlib import contextmanager, suppress

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)
from cryptography.hazmat.primitives import serialization

from brokers import PATIENCE_S, free_port, listening, wait_for
from datapricer_adapters.brokers.kafka.clients import patiently
from datapricer_adapters.brokers.kafka.records import partitions_of, span_of
from support import ROOT, lacking

JARS = ROOT / ".kafka"
LEAVES = ("events", "prices", "applied", "rejected")
TOPICS = [f"datapricer.{leaf}" for leaf in LEAVES]
QUICK_START = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")

_PROPERTIES = """
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:{controller}
listeners=CLIENT://127.0.0.1:{port},INNER://127.0.0.1:{inner},CONTROLLER://127.0.0.1:{controller}
listener.security.protocol.map=CLIENT:{protocol},INNER:PLAINTEXT,CONTROLLER:PLAINTEXT
inter.broker.listener.name=INNER
controller.listener.names=CONTROLLER
log.dirs=data
auto.create.topics.enable=false
group.initial.rebalance.delay.ms=0
offsets.topic.num.partitions=1
offsets.topic.replication.factor=1
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
log.cleaner.dedupe.buffer.size=2000000
"""
# The listener for the tests' own use has no login, and so is ANONYMOUS.
WITH_RIGHTS = """
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS;User:peer
"""


def need_kafka():
    if not (shutil.which("java") and (JARS / "fetched").exists()):
        lacking("default-jre-headless maven, and then run `make kafka`")


def plain_logins(**passwords):
    users = " ".join(f'user_{name}="{password}"' for name, password in passwords.items())
    return (
        "sasl.enabled.mechanisms=PLAIN\nlistener.name.client.plain.sasl.jaas.config="
        f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};\n"
    )


def tls_with(folder, certificate):
    """Java reads a key only in PKCS #8."""
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "keystore").write_bytes(key.private_bytes(*form) + certificate.cert_chain_pems[0].bytes())
    return "ssl.keystore.type=PEM\nssl.keystore.location=keystore\n"


class KafkaServer:
    """It stands in for a `brokers.Server`."""

    kind, is_nats, is_kafka, version, flags = "kafka", False, True, None, ()

    def __init__(self, folder, java_options=QUICK_START):
        self.folder, self.process, self._java_options = folder, None, java_options
        self.port, self._inner_port, self._controller_port = free_port(), free_port(), free_port()
        self.url = f"kafka://127.0.0.1:{self.port}"
        self.settings = {"bootstrap.servers": f"127.0.0.1:{self._inner_port}", "log_level": 0}
        folder.mkdir()

    def topic(self, name):
        """A market's topic becomes its leaf's, with the market as the key."""
        *levels, leaf = name.split("/")
        if leaf not in LEAVES:
            return name.replace("/", ".")
        *prefix, market = levels
        return ".".join([*prefix, leaf]) + ("" if market == "+" else f"/{market}")

    def _java(self, *arguments):
        logging = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
        return ["java", "-Xmx512m", *self._java_options, logging, "-cp", f"{JARS}/*", *arguments]

    def start(self, extra="", *, protocol="PLAINTEXT", mosquitto=None):
        ports = {"port": self.port, "inner": self._inner_port, "controller": self._controller_port}
        (self.folder / "config").write_text(_PROPERTIES.format(protocol=protocol, **ports) + extra)
        with (self.folder / "log").open("ab") as log:
            output = {"cwd": self.folder, "stdout": log, "stderr": log}
            if not (self.folder / "data").exists():
                formatting = self._java(
                    "kafka.tools.StorageTool", "format", "-t", "A" * 21 + "Q", "-c", "config"
                )
                subprocess.run(formatting, check=True, **output)
            self.process = subprocess.Popen(self._java("kafka.Kafka", "config"), **output)
        wait_for(lambda: self.process.poll() is not None or self._is_up())
        assert self.process.poll() is None, (self.folder / "log").read_text()
        return self

    def _is_up(self):
        if not (listening(self.port) and listening(self._inner_port)):
            return False
        self.admin = AdminClient(self.settings)
        with suppress(KafkaException):
            return self.admin.list_topics(timeout=5).brokers
        return False

    def stop(self, ending=signal.SIGTERM):
        self.admin = None
        if self.process:
            self.process.send_signal(ending)
            self.process.wait()

    def create(self, *topics, partitions=1, **config):
        config = {name.replace("_", "."): str(value) for name, value in config.items()}
        done(self.admin.create_topics([NewTopic(topic, partitions, config=config) for topic in topics]))
        wait_for(lambda: set(topics) <= self.admin.list_topics(timeout=PATIENCE_S).topics.keys())

    def allow(self, user, kind, name, *operations):
        """On each topic or group whose name begins so."""
        kind, pattern = ResourceType[kind], ResourcePatternType.PREFIXED
        rights = [
            AclBinding(kind, name, pattern, f"User:{user}", "*", AclOperation[each], AclPermissionType.ALLOW)
            for each in operations
        ]
        done(self.admin.create_acls(rights))

    def allow_serving(self, user):
        """What the manual lists, but for the rights to create topics and to read their limits."""
        self.allow(user, "GROUP", "datapricer", "READ")
        self.allow(user, "TOPIC", "datapricer.events", "READ")
        for leaf in LEAVES[1:]:
            self.allow(user, "TOPIC", f"datapricer.{leaf}", "WRITE")

    def producer(self, **settings):
        """Of the user's own."""
        return Producer(self.settings | {name.replace("_", "."): value for name, value in settings.items()})

    @contextmanager
    def _looking_at(self, topic):
        consumer = Consumer(self.settings | {"group.id": "datapricer"})
        try:
            yield consumer, partitions_of(consumer, topic)
        finally:
            consumer.close()

    def ends(self, topic=TOPICS[0]):
        """Of each partition."""
        with self._looking_at(topic) as (consumer, partitions):
            return [span_of(consumer, partition)[1] for partition in partitions]

    def lag(self):
        """How many offsets of events the engines have yet to commit."""
        with self._looking_at(TOPICS[0]) as (consumer, partitions):
            places = patiently(lambda: consumer.committed(partitions, PATIENCE_S))
            return sum(span_of(consumer, place)[1] - max(place.offset, 0) for place in places)


def done(futures):
    return [future.result(PATIENCE_S) for future in futures.values()]


def send(producer, *events, topic=TOPICS[0], **details):
    """None is a tombstone."""
    for event in events:
        value = event if event is None or isinstance(event, bytes) else json.dumps(event)
        producer.produce(topic, value, **details)
    assert producer.flush(PATIENCE_S) == 0


def _with_length(data):
    """Kafka's variable-length integer, and the bytes."""
    number, head = 2 * len(data), b""
    while number > 127:
        head, number = head + bytes([number & 127 | 128]), number >> 7
    return head + bytes([number]) + data


def _crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def send_with_header(server, event, name):
    """A Produce request of version 3, for a header's name that the client would not write."""
    value, header = _with_length(json.dumps(event).encode()), _with_length(name) + _with_length(b"")
    record = _with_length(b"\0\0\0\1" + value + b"\2" + header)  # first in its batch, with no key
    now_ms = int(time.time() * 1000)
    checked = struct.pack(">hiqqqhii", 0, 0, now_ms, now_ms, -1, -1, -1, 1) + record
    batch = struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, _crc32c(checked)) + checked
    topic = TOPICS[0].encode()
    request = struct.pack(">hhihhhiih", 0, 3, 1, -1, -1, -1, 30_000, 1, len(topic)) + topic
    request += struct.pack(">iii", 1, 0, len(batch)) + batch
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall(struct.pack(">i", len(request)) + request)
        assert connection.recv(1000)
