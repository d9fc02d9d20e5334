"""MQTT 5 and 3.1.1."""

from .feed import open_feed, open_link

__all__ = ["open_feed", "open_link"]
