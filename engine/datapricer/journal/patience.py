"""How long a process waits for a lock that another holds, for a server that is away, or in a queue."""

import math
from time import monotonic

from ..events.errors import StateError

WAIT_S = 10.0
TENANT_WAIT_S = 30.0  # in any one queue
_SHORT_S, _SHORT_FOR_S = 1.0, 30.0


class Unavailable(StateError):
    """The wait was in vain. Nothing is wrong with the state itself."""


class Patience:
    """For a while after a wait in vain, waits are short. So calls that queued behind it fail soon too, and
    one market that is stuck does not hold the others up again and again."""

    def __init__(self) -> None:
        self._short_until_s = -math.inf

    @property
    def wait_s(self) -> float:
        return min(_SHORT_S, WAIT_S) if monotonic() < self._short_until_s else WAIT_S

    def renew(self) -> None:
        self._short_until_s = -math.inf

    def give_up(self, message: str) -> Unavailable:
        self._short_until_s = monotonic() + _SHORT_FOR_S
        return Unavailable(message)

    def give_up_on_lock(self, name: str) -> Unavailable:
        return self.give_up(
            f"{name}: waited {self.wait_s:g} s in vain for another process's lock, so that one may be "
            "stopped; the call is safe to repeat"
        )
