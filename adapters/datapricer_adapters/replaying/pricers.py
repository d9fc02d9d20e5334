"""Whatever answers a run's events: an engine here, or (in `serving.publisher`) one behind a broker."""

import asyncio
import hashlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import TYPE_CHECKING, Protocol
from zlib import crc32

from datapricer import Decision, Engine
from datapricer.engine import exchange
from datapricer.events import Answers, from_decimal, to_decimal

from ..logs.known import Known
from ..logs.output import Path
from ..logs.reader import Reader
from ..logs.source import Source
from ..loop import Loop
from .summary import Summary

if TYPE_CHECKING:
    from datapricer.sales import Booked


_KEPT_DECISIONS = 2**16


def history_of(reader: Reader, log: Path | None) -> Iterator[bytes] | None:
    """A log's events, for `Engine(history=...)`."""

    def events(source: Source) -> Iterator[bytes]:
        for name, chunk in reader.read(source):
            for line, event in zip(chunk.lines, chunk.events, strict=True):
                if isinstance(event, bytes):
                    yield event
                else:
                    place = reader.place(name, line)
                    logging.getLogger("datapricer").warning("%s:%d: left out: %s", *place, event.message)

    return None if log is None else events(*reader.add(log))


class Pricer(Protocol):
    async def open(self) -> None: ...

    async def answer(self, messages: list[bytes], *, strict: bool) -> Answers: ...

    def known(self, loop: Loop) -> Known:
        """What tables may ask of it, between its answers."""

    async def sum_up(self, summary: Summary) -> None:
        """Fill in the revenue, and the markets if they are known."""

    async def close(self) -> None: ...


class KnownBuyers(Known):
    def __init__(self, buyers_of: Callable[[str], Iterable[str]]) -> None:
        self._buyers_of = buyers_of

    def buyers(self, market: str) -> Iterable[str]:
        return self._buyers_of(market)


class KnownToEngine(Known):
    """For one table: a dataset is looked up only once. A `market` stands for any that the table names."""

    def __init__(self, engine: Engine, loop: Loop, market: str | None = None) -> None:
        self._engine, self._loop, self._market = engine, loop, market
        self._decision = lru_cache(_KEPT_DECISIONS)(self._look_up)

    def _look_up(self, market: str, dataset: str) -> Decision | None:
        return self._loop.run(self._engine.decision(dataset, market=market))

    def buyers(self, market: str) -> Iterable[str]:
        return self._loop.run(self._engine.buyer_ids(market=self._market or market))

    def purchases(self, market: str, ids: list[str]) -> Mapping[str, "Booked"]:
        from datapricer.sales import booked  # it loads the compiled kernel

        return self._loop.run(booked(self._engine, self._market or market, ids))

    def dataset(self, market: str, name: str) -> str | None:
        return name if self._decision(market, name) else None

    def price_micros(self, market: str, dataset: str, moment_s: int) -> int | None:
        decision = self._decision(market, dataset)
        has_one_price = decision and decision.dataset is None
        return from_decimal(decision.price) if decision and has_one_price and decision.price else None


class LocalPricer:
    def __init__(
        self,
        sources: Sequence[Source],
        state: Path | None = None,
        policy: str | None = None,
        tick: Decimal | int | float | str | None = None,
        seed: int | None = None,
        history: Iterable[bytes] | None = None,
        engine: Callable[..., Engine] = Engine,
        shared: bool = False,
    ) -> None:
        self.engine = engine(
            state, policy=policy, tick=tick, seed=seed, history=history, spill=True, shared=shared
        )
        self._durable = state is not None
        self._paths = b"\0".join(os.fsencode(os.path.realpath(source.path)) for source in sources)
        self._source: str | None = None
        self._count = self._checksum = 0
        self._revenue_micros = 0  # not the rise in the markets' totals: others may be writing too

    async def open(self) -> None:
        await self.engine.open()

    def _receipts(self, messages: list[bytes]) -> Iterator[str]:
        """Names a message by all before it, so that only the same logs, run again, repeat a name."""
        for data in messages:
            self._source = self._source or f"replay {hashlib.sha256(self._paths + data).hexdigest()[:32]}"
            self._count += 1
            self._checksum = crc32(data, self._checksum)
            yield f"{self._count}:{self._checksum:x}"

    async def answer(self, messages: list[bytes], *, strict: bool) -> Answers:
        receipts = list(self._receipts(messages)) if self._durable else ()
        answers = await exchange(self.engine, messages, (), receipts, source=self._source, strict=strict)
        self._revenue_micros += answers.revenue_micros
        return answers

    def known(self, loop: Loop) -> Known:
        return KnownToEngine(self.engine, loop)

    async def sum_up(self, summary: Summary) -> None:
        names = await self.engine.markets()
        summary.markets = await asyncio.gather(*(self.engine.totals(market=name) for name in names))
        summary.revenue = to_decimal(self._revenue_micros)

    async def close(self) -> None:
        await self.engine.close()
