"""The kinds of broker, by their URLs' schemes. A new kind is a folder, its `Topics` and a row here."""

from typing import NamedTuple

from .topics import KafkaTopics, MqttTopics, NatsTopics, Topics


class Kind(NamedTuple):
    name: str
    folder: str  # of its `Transport`
    topics: type[Topics]
    window: int  # the most events that `publish` leaves unanswered
    tells_limit: bool  # it gives a reason when it refuses a message for its size
    has_clusters: bool  # so a URL may list several servers
    client_ids: tuple[str, str] | None  # a pattern and its description, unless any will do


MQTT = Kind(
    "MQTT",
    "mqtt",
    MqttTopics,
    window=100,  # ten publishers together stay within Mosquitto's queue
    tells_limit=False,
    has_clusters=False,
    client_ids=None,
)
NATS = Kind(
    "NATS",
    "nats",
    NatsTopics,
    window=400,
    tells_limit=True,
    has_clusters=True,
    client_ids=(r"[A-Za-z0-9_-]{1,100}", "letters, digits, '_' and '-'"),
)
KAFKA = Kind(
    "Kafka",
    "kafka",
    KafkaTopics,
    window=2000,
    tells_limit=True,
    has_clusters=True,
    client_ids=(r"[A-Za-z0-9._-]{1,249}", "letters, digits, '.', '_' and '-'"),
)


class Scheme(NamedTuple):
    kind: Kind
    port: int
    tls: bool = False


SCHEMES = {
    "mqtt": Scheme(MQTT, 1883),
    "mqtts": Scheme(MQTT, 8883, tls=True),
    "nats": Scheme(NATS, 4222),
    "tls": Scheme(NATS, 4222, tls=True),
    "kafka": Scheme(KAFKA, 9092),
}
