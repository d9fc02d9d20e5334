"""An exact pricing engine for data marketplaces. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from .engine import Engine
from .events.answers import Answer, Applied, Decision, Rejection, read_answer
from .events.errors import Rejected, StateError
from .events.limits import MAX_EVENT_BYTES
from .events.messages import Message
from .events.schema import json_schema
from .market.views import Alternative, Beliefs, Buyer, Explanation, Payment, Quote, Totals
from .shop.views import Interest, Listing, Prospect, Reasoning, ShopBeliefs, Uplift

if TYPE_CHECKING:
    from .reader import StateReader
else:

    def __getattr__(name: str) -> object:
        # It needs the compiled kernel, which takes a second to load.
        if name == "StateReader":
            from .reader import StateReader

            return StateReader
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "MAX_EVENT_BYTES",
    "Alternative",
    "Answer",
    "Applied",
    "Beliefs",
    "Buyer",
    "Decision",
    "Engine",
    "Explanation",
    "Interest",
    "Listing",
    "Message",
    "Payment",
    "Prospect",
    "Quote",
    "Reasoning",
    "Rejected",
    "Rejection",
    "ShopBeliefs",
    "StateError",
    "StateReader",
    "Totals",
    "Uplift",
    "json_schema",
    "read_answer",
]
