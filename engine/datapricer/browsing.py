"""An engine as a server needs it: lines of JSON, pages, and a market's past without a long wait.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import dropwhile, islice
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from .engine import Engine
from .events.answers import Decision
from .events.errors import StateError
from .events.money import from_decimal, to_decimal
from .journal import LAST_SEQ, PAGE_BYTES, Entry, Journal, Listable, Listing, without_event
from .journal.locks import HeldAlone
from .ledger import recovery
from .ledger.chronicle import Charge
from .ledger.chronicler import Chronicler
from .ledger.jobs import Write
from .ledger.ledger import Ledger, Refusal
from .ledger.stream import read_with
from .market import reads
from .market.scenes import Sale, Scene
from .market.views import Alternative, Buyer, Explanation, Payment, Quote, Totals

if TYPE_CHECKING:
    from .events.runs import Datasets
    from .market.market import Market

__all__ = ["LAST_SEQ", "Browser", "HeldAlone", "Listing", "follower"]

T = TypeVar("T")

# A client who was just answered needs a turn of the loop to be read again, and one to be routed. A batch that
# left sooner would split the clients into two groups for good, and double the commits.
_TURNS = 2
_PATIENCE_S = 10  # in an outage each read is slow to fail, and they would queue without end


def follower(state: str) -> Engine:
    """An engine that only reads, and takes no lock that a writer could want."""
    engine = Engine(state, shared=True)
    engine._writes = False
    return engine


class Page(NamedTuple):
    entries: list[Entry]  # without their events
    more: bool


def _page(listing: Listing, journal: Journal) -> Page:
    assert isinstance(journal, Listable)
    entries = journal.listed(listing._replace(most=listing.most + 1))
    more = len(entries) > listing.most or sum(len(entry.event) for entry in entries) >= PAGE_BYTES
    return Page(list(map(without_event, entries[: listing.most])), more)


class Browser:
    """What takes long is done beside the pricing, on a few threads of its own."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._threads = ThreadPoolExecutor(2, "datapricer-pages")
        self._rebuilder = ThreadPoolExecutor(1, "datapricer-explain")  # each holds a whole market
        self._rebuilt: tuple[Decision, Scene] | None = None
        self._starts: dict[tuple[str, str], int] = {}
        self._chronicler = Chronicler(lambda: engine._journal, self.is_open)

    def is_open(self) -> bool:
        return self.engine._writer is not None

    async def _beside(self, read: Callable[[Journal], T], threads: ThreadPoolExecutor | None = None) -> T:
        self.engine._open_writer()
        try:
            async with asyncio.timeout(None if threads else _PATIENCE_S):
                reading = (threads or self._threads).submit(read_with, self.engine._journal, read)
                return await asyncio.wrap_future(reading)
        except TimeoutError:
            raise StateError(f"a read of the state did not end within {_PATIENCE_S} s") from None

    async def last_seq(self, market: str) -> int:
        return await self.engine._read(lambda ledger: ledger.market(market).counters.seq)

    async def answer(self, message: bytes, market: str) -> list[bytes]:
        """`Engine.deliver` for one message, with no object for an answer."""
        size = len(message)
        write = Write((message,), (market,), lines=True, sizes=(size,))
        [lines] = await self.engine._open_writer().call(write, size, _TURNS)
        return lines  # type: ignore[no-any-return]

    async def check(self) -> None:
        """Raises `StateError` unless the state can be read."""
        await self.engine._read(lambda ledger: ledger.journal.position())

    async def page(self, listing: Listing) -> Page:
        if listing.past != 0 or listing.backwards:
            return await self._beside(partial(_page, listing))
        # A market begins with its buyers, who may be many, so the way past them is remembered.
        listing = listing._replace(past=self._starts.get(kind := listing[:2], 0))
        page = await self._beside(partial(_page, listing))
        if page.entries:
            self._starts[kind] = page.entries[0].seq - 1
        return page

    async def ends(self) -> tuple[dict[str, int], bool]:
        """Each market's last seq after a pause that all callers share, and whether the engine had closed."""
        return await self.engine._watch.look()

    async def next_page(self, listing: Listing) -> Page:
        """For streams, which share one thread, and wait out an outage."""
        page: Page = await self.engine._watch.ask(partial(_page, listing))
        return page

    async def buyers(self, market: str, ids: list[str]) -> list[Buyer]:
        return await self.engine._read(lambda ledger: [ledger.buyer(market, id) for id in ids])

    async def holds(self, market: str, buyer: str, most: int) -> list[tuple[str, Decimal]]:
        """Her newest, each with its dataset."""

        def read(ledger: Ledger) -> list[tuple[str, int]]:
            own = ledger.market(market)
            return own.books.holds.of(own.row_of(buyer), most) if own.books else []

        return [(id, to_decimal(amount)) for id, amount in await self.engine._read(read)]

    async def topics(self, market: str, most: int) -> list[str]:
        """The first that buyers took an interest in."""
        return await self.engine._read(
            lambda ledger: list(islice(ledger.market(market).buyers.interests, most))
        )

    async def refusals(self, market: str, most: int) -> list[Refusal]:
        """The newest of those that this engine has given."""
        return await self.engine._read(
            lambda ledger: list(islice((r for r in reversed(ledger.refusals) if r.market == market), most))
        )

    async def _suppose(self, event: bytes, market: str, read: Callable[["Market", "Datasets"], T]) -> T:
        writer = self.engine._open_writer()
        result: T = await writer.call(lambda ledger: ledger.suppose(event, read, market), len(event))
        return result

    async def quote(self, event: bytes, market: str) -> Quote:
        return await self._suppose(event, market, reads.quote)

    async def preview(
        self, event: bytes, market: str, payments: int
    ) -> tuple[Quote, tuple[Payment, ...], tuple[Alternative, ...]]:
        """A quote, with the largest payments and the curve."""

        def read(own: "Market", dataset: "Datasets") -> tuple[Quote, Scene]:
            return reads.quote(own, dataset), reads.scene(own, dataset)

        quote, scene = await self._suppose(event, market, read)
        price = from_decimal(quote.price) if quote.price else 0
        told = self._threads.submit(lambda: (quote, scene.payments(price, {}, payments), scene.curve(price)))
        return await asyncio.wrap_future(told)

    async def _sale(self, decision: Decision, *, whole: bool) -> Sale:
        """Only a rebuilt market knows what an unlisted buyer had to spend, which a `whole` sale must."""
        market, id = decision.market, decision.id
        scene = self._rebuilt[1] if self._rebuilt and self._rebuilt[0] == decision else None
        if not scene:
            last = await self.last_seq(market)
            with suppress(StateError):  # such as a full disk, which the slow way does not mind
                scene, _ = await self._chronicler.read(market, last, lambda own: own.scene(decision.seq))

        def read(noted: Scene | None, journal: Journal) -> Sale:
            if not (sale := recovery.sale(journal, market, id, noted=noted)):
                raise StateError(f"market {market!r} has lost dataset {id!r}, which it had a moment ago")
            return sale

        if scene:
            sale = await self._beside(partial(read, scene))
            if not whole or None not in map(scene.place_of, sale.bought):
                return sale
        async with self._chronicler.pause:
            sale = await self._beside(partial(read, None), self._rebuilder)
        self._rebuilt = decision, sale.scene  # for its next page
        return sale

    async def explain(
        self, market: str, id: str, payments: int, runners_up: int, *, to_show: bool = False
    ) -> tuple[Explanation, tuple[Alternative, ...]] | None:
        """As `Engine.explain`, and quick at any size once the market's chronicle has reached the dataset.

        One `to_show` has its curve, and lists those who have paid before those who were only expected to.
        It may have 0 as the residual of a buyer who had no value.
        """
        if not (decision := await self.engine.decision(id, market=market)):
            return None
        sale = await self._sale(decision, whole=not to_show)

        def tell() -> tuple[Explanation, tuple[Alternative, ...]]:
            points = sale.scene.curve(sale.price_micros) if to_show else ()
            return sale.explanation(payments, runners_up, payers_first=to_show), points

        return await asyncio.wrap_future(self._threads.submit(tell))

    async def trend(self, market: str) -> tuple[list[Totals], float]:
        """Its totals over time, and the share of its events that they cover so far."""
        return await self._chronicler.read(market, await self.last_seq(market), lambda own: own.trend.copy())

    async def charges(self, market: str, buyer: str, before: int, most: int) -> tuple[list[Charge], float]:
        """Her payments from the newest, and the share of the market's events that they cover so far."""
        return await self._chronicler.read(
            market,
            await self.last_seq(market),
            lambda own: list(islice(dropwhile(lambda paid: paid.seq >= before, own.charges(buyer)), most)),
        )
