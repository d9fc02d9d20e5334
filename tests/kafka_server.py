"""Apache's Kafka broker in KRaft mode, as a child process on free loopback ports."""

import shutil
import subprocess
from contextlib import suppress

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from brokers import PATIENCE_S, free_port, listening, wait_for
from support import ROOT, lacking

JARS = ROOT / ".kafka"
LEAVES = ("events", "prices", "applied", "rejected")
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

    def stop(self):
        """As a crash would: what the broker has confirmed is with the operating system."""
        self.admin = None
        if self.process:
            self.process.kill()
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

    def producer(self, **settings):
        """Of the user's own."""
        return Producer(self.settings | {name.replace("_", "."): value for name, value in settings.items()})

    def lag(self, topic="datapricer.events", group="datapricer"):
        """How many offsets the group has yet to commit."""
        consumer = Consumer(self.settings | {"group.id": group})
        try:
            numbers = consumer.list_topics(topic, PATIENCE_S).topics[topic].partitions
            places = consumer.committed([TopicPartition(topic, number) for number in numbers], PATIENCE_S)
            return sum(consumer.get_watermark_offsets(p, PATIENCE_S)[1] - max(p.offset, 0) for p in places)
        finally:
            consumer.close()


def done(futures):
    return [future.result(PATIENCE_S) for future in futures.values()]
