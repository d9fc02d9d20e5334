"""Kafka, through confluent-kafka. Its calls block, so each client has a thread."""

from importlib.util import find_spec

from ..base import BrokerError

if not find_spec("confluent_kafka"):
    raise BrokerError("Kafka needs datapricer's extra `kafka` (pip install confluent-kafka)")

from .feed import open_feed
from .link import open_link

__all__ = ["open_feed", "open_link"]
