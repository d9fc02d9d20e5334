"""Logs, brokers and the command, on top of `datapricer`. Only the names in `__all__` are public."""

from .brokers.address import Broker
from .brokers.base import BrokerError
from .logs.errors import LogError
from .replaying.hindsight import record
from .replaying.run import replay
from .replaying.summary import Problem, Summary
from .serving.service import Service

__all__ = ["Broker", "BrokerError", "LogError", "Problem", "Service", "Summary", "record", "replay"]
