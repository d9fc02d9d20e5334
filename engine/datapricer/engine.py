"""The async face of the ledger: what a listing service, a replay and a broker all call."""

import asyncio
import os
import weakref
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeAlias, TypeVar, cast

from .events import checks
from .events.answers import Answer, Answers, Applied, Decision, Rejection, read_own_answer
from .events.checks import SalesMode
from .events.errors import NOT_ROUTINE, Rejected
from .events.limits import DEFAULT_MARKET
from .events.messages import Message, RawEvent, decode, encode
from .journal import Journal, LockingJournal, OnServer, SharedJournal
from .journal.locks import HeldHere
from .journal.memory import MemoryJournal
from .journal.postgres.address import is_postgres
from .journal.stores import name_of, opened
from .ledger.jobs import NO_MARKET, Read, Supposition, Write, as_they_are, copied, size_of
from .ledger.writer import Writer, finish_abandoned
from .market.views import Buyer, Explanation, Quote, Totals
from .policies.registry import history_takers
from .shop.views import Listing, Uplift
from .views.reading import read_with
from .views.reviews import PAGE_LISTINGS, Review
from .views.watch import Watch

if TYPE_CHECKING:
    from .events.history import History
    from .ledger.batch import Apply
    from .ledger.ledger import Ledger
    from .ledger.readable import Readable
    from .market.market import Market
    from .market.reads import Supposed

T = TypeVar("T")
Id: TypeAlias = str | int
Amount: TypeAlias = Decimal | int | float | str
Meta: TypeAlias = Mapping[str, Any]

_LISTING_BYTES = 400  # what reading one costs, in the terms of a job's size


