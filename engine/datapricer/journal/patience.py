"""How long a process waits for a lock that another holds, or for a server that is away."""

from ..events.errors import StateError

WAIT_S = 10.0
_SHORT_S = 1.0


class Unavailable(StateError):
    """The wait was in vain. Nothing is wrong with the state itself."""


class Patience:
    """After a wait in vain the next ones are short, so that calls which queued behind it fail soon too."""

    def __init__(self) -> None:
        self._spent = False

    @property
    def wait_s(self) -> float:
        return min(_SHORT_S, WAIT_S) if self._spent else WAIT_S

    def renew(self) -> None:
        self._spent = False

    def give_up(self, message: str) -> Unavailable:
        self._spent = True
        return Unavailable(message)

    def give_up_on_lock(self, name: str) -> Unavailable:
        return self.give_up(
            f"{name}: another process has held the lock for over {WAIT_S:g} s, and may be stopped; "
            "the call is safe to repeat"
        )
