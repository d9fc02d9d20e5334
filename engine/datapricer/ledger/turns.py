"""A tenant's share of a batch. The library's own callers are no tenant, and nothing cuts them short."""

from collections.abc import Hashable, Mapping
from concurrent.futures import Future
from contextvars import ContextVar
from time import monotonic
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..market.market import Market

TURN_US = 5000

current_tenant: ContextVar[Hashable | None] = ContextVar("current_tenant", default=None)


class working_for:
    """Calls in this block, and in the tasks that it starts, are that tenant's.

    Every request enters one, and `contextmanager` would take twice as long.
    """

    def __init__(self, tenant: Hashable) -> None:
        self._tenant = tenant

    def __enter__(self) -> None:
        self._earlier = current_tenant.set(self._tenant)

    def __exit__(self, *_: object) -> None:
        current_tenant.reset(self._earlier)


class Later(Exception):
    """The result of a job that was not begun. It goes back to its place in the queue.

    Either its tenant's turn was over, or it needs one of the markets in `loads`.
    """

    def __init__(self, loads: Mapping[str, "Future[Market]"] | None = None) -> None:
        self.loads = loads or {}


class Turn:
    """One tenant's time in one batch. It lasts at least until something is done, however long that takes."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._end_s: float | None = None

    def begins_a_job(self) -> bool:
        """Whether it has time for one. The first starts the clock."""
        if self._end_s is None:
            self._end_s = monotonic() + TURN_US / 1e6
            return True
        return not self.is_over()

    def is_over(self) -> bool:
        return self._end_s is not None and monotonic() > self._end_s