class Amounts(Protocol):
    """An `Amount` for each name: a mapping, or a pandas Series."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


class Simulated(NamedTuple):
    """A state in memory, whose events go through a simulation. It is not public."""

    apply: "Apply"


class ReadOnly(NamedTuple):
    """A shared state that is only followed, with no lock that a writer could want. It is not public."""

    state: str


def _opened(state: str | os.PathLike[str] | ReadOnly, *, shared: bool) -> Journal:
    if isinstance(state, ReadOnly):
        return opened(state.state, write=False, shared=True)
    try:
        return opened(state, write=True, shared=shared)
    except HeldHere:
        finish_abandoned()
        return opened(state, write=True, shared=shared)


def _only_answer(answers: Answers) -> Answer:
    return read_own_answer(answers.texts[0])


def _all_answers(answers: Answers) -> list[Answer]:
    return list(map(read_own_answer, answers.texts))


def _quote(market: "Market", supposed: "Supposed") -> Quote:
    from .market import reads  # the ledger has loaded it by now

    return reads.quote(market, supposed)


def _given(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


class Engine:
    """Prices datasets. Once a call returns, its effect is in the journal and is never decided again.

    `state` is a SQLite file or a PostgreSQL URL, made if missing; without it the state lasts until the
    engine closes. Any number of engines may be open on PostgreSQL, and on a file if all are `shared`.
    `policy`, `tick` and `seed` override every market's settings. `history` is an earlier period's
    events, for the policy that learns from one, which it implies. Past `max_pending` calls, callers wait.
    With `spill` and no `state`, old events go to a temporary file instead of filling memory.
    """

    def __init__(
        self,
        state: str | os.PathLike[str] | SharedJournal | Simulated | ReadOnly | None = None,
        *,
        policy: str | None = None,
        tick: Amount | None = None,
        seed: int | None = None,
        history: Iterable[RawEvent] | None = None,
        max_pending: int = 1024,
        spill: bool = False,
        shared: bool = False,
    ) -> None:
        if max_pending < 1:
            raise ValueError("max_pending must be at least 1")
        if shared and state is None:
            raise ValueError("shared needs a state: a file or a PostgreSQL URL")
        self._state, self._spill, self._shared = state, spill, shared
        if policy is None and history is not None:
            policy = history_takers()[0]
        self._history = history if policy in history_takers() else None
        self._histories: dict[str, History] = {}
        self._overrides = _given(policy=policy, tick=tick, seed=seed)
        self._max_pending = max_pending
        self._used = False
        self._writer: Writer | None = None
        self._closing: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _open_ledger(self) -> "Ledger":
        # Imported on this thread: loading the compiled kernel would stall the event loop.
        from .ledger.ledger import Ledger
        from .ledger.locking import ByLock
        from .ledger.overrides import Overrides
        from .ledger.owners import Alone, ByLease
        from .simulate.histories import histories

        overrides = Overrides(self._overrides)
        self._histories.update(histories(self._history) if self._history else {})
        overrides.histories = self._histories
        self._history = None  # it may be an iterator, and opening may be tried again
        state = self._state
        if state is None:
            return Ledger(Alone(MemoryJournal(spill=self._spill)), overrides)
        if isinstance(state, Simulated):
            return Ledger(Alone(MemoryJournal(spill=self._spill)), overrides, state.apply)
        if isinstance(state, SharedJournal):
            return Ledger(ByLease(state), overrides)
        journal = _opened(state, shared=self._shared)
        try:
            if isinstance(journal, LockingJournal):
                return Ledger(ByLock(journal, overrides.terms.policy), overrides)
            return Ledger(Alone(journal), overrides)
        except BaseException:
            journal.close()
            raise

    async def open(self) -> None:
        """Take the state and read the markets back. Raises `StateError` if it cannot be had."""
        if self._used:
            raise RuntimeError("an Engine opens once; make a new one")
        self._used = True
        thread = ThreadPoolExecutor(1, "datapricer")
        opening = thread.submit(self._open_ledger)
        try:
            ledger = await asyncio.wrap_future(opening)
        except BaseException:
            self._used = False
            opening.add_done_callback(_abandon)
            raise
        finally:
            thread.shutdown(wait=False)
        self._writer = Writer(ledger, self._max_pending)
        self._watch = Watch(self._writer)
        self._when_dropped = weakref.finalize(self, self._writer.abandon)
        self._when_dropped.atexit = False

    async def close(self) -> None:
        """Answer every call made so far, refuse new ones, and let go of the state."""

        async def drain(writer: Writer) -> None:
            self._writer = None
            self._when_dropped.detach()
            await writer.close()

        if self._writer and self._writer.forked:  # it is the parent's to close
            return
        # As a task, it outlives a cancelled caller and comes after tasks that have yet to make their call.
        if self._writer and not self._closing:
            self._closing = asyncio.create_task(drain(self._writer))
        if self._closing:
            await asyncio.shield(self._closing)

    def _open_writer(self) -> Writer:
        if self._writer is None:
            raise RuntimeError(
                "the Engine is closed" if self._closing else "use `async with Engine() as engine`"
            )
        if self._writer.forked:
            raise RuntimeError(
                "this Engine was opened before the process forked, and works only in the parent; "
                "open it after the fork, as in your framework's start-up hook"
            )
        return self._writer

    async def _one(self, event: RawEvent, market: str | None) -> Decision | Applied:
        write = Write(_only_answer, [event], [market], market=market, size_bytes=size_of(event), single=True)
        answer = await self._open_writer().call(write)
        if isinstance(answer, Rejection):
            raise Rejected(answer.code, answer.message)
        return answer

    async def _read(self, market: str, read: Callable[["Readable"], T]) -> T:
        return await self._open_writer().read(market, read)

    async def _send(self, market: str, fields: Mapping[str, object]) -> Decision | Applied:
        # Any other kind of name, such as a UUID, becomes text only when the event is written as JSON.
        known = market if isinstance(market, str) else None
        return await self._one(_given(**fields, market=market), known)

    async def _apply(self, *, market: str, **fields: object) -> Applied:
        answer = await self._send(market, fields)
        assert isinstance(answer, Applied)
        return answer

    async def _decide(self, *, market: str, **fields: object) -> Decision:
        answer = await self._send(market, fields)
        assert isinstance(answer, Decision)
        return answer

    async def submit(self, event: RawEvent, *, market: str | None = None) -> Decision | Applied:
        """Take one event of any type. With `market`, an event that names another is `invalid`."""
        return await self._one(event, market)

    async def submit_many(self, events: Iterable[RawEvent], *, market: str | None = None) -> list[Answer]:
        """Take events in order, under one commit. A refused one gets a `Rejection` and stops nothing."""
        if isinstance(events, Mapping | str | bytes):
            events = [events]
        elif not isinstance(events, Sequence):
            events = map(copied, events)
        listed = list(events)
        write = Write(_all_answers, listed, [market] * len(listed), market=market)
        return await self._open_writer().call(write)

    async def deliver(
        self, messages: Iterable[Message], *, source: str | None = None, strict: bool = False
    ) -> list[list[Answer]]:
        """`submit_many` for a transport: each message has its own market and its own list of answers.

        A message delivered again with the same `source` and receipt gets the same rejections.
        With `strict`, nothing after the first rejection is applied or answered.
        """
        data, markets, receipts, redelivered = list(zip(*messages, strict=True)) or [()] * 4
        write = Write(Answers.groups, data, markets, receipts, redelivered, source=source, strict=strict)
        return await self._open_writer().call(write)

    async def price(
        self,
        id: Id,
        *,
        values: Amounts | None = None,
        records: Amount | None = None,
        topics: Amounts | None = None,
        list_price: Amount | None = None,
        tags: Sequence[Id] | None = None,
        min_price: Amount | None = None,
        max_price: Amount | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Decision:
        """Price a dataset from `values`, or from `records` and `topics`, and charge or hold the payments.

        With neither, but a `list_price`, it is a listing.
        """
        event = _given(
            id=id,
            values=values,
            records=records,
            topics=topics,
            list_price=list_price,
            tags=tags,
            min_price=min_price,
            max_price=max_price,
            time=time,
            meta=meta,
        )
        decision = await self._one(event, market)
        assert isinstance(decision, Decision)
        return decision

    async def reprice(
        self,
        id: Id,
        *,
        dataset: Id,
        price: Amount | None = None,
        values: Amounts | None = None,
        records: Amount | None = None,
        topics: Amounts | None = None,
        list_price: Amount | None = None,
        tags: Sequence[Id] | None = None,
        min_price: Amount | None = None,
        max_price: Amount | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Decision:
        """Price a dataset anew on its fields as last given, or at `price`. `id` names the reprice."""
        return await self._decide(
            type="reprice",
            id=id,
            dataset=dataset,
            price=price,
            values=values,
            records=records,
            topics=topics,
            list_price=list_price,
            tags=tags,
            min_price=min_price,
            max_price=max_price,
            market=market,
            time=time,
            meta=meta,
        )

    async def reprice_all(
        self, id: Id, *, market: str = DEFAULT_MARKET, time: object = None, meta: Meta | None = None
    ) -> list[Decision]:
        """Reprice every listing on sale whose price is not manual, in the order of their ids.

        Under the same `id` again, it finishes what an interruption left, and reprices nothing twice.
        """
        review = Review(checks.name(decode(encode(id)), "id"), checks.market(market, None))
        notes = _given(time=time, meta=meta)
        decisions: list[Decision] = []
        after: str | None = ""
        while after is not None:
            read = Read(market, partial(review.page, after), _LISTING_BYTES * PAGE_LISTINGS)
            reprices, after = await self._open_writer().call(read)
            for answer in await self.submit_many([each | notes for each in reprices], market=market):
                if isinstance(answer, Decision):
                    decisions.append(answer)
                elif isinstance(answer, Rejection) and not answer.message.startswith(NOT_ROUTINE):
                    raise Rejected(answer.code, answer.message)
        return decisions

    async def delist(
        self,
        id: Id,
        *,
        dataset: Id,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Decision:
        """Take a dataset off sale, until it is repriced. `id` names the delisting."""
        return await self._decide(type="delist", id=id, dataset=dataset, market=market, time=time, meta=meta)

    async def view(
        self,
        id: Id,
        *,
        dataset: Id,
        buyer: Id | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """Report that someone has seen a dataset at its present price. `id` names the view."""
        seen = {"dataset": dataset, "buyer": buyer}
        return await self._apply(type="view", id=id, **seen, market=market, time=time, meta=meta)

    async def add_buyer(
        self,
        id: Id,
        budget: Amount,
        *,
        interests: Amounts | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """Register a buyer, who counts for the datasets that follow. A budget may be "unlimited"."""
        return await self._apply(
            type="buyer", id=id, budget=budget, interests=interests, market=market, time=time, meta=meta
        )

    async def top_up(
        self,
        id: Id,
        *,
        buyer: Id,
        amount: Amount,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """Add to a buyer's residual for this period. `id` names the top-up, such as its invoice."""
        return await self._apply(
            type="top_up", id=id, buyer=buyer, amount=amount, market=market, time=time, meta=meta
        )

    async def update_buyer(
        self,
        id: Id,
        *,
        buyer: Id,
        budget: Amount | None = None,
        interests: Amounts | None = None,
        active: bool | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """A budget counts from the next period, the rest at once. `id` names the update."""
        changes = {"buyer": buyer, "budget": budget, "interests": interests, "active": active}
        return await self._apply(type="buyer_update", id=id, **changes, market=market, time=time, meta=meta)

    async def start_period(
        self, id: Id, *, market: str = DEFAULT_MARKET, time: object = None, meta: Meta | None = None
    ) -> Applied:
        """Return every residual to its budget, and close every open dataset."""
        return await self._apply(type="period", id=id, market=market, time=time, meta=meta)

    async def renew(
        self,
        id: Id,
        *,
        buyer: Id,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """Start a new period for one buyer: her balance returns to her budget. `id` names the renewal."""
        return await self._apply(type="renew", id=id, buyer=buyer, market=market, time=time, meta=meta)

    async def change_settings(
        self,
        id: Id,
        *,
        policy: str | None = None,
        tick: Amount | None = None,
        seed: int | None = None,
        sales: SalesMode | None = None,
        window: int | None = None,
        uncertainty: float | None = None,
        whole: bool | None = None,
        max_change: Amount | None = None,
        holdout: Amount | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """For later datasets. With `sales="reported"` they charge nobody, and `window` of them stay open.

        `uncertainty` is the relative error that a policy which learns starts from. With `whole`, nobody
        buys a fraction of a dataset. Under `demand`, a listing's price moves by a factor of at most
        1 + `max_change` at a time, and the share `holdout` of the listings keep their list prices.
        """
        settings = _given(
            policy=policy,
            tick=tick,
            seed=seed,
            sales=sales,
            window=window,
            uncertainty=uncertainty,
            whole=whole,
            max_change=max_change,
            holdout=holdout,
        )
        return await self._apply(type="settings", id=id, **settings, market=market, time=time, meta=meta)

    async def purchase(
        self,
        id: Id,
        *,
        buyer: Id,
        dataset: Id,
        amount: Amount | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """Report that a buyer has paid `amount`. `id` names the purchase.

        The amount is by default the price, but must be given once the dataset has been repriced or delisted.
        """
        sale = {"buyer": buyer, "dataset": dataset, "amount": amount}
        return await self._apply(type="purchase", id=id, **sale, market=market, time=time, meta=meta)

    async def refund(
        self,
        id: Id,
        *,
        purchase: Id,
        amount: Amount | None = None,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """Give back `amount` of a purchase, by default all that is left of it. `id` names the refund."""
        return await self._apply(
            type="refund", id=id, purchase=purchase, amount=amount, market=market, time=time, meta=meta
        )

    async def close_dataset(
        self,
        id: Id,
        *,
        dataset: Id,
        market: str = DEFAULT_MARKET,
        time: object = None,
        meta: Meta | None = None,
    ) -> Applied:
        """End a dataset's holds: those who were going to buy have bought. `id` names the closing."""
        return await self._apply(type="close", id=id, dataset=dataset, market=market, time=time, meta=meta)

    async def quote(
        self,
        id: Id = "quote",
        *,
        dataset: Id | None = None,
        price: Amount | None = None,
        values: Amounts | None = None,
        records: Amount | None = None,
        topics: Amounts | None = None,
        list_price: Amount | None = None,
        tags: Sequence[Id] | None = None,
        min_price: Amount | None = None,
        max_price: Amount | None = None,
        market: str = DEFAULT_MARKET,
    ) -> Quote:
        """What `price` would decide now; or with `dataset`, what `reprice` would.

        Nothing is charged or stored. Only `randomized` heeds the id, and only a new dataset's.
        """
        is_reprice = dataset is not None or price is not None
        event = _given(
            type="reprice" if is_reprice else None,
            id=id,
            dataset=dataset,
            price=price,
            values=values,
            records=records,
            topics=topics,
            list_price=list_price,
            tags=tags,
            min_price=min_price,
            max_price=max_price,
            market=market,
        )
        return await self._open_writer().call(Supposition(event, _quote, market=market))

    async def decision(self, id: Id, *, market: str = DEFAULT_MARKET) -> Decision | None:
        """The latest decision on a dataset, or None if it has not been priced."""
        return await self._read(market, lambda ledger: ledger.decision(market, str(id)))

    async def listings(
        self, *, after: Id | None = None, limit: int = 1000, market: str = DEFAULT_MARKET
    ) -> list[Listing]:
        """A page of the listings on sale, in the order of their ids. The next begins `after` its last id."""
        if limit < 1:
            raise ValueError("limit must be at least 1")
        start = "" if after is None else str(after)
        read = Read(market, lambda ledger: ledger.listings(market, start, limit), _LISTING_BYTES * limit)
        return await self._open_writer().call(read)

    async def buyer(self, id: Id, *, market: str = DEFAULT_MARKET) -> Buyer:
        """Raises `Rejected` (`unknown_buyer`) if she was never registered."""
        return await self._read(market, lambda ledger: ledger.buyer(market, str(id)))

    async def buyer_ids(self, *, market: str = DEFAULT_MARKET) -> list[str]:
        """In order of registration."""
        return await self._read(market, lambda ledger: ledger.market(market).buyers.ids.copy())

    async def top_buyers(self, count: int = 10, *, market: str = DEFAULT_MARKET) -> list[Buyer]:
        """Those who have spent most, from the top down."""

        def read(ledger: "Readable") -> list[Buyer]:
            return [
                ledger.buyer(market, id) for id in ledger.market(market).buyers.top_spenders(max(count, 0))
            ]

        return await self._read(market, read)

    async def totals(self, *, market: str = DEFAULT_MARKET) -> Totals:
        return await self._read(market, lambda ledger: ledger.totals(market))

    async def uplift(self, *, market: str = DEFAULT_MARKET) -> Uplift:
        """How much more the listings that `demand` prices earn than they would at their list prices.

        It needs the setting `holdout`. Its figures are None while too little has sold.
        """
        return await self._read(market, lambda ledger: ledger.uplift(market))

    async def markets(self) -> list[str]:
        """The markets that have accepted an event, in name order."""
        return await self._read(NO_MARKET, lambda ledger: ledger.market_names())

    async def explain(
        self, id: Id, *, market: str = DEFAULT_MARKET, payments: int | None = None, runners_up: int = 5
    ) -> Explanation | None:
        """A dataset's prices, who paid what (all, or the largest `payments`), and the latest's runners-up.

        None if the dataset has not been priced. It is worked out from the journal, beside the pricing.
        """

        def explain(reader: Journal) -> Explanation | None:
            from .views import explaining  # the ledger has loaded its compiled code by now

            return explaining.explain(reader, explaining.Question(market, str(id), payments, runners_up))

        writer = self._open_writer()
        # Calls made before this one are committed by then. In an outage it fails here, tying up no thread.
        await writer.read(market, lambda ledger: ledger.journal.position())
        return await asyncio.to_thread(read_with, writer.journal, explain)

    def decisions(self, *, market: str | None = None, after: int | None = None) -> AsyncIterator[Decision]:
        """Every decision from now until the engine closes, in order, however slowly they are read.

        `market` narrows it to one market. With `after`, it begins past that seq of the market instead.
        On a shared state it has every process's decisions, in each market's order, and without `after`
        this call blocks for one query.
        """
        self._open_writer()
        if after is not None and (after < 0 or market is None):
            raise ValueError("after is a seq, so it needs a market and must not be negative")
        return self._watch.decisions(market, after)


# These are the seam for this distribution's own adapters. They are not public, and may change.
__all__ = ["exchange", "identity_of", "is_postgres", "name_of"]


def writer_of(engine: Engine) -> Writer:
    """The queue behind an engine, for the package's other faces. Raises RuntimeError unless it is open."""
    return engine._open_writer()


async def exchange(
    engine: Engine,
    messages: Sequence[RawEvent] = (),
    markets: Sequence[str | None] = (),
    receipts: Sequence[str | None] = (),
    redelivered: Sequence[bool] = (),
    *,
    source: str | None = None,
    strict: bool = False,
) -> Answers:
    """`Engine.deliver` with no object for a message or an answer. The columns are those of `Message`."""
    write = Write(as_they_are, messages, markets, receipts, redelivered, source=source, strict=strict)
    return await writer_of(engine).call(write)


async def identity_of(engine: Engine) -> str | None:
    """What all engines on the same state have alike, if the state is on a server."""
    journal = writer_of(engine).journal
    if not isinstance(journal, OnServer):
        return None
    return await asyncio.to_thread(read_with, journal, lambda reader: cast(OnServer, reader).identity())


def _abandon(opening: "Future[Ledger]") -> None:
    """Let go of a state file that finished opening after its caller gave up."""
    if not opening.cancelled() and not opening.exception():
        opening.result().journal.close()
