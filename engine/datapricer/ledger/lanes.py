"""The calls that wait for the writer: a lane for each tenant, and one for the library's own callers.

A batch takes some from each lane, so a long lane holds up only itself. Within a lane calls keep their
order, except that those for a market which is being loaded let the others pass.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass

from .jobs import Job, Write
from .turns import Turn

_BATCH_BYTES = 2**19  # it bounds memory and latency
# A tenant's part of a batch. It is parsed whole, however soon the turn ends.
_TENANT_BYTES, _TENANT_CALLS = 2**17, 128
_HEAVY_BYTES = 2**14


@dataclass(slots=True)
class Call:
    job: Job[object]
    tenant: Hashable | None
    future: asyncio.Future[None]  # done when the job is
    made_s: float
    awaited: Collection[str] = ()  # the markets whose loading last put it off


def _take(
    lane: deque[Call], most_bytes: int, most_calls: int, loading: Collection[str]
) -> tuple[list[Call], int]:
    """With their size in bytes."""
    taken: list[Call] = []
    passed: list[Call] = []
    size_bytes = 0
    while lane and size_bytes < most_bytes and len(taken) < most_calls:
        if loading and lane[0].job.market is None:
            break  # it may need that market, and later calls may need its effects
        call = lane.popleft()
        if call.job.market in loading:
            passed.append(call)
        else:
            taken.append(call)
            size_bytes += call.job.size_bytes
    lane.extendleft(reversed(passed))
    return taken, size_bytes


class Lanes:
    def __init__(self) -> None:
        self._lanes: dict[Hashable | None, deque[Call]] = {}  # none is empty; the next to be served is first
        self._heavy: set[Hashable | None] = set()

    def __bool__(self) -> bool:
        return bool(self._lanes)

    def add(self, call: Call) -> None:
        if call.tenant not in self._lanes:
            self._lanes[call.tenant] = deque()
        self._lanes[call.tenant].append(call)

    def put_back(self, calls: list[Call]) -> None:
        """Their tenants count as heavy, since most had more than fitted in a turn."""
        for call in reversed(calls):
            self._lanes.setdefault(call.tenant, deque()).appendleft(call)
            self._heavy.add(call.tenant)

    def next_batch(self, loading: Collection[str]) -> list[Call]:
        """Those who were heavy in the last one sit it out if others wait, so that light calls stay quick."""
        heavy, self._heavy = self._heavy, set()
        light = [tenant for tenant in self._lanes if tenant not in heavy]
        return self._batch_of(light, loading) or self._batch_of(list(self._lanes), loading)

    def _batch_of(self, tenants: list[Hashable | None], loading: Collection[str]) -> list[Call]:
        batch: list[Call] = []
        room_bytes = _BATCH_BYTES
        for tenant in tenants:
            lane = self._lanes.pop(tenant)
            if tenant is None:
                taken, size_bytes = _take(lane, room_bytes, len(lane), loading)
            else:
                taken, size_bytes = _take(lane, _TENANT_BYTES, _TENANT_CALLS, loading)
            if lane:
                self._lanes[tenant] = lane
            if size_bytes >= _HEAVY_BYTES:
                self._heavy.add(tenant)
            batch += taken
            room_bytes -= size_bytes
            if room_bytes <= 0:
                break
        return batch

    def waiting(self) -> Iterator[Call]:
        for lane in self._lanes.values():
            yield from (call for call in lane if not call.future.done())


def jobs_of(batch: list[Call]) -> list[Job[object]]:
    """Each tenant's jobs share a turn, except for a write that must be done whole."""
    turns: defaultdict[Hashable, Turn] = defaultdict(Turn)
    for call in batch:
        if call.tenant is not None and (not isinstance(call.job, Write) or call.job.divisible):
            call.job.turn = turns[call.tenant]
    return [call.job for call in batch]
