"""An engine as a server needs it: lines of JSON, pages, and a market's past without a long wait.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import dropwhile, islice
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from .engine import Engine, ReadOnly, writer_of
from .events.answers import Answers, Decision
from .events.errors import StateError
from .events.money import from_decimal, to_decimal
from .journal import (
    LAST_SEQ,
    PAGE_BYTES,
    Entry,
    Journal,
    Listable,
    Listing,
    bookmark,
    still_has,
    without_event,
)
from .journal.locks import HeldAlone
from .journal.patience import Unavailable
from .journal.sqlite import SqliteJournal
from .ledger import recovery, slicing
from .ledger.batch import Refusal
from .ledger.chronicle import Charge
from .ledger.chronicler import Chronicler
from .ledger.jobs import NO_MARKET, Supposition
from .ledger.ledger import Ledger
from .ledger.slots import Slots, Threads
from .ledger.stream import LostEvent, check_kept, read_with
from .ledger.turns import working_for
from .market import reads
from .market.scenes import Sale, Scene
from .market.views import Alternative, Buyer, Explanation, Payment, Quote, Totals

if TYPE_CHECKING:
    from .events.types import Dataset
    from .market.market import Market

__all__ = [
    "LAST_SEQ",
    "Browser",
    "HeldAlone",
    "Listing",
    "LostEvent",
    "Slots",
    "Unavailable",
    "bookmark",
    "follower",
    "working_for",
]

T = TypeVar("T")

_PATIENCE_S = 10  # in an outage each read is slow to fail
_FAILURE_S = 5  # that a failed commit counts; for longer, and no write might come to prove it over


def follower(state: str) -> Engine:
    """An engine that only reads, and takes no lock that a writer could want."""
    return Engine(ReadOnly(state), shared=True)


class Page(NamedTuple):
    entries: list[Entry]  # without their events
    more: bool


def _page(listing: Listing, journal: Journal) -> Page:
    assert isinstance(journal, Listable)
    entries = journal.listed(listing._replace(most=listing.most + 1))
    more = len(entries) > listing.most or sum(len(entry.event) for entry in entries) >= PAGE_BYTES
    return Page(list(map(without_event, entries[: listing.most])), more)


class Browser:
    """What takes long is done beside the pricing, on a few threads of its own.

    Each queue behind it has a deadline, and is shared fairly among those whom callers are `working_for`.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._threads = Threads("to read the state", 8, each=2)
        self._rebuilders = Threads("to rebuild a market", 2, each=1)  # each holds a whole market
        self._rebuilt: tuple[Decision, Scene] | None = None
        self._starts: dict[tuple[str, str], int] = {}
        self._chronicler = Chronicler(lambda: engine._journal, self.is_open)

    def is_open(self) -> bool:
        return self.engine._writer is not None

    def _reading(self, read: Callable[[Journal], T]) -> Callable[[], T]:
        return partial(read_with, writer_of(self.engine).journal, read)

    async def _beside(self, read: Callable[[Journal], T]) -> T:
        return await self._threads.run(self._reading(read), _PATIENCE_S)

    async def last_seq(self, market: str) -> int:
        return await writer_of(self.engine).read(market, lambda ledger: ledger.market(market).counters.seq)

    def answer(self, message: bytes, market: str, hear: Callable[[Answers], None]) -> Awaitable[None]:
        """`Engine.deliver` for one message, a slice at a time, with no object for an answer."""
        return slicing.answer(partial(writer_of, self.engine), message, market, hear)

    async def check(self, *, writing: bool) -> None:
        """Raises `StateError` unless the state can be read, and as far as is known, written."""

        def check(ledger: Ledger) -> None:
            journal = ledger.journal
            journal.position()
            if writing and isinstance(journal, SqliteJournal):
                journal.check_room()
            if monotonic() < ledger.failed_s + _FAILURE_S:
                raise StateError(f"{journal.name}: the last commit failed")

        await writer_of(self.engine).read(NO_MARKET, check)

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

    async def next_prices(self, listing: Listing, last: Entry | None) -> list[Entry]:
        """The listed prices; or if there are none, just the entry that ends the listing.

        Raises `LostEvent` if the state no longer has the bookmark `last`.
        """

        def read(journal: Journal) -> list[Entry]:
            assert isinstance(journal, Listable)
            entries = journal.listed(listing)
            if not entries and listing.last > int(listing.past):
                ending = journal.after_seq(listing.market, listing.last - 1)[:1]
                entries = journal.listed(listing) or ending  # again, as a failover may have come between
            check_kept(last, journal)
            return entries

        # Also once the engine has closed, as a stream ends only after the last price.
        return await self._threads.run(partial(read_with, self.engine._journal, read), _PATIENCE_S)

    async def bookmarks(self, market: str, seqs: Sequence[int]) -> list[Entry]:
        """Of those that the market has."""

        def read(journal: Journal) -> list[Entry]:
            pages = (journal.after_seq(market, seq - 1) for seq in seqs if seq > 0)
            return [bookmark(page[0]) for page in pages if page]

        return await self._beside(read)

    async def last_kept(self, bookmarks: Sequence[Entry]) -> int:
        """The seq of the latest that the state still has, or 0."""

        def read(journal: Journal) -> int:
            return max((each.seq for each in bookmarks if still_has(journal, each)), default=0)

        return await self._beside(read)

    async def buyers(self, market: str, ids: list[str]) -> list[Buyer]:
        return await writer_of(self.engine).read(
            market, lambda ledger: [ledger.buyer(market, id) for id in ids]
        )

    async def holds(self, market: str, buyer: str, most: int) -> list[tuple[str, Decimal]]:
        """Her newest, each with its dataset."""

        def read(ledger: Ledger) -> list[tuple[str, int]]:
            own = ledger.market(market)
            return own.books.holds.of(own.row_of(buyer), most) if own.books else []

        return [(id, to_decimal(amount)) for id, amount in await writer_of(self.engine).read(market, read)]

    async def topics(self, market: str, most: int) -> list[str]:
        """The first that buyers took an interest in."""
        return await writer_of(self.engine).read(
            market, lambda ledger: list(islice(ledger.market(market).buyers.interests, most))
        )

    async def refusals(self, market: str, most: int) -> list[Refusal]:
        """The newest of those that this engine has given."""
        return await writer_of(self.engine).read(
            market,
            lambda ledger: list(islice((r for r in reversed(ledger.refusals) if r.market == market), most)),
        )

    async def _suppose(self, event: bytes, market: str, read: Callable[["Market", "Dataset"], T]) -> T:
        return await writer_of(self.engine).call(Supposition(event, read, market=market, sent_to=market))

    async def quote(self, event: bytes, market: str) -> Quote:
        return await self._suppose(event, market, reads.quote)

    async def preview(
        self, event: bytes, market: str, payments: int
    ) -> tuple[Quote, tuple[Payment, ...], tuple[Alternative, ...]]:
        """A quote, with the largest payments and the curve."""

        def read(own: "Market", dataset: "Dataset") -> tuple[Quote, Scene]:
            return reads.quote(own, dataset), reads.scene(own, dataset)

        quote, scene = await self._suppose(event, market, read)
        price = from_decimal(quote.price) if quote.price else 0
        return await self._threads.run(
            lambda: (quote, scene.payments(price, {}, payments), scene.curve(price))
        )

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
        async with self._chronicler.pause.taken():
            sale = await self._rebuilders.run(self._reading(partial(read, None)))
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

        return await self._threads.run(tell)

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
