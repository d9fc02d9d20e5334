"""An engine as a server needs it: lines of JSON, pages, and a market's past without a long wait.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import islice
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from .engine import Engine, ReadOnly, writer_of
from .events.answers import Answers
from .events.errors import StateError
from .events.money import from_decimal, to_decimal
from .journal import LAST_SEQ, Entry, Journal, Selection
from .journal.locks import HeldAlone
from .journal.sqlite import SqliteJournal
from .ledger import look_ups, slicing
from .ledger.jobs import NO_MARKET, Supposition
from .ledger.readable import Readable, Refusal
from .ledger.slots import Slots, Threads
from .ledger.turns import working_for
from .market import reads
from .market.scenes import Scene
from .market.views import Alternative, Buyer, Payment, Quote, Totals
from .views import explaining, lists
from .views.audience import Audience
from .views.explaining import Explained, Explainer, Question, TooSlow
from .views.follower import Follower, LostEvent
from .views.notes.keeper import Head, Notes
from .views.notes.queries import Charge, Credit, MarketNotes
from .views.notes.tables import money_of
from .views.purchases import MarketRoster
from .views.reading import PATIENCE_S, read_with

if TYPE_CHECKING:
    from .market.market import Market

__all__ = [
    "LAST_SEQ",
    "Audience",
    "Browser",
    "Follower",
    "HeldAlone",
    "LostEvent",
    "Question",
    "Selection",
    "Slots",
    "read_only_engine",
    "working_for",
]

T = TypeVar("T")

_FAILURE_S = 5  # that a failed commit counts; for longer, and no write might come to prove it over


def read_only_engine(state: str) -> Engine:
    """An engine that only reads, and takes no lock that a writer could want."""
    return Engine(ReadOnly(state), shared=True)


class BuyerPast(NamedTuple):
    """Each list begins with the newest."""

    charges: list[Charge]
    top_ups: list[Credit]
    covered: float  # the share of the market's events that have been noted so far


def _covered(notes: MarketNotes | None, head: Head) -> float:
    noted = notes.seq if notes else 0
    return 1 if noted >= head.seq else noted / head.seq


class Browser:
    """What takes long is done beside the pricing, on a few threads of its own.

    Each queue behind it has a deadline, and is shared fairly among those whom callers are `working_for`.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._threads = Threads("to read the state", 8, each=2)
        self._slow_threads = Threads("to explain from the journal", 2, each=1)  # each may hold a whole market
        self._explainer = Explainer()
        self._opened_notes: Notes | None = None

    def is_open(self) -> bool:
        try:
            writer_of(self.engine)
        except RuntimeError:
            return False
        return True

    async def close(self) -> None:
        """Without this, it lets go of its notes when it is collected or the process ends."""
        if self._opened_notes:
            await self._opened_notes.close()
            self._opened_notes = None

    @property
    def _notes(self) -> Notes:
        """Made at their first use, as the engine may open after this was made."""
        if not self._opened_notes:
            self._opened_notes = Notes(writer_of(self.engine), self._threads)
        return self._opened_notes

    def audience(self, form: Callable[[list[Entry]], bytes]) -> Audience:
        return Audience(writer_of(self.engine), self._threads, form)

    async def _head(self, market: str) -> Head:
        def read(ledger: Readable) -> Head:
            own = ledger.market(market)
            return Head(market, own.counters.seq, money_of(own))

        return await writer_of(self.engine).read(market, read)

    async def last_seq(self, market: str) -> int:
        return await writer_of(self.engine).read(market, lambda ledger: ledger.market(market).counters.seq)

    def answer(self, message: bytes, market: str, hear: Callable[[Answers], None]) -> Awaitable[None]:
        """`Engine.deliver` for one message, a slice at a time, with no object for an answer."""
        return slicing.answer(partial(writer_of, self.engine), message, market, hear)

    async def check(self, *, writing: bool) -> None:
        """Raises `StateError` unless the state can be read, and as far as is known, written."""

        def check(ledger: Readable) -> None:
            journal = ledger.journal
            journal.position()
            if writing and isinstance(journal, SqliteJournal):
                journal.check_room()
            if monotonic() < ledger.failed_s + _FAILURE_S:
                raise StateError(f"{journal.name}: the last commit failed")

        await writer_of(self.engine).read(NO_MARKET, check)

    async def page(self, selection: Selection) -> lists.Page:
        journal = writer_of(self.engine).journal
        read_near = partial(read_with, journal, partial(lists.near_page, selection=selection))
        page, last_seq = await self._threads.run(read_near, PATIENCE_S)
        if page:
            return page
        # The journal has whatever the notes lack, so there is no need to wait for them.
        read_far = partial(lists.far_page, selection=selection)
        return await self._notes.read(Head(selection.market, last_seq), read_far, waits=False)

    async def prices(self, selection: Selection) -> tuple[lists.Page, list[bytes]]:
        """A page of datasets, and the latest price of each."""
        page = await self.page(selection)
        latest = partial(look_ups.latest_answers, market=selection.market, datasets=page.entries)
        return page, await self._threads.run(
            partial(read_with, writer_of(self.engine).journal, latest), PATIENCE_S
        )

    async def buyers(self, market: str, ids: list[str]) -> list[Buyer]:
        return await writer_of(self.engine).read(
            market, lambda ledger: [ledger.buyer(market, id) for id in ids]
        )

    async def holds(self, market: str, buyer: str, most: int) -> list[tuple[str, Decimal]]:
        """Her newest, each with its dataset."""

        def read(ledger: Readable) -> list[tuple[str, int]]:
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

    async def _suppose(self, event: bytes, market: str, read: Callable[["Market", reads.Supposed], T]) -> T:
        return await writer_of(self.engine).call(Supposition(event, read, market=market, sent_to=market))

    async def quote(self, event: bytes, market: str) -> Quote:
        return await self._suppose(event, market, reads.quote)

    async def preview(
        self, event: bytes, market: str, payments: int
    ) -> tuple[Quote, tuple[Payment, ...], tuple[Alternative, ...]]:
        """A quote, with the largest payments and the curve."""

        def read(own: "Market", supposed: reads.Supposed) -> tuple[Quote, int, Scene, MarketRoster]:
            quote = reads.quote(own, supposed)
            price = from_decimal(quote.price) if quote.price else 0
            return quote, price, reads.scene(own, supposed, price), MarketRoster(own.buyers)

        quote, price, scene, roster = await self._suppose(event, market, read)
        largest, curve = await self._threads.run(partial(explaining.preview, scene, roster, price, payments))
        return quote, largest, curve

    async def explain(self, question: Question) -> Explained | None:
        """As `Engine.explain`, and quick once the market's notes have caught up."""
        head = await self._head(question.market)
        question = question._replace(last=head.seq)

        def read(journal: Journal, notes: MarketNotes | None, *, quick: bool) -> Explained | None:
            return self._explainer.explain(journal, question, notes, quick=quick)

        with suppress(TooSlow):
            return await self._notes.read(head, partial(read, quick=True))
        async with self._notes.pause.taken():
            return await self._slow_threads.run(
                partial(self._notes.read_now, head, partial(read, quick=False))
            )

    async def trend(self, market: str) -> tuple[list[Totals], float]:
        """Its totals over time, and the share of its events that they cover so far."""
        head = await self._head(market)

        def read(_: Journal, notes: MarketNotes | None) -> tuple[list[Totals], float]:
            return notes.trend() if notes else [], _covered(notes, head)

        return await self._notes.read(head, read)

    async def buyer_past(self, market: str, buyer: str, before: int, most: int) -> BuyerPast:
        """Up to `most` of her payments before a seq, and as many of her latest top-ups."""
        head = await self._head(market)

        def read(_: Journal, notes: MarketNotes | None) -> BuyerPast:
            charges = notes.charges(buyer, before, most) if notes else []
            top_ups = notes.top_ups(buyer, most) if notes else []
            return BuyerPast(charges, top_ups, _covered(notes, head))

        return await self._notes.read(head, read)
