"""The policies by name. The file or folder of each name in the registry has its class as `POLICY`."""

from importlib import import_module

from ..events.registry import POLICY_NAMES
from .base import Policy

POLICIES: dict[str, type[Policy]] = {
    name: import_module(f".{name}", __name__).POLICY for name in POLICY_NAMES
}
