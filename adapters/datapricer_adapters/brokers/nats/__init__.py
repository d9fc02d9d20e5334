"""NATS with JetStream."""

from .feed import open_feed
from .link import open_link

__all__ = ["open_feed", "open_link"]
