"""An engine as a server needs it: lines of JSON, pages, and a market's past without a long wait.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

import heapq
import math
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
from .events.types import PRICE_TYPES
from .journal import LAST_SEQ, Entry, Journal, Selection
from .journal.locks import HeldAlone
from .journal.sqlite import SqliteJournal
from .ledger import look_ups, slicing
from .ledger.jobs import NO_MARKET, Supposition
from .ledger.readable import Readable
from .ledger.refusals import Refusal
from .ledger.slots import Slots, Threads
from .ledger.turns import working_for
from .market import reads
from .market.scenes import Scene
from .market.views import Buyer, Quote, Totals
from .views import explaining, lists
from .views.audience import Audience
from .views.explaining import Explained, Explainer, Preview, Question, TooSlow
from .views.follower import Follower, LostEvent
from .views.notes.keeper import Head, Notes
from .views.notes.queries import MarketNotes
from .views.notes.statements import Line, Period, Statement
from .views.notes.tables import money_of
from .views.notes.trend import Point
from .views.purchases import MarketRoster
from .views.reading import PATIENCE_S, read_with

if TYPE_CHECKING:
    from .market.market import Market

__all__ = [
    "LAST_SEQ",
    "Audience",
    "Browser",
    "Explained",
    "Follower",
    "HeldAlone",
    "LostEvent",
    "Point",
    "Question",
    "Refusal",
    "Selection",
    "Slots",
    "read_only_engine",
    "working_for",
]

T = TypeVar("T")

_FAILURE_S = 5  # that a failed commit counts; for longer, and no write might come to prove it over
_LARGE_SHOP_LISTINGS, _UPLIFT_S = 10_000, 30
_LARGE_MARKET_EVENTS, _LOADED_MARKETS = 50_000, 3


def read_only_engine(state: str) -> Engine:
    """An engine that only reads, and takes no lock that a writer could want."""
    return Engine(ReadOnly(state), shared=True)


class BuyerPast(NamedTuple):
    period: Period | None  # None until she has been noted
    lines: list[Line]  # from the newest
    covered: float  # the share of the market's events that have been noted so far


class Glance(NamedTuple):
    totals: Totals
    budgets: reads.Budgets
    refusals: list[Refusal]  # that this engine has given, from the newest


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
        self._reckoned_s: dict[str, float] = {}  # when each large shop's uplift last was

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

    async def latest_prices(self, market: str, most: int) -> list[bytes]:
        """The answers that last set a price, from the newest."""
        selection = Selection(market, PRICE_TYPES, LAST_SEQ, most, backwards=True)
        return [entry.answer for entry in (await self.page(selection)).entries]

    async def buyers(self, market: str, ids: list[str]) -> list[Buyer]:
        return await writer_of(self.engine).read(
            market, lambda ledger: [ledger.buyer(market, id) for id in ids]
        )

    async def holds(self, market: str, buyer: str, wanted: slice) -> list[tuple[str, Decimal]]:
        """Some of hers, counted from the newest. Each comes with its dataset."""

        def read(ledger: Readable) -> list[tuple[str, int]]:
            own = ledger.market(market)
            return own.books.holds.of(own.row_of(buyer), wanted) if own.books else []

        return [(id, to_decimal(amount)) for id, amount in await writer_of(self.engine).read(market, read)]

    async def counting(self, market: str, names: list[str], *, of_topics: bool) -> dict[str, bool]:
        """Those of these buyers or topics that it has, each with whether it counts now."""

        def read(ledger: Readable) -> dict[str, bool]:
            buyers = ledger.market(market).buyers
            if of_topics:
                return dict.fromkeys(set(names).intersection(buyers.interests), True)
            return {id: bool(buyers.active[buyers.rows[id]]) for id in names if id in buyers.rows}

        return await writer_of(self.engine).read(market, read)

    async def topics(self, market: str, most: int) -> list[str]:
        """The first that buyers took an interest in."""
        return await writer_of(self.engine).read(
            market, lambda ledger: list(islice(ledger.market(market).buyers.interests, most))
        )

    async def glance(self, market: str) -> Glance:
        """In a large shop, the uplift may be some seconds old."""

        def read(ledger: Readable) -> Glance:
            own = ledger.market(market)
            is_large = bool(own.books and len(own.books.listings.by_id) > _LARGE_SHOP_LISTINGS)
            roughly = is_large and monotonic() < self._reckoned_s.get(market, -math.inf) + _UPLIFT_S
            if is_large and not roughly:
                self._reckoned_s[market] = monotonic()
            return Glance(reads.totals(own, roughly=roughly), reads.budgets(own), ledger.refusals.of(market))

        return await writer_of(self.engine).read(market, read)

    async def latest_refusals(self, is_wanted: Callable[[str], bool]) -> list[Refusal]:
        """Of whichever wanted market had one last."""
        return await writer_of(self.engine).read(
            NO_MARKET, lambda ledger: ledger.refusals.of_latest(is_wanted)
        )

    async def load_large_markets(self) -> None:
        """A few, so that whoever first looks at one does not wait for that."""
        ends = await self._threads.run(
            partial(read_with, writer_of(self.engine).journal, lambda own: own.markets())
        )
        for market in heapq.nlargest(_LOADED_MARKETS, ends, key=ends.__getitem__):
            if ends[market] <= _LARGE_MARKET_EVENTS:
                break
            with suppress(StateError):  # whoever asks for that market is told, and the others are served
                await self.glance(market)

    async def suppose(self, event: bytes, market: str, read: Callable[["Market", reads.Supposed], T]) -> T:
        return await writer_of(self.engine).call(Supposition(event, read, market=market, sent_to=market))

    async def quote(self, event: bytes, market: str) -> Quote:
        return await self.suppose(event, market, reads.quote)

    async def preview(self, event: bytes, market: str, payments: range) -> tuple[Quote, Preview]:
        def read(own: "Market", supposed: reads.Supposed) -> tuple[Quote, int, Scene, MarketRoster]:
            quote = reads.quote(own, supposed)
            price = from_decimal(quote.price) if quote.price else 0
            return quote, price, reads.scene(own, supposed, price), MarketRoster(own.buyers)

        quote, price, scene, roster = await self.suppose(event, market, read)
        return quote, await self._threads.run(partial(explaining.preview, scene, roster, price, payments))

    async def _stand_in(self, market: str, dataset: str) -> tuple[Scene, MarketRoster] | None:
        def read(ledger: Readable) -> tuple[Scene, MarketRoster] | None:
            own = ledger.market(market)
            return (reads.scene(own, None, 0), MarketRoster(own.buyers)) if own.listing_of(dataset) else None

        return await writer_of(self.engine).read(market, read)

    async def explain(self, question: Question) -> Explained | None:
        """As `Engine.explain`, and quick once the market's notes have caught up."""
        head = await self._head(question.market)
        question = question._replace(last=head.seq)
        if question.to_show:
            question = question._replace(stand_in=await self._stand_in(question.market, question.id))

        def read(journal: Journal, notes: MarketNotes | None, *, quick: bool) -> Explained | None:
            return self._explainer.explain(journal, question, notes, quick=quick)

        with suppress(TooSlow):
            return await self._notes.read(head, partial(read, quick=True))
        async with self._notes.pause.taken():
            return await self._slow_threads.run(
                partial(self._notes.read_now, head, partial(read, quick=False))
            )

    async def noted(self, market: str, read: Callable[[MarketNotes], T]) -> tuple[T | None, float]:
        """Something quick from its notes, if it has any; and the share of its events that they cover."""
        head = await self._head(market)

        def read_notes(_: Journal, notes: MarketNotes | None) -> tuple[T | None, float]:
            return read(notes) if notes else None, _covered(notes, head)

        return await self._notes.read(head, read_notes)

    async def noted_slowly(self, market: str, read: Callable[[MarketNotes], T]) -> T | None:
        """As `noted`, for what may take long. None while they are behind."""
        head = await self._head(market)
        await self._notes.read(head, lambda *_: None)

        def read_notes(_: Journal, notes: MarketNotes | None) -> T | None:
            return read(notes) if notes and notes.seq >= head.seq else None

        return await self._slow_threads.run(partial(self._notes.read_now, head, read_notes))

    async def trend(self, market: str) -> tuple[list[Point], float]:
        points, covered = await self.noted(market, MarketNotes.trend)
        return points or [], covered

    async def buyer_past(self, market: str, buyer: str, before: int, most: int) -> BuyerPast:
        """Her present period, and up to `most` lines of her statement before a seq."""

        def read(notes: MarketNotes) -> tuple[Period, list[Line]] | None:
            row = notes.rows_of([buyer]).get(buyer)
            if row is None:
                return None
            statement = Statement(notes, row)
            return statement.period(), statement.lines(before, most)

        found, covered = await self.noted(market, read)
        period, lines = found or (None, [])
        return BuyerPast(period, lines, covered)
