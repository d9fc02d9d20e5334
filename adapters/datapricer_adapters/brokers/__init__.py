"""Broker adapters. Each only receives, publishes and acknowledges; `base` says how."""

from .transport import Subscriber, open_feed, open_link

__all__ = ["Subscriber", "open_feed", "open_link"]
